"""Error models beyond the normal with one variance for each group.

- `Tails`: Student errors, as a scale mixture of normals with a latent gamma precision for each row
  (Geweke, 1993).
- `Skew`: skew-Student errors (Azzalini and Capitanio, 2003), by adding a latent half-normal offset
  to each row.
- `UnitVariances`: a hierarchical variance for each unit, around its group's.
- `Volatility`: a log variance that is linear in features of the unit's past.

Given the latent variables the model is still a normal regression, so the shared blocks serve all.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    by_unit,
    cholesky,
    combine,
    gram,
    log,
    materialize,
    solve_triangular,
    sum_of_logs,
    sum_over,
)
from bgre_jax._runtime.random import Key, Noise, gamma_above_one, positive_normal, split
from bgre_jax.core import likelihood
from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.distributions import (
    POSITIVE,
    Distribution,
    Field,
    Gamma,
    HalfNormal,
    LogNormal,
    Masked,
    Normal,
    Number,
)
from bgre_jax.core.moves import MoveInfo, langevin, random_walk
from bgre_jax.core.part import Offset, Part, RowOffsets, Stage, all_of
from bgre_jax.core.state import Block, State, every, takes_streams
from bgre_jax.core.target import Target, redraw_rows
from bgre_jax.core.terms import Coefficient, Context, Memory, Term, distinct, log_size


def student_constant(df: Values, dimension: Number) -> Array:
    """The log normalising constant of a multivariate t, less that of the standard normal."""
    return gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * jnp.log(df / 2)


def draw_precisions(rng_key: Key, df: Values, squares: Array, counts: Number) -> Array:
    """Draw precisions with ``Gamma(df / 2, df / 2)`` priors, each given a sum of squares.

    Each entry of `squares` sums `counts` squared normal terms that have that precision.
    """
    shape = jnp.broadcast_to((df + counts) / 2, squares.shape)
    return gamma_above_one(rng_key, shape) * 2 / (df + squares)


def draw_df(
    rng_key: Key, df: Values, squares: Array, counts: Number, counted: Values, prior: LogNormal
) -> tuple[Array, MoveInfo]:
    """Update the `df` of those precisions by a Langevin step, with the precisions marginalised."""
    mean, sd, least = prior

    def log_density(position: Array) -> Array:
        df = least + jnp.exp(position[0])
        terms = student_constant(df, counts) - (df + counts) / 2 * jnp.log(1 + squares / df)
        return (terms * counted).sum() - ((position[0] - mean) / sd) ** 2 / 2

    # One precision has Fisher information of about 0.04 on log(df - 2) over the plausible range.
    scale = jax.lax.rsqrt(0.04 * counted.sum() + sd**-2)
    position, info = langevin(rng_key, jnp.log(df - least)[None], log_density, scale)
    return least + jnp.exp(position[0]), info


TAILS_PRIOR = LogNormal(1.1, 1.0, above=2.0)


@dataclass(frozen=True)
class Tails(Part):
    """Student errors, through the (R, N) ``row_precision``, each ``Gamma(df / 2, df / 2)``."""

    shape = ("df",)
    cost = 1e-4, 150.0

    def fields(self) -> dict[str, Field]:
        def weights(state: State, target: Target) -> Distribution:
            return Masked(Gamma(state.df / 2, state.df / 2), target.data.weight > 0)

        return {
            "df": Field(TAILS_PRIOR, 6.0),
            "row_precision": Field(weights, 1.0, "row unit", POSITIVE),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {"tails": (Stage.SCALES, draw_tails)}

    def redraw(self) -> Block:
        return _draw_row_precisions

    def weight(self, state: State) -> Values:
        return state.row_precision

    def log_marginal(self, squares: Array, n_terms: int, state: State, data: Data) -> Array:
        return sum_of_logs(1 + squares / state.df) * (state.df + n_terms) / -2

    def log_constant(self, n_terms: int, state: State, data: Data) -> Array:
        return student_constant(state.df, n_terms) * data.n_rows.sum()

    def log_error(self, error: Array, state: State) -> Array:
        return stats.t.logpdf(error, state.df)

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        return error * jnp.sqrt(draws.df / 2 / noise.gamma(split(rng_key, 3)[2], draws.df / 2))


@takes_streams
def draw_tails(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the degrees of freedom with the rows' precisions marginalised, then redraw those."""
    key_df, key_rows = split(rng_key)
    squares, counted = _squares(state, target), target.data.weight
    df, info = draw_df(key_df, state.df, *squares, counted, TAILS_PRIOR)
    return redraw_rows(key_rows, state._replace(df=df), target), info


