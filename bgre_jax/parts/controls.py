"""The controls that keep a dynamic regression's coefficients from standing in for something else.

A unit's effect is related to its regressors (Mundlak, 1978) and to the values that it starts from
(Wooldridge, 2005), so it is given a mean that is linear in both. Errors that follow an AR(1) imply
one more lag of the outcome and of each regressor (Sargan, 1964). The model's ``lags`` supply the
first, and this part the second.

With those terms, a high ``rho`` with small unit effects fits nearly as well as a lower one with
large effects. Gibbs steps creep along that ridge, so the blocks here update the effects' variances
with the coefficients marginalised.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    cholesky,
    cross,
    log_diagonal,
    solve_triangular,
)
from bgre_jax._runtime.random import Key, normal, split
from bgre_jax._runtime.tracing import pad_to
from bgre_jax.core import likelihood
from bgre_jax.core.collapse import (
    Collapsed,
    collapse,
    draw_collapsed,
    whitened_regression,
    with_coefficients,
)
from bgre_jax.core.data import Data, Hyperprior, Spread
from bgre_jax.core.design import Design
from bgre_jax.core.moves import accept, occupied_margin, random_walk
from bgre_jax.core.part import Approximated, Constraint, Part, Stage, all_of
from bgre_jax.core.state import Block, State, takes_streams
from bgre_jax.core.target import Target
from bgre_jax.core.terms import Coefficient, Context, Memory, Term, root_mean_square
from bgre_jax.core.tiles import tiled

_LEADING = 6
"""How many regressors get a lag, starting values and unit slopes, whose cost grows as a cube."""

_USUAL_LAG = 0.25
"""The prior median of the size of a lag's effect, in changes of the outcome per one of its own."""

_ROUNDING, _SD_STEP, _SEVERAL = 1e-7, 0.06, 3.0
BY_SIZE = "size times "


def leading_regressors(context: Context) -> list[str]:
    """The raw names of the first few regressors that change within some unit."""
    first = context.rows.argmax(0), np.arange(context.rows.shape[1])
    columns = ((name, one) for name, one in context.raw.items() if name.startswith("regressor "))
    return [name for name, one in columns if (one != one[first])[context.rows].any()][:_LEADING]


def differ_in_size(y: np.ndarray) -> bool:
    """Whether (N, T) outcomes are amounts, and some units are several times as large as others."""
    sizes = np.nanmean(y[(y > 0).any(1)], axis=1)
    if not len(sizes) or np.mean(y < 0) > 0.01:
        return False
    small, large = np.quantile(sizes, [0.1, 0.9])
    return bool(large > _SEVERAL * small)


def lag_name(regressor: int) -> str:
    """The name of the raw column that holds the lag of the regressor at this position."""
    return f"lag(regressor {regressor + 1})"


