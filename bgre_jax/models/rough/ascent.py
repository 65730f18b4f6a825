"""A quick mode of a simple mixture, as a place for a chain to start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._compiled.padding import pad_to, padded_size
from bgre_jax._compiled.programs import program
from bgre_jax._compiled.tracing import as_array, namespace, without_holes
from bgre_jax.core.target import Target
from bgre_jax.models.rough.guide import GuideSummary

_SAMPLED_UNITS = 1024
_STEPS = 40
_PRIOR_ROWS = 4.0


def refine_partition(target: Target, labels: Any, n_slots: int | None = None) -> np.ndarray:
    """Refine a partition by a short ascent towards the mode of a finite mixture.

    The mixture is of normal errors on the guide's residuals, and is fitted to a sample of a large
    panel, so this costs little for any model. A group may empty.
    The result is (N,) labels from 0 without holes, and 0 for padded units. Traced labels must have
    no holes, and be below `n_slots`.
    """
    units, xp = GuideSummary.of(target), namespace(labels)
    n_units = len(units.squares)
    labels = labels[:n_units]
    if n_slots is None or xp is np:
        slots, labels = np.unique(labels, return_inverse=True)
        n_slots = len(slots)
    members = labels == np.arange(n_slots)[:, None]
    is_used = members.any(1, keepdims=True)

    shape = padded_size(n_slots, 8), padded_size(min(n_units, _SAMPLED_UNITS), 128)
    sample = np.linspace(0, n_units - 1, min(n_units, shape[1])).astype(int)
    start = members @ units.total.T / xp.maximum(members @ units.count.T, 1e-9)
    fitted = _ascend(
        GuideSummary(*(pad_to(values[..., sample], shape[1:]) for values in units)),
        pad_to(start, (shape[0], len(units.count))),
        pad_to(xp.broadcast_to(is_used, (n_slots, len(sample))), shape),
        np.bool_(not target.structure.common_variance),
    )
    log_joint = units.log_joint(*(as_array(values)[:n_slots] for values in fitted))
    labels = without_holes(xp.where(is_used, log_joint, -np.inf).argmax(0), n_slots)
    return pad_to(labels, target.data.active.shape)


@program(cpu_options={"xla_backend_optimization_level": 0})
def _ascend(units: GuideSummary, start: Any, allowed: Any, by_group: Any) -> tuple[Array, ...]:
    """Adam on the groups' means, log precisions (one, unless `by_group`) and log odds."""
    import optax

    is_unit = allowed.any(0)
    standard_error = jax.lax.rsqrt(jnp.maximum(units.count.max(), 1.0))

    def unpack(position: Array) -> tuple[Array, ...]:
        shift, log_precision, logit = position[:, 2:], position[:, :1], position[:, 1:2]
        log_precision = jnp.where(by_group, log_precision, log_precision[0])
        return start + standard_error * shift, log_precision, logit

    def loss(position: Array) -> Array:
        mean, log_precision, logit = unpack(position)
        log_joint = jnp.where(allowed, units.log_joint(mean, log_precision, logit), -1e30)
        by_unit = jax.nn.logsumexp(log_joint, axis=0) - jax.nn.logsumexp(logit)
        log_prior = _PRIOR_ROWS / 2 * (log_precision - jnp.exp(log_precision)).sum()
        return -jnp.where(is_unit, by_unit, 0.0).sum() - log_prior

    optimiser = optax.adam(optax.linear_schedule(0.5, 0.05, _STEPS), b1=0.7)

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        change, memory = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + change, memory

    position = jnp.zeros((len(start), start.shape[1] + 2))
    return unpack(jax.lax.fori_loop(0, _STEPS, step, (position, optimiser.init(position)))[0])
