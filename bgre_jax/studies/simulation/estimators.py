"""A study's estimators that have no posterior, and a user's own estimators and metrics.

The runner uses four methods of an estimator: ``describe``, ``check``, ``bytes_needed`` and ``run``.
A saved study records what ``describe`` returns, which includes the names of classes and fields.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation import gfe, gmm, within
from bgre_jax.estimation.grouping import kmeans_groups
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.panel.messages import quoted
from bgre_jax.studies.simulation import metrics, replicates
from bgre_jax.studies.simulation.designs import Simulation
from bgre_jax.studies.simulation.metrics import (
    Estimate,
    Metrics,
    ReplicationResult,
    estimate_metrics,
    grouping_metrics,
)
from bgre_jax.studies.simulation.replicates import Failure, Function, Key, Replicate

_MOST_GROUPS = 10


@dataclasses.dataclass(frozen=True)
class Classical(abc.ABC):
    """A frequentist estimator, fitted to one panel at a time."""

    def describe(self) -> str:
        """Text that identifies the estimator and its options in a study's folder."""
        return repr(self)

    def check(self, replicate: Replicate) -> None:
        """Refuse a panel that the estimator cannot take: by default, an unbalanced one."""
        if np.isnan(replicate.y).any() or np.isnan(replicate.x[:, 1:]).any():
            raise InputError("It needs a panel without missing values. Leave it out of models.")

    def bytes_needed(self, replicate: Replicate) -> int:
        """Estimate the memory that one replication of a batch takes."""
        return replicate.y.nbytes + replicate.x.nbytes

    def run(self, panels: Sequence[Replicate]) -> list[ReplicationResult | str]:
        """Return each replication's result, or the reason why it failed."""
        results: list[ReplicationResult | str] = []
        for replicate in panels:
            try:
                self.check(replicate)
                results.append(self.fit(replicate))
            except InputError as error:
                results.append(str(error))
        return results

    @abc.abstractmethod
    def fit(self, replicate: Replicate) -> ReplicationResult:
        """Fit one panel and compute its metrics."""


@dataclasses.dataclass(frozen=True)
class FixedEffects(Classical):
    """Grouped fixed effects (Bonhomme and Manresa, 2015), with the true K or that of least AIC."""

    algorithm: str
    starts: int
    jumps: int | None = None
    n_groups: Literal["true"] | None = None

    def check(self, replicate: Replicate) -> None:
        """Also refuse a panel with too few observations for the largest number of groups."""
        super().check(replicate)
        n_units, n_periods = len(replicate.y), replicate.y.shape[1] - 2
        most = max(self._group_counts(replicate))
        if (n_units - most) * n_periods <= n_units + 1 + replicate.x.shape[2]:
            raise InputError(f"The panel is too small for {most} groups. Simulate a larger one.")

    def _group_counts(self, replicate: Replicate) -> Sequence[int]:
        if self.n_groups and replicate.groups is None:
            raise InputError("It takes the true number of groups. Give the simulation some.")
        return [int(replicate.groups.max()) + 1] if self.n_groups else range(1, _MOST_GROUPS + 1)

    def fit(self, replicate: Replicate) -> ReplicationResult:
        """Fit each candidate number of groups, and forecast with the last period's effects."""
        y = replicate.y[:, 1:]
        x = np.concatenate([replicate.y[:, :-1, None], replicate.x[:, 1:]], axis=2)
        options: dict[str, Any] = {"algorithm": self.algorithm, "seed": replicate.short_seed}
        options |= {"starts": self.starts, "jumps": self.jumps}
        counts = self._group_counts(replicate)
        # One call for each count, since a joint call pads all arrays to the largest count.
        fits = [gfe.estimate(y[:, :-1], x[:, :-1], [count], **options)[0] for count in counts]
        fit = fits[int(gfe.criteria(fits)["aic"].argmin())]
        mean = fit.last_effects[fit.groups] + x[:, -1] @ fit.coefficients
        point = Estimate(fit.coefficients[0], _slopes(fit.coefficients), fit.groups + 1, mean)
        found = metrics.point_metrics(mean - y[:, -1]) | estimate_metrics(point, replicate)
        if replicate.effects is not None:
            found["alpha_bias"] = (fit.effects[fit.groups] - replicate.effects[:, 1:-1]).mean()
        if replicate.groups is not None:
            found |= grouping_metrics(fit.groups[None], fit.groups, replicate.groups)
        return ReplicationResult(found | {"avg_k": len(fit.effects)}, point)