@takes_streams
def _draw_row_precisions(rng_key: Key, state: State, target: Target) -> State:
    weights = draw_precisions(rng_key, state.df, *_squares(state, target))
    return state._replace(row_precision=weights)


def _squares(state: State, target: Target) -> tuple[Array, int]:
    squares = likelihood.row_squares(likelihood.scaled_error(state, target), state, target)
    return materialize(squares), likelihood.n_squares(target)


SKEW_SD = 1.0

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_LOG_DECAY = 30.0


@dataclass(frozen=True)
class Skew(Part):
    """Skewness on top of `Tails`: an error gains ``skew`` times the half-normal ``row_skew``."""

    shape = ("skew",)

    def fields(self) -> dict[str, Field]:
        def offsets(state: State, target: Target) -> Distribution:
            return Masked(HalfNormal(state.row_precision**-0.5), target.data.weight > 0)

        return {
            "skew": Field(Normal(0.0, SKEW_SD**2)),
            "row_skew": Field(offsets, lambda at: 0.8 * at.data.weight, "row unit", POSITIVE),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        """The skew is also drawn with the coefficients, and the offsets with the tails."""
        return {"error_shape": (Stage.COMPLETE, every(2, draw_error_shape))}

    def redraw(self) -> Block:
        return _draw_offsets

    def offset(self, state: State, data: Data) -> Offset:
        return Offset("skew", SKEW_SD, state.row_skew * data.weight)

    def rescaled(self, state: State, ratio: Values) -> State:
        return state._replace(row_skew=state.row_skew * ratio)

    def log_error(self, error: Array, state: State) -> Array:
        df, width = state.df, jnp.sqrt(1 + state.skew**2)
        tilt = error * state.skew * jnp.sqrt((df + 1) / (df * width**2 + error**2))
        return stats.t.logpdf(error, df, scale=width) + student_log_cdf(tilt, df + 1) + np.log(2)

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        return error + draws.skew * jnp.abs(noise.normal(split(rng_key)[1]))


@takes_streams
def _draw_offsets(rng_key: Key, state: State, target: Target) -> State:
    error, inflation = likelihood.scaled_error(state, target), 1 + state.skew**2
    sd = jax.lax.rsqrt(state.row_precision * inflation)
    offsets = sd * positive_normal(rng_key, error * state.skew / inflation / sd)
    return state._replace(row_skew=offsets * target.data.weight)


@takes_streams
def draw_error_shape(rng_key: Key, state: State, target: Target) -> State:
    """Update ``df`` and ``skew`` with the offsets marginalised, then redraw those.

    The latent variables of a thousand rows would hold both in place, as would the groups' scales
    and effects. So those scales and effects move too, such that the errors keep about their spread
    and mean. Each row's log precision moves so as to keep its distance, in sds, from its
    conditional mean: a partially non-centred step (Papaspiliopoulos, Roberts and Sköld, 2007).
    """
    key_walk, key_offsets = split(rng_key)
    data, fields = target.data, target.structure.fields()
    inverse = materialize(likelihood.inverse_scale(state, data, target.structure.parts))
    errors, occupied = materialize(likelihood.scaled_error(state, target)), state.sizes > 0
    counted = jnp.arange(len(occupied)) == 0 if target.structure.common_variance else occupied

    def log_centre(errors: Array, df: Values, skew: Values) -> Array:
        return -log(1 + errors**2 / jnp.where(errors * skew > 0, df * (1 + skew**2), df))

    scores = log(state.row_precision) - log_centre(errors, state.df, state.skew)
    scores = materialize(scores * jnp.sqrt(state.df / 2))

    def moved(position: Array) -> tuple[State, Array]:
        """The state with this shape, and its log density on the scale of the step."""
        df, skew = TAILS_PRIOR.above + jnp.exp(position[0]), position[1] / 2
        (mean, spread), (old_mean, old_spread) = _rough_moments(df, skew), _rough_moments(*old)
        ratio, sd = old_spread / spread, jnp.sqrt(state.variance)
        shift = (old_mean - ratio * mean) * sd * (state.group_variance[0] > 0)
        together = (shift @ state.sizes) / state.sizes.sum()
        together *= target.prior.group_mean_variance[0] > 0
        new = state._replace(
            df=df,
            skew=skew,
            variance=state.variance * ratio**2,
            group=jnp.asarray(state.group).at[0].add(shift),
            group_mean=jnp.asarray(state.group_mean).at[0].add(together),
        )
        error = (errors - inverse * data.grouped[0] * by_unit(shift, state.labels)) / ratio
        log_precision = materialize(log_centre(error, df, skew) + scores * jnp.sqrt(2 / df))
        root, width = materialize(jnp.exp(log_precision / 2)), jnp.sqrt(1 + skew**2)
        normal = error * root / width
        tilt = jnp.maximum(jax.lax.erfc(-skew * normal / np.sqrt(2)), 1e-300)
        rows = ((df + 1) * log_precision - df * root**2 - normal**2) / 2 + log(materialize(tilt))
        rows += df / 2 * jnp.log(df / 2) - gammaln(df / 2) - jnp.log(width * ratio * jnp.sqrt(df))

        def log_prior(name: str) -> Array:
            return fields[name].law(new, target).log_density(new[name])

        total = (data.weight * rows).sum() + log_prior("df") + position[0] + log_prior("skew")
        total += jnp.where(counted, log_prior("variance") + jnp.log(new.variance), 0.0).sum()
        total += jnp.where(occupied, log_prior("group")[0], 0.0).sum() + log_prior("group_mean")[0]
        total += (data.active * likelihood.log_allowed(new, target)).sum()
        return new._replace(row_precision=root**2), total

    old, count = (state.df, state.skew), data.n_rows.sum() / 16
    start = jnp.stack([jnp.log(state.df - TAILS_PRIOR.above), 2 * state.skew])
    end = random_walk(key_walk, start, lambda position: moved(position)[1], count)
    return _draw_offsets(key_offsets, moved(end)[0], target)


def _rough_moments(df: Values, skew: Values) -> tuple[Array, Array]:
    """About the mean of a skew-Student error, and a spread that the data fix whatever its shape."""
    half_normal = np.sqrt(2 / np.pi)
    spread = jnp.sqrt(1 + (1 - half_normal**2) * skew**2) * (1 + 1 / df)
    return jnp.asarray(half_normal * skew * (1 + 0.75 / df)), spread


def student_log_cdf(x: Array, df: Values) -> Array:
    r"""Student's log CDF for at least 3 degrees of freedom, to about eight digits.

    The tail beyond :math:`\sqrt{\nu} \tan\theta` is proportional to the integral of
    :math:`\cos^{\nu - 1}` from :math:`\theta` to :math:`\pi / 2`. Gauss-Legendre nodes cover it as
    far as the integrand matters. JAX's incomplete beta function has no gradient in :math:`\nu`.
    """
    start = jnp.arctan(jnp.where(x > 0, x, -x) / jnp.sqrt(df))
    half = (jnp.arccos(jnp.cos(start) * jnp.exp(-_LOG_DECAY / (df - 1))) - start) / 2
    angles = start[..., None] + half[..., None] * (_NODES + 1)
    log_tail = logsumexp((df - 1) * jnp.log(jnp.cos(angles)) + np.log(_WEIGHTS), axis=-1)
    log_tail += jnp.log(half) + gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi) / 2
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


