"""The metrics of one replication: errors in the parameters, the groups and the forecasts.

They are those of Zhang's (2020) tables, and a few more. Metrics of coefficients accept NumPy or
traced JAX arrays, so that the host and a compiled replication share one definition.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.estimation.convergence import COUNT_LIMITS
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.estimation.grouping import point_partition
from bgre_jax.families.base import Family, Origins, Posterior, family_of
from bgre_jax.families.choice import omitted_shocks, with_fallback
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.pool import pool
from bgre_jax.forecasting.scores import Evaluation, evaluate, summarise
from bgre_jax.models.options import Model
from bgre_jax.studies.simulation.replicates import Replicate

ESTIMATES: tuple[str, ...] = (
    *("rho_rmse", "rho_bias", "rho_std", "rho_avg_length", "rho_coverage"),
    *("alpha_bias", "avg_k"),
)
FORECASTS: tuple[str, ...] = (
    *("rmsfe", "error", "error_std"),
    *("avg_length", "coverage", "lps", "crps"),
)
DIAGNOSTICS = ("rho_ess", "rho_r_hat")

_OTHER_NAMES = re.compile(
    r"slope(_\d+)?_(rmse|point_rmse|bias|std|avg_length|coverage)|accuracy_group\d+|adjusted_rand"
    r"|rho_point_rmse|rho_agreement|failed|failure|replication|study|design|true_k|estimator"
)

N_FORECAST_DRAWS = 128
"""The number of posterior draws in a forecast's mixture, and in any summary by unit."""

_NORMAL_975 = 1.959963984540054

Metrics = dict[str, Any]


class Estimate(NamedTuple):
    """An estimator's result on one simulated panel. Each field adds the metrics that need it.

    Attributes
    ----------
    rho
        The coefficient of the outcome's first lag.
    slopes : (p,)
        The coefficients of the regressors. If each unit has a row of them, they are averaged.
    groups : (N,)
        Each unit's group, under any labels.
    mean, sd : (N,)
        Each unit's forecast of the held-out period. With `sd`, it is scored as a normal density.
    rho_se, slopes_se : (), (p,)
        Standard errors, which give normal 95% intervals. A Bayesian model has posterior sds here.

    Examples
    --------
    >>> def random_walk(key, sample):
    ...     return bg.studies.Estimate(rho=1.0, mean=sample.y[:, -1])
    >>> bg.study(designs=["dgp1"], models=[random_walk], reps=2)["metric"].tolist()
    ['rho_bias', 'rmsfe', 'error', 'error_std', 'rho_point_rmse']
    """

    rho: Any = None
    slopes: Any = None
    groups: Any = None
    mean: Any = None
    sd: Any = None
    rho_se: Any = None
    slopes_se: Any = None


class ReplicationResult(NamedTuple):
    """One replication's built-in metrics, and the estimate that is passed to a user's metrics."""

    metrics: Metrics
    estimate: Estimate


def is_built_in(name: str) -> bool:
    """Whether a study reserves this name for one of its own metrics or columns."""
    return name in (*ESTIMATES, *FORECASTS, *DIAGNOSTICS) or bool(_OTHER_NAMES.fullmatch(name))


def posterior_metrics(
    family: Family, fits: Sequence[tuple[Posterior, Replicate]], n_draws: int, *, grouped: bool
) -> list[ReplicationResult]:
    """Every metric but the forecasts' for one model's fits. Those by unit use `n_draws` draws."""
    results, rhos = [], []
    for posterior, replicate in fits:
        names = [f"x{at}" for at in range(replicate.x.shape[2])]
        draws = family.parameters(posterior, names).draws
        states = posterior.draws.spaced(n_draws)
        slopes = [draws[name] for name in names if draws.keys() >= {*names}]
        found = coefficient_metrics(draws.get("rho"), slopes, replicate)
        found.metrics["avg_k"] = draws["n_groups"].mean()
        if replicate.effects is not None:
            effects = family.mean_effects(posterior, states)
            found.metrics["alpha_bias"] = effects_bias(effects, draws, posterior, states, replicate)
        if grouped:
            found = with_groups(found, np.asarray(states.labels), posterior.units, replicate)
        results.append(found)
        rhos += [draws["rho"]] if "rho" in draws else []
    if rhos:
        # One call for the batch takes half the time of one for each fit.
        by_name = diagnostics(np.stack(rhos, axis=-1))
        for at, found in enumerate(results):
            found.metrics.update({name: values[at] for name, values in by_name.items()})
    return results