@dataclasses.dataclass(frozen=True)
class ArellanoBond(Classical):
    """Difference GMM (Arellano and Bond, 1991), as in `bgre_jax.gmm`. It gives no forecast."""

    steps: int = 1

    def check(self, replicate: Replicate) -> None:
        """Refuse a panel that is too short to have an instrument."""
        if replicate.y.shape[1] < 4:
            raise InputError("It needs three periods to fit. Simulate a longer panel.")

    def fit(self, replicate: Replicate) -> ReplicationResult:
        """Estimate the coefficients, with standard errors and normal 95% intervals."""
        fit = gmm.estimate(replicate.y[:, :-1], replicate.x[:, :-1], steps=self.steps)
        return _with_intervals(fit.coefficients, fit.covariance, replicate)


@dataclasses.dataclass(frozen=True)
class Within(Classical):
    """Two-way fixed effects with one lag, as in `bgre_jax.within`. It gives no forecast."""

    def check(self, replicate: Replicate) -> None:
        """Take any panel, with or without gaps."""

    def fit(self, replicate: Replicate) -> ReplicationResult:
        """Estimate the coefficients, with standard errors and normal 95% intervals."""
        y, x = replicate.y[:, :-1], replicate.x[:, :-1]
        rows = ~np.isnan(np.diff(y, prepend=np.nan)) & ~np.isnan(x).any(2)
        fit = within.estimate(y, x, rows, 1, period_effects=True)
        return _with_intervals(fit.coefficients, fit.covariance, replicate)


def _with_intervals(
    coefficients: np.ndarray, covariance: np.ndarray, replicate: Replicate
) -> ReplicationResult:
    errors = np.sqrt(np.diag(covariance))
    point = Estimate(
        coefficients[0], _slopes(coefficients), rho_se=errors[0], slopes_se=_slopes(errors)
    )
    return ReplicationResult(estimate_metrics(point, replicate), point)


@dataclasses.dataclass(frozen=True)
class KMeans(Classical):
    """k-means on each unit's series of outcomes. Its only metrics are those of the groups."""

    n_groups: int

    def check(self, replicate: Replicate) -> None:
        """Refuse a panel without true groups."""
        if replicate.groups is None:
            raise InputError("It is judged against the true groups. Give the simulation some.")

    def fit(self, replicate: Replicate) -> ReplicationResult:
        """Cluster the fitted periods, and compare the clusters with the true groups."""
        labels = kmeans_groups(replicate.y[:, 1:-1], self.n_groups, replicate.short_seed)
        found = metrics.group_accuracy(labels[None], replicate.groups)
        return ReplicationResult(found, Estimate(groups=labels + 1))


def _slopes(coefficients: np.ndarray) -> np.ndarray | None:
    return coefficients[1:] if len(coefficients) > 1 else None


# A user's own estimators and metrics.