@dataclass(frozen=True)
class Controls(Part):
    """A lag of the regressors, their means by unit, and each unit's starting values.

    The starting values are the outcomes and regressors of the `lags` periods before the unit's
    first fitted row, and the means are over its fitted rows. A column that adds nothing to the
    model's others, such as the lag of a trend or the mean of a macro series, is left out.

    With `by_size`, a regressor and its lag also enter times the unit's mean outcome, less that of
    the panel. A promotion adds more in a large shop, and normal slopes by unit could not follow
    that: small shops are measured so much more precisely that they would set every slope.
    """

    lags: int = 1
    by_size: bool = False
    is_linear = True
    reads_rows = False
    cost = 2e-4, 100.0

    def first_memory(self, outcome: Array, regressors: Array) -> tuple[Array, Array]:
        """The (1 + p, N) means and the (lags, 1 + p, N) starting values, the outcome's first."""
        is_row = ~jnp.isnan(regressors).any(0)
        for lag in range(self.lags + 1):
            is_known = jnp.roll(~jnp.isnan(outcome), lag, 0)
            is_row &= is_known & (jnp.arange(len(outcome)) >= lag)[:, None]
        values = jnp.where(is_row.any(0), jnp.concatenate([outcome[None], regressors]), jnp.nan)
        before = is_row.argmax(0) - jnp.arange(self.lags, 0, -1)[:, None]
        starts = jnp.take_along_axis(values, before[None], 1).swapaxes(0, 1)
        return jnp.nanmean(jnp.where(is_row, values, jnp.nan), axis=1), starts

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        """A regressor whose last value is unknown is taken not to have changed."""
        (size, *means), starts = memory.own[self.name]
        last = jnp.where(jnp.isnan(memory.regressors), regressors, memory.regressors)
        names = ["outcome", *(f"regressor {at + 1}" for at in range(len(regressors)))]
        found = {lag_name(at): values for at, values in enumerate(last)}
        found |= {f"mean of {name}": mean for name, mean in zip(names[1:], means, strict=True)}
        for at, name in enumerate(names):
            found |= {f"start {lag + 1} of {name}": one for lag, one in enumerate(starts[:, at])}
        if self.by_size:
            found["size"] = size
            for at, (mean, now, before) in enumerate(zip(means, regressors, last, strict=True)):
                found[BY_SIZE + names[at + 1]] = size * (now - mean)
                found[BY_SIZE + lag_name(at)] = size * (before - mean)
        return found

    def terms(self, context: Context) -> dict[str, list[Term]]:
        leading, weak = leading_regressors(context), Spread.fixed(context.scales.levels**2)
        basic = [name for name in context.raw if name.startswith("regressor ")]
        priors = {f"lag({name})": Coefficient(Spread.cauchy(_USUAL_LAG)) for name in leading}
        priors |= {f"mean of {name}": Coefficient(weak) for name in basic}
        priors |= {
            f"start {lag + 1} of {name}": Coefficient(weak)
            for name in ("outcome", *leading)
            for lag in range(self.lags)
        }
        for name in leading * self.by_size:
            priors |= dict.fromkeys([BY_SIZE + name, f"{BY_SIZE}lag({name})"], Coefficient(weak))
        scales = _independent_columns(context, [*basic, *priors])
        for name in leading:
            # A lag adds to its regressor only what that changes by, however far it ranges.
            changes = (context.raw[name] - context.raw[lag := f"lag({name})"])[context.rows]
            scales |= {lag: root_mean_square(changes)} if lag in scales else {}
        wanted = (name for name in priors if name in scales)
        terms = [context.plain(name, priors[name])._replace(scale=scales[name]) for name in wanted]
        return {"common": terms}

    def constants(self, context: Context, data: Data) -> dict[str, np.ndarray]:
        """The units' ``sizes``, and the common column that each of unit slopes repeats, or -1."""
        equal = [[np.array_equal(own, one) for one in data.common] for own in data.unit[1:]]
        twins = np.array([row.index(True) if any(row) else -1 for row in equal], np.int32)
        sizes = pad_to(context.raw["size"][0], data.active.shape) if self.by_size else np.zeros(0)
        return {"twins": twins, "sizes": sizes}

    def size_effects(
        self, design: Design, prior: Hyperprior, common: Values, units: np.ndarray
    ) -> Iterator[tuple[int, Values]]:
        """Yield a position among the lags and slopes, and the (S, n) amounts that size adds."""
        for column, source in enumerate(design.common.source):
            if (name := design.past.names[source]).startswith(f"{BY_SIZE}regressor"):
                per_size = common[:, column, None] * design.scale / design.common.scale[column]
                at = design.past.names.index(name.removeprefix(BY_SIZE)) - 1
                yield at, per_size * prior.own[self.name]["sizes"][units]

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {
            "effect_variance": (Stage.COEFFICIENTS_OUT, draw_effect_variance),
            "slope_variances": (Stage.COMPLETE, draw_slope_variances),
        }


