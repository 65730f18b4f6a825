"""Running a function of one forecast over any number of them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bgre_jax._runtime.programs import on_cores
from bgre_jax.forecasting.mixture import components as shapes
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.direct import Sums
from bgre_jax.forecasting.mixture.traced import Centred

_BLOCK_COMPONENTS, _BLOCK_ROWS = 2**20, 2**11
"""The most that the direct method takes at a time."""

_BATCH_SIZE = 2**12
"""Components, over the traced rows that iterate in step. They all wait for the slowest."""


def over_rows(
    direct: Callable[..., np.ndarray], *, per_row: int = 1, tabulated: bool = True
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Extend a function of one mixture and some scalars to arrays of both, which broadcast.

    Parameters
    ----------
    direct
        What serves unless the arrays are traced. It takes `Sums`, positions among its rows, and
        as many of each scalar. The last axis of its result goes with those.
    per_row
        How many times more scalars than rows it can take at a time.
    tabulated
        Whether distribution functions are needed. The traced function's mixture is then `Centred`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def extended(mixture: Mixture, *values: ArrayLike) -> Any:
            if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((mixture, values))):
                return _traced(function, mixture, values, tabulated)
            return in_blocks(direct, mixture, values, per_row, tabulated)

        return extended

    return decorate


def _axes(mixture: Mixture, values: tuple) -> tuple[tuple, tuple]:
    """The mixtures' and the results'."""
    rows = np.broadcast_shapes(np.shape(mixture.loc), np.shape(mixture.scale))[:-1]
    return rows, np.broadcast_shapes(rows, *map(np.shape, values))


def _traced(function: Callable[..., Any], mixture: Mixture, values: tuple, tabulated: bool) -> Any:
    shape = _axes(mixture, values)[1]
    mixture, size = jax.tree.map(jnp.asarray, mixture), len(mixture.weight)
    table = shapes.tabulate(*mixture.error_shape) if tabulated and not mixture.is_normal else None

    def one(arrays: list[Array]) -> Any:
        single = mixture._replace(loc=arrays[0], scale=arrays[1])
        return function(Centred.of(single, table) if tabulated else single, *arrays[2:])

    flat = [jnp.broadcast_to(array, (*shape, size)).reshape(-1, size) for array in mixture[1:3]]
    flat += [jnp.broadcast_to(jnp.asarray(value, float), shape).ravel() for value in values]
    found = jax.lax.map(one, flat, batch_size=max(_BATCH_SIZE // size, 1))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), found)


def in_blocks(
    direct: Callable[..., np.ndarray],
    mixture: Mixture,
    values: tuple,
    per_row: int,
    tabulated: bool = True,
) -> np.ndarray:
    """The direct method of `over_rows`."""
    (rows, shape) = _axes(mixture, values)
    shared, components = Sums.of(mixture, tabulated=tabulated)
    owners = np.broadcast_to(np.arange(math.prod(rows)).reshape(rows), shape).ravel()
    flat = [np.broadcast_to(np.asarray(value, float), shape).ravel() for value in values]
    full = (*(rows or (1,)), len(mixture.weight))
    arrays = [np.broadcast_to(np.asarray(array, float), full) for array in mixture[1:3]]

    def run(chosen: np.ndarray) -> np.ndarray:
        own, positions = np.unique(owners[chosen], return_inverse=True)
        index = np.unravel_index(own, full[:-1])
        loc, scale = (array[index].T[components] for array in arrays)
        is_sound = (np.isfinite(loc) & np.isfinite(scale) & (scale > 0)).all(0)
        loc[:, ~is_sound] = scale[:, ~is_sound] = 1
        # Every step that can overflow or divide by zero has a safeguard after it.
        with np.errstate(all="ignore"):
            sums = shared._replace(loc=loc, inverse_scale=1 / scale)
            found = direct(sums, positions, *(value[chosen] for value in flat))
        return np.where(is_sound[positions], found, np.nan)

    n_rows = min(max(_BLOCK_COMPONENTS // len(components), 1), _BLOCK_ROWS)
    size = min(n_rows * max(len(owners) // max(math.prod(rows), 1), 1), _BLOCK_ROWS * per_row)
    order = np.argsort(owners, kind="stable")
    found = np.concatenate(on_cores(run, np.array_split(order, -(-len(order) // size))), axis=-1)
    found[..., order] = found.copy()
    return found.reshape(found.shape[:-1] + shape)
