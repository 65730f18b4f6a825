"""Where chains start: spread over partitions, so that R-hat can see a chain that is stuck."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._padding import pad_to
from bgre_jax._runtime import program
from bgre_jax.models.state import GROUP_FIELDS, State, Target
from bgre_jax.samplers.allocation import within_variance
from bgre_jax.samplers.labels import with_labels

_CLUSTERED_UNITS = 2_000


@program(static=["capacity"])
def initial_state(target: Target, labels: Array, *, capacity: int) -> State:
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
    fills = {"log_weights": -np.inf, "log_sticks": -np.log(2)}
    grown = {}
    for name in GROUP_FIELDS:
        if (values := getattr(state, name)) is not None:
            values = np.asarray(values)
            grown[name] = pad_to(values, (capacity,), fills.get(name, 0))
    grown["variance"][..., state.sizes.shape[-1] :] = np.asarray(state.variance)[..., :1]
    return state._replace(**grown)


def starting_labels(target: Target, chain: int, rng: np.random.Generator) -> np.ndarray:
    """A chain's first partition: clusters of the guide, from one group to many."""
    data = jax.tree.map(np.asarray, target.data)
    if data.known is not None:
        return data.known
    n_units, n_named = int(data.active.sum()), int(target.prior.n_named)
    if target.structure.partition == "table" and chain % 2 == 0:
        return _from_table(data.membership, rng)
    most = int(np.clip(np.sqrt(n_units), 2, 20))
    n_groups = [(most + 2) // 2, 1, most, (most + 2) // 3][chain % 4]
    if target.structure.partition == "finite":
        n_groups = n_named if chain % 4 != 1 else (n_named + 1) // 2
    elif target.structure.partition == "table":
        n_groups = max(n_groups, n_named)
    labels = cluster(_features(target)[:n_units], n_groups, rng)
    if data.strata is not None:
        labels = np.unique(data.strata[:n_units] * n_groups + labels, return_inverse=True)[1]
    return pad_to(labels.astype(np.int32), data.active.shape)


def _from_table(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cumulative = (table + 1e-9).cumsum(0)
    return (cumulative < rng.random(table.shape[1]) * cumulative[-1]).sum(0, dtype=np.int32)


def _features(target: Target) -> np.ndarray:
    """(N, d) What tells units apart, each in about its own standard errors."""
    count, mean, scatter = map(np.asarray, target.data.guide)
    dof = np.maximum(count.sum(0) - 1, 0)
    pooled = (scatter.sum() + 0.01) / (dof.sum() + 0.01)
    features = mean * np.sqrt(count.max(1, keepdims=True) / pooled)
    if target.structure.variance == "common":
        return features.T
    log_variance = np.log((scatter + 0.1 * pooled) / (dof + 0.1))
    return np.vstack([features, log_variance * np.sqrt(dof.max() / 2)]).T


def cluster(features: np.ndarray, n_groups: int, rng: np.random.Generator) -> np.ndarray:
    """Rough k-means labels: seeds spread by squared distance, then a few rounds on a sample."""

    def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)

    sample = features[rng.permutation(len(features))[:_CLUSTERED_UNITS]]
    centres, distances = sample[:1], np.full(len(sample), np.inf)
    while len(centres) < n_groups:
        distances = np.minimum(distances, ((sample - centres[-1]) ** 2).sum(1))
        cumulative = distances.cumsum()
        centres = np.vstack(
            [centres, sample[cumulative.searchsorted(rng.random() * cumulative[-1])]]
        )
    for _ in range(4):
        members = nearest(sample, centres) == np.arange(len(centres))[:, None]
        members = members[members.any(1)]
        centres = members @ sample / members.sum(1, keepdims=True)
    return np.unique(nearest(features, centres), return_inverse=True)[1]