def _independent_columns(context: Context, names: list[str]) -> dict[str, float]:
    """The sd of each raw column that is not a linear combination of a constant and earlier ones."""
    basis, scales = np.zeros((0, context.rows.sum())), {}
    for name in names:
        values = context.raw[name][context.rows]
        if (is_unknown := np.isnan(values)).all():
            continue
        centred = np.where(is_unknown, 0.0, values - np.nanmean(values))
        if (scale := root_mean_square(centred)) <= 1e-12 * np.nanmax(np.abs(values)):
            continue
        rest = centred / scale - (basis @ (centred / scale)) @ basis
        if root_mean_square(rest) > _ROUNDING:
            rest -= (basis @ rest) @ basis
            basis, scales[name] = np.vstack([basis, rest / np.linalg.norm(rest)]), scale
    return scales


def expected_effects(context: Context, lags: int, rough: np.ndarray) -> np.ndarray:
    """(N,) Each unit's `rough` effect as the other units predict it from its controls.

    This takes the first outcome's place as a clustering covariate. The effects' mean uses all of a
    unit's starting values, so groups could not compete with it if their prior used only one.
    """
    first = context.rows.argmax(0), np.arange(len(rough))
    terms = Controls(lags).terms(context)["common"]
    by_unit = [
        np.nan_to_num(context.raw[term.source][first] - np.mean(term.centre)) / term.scale
        for term in terms
        if not term.source.startswith("lag(")
    ]
    columns = np.column_stack([np.ones(len(rough)), *by_unit])
    # A ridge regression, in which each unit is left out of its own fit.
    spread = np.linalg.solve(columns.T @ columns + np.eye(columns.shape[1]), columns.T)
    leverage = (columns * spread.T).sum(1)
    return without_skew((columns @ (spread @ rough) - leverage * rough) / (1 - leverage))


