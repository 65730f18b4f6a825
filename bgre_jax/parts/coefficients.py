"""The linear terms (intercept, lags, slopes and unit effects) and the stationarity constraint.

These parts only declare columns and their priors. The shared blocks draw the coefficients.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.tracing import either, larger
from bgre_jax.core.data import SPREAD_SCALE, Data, HalfCauchySpread, Hyperprior, Spread
from bgre_jax.core.part import Part
from bgre_jax.core.state import State
from bgre_jax.core.terms import Coefficient, Context, Memory, Term, root_mean_square
from bgre_jax.errors import InputError
from bgre_jax.parts.controls import leading_regressors

Stated = tuple[tuple[float, float], ...] | None
"""A user's prior mean and sd of each coefficient, in the data's units."""

_LARGEST_SD = 1e150
"""The largest prior sd whose square does not overflow."""

_SLOPE_SHRINKAGE = 0.05

_USUAL_SD = 0.5
"""The prior median of a half-Cauchy sd of the units' coefficients, in standardised units."""


@dataclass(frozen=True)
class Intercept(Part):
    """Each group's effect, or the loadings of its effects under a fixed prior.

    Attributes
    ----------
    is_absorbed
        Whether the model has flat unit effects, which absorb it. It is then fixed at 0.
    is_alone
        Whether there is one group and no period effect, so that it needs no hierarchical prior.
    """

    is_absorbed: bool = False
    is_alone: bool = False
    is_linear = True

    def terms(self, context: Context) -> dict[str, list[Term]]:
        effects, scales = context.effects, context.scales
        if effects is not None and len(effects.loadings):
            return {"grouped": [Term("one", centre=1 - loading) for loading in effects.loadings]}
        if self.is_absorbed or (effects is not None and context.by_period):
            prior = Coefficient(Spread.fixed(0.0))
        elif effects is not None:
            prior = Coefficient(Spread.fixed(effects.variance[0]))
        elif self.is_alone:
            prior = Coefficient(Spread.fixed(scales.levels**2))
        else:
            scale = larger(SPREAD_SCALE, scales.explained)
            spread = Spread.unknown(larger(scales.effects, 0.1), scale=scale)
            prior = Coefficient(spread, mean_variance=scales.levels**2)
        return {"grouped": [Term("one", prior)]}


@dataclass(frozen=True)
class Lags(Part):
    """The outcome's lags, whose coefficients ``rho`` are by default centred on a random walk."""

    count: int = 1
    scope: str = "common"
    stated: Stated = None
    is_linear = True

    def terms(self, context: Context) -> dict[str, list[Term]]:
        priors = [_weak_prior(float(at == 0), 1.0, self.scope) for at in range(self.count)]
        if self.stated:
            priors = [Coefficient(Spread.fixed(sd**2), mean) for mean, sd in self.stated]
        return {self.scope: [context.plain(f"lag {at + 1}", one) for at, one in enumerate(priors)]}


@dataclass(frozen=True)
class Slopes(Part):
    """The formula's regressors.

    The default prior is wide enough for each to explain all of the outcome. If `shrunk`, a common
    slope has a Cauchy shrinkage prior instead. With the scope ``"unit"``, a unit's slope is a
    common one plus its own deviation. If the model `has_controls`, only the `leading_regressors`
    have such deviations, whose sd is half-Cauchy, and a stated prior is that of the common slope.
    """

    count: int
    scope: str = "common"
    stated: Stated = None
    shrunk: bool = False
    has_controls: bool = False
    is_linear = True

    def terms(self, context: Context) -> dict[str, list[Term]]:
        scope = "grouped" if self.scope == "grouped" else "common"
        found: dict[str, list[Term]] = {scope: [], "unit": []}
        leading = leading_regressors(context) if self.has_controls else []
        for at in range(self.count):
            values = context.raw[source := f"regressor {at + 1}"][context.rows]
            scale = root_mean_square(values - values.mean())
            scale = either(scale > 0, scale, 1.0)
            shared, own = _weak_prior(0.0, context.scales.levels**2, scope), Spread.unknown(0.1)
            if self.stated:
                mean, sd = (one * (scale / context.scales.outcome) for one in self.stated[at])
                if isinstance(sd, float) and sd > _LARGEST_SD:
                    raise InputError(
                        f"The prior of the slope of {source} is too wide to compute with, since "
                        "that regressor is so much larger than the outcome. Rescale one of them."
                    )
                own = Spread.fixed(sd**2)
                is_of_units = self.scope == "unit" and not self.has_controls
                shared = Coefficient(Spread.fixed(0.0) if is_of_units else own, mean)
            elif self.shrunk and scope == "common":
                shared = Coefficient(Spread.cauchy(_SLOPE_SHRINKAGE))
            found[scope].append(context.plain(source, shared)._replace(scale=scale))
            if self.has_controls:
                own = HalfCauchySpread.of(0.01, _USUAL_SD)
            if self.scope == "unit" and (source in leading or not self.has_controls):
                term = context._replace(by_period=False).plain(source, Coefficient(own))
                found["unit"].append(term._replace(scale=scale))
        return found


