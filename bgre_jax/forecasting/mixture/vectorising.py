"""Running a function of one forecast over any number of them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._compiled.cores import on_cores
from bgre_jax._compiled.padding import padded_size, power_of_two_below
from bgre_jax._compiled.programs import QUICK_COMPILATION, program
from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.components import USUAL_COMPONENTS, Centred, Mixture

_BLOCK_SIZE = 2**16
"""Components, over all rows, in one call of a compiled program."""

_BATCH_SIZE = 2**12
"""Components, over the rows that iterate in step. They all wait for the slowest."""

_FEW_ROWS = 2**12


def over_rows(*, tabulated: bool) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Extend a function of one mixture and some scalars to arrays of both, which broadcast.

    The function returns scalars. With `tabulated` the mixture that it is given is `Centred`.
    Inside traced code the extension is traced too. Outside it returns NumPy arrays, and one
    compiled program serves every number of rows and all similar numbers of components.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def block(mixture: Mixture, table: Any, values: tuple, n_rows: Array) -> Any:
            def one(loc: Array, scale: Array, *scalars: Array) -> Any:
                single = mixture._replace(loc=loc, scale=scale)
                return function(Centred.of(single, table) if tabulated else single, *scalars)

            return _map_batches(one, (mixture.loc, mixture.scale, *values), n_rows)

        # The cache of executables knows a program by its name.
        block.__module__, block.__qualname__ = function.__module__, function.__qualname__
        compiled = program(cpu_options=QUICK_COMPILATION)(block)

        @functools.wraps(function)
        def extended(mixture: Mixture, *values: Any) -> Any:
            traced = is_traced(mixture, values)
            n_shaped, table = len(mixture.weight), None
            if not traced:
                mixture, n_shaped = _arranged(mixture, math.prod(np.shape(mixture.loc)[:-1]))
            if tabulated and not mixture.is_normal:
                shape = jax.tree.map(lambda x: x[:n_shaped], mixture.error_shape)
                table = shapes.tabulate(*shape)
            run = _run_traced if traced else _run_in_blocks
            return run(lambda part, *rest: compiled(part, table, *rest), mixture, values)

        return extended

    return decorate


def is_traced(*trees: object) -> bool:
    """Whether any of these arrays is being traced by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _map_batches(function: Callable[..., Any], arrays: tuple, n_rows: Array) -> Any:
    """Apply `function` to the first `n_rows` rows. Rows of padding cost nothing."""
    capacity, n_components = arrays[0].shape
    size = min(capacity, power_of_two_below(_BATCH_SIZE // n_components))
    batched = jax.jit(jax.vmap(function))

    def batch(start: Any) -> Any:
        return batched(*(jax.lax.dynamic_slice_in_dim(array, start, size) for array in arrays))

    def step(index: Array, results: Any) -> Any:
        # A last batch that would run past the end is moved back, in reading and in writing.
        write = functools.partial(jax.lax.dynamic_update_slice, start_indices=[index * size])
        return jax.tree.map(write, results, batch(index * size))

    blank = jax.tree.map(lambda leaf: jnp.zeros(capacity, leaf.dtype), jax.eval_shape(batch, 0))
    return jax.lax.fori_loop(0, -(-n_rows // size), step, blank)


def broadcast(xp: Any, mixture: Mixture, values: tuple) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of the result, and the arrays that vary by row, with the rows' axes in full."""
    leading = (np.shape(mixture.loc)[:-1], np.shape(mixture.scale)[:-1], *map(np.shape, values))
    shape = np.broadcast_shapes(*leading)
    full = (*(shape or (1,)), len(mixture.weight))
    arrays = [xp.broadcast_to(array, full) for array in (mixture.loc, mixture.scale)]
    return shape, arrays + [xp.broadcast_to(xp.asarray(v, float), full[:-1]) for v in values]


def _run_traced(block: Callable[..., Any], mixture: Mixture, values: tuple) -> Any:
    shape, arrays = broadcast(jnp, mixture, values)
    loc, scale = (array.reshape(-1, array.shape[-1]) for array in arrays[:2])
    flat = tuple(array.ravel() for array in arrays[2:])
    results = block(mixture._replace(loc=loc, scale=scale), flat, len(loc))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), results)


def _run_in_blocks(block: Callable[..., Any], mixture: Mixture, values: tuple) -> Any:
    shape, arrays = broadcast(np, mixture, values)
    total, capacity = math.prod(shape), power_of_two_below(_BLOCK_SIZE // len(mixture.weight))

    def run(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + capacity), total - 1)
        index = np.unravel_index(rows, arrays[0].shape[:-1])
        loc, scale, *flat = (array[index] for array in arrays)
        n_rows = np.int64(min(capacity, total - start))
        part = block(mixture._replace(loc=loc, scale=scale), tuple(flat), n_rows)
        return jax.tree.map(np.asarray, part)

    parts = on_cores(run, range(0, total, capacity))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total].reshape(shape), *parts)


def _arranged(mixture: Mixture, n_rows: int) -> tuple[Mixture, int]:
    """The mixture with its normal components last, and a count that covers the others.

    Both numbers are rounded up to one of a few sizes, the total with weightless copies.
    """
    # Where rows are few, a short run's mixtures are padded to the usual size, which is compiled.
    count, step = len(mixture.weight), USUAL_COMPONENTS if n_rows <= _FEW_ROWS else 8
    size = padded_size(count, step)
    is_normal = np.broadcast_to(shapes.are_normal(*mixture.error_shape), count)
    order = np.argsort(is_normal, kind="stable")[np.minimum(np.arange(size), count - 1)]
    is_kept = np.array_equal(order, np.arange(count))

    def arrange(array: shapes.Values) -> np.ndarray:
        array = np.asarray(array, float)
        array = np.broadcast_to(array, (*array.shape[:-1], count))
        return array if is_kept else array.take(order, -1)

    weight = arrange(mixture.weight) * (np.arange(size) < count)
    n_shaped = padded_size(int((~is_normal).sum()), step)
    return Mixture(weight, *jax.tree.map(arrange, mixture[1:])), n_shaped
