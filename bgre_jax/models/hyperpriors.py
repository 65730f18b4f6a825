"""The prior in standardised units: the default one, the paper's, and a user's changes to them."""

from typing import Any, NamedTuple

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.models.design import Term
from bgre_jax.models.effects import PAPER_UNIT_EFFECTS, Effects
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, entries
from bgre_jax.models.state import Hyperprior, Spread

_SPREAD_SCALE = 0.01
_SHRINKAGE, _SLOPE_SHRINKAGE = 0.015, 0.05
_CONCENTRATION = (1.0, 10.0)
"""The data hardly tell a group from two copies of it, so a rate near 1 lets copies multiply."""


class Scales(NamedTuple):
    """What a prior takes from the data. All but `outcome` are in units of `outcome`.

    Attributes
    ----------
    outcome
        The sd of the outcome's changes.
    levels
        The sd of the outcome, but at least 1.
    effects, strata
        The variance of the units' effects under a within estimate, and of the strata's.
    floor
        The default least error variance.
    n_units
    """

    outcome: float
    levels: float
    effects: float
    strata: float
    floor: float
    n_units: int


def build_hyperprior(
    model: Model,
    prior: Prior,
    terms: dict[str, list[Term]],
    scales: Scales,
    effects: Effects | None,
    gaps: np.ndarray,
    n_named: int,
) -> Hyperprior:
    """The prior of every parameter. `prior` is `in_force`, and `gaps` are those of `Data`."""
    stated = _stated_coefficients(prior, terms, scales.outcome)
    rules = _Rules(model, prior, scales, effects, stated)
    common = [rules.common(term) for term in terms["common"]]
    grouped = [rules.grouped(term) for term in terms["grouped"]]
    profile, path = np.maximum(gaps, 1.0), _learned(start=max(scales.effects, 0.1))
    if model.effects == "varying":
        profile = np.ones(len(gaps))
        if effects is not None:
            profile[gaps > 0], path = effects.variance, _fixed(1.0)
    return Hyperprior(
        common_mean=np.array([mean for mean, _ in common], float),
        common=_stack([spread for _, spread in common]),
        group_mean=np.array([mean for mean, _, _ in grouped], float),
        group_mean_variance=np.array([variance for _, variance, _ in grouped], float),
        group=_stack([spread for _, _, spread in grouped]),
        unit=_stack([rules.unit(term) for term in terms["unit"]]),
        path=Spread(*map(np.asarray, path)),
        path_profile=profile,
        shock=Spread(*map(np.asarray, _learned(start=0.1))),
        n_named=np.int32(n_named),
        **_variance_fields(prior, scales),
        **_concentration_fields(prior, scales.n_units),
    )


class _Rules(NamedTuple):
    """The prior of a term's coefficient in each scope. `stated` has a user's mean and variance."""

    model: Model
    prior: Prior
    scales: Scales
    effects: Effects | None
    stated: dict[int, tuple[float, float]]

    def common(self, term: Term) -> tuple[float, tuple]:
        """Its mean and the spread of its variance."""
        if term.kind in ("history", "curves", "changes", "season"):
            return 0.0, _cauchy(_SHRINKAGE)
        if term.source not in self.stated:
            if term.kind == "regressors" and self.model.history:
                return 0.0, _cauchy(_SLOPE_SHRINKAGE)
            mean, variance = self._weak(term)
            return mean, _fixed(variance)
        mean, variance = self.stated[term.source]
        is_by_unit = term.kind == "regressors" and self.model.slopes == "unit"
        return mean, _fixed(0.0 if is_by_unit else variance)

    def grouped(self, term: Term) -> tuple[float, float, tuple]:
        """The mean and variance of the groups' mean, and the spread of their variance."""
        if term.kind == "loading":
            return 0.0, 0.0, _fixed(1.0)
        if term.kind == "one":
            return self._intercept()
        if term.source in self.stated:
            mean, variance = self.stated[term.source]
            return mean, 0.0, _fixed(variance)
        return *self._weak(term), _learned(start=0.1)

    def unit(self, term: Term) -> tuple:
        """The spread of the units' variance."""
        if term.kind == "one" and self.model.unit_effects == "flat":
            return _fixed(np.inf)
        if term.source in self.stated:
            return _fixed(self.stated[term.source][1])
        start = max(self.scales.effects, 0.1) if term.kind == "one" else 0.1
        if term.kind == "one" and self.prior.base == "paper" and self.model.partition == "none":
            shape, scale = PAPER_UNIT_EFFECTS
            return _learned(shape=shape, scale=scale / self.scales.outcome**2, start=start)
        return _learned(start=start)

    def _intercept(self) -> tuple[float, float, tuple]:
        model, scales = self.model, self.scales
        if model.unit_effects == "flat":
            return 0.0, 0.0, _fixed(0.0)
        if self.effects is not None:
            return 0.0, 0.0, _fixed(0.0 if model.effects == "varying" else self.effects.variance[0])
        if model.partition == "none" and model.period_effects is None:
            return 0.0, 0.0, _fixed(scales.levels**2)
        spread = _learned(scale=max(_SPREAD_SCALE, scales.strata), start=max(scales.effects, 0.1))
        return 0.0, scales.levels**2, spread

    def _weak(self, term: Term) -> tuple[float, float]:
        """Around a random walk, and wide enough for a regressor to explain all of the outcome."""
        if term.kind == "regressors":
            return 0.0, self.scales.levels**2
        return float(term.kind == "lags" and term.source == 1), 1.0


