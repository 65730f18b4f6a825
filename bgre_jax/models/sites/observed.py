"""The distribution of the units' outcomes, in the data's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.padding import pad_to
from bgre_jax.core import likelihood
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.models.density import log_chances_by_slot, log_groups, log_units
from bgre_jax.models.problem import Problem
from bgre_jax.models.sites.distributions import distribution, whole


class Rows(NamedTuple):
    """A target's rows as they were observed.

    Attributes
    ----------
    target
        The same posterior, with a row for each fitted period.
    outcomes : (n, T)
        In the data's units, and NaN where a row is not used.
    centre : (T,)
    scale
        What standardises them.
    """

    target: Target
    outcomes: np.ndarray
    centre: np.ndarray
    scale: float

    @classmethod
    def of(cls, target: Target, uncompressed: Problem) -> "Rows":
        """Those of a target, from the same problem with its rows kept."""
        (_, data, _), design, units = uncompressed
        by_row = {
            name: getattr(data, name)
            for name in ("grouped", "common", "unit", "own", "outcome", "weight")
        }
        size = target.data.active.shape
        by_row = jax.tree.map(lambda values: pad_to(values[..., : len(units)], size), by_row)
        centre, scale = design.location + design.scale * design.centre, float(design.scale)
        own = np.s_[: len(centre), : len(units)]
        outcomes = np.where(data.weight[own].T > 0, centre + scale * data.outcome[own].T, np.nan)
        data = target.data._replace(gaps=data.gaps, **by_row)
        return cls(Target(target.structure, data, target.prior), outcomes, centre, scale)


def log_outcomes(state: State, target: Target, labels: Values | None) -> Array:
    """(N,) The log density of each unit's standardised outcomes, given its traits and any label."""
    return log_units(state, target, labels, is_joint=True) - log_groups(state, target, labels)


def draw_outcomes(rng_key: Array, state: State, target: Target) -> tuple[State, Array]:
    """The state with the rows' latent variables from their prior, and (R, N) outcomes given all."""
    data, parts = target.data, target.structure.parts
    for name, field in target.structure.fields().items():
        if field.is_latent:
            rng_key, key = jax.random.split(rng_key)
            law = distribution(field.law(state, target), data.weight.shape)
            state = state._replace(**{name: whole(law, data.weight.shape).sample(key)})
    noise = jax.random.normal(rng_key, data.weight.shape) / likelihood.whitener(state, target)
    error = (likelihood.offset(state, target) + noise) / likelihood.inverse_scale(
        state, data, parts
    )
    return state, jnp.where(data.weight > 0, likelihood.row_mean(state, data, parts) + error, 0.0)


class UnitOutcomes(dist.Distribution):
    """Each unit's outcomes, given its traits and each row's observed lags and regressors.

    Its group is drawn or summed out, unless the (N,) `labels` are given.
    """

    pytree_data_fields = ("state", "target", "rows", "labels")
    support = constraints.real_vector

    def __init__(self, state: State, target: Target, rows: Rows, labels: Values | None) -> None:
        self.state, self.target, self.rows, self.labels = state, target, rows, labels
        super().__init__(rows.outcomes.shape[:1], rows.outcomes.shape[1:])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws that are NaN where a row is not used."""
        return jnp.vectorize(self._draw, signature="(k)->(n,t)")(
            jax.random.key_data(jax.random.split(key, sample_shape))
        )

    def log_prob(self, value: Values) -> Array:
        """By unit. Rows that are not used are ignored."""
        if value is self.rows.outcomes:
            return self._log_density(self.target)  # Its rows may be fewer.
        return jnp.vectorize(self._log_density_at, signature="(n,t)->(n)")(value)

    def _draw(self, key: Array) -> Array:
        key_labels, key_rows = jax.random.split(jax.random.wrap_key_data(key))
        (target, observed, centre, scale), labels = self.rows, self.labels
        if labels is None:
            labels = jax.random.categorical(key_labels, log_chances_by_slot(self.state, target), 0)
        drawn = draw_outcomes(key_rows, self.state._replace(labels=labels), target)[1]
        drawn = drawn.T[: len(observed), : len(centre)]
        return jnp.where(jnp.isnan(observed), jnp.nan, centre + scale * drawn)

    def _log_density_at(self, value: Array) -> Array:
        target, observed, centre, scale = self.rows
        outcome = jnp.where(jnp.isnan(observed), 0.0, (value - centre) / scale).T
        data = target.data._replace(outcome=pad_to(outcome, target.data.outcome.shape))
        return self._log_density(target._replace(data=data))

    def _log_density(self, target: Target) -> Array:
        logs = log_outcomes(self.state, target, self.labels)
        return (logs - target.data.n_rows * jnp.log(self.rows.scale))[: len(self.rows.outcomes)]
