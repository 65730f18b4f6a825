"""The columns that parts ask for, and what parts know of the panel and of a unit's past."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.tracing import either, namespace, present
from bgre_jax.core.data import Spread

# --------------------------------------------------------------------------------------------------
# What is known of a unit before a period, from which parts make columns.


WINDOW = 7
"""The least number of past outcomes that are kept for a part that is not linear."""
_SMALL_CHANGE = 0.05


class RunningMean(NamedTuple):
    """A mean of the known values so far, in which earlier ones may fade."""

    total: Array
    weight: Array

    @classmethod
    def empty(cls, *shape: int) -> "RunningMean":
        """The mean before any value."""
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, value: Array, fade: float = 1.0) -> "RunningMean":
        """The mean after one more value, which may be NaN."""
        is_known = ~jnp.isnan(value)
        return RunningMean(
            jnp.where(is_known, fade * self.total + value, self.total),
            jnp.where(is_known, fade * self.weight + 1, self.weight),
        )

    @property
    def value(self) -> Array:
        """The mean, which is NaN before any value."""
        return self.total / self.weight


class Memory(NamedTuple):
    """Outcomes are in sds of their changes. Unknown values are NaN; units are the last axes.

    Attributes
    ----------
    recent : (W, ...)
        The outcome 1 to W calendar steps ago.
    regressors : (p, ...)
        The regressors one step ago.
    first
        The first outcome.
    overall, fading : of (3, ...)
        Running means of the outcome, its change and its change's size: of all, and of the recent.
    own
        What each part remembers for itself, by its name.
    """

    recent: Array
    regressors: Array
    first: Array
    overall: RunningMean
    fading: RunningMean
    own: dict[str, Any]


def log_size(change: Array) -> Array:
    """The log of a change's size, which stays finite at 0."""
    return jnp.log(jnp.abs(change) + _SMALL_CHANGE)


# --------------------------------------------------------------------------------------------------
# The columns that parts ask for, and what they know of the panel when they do.


_LEAST_SHARE = 0.1
_LEAST_ROWS = 20


class Coefficient(NamedTuple):
    """The normal prior of a column's coefficient, in standardised units.

    Attributes
    ----------
    spread
        Its variance: around `mean` if common, around the groups' mean if grouped, and around 0
        if by unit.
    mean, mean_variance
        If grouped, the prior of the groups' mean.
    """

    spread: Spread = Spread.fixed(1.0)
    mean: float = 0.0
    mean_variance: float = 0.0


class Term(NamedTuple):
    """The column ``(clip(raw[source], low, high) - centre) / scale``, and its prior.

    `centre` is one number, or one for each fitted period. Columns of a higher `rank` come later.
    """

    source: str
    prior: Coefficient = Coefficient()
    centre: np.ndarray | float = 0.0
    scale: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    rank: int = 0


class Scales(NamedTuple):
    """What a prior takes from the data. All but `outcome` are in units of `outcome`.

    Attributes
    ----------
    outcome
        The sd of the outcome's changes.
    levels
        The sd of the outcome, but at least 1.
    effects, explained
        The variance of the units' effects under a within estimate, and the part of it that goes
        with their first outcomes, where those are modelled.
    floor
        The default least error variance.
    """

    outcome: float
    levels: float
    effects: float
    explained: float
    floor: float


class Effects(NamedTuple):
    """A fixed normal prior of a group's effects, on columns that are not centred.

    Their (T,) `mean`, and covariance ``diag(variance) + loadings.T @ loadings``. Constant effects
    use the first entries, and have no loadings.
    """

    mean: np.ndarray
    variance: np.ndarray
    loadings: np.ndarray


class TraitScales(NamedTuple):
    """(D,) Each numeric trait's mean and sd, and in that sd squared its resolution and blur."""

    centre: np.ndarray
    sd: np.ndarray
    resolution: np.ndarray
    blur: np.ndarray


class Context(NamedTuple):
    """A panel's fitted rows, from which parts draw up their terms.

    Attributes
    ----------
    raw : of (T, N)
        The raw columns by name: ``"one"``, ``"lag 1"``, ``"regressor 1"``, ... and the parts' own.
    rows : (T, N)
        Which rows are used.
    scales
    effects
        Their prior, if it is fixed. Columns are centred otherwise.
    by_period
        Whether centring is by period, so that free paths are distances from a common one.
    traits
    """

    raw: Mapping[str, np.ndarray]
    rows: np.ndarray
    scales: Scales
    effects: Effects | None
    by_period: bool
    traits: TraitScales | None = None

    def plain(self, source: str, prior: Coefficient = Coefficient()) -> Term:  # noqa: B008
        """A column in its own scale, which is the outcome's if it is made from outcomes."""
        if self.effects is not None:
            return Term(source, prior)
        values = self.raw[source]
        known = self.rows & ~namespace(values).isnan(values)
        return Term(source, prior, mean_of(values, known, by_period=self.by_period))

    def bounded(
        self, source: str, prior: Coefficient, knot: float = 0.0, *, usual_size: float = 1.0
    ) -> list[Term]:
        """A standardised column held to the range it was fitted on, so that paths cannot blow up.

        It is flat below the quantile `knot`. The list is empty if few rows have the column, or if
        it varies by no more than the rounding of its values or of `usual_size`.
        """
        values = self.raw[source][self.rows]
        known = present(values)
        if known.size < max(_LEAST_ROWS, _LEAST_SHARE * values.size):
            return []
        low, high = np.quantile(known, knot, method="lower"), known.max()
        known = known.clip(low, high)
        scale = root_mean_square(known - known.mean())
        if scale <= 1e-9 * max(np.abs(known).max(), usual_size):
            return []
        return [Term(source, prior, known.mean(), scale, low, high)]


def distinct(terms: list[Term]) -> list[Term]:
    """Bounded terms without those whose knot cuts off no more than an earlier one's."""
    found: dict[tuple[str, float], Term] = {}
    for term in terms:
        found.setdefault((term.source, term.low), term)
    return list(found.values())


def mean_of(values: np.ndarray, rows: np.ndarray, *, by_period: bool) -> np.ndarray:
    """The mean of (..., T, N) values over the rows in use: overall, or in each period."""
    xp = namespace(values, rows)
    totals, counts = xp.where(rows, values, 0.0).sum(-1), rows.sum(-1)
    if by_period:
        return totals / xp.maximum(counts, 1)
    overall = totals.sum(-1, keepdims=True) / xp.maximum(counts.sum(), 1)
    return xp.broadcast_to(overall, totals.shape)


def root_mean_square(values: np.ndarray) -> float:
    """The root mean square, which neither overflows nor underflows; 0 of nothing."""
    if not values.size:
        return 0.0
    xp = namespace(values)
    top = xp.abs(values).max()
    return either(top > 0, top * xp.sqrt(xp.mean((values / either(top > 0, top, 1.0)) ** 2)), 0.0)
