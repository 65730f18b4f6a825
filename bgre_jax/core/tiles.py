"""Cache blocking: passing over a large panel in tiles of units that fit the processor's cache.

A computation is written once, as stages on a tile. A small panel is one tile, and each stage runs
once. On a large one, each pass recomputes the stages before it, which is faster than storing them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.programs import accelerator_bytes
from bgre_jax._runtime.tracing import padded_size
from bgre_jax.core.state import AnyTarget, State

Value = TypeVar("Value")
Other = TypeVar("Other")
Cut = Callable[[Any], Any]
"""A function that slices one tile's units out of arrays whose last axis is the unit."""

_TILE_CELLS, _LEAST_TILES = 8000, 4


def tile_width(n_rows: int) -> int:
    """The units in a tile: an odd multiple of 16, since powers of two collide in the cache."""
    return 16 * (max(_TILE_CELLS // n_rows // 16, 8) | 1)


def padded_rows(n_periods: int, n_units: int) -> int:
    """The length of the axis of rows, which is padded more finely in a large panel."""
    return padded_size(n_periods, 2, per_doubling=4 if n_units < 1000 else 16)


def padded_units(n_rows: int, n_units: int) -> int:
    """The padded length of the axis of units: for a large panel, a whole number of tiles."""
    width = tile_width(n_rows)
    if n_units < _LEAST_TILES * width:
        size = padded_size(n_units, 16)
        return size if size % 128 else size + 8
    return width * padded_size(-(-n_units // width), 1, per_doubling=16)


@dataclass(frozen=True)
class Tiled(Generic[Value]):
    """A lazy value for each of `count` tiles of `width` units, which `of` computes."""

    of: Callable[[Cut], Value]
    count: int
    width: int

    def map(self, stage: Callable[[Value], Other]) -> "Tiled[Other]":
        """Apply a further stage to each tile's value."""
        if self.count > 1:
            return Tiled(lambda cut: stage(self.of(cut)), self.count, self.width)
        value = stage(self.of(_whole))
        return Tiled(lambda _: value, 1, self.width)

    def stored(self) -> "Tiled[Value]":
        """Compute the arrays by unit once, so that many passes can reuse them."""
        whole = self.join(_whole)
        return Tiled(lambda cut: cut(whole), self.count, self.width)

    def sum(self, stage: Callable[[Value], Other]) -> Other:
        """Sum over the tiles the arrays that `stage` returns."""
        return self.run(lambda value: (stage(value), None))[0]

    def join(self, stage: Callable[[Value], Other]) -> Other:
        """Concatenate over the tiles the arrays by unit that `stage` returns."""
        return self.run(lambda value: (None, stage(value)))[1]

    def run(self, stage: Callable[..., tuple[Any, Any]], *by_unit: Any) -> tuple[Any, Any]:
        """Pass over the tiles once. `stage` returns arrays to sum, and arrays to concatenate.

        It takes a tile's value, and that tile's slices of `by_unit`.
        """
        if self.count == 1:
            return stage(self.of(_whole), *by_unit)

        @jax.jit
        def on_tile(start: Array) -> tuple[Any, Any]:
            def cut(arrays: Any) -> Any:
                return jax.tree.map(
                    lambda x: jax.lax.dynamic_slice_in_dim(x, start, self.width, -1), arrays
                )

            return stage(self.of(cut), *cut(by_unit))

        def visit(index: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
            start = jnp.uint32(index * self.width)
            sums, parts = on_tile(start)
            put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return jax.tree.map(jnp.add, so_far[0], sums), jax.tree.map(put, so_far[1], parts)

        sums, parts = jax.eval_shape(on_tile, jnp.uint32(0))
        size = self.count * self.width
        joined = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), parts)
        return jax.lax.fori_loop(0, self.count, visit, (jax.tree.map(jnp.zeros_like, sums), joined))


def in_tiles(of: Callable[[Cut], Value], n_rows: int, n_units: int) -> Tiled[Value]:
    """Tile a panel of this shape. It is one tile unless `padded_units` made it divisible."""
    width = tile_width(n_rows)
    # An accelerator does best with all units at once.
    if n_units % width or accelerator_bytes():
        width = n_units
    return Tiled(of, n_units // width, width)


def tiled(stage: Callable[[State, Any], Value], state: State, target: AnyTarget) -> Tiled[Value]:
    """Start a tiled computation, whose `stage` sees the state and target of one tile's units."""
    tiles = in_tiles(partial(restricted, state, target), *target.data.outcome.shape)
    return tiles.map(lambda tile: stage(*tile))


def restricted(state: State, target: Any, cut: Cut) -> tuple[State, Any]:
    """The state and the target of the units that `cut` selects."""
    shared = {name: getattr(target.data, name) for name in target.data.not_by_unit}
    data = cut(target.data._replace(**dict.fromkeys(shared)))._replace(**shared)
    return state._replace(**cut(state.along("unit"))), target._replace(data=data)


def _whole(arrays: Value) -> Value:
    return arrays
