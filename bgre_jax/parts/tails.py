"""Heavy tails: a latent weight for each row."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

from bgre_jax._compiled.arrays import Values, materialize, sum_of_logs
from bgre_jax._compiled.noise import Noise
from bgre_jax._compiled.random import Key, split
from bgre_jax.core import likelihood
from bgre_jax.core.blocks import Block, takes_streams
from bgre_jax.core.data import Data
from bgre_jax.core.laws import POSITIVE, Field, Gamma, Law, LogNormal, Masked
from bgre_jax.core.moves.metropolis import MoveInfo
from bgre_jax.core.part import Part, Stage
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, redraw_rows
from bgre_jax.parts import student

TAILS_PRIOR = LogNormal(1.1, 1.0, above=2.0)


@dataclass(frozen=True)
class Tails(Part):
    """(R, N) ``row_precision``: ``Gamma(df / 2, df / 2)`` weights, which make errors Student."""

    shape = ("df",)
    cost = 1e-4, 150.0

    def fields(self) -> dict[str, Field]:
        def weights(state: State, target: Target) -> Law:
            return Masked(Gamma(state.df / 2, state.df / 2), target.data.weight > 0)

        return {
            "df": student.df_field(TAILS_PRIOR, 6.0),
            "row_precision": Field(weights, 1.0, "row unit", POSITIVE),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {"tails": (Stage.SCALES, draw_tails)}

    def redraw(self) -> Block:
        return _draw_weights

    def weight(self, state: State) -> Values:
        return state.row_precision

    def log_marginal(self, squares: Array, n_terms: int, state: State, data: Data) -> Array:
        return sum_of_logs(1 + squares / state.df) * (state.df + n_terms) / -2

    def log_constant(self, n_terms: int, state: State, data: Data) -> Array:
        return student.student_constant(state.df, n_terms) * data.n_rows.sum()

    def log_error(self, error: Array, state: State) -> Array:
        return stats.t.logpdf(error, state.df)

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        return error * jnp.sqrt(draws.df / 2 / noise.gamma(split(rng_key, 3)[2], draws.df / 2))


@takes_streams
def draw_tails(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the degrees of freedom with the rows' weights integrated out, then redraw those."""
    key_df, key_rows = split(rng_key)
    squares, counted = _squares(state, target), target.data.weight
    df, info = student.draw_df(key_df, state.df, *squares, counted, TAILS_PRIOR)
    return redraw_rows(key_rows, state._replace(df=df), target), info


@takes_streams
def _draw_weights(rng_key: Key, state: State, target: Target) -> State:
    weights = student.draw_precisions(rng_key, state.df, *_squares(state, target))
    return state._replace(row_precision=weights)


def _squares(state: State, target: Target) -> tuple[Array, int]:
    squares = likelihood.row_squares(likelihood.scaled_error(state, target), state, target)
    return materialize(squares), likelihood.n_squares(target)
