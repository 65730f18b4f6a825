"""The interface between models and forecasts, and the checks of a forecast's arguments.

A model provides a `Predictive` distribution for M units over the next H steps, in two forms: each
marginal as a finite mixture, for exact intervals and scores, and joint draws, for totals.
"""

import math
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import quoted

if TYPE_CHECKING:  # It imports JAX, which the classical estimators must not load.
    from bgre_jax.forecasting.mixture import Mixture

CHUNK = 2**22
"""The most numbers to request from a model in one call, which bounds the memory in use."""


class Paths(Protocol):
    """A source of joint draws of M units' outcomes over the next H steps."""

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Draw `n` independent paths, each joint over units and steps, with shape (n, M, H).

        A seed gives the same parameters and errors whatever the regressors are (common random
        numbers), so that they cancel in the difference of two scenarios.
        """


class Predictive(Paths, Protocol):
    """The joint predictive distribution of M units' outcomes over the next H steps.

    This is the protocol that a model family implements, and that `Forecast` turns into tables.
    Outcomes are on the scale of the formula's left side.

    Examples
    --------
    >>> predictive = forecast.marginals.predictive
    >>> predictive.paths(5, seed=0).shape
    (5, 11, 1)
    >>> predictive.components(np.arange(3)).loc.shape == (3, 1, predictive.n_components)
    True
    """

    @property
    def n_components(self) -> int:
        """The number S of components in each mixture."""

    def components(self, rows: np.ndarray) -> "Mixture":
        """The marginal distributions of the units at `rows`, with `loc` of shape (rows, H, S).

        The components' weights and error distributions must not depend on `rows`.
        """


class Subset(NamedTuple):
    """The `Predictive` distribution of the units at `rows` of a larger one."""

    whole: Predictive
    rows: np.ndarray
    n_values: int
    """M times H in `whole`."""

    @property
    def n_components(self) -> int:
        """The number of components in each mixture."""
        return self.whole.n_components

    def components(self, rows: np.ndarray) -> "Mixture":
        """The marginal distributions at these positions within the subset."""
        return self.whole.components(self.rows[rows])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Draw paths of all units, and keep those of the subset."""
        batches = path_batches(self.whole, n, seed, self.n_values)
        return np.concatenate([batch[:, self.rows] for batch in batches])


def path_batches(predictive: Paths, n: int, seed: int, n_values: int) -> Iterator[np.ndarray]:
    """Draw `n` paths of `n_values` numbers each, in batches of at most `CHUNK` numbers."""
    size, rng = max(1, CHUNK // n_values), np.random.default_rng(seed)
    for start in range(0, n, size):
        yield predictive.paths(min(size, n - start), int(rng.integers(2**31)))


# Checks of the arguments that users give to forecasts.


_LEAST_TAIL = 1e-6


def check_options(level: float, scale: str, transform: str | None) -> None:
    """Check a forecast's level, and its scale against the transform of the formula's left side."""
    probability("level", level)
    if not isinstance(scale, str) or scale not in ("model", "original"):
        raise InputError(f'scale={quoted(scale)} is not known. Choose "model" or "original".')
    if scale == "original" and transform == "other":
        raise InputError(
            'scale="original" undoes only log(y) or log1p(y) on the left side. Use scale="model", '
            "and transform the draws of sample()."
        )


def probability(name: str, value: Any) -> float:
    """Check that a probability is far enough from 0 and 1 for its quantile to be computed."""
    if not isinstance(value, Real) or not _LEAST_TAIL <= float(value) <= 1 - _LEAST_TAIL:
        raise InputError(
            f"{name}={quoted(value)} is not a probability from 0.000001 to 0.999999. "
            "For 95%, give 0.95."
        )
    return float(value)


def bounds(above: Any, below: Any) -> tuple[float, float]:
    """Check the ends of a range. One may be None, and is returned as infinite."""
    if above is None and below is None:
        raise InputError("A probability needs a bound. Give above, below or both.")
    for name, value in (("above", above), ("below", below)):
        if value is not None and (not isinstance(value, Real) or value != value):
            raise InputError(f"{name}={quoted(value)} is not a number. Give one, such as 0.")
    low, high = -math.inf if above is None else above, math.inf if below is None else below
    if low >= high:
        raise InputError(f"Nothing is above {low:g} and below {high:g}. Make above the smaller.")
    return float(low), float(high)


def column_names(by: Any, argument: str = "by") -> list[str]:
    """None, a name or a list of names, as a list without repeats."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"`{argument}` is not the name of a column. Give a name, or a list of names."
        )
    return [*dict.fromkeys(names)]


def require_rows(n_rows: float, remedy: str) -> None:
    """Refuse a table that would not fit in memory."""
    require_memory(120 * n_rows, f"A table of {n_rows:,.0f} forecasts", remedy)