@dataclasses.dataclass(frozen=True)
class OwnEstimator:
    """A user's function from a key and a sample to an `Estimate`. It acts as a `Classical`."""

    label: str
    function: Callable[[jax.Array, Simulation], Estimate]

    @functools.cached_property
    def _function(self) -> Function:
        return Function(self.function)

    def describe(self) -> str:
        """Name the estimator. A change in what it computes shows only in its `signature`."""
        return f"the function {self.label!r}"

    def signature(self, replicate: Replicate) -> str:
        """Its rounded result on one panel, by which a folder detects a changed function."""
        return _rounded(self._estimates([replicate])[0])

    def check(self, replicate: Replicate) -> None:
        """Accept any panel. The function's results are validated in every batch."""

    def bytes_needed(self, replicate: Replicate) -> int:
        """Guess the memory that one replication of a batch takes."""
        return 16 * (replicate.y.nbytes + replicate.x.nbytes)

    def run(self, panels: Sequence[Replicate]) -> list[ReplicationResult | str]:
        """Return each replication's result, or the reason why it failed."""
        results: list[ReplicationResult | str] = []
        densities = {}
        for replicate, estimate in zip(panels, self._estimates(panels), strict=True):
            if isinstance(estimate, str):
                results.append(estimate)
                continue
            found = estimate_metrics(estimate, replicate)
            if estimate.groups is not None:
                labels = pd.factorize(estimate.groups)[0]
                found["avg_k"] = labels.max() + 1
                if replicate.groups is not None:
                    found |= grouping_metrics(labels[None], labels, replicate.groups)
            if estimate.mean is not None and len(units := metrics.scored_units(replicate, 1)):
                mean, outcome = estimate.mean[units], replicate.y[units, -1]
                found |= metrics.point_metrics(mean - outcome)
                if estimate.sd is not None:
                    loc, scale = mean[:, None, None], estimate.sd[units, None, None]
                    densities[len(results)] = Mixture(np.ones(1), loc, scale), outcome[:, None]
            results.append(ReplicationResult(found, estimate))
        for at, scores in zip(densities, metrics.scores([*densities.values()]), strict=True):
            results[at].metrics.update(scores)  # type: ignore[union-attr]
        return results

    def _estimates(self, panels: Sequence[Replicate]) -> list[Estimate | str]:
        results = self._function.each([(Key(*one.seed), one.sample()) for one in panels])
        try:
            return [
                f"The estimator raised {result}"
                if isinstance(result, Failure)
                else _checked(result, replicate)
                for result, replicate in zip(results, panels, strict=True)
            ]
        except InputError as error:
            raise InputError(f"The estimator {quoted(self.label)} {error}") from None


class OwnMetrics:
    """A user's metrics: named functions of an `Estimate` and the true `Simulation`."""

    def __init__(self, functions: Any) -> None:
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(
            isinstance(name, str) and name and callable(one) for name, one in functions.items()
        ):
            raise InputError(
                "metrics must map names to functions, as in "
                "{'rho_mse': lambda estimate, truth: (estimate.rho - truth.rho) ** 2}."
            )
        if taken := next(filter(metrics.is_built_in, functions), None):
            raise InputError(f"A study has its own {quoted(taken)}. Give yours another name.")
        self.functions = {name: Function(function) for name, function in functions.items()}

    def signature(self, replicate: Replicate) -> str:
        """Their rounded values at a dummy estimate, by which a folder detects a change."""
        last = np.nan_to_num(replicate.y[:, -2])
        slopes, groups = np.full(replicate.x.shape[2], 0.3), 1 + np.arange(len(last)) % 2
        probe = Estimate(np.float64(0.3), slopes, groups, last, 1 + last**2, 0.1, slopes / 2)
        return _rounded([one.one(probe, replicate.truth) for one in self.functions.values()])

    def of(self, calls: Sequence[tuple[Estimate, Simulation]]) -> list[Metrics | str]:
        """Return each replication's values, or the reason why one of the functions failed."""
        results: list[Any] = [{} for _ in calls]
        for name, function in self.functions.items():
            for at, value in enumerate(function.each(calls)):
                if isinstance(value, Failure):
                    # A metric that failed only because a field is None is left out, as a built-in
                    # one is. It is faulty if it fails alike with those fields filled in.
                    filled = _filled(*calls[at])
                    if filled is None or value.recurs_in(function.one(*filled)):
                        results[at] = f"The metric {quoted(name)} raised {value}"
                elif value is not None and not isinstance(results[at], str):
                    results[at][name] = _number(name, value)
        return results


