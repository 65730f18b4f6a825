"""Forecasts and fitted rows of a Markov-switching regression, whose units change group.

Each unit's label is a hidden Markov chain. In each period it stays with probability ``stickiness``,
and otherwise starts a new *spell*, with a label drawn afresh from the mixture weights. The sampler
is in `bgre_jax.partitions.dependent`. Here, forward filtering brings labels up to the forecast
origin, and future labels are simulated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.random import fold_in, key_words, split, uniform
from bgre_jax._runtime.tracing import pad_to, padded_size
from bgre_jax.core.design import Design
from bgre_jax.core.likelihood import log_likelihood, margin
from bgre_jax.core.part import Constraint, all_of
from bgre_jax.core.state import ABSENT, State, grow
from bgre_jax.core.target import Structure, Target
from bgre_jax.families.base import FittedRows, Origins
from bgre_jax.families.regression import predictive as dynamics
from bgre_jax.families.regression.family import Regression
from bgre_jax.families.regression.predictive import ModelPredictive, with_new_groups
from bgre_jax.families.regression.tables import (
    Posterior,
    distributions_in_chunks,
    shape_of,
    unit_draws,
)
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.models.problem import make_data, rows_as_units, usable_rows
from bgre_jax.models.series import Series, columns_of
from bgre_jax.partitions.dependent import chance_of_staying, filter_forward, pick


class Regimes(NamedTuple):
    """The Markov chains of M units' labels, in S draws. A `dynamics.Origin` calls this.

    Attributes
    ----------
    labels : (S, M)
        The labels at the origin.
    stickiness, weights : (S,), (S, K)
        The probability that a spell continues, and the distribution of a new spell's label.
    fields : of (S, ..., K)
        The components' parameters, by name.
    """

    labels: Values
    stickiness: Values
    weights: Values
    fields: dict[str, Values]

    def __call__(self, key: Values, origin: dynamics.Origin, *, paired: bool) -> dict[str, Array]:
        """(H, S, ..., M) Simulate future labels, and return each unit's parameters in each step.

        In a `paired` (antithetic) mixture, `_starts_spell` stratifies the first reported step.
        """
        shape = len(origin.regressors), len(self.labels)
        for_spell, for_label = (
            jax.vmap(lambda unit: uniform(fold_in(own, unit), shape), out_axes=2)(origin.ids)  # noqa: B023
            for own in split(fold_in(key, np.array(0)))
        )
        opens = for_spell > self.stickiness[:, None]
        if paired:
            opens = opens.at[origin.missed].set(_starts_spell(shape[1])[:, None])
        fresh = pick(jnp.transpose(self.weights)[..., None], for_label)

        def step(labels: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.where(*now, labels),) * 2

        labels = jax.lax.scan(step, jnp.asarray(self.labels), (opens, fresh))[1]
        in_draws = jax.vmap(lambda values, own: jnp.moveaxis(values[..., own], -2, 0), (0, 1), 1)
        return {name: in_draws(values, labels) for name, values in self.fields.items()}


def _starts_spell(n_components: int) -> np.ndarray:
    """Start a spell in every fourth pair of components, so that rare moves are always sampled."""
    return np.arange(n_components) // 2 % 4 == 1


class SwitchingPredictive(ModelPredictive):
    """A component is one step's distribution, given a simulated path of groups and outcomes."""

    is_simulated = True

    def __init__(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
    ) -> None:
        # A unit's only parameter is its label, so new units can borrow a fitted unit's position.
        super().__init__(posterior, origins._replace(fitted=origins.fitted.clip(0)), seed, most)
        states, (series, fitted), structure = self._states, origins[:2], posterior.structure
        self._labels = np.array(states.labels[:, fitted.clip(0)], np.int32)
        target = Target(
            Structure(structure.partition, structure.row_parts, structure.common_variance),
            ABSENT,
            posterior.prior._replace(dependence=None),
        )
        without_units = states._replace(**dict.fromkeys(states.along("unit")))
        states = grow(without_units, len(states.sizes.T) + 1)
        components = _with_all_groups(key_words(seed, 3), states, target)
        self._components = jax.tree.map(np.asarray, components)
        last = np.where(fitted < 0, -np.inf, posterior.prior.dependence.steps[fitted.clip(0)])
        if len(stale := np.flatnonzero(last < series.steps[-1])):
            self._labels[:, stale] = self._filtered_labels(
                target, series.of_units(stale), last[stale], self._labels[:, stale]
            )

    def components(self, rows: np.ndarray) -> Mixture:
        """Reweight the two strata of `_starts_spell` to their true probabilities."""
        stickiness = self.by_component("stickiness")
        chances = np.array([stickiness, 1 - stickiness])
        own = chances * (_starts_spell(self.n_components) == [[False], [True]])
        weight = chances.mean(1) / np.maximum(own.sum(1), 1e-300) @ own
        return super().components(rows)._replace(weight=weight / weight.sum())

    def _arguments(
        self, rows: np.ndarray, draws: np.ndarray
    ) -> tuple[Design, State, dynamics.Origin]:
        design, units, origin = super()._arguments(rows, draws)
        components, labels = self._components, self._labels[:, np.resize(rows, len(origin.ids))]
        fields = {"group": components.group, "variance": components.variance}
        regimes = Regimes(labels, components.stickiness, np.exp(components.log_weights), fields)
        return design, units, origin._replace(regimes=jax.tree.map(lambda one: one[draws], regimes))

    def _filtered_labels(
        self, target: Target, series: Series, last: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """(S, M) Draw labels at the origin, given `labels` at the `last` steps and later rows."""
        design, is_later = self._posterior.design, series.steps > last.min()
        raw, y = columns_of(series, design)[0][:, is_later], series.y.T[is_later]
        steps = series.steps[is_later]
        rows = usable_rows(raw, y, design.past) & (steps[:, None] > last)
        periods = (np.searchsorted(design.steps, steps, side="right") - 1).clip(0)
        data = make_data(design, target.structure.parts, raw, y, rows, periods, keep_rows=True)
        shape = padded_size(len(steps), 1), padded_size(len(last), 16)
        at, units = np.indices(shape).reshape(2, -1)
        at, units = at.clip(max=len(steps) - 1), units.clip(max=len(last) - 1)
        data = rows_as_units(data, at, units, len(at))._replace(periods=periods[at], gaps=ABSENT)
        data = data._replace(weight=data.weight * (np.arange(len(at)) < len(steps) * shape[1]))
        gaps = np.diff(np.maximum(steps[:, None], last), axis=0, prepend=last[None])
        target = target._replace(data=data._replace(n_rows=data.weight[0]))
        arguments = self._components, target, pad_to(labels, shape[1:]), pad_to(gaps, shape)
        return np.asarray(_filter(key_words(self._seed, 4), *arguments))[:, : len(last)]


@program()
def _with_all_groups(key: Values, states: State, target: Target) -> State:
    """Fill empty components from the prior, with zero weight for any that break a constraint."""

    def in_draw(number: Array, state: State) -> State:
        state = with_new_groups(fold_in(key, number), state, target)
        if not all_of(target.structure.parts, Constraint):
            return state
        is_allowed = margin(state, target) > 0
        return state._replace(log_weights=jnp.where(is_allowed, state.log_weights, -jnp.inf))

    return jax.vmap(in_draw)(jnp.arange(len(states.clock)), states)


@program()
def _filter(key: Values, states: State, target: Target, labels: Values, gaps: Values) -> Array:
    """(S, M) Run the forward filter from `labels`, and draw from its last distribution."""

    def in_draw(draw: tuple[Array, State, Array]) -> Array:
        number, state, first = draw
        state = state._replace(unit=jnp.zeros((0, 1)))
        components, weights = jnp.arange(len(state.sizes))[:, None], jnp.exp(state.log_weights)
        logs = jax.vmap(lambda one: log_likelihood(state._replace(labels=one), target))(components)
        logs = jnp.where(weights[:, None] > 0, logs, -jnp.inf).reshape(len(components), *gaps.shape)
        likelihoods = jnp.exp(logs - logs.max(0)).swapaxes(0, 1)
        stays = chance_of_staying(state.stickiness, gaps)
        filtered = filter_forward(1.0 * (components == first), likelihoods, stays, weights)[0]
        return pick(filtered[-1], uniform(fold_in(key, number), first.shape))

    return jax.lax.map(in_draw, (jnp.arange(len(labels)), states, labels))


_VALUES_AT_ONCE = 2**22


def fitted_rows(posterior: Posterior, series: Series, states: State) -> Iterator[FittedRows]:
    """Yield each row's distribution under the group of that row. See `Family.fitted_rows`."""
    design, parts = posterior.design, posterior.structure.row_parts
    chains = posterior.prior.dependence
    raw, n_draws = columns_of(series, design)[0], len(states.clock)
    size = max(_VALUES_AT_ONCE // (n_draws * len(chains.rows)), 1)
    for start in range(0, len(posterior.units), size):
        rows = chains.rows[:, start : start + size].T
        rows = rows[rows < len(chains.units)]
        padded = np.resize(rows, padded_size(len(rows), 16, per_doubling=2))
        units, steps = chains.units[padded], chains.steps[padded]
        at, periods = (np.searchsorted(one.steps, steps) for one in (series, design))
        data = design.columns(raw[:, None, at, units])._replace(periods=periods)
        draws = unit_draws(states, parts, padded, np.arange(len(design.steps)))
        moments = distributions_in_chunks(draws, data, parts)[:, :, 0, : len(rows)]
        mean, scale = design.scale * moments.mT
        mean += design.location + design.scale * design.centre[-1]
        weight = np.full(n_draws, 1 / n_draws)
        distribution = Mixture(weight, mean, scale, link=design.link, **shape_of(states, parts))
        units, steps, at = (values[: len(rows)] for values in (units, steps, at))
        yield FittedRows(posterior.units[units], steps, series.y[units, at], distribution)


class SwitchingRegression(Regression):
    """The regression with switching. Tables by unit describe each unit's last period."""

    predictive = staticmethod(SwitchingPredictive)
    fitted_rows = staticmethod(fitted_rows)