def _stated_coefficients(
    prior: Prior, terms: dict[str, list[Term]], outcome_scale: float
) -> dict[int, tuple[float, float]]:
    """The means and variances that the prior states, by raw column."""
    stated = {}
    for kind, name, normal in [("lags", "rho", prior.rho), ("regressors", "slopes", prior.slopes)]:
        columns = [term for term in terms["grouped"] + terms["common"] if term.kind == kind]
        if normal is None or not columns:
            continue
        means, sds = (np.array(entries(name, value, len(columns), "column")) for value in normal)
        if kind == "lags" and np.ndim(normal[0]) == 0:
            means[1:] = 0.0
        for term, mean, sd in zip(columns, means, sds, strict=True):
            factor = term.scale / outcome_scale if kind == "regressors" else 1.0
            stated[term.source] = mean * factor, (sd * factor) ** 2
    return stated


def _variance_fields(prior: Prior, scales: Scales) -> dict[str, Any]:
    floor = scales.floor
    if prior.variance_floor is not None:
        floor = prior.variance_floor / scales.outcome / scales.outcome
    shape, scale, mass = 1.0, 1.0, 1.0
    if prior.variance is not None:
        shape, scale = prior.variance[0], prior.variance[1] / scales.outcome / scales.outcome
        if floor > 0:
            from scipy.special import gammainc

            mass = max(gammainc(shape, scale / floor), 1e-300)
    return {
        "variance_shape": np.float64(shape),
        "variance_scale": np.float64(scale),
        "variance_floor": np.float64(floor),
        "variance_scale_learned": np.bool_(prior.variance is None),
        "variance_log_mass": np.log(np.float64(mass)),
    }


def _concentration_fields(prior: Prior, n_units: int) -> dict[str, Any]:
    stated = prior.concentration
    if prior.expected_groups is not None:
        stated = 2.0, _rate_for_groups(prior.expected_groups, n_units, shape=2.0)
    is_fixed = isinstance(stated, float)
    shape, rate = (stated, 1.0) if is_fixed else stated or _CONCENTRATION
    return {
        "concentration_shape": np.float64(shape),
        "concentration_rate": np.float64(rate),
        "concentration_learned": np.bool_(not is_fixed),
    }


def _rate_for_groups(expected: float, n_units: int, shape: float) -> float:
    """The rate of the concentration's Gamma prior under which the mean count is `expected`."""
    from scipy import optimize, special

    if expected > 0.99 * n_units:
        raise InputError(
            f"A prior's expected_groups must be below the number of units, {n_units}, "
            f"not {expected:g}."
        )
    nodes, weights = special.roots_genlaguerre(64, shape - 1)

    def excess(log_rate: float) -> float:
        concentration = nodes * np.exp(-log_rate)
        counts = special.digamma(concentration + n_units) - special.digamma(concentration)
        return weights @ (concentration * counts) / weights.sum() - expected

    return float(np.exp(optimize.brentq(excess, -np.log(1e3 * n_units), 40.0)))


def _fixed(value: float) -> tuple:
    return float(value), 1.0, 1.0, False


def _learned(*, start: float, shape: float = 1.0, scale: float = _SPREAD_SCALE) -> tuple:
    return float(start), shape, float(scale), True


def _cauchy(scale: float) -> tuple:
    """The spread that makes a normal coefficient Cauchy. It starts wide, to let data speak."""
    return _learned(shape=0.5, scale=scale**2 / 2, start=(10 * scale) ** 2)


def _stack(spreads: list[tuple]) -> Spread:
    value, shape, scale, learned = np.array(spreads, float).reshape(-1, 4).T
    return Spread(value, shape, scale, learned > 0)
