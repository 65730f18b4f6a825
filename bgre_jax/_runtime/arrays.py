"""Array operations for many tiny problems at once, with the batch as the last axes.

In order: an optimisation barrier, sums and look-ups by group, linear algebra, and series for the
logarithm, exponential and sine. Small sizes are unrolled into elementwise arithmetic, which XLA
vectorises along the batch, and larger ones go to its matrix routines. The series are exact to
rounding and vectorise where JAX's functions do not: ``docs/performance.md`` has the gain.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bgre_jax._runtime.fusion import is_fusing, opaque_call
from bgre_jax._runtime.linear_algebra import in_pieces

Tree = TypeVar("Tree")
Values: TypeAlias = Array | np.ndarray
"""An array: JAX's inside a compiled program, and NumPy's before and after one."""

_UNROLLED = 5
"""The largest matrix whose factorisation is written out, instead of calling LAPACK."""
_SCATTERED = 6
"""The most rows that are summed by a scatter, above which a matrix product is faster."""
_VECTOR = 8
"""How many float64 values the widest vector registers hold."""
_LEAST_LOG = -708.0
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]
_LOG_SERIES = [2 / (2 * k + 1) for k in range(10)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _lower_barrier(context: Any, value: Any) -> Any:
    # A fused loop cannot hold XLA's own barrier before JAX 0.12. A call that does nothing also
    # separates its input from its output, and LLVM removes it.
    empty_call = functools.partial(opaque_call, jnp.copy)
    barrier = empty_call if is_fusing() else jax.lax.optimization_barrier
    return mlir.lower_fun(barrier, False)(context, value)


# A primitive of its own, since the platform is known only when a program is lowered.
_barrier = Primitive("cpu_barrier")
_barrier.def_impl(jnp.asarray)
_barrier.def_abstract_eval(lambda value: value)
ad.deflinear2(_barrier, lambda cotangent, _: [_barrier.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, lambda _, value: [value])
mlir.register_lowering(_barrier, _lower_barrier, "cpu")


def materialize(values: Tree) -> Tree:
    """Make a CPU compute these values once and store them: an optimisation barrier.

    XLA otherwise repeats their arithmetic inside every loop that reads them, for each element of
    a broadcast too, and the loop grows too large to vectorise. An accelerator is left to fuse them.
    """
    return jax.tree.map(_barrier.bind, values)


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """A scalar's largest value over any `vmap`, so that a batch can share a branch or a loop."""
    return value


