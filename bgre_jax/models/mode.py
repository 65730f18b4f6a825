"""The posterior mode of any model, with the labels summed out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.padding import pad_to
from bgre_jax._runtime.programs import precision, program
from bgre_jax.core.distributions import NEVER, POSITIVE, is_fixed
from bgre_jax.core.target import Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models import density as named
from bgre_jax.models.density import log_joint_by_slot
from bgre_jax.models.initialisation import refine_partition

_TOLERANCE = 1e-5


class Mode(NamedTuple):
    """A local maximum of a posterior, as NumPy arrays.

    Attributes
    ----------
    parameters
        By name, as `log_density` takes them.
    probabilities : (K, n)
        Each unit's probability of each group, at those parameters.
    log_density
        What was maximised: `log_density` plus the log Jacobian of `constrain`.
    converged
        Whether its slope vanished before the steps ran out.
    """

    parameters: dict[str, np.ndarray]
    probabilities: np.ndarray
    log_density: float
    converged: bool

    @property
    def labels(self) -> np.ndarray:
        """(n,) Each unit's likeliest group."""
        return self.probabilities.argmax(0)


def posterior_mode(
    target: Target, *, truncation: int = 10, labels: Any = None, steps: int = 2000
) -> Mode:
    """Maximise the density with the labels summed out, by L-BFGS on the unconstrained scale.

    The variances of the base measure are held at the prior's starting values. Left free, they
    would collapse, with all that they govern, onto a spike that holds no posterior mass. Spare
    groups fit noise at a mode, so read the number of groups from a fit, not from here.

    Parameters
    ----------
    target
    truncation
        The number of sticks kept of a Dirichlet process, beyond any named groups.
    labels : (n,)
        A partition to start from. By default the best of several starts is kept.
    steps
        The most steps from each start.
    """
    target, steps = jax.tree.map(np.asarray, target), check_whole("steps", steps, 1, 10**9)
    size, n_units = named.n_slots(target, truncation), int(target.data.active.sum())
    starts = _starts(target, size) if labels is None else [_checked(labels, n_units, size)]
    free, held = _first_guess(target, size)
    modes = []
    for start in starts:
        is_own = np.arange(size)[:, None] == pad_to(start, target.data.active.shape)
        # Fit each group to its starting units, and only then let the units move.
        fitted = _climb(free, held, np.where(is_own, 0.0, NEVER), target, np.int32(steps))[0]
        found = _climb(fitted, held, np.zeros(is_own.shape), target, np.int32(steps))
        parameters, probabilities, value, converged = jax.tree.map(np.asarray, found)
        modes.append(
            Mode(parameters | held, probabilities[:, :n_units], float(value), bool(converged))
        )
    return max(modes, key=lambda mode: np.nan_to_num(mode.log_density, nan=-np.inf))


def _checked(labels: Any, n_units: int, size: int) -> np.ndarray:
    labels = np.asarray(labels)
    is_whole = labels.ndim == 1 and len(labels) >= n_units and labels.dtype.kind in "iu"
    if not is_whole or labels.min() < 0 or labels.max() >= size:
        raise InputError(
            f"labels must be {n_units} whole numbers from 0 to {size - 1}, one for each unit. "
            "Renumber them, or raise truncation."
        )
    return labels[:n_units]


def _starts(target: Target, size: int) -> list[np.ndarray]:
    """Units cut into a few numbers of equal bands, along the direction they differ in most."""
    data, n_units = target.data, int(target.data.active.sum())
    if data.known is not None:
        return [np.asarray(data.known)]
    means = data.guide.mean[:, :n_units]
    means = means - means.mean(1, keepdims=True)
    ranks = (np.linalg.eigh(means @ means.T)[1][:, -1] @ means).argsort().argsort()
    counts = sorted({min(count, size) for count in (2, 4, 8)} | {size})
    starts = [refine_partition(target, ranks * count // n_units) for count in counts]
    return starts if data.membership is None else [np.argmax(data.membership, 0), *starts]


def _first_guess(target: Target, size: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Values for the parameters that move, and for those that are held."""
    state = initial_state(target, np.zeros(1, np.int32), capacity=size)
    state = jax.tree.map(np.asarray, state)
    if target.structure.common_variance:
        state = state._replace(variance=state.variance[:1])
    free: dict[str, Any] = {}
    if target.data.known is None:
        free["breaks"] = target.structure.partition.breaks(size).start
    held = {}
    for name, field in named.parameter_fields(target).items():
        value = getattr(state._replace(concentration=np.ones(())), name)
        with precision():
            if field.is_latent or not value.size or is_fixed(field.law(state, target)):
                continue
        if not field.held:
            # A parameter that is exactly 0 may be at a stationary point, as one of asymmetry is.
            free[name] = value + 0.1 * (value.ndim == 0 and value == 0)
        elif field.support == POSITIVE:
            # An entry that the prior fixes at 0 or infinity is ignored, but must have a density.
            held[name] = np.where((value > 0) & np.isfinite(value), value, 1.0)
        else:
            held[name] = value
    return free, held


@program()
def _climb(
    free: dict[str, Values],
    held: dict[str, Values],
    penalty: Values,
    target: Target,
    steps: np.int32,
) -> tuple[dict[str, Values], Array, Array, Any]:
    """Maximise over `free`, with a (K, N) `penalty` on labels. Returns what `Mode` holds."""
    import optax

    n_rows = target.data.n_rows.sum()

    def loss(position: dict[str, Array]) -> Array:
        moved, log_jacobian = named.constrain(position, target)
        state, log_prior = named.resolve(moved | held, target)
        by_unit = jax.nn.logsumexp(log_joint_by_slot(state, target) + penalty, axis=0)
        total = jnp.where(target.data.active, by_unit, 0.0).sum() + log_prior
        return -(total + log_jacobian) / n_rows

    loss, optimiser = jax.jit(loss), optax.lbfgs(memory_size=20)

    def step(carry: tuple) -> tuple:
        count, position, memory, _ = carry
        value, slope = optax.value_and_grad_from_state(loss)(position, state=memory)
        change, memory = optimiser.update(
            slope, memory, position, value=value, grad=slope, value_fn=loss
        )
        steepness = optax.tree.norm(optax.tree.get(memory, "grad"))
        return count + 1, optax.apply_updates(position, change), memory, steepness

    position = named.unconstrain(free, target)
    _, position, memory, steepness = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[3] > _TOLERANCE),
        step,
        (0, position, optimiser.init(position), jnp.inf),
    )
    moved = named.constrain(position, target)[0]
    state = named.resolve(moved | held, target)[0]
    probabilities = jax.nn.softmax(log_joint_by_slot(state, target), axis=0)
    return moved, probabilities, -n_rows * optax.tree.get(memory, "value"), steepness <= _TOLERANCE
