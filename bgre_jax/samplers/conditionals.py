"""The regression's Gibbs blocks, each a draw from a full conditional distribution.

In order: the coefficients (normal), the error variances (truncated inverse gamma), the hierarchical
parameters of the base measure (normal, gamma and inverse gamma), the parameters of empty components
(from the base measure), and the labels. `models/paper.py` has the plain forms of these draws
(Zhang, 2020, appendix A). Here the coefficients are drawn as one block, by the marginalisation in
`core/collapse.py`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    by_unit,
    group_sum,
    log,
    materialize,
    solve_triangular,
)
from bgre_jax._runtime.random import (
    Choice,
    Key,
    fold_in,
    gamma_above_one,
    jax_key,
    normal,
    split,
    truncated_gamma,
    uniform,
)
from bgre_jax.core import likelihood
from bgre_jax.core.collapse import collapse, whitened_regression, with_coefficients
from bgre_jax.core.data import HalfCauchySpread, Hyperprior
from bgre_jax.core.likelihood import (
    component_likelihood,
    component_parameters,
    omitted_log_likelihood,
)
from bgre_jax.core.moves import draw_constrained, in_prior_sds
from bgre_jax.core.part import (
    ClusteringCovariates,
    ConjugateVariances,
    Evidence,
    GroupPaths,
    RowOffsets,
    all_of,
    one_of,
    with_group_parameters,
)
from bgre_jax.core.partition import Chooser
from bgre_jax.core.state import State, takes_streams
from bgre_jax.core.target import Target
from bgre_jax.core.tiles import tiled
from bgre_jax.partitions.process import LabelsInfo


@takes_streams
def draw_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Draw the common, group and unit coefficients jointly, given the partition and variances.

    The common coefficients are drawn first, with all others integrated out, because ``rho`` is
    strongly correlated with the group effects. A model with both time-varying effects (paths) and
    unit coefficients takes two steps: all but the unit coefficients, then all but the paths.
    """
    key_paths, key_rest, key_units = split(rng_key, 3)
    has_units = len(target.data.unit) > 0
    if "path" in state:
        state = draw_jointly(key_paths, state, target, free_path=True)
    if "path" not in state or has_units:
        state = draw_jointly(key_rest, state, target, free_path=False)
    return draw_unit_coefficients(key_units, state, target)


def draw_jointly(rng_key: Key, state: State, target: Target, *, free_path: bool) -> State:
    """Draw the common and group coefficients, any skew, and the paths if `free_path`."""
    n_common = len(state.common)
    regression = whitened_regression(
        state, target, n_common=n_common, free_path=free_path, free_offset=True
    )
    current = in_prior_sds(state.common - target.prior.common_mean, state.common_variance)
    if part := one_of(target.structure.parts, RowOffsets):
        name, sd, _ = part.offset(state, target.data)
        current = jnp.append(current, getattr(state, name) / sd)
    groups = in_prior_sds(state.group - state.group_mean[:, None], state.group_variance[:, None])

    def updated(common: Array, group: Array) -> State:
        moved = with_coefficients(state, common[:n_common], group, target)
        return moved._replace(**{name: sd * common[-1]}) if part else moved

    posterior = collapse(regression)
    common, group, path = draw_constrained(rng_key, posterior, (current, groups), updated, target)
    return updated(common, group)._replace(**({"path": path} if free_path else {}))


@takes_streams
def draw_unit_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Draw each unit's own coefficients given everything else."""
    if not len(target.data.unit):
        return state

    fits = tiled(likelihood.fit_unit_terms, state, target)
    mean, factor = fits.join(lambda fit: (fit.coefficients, fit.factor))
    draws = normal(rng_key, state.unit.shape)
    return state._replace(unit=mean[:, 0] + solve_triangular(factor, draws, transposed=True))


@takes_streams
def draw_variances(rng_key: Key, state: State, target: Target) -> State:
    """Draw each component's error variance from its truncated inverse gamma full conditional.

    Any latent offsets, such as a skew's, are held fixed in the outcome's units, which keeps the
    draw conjugate. They are stored in error sds, so they are rescaled afterwards.
    """
    prior = target.prior
    squares, counts = likelihood.unit_squares(state, target)
    totals = group_sum(jnp.stack([squares, counts]), state.labels, len(state.sizes))
    squares, counts = totals[0] * state.variance, totals[1]
    if target.structure.common_variance:
        squares, counts = squares.sum(keepdims=True), counts.sum(keepdims=True)
    variance = draw_inverse_gamma(
        rng_key, counts / 2 + prior.variance_shape, state.variance_scale + squares / 2, prior
    )
    variance = jnp.broadcast_to(variance, state.variance.shape)
    ratio = jnp.sqrt(state.variance / variance)
    state = likelihood.rescaled(state, target, by_unit(ratio, state.labels))
    return state._replace(variance=variance)


