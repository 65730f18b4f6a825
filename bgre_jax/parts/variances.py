"""Error variances that differ within a group: by unit, and with a unit's own past."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    cholesky,
    combine,
    gram,
    materialize,
    solve_triangular,
    sum_over,
)
from bgre_jax._runtime.random import Key, split
from bgre_jax.core import likelihood
from bgre_jax.core.blocks import Block, takes_streams
from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.distributions import POSITIVE, Field, Gamma, LogNormal, Normal
from bgre_jax.core.memory import Memory, log_size
from bgre_jax.core.moves import MoveInfo, langevin
from bgre_jax.core.part import Part, Stage, having
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.core.terms import Coefficient, Context, Term, distinct
from bgre_jax.parts import errors

# --------------------------------------------------------------------------------------------------
# An error variance for each unit, around its group's.


SPREAD_PRIOR = LogNormal(2.0, 1.0, above=2.0)


@dataclass(frozen=True)
class UnitVariances(Part):
    """(N,) ``unit_precision``: ``Gamma(unit_df / 2, unit_df / 2)`` divisors of the variance."""

    is_linear = True
    reads_rows = False

    def fields(self) -> dict[str, Field]:
        return {
            "unit_df": errors.df_field(SPREAD_PRIOR, 10.0, held=True),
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
        return errors.student_constant(state.unit_df, n_terms * data.n_rows).sum()


@takes_streams
def draw_unit_variances(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the spread of the units' variances with those integrated out, then redraw them."""
    key_df, key_units = split(rng_key)
    squares, counts = likelihood.unit_squares(state, target)
    squares, counted = squares / state.unit_precision, target.data.active
    df, info = errors.draw_df(key_df, state.unit_df, squares, counts, counted, SPREAD_PRIOR)
    return _draw_precisions(key_units, state._replace(unit_df=df), target), info


@takes_streams
def _draw_precisions(rng_key: Key, state: State, target: Target) -> State:
    old, (squares, counts) = state.unit_precision, likelihood.unit_squares(state, target)
    new = errors.draw_precisions(rng_key, state.unit_df, squares / old, counts)
    state = likelihood.rescaled(state, target, jnp.sqrt(new / old))
    return state._replace(unit_precision=new)


# --------------------------------------------------------------------------------------------------
# An error variance that depends on a unit's own past.


VOLATILITY_SD = 0.25

_RECENT_PERIODS = 3
_KINDS = "level", "log recent size", "log last size", "log mean size", "distance to mean", "recency"
_NAMES = tuple(f"volatility: {kind}" for kind in _KINDS)


@dataclass(frozen=True)
class Volatility(Part):
    """The log variance is linear in some columns, with the coefficients ``volatility``."""

    cost = 1e-4, 0.0

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        (last, before), (mean, _, mean_size) = memory.recent[:2], memory.overall.value
        sizes = map(log_size, (memory.fading.value[2], last - before, mean_size))
        return dict(zip(_NAMES, (last, *sizes, last - mean, step.astype(float)), strict=True))

    def terms(self, context: Context) -> dict[str, list[Term]]:
        """The level has a bend, and recency rises only lately."""
        earlier = 1 - context.rows[-_RECENT_PERIODS:].sum() / context.rows.sum()
        knots = [(name, 0.0) for name in _NAMES[:-1]]
        knots += [(_NAMES[0], 0.5), (_NAMES[-1], max(earlier - 1e-3, 0))]
        terms = [
            term for name, knot in knots for term in context.bounded(name, Coefficient(), knot)
        ]
        return {"own": distinct(terms)}

    def fields(self) -> dict[str, Field]:
        prior = Normal(0.0, VOLATILITY_SD**2)
        return {
            "volatility": Field(prior, lambda at: jnp.zeros(len(at.data.own[self.name])), "column")
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {"volatility": (Stage.WEIGHTS_OUT, draw_volatility)}

    def log_variance(self, state: State, data: Data) -> Array:
        return combine(data.own[self.name], state.volatility)

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        """The coefficients, per sd of their columns."""
        return {name: draws.volatility[..., at] for at, name in enumerate(columns)}


@takes_streams
def draw_volatility(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the coefficients of the log variance, with the rows' Student weights integrated out.

    Those weights must be redrawn, as `draw_tails` does, before any block reads them.
    """
    columns, error = target.data.own[Volatility().name], likelihood.scaled_error(state, target)

    def log_density(coefficients: Array) -> Array:
        change = combine(columns, coefficients - state.volatility)
        deviance = likelihood.row_squares(error * jnp.exp(-change / 2), state, target)
        if state.df is not None:
            deviance = jnp.log(1 + deviance / state.df) * (state.df + likelihood.n_squares(target))
        return -((deviance + change).sum() + ((coefficients / VOLATILITY_SD) ** 2).sum()) / 2

    per_row = 0.5 if state.df is None else 0.5 * state.df / (state.df + 3)
    for part in having(target.structure.parts, "offset"):
        per_row *= 1 + getattr(state, part.offset(state, target.data).field) ** 2 / 2
    factor = cholesky(add_diagonal(gram(columns) * per_row, VOLATILITY_SD**-2))
    scale = solve_triangular(factor, jnp.eye(len(factor)), transposed=True)
    coefficients, info = langevin(rng_key, state.volatility, log_density, scale)
    return state._replace(volatility=coefficients), info