def without_skew(values: np.ndarray) -> np.ndarray:
    """(n,) The values after the map of Johnson's (1949) SU family that makes them most normal.

    A mixture of normals would read a skewed or heavy-tailed distribution as several groups. This
    map, ``arcsinh((value - centre) / width)``, removes those shapes, but keeps modes apart.
    """
    if not (sd := root_mean_square(values - values.mean())):
        return values
    values = (values - np.median(values)) / sd
    sample = np.sort(values)[:: -(-len(values) // 2000)]
    centres = np.sinh(np.linspace(-3, 3, 49))[:, None, None]
    bulk = max(np.median(np.abs(values)), 0.01)
    widths = np.geomspace(bulk / 8, 30, 16)[:, None]
    log_slopes = -np.log(np.hypot(sample - centres, widths)).mean(-1)
    log_likelihood = log_slopes - np.log(np.arcsinh((sample - centres) / widths).std(-1) + 1e-300)
    # A sharper bend among the middle values would stretch one mode into two.
    log_likelihood[np.hypot(centres, widths)[..., 0] < 1.5 * bulk] = -np.inf
    at_centre, at_width = np.unravel_index(log_likelihood.argmax(), log_likelihood.shape)
    mapped = np.arcsinh((values - centres[at_centre, 0]) / widths[at_width])
    return mapped * sd / mapped.std()


def _walk_variances(
    rng_key: Key, state: State, target: Target, which: slice, log_evidence: Callable[[State], Array]
) -> State:
    """Random-walk Metropolis steps on the sds of some of the units' coefficients.

    An sd that may be 0 has a long tail in its logarithm. So it is given a sign, and steps across 0.
    """
    prior = target.structure.fields()["unit_variance"].law(state, target)

    def moved(position: Array) -> State:
        variances = jnp.asarray(state.unit_variance).at[which].set((position * _SD_STEP) ** 2)
        return state._replace(unit_variance=variances)

    def log_density(position: Array) -> Array:
        variances = (proposal := moved(position)).unit_variance
        # The power has the Jacobian, and the constant of each unit's prior, padded units' too.
        logs = prior.log_density(variances) + (1 - len(target.data.active)) / 2 * jnp.log(variances)
        return log_evidence(proposal) + logs.sum()

    start, n_units = jnp.sqrt(state.unit_variance[which]) / _SD_STEP, target.data.active.sum()
    if is_proposal := bool(all_of(target.structure.parts, Approximated)):
        # The rows of large counts are far more precise than standardised ones.
        n_units *= jnp.maximum((target.data.weight**2).sum() / target.data.n_rows.sum(), 1.0)
    return moved(random_walk(rng_key, start, log_density, n_units / 16, 2, mirrored=is_proposal))


@takes_streams
def draw_effect_variance(rng_key: Key, state: State, target: Target) -> State:
    """Update the variance of the units' effects, with every coefficient marginalised.

    ``coefficients`` must come next. Under a constraint they are drawn here from their unconstrained
    conditional, and the whole move is rejected if they break it.
    """
    key_walk, key_coefficients, key_accept = split(rng_key, 3)

    def posterior(state: State) -> Collapsed:
        n_common = len(state.common)
        return collapse(whitened_regression(state, target, n_common=n_common, free_path=False))

    proposal = _walk_variances(
        key_walk, state, target, slice(1), lambda at: posterior(at).log_evidence
    )
    if not all_of(target.structure.parts, Constraint):
        return proposal
    common, group, _ = draw_collapsed(key_coefficients, posterior(proposal))
    proposal = with_coefficients(proposal, common, group, target)
    is_allowed = (occupied_margin(proposal, target) > 0).all()
    return accept(key_accept, jnp.where(is_allowed, 0.0, -jnp.inf), proposal, state)[0]


@takes_streams
def draw_slope_variances(rng_key: Key, state: State, target: Target) -> State:
    """Update the variances of the units' slopes, with the units' coefficients marginalised.

    Those are then redrawn. Last, each common slope trades an amount with all the units' deviations
    from it, which leaves the likelihood as it is.
    """
    if len(state.unit) < 2:
        return state
    key_walk, key_units, key_trade = split(rng_key, 3)

    def products(state: State, target: Target) -> Array:
        error = likelihood.residual(state, target, without=["unit"])
        inverse = likelihood.inverse_scale(state, target.data, target.structure.parts)
        own, noise = likelihood.whitened_own_columns(error, inverse, state, target)
        return cross(own, jnp.concatenate([own, noise]))

    sums = tiled(products, state, target).join(lambda values: values)

    def fit(state: State) -> tuple[Array, Array]:
        factor = cholesky(add_diagonal(sums[:, :-1], 1 / state.unit_variance[:, None]))
        return factor, solve_triangular(factor, sums[:, -1])

    def log_evidence(state: State) -> Array:
        factor, explained = fit(state)
        return (explained**2).sum() / 2 - log_diagonal(factor).sum()

    state = _walk_variances(key_walk, state, target, slice(1, None), log_evidence)
    factor, explained = fit(state)
    unit = solve_triangular(factor, explained + normal(key_units, explained.shape), transposed=True)
    return trade_with_common(key_trade, state._replace(unit=unit), target)


def trade_with_common(rng_key: Key, state: State, target: Target) -> State:
    """Draw the amount that moves from the units' deviations to each common slope."""
    twins, active = target.prior.own[Controls().name]["twins"], target.data.active
    if not len(state.common) or all_of(target.structure.parts, Constraint):
        return state
    own, common = 1 / state.unit_variance[1:], 1 / state.common_variance[twins]
    pull = own * (state.unit[1:] * active).sum(1)
    pull += common * (target.prior.common_mean - state.common)[twins]
    precision = own * active.sum() + common
    amount = pull / precision + normal(rng_key, pull.shape) / jnp.sqrt(precision)
    amount = jnp.where(twins >= 0, amount, 0.0)
    return state._replace(
        common=jnp.asarray(state.common).at[twins].add(amount),
        unit=jnp.asarray(state.unit).at[1:].add(-amount[:, None] * active),
    )
