"""`Draws` that no Gibbs sampler made: another sampler's, such as NumPyro's, and the prior's.

Those have only the continuous parameters of a truncated model. `Density.complete` draws the rest.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import precision, program
from bgre_jax._runtime.random import fold_in
from bgre_jax.core.distributions import NEVER
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.models.density import (
    counting_field,
    free_fields,
    n_components,
    parameter_fields,
    resolve,
)
from bgre_jax.models.labels import needs_labels, only, require_labels
from bgre_jax.models.mixture import density_of
from bgre_jax.parts.tabulated import ERROR_LOGS
from bgre_jax.samplers.sampler import Draws

_REMEDY = (
    "Give all the sites, deterministic ones too, of a model made from this setup: what "
    "mcmc.get_samples or guide.sample_posterior gives. Add any that a handler set."
)
_DERIVED_SITES = "breaks", "outcome", "groups", "probabilities"


def complete_draws(key: Values, sites: Mapping[str, Any], target: Any) -> Draws:
    """Make whole states from NumPyro's sites, by (chain, draw) or by draw, by drawing labels.

    The sites that are not the model's own become `Draws.own`.
    """
    lead, state, values = _checked_sites(sites, target)
    require_labels(values.get("labels"), target)
    states, is_possible = jax.tree.map(np.asarray, _complete(key, values, target))
    if not is_possible.all():
        raise InputError(
            f"{1 - is_possible.mean():.1%} of the draws are impossible under the model: they break "
            "a bound such as that of a stationary prior, which SVI ignores. Use NUTS, or give the "
            "model a prior with that support."
        )
    shape, own, parameters = (1, *lead)[-2:], {}, parameter_fields(target)
    for name in [name for name in sites if name not in (*values, *_DERIVED_SITES)]:
        drawn = np.asarray(sites[name])
        if drawn.shape[: len(lead)] != lead or drawn.dtype.kind not in "biuf" or not drawn.size:
            continue
        drawn = drawn.reshape(shape + drawn.shape[len(lead) :]).astype(float)
        # A parameter that the model fixes varies only if the user has given it a prior.
        is_freed = name in parameters and (drawn != drawn[0, 0]).any()
        if is_freed or name.removeprefix("other_").removesuffix("_raw") not in state:
            own[name] = drawn
    return _as_draws(states, shape, target)._replace(foreign=True, own=own)


def _as_draws(states: State, lead: tuple[int, ...], target: Any) -> Draws:
    """Reshape states along one axis into `Draws` whose (chain, draw) axes have the shape `lead`."""
    states = jax.tree.map(lambda values: np.reshape(values, (*lead, *values.shape[1:])), states)
    clock = np.broadcast_to(np.arange(1, lead[1] + 1, dtype=np.int32), lead).copy()
    states = states._replace(clock=clock, labels=states.labels.astype(np.uint16))
    by_unit, n_units = states.along("column", "unit").items(), int(np.sum(target.data.active))
    return Draws(states, {name: one[..., :n_units].mean(-1) for name, one in by_unit}, {})


def _checked_sites(
    sites: Mapping[str, Any], target: Any
) -> tuple[tuple[int, ...], State, dict[str, Any]]:
    """Check the sites. Return their leading shape, a state of their size, and what fills one."""
    first, field = counting_field(target)
    n_axes = len(field.axes.split())
    if np.ndim(sites.get(first, 0)) - n_axes not in (1, 2):
        raise InputError(f"The draws lack {first!r} over (chain, draw), or over draws. {_REMEDY}")
    lead, size = np.shape(sites[first])[:-n_axes], np.shape(sites[first])[-1]
    if not np.size(sites[first]):
        raise InputError("There are no draws. Sample first.")
    state = density_of(target).first_state(target, size)
    shapes = {name: state[name].shape for name in free_fields(state, target)}
    if ERROR_LOGS in state:
        shapes[ERROR_LOGS] = state[ERROR_LOGS].shape
    if target.data.known is None:
        shapes |= {"log_weights": (size,)} if "log_weights" in sites else {"breaks": (size - 1,)}
        shapes |= {"labels": (int(np.sum(target.data.active)),)} if "labels" in sites else {}
    if size < target.prior.n_named:
        raise InputError(f"The draws have {size} groups, fewer than the model names. {_REMEDY}")
    return lead, state, {name: _flattened(name, sites, lead, one) for name, one in shapes.items()}


def _flattened(
    name: str, sites: Mapping[str, Any], lead: tuple[int, ...], shape: tuple[int, ...]
) -> np.ndarray:
    """Check one site's shape and values, and put its draws along one axis."""
    if name not in sites:
        raise InputError(f"The draws lack {name!r}. {_REMEDY}")
    values = np.asarray(sites[name], float)
    if values.shape not in (shape, lead + shape):
        raise InputError(f"{name!r} has the shape {values.shape}, not {lead + shape}. {_REMEDY}")
    if not np.isfinite(np.exp(values) if name == "log_weights" else values).all():
        raise InputError(f"The draws of {name!r} are not all finite. Sample again, in float64.")
    return np.broadcast_to(values, lead + shape).reshape(np.prod(lead), *shape)