def draw_inverse_gamma(rng_key: Key, shape: Array, scale: Values, prior: Hyperprior) -> Array:
    """Draw from an inverse gamma distribution, truncated to values above the prior's floor."""
    gamma = truncated_gamma(rng_key, shape, jnp.divide(scale, prior.variance_floor))
    return jnp.divide(scale, jnp.maximum(gamma, 1e-200))


@takes_streams
def draw_base_measure(rng_key: Key, state: State, target: Target) -> State:
    r"""Draw the hierarchical parameters: the learned means and variances of the other priors.

    Empty components are integrated out; `draw_coefficients` and `draw_variances` redraw them.

    Truncating the error variances at a floor :math:`f` divides each one's density by
    :math:`1 - e^{-b/f}`, whose reciprocal is a geometric series in their prior's scale :math:`b`.
    Drawing the index :math:`r_k` of one term for each group restores conjugacy: :math:`b \sim
    \mathrm{Gamma}(1 + K, 1 + \sum_k 1/\sigma_k^2 + \sum_k r_k / f)`.
    """
    key_mean, key_terms, key_gamma = split(rng_key, 3)
    prior, occupied = target.prior, state.sizes > 0
    state = _draw_group_mean(key_mean, state, prior)

    counted = jnp.arange(len(occupied)) == 0 if target.structure.common_variance else occupied
    floor = prior.variance_floor
    terms = jnp.floor(-log(uniform(key_terms, occupied.shape)) * floor / state.variance_scale)
    rates = 1 / state.variance + jnp.where(floor > 0, terms / floor, 0.0)
    scale_shape, scale_rate = 1.0 + counted.sum(), 1 + jnp.where(counted, rates, 0.0).sum()

    spreads = _variance_statistics(state, target)
    shapes = [jnp.ravel(spread.shape + count / 2) for spread, count, _ in spreads.values()]
    gammas = gamma_above_one(key_gamma, jnp.concatenate([scale_shape[None], *shapes]))
    scale = jnp.where(prior.variance_scale_learned, gammas[0] / scale_rate, state.variance_scale)
    drawn, start = {"variance_scale": scale}, 1
    for name, (spread, _, squares) in spreads.items():
        gamma = gammas[start : start + spread.shape.size].reshape(spread.shape.shape)
        if isinstance(spread, HalfCauchySpread):
            # Given its mixing scale, which is exponential given the variance, it is inverse gamma.
            mixing = -log(uniform(fold_in(key_terms, np.array(start)), gamma.shape))
            spread = spread._replace(scale=mixing / (1 / spread.scale + 1 / state[name]))
        drawn[name] = jnp.where(spread.learned, (spread.scale + squares / 2) / gamma, spread.value)
        start += spread.shape.size
    return state._replace(**drawn)


def _draw_group_mean(rng_key: Key, state: State, prior: Hyperprior) -> State:
    """Draw the mean of the groups' coefficients from its conjugate normal, where it is learned."""
    occupied, is_learned = state.sizes > 0, prior.group_mean_variance > 0
    distance = jnp.where(occupied, state.group - prior.group_mean[:, None], 0.0).sum(1)
    gain = prior.group_mean_variance / (
        state.group_variance + occupied.sum() * prior.group_mean_variance
    )
    noise = jnp.sqrt(gain * state.group_variance) * normal(rng_key, gain.shape)
    change = jnp.where(is_learned, gain * distance + noise, 0.0)
    return state._replace(group_mean=prior.group_mean + change)


def _variance_statistics(state: State, target: Target) -> dict[str, Evidence]:
    """For each hierarchical variance: its prior, and its terms' number and sum of squares."""
    data, prior, occupied = target.data, target.prior, state.sizes > 0
    group = jnp.where(occupied, state.group - state.group_mean[:, None], 0.0)
    unit = jnp.where(data.active, state.unit, 0.0)
    evidence = {
        "common_variance": Evidence(prior.common, 1.0, (state.common - prior.common_mean) ** 2),
        "group_variance": Evidence(prior.group, occupied.sum(), (group**2).sum(1)),
        "unit_variance": Evidence(prior.unit, data.active.sum(), (unit**2).sum(1)),
    }
    for part in all_of(target.structure.parts, ConjugateVariances):
        evidence |= part.evidence(state, data, prior)
    return evidence