def effects_bias(
    effects: Any, draws: Metrics, posterior: Posterior, states: State, truth: Replicate
) -> Any:
    """The error of the units' mean intercept, given its (T,) posterior means `effects`.

    A term in the initial outcome counts as part of the intercept. The error is averaged over the
    fitted periods if the model's effects vary over time, and is otherwise that of the last.
    """
    if "initial" in draws:
        y = truth.y[posterior.units]
        first = y[np.arange(len(y)), namespace(y).isnan(y).argmin(1)]
        effects = effects + draws["initial"].mean() * first.mean()
    errors = effects - truth.effects[posterior.units][:, posterior.design.steps].mean(0)
    return errors.mean() if states.along("row") else errors[-1]


def diagnostics(rho: Any) -> Metrics:
    """The bulk ESS and R-hat of (chain, draw, ...) values, and whether R-hat is acceptable."""
    # Folded R-hat ranks distances from the median, of which the smallest two are equal in theory.
    # Rounding the draws to a grid makes that tie exact, so R-hat is the same on any device.
    rho = namespace(rho).rint(rho * 2.0**32)
    found = dict(zip(DIAGNOSTICS, (ess_bulk(rho), r_hat(rho)), strict=True))
    return found | {"rho_agreement": found["rho_r_hat"] <= COUNT_LIMITS[0]}


def coefficient_metrics(rho: Any, slopes: Sequence[Any], truth: Replicate) -> ReplicationResult:
    """Posterior means and metrics from (chain, draw) values of `rho`, if any, and of each slope."""
    found = {} if rho is None else draw_metrics("rho", rho, truth.rho)
    if truth.slopes is not None:
        for at, draws in enumerate(slopes):
            found |= draw_metrics(_slope_name(at), draws, truth.slopes[at])
    estimate = Estimate() if rho is None else Estimate(rho.mean(), rho_se=rho.std())
    if slopes:
        means, sds = namespace(slopes).array([(draws.mean(), draws.std()) for draws in slopes]).T
        estimate = estimate._replace(slopes=means, slopes_se=sds)
    return ReplicationResult(found, estimate)


def draw_metrics(name: str, draws: Any, truth: Any) -> Metrics:
    """A coefficient's posterior sd and central 95% interval, and with a `truth` its errors."""
    xp = namespace(draws)
    # Hyndman and Fan's (1996) type 9 quantiles are nearly unbiased for normal draws. The default
    # type 7 shortens the interval, which shows in a mean over replications.
    ranks = np.array([0.025, 0.975]) * (draws.size + 1 / 4) + 3 / 8
    lower, upper = xp.interp(ranks, np.arange(draws.size) + 1.0, xp.sort(draws.ravel()))
    found = {"std": draws.std(), "avg_length": upper - lower}
    if truth is not None:
        errors = draws - truth
        found = {"rmse": xp.sqrt((errors**2).mean()), "bias": errors.mean()} | found
        found["coverage"] = (lower <= truth) & (truth <= upper)
    return {f"{name}_{kind}": value for kind, value in found.items()}


def estimate_metrics(estimate: Estimate, truth: Replicate) -> Metrics:
    """The errors of point estimates of the coefficients, and their normal 95% intervals."""
    rows = [("rho", estimate.rho, estimate.rho_se, truth.rho)] * (estimate.rho is not None)
    if estimate.slopes is not None and truth.slopes is not None:
        errors = [None] * len(truth.slopes) if estimate.slopes_se is None else estimate.slopes_se
        names = map(_slope_name, range(len(errors)))
        rows += zip(names, estimate.slopes, errors, truth.slopes, strict=True)
    found = {}
    for name, value, error, true in rows:
        if true is not None:
            found[f"{name}_bias"] = value - true
        if error is not None:
            found |= {f"{name}_std": error, f"{name}_avg_length": 2 * _NORMAL_975 * error}
        if true is not None and error is not None:
            found[f"{name}_coverage"] = abs(value - true) <= _NORMAL_975 * error
    return found


def _slope_name(at: int) -> str:
    return f"slope_{at + 1}" if at else "slope"


def with_groups(
    found: ReplicationResult, labels: np.ndarray, units: np.ndarray, truth: Replicate
) -> ReplicationResult:
    """Add a point estimate of the partition, and its metrics, from (S, N) draws of labels."""
    labels, groups = labels[:, : len(units)].astype(np.int32), np.zeros(len(truth.y), int)
    groups[units] = 1 + point_partition(labels).groups
    accuracy = {}
    if truth.groups is not None:
        accuracy = grouping_metrics(labels, groups[units], truth.groups[units])
    return ReplicationResult(found.metrics | accuracy, found.estimate._replace(groups=groups))


