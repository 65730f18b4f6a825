"""How close one replication's estimates come to its truth."""

from collections.abc import Sequence

import numpy as np

from bgre_jax.estimation.convergence import COUNT_LIMITS
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.estimation.partition import point_partition
from bgre_jax.families.base import Family, Posterior
from bgre_jax.studies.simulation.replicates import Replicate

ESTIMATES: tuple[str, ...] = (
    *("rho_rmse", "rho_bias", "rho_std", "rho_avg_length", "rho_coverage"),
    *("alpha_bias", "avg_k"),
)
FORECASTS: tuple[str, ...] = (
    "rmsfe",
    "error",
    "error_std",
    "avg_length",
    "coverage",
    "lps",
    "crps",
)
DIAGNOSTICS = ("rho_ess", "rho_r_hat")

Metrics = dict[str, float]


def posterior_metrics(
    family: Family, fits: Sequence[tuple[Posterior, Replicate]], n_draws: int, *, accuracy: bool
) -> list[Metrics]:
    """The `ESTIMATES` and `DIAGNOSTICS` that the truth allows, for fits of one model.

    Those by unit use `n_draws`.
    """
    results, rhos = [], []
    for posterior, replicate in fits:
        draws = family.parameters(posterior, [f"x{at}" for at in range(replicate.x.shape[2])]).draws
        results.append(_estimates(family, posterior, draws, replicate, n_draws, accuracy))
        if "rho" in draws:
            rhos.append(draws["rho"])
    if rhos:
        # One call for the batch takes half the time of one for each fit.
        stacked = np.stack(rhos, axis=-1)
        for found, *values in zip(results, ess_bulk(stacked), r_hat(stacked), strict=True):
            found.update(zip(DIAGNOSTICS, values, strict=True))
            found["rho_agreement"] = found["rho_r_hat"] <= COUNT_LIMITS[0]
    return results


def _estimates(
    family: Family,
    posterior: Posterior,
    draws: dict[str, np.ndarray],
    replicate: Replicate,
    n_draws: int,
    accuracy: bool,
) -> Metrics:
    states, found = posterior.draws.spaced(n_draws), {"avg_k": draws["n_groups"].mean()}
    if "rho" in draws:
        found |= rho_metrics(draws["rho"], replicate.rho)
    if replicate.effects is not None:
        effects = family.mean_effects(posterior, states)
        if "initial" in draws:
            y = replicate.y[posterior.units]
            effects += draws["initial"].mean() * y[np.arange(len(y)), np.isnan(y).argmin(1)].mean()
        truth = replicate.effects[posterior.units][:, posterior.design.steps].mean(0)
        varies = states.along("row")
        found["alpha_bias"] = (effects - truth).mean() if varies else (effects - truth)[-1]
    if accuracy and replicate.groups is not None:
        from sklearn.metrics import adjusted_rand_score

        labels = np.asarray(states.labels)[:, : len(posterior.units)]
        found |= group_accuracy(labels, truth := replicate.groups[posterior.units])
        found["adjusted_rand"] = adjusted_rand_score(
            truth, point_partition(labels.astype(np.int32)).groups
        )
    return found


def rho_metrics(draws: np.ndarray, truth: float | None) -> Metrics:
    """Summaries of (chain, draw) values of `rho`, with a central 95% interval."""
    # The usual interpolation pulls both ends inwards, which shows in a mean over replications.
    lower, upper = np.quantile(draws, [0.025, 0.975], method="normal_unbiased")
    found = {"rho_std": draws.std(), "rho_avg_length": upper - lower}
    if truth is not None:
        found["rho_bias"] = draws.mean() - truth
        found["rho_rmse"] = np.sqrt(((draws - truth) ** 2).mean())
        found["rho_coverage"] = lower <= truth <= upper
    return found


def group_accuracy(labels: np.ndarray, truth: np.ndarray) -> Metrics:
    """The share of each true group that has its label, over (S, N) draws matched one by one."""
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
    """The scores of point forecasts, from forecast less outcome."""
    return {
        "rmsfe": np.sqrt((errors**2).mean()),
        "error": errors.mean(),
        "error_std": errors.std(),
    }
