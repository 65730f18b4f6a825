"""The paper's kernel with the three steps that are not exact, for seeing what they change."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from bgre_jax._compiled.random import Key, split
from bgre_jax.core.blocks import AnyTarget, Block, takes_streams
from bgre_jax.core.state import State
from bgre_jax.partitions import ordered
from bgre_jax.partitions.weights import draw_concentration

NOT_EXACT = (
    "The algorithm as the paper prints it is not exact: its draws are not from the posterior, and "
    "have too many groups. Use it only for comparison."
)


@dataclass(frozen=True)
class PrintedSticks(ordered.OrderedSticks):
    """Ordered sticks, with the printed concentration update and second and third label moves."""

    def blocks(self) -> dict[str, Block]:
        def printed(move: Callable[..., Any]) -> Block:
            return takes_streams(functools.partial(move, exact=False))

        return {
            "sticks": ordered.draw_sticks,
            "swap_occupied": ordered.swap_occupied,
            "swap_neighbours": printed(ordered.swap_neighbours),
            "swap_and_reweight": printed(ordered.swap_and_reweight),
            "concentration": draw_printed_concentration,
        }


@takes_streams
def draw_printed_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Escobar and West's update, given the highest label where it needs the number of groups."""
    key_draw, key_sticks = split(rng_key)
    is_hole = (state.sizes == 0) & (jnp.cumsum(state.sizes) < state.sizes.sum())
    shape = target.prior.concentration_shape + jnp.sum(is_hole)
    counted = target._replace(prior=target.prior._replace(concentration_shape=shape))  # type: ignore[attr-defined]
    drawn = draw_concentration(key_draw, state, counted).concentration
    return ordered.with_concentration(key_sticks, state, target, drawn)
