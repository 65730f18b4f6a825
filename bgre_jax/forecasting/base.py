"""What a forecast needs from a model."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.panel.messages import quoted

# --------------------------------------------------------------------------------------------------
# What a forecast needs from a model.


CHUNK = 2**22
"""Numbers that are asked of a model at a time."""


class Paths(Protocol):
    """What can be drawn from, for M units over the next H steps."""

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Independent draws, each joint over units and steps, of shape (n, M, H).

        One seed gives the same parameters and errors whatever the regressors, so that they cancel
        between scenarios.
        """


class Predictive(Paths, Protocol):
    """The joint distribution of M units' outcomes, as modelled, over the next H steps."""

    @property
    def n_components(self) -> int:
        """The number S of components in each mixture."""

    def components(self, rows: np.ndarray) -> Mixture:
        """The marginal distributions of some of the M units, with `loc` of shape (rows, H, S).

        The weights and the errors' shapes are the same whatever the rows.
        """


class Subset(NamedTuple):
    """The distribution of some of the units."""

    whole: Predictive
    rows: np.ndarray
    n_values: int
    """M times H, for the whole."""

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.whole.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        return self.whole.components(self.rows[rows])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        batches = path_batches(self.whole, n, seed, self.n_values)
        return np.concatenate([batch[:, self.rows] for batch in batches])


def path_batches(predictive: Paths, n: int, seed: int, n_values: int) -> Iterator[np.ndarray]:
    """`n` paths of `n_values` numbers each, as many at a time as fit easily in memory."""
    size, rng = max(1, CHUNK // n_values), np.random.default_rng(seed)
    for start in range(0, n, size):
        yield predictive.paths(min(size, n - start), int(rng.integers(2**31)))


# --------------------------------------------------------------------------------------------------
# Checks of the arguments that users give to forecasts.


_LEAST_TAIL = 1e-6


def check_options(level: float, scale: str, transform: str | None) -> None:
    """Refuse a forecast's options, given the panel's transform, before any work is done."""
    probability("level", level)
    if not isinstance(scale, str) or scale not in ("model", "original"):
        raise InputError(f'scale={quoted(scale)} is not known. Choose "model" or "original".')
    if scale == "original" and transform == "other":
        raise InputError(
            'scale="original" undoes only log(y) or log1p(y) on the left side. Use scale="model", '
            "and transform the draws of sample()."
        )


def probability(name: str, value: Any) -> float:
    """A probability far enough from 0 and 1 for its quantile to be resolved."""
    if not isinstance(value, Real) or not _LEAST_TAIL <= float(value) <= 1 - _LEAST_TAIL:
        raise InputError(
            f"{name}={quoted(value)} is not a probability from 0.000001 to 0.999999. "
            "For 95%, give 0.95."
        )
    return float(value)


def bounds(above: Any, below: Any) -> tuple[float, float]:
    """The ends of a range, of which one may be None."""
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