def grouping_metrics(labels: np.ndarray, groups: np.ndarray, truth: np.ndarray) -> Metrics:
    """The `group_accuracy` of draws, and the adjusted Rand index (Hubert and Arabie, 1985)."""
    from sklearn.metrics import adjusted_rand_score

    return group_accuracy(labels, truth) | {"adjusted_rand": adjusted_rand_score(truth, groups)}


def group_accuracy(labels: np.ndarray, truth: np.ndarray) -> Metrics:
    """The share of each true group that is correctly classified, over (S, N) draws of labels.

    Each draw's labels are first matched to the true groups by solving an assignment problem.
    """
    from scipy.optimize import linear_sum_assignment

    sizes, n_labels = np.bincount(truth), int(labels.max()) + 1
    hits = np.zeros(len(sizes))
    for draw in labels:
        overlaps = np.bincount(truth * n_labels + draw, minlength=len(sizes) * n_labels)
        overlaps = overlaps.reshape(len(sizes), n_labels)
        groups, matches = linear_sum_assignment(overlaps, maximize=True)
        hits[groups] += overlaps[groups, matches]
    return {
        f"accuracy_group{group + 1}": hits[group] / (sizes[group] * len(labels))
        for group in np.flatnonzero(sizes)
    }


def point_metrics(errors: np.ndarray) -> Metrics:
    """The scores of point forecasts, whose `errors` are forecasts minus outcomes."""
    return {
        "rmsfe": np.sqrt((errors**2).mean()),
        "error": errors.mean(),
        "error_std": errors.std(),
    }


# Forecasts of the held-out period.


def scored_units(replicate: Replicate, lags: int) -> np.ndarray:
    """The units whose held-out outcome, its lags and its regressors are known."""
    lacks = np.isnan(replicate.y[:, -1 - lags :]).any(1) | np.isnan(replicate.x[:, -1]).any(1)
    return np.flatnonzero(~lacks)


def forecast(
    replicate: Replicate,
    models: Sequence[Model],
    fits: Sequence[Posterior],
    weights: Sequence[float] | None = None,
    *,
    is_automatic: bool = False,
) -> tuple[Mixture, np.ndarray]:
    """The pooled predictive mixtures of the fitted units that can be scored, and those units.

    With `is_automatic`, the models are the members of ``auto`` and forecast as in `fit`: each
    regression gains common shocks if it has none, and falls back on the last model, smoothing.
    """
    scored = scored_units(replicate, max(model.lags for model in models))
    units = functools.reduce(np.intersect1d, (fit.units for fit in fits), scored)
    if not len(units):
        raise InputError("No unit has the outcomes and regressors that a scored forecast needs.")
    fitted, x, parts = replicate.fitted(), replicate.x[units, -1:], []
    for model, fit in zip(models, fits, strict=True):
        shocks = omitted_shocks(model, fit, fitted) if is_automatic else None
        origins = Origins(fitted.of_units(units), fit.units.searchsorted(units), x, shocks=shocks)
        parts.append(
            family_of(model).predictive(fit, origins, replicate.short_seed, N_FORECAST_DRAWS)
        )
    if is_automatic:
        parts[:-1] = (with_fallback(one, parts[-1], np.array(False)) for one in parts[:-1])
    return pool(parts, weights).components(np.arange(len(units))), units


def scores(forecasts: Sequence[tuple[Mixture, np.ndarray]]) -> list[Metrics]:
    """Score pairs of mixtures and outcomes. Normal mixtures of equal weights take one call."""
    mixtures = [mixture for mixture, _ in forecasts]
    is_normal = all(mixture.is_normal and not mixture.link for mixture in mixtures)
    if is_normal and len({mixture.weight.tobytes() for mixture in mixtures}) == 1:
        parts = [(one.loc, np.broadcast_to(one.scale, one.loc.shape), y) for one, y in forecasts]
        loc, scale, outcomes = map(np.concatenate, zip(*parts, strict=True))
        cells = np.array(evaluate(Mixture(mixtures[0].weight, loc, scale), outcomes))
        edges = np.cumsum([len(y) for _, y in forecasts])[:-1]
        evaluations = [Evaluation(*part) for part in np.split(cells, edges, axis=1)]
    else:
        evaluations = [evaluate(mixture, outcomes) for mixture, outcomes in forecasts]
    return [{name: float(one[name]) for name in FORECASTS} for one in map(summarise, evaluations)]
