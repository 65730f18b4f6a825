"""Parameters by name, as the log density and the NumPyro model take them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._support.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.models.state import State, Target

Parameters: TypeAlias = Mapping[str, Any]
"""Arrays named and shaped as the fields of `State`, whose K is the level of truncation.

Two differ. A common ``variance`` is (1,). In place of the weights are K - 1 standard exponential
``breaks``, which `stick_weights` turns into them.
"""

_BOOKKEEPING = ("clock", "labels", "sizes", "log_weights", "log_sticks", "free")


def parameters_of(state: State, target: Target) -> dict[str, Array]:
    """A state's parameters, for `log_density` given ``state.labels``.

    They hold the rows' latent variables and nothing of the prior on partitions. So the density is
    a full conditional, and a block may update any of them and leave the rest as they are.
    """
    left_out = (*_BOOKKEEPING, "concentration", "distrust")
    found = {
        name: value
        for name, value in state._asdict().items()
        if name not in left_out and value is not None and value.size
    }
    if target.structure.variance == "common":
        found["variance"] = state.variance[:1]
    return found


def with_parameters(state: State, parameters: Parameters, target: Target) -> State:
    """The state with some parameters replaced. What the prior fixes keeps its fixed value."""
    merged = resolve({**parameters_of(state, target), **parameters}, target)
    fields: dict[str, Any] = {name: merged[name] for name in parameters if name != "breaks"}
    if "variance" in fields:
        fields["variance"] = jnp.broadcast_to(fields["variance"], state.variance.shape)
    if "breaks" in parameters:
        concentration: Any = fields.get("concentration", state.concentration)
        fields["log_weights"] = stick_weights(parameters["breaks"], concentration, target)
    return state._replace(**fields)


def fixed_values(target: Target) -> dict[str, tuple[Array, Array]]:
    """For each parameter that a prior may fix: where it is learned, and its value elsewhere."""
    prior = target.prior
    spreads = {
        f"{name}_variance": getattr(prior, name)
        for name in ("common", "group", "unit", "path", "shock")
    }
    return {name: (spread.learned, spread.value) for name, spread in spreads.items()} | {
        "group_mean": (prior.group_mean_variance > 0, prior.group_mean),
        "variance_scale": (prior.variance_scale_learned, prior.variance_scale),
        "concentration": (
            prior.concentration_learned,
            prior.concentration_shape / prior.concentration_rate,
        ),
    }


def resolve(parameters: Parameters, target: Target) -> dict[str, Array]:
    """The values that the model uses: the given ones, but where the prior fixes them."""
    values = {
        "common": jnp.zeros(0),
        "unit": jnp.zeros((0, len(target.data.active))),
        "volatility": jnp.zeros(0),
        **{name: jnp.asarray(value) for name, value in parameters.items()},
    }
    for name, (learned, fixed) in fixed_values(target).items():
        values[name] = jnp.where(learned, parameters.get(name, fixed), fixed)
    common_mean, group_mean = target.prior.common_mean, values["group_mean"][:, None]
    values["common"] = jnp.where(values["common_variance"] > 0, values["common"], common_mean)
    values["group"] = jnp.where(values["group_variance"][:, None] > 0, values["group"], group_mean)
    return values


def stick_weights(breaks: Array, concentration: Array, target: Target) -> Array:
    r"""(K,) Log weights from K - 1 `breaks`. The last slot takes what the others leave.

    Stick :math:`V_k = 1 - \exp(-E_k / b_k)` is ``Beta(1, b_k)``, where :math:`b_k` counts the
    named groups after k, plus the concentration if new groups can form.
    """
    later = jnp.maximum(target.prior.n_named - 1 - jnp.arange(len(breaks)), 0)
    rest = later + concentration * (target.structure.partition in ("dp", "table"))
    depth = breaks / jnp.where(rest > 0, rest, 1.0)
    taken = jnp.where(rest > 0, jnp.log(-jnp.expm1(-depth)), 0.0)
    passed = jnp.where(rest > 0, -depth, -jnp.inf)
    return jnp.append(taken, 0.0) + jnp.concatenate([jnp.zeros(1), jnp.cumsum(passed)])


def n_slots(target: Target, truncation: int) -> int:
    """The number of groups in a truncated model: the named ones, and `truncation` new ones."""
    truncation = check_whole("truncation", truncation, 1)
    can_grow = target.structure.partition in ("dp", "table")
    return int(target.prior.n_named) + truncation * can_grow


def require_summable(target: Target) -> None:
    """Refuse a target whose labels cannot be summed out unit by unit."""
    if target.data.strata is not None:
        raise InputError(
            "This target keeps strata of units apart, so its labels cannot be summed out. "
            "Give labels, or make the target with bgre_jax.models.prepare, which has no strata."
        )


class _Bijection(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]


def _above(low: Array | float) -> _Bijection:
    return _Bijection(lambda x: low + jnp.exp(x), lambda y: jnp.log(y - low), lambda x: x)


def _between(low: float, high: float) -> _Bijection:
    return _Bijection(
        lambda x: low + (high - low) * jax.nn.sigmoid(x),
        lambda y: jnp.log((y - low) / (high - y)),
        lambda x: np.log(high - low) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x),
    )


def _bijection(name: str, target: Target) -> _Bijection:
    positive = ("breaks", "concentration", "variance_scale", "row_skew")
    if name in positive or name.endswith(("_variance", "_precision")):
        return _above(0.0)
    return {
        "variance": _above(target.prior.variance_floor),
        "df": _above(2.0),
        "unit_df": _above(2.0),
        "distrust": _between(0.0, 1.0),
        "shock_persistence": _between(-1.0, 1.0),
    }.get(name, _Bijection(lambda x: x, lambda y: y, jnp.zeros_like))


def unconstrain(parameters: Parameters, target: Target) -> dict[str, Array]:
    """Some parameters as unbounded numbers, for a sampler or an optimiser that follows slopes."""
    return {name: _bijection(name, target).inverse(value) for name, value in parameters.items()}


def constrain(position: Parameters, target: Target) -> tuple[dict[str, Array], Array]:
    """Undo `unconstrain`. Also give the log Jacobian, to be added to the log density."""
    maps = {name: _bijection(name, target) for name in position}
    log_jacobian = sum(
        (maps[name].log_slope(x).sum() for name, x in position.items()), jnp.zeros(())
    )
    return {name: maps[name].forward(x) for name, x in position.items()}, log_jacobian
