"""An error variance for each unit, around its group's."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import materialize, sum_over
from bgre_jax._compiled.random import Key, split
from bgre_jax.core import likelihood
from bgre_jax.core.blocks import Block, takes_streams
from bgre_jax.core.data import Data
from bgre_jax.core.laws import POSITIVE, Field, Gamma, LogNormal
from bgre_jax.core.moves.metropolis import MoveInfo
from bgre_jax.core.part import Part, Stage
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.parts import student

SPREAD_PRIOR = LogNormal(2.0, 1.0, above=2.0)


@dataclass(frozen=True)
class UnitVariances(Part):
    """(N,) ``unit_precision``: ``Gamma(unit_df / 2, unit_df / 2)`` divisors of the variance."""

    is_linear = True
    reads_rows = False

    def fields(self) -> dict[str, Field]:
        return {
            "unit_df": student.df_field(SPREAD_PRIOR, 10.0, held=True),
            "unit_precision": Field(
                lambda state, _: Gamma(state.unit_df / 2, state.unit_df / 2), 1.0, "unit", POSITIVE
            ),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {"unit_variances": (Stage.SCALES, draw_unit_variances)}

    def redraw(self) -> Block:
        return _draw_precisions

    def log_variance(self, state: State, data: Data) -> Array:
        return -jnp.log(state.unit_precision)

    def log_marginal(self, squares: Array, n_terms: int, state: State, data: Data) -> Array:
        logs = jnp.log1p(materialize(sum_over(squares, 0)) / state.unit_df)
        return logs * (state.unit_df + n_terms * data.n_rows) / -2

    def log_constant(self, n_terms: int, state: State, data: Data) -> Array:
        return student.student_constant(state.unit_df, n_terms * data.n_rows).sum()


@takes_streams
def draw_unit_variances(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the spread of the units' variances with those integrated out, then redraw them."""
    key_df, key_units = split(rng_key)
    squares, counts = likelihood.unit_squares(state, target)
    squares, counted = squares / state.unit_precision, target.data.active
    df, info = student.draw_df(key_df, state.unit_df, squares, counts, counted, SPREAD_PRIOR)
    return _draw_precisions(key_units, state._replace(unit_df=df), target), info


@takes_streams
def _draw_precisions(rng_key: Key, state: State, target: Target) -> State:
    old, (squares, counts) = state.unit_precision, likelihood.unit_squares(state, target)
    new = student.draw_precisions(rng_key, state.unit_df, squares / old, counts)
    state = likelihood.rescaled(state, target, jnp.sqrt(new / old))
    return state._replace(unit_precision=new)
