"""The estimators without a posterior that the paper's studies compare with."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.estimation.gfe.estimates import criteria, estimate
from bgre_jax.estimation.kmeans import kmeans_groups
from bgre_jax.studies.simulation.metrics import Metrics, group_accuracy, point_metrics
from bgre_jax.studies.simulation.replicates import Replicate

_MOST_GROUPS = 10


@dataclasses.dataclass(frozen=True)
class Classical(abc.ABC):
    """An estimator that takes balanced panels, one at a time."""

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

    def run(self, replicates: Sequence[Replicate]) -> list[Metrics | str]:
        """Each replication's metrics, or why it failed."""
        results: list[Metrics | str] = []
        for replicate in replicates:
            try:
                self.check(replicate)
                results.append(self.metrics(replicate))
            except InputError as error:
                results.append(str(error))
        return results

    @abc.abstractmethod
    def metrics(self, replicate: Replicate) -> Metrics:
        """One replication's metrics."""


@dataclasses.dataclass(frozen=True)
class FixedEffects(Classical):
    """Grouped fixed effects, with this many groups or with the number that AIC chooses."""

    algorithm: str
    starts: int
    jumps: int | None = None
    n_groups: int | None = None

    def check(self, replicate: Replicate) -> None:
        """See `Classical`."""
        super().check(replicate)
        n_units, n_periods = len(replicate.y), replicate.y.shape[1] - 2
        most = self.n_groups or _MOST_GROUPS
        if (n_units - most) * n_periods <= n_units + 1 + replicate.x.shape[2]:
            raise InputError(f"The panel is too small for {most} groups. Simulate a larger one.")

    def metrics(self, replicate: Replicate) -> Metrics:
        """See `Classical`."""
        y = replicate.y[:, 1:]
        x = np.concatenate([replicate.y[:, :-1, None], replicate.x[:, 1:]], axis=2)
        options: dict[str, Any] = {"algorithm": self.algorithm, "seed": replicate.short_seed}
        options |= {"starts": self.starts, "jumps": self.jumps}
        counts = [self.n_groups] if self.n_groups else range(1, _MOST_GROUPS + 1)
        # Alone, a small number of groups is searched in smaller arrays.
        fits = [estimate(y[:, :-1], x[:, :-1], [count], **options)[0] for count in counts]
        fit = fits[int(criteria(fits)["aic"].argmin())]
        found = point_metrics(fit.last_effects[fit.groups] + x[:, -1] @ fit.coefficients - y[:, -1])
        if replicate.rho is not None:
            found["rho_bias"] = fit.coefficients[0] - replicate.rho
        if replicate.effects is not None:
            found["alpha_bias"] = (fit.effects[fit.groups] - replicate.effects[:, 1:-1]).mean()
        return found | {"avg_k": len(fit.effects)}


@dataclasses.dataclass(frozen=True)
class KMeans(Classical):
    """k-means on the fitted outcomes, judged only by its groups."""

    n_groups: int

    def check(self, replicate: Replicate) -> None:
        """See `Classical`."""
        if replicate.groups is None:
            raise InputError("It is judged against the true groups. Give the simulation some.")

    def metrics(self, replicate: Replicate) -> Metrics:
        """See `Classical`."""
        labels = kmeans_groups(replicate.y[:, 1:-1], self.n_groups, replicate.short_seed)
        return group_accuracy(labels[None], np.asarray(replicate.groups))