@takes_streams
def draw_empty_slots(rng_key: Key, state: State, target: Target) -> State:
    """Draw the parameters of the empty components from the base measure.

    Parameters
    ----------
    rng_key, state, target
        As for any `Block`.

    Returns
    -------
    State
        The state with only its empty components changed.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     state = bg.samplers.gibbs(setup.target).init(np.arange(11) % 2)
    ...     filled = jax.jit(bg.samplers.draw_empty_slots)(jax.random.key(0), state, setup.target)
    ...     print((filled.group != state.group)[0, :4])
    [False False  True  True]
    """
    state = draw_empty_part_fields(fold_in(rng_key, np.array(0)), state, target)
    key_group, key_path, key_variance, key_traits = split(rng_key, 4)
    parts, prior = target.structure.parts, target.prior
    noise = jnp.sqrt(state.group_variance)[:, None] * normal(key_group, state.group.shape)
    drawn: dict[str, Values] = {"group": state.group_mean[:, None] + noise}
    if part := one_of(parts, GroupPaths):
        path_prior = part.path_prior(state, target.data, prior)
        drawn["path"] = path_prior.paths(normal(key_path, state.path.shape))
    if covariates := one_of(parts, ClusteringCovariates):
        drawn |= covariates.draw_components(key_traits, state, target)
    if not target.structure.common_variance:
        shape = jnp.broadcast_to(prior.variance_shape, state.sizes.shape)
        drawn["variance"] = draw_inverse_gamma(key_variance, shape, state.variance_scale, prior)
    return _in_empty_components(state, drawn)


@takes_streams
def draw_empty_part_fields(rng_key: Key, state: State, target: Target) -> State:
    """Draw the group parameters of users' parts from their priors, in the empty components.

    These are the auxiliary parameters of Neal's (2000) algorithm 8: a new group starts with them.
    """
    parts = with_group_parameters(target.structure.parts)
    fields = {name: one.fields()[name] for one in parts for name in one.fields_along("component")}
    if not fields:
        return state
    from bgre_jax.models.numpyro_sites import to_numpyro, whole

    def draw_component(component: Array) -> dict[str, Values]:
        """Use only this component's key and fields, so that the capacity changes no draw."""
        own = state._replace(**{name: one[..., component, None] for name, one in by_component})
        keys = split(fold_in(rng_key, component), len(fields))
        for key, (name, field) in zip(keys, fields.items(), strict=True):
            prior = whole(to_numpyro(field.law(own, target), own[name].shape), own[name].shape)
            own = own._replace(**{name: prior.sample(jax_key(key))})
        return {name: own[name][..., 0] for name in fields}

    state = jax.tree.map(jnp.asarray, state)
    by_component = state.along("component").items()
    drawn = jax.vmap(draw_component, out_axes=-1)(jnp.arange(len(state.sizes)))
    return _in_empty_components(state, drawn)


def _in_empty_components(state: State, drawn: Mapping[str, Values]) -> State:
    """Give the empty components these values of some fields."""
    empty = state.sizes == 0
    return state._replace(**{name: jnp.where(empty, drawn[name], state[name]) for name in drawn})


@takes_streams
def draw_labels(rng_key: Key, state: State, target: Target) -> tuple[State, Any]:
    """Draw every unit's group at once, by the label step of the prior on partitions.

    `component_likelihood` integrates out unit coefficients or latent scales, which must then be
    redrawn. Unit coefficients are redrawn here. Latent scales are redrawn by the next blocks, which
    do not read their old values.
    """
    chooser = Chooser(_choose_labels, _log_likelihoods)
    state, info = target.structure.partition.draw_labels(rng_key, state, target, chooser)
    if isinstance(info, LabelsInfo):
        info = LabelsInfo(info.log_likelihood + omitted_log_likelihood(state, target))
    return draw_unit_coefficients(split(rng_key, 3)[2], state, target), info


def _choose_labels(
    rng_key: Key,
    log_prior: Callable[..., Array],
    in_play: Array,
    state: State,
    target: Target,
    *extras: Array,
) -> Choice:
    """Draw each unit's label in proportion to prior times likelihood, as `Chooser` describes."""
    key_labels, groups = split(rng_key)[1], component_parameters(state, target)

    def draw_tile(tile: tuple[State, Target], units: Array, *extras: Array) -> tuple[None, Choice]:
        in_components, prior = component_likelihood(*tile), log_prior(*tile, *extras)

        def log_odds(chosen: Array) -> Array:
            some = materialize(jax.tree.map(lambda x: x.take(chosen, -1, mode="clip"), groups))
            own = materialize(prior.at[chosen].get(mode="fill", fill_value=-jnp.inf))
            return jnp.where(own > -jnp.inf, own + in_components(some), -jnp.inf)

        return None, Choice.of_candidates(key_labels, in_play, units, log_odds)

    tiles = tiled(lambda *tile: tile, state, target)
    return tiles.run(draw_tile, jnp.arange(len(state.labels), dtype=jnp.uint32), *extras)[1]


def _log_likelihoods(state: State, target: Target) -> Array:
    groups = component_parameters(state, target)
    return tiled(component_likelihood, state, target).join(lambda evaluate: evaluate(groups))
