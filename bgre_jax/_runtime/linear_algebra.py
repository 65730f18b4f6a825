"""Batched matrix routines, split on a CPU into pieces that are too small to deadlock jaxlib.

In jaxlib 0.10, a LAPACK call on a large batch spreads the batch over the thread pool that the
call itself runs on, and waits. Once every thread of the pool is in such a call, none is left to do
the work, and the process hangs. So compiled code calls every matrix routine through `in_pieces`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Routine = Callable[..., Array]

_PARALLEL_WORK = 200_000
"""The operation count from which jaxlib parallelises a batch. It never does so for one matrix."""


def in_pieces(routine: Routine, *matrices: Any, work: int = _PARALLEL_WORK) -> Array:
    """Apply a function of single matrices to (..., rows, columns) batches of them.

    On a CPU the batch, with every `vmap` around it, is split so that no piece is parallelised.
    Derivatives are split too. An accelerator takes the whole batch at once.

    Parameters
    ----------
    routine
        It returns one array, and closes over nothing traced.
    matrices
        All have the same number of batch axes, which broadcast.
    work
        jaxlib's count for one matrix in the routine's largest call: n^3 / 3 for a Cholesky
        factor, n^3 for an LU one, and n^2 m for a triangular solve with m right-hand sides.
        Without it, matrices are taken one at a time.
    """
    arrays = [*map(jnp.asarray, matrices)]
    return _batched.bind(*arrays, routine=routine, n_axes=arrays[0].ndim - 2, work=work)


def qr_triangle(matrices: Any) -> Any:
    """The R of the QR decomposition of (..., m, n) matrices, by NumPy unless they are traced."""
    if not _is_traced(matrices):
        return np.linalg.qr(matrices, mode="r")
    return in_pieces(lambda matrix: jnp.linalg.qr(matrix, mode="r"), matrices)


def pseudoinverse(matrix: Any) -> Any:
    """The Moore-Penrose inverse, by NumPy unless the matrix is traced."""
    return in_pieces(jnp.linalg.pinv, matrix) if _is_traced(matrix) else np.linalg.pinv(matrix)


def solve_square(matrix: Any, vector: Any) -> Any:
    """Solve ``A x = b`` for (n, n) A and (n,) b, by NumPy unless one of them is traced."""
    if not _is_traced(matrix, vector):
        return np.linalg.solve(matrix, vector)
    return in_pieces(jnp.linalg.solve, matrix, vector[:, None], work=len(matrix) ** 3)[:, 0]


def _is_traced(*arrays: Any) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def _apply(*arrays: Array, routine: Routine, n_axes: int, work: int, split: bool) -> Array:
    """Map the routine over the first `n_axes` axes: by `vmap`, and if `split` by loops too."""
    if not n_axes:
        return routine(*arrays)
    size, *inner = np.broadcast_shapes(*(array.shape[:n_axes] for array in arrays))
    # What is the same along this axis stays out of the map, so that it is not copied.
    varying = {at: array for at, array in enumerate(arrays) if len(array) == size}

    def one(entries: dict[int, Array]) -> Array:
        operands = [entries[at] if at in entries else array[0] for at, array in enumerate(arrays)]
        return _apply(*operands, routine=routine, n_axes=n_axes - 1, work=work, split=split)

    piece = max(1, (_PARALLEL_WORK - 1) // max(1, work * math.prod(inner)))
    if not split or size <= piece:
        return jax.vmap(one)(varying)
    return jax.lax.map(one, varying, batch_size=piece if piece > 1 else None)


def _abstract_eval(*types: Any, **parameters: Any) -> Any:
    whole = functools.partial(_apply, **parameters, split=False)
    return jax.make_jaxpr(whole)(*types).out_avals[0]


def _batching_rule(
    arrays: Sequence[Array], axes: Sequence[int | None], *, n_axes: int, **parameters: Any
) -> tuple[Array, int]:
    """A `vmap` adds a first batch axis, of length 1 where it does not map."""
    moved = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    return _batched.bind(*moved, n_axes=n_axes + 1, **parameters), 0


def _of_one(routine: Routine, operands: Sequence[Any], at: int) -> Routine:
    """The routine as a function of one of its operands."""
    return lambda operand: routine(*operands[:at], operand, *operands[at + 1 :])


def _jvp_rule(
    arrays: Sequence[Array], tangents: Sequence[Any], *, routine: Routine, n_axes: int, work: int
) -> tuple[Array, Any]:
    """The result and its tangent, which is a sum of terms that are each linear in one operand."""

    def term(at: int) -> Array:
        def along(tangent: Array, *operands: Array) -> Array:
            return jax.jvp(_of_one(routine, operands, at), [operands[at]], [tangent])[1]

        # A Cholesky factor's derivative solves for n right-hand sides: three times its own work.
        return _batched.bind(tangents[at], *arrays, routine=along, n_axes=n_axes, work=3 * work)

    result = _batched.bind(*arrays, routine=routine, n_axes=n_axes, work=work)
    terms = [term(at) for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _transpose_rule(
    cotangent: Any, *arrays: Any, routine: Routine, n_axes: int, work: int
) -> list[Array | None]:
    """The transpose in the one operand that the routine is linear in."""
    (at,) = (at for at, array in enumerate(arrays) if ad.is_undefined_primal(array))
    linear = arrays[at].aval

    def transposed(*operands: Array) -> Array:
        entry = jax.ShapeDtypeStruct(linear.shape[n_axes:], linear.dtype)
        return jax.linear_transpose(_of_one(routine, operands, at), entry)(operands[at])[0]

    known = [*arrays[:at], ad.instantiate_zeros(cotangent), *arrays[at + 1 :]]
    found = _batched.bind(*known, routine=transposed, n_axes=n_axes, work=work)
    shared = tuple(axis for axis in range(n_axes) if linear.shape[axis] == 1)
    return [found.sum(shared, keepdims=True) if i == at else None for i in range(len(arrays))]


# A primitive, since the platform and the whole batch are known only when a program is lowered.
_batched = Primitive("in_pieces")
_batched.def_impl(functools.partial(_apply, split=True))
_batched.def_abstract_eval(_abstract_eval)
batching.primitive_batchers[_batched] = _batching_rule
ad.primitive_jvps[_batched] = _jvp_rule
ad.primitive_transposes[_batched] = _transpose_rule
mlir.register_lowering(_batched, mlir.lower_fun(functools.partial(_apply, split=False), False))
mlir.register_lowering(
    _batched, mlir.lower_fun(functools.partial(_apply, split=True), False), "cpu"
)
