"""A user's distribution of the errors, kept as its log density on a grid in each draw.

A NumPyro model evaluates the distribution itself, and records this table. So the fit that is made
of its draws can forecast, and be saved and loaded, without the user's code.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from bgre_jax._runtime.random import Key, Noise
from bgre_jax.core.distributions import Field
from bgre_jax.core.part import Part
from bgre_jax.core.state import State
from bgre_jax.core.target import Target

GRID = np.sinh(np.linspace(-9, 9, 401)) / 4
"""Standardised errors from -1,013 to 1,013. They are 0.01 apart near 0, and 4.6% in the tails."""

ERROR_LOGS = "error_logs"
"""The name of the table's field, and of its NumPyro site."""


def _cell_masses(logs: Any, xp: Any = np) -> Any:
    """(S, G - 1) The probability between neighbours on the grid, by the trapezoidal rule."""
    heights = xp.exp(logs)
    return (heights[:, 1:] + heights[:, :-1]) / 2 * np.diff(GRID)


def _cdf(logs: Any, xp: Any = np) -> Any:
    """(S, G) The distribution function on the grid."""
    totals = xp.pad(_cell_masses(logs, xp).cumsum(1), [(0, 0), (1, 0)])
    return totals / totals[:, -1:]


class ErrorTable(NamedTuple):
    """The errors' distribution in S draws: its (S, G) log densities at (S, G) points."""

    points: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, states: Mapping[str, Any]) -> "ErrorTable":
        """The tables of a batch of states."""
        logs = np.asarray(states[ERROR_LOGS]).reshape(-1, len(GRID))
        return cls(np.broadcast_to(GRID, logs.shape), logs)

    @property
    def mass(self) -> np.ndarray:
        """(S,) The integral of the density on `GRID`: 1 if the grid covers and resolves it."""
        return _cell_masses(self.logs).sum(1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """(S,) The mean and the sd."""
        masses, middles = np.diff(_cdf(self.logs)), (self.points[:, 1:] + self.points[:, :-1]) / 2
        mean = (masses * middles).sum(1)
        return mean, np.sqrt((masses * (middles - mean[:, None]) ** 2).sum(1))

    def standardised(self) -> "ErrorTable":
        """The distribution moved to a mean of 0 and an sd of 1."""
        mean, sd = (one[:, None] for one in self.moments())
        return ErrorTable((self.points - mean) / sd, self.logs + np.log(sd))

    def log_density(self, errors: np.ndarray) -> np.ndarray:
        """(n, S) The log density of (n, S) errors, by linear interpolation."""
        return np.array([*map(np.interp, errors.T, self.points, self.logs)]).T

    def quantile(self, scores: np.ndarray) -> np.ndarray:
        """(n, S) The errors that have these (n, S) normal scores."""
        return np.array([*map(np.interp, special.ndtr(scores).T, _cdf(self.logs), self.points)]).T


@dataclass(frozen=True)
class TabulatedErrors(Part):
    """The part that gives the errors the distribution in its table. No Gibbs sampler takes it."""

    def fields(self) -> dict[str, Field]:
        return {ERROR_LOGS: Field(None, np.zeros(len(GRID)), "column")}

    def log_error(self, error: Array, state: State) -> Array:
        return jnp.interp(error, GRID, state[ERROR_LOGS])

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        in_each_draw = jax.vmap(jnp.interp, (1, 0, None), 1)
        return in_each_draw(jax.scipy.special.ndtr(error), _cdf(draws[ERROR_LOGS], jnp), GRID)


def with_part(target: Target, part: Part) -> Target:
    """The target with one more part, which needs no columns and no constants."""
    structure = target.structure
    return target._replace(structure=replace(structure, parts=(*structure.parts, part)))
