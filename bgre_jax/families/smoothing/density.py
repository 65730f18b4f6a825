"""Exponential smoothing's `Density`, in which a group's smoothing parameters are continuous.

The Gibbs sampler chooses among a list of parameter sets, whose likelihoods it tabulates. Here the
filter runs at each evaluation, with the same tempered likelihood, under the Beta priors below. What
cannot be continuous is the same in all groups, at the combination that the units favour: logs or
levels, the season's start, and the limit on errors. Seasonal shapes do not inform the labels.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.random import Key, categorical, split
from bgre_jax.core.distributions import Beta, Field
from bgre_jax.core.state import State
from bgre_jax.families.base import Parameters
from bgre_jax.families.smoothing import filter as ets
from bgre_jax.families.smoothing import forms, sampler
from bgre_jax.models.mixture import Density
from bgre_jax.samplers.sampler import Draws

_PRIORS = {
    "level_gain": ("level_gain", Beta(1.0, 1.0)),
    "trend_gain": ("trend_gain", Beta(1.0, 4.0)),
    "damping": ("damping", Beta(1.0, 1.0)),
    "pull": ("drift_weight", Beta(1.0, 1.0)),
    "persistence": ("rho", Beta(20.0, 1.0)),
    "season_gain": ("season_gain", Beta(1.0, 9.0)),
    "scale_gain": ("scale_gain", Beta(2.0, 14.0)),
}
"""By name in tables: the field of `ParameterSets`, and a prior with about the list's mean."""

_DISCRETE = "logged", "shared_season", "prior_cycles", "limit"

_N_FORECAST_SETS = 128
"""The number of drawn parameter sets that a fit keeps for its forecasts and tables by group."""


class FilterData(NamedTuple):
    """The filter's inputs for n units, and the sampler's other data for N, with padding.

    Attributes
    ----------
    inputs, counts
        As `filter.traced_log_likelihoods` takes them.
    outcome : (4, N)
        Each unit's mean of four parameters, were it fitted alone.
    shapes, is_shape, active, known, membership
        As in `sampler.Likelihoods`.
    """

    inputs: ets.Inputs
    counts: tuple[np.ndarray, np.ndarray]
    outcome: Values
    shapes: Values
    is_shape: Values
    active: Values
    known: Values | None
    membership: Values | None


@dataclass(frozen=True)
class SmoothingDensity(Density):
    """`discrete` has the values of `_DISCRETE`, and `tempering` is the likelihood's power."""

    discrete: tuple[float, ...]
    is_seasonal: bool
    tempering: float

    def fields(self) -> dict[str, Field]:
        found = {
            name: Field(prior, prior.successes / (prior.successes + prior.failures), "component")
            for name, (_, prior) in self._priors.items()
        }
        return found | dict.fromkeys(("parameter_set", "season_shape"), Field(None, 0, "component"))

    def log_likelihoods(self, state: State, target: Any) -> Array:
        data = target.data
        logs = ets.traced_log_likelihoods(self._sets(state), data.inputs, data.counts)
        return self.tempering * jnp.pad(logs.T, [(0, 0), (0, len(data.active) - len(logs))])

    def features(self, target: Any) -> np.ndarray:
        return target.data.outcome

    def complete(self, rng_key: Key, state: State, target: Any, held: Array | None) -> State:
        """Also draw the shapes. A draw from the prior has listed sets, as a fit's prior has."""
        key_labels, key_shapes, key_sets = split(rng_key, 3)
        state, data = super().complete(key_labels, state, target, held), target.data
        size = len(state.sizes)
        totals = jax.ops.segment_sum(data.shapes.T * (held is not None), state.labels, size).T
        shapes = categorical(key_shapes, jnp.where(data.is_shape[:, None], totals, -np.inf))[0]
        sets = categorical(key_sets, jnp.zeros((ets.N_SETS, size)))[0]
        return state._replace(season_shape=shapes, parameter_set=sets)

    def adopt(self, draws: Draws, design: Any) -> tuple[Any, Any, Draws]:
        """List a sample of the drawn sets, by their groups' sizes, and give each draw the nearest.

        The means over units are kept exactly, as `Draws.own`.
        """
        from scipy.spatial import KDTree

        states = draws.states
        shares = states.sizes / states.sizes.sum(-1, keepdims=True)
        drawn = np.stack([states[name] for name in self._priors], -1)
        flat, rng = drawn.reshape(shares.size, -1), np.random.default_rng(0)
        listed = rng.choice(flat, _N_FORECAST_SETS, p=shares.ravel() / shares.sum())
        nearest = KDTree(listed).query(drawn)[1].astype(np.int32)
        sets = self._sets(dict(zip(self._priors, listed.T.copy(), strict=True)))
        equal = np.full(len(listed), 1 / len(listed))
        means = {name: np.asarray(states[name] * shares).sum(-1) for name in self._priors}
        states = states._replace(parameter_set=nearest, **dict.fromkeys(self._priors))
        return (
            sampler.SmoothingStructure(self.partition),
            design._replace(parameter_sets=sets, individual_shares=equal),
            draws._replace(states=states, own=means),
        )

    def estimated_rows(self, parameters: Parameters) -> Collection[str]:
        return parameters.coefficients[1:]

    @property
    def _priors(self) -> dict[str, tuple[str, Beta]]:
        unused = None if self.is_seasonal else "season_gain"
        return {name: one for name, one in _PRIORS.items() if name != unused}

    def _sets(self, values: Any) -> ets.ParameterSets:
        """The parameter sets that have these (K,) continuous values by name."""
        ones = np.ones(len(values["level_gain"]))
        fields = {name: one * ones for name, one in zip(_DISCRETE, self.discrete, strict=True)}
        fields["season_gain"] = 0 * ones
        fields |= {field: values[name] for name, (field, _) in self._priors.items()}
        return ets.ParameterSets(**fields, break_size=ets.BREAK_SIZE)


def density_target(target: sampler.SmoothingTarget, design: Any, tempering: float) -> Any:
    """Convert the Gibbs sampler's target."""
    sets, table, length = design.parameter_sets, target.data, len(design.pooled.shapes)
    combinations, which = np.unique(
        np.column_stack([getattr(sets, name) for name in _DISCRETE]), axis=0, return_inverse=True
    )
    favoured = combinations[np.bincount(which.ravel(), design.individual_shares).argmax()]
    inputs = forms.standardise(design.history, design.pooled, design.pooled.shares)[0]
    odds = np.exp(table.outcome)
    alone = np.array([sets.level_gain, sets.trend_gain, sets.drift_weight, sets.rho]) @ odds
    data: Any = FilterData(inputs, ets.counts_of(inputs.z, length), alone / odds.sum(0), *table[2:])
    structure: Any = SmoothingDensity(
        target.structure.partition, tuple(favoured.tolist()), length > 1, tempering
    )
    return sampler.SmoothingTarget(structure, data, target.prior)