SPREAD_PRIOR = LogNormal(2.0, 1.0, above=2.0)


@dataclass(frozen=True)
class UnitVariances(Part):
    """Each unit's variance is its group's over a ``Gamma(unit_df / 2, unit_df / 2)`` precision.

    If it is the dispersion `of_counts`, generic Metropolis steps replace the conjugate draws.
    """

    of_counts: bool = False
    is_linear = True
    reads_rows = False

    def fields(self) -> dict[str, Field]:
        return {
            "unit_df": Field(SPREAD_PRIOR, 10.0, held=True),
            "unit_precision": Field(
                lambda state, _: Gamma(state.unit_df / 2, state.unit_df / 2), 1.0, "unit", POSITIVE
            ),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]] | None:
        return None if self.of_counts else {"unit_variances": (Stage.SCALES, draw_unit_variances)}

    def redraw(self) -> Block | None:
        return None if self.of_counts else _draw_unit_precisions

    def log_variance(self, state: State, data: Data) -> Array:
        return -jnp.log(state.unit_precision)

    def log_marginal(self, squares: Array, n_terms: int, state: State, data: Data) -> Array:
        logs = jnp.log1p(materialize(sum_over(squares, 0)) / state.unit_df)
        return logs * (state.unit_df + n_terms * data.n_rows) / -2

    def log_constant(self, n_terms: int, state: State, data: Data) -> Array:
        return student_constant(state.unit_df, n_terms * data.n_rows).sum()


