"""Stored draws as some units see them, and the law of those units' rows in each draw."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from bgre_jax._compiled.programs import program
from bgre_jax._compiled.tracing import as_array, namespace
from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.design import Design
from bgre_jax.core.likelihood import inverse_scale, row_mean
from bgre_jax.core.part import Part
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure
from bgre_jax.families import base

Posterior: TypeAlias = base.Posterior[Structure, Design, Hyperprior]


def unit_draws(
    states: State,
    parts: Sequence[Part],
    units: np.ndarray,
    periods: np.ndarray,
    labels: np.ndarray | None = None,
) -> State:
    """What the rows of M units read of S complete states, with their groups' fields by unit.

    Its rows are these fitted `periods`. (S, M) `labels` put the units in other slots than theirs.
    """
    slots = states.labels.take(units, 1) if labels is None else labels
    labels = namespace(slots).asarray(slots, np.int32)
    names = [
        "common",
        "group",
        "unit",
        "variance",
        *(name for one in parts for name in one.fields()),
    ]
    values, axes = {"labels": labels}, states.axes
    for name in names:
        if axes.get(name, "row unit") == "row unit":
            continue
        found, own = as_array(getattr(states, name)), axes[name].split()
        if "row" in own:
            found = found.take(periods, own.index("row") - len(own))
        if "slot" in own:
            starts = np.arange(0, found.size, found.shape[-1]).reshape(*found.shape[:-1], 1)
            found = found.take(starts + labels.reshape(len(labels), *[1] * (found.ndim - 2), -1))
        values[name] = found.take(units, -1) if "unit" in own else found
    return State.of(values, {name: axes[name].replace("slot", "unit") for name in values})


def shape_of(states: State, parts: Sequence[Part]) -> dict[str, np.ndarray]:
    """The arguments of `Mixture` that give the errors their shape, in each draw."""
    return {name: getattr(states, name) for part in parts for name in part.shape}


def row_law(state: State, data: Data, parts: Sequence[Part]) -> tuple[Array, Array]:
    """(R, M) The location and scale of some rows in one draw."""
    mean, inverse = row_mean(state, data, parts), inverse_scale(state, data, parts)
    return tuple(jax.numpy.broadcast_arrays(mean, 1 / inverse))  # type: ignore[return-value]


@program(static=["parts"], cpu_options={"xla_backend_optimization_level": 0})
def row_laws(draws: State, data: Data, *, parts: tuple[Part, ...]) -> tuple[Array, Array]:
    """(S, R, M) The `row_law` in each of some `unit_draws`."""
    return jax.vmap(lambda state: row_law(state, data, parts))(draws)
