"""The estimators without a posterior that the paper's studies compare with."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.estimation.gfe.estimates import criteria, estimate
from bgre_jax.estimation.gmm import estimates as gmm
from bgre_jax.estimation.grouping import kmeans_groups
from bgre_jax.studies.simulation.metrics import (
    Estimate,
    Found,
    biases,
    group_accuracy,
    grouping_metrics,
    point_metrics,
)
from bgre_jax.studies.simulation.replicates import Replicate

_MOST_GROUPS = 10
_NORMAL_975 = 1.959963984540054


@dataclasses.dataclass(frozen=True)
class Classical(abc.ABC):
    """An estimator that takes one panel at a time, by default a balanced one."""

    def describe(self) -> str:
        """Text that determines the results, given the panels."""
        return repr(self)

    def check(self, replicate: Replicate) -> None:
        """Refuse a panel that the estimator cannot take."""
        if np.isnan(replicate.y).any() or np.isnan(replicate.x[:, 1:]).any():
            raise InputError("It needs a panel without missing values. Leave it out of models.")

    def bytes_needed(self, replicate: Replicate) -> int:
        """Roughly the memory that one replication of a batch takes."""
        return replicate.y.nbytes + replicate.x.nbytes

    def run(self, replicates: Sequence[Replicate]) -> list[Found | str]:
        """What each replication gave, or why it failed."""
        results: list[Found | str] = []
        for replicate in replicates:
            try:
                self.check(replicate)
                results.append(self.fit(replicate))
            except InputError as error:
                results.append(str(error))
        return results

    @abc.abstractmethod
    def fit(self, replicate: Replicate) -> Found:
        """What one replication gives."""


@dataclasses.dataclass(frozen=True)
class FixedEffects(Classical):
    """Grouped fixed effects, with the true number of groups or the one that AIC chooses."""

    algorithm: str
    starts: int
    jumps: int | None = None
    n_groups: Literal["true"] | None = None

    def check(self, replicate: Replicate) -> None:
        """See `Classical`."""
        super().check(replicate)
        n_units, n_periods = len(replicate.y), replicate.y.shape[1] - 2
        most = max(self._counts(replicate))
        if (n_units - most) * n_periods <= n_units + 1 + replicate.x.shape[2]:
            raise InputError(f"The panel is too small for {most} groups. Simulate a larger one.")

    def _counts(self, replicate: Replicate) -> Sequence[int]:
        if self.n_groups and replicate.groups is None:
            raise InputError("It takes the true number of groups. Give the simulation some.")
        return [int(replicate.groups.max()) + 1] if self.n_groups else range(1, _MOST_GROUPS + 1)

    def fit(self, replicate: Replicate) -> Found:
        """See `Classical`."""
        y = replicate.y[:, 1:]
        x = np.concatenate([replicate.y[:, :-1, None], replicate.x[:, 1:]], axis=2)
        options: dict[str, Any] = {"algorithm": self.algorithm, "seed": replicate.short_seed}
        options |= {"starts": self.starts, "jumps": self.jumps}
        counts = self._counts(replicate)
        # Alone, a small number of groups is searched in smaller arrays.
        fits = [estimate(y[:, :-1], x[:, :-1], [count], **options)[0] for count in counts]
        fit = fits[int(criteria(fits)["aic"].argmin())]
        mean = fit.last_effects[fit.groups] + x[:, -1] @ fit.coefficients
        point = Estimate(fit.coefficients[0], _slopes(fit.coefficients), fit.groups + 1, mean)
        found = point_metrics(mean - y[:, -1]) | biases(point, replicate)
        if replicate.effects is not None:
            found["alpha_bias"] = (fit.effects[fit.groups] - replicate.effects[:, 1:-1]).mean()
        if replicate.groups is not None:
            found |= grouping_metrics(fit.groups[None], fit.groups, replicate.groups)
        return Found(found | {"avg_k": len(fit.effects)}, point)


@dataclasses.dataclass(frozen=True)
class ArellanoBond(Classical):
    """GMM in first differences, as `bgre_jax.gmm` has it by default. It gives no forecast."""

    steps: int = 1

    def check(self, replicate: Replicate) -> None:
        """See `Classical`."""
        if replicate.y.shape[1] < 4:
            raise InputError("It needs three periods to fit. Simulate a longer panel.")

    def fit(self, replicate: Replicate) -> Found:
        """See `Classical`."""
        fit = gmm.estimate(replicate.y[:, :-1], replicate.x[:, :-1], steps=self.steps)
        point = Estimate(fit.coefficients[0], _slopes(fit.coefficients))
        errors, found = np.sqrt(np.diag(fit.covariance)), biases(point, replicate)
        for (name, bias), error in zip(
            [*found.items()], errors[replicate.rho is None :], strict=False
        ):
            stem, half = name.removesuffix("bias"), _NORMAL_975 * error
            found |= {f"{stem}std": error, f"{stem}avg_length": 2 * half}
            found[f"{stem}coverage"] = abs(bias) <= half
        return Found(found, point)


@dataclasses.dataclass(frozen=True)
class KMeans(Classical):
    """k-means on the fitted outcomes, judged only by its groups."""

    n_groups: int

    def check(self, replicate: Replicate) -> None:
        """See `Classical`."""
        if replicate.groups is None:
            raise InputError("It is judged against the true groups. Give the simulation some.")

    def fit(self, replicate: Replicate) -> Found:
        """See `Classical`."""
        labels = kmeans_groups(replicate.y[:, 1:-1], self.n_groups, replicate.short_seed)
        return Found(group_accuracy(labels[None], replicate.groups), Estimate(groups=labels + 1))


def _slopes(coefficients: np.ndarray) -> np.ndarray | None:
    return coefficients[1:] if len(coefficients) > 1 else None