@takes_streams
def draw_unit_variances(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update ``unit_df`` with the units' precisions marginalised, then redraw those."""
    key_df, key_units = split(rng_key)
    squares, counts = likelihood.unit_squares(state, target)
    squares, counted = squares / state.unit_precision, target.data.active
    df, info = draw_df(key_df, state.unit_df, squares, counts, counted, SPREAD_PRIOR)
    return _draw_unit_precisions(key_units, state._replace(unit_df=df), target), info


@takes_streams
def _draw_unit_precisions(rng_key: Key, state: State, target: Target) -> State:
    old, (squares, counts) = state.unit_precision, likelihood.unit_squares(state, target)
    new = draw_precisions(rng_key, state.unit_df, squares / old, counts)
    state = likelihood.rescaled(state, target, jnp.sqrt(new / old))
    return state._replace(unit_precision=new)


VOLATILITY_SD = 0.25

_RECENT_PERIODS = 3
_KINDS = "level", "log recent size", "log last size", "log mean size", "distance to mean", "recency"
_NAMES = tuple(f"volatility: {kind}" for kind in _KINDS)


@dataclass(frozen=True)
class Volatility(Part):
    """The log variance is linear in features of the past, with coefficients ``volatility``.

    If it is the dispersion `of_counts`, they get generic Metropolis steps.
    """

    of_counts: bool = False
    cost = 1e-4, 0.0

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        (last, before), (mean, _, mean_size) = memory.recent[:2], memory.overall.value
        sizes = map(log_size, (memory.fading.value[2], last - before, mean_size))
        return dict(zip(_NAMES, (last, *sizes, last - mean, step.astype(float)), strict=True))

    def terms(self, context: Context) -> dict[str, list[Term]]:
        """The level also gets a hinge at its median, and time enters only in recent periods."""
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

    def blocks(self) -> dict[str, tuple[Stage, Block]] | None:
        return None if self.of_counts else {"volatility": (Stage.WEIGHTS_OUT, draw_volatility)}

    def log_variance(self, state: State, data: Data) -> Array:
        return combine(data.own[self.name], state.volatility)

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        """The coefficients, per sd of their columns."""
        return {name: draws.volatility[..., at] for at, name in enumerate(columns)}


@takes_streams
def draw_volatility(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the coefficients of the log variance, with the rows' precisions marginalised.

    Those precisions must be redrawn, as `draw_tails` does, before any block reads them.
    """
    columns, error = target.data.own[Volatility().name], likelihood.scaled_error(state, target)

    def log_density(coefficients: Array) -> Array:
        change = combine(columns, coefficients - state.volatility)
        deviance = likelihood.row_squares(error * jnp.exp(-change / 2), state, target)
        if "df" in state:
            deviance = jnp.log(1 + deviance / state.df) * (state.df + likelihood.n_squares(target))
        return -((deviance + change).sum() + ((coefficients / VOLATILITY_SD) ** 2).sum()) / 2

    # The step is preconditioned by the Fisher information.
    per_row = 0.5 if "df" not in state else 0.5 * state.df / (state.df + 3)
    for part in all_of(target.structure.parts, RowOffsets):
        per_row *= 1 + getattr(state, part.offset(state, target.data).field) ** 2 / 2
    factor = cholesky(add_diagonal(gram(columns) * per_row, VOLATILITY_SD**-2))
    scale = solve_triangular(factor, jnp.eye(len(factor)), transposed=True)
    coefficients, info = langevin(rng_key, state.volatility, log_density, scale)
    return state._replace(volatility=coefficients), info
