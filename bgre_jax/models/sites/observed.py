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
from bgre_jax.core.design import Design
from bgre_jax.core.link import Link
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
    design
    """

    target: Target
    outcomes: np.ndarray
    design: Design

    @classmethod
    def of(cls, target: Target, uncompressed: Problem) -> "Rows":
        """Those of a target, from the same problem with its rows kept."""
        (_, data, _), design, units = uncompressed
        by_row = {
            name: getattr(data, name)
            for name in ("grouped", "common", "unit", "own", "outcome", "weight", "limits")
        }
        size = target.data.active.shape
        by_row = jax.tree.map(lambda values: pad_to(values[..., : len(units)], size), by_row)
        own = np.s_[: len(design.steps), : len(units)]
        outcomes = np.where(data.weight[own] > 0, design.observe(data.outcome[own]), np.nan).T
        outcomes = (
            outcomes if design.link is None else _at_bounds(outcomes, data.limits, design.link)
        )
        data = target.data._replace(gaps=data.gaps, **by_row)
        return cls(Target(target.structure, data, target.prior), outcomes, design)

    def with_outcomes(self, values: Values) -> Target:
        """The target, had the (n, T) outcomes been these."""
        data, is_used = self.target.data, ~jnp.isnan(self.outcomes.T)
        found = self.design.recorded(values.T, np.arange(len(is_used)))
        outcome, limits = jax.tree.map(
            lambda rows: pad_to(jnp.where(is_used, rows, 0.0), data.outcome.shape), found
        )
        return self.target._replace(data=data._replace(outcome=outcome, limits=limits))

    def log_jacobian(self, values: Values) -> Array:
        """(n,) What turns the density of standardised outcomes into that of these."""
        link, logs = self.design.link, -jnp.log(self.design.scale)
        if link is not None:
            logs = jnp.where(link.has_density(values), logs + link.log_slope(values), 0.0)
            logs = jnp.where(link.has_density(values) | link.is_atom(values), logs, -jnp.inf)
        return jnp.where(jnp.isnan(self.outcomes), 0.0, logs).sum(1)


def _at_bounds(outcomes: np.ndarray, limits: Values, link: Link) -> np.ndarray:
    """Outcomes that were standardised and restored, with those at a bound exactly there again."""
    below, above = np.swapaxes(limits, 1, 2)[:, : len(outcomes), : outcomes.shape[1]]
    if link.step:
        return outcomes
    return np.where(below < 0, link.low, np.where(above > 0, link.high, outcomes))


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
    drawn = jnp.where(data.weight > 0, likelihood.row_mean(state, data, parts) + error, 0.0)
    return state if state.latent is None else state._replace(latent=drawn), drawn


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
            return self._log_density(self.target, value)  # Its rows may be fewer.
        return jnp.vectorize(
            lambda one: self._log_density(self.rows.with_outcomes(one), one), signature="(n,t)->(n)"
        )(value)

    def _draw(self, key: Array) -> Array:
        key_labels, key_rows = jax.random.split(jax.random.wrap_key_data(key))
        (target, observed, design), labels = self.rows, self.labels
        if labels is None:
            labels = jax.random.categorical(key_labels, log_chances_by_slot(self.state, target), 0)
        drawn = draw_outcomes(key_rows, self.state._replace(labels=labels), target)[1]
        seen = design.observe(drawn[: len(design.steps), : len(observed)]).T
        return jnp.where(jnp.isnan(observed), jnp.nan, seen)

    def _log_density(self, target: Target, values: Values) -> Array:
        logs = log_outcomes(self.state, target, self.labels)
        return logs[: len(values)] + self.rows.log_jacobian(values)