def _filled(estimate: Estimate, truth: Simulation) -> tuple[Estimate, Simulation] | None:
    """Put dummy values in the fields that are None. Return None if there are no such fields."""
    if all(value is not None for value in (*estimate, *vars(truth).values())):
        return None
    shape = np.shape(truth.y)
    ones, slopes = np.ones(shape[0]), np.ones(np.shape(truth.x)[2:] or 1)  # type: ignore[arg-type]
    dummies = {"rho": np.float64(0.3), "slopes": slopes, "groups": 1 + np.arange(shape[0]) % 2}
    dummies |= {"rho_se": np.float64(0.1), "slopes_se": slopes}
    dummies |= {"mean": ones, "sd": ones, "x": np.ones((*shape, 1)), "effects": np.ones(shape)}

    def absent(fields: Mapping[str, Any]) -> dict[str, Any]:
        return {name: dummies[name] for name, value in fields.items() if value is None}

    filled_truth = dataclasses.replace(truth, **absent(vars(truth)))
    return estimate._replace(**absent(estimate._asdict())), filled_truth


def _number(name: str, value: Any) -> float:
    if np.shape(value) or np.asarray(value).dtype.kind not in "biuf":
        raise InputError(
            f"The metric {quoted(name)} gave {np.asarray(value).dtype} of shape {np.shape(value)}. "
            "Return one number, such as a mean over the units."
        )
    return float(value)


def _checked(result: Any, replicate: Replicate) -> Estimate | str:
    """Validate a user's estimate. A wrong shape raises, and a bad value fails the replication."""
    if not isinstance(result, Estimate):
        raise InputError(f"returned a {type(result).__name__}. Return bg.studies.Estimate(...).")
    n_units, names = len(replicate.y), ("rho", "slopes", "mean", "sd")
    rho, slopes, mean, sd = (replicates.as_numbers(getattr(result, name), name) for name in names)
    groups = None if result.groups is None else np.asarray(result.groups)
    if all(value is None for value in result):
        raise InputError("returned an empty Estimate. Give it rho, slopes, groups or mean.")
    if sd is not None and mean is None:
        raise InputError("gave an sd but no mean. Give the forecasts' means too.")
    if rho is not None and rho.size != 1:
        raise InputError(f"gave rho of shape {rho.shape}. Give one number.")
    for name, values in {"groups": groups, "mean": mean, "sd": sd}.items():
        if values is not None and values.shape != (n_units,) and (values.ndim or name == "groups"):
            raise InputError(
                f"gave {name} of shape {values.shape}. Give one for each of the {n_units} units."
            )
    rho_se = _standard_errors(result, "rho", 1)
    slopes_se = _standard_errors(result, "slopes", replicate.x.shape[2])
    mean, sd = (None if one is None else np.full(n_units, one) for one in (mean, sd))
    scored = metrics.scored_units(replicate, 1)
    if groups is not None and pd.isna(groups).any():
        return "The estimator left a unit without a group."
    if mean is not None and not np.isfinite(mean[scored]).all():
        return "The estimator gave a forecast that is not finite."
    if sd is not None and not (np.isfinite(sd) & (sd > 0))[scored].all():
        return "The estimator gave an sd that is not a positive number."
    slopes = None if slopes is None else replicates.mean_slopes(slopes, replicate.x)
    if any(one is not None and not (one >= 0).all() for one in (rho_se, slopes_se)):
        return "The estimator gave a standard error that is negative or not a number."
    rho, rho_se = (None if one is None else one.ravel()[0] for one in (rho, rho_se))
    return Estimate(rho, slopes, groups, mean, sd, rho_se, slopes_se)


def _standard_errors(result: Estimate, name: str, size: int) -> np.ndarray | None:
    """Check the shape of the standard errors of ``rho`` or ``slopes``, and flatten them."""
    if (errors := replicates.as_numbers(getattr(result, f"{name}_se"), f"{name}_se")) is None:
        return None
    if getattr(result, name) is None:
        raise InputError(f"gave {name}_se but no {name}. Give the estimate too.")
    if errors.size != size:
        raise InputError(
            f"gave {name}_se of shape {errors.shape}. Give {size}, one for each coefficient."
        )
    return errors.ravel()


def _rounded(values: Any) -> str:
    """Format results to six digits, which are the same on every machine."""
    leaves = (np.ravel(leaf) for leaf in jax.tree.leaves(values))
    return repr([[f"{x:.6g}" if one.dtype.kind == "f" else str(x) for x in one] for one in leaves])
