"""What a part declares its columns with.

A part computes raw columns from a unit's `Memory` of its past. It then sees them, for the whole
panel, in a `Context`, and returns a `Term` for each column that enters the regression: how it is
clipped, centred and scaled, and the prior of its `Coefficient`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.tracing import either, namespace, present
from bgre_jax.core.data import Spread

WINDOW = 7
"""The least number of past outcomes that are kept for a part that is not linear."""
_SMALL_CHANGE = 0.05


class RunningMean(NamedTuple):
    """A running mean that skips NaN, and is exponentially weighted if `fade` is below 1."""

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
    """What is known of each unit before a period.

    Outcomes are in sds of their changes, unknown values are NaN, and units are the last axes.

    Attributes
    ----------
    recent : (W, ...)
        The outcome 1 to W calendar steps ago.
    regressors : (p, ...)
        The regressors one step ago.
    first
        The first outcome.
    overall, fading : RunningMean of (3, ...)
        Plain and exponentially weighted means of the outcome, its change and its absolute change.
    own
        What each part remembers for itself, by its name.

    Examples
    --------
    >>> def columns(self, memory, regressors, step):
    ...     return {"distance to mean": memory.recent[0] - memory.overall.value[0]}
    """

    recent: Array
    regressors: Array
    first: Array
    overall: RunningMean
    fading: RunningMean
    own: dict[str, Any]


def log_size(change: Array) -> Array:
    """The log of an absolute change, offset so that it is finite at 0."""
    return jnp.log(jnp.abs(change) + _SMALL_CHANGE)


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
        Its prior mean if common. If grouped, the normal hyperprior of the groups' mean.

    Examples
    --------
    >>> shrunken = bg.parts.Coefficient(bg.parts.Spread.cauchy(0.05))
    >>> hierarchical = bg.parts.Coefficient(bg.parts.Spread.unknown(0.1), mean_variance=1.0)
    """

    spread: Spread = Spread.fixed(1.0)
    mean: float = 0.0
    mean_variance: float = 0.0


class Term(NamedTuple):
    """The column ``(clip(raw[source], low, high) - centre) / scale``, and its prior.

    `centre` is one number, or one for each fitted period. Columns of a higher `rank` come later.

    Examples
    --------
    >>> positive_part = bg.parts.Term("regressor 1", low=0.0)
    """

    source: str
    prior: Coefficient = Coefficient()
    centre: np.ndarray | float = 0.0
    scale: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    rank: int = 0


class Scales(NamedTuple):
    """The data's scales, for default priors. All but `outcome` are in units of `outcome`.

    Attributes
    ----------
    outcome
        The sd of the outcome's changes.
    levels
        The sd of the outcome, but at least 1.
    effects, explained
        The variance of the units' effects under a within estimate, and the part of it that their
        first outcomes explain, where those are modelled.
    floor
        The default lower bound of an error variance.
    """

    outcome: float
    levels: float
    effects: float
    explained: float
    floor: float


class Effects(NamedTuple):
    """A fixed normal prior of a group's effects, on columns that are not centred.

    It has the (T,) `mean`, and the covariance ``diag(variance) + loadings.T @ loadings``. Constant
    effects use the first entries, and have no loadings.
    """

    mean: np.ndarray
    variance: np.ndarray
    loadings: np.ndarray


class TraitScales(NamedTuple):
    """(D,) Each numeric clustering covariate's scales, as `trait_scales` finds them."""

    centre: np.ndarray
    sd: np.ndarray
    resolution: np.ndarray
    blur: np.ndarray


class Context(NamedTuple):
    """What `Part.terms` is told about the panel.

    Attributes
    ----------
    raw : dict of (T, N)
        The raw columns by name: ``"one"``, ``"lag 1"``, ``"regressor 1"``, ... and the parts' own.
    rows : (T, N)
        Which rows are fitted.
    scales, traits
        The scales of the outcome, and of any clustering covariates.
    effects
        The prior of the groups' effects, if it is fixed. Otherwise columns are centred.
    by_period
        Whether centring is by period, so that time-varying effects are deviations from one path.

    Examples
    --------
    >>> def terms(self, context):
    ...     return {"common": context.bounded("lag 1", bg.parts.Coefficient(), knot=0.5)}
    """

    raw: Mapping[str, np.ndarray]
    rows: np.ndarray
    scales: Scales
    effects: Effects | None
    by_period: bool
    traits: TraitScales | None = None

    def plain(self, source: str, prior: Coefficient = Coefficient()) -> Term:  # noqa: B008
        """A term for a raw column, centred as the model's others are, and not rescaled."""
        if self.effects is not None:
            return Term(source, prior)
        values = self.raw[source]
        known = self.rows & ~namespace(values).isnan(values)
        return Term(source, prior, mean_of(values, known, by_period=self.by_period))

    def bounded(
        self, source: str, prior: Coefficient, knot: float = 0.0, *, usual_size: float = 1.0
    ) -> list[Term]:
        """A standardised term, clipped to its fitted range so that forecasts cannot explode.

        It is flat below the quantile `knot`, which makes it a hinge. The list is empty if few rows
        have the column, or if it varies by no more than the rounding of its values or of
        `usual_size`.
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
    """Drop the bounded terms that repeat an earlier one, as those with tied knots do."""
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
    """The root mean square, computed without overflow or underflow. It is 0 if empty."""
    if not values.size:
        return 0.0
    xp = namespace(values)
    top = xp.abs(values).max()
    return either(top > 0, top * xp.sqrt(xp.mean((values / either(top > 0, top, 1.0)) ** 2)), 0.0)