@batch_max.def_vmap
def _over_batch(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_max(values.max()), False


def sum_over(values: Values, axis: int) -> Array:
    """Sum over an axis before the last, a few terms at a time: only short sums are vectorised."""
    size = values.shape[axis]
    if size < 2 * _VECTOR - 1:
        return jnp.sum(values, axis)
    folded, rest = jnp.split(values, [size // _VECTOR * _VECTOR], axis)
    folded = folded.reshape(*values.shape[:axis], -1, _VECTOR, *values.shape[axis + 1 :])
    return sum_over(materialize(folded.sum(axis + 1)), axis) + rest.sum(axis)


def sum_of_logs(values: Array) -> Array:
    """Sum logs over the first axis, multiplying four terms at a time first, since logs are slow."""
    padding = [(0, -len(values) % 4)] + [(0, 0)] * (values.ndim - 1)
    first, second, third, fourth = jnp.split(
        jnp.pad(materialize(values), padding, constant_values=1), 4
    )
    logs = log(materialize(first * second * third * fourth))
    return logs.sum() if logs.ndim == 1 else sum_over(logs, 0)


def group_sum(values: Values, labels: Values, n_components: int) -> Array:
    """Sum (..., N) values into (..., K) by label."""
    if n_components == 1:
        return jnp.sum(values, -1, keepdims=True, dtype=values.dtype)
    if is_fusing():
        return _group_sum_by_loop(values, labels, n_components)
    if math.prod(values.shape[:-1]) > _SCATTERED:
        one_hot = jnp.arange(n_components) == labels[:, None]
        return jnp.matmul(values, one_hot.astype(values.dtype))
    empty = jnp.zeros((*values.shape[:-1], n_components), values.dtype)
    return empty.at[..., labels].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _group_sum_by_loop(values: Values, labels: Values, n_components: int) -> Array:
    """`group_sum` for a fused loop, which has neither scatters nor fast matrix products."""

    @jax.custom_batching.sequential_vmap
    def totals(rows: Array, labels: Array) -> Array:
        def add(unit: Array, so_far: Array) -> Array:
            component = _row(labels, unit).astype(jnp.uint32)
            total = _row(so_far, component) + _row(rows, unit)
            return jax.lax.dynamic_update_index_in_dim(so_far, total, component, 0)

        start = jnp.zeros((n_components, *rows.shape[1:]), rows.dtype)
        return jax.lax.fori_loop(np.uint32(0), np.uint32(len(rows)), add, start)

    found = totals(*materialize((jnp.moveaxis(values, -1, 0), jnp.asarray(labels))))
    return materialize(jnp.moveaxis(found, 0, -1))


def _row(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False)


def by_unit(values: Values, labels: Values) -> Array:
    """Give each of N units its group's value: from (..., K) to (..., N)."""
    if values.shape[-1] == 1:
        return jnp.broadcast_to(values, (*values.shape[:-1], len(labels)))
    labels = jnp.broadcast_to(labels, (*values.shape[:-1], len(labels)))
    # Labels are never negative. Before 0.11, JAX does not test for that in this mode anyway.
    as_is: dict = {"wrap_negative_indices": False} if jax.__version_info__ >= (0, 11) else {}
    return jnp.take_along_axis(materialize(values), labels, -1, mode="promise_in_bounds", **as_is)


def combine(columns: Values, coefficients: Values) -> Array:
    """A linear combination of columns, in a form that compiles well for small arrays.

    Parameters
    ----------
    columns, coefficients
        Arrays with the same first axis. ``columns[j]`` and ``coefficients[j]`` must broadcast.

    Returns
    -------
    Array
        The sum over j of ``columns[j] * coefficients[j]``.

    Examples
    --------
    >>> print(bg.parts.combine(jnp.ones((2, 3)), jnp.array([1.0, 2.0])))
    [3. 3. 3.]
    """
    if len(columns) > _UNROLLED and coefficients.size == len(columns):
        return jnp.tensordot(coefficients.ravel(), columns, 1)
    if len(columns) == 1:
        return jnp.multiply(columns[0], coefficients[0])
    return sum_over(jax.vmap(jnp.multiply)(columns, coefficients), 0)


def cross(left: Array, right: Array) -> Array:
    """Products of (a, R, N) and (b, R, N) columns, summed over rows into (a, b, N)."""
    return materialize(sum_over(left[:, None] * right, 2))


def gram(columns: Values) -> Array:
    """Products of (d, ...) columns, summed over all other axes into (d, d)."""
    flat = jnp.asarray(materialize(columns)).reshape(len(columns), -1)
    return flat @ flat.T if len(flat) > _VECTOR else (flat[:, None] * flat).sum(-1)


def add_diagonal(matrix: Array, diagonal: Values | float) -> Array:
    """Add a number, or (n, ...) values, to the diagonal of (n, n, ...) matrices."""
    size = len(matrix)
    return matrix + jnp.eye(size).reshape(size, size, *[1] * (matrix.ndim - 2)) * diagonal


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of (n, n, ...) matrices."""
    size = len(matrix)
    if size > _UNROLLED:
        routine = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
        return _matrix_first(in_pieces(routine, _matrix_last(matrix), work=math.ceil(size**3 / 3)))
    columns = []
    for j in range(size):
        below = (jnp.arange(size) >= j).reshape(size, *[1] * (matrix.ndim - 2))
        columns.append(jnp.where(below, matrix[:, j] / jnp.sqrt(matrix[j, j]), 0.0))
        matrix = matrix - columns[j][:, None] * columns[j]
    return jnp.stack(columns, axis=1) if columns else matrix


def log_diagonal(factor: Array) -> Array:
    """Half the log determinant of the matrices that have these (n, n, ...) factors."""
    return jnp.log(jnp.diagonal(factor, axis1=0, axis2=1)).sum(-1)


def solve_triangular(factor: Array, values: Array, *, transposed: bool = False) -> Array:
    """Solve ``L x = b``, or ``L' x = b``, for (n, n, ...) L and (n, ...) or (n, m, ...) b."""
    size = len(factor)
    if size > _UNROLLED:
        sides = values[:, None] if values.ndim < factor.ndim else values
        routine = functools.partial(
            jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed
        )
        work = size**2 * sides.shape[1]
        solution = in_pieces(routine, _matrix_last(factor), _matrix_last(sides), work=work)
        return _matrix_first(solution).reshape(values.shape)
    solved: dict[int, Array] = {}
    for i in reversed(range(size)) if transposed else range(size):
        known = sum((factor[j, i] if transposed else factor[i, j]) * x for j, x in solved.items())
        solved[i] = (values[i] - known) / factor[i, i]
    return jnp.stack([solved[i] for i in range(size)]) if solved else values


def solve(factor: Array, values: Array) -> Array:
    """Solve ``L L' x = b``."""
    return solve_triangular(factor, solve_triangular(factor, values), transposed=True)


def _matrix_last(array: Array) -> Array:
    return jnp.moveaxis(array, (0, 1), (-2, -1))


def _matrix_first(array: Array) -> Array:
    return jnp.moveaxis(array, (-2, -1), (0, 1))


def log(values: Array | np.ndarray) -> Array:
    """The natural logarithm: by a series for a vector in a fused loop, and otherwise JAX's."""
    return _log(values) if is_fusing() and values.size >= _VECTOR else jnp.log(values)


def exp_of_negative(values: Array) -> Array:
    """The exponential of values that are at most 0: by a series in a fused loop."""
    return _exp(values) if is_fusing() else jnp.exp(values)


def sine(angle: Array) -> Array:
    """The sine of angles within pi / 2 of zero, by its Taylor series."""
    return angle * _polynomial(_SINE_SERIES, angle**2)


@jax.custom_jvp
def _log(values: Array | np.ndarray) -> Array:
    """With x = m 2^p and m near 1, log x = p log 2 + 2 artanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    power = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    near_one = jax.lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    logs = power.astype(jnp.int32) * math.log(2) + ratio * _polynomial(_LOG_SERIES, ratio**2)
    edge = jnp.where(values == 0, -jnp.inf, jnp.where(values < 0, jnp.nan, values))
    return jnp.where((values > 0) & (values < jnp.inf), logs, edge)


@jax.custom_jvp
def _exp(values: Array) -> Array:
    """With x = p log 2 + r and r near 0, exp x = 2^p exp r."""
    power = jnp.floor(values / math.log(2) + 0.5)
    # Adding 2**52 puts the biased exponent in the lowest bits, and the shift makes 2^p of it.
    bits = jax.lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    near_one = _polynomial(_EXP_SERIES, values - power * math.log(2))
    return jnp.where(
        values < _LEAST_LOG, 0.0, near_one * jax.lax.bitcast_convert_type(bits, jnp.float64)
    )


_log.defjvps(lambda tangent, _, values: tangent / values)
_exp.defjvps(lambda tangent, result, _: tangent * result)


def _polynomial(coefficients: Sequence[float], point: Array) -> Array:
    *rest, last = coefficients
    return functools.reduce(lambda total, term: total * point + term, rest[::-1], jnp.array(last))
