"""Making a state from a partition, and giving one more slots."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bgre_jax._compiled.padding import pad_to, power_of_two_above
from bgre_jax._compiled.programs import program
from bgre_jax.models.state import GROUP_FIELDS, State, Target, Values
from bgre_jax.samplers.allocation import within_variance
from bgre_jax.samplers.labels import with_labels
from bgre_jax.samplers.weights import can_grow

_SPARE_SLOTS = 4


@program(static=["capacity"])
def initial_state(target: Target, labels: Values, *, capacity: int) -> State:
    """A state with these labels, or the known ones, from which a sweep can start.

    A sweep draws the coefficients first, so only the variances need sensible values.
    """
    structure, data, prior = target
    n_rows, n_units = data.outcome.shape
    labels = labels if data.known is None else data.known
    rough = within_variance(data.active, target) + prior.variance_floor
    state = State(
        clock=jnp.zeros((), jnp.int32),
        labels=labels,
        sizes=jnp.zeros(capacity, jnp.int32),
        log_weights=jnp.full(capacity, -np.log(capacity)),
        concentration=prior.concentration_shape / prior.concentration_rate,
        common=prior.common_mean,
        group=jnp.tile(prior.group_mean[:, None], capacity),
        unit=jnp.zeros((len(data.unit), n_units)),
        variance=jnp.full(capacity, rough),
        common_variance=prior.common.value,
        group_mean=prior.group_mean,
        group_variance=prior.group.value,
        unit_variance=prior.unit.value,
        variance_scale=jnp.where(prior.variance_scale_learned, rough, prior.variance_scale),
        volatility=jnp.zeros(len(data.volatility)),
    )
    parts: dict[str, Any] = {}
    if structure.path is not None:
        parts |= {"path": jnp.zeros((n_rows, capacity)), "path_variance": prior.path.value}
    if structure.shocks:
        parts |= {"shocks": jnp.zeros(n_rows), "shock_variance": prior.shock.value}
        parts |= {"shock_persistence": 0.3}
    if structure.errors != "normal":
        parts |= {"row_precision": jnp.ones((n_rows, n_units)), "df": 6.0}
    if structure.errors == "skew-student":
        parts |= {"row_skew": 0.8 * data.weight, "skew": 0.0}
    if structure.variance == "unit":
        parts |= {"unit_precision": jnp.ones(n_units), "unit_df": 10.0}
    if structure.ordered:
        parts |= {"log_sticks": jnp.full((2, capacity), -np.log(2))}
    state = state._replace(**{name: jnp.array(value, float) for name, value in parts.items()})
    if structure.partition == "table":
        state = state._replace(free=jnp.ones(n_units, bool), distrust=jnp.array(0.3, float))
    labels = jnp.pad(labels.astype(jnp.int32), (0, n_units - len(labels)))
    return with_labels(state, labels, target)


def grow(state: State, capacity: int) -> State:
    """The same state, or batch of states, with more slots. It leads to the same draws."""
    if capacity == state.sizes.shape[-1]:
        return state
    fills = {"log_weights": -np.inf, "log_sticks": -np.log(2)}
    grown = {}
    for name in GROUP_FIELDS:
        if (values := getattr(state, name)) is not None:
            values = np.asarray(values)
            grown[name] = pad_to(values, (capacity,), fills.get(name, 0))
    grown["variance"][..., state.sizes.shape[-1] :] = np.asarray(state.variance)[..., :1]
    return state._replace(**grown)


def starting_states(target: Target, partitions: Sequence[np.ndarray]) -> list[State]:
    """The first state of each chain, as NumPy arrays, with slots to spare."""
    needed = max(int(target.prior.n_named), *(labels.max() + 1 for labels in partitions))
    if can_grow(target):
        needed = max(needed + _SPARE_SLOTS * (1 + 2 * target.structure.ordered), 16)
    capacity = power_of_two_above(needed)
    states = (initial_state(target, labels, capacity=capacity) for labels in partitions)
    return [jax.tree.map(np.asarray, state) for state in states]
