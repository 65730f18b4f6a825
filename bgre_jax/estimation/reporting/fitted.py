"""What the profiles, plots and report read of a fit."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from bgre_jax.estimation.convergence import Judgement, shortfalls
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.tables import fitted_rows
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.limited.components import latent_errors
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.reports.content.checks import Replicates
from bgre_jax.reports.content.groups import Groups

_MOST_QUANTITIES, _CHECKED_DRAWS = 5, 100


class Fitted(Protocol):
    """The public side of `Fit`, which imports this package."""

    @property
    def estimate(self) -> Estimate: ...
    @property
    def estimates(self) -> Mapping[str, Estimate]: ...
    @property
    def model(self) -> Model | Pool: ...
    @property
    def members(self) -> Mapping[str, "Fitted"]: ...
    @property
    def weights(self) -> pd.Series: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def judgements(self) -> Mapping[str, Judgement]: ...
    def summary(self) -> pd.DataFrame: ...
    def groups(self) -> pd.DataFrame: ...
    def group_summary(self) -> pd.DataFrame: ...
    def effects(self) -> pd.DataFrame: ...
    def forecast(self) -> Forecast: ...


def groups_of(fit: Fitted) -> Groups:
    """The partition that `Fit.groups` lists."""
    panel, found, table = fit.estimate.panel, fit.estimate.partition, fit.groups()
    units = panel.units.get_indexer(table.set_index(list(panel.unit_names)).index)
    names = pd.Index(table["group"].iloc[np.unique(found.groups, return_index=True)[1]])
    return Groups(panel, units, found.groups, found.probability, names)


def main_chains(estimate: Estimate) -> tuple[dict[str, np.ndarray], list[str]]:
    """The draws of the main quantities, any that fall short first, and the names of those."""
    draws, coefficients, *_ = parameters = estimate.parameters
    missed = [one.name for one in shortfalls(parameters)]
    counts = ["n_groups"] if np.ptp(draws["n_groups"]) else []
    names = dict.fromkeys([*missed, *coefficients[:1], "sigma", *counts, *coefficients[1:]])
    chosen = [(name, draws[name]) for name in names if name in draws][:_MOST_QUANTITIES]
    return dict(chosen), missed


def replicates(estimate: Estimate, most_rows: int) -> Replicates:
    """Replicate the fitted rows: of all units, or in a large panel of a random few."""
    posterior, rng, parts = estimate.posterior, np.random.default_rng(estimate.seed), []
    chosen = rng.permutation(posterior.units)[: max(most_rows // len(posterior.design.steps), 1)]
    for rows in fitted_rows(estimate, posterior.draws.spaced(_CHECKED_DRAWS)):
        kept = np.isin(rows.units, chosen)
        location, scale, observed = rows.law.loc[kept], rows.law.scale[kept], rows.observed[kept]
        fresh = shapes.draw(rng, location.shape, *rows.law.error_shape)
        errors = (observed[:, None] - location) / scale
        replicas = location + scale * fresh
        if (link := rows.law.link) is not None:
            errors = latent_errors(rng, link, observed[:, None], location, scale)
            replicas = link.observe(replicas)
        mean = shapes.moments(*rows.law.error_shape)[0]
        keys = rows.units[kept], rows.steps[kept]
        parts.append((*keys, observed, replicas, errors - mean, fresh - mean))
    return Replicates(*map(np.concatenate, zip(*parts, strict=True)))


def has_remedies(model: Model) -> bool:
    """Whether the options that the predictive check names are this model's."""
    return (model.family, model.outcome) == ("regression", "continuous")