@program()
def _complete(key: Values, values: dict[str, Values], target: Any) -> tuple[State, Array]:
    """Build each draw's state, and say whether the draw has a positive likelihood."""
    density = density_of(target)

    def complete(numbered: tuple[Array, dict[str, Array]]) -> tuple[State, Array]:
        count, parameters = numbered[0], dict(numbered[1])
        labels = parameters.pop("labels", None)
        given = {name: parameters.pop(name) for name in {"log_weights", ERROR_LOGS} & {*values}}
        state = resolve(parameters, target)[0]._replace(**given)
        held = only(labels, len(state.sizes), target)
        is_possible = (density.log_summed(state, target, held) > NEVER / 2).all()
        return density.complete(fold_in(key, count), state, target, held), is_possible

    return jax.lax.map(complete, (jnp.arange(len(values[counting_field(target)[0]])), values))


# Draws from the prior.

_TRUNCATIONS = 32, 128, 512
_MOST_ROUNDS = 200


def prior_draws(
    target: Any, count: int, seed: int, is_allowed: Callable[[State], Any] = lambda _: np.True_
) -> Draws:
    """One chain of independent states from the prior, ignoring clustering covariates.

    A state is rejected unless it `is_allowed`, which is how constraints truncate the prior.
    """
    if needs_labels(target):
        raise InputError(
            "With links, one label depends on another, so the prior cannot be drawn from exactly. "
            "Leave out prior=True, or export the prior of the model without links."
        )
    for truncation in _TRUNCATIONS:
        states = _allowed_draws(target, n_components(target, truncation), count, seed, is_allowed)
        # The last component stands for all the groups that were cut off.
        if not target.structure.partition.can_grow or (states.sizes[:, -1] > 1).mean() < 0.01:
            break
    return _as_draws(states, (1, count), target)


def _allowed_draws(
    target: Any, size: int, count: int, seed: int, is_allowed: Callable[[State], Any]
) -> State:
    from bgre_jax.models.numpyro_sites import Layout  # NumPyro is slow to import.

    def draw(key: Array) -> tuple[State, Any]:
        key_state, key_rest = jax.random.split(key)
        state = Layout(target, size).draw(key_state)
        state = density_of(target).complete(key_rest, state, target, None)
        return state, is_allowed(state)

    batches, n_found, batch = [], 0, jax.jit(functools.partial(jax.lax.map, draw))
    with precision():
        for key in jax.random.split(jax.random.key(seed), (_MOST_ROUNDS, count)):
            states, kept = jax.tree.map(np.asarray, batch(key))
            batches.append(jax.tree.map(lambda values: values[kept], states))  # noqa: B023
            if (n_found := n_found + kept.sum()) >= count:
                return jax.tree.map(lambda *values: np.concatenate(values)[:count], *batches)
    raise InputError(
        f"Only {n_found} of {_MOST_ROUNDS * count:,} draws from the prior are stationary, or "
        "within your parts' margins. Narrow the prior of rho, or leave out prior=True."
    )