@dataclass(frozen=True)
class UnitEffects(Part):
    """An effect for each unit: fixed (a flat prior), or random (normal, of unknown variance).

    `stated` is the shape and scale of that variance's inverse gamma prior, in the data's units.
    """

    is_flat: bool = False
    stated: tuple[float, float] | None = None
    is_half_cauchy: bool = False
    is_linear = True

    def terms(self, context: Context) -> dict[str, list[Term]]:
        spread = Spread.unknown(start := larger(context.scales.effects, 0.1))
        if self.is_flat:
            spread = Spread.fixed(np.inf)
        elif self.is_half_cauchy:
            spread = HalfCauchySpread.of(0.01, _USUAL_SD)
        elif self.stated:
            shape, scale = self.stated
            spread = Spread.unknown(start, shape, scale / context.scales.outcome**2)
        return {"unit": [Term("one", Coefficient(spread))]}


@dataclass(frozen=True)
class UnitMeans(Part):
    """Each unit's means of the regressors, as further regressors (Mundlak, 1978).

    The means are over the periods whose outcome and lag are known. They leave out the first, whose
    regressors moved the first outcome, which the likelihood conditions on.
    """

    is_linear = True

    def first_memory(self, outcome: Array, regressors: Array) -> Array:
        is_row = ~jnp.isnan(jnp.diff(outcome, axis=0, prepend=jnp.nan))
        return jnp.nanmean(jnp.where(is_row, regressors, jnp.nan), axis=1)

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        return {f"mean of regressor {at}": mean for at, mean in enumerate(memory.own[self.name], 1)}

    def terms(self, context: Context) -> dict[str, list[Term]]:
        """Omit the mean of a regressor that is constant within units, or has one mean in all."""
        terms, prior = [], _weak_prior(0.0, context.scales.levels**2, "common")
        for name, means in context.raw.items():
            if name.startswith("mean of regressor"):
                rows = context.rows & ~np.isnan(means)
                own, means = context.raw[name.removeprefix("mean of ")][rows], means[rows]
                between, within = map(root_mean_square, (means - means[:1], own - means))
                if min(between, within) > 1e-9 * root_mean_square(own):
                    terms.append(context.plain(name, prior)._replace(scale=float(means.std())))
        return {"common": terms}


@dataclass(frozen=True)
class Initial(Part):
    """Each unit's first outcome as a regressor, for initial conditions (Wooldridge, 2005)."""

    is_linear = True

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        return {"initial": memory.first}

    def terms(self, context: Context) -> dict[str, list[Term]]:
        return {"common": [context.plain("initial")]}


def _weak_prior(mean: float, variance: float, scope: str) -> Coefficient:
    """A weak normal prior on a common coefficient, or on the mean of the groups' coefficients."""
    if scope == "grouped":
        return Coefficient(Spread.unknown(0.1), mean, variance)
    return Coefficient(Spread.fixed(variance), mean)


_FIRST_RHO = 0.9
"""Where a chain starts if the prior mean of ``rho`` is not stationary."""


@dataclass(frozen=True)
class Stationary(Part):
    """The constraint that each group's autoregression is stationary.

    Every root of the lag polynomial must lie outside the unit circle. ``Prior(stationary=True)``
    adds this part.

    Attributes
    ----------
    count, is_grouped
        The number of lags, and whether their coefficients differ by group.

    Examples
    --------
    >>> isinstance(bg.parts.Stationary(), bg.parts.Constraint)
    True
    """

    count: int = 1
    is_grouped: bool = False
    is_linear = True
    reads_rows = False

    def constants(self, context: Context, data: Data) -> np.ndarray:
        """The lags' positions among their scope's columns."""
        first = len(Intercept().terms(context)["grouped"]) if self.is_grouped else 0
        return first + np.arange(self.count, dtype=np.int32)

    def margin(self, state: State, prior: Hyperprior) -> Array:
        columns = state.group if self.is_grouped else state.common[:, None]
        return stationary_margin(jnp.take(columns, prior.own[self.name], 0))

    def enter(self, state: State, prior: Hyperprior) -> State:
        name, lags = "group" if self.is_grouped else "common", prior.own[self.name]
        old = jnp.asarray(getattr(state, name))
        new = old.at[lags].set(0.0).at[lags[0]].set(_FIRST_RHO)
        return state._replace(**{name: jnp.where(self.margin(state, prior) > 0, old, new)})


def stationary_margin(rho: Array) -> Array:
    """(K,) A margin that is positive where (lags, K) coefficients are stationary.

    The Durbin-Levinson recursion, run backwards, gives partial autocorrelations that must lie
    within (-1, 1). The condition on the first is replaced by the lag polynomial's being positive at
    1 and -1, which is linear in the coefficients.
    """
    lags = np.arange(len(rho))
    ends = 1 - jnp.maximum(rho.sum(0), (-1.0) ** (lags + 1) @ rho)

    def drop_last_lag(carry: tuple[Array, Array], at: Array) -> tuple[tuple[Array, Array], None]:
        rho, least = carry
        room = 1 - jnp.abs(rho[at])
        last = jnp.where(room > 0, rho[at], 0.0)
        return ((rho + last * rho[at - 1 - lags]) / (1 - last**2), jnp.minimum(least, room)), None

    if len(rho) == 1:
        return ends
    return jax.lax.scan(drop_last_lag, (rho, ends), jnp.asarray(lags[:0:-1]))[0][1]
