"""Grouped error correction as a `Family`."""

from typing import Any, NoReturn

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.families.base import Posterior
from bgre_jax.families.cointegration import tables
from bgre_jax.families.cointegration.design import SPEED_SD, Lagged, build_problem
from bgre_jax.families.cointegration.predictive import CorrectionPredictive
from bgre_jax.families.cointegration.sampler import CorrectionSampler
from bgre_jax.models.grouping import read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel, select_sample
from bgre_jax.panel.messages import count, listing


class Cointegration:
    """See `Family`."""

    sampler = CorrectionSampler()
    problem = staticmethod(build_problem)
    predictive = staticmethod(CorrectionPredictive)
    fitted_rows = staticmethod(tables.fitted_rows)
    parameters = staticmethod(tables.parameters)
    group_parameters = staticmethod(tables.group_parameters)
    relations = staticmethod(tables.relations)
    group_words = staticmethod(tables.group_words)
    group_effects = staticmethod(tables.group_effects)
    unit_coefficients = staticmethod(tables.unit_coefficients)
    mean_effects = staticmethod(tables.mean_effects)

    def select(self, panel: Panel, model: Model) -> Selection:
        """See `Family`. A row also needs the regressors of the period before."""
        sample = select_sample(panel, lags=model.lags, absorb_units=True)
        if own := panel.design.made_of_outcome(sample.columns):
            raise InputError(
                f"The outcome's own past is in the formula ({listing(own)}), but error correction "
                "adds it. Remove it, and give the model more lags."
            )
        series = series_of(panel, sample.columns)
        rows = Lagged.of(series, model.lags).rows
        grouping = read_grouping(model, panel, rows.sum(0) > 0)
        notes = [*sample.notes, *grouping.notes]
        if n_lost := int((sample.rows.T & ~rows & (rows.cumsum(0) > 0)).sum()):
            notes.append(f"Left out {count(n_lost, 'row')} after a missing regressor.")
        if (np.isnan(series.x[:, -1]).any(1) & ~np.isnan(series.y[:, -1])).any():
            notes.append(
                "Forecasts take a regressor that is missing at their origin as last known."
            )
        return Selection(sample.columns, grouping, tuple(notes))

    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        return {
            "base": f"the outcome's changes have sd s = {posterior.design.scales[-1]:.4g}",
            "relation": f"a group has one with probability {float(posterior.prior.relation):g}",
            "speed": f"HalfNormal({SPEED_SD:g}), below 2",
            "long run": "times the speed, Normal(0, s / sd(diff(x)))",
        }

    def prior_draws(self, posterior: Posterior, *_: Any, **__: Any) -> NoReturn:
        """There are none, and no `log_prior`."""
        raise InputError(
            "Error correction exports no prior. Leave out prior=True, or fit a regression such as "
            "'grouped-slopes'."
        )

    log_prior = prior_draws

    def prior_notes(self, posterior: Posterior) -> list[str]:
        return []
