"""Grouped smoothing as a `Family`."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.errors import InputError
from bgre_jax.families.base import Groups, Origins, Posterior
from bgre_jax.families.smoothing import tables
from bgre_jax.families.smoothing.design import beliefs_of, build_problem, history_of
from bgre_jax.families.smoothing.predictive import Limited, SmoothingPredictive, learn_corrections
from bgre_jax.families.smoothing.sampler import SmoothingSampler
from bgre_jax.families.smoothing.seasons import season_length
from bgre_jax.forecasting.base import Predictive
from bgre_jax.models.bounds import support_of
from bgre_jax.models.grouping import read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel, select_sample


class Smoothing:
    """See `Family`."""

    sampler = SmoothingSampler()
    problem = staticmethod(build_problem)
    fitted_rows = staticmethod(tables.fitted_rows)
    parameters = staticmethod(tables.parameters)
    group_parameters = staticmethod(tables.group_parameters)
    group_effects = staticmethod(tables.group_effects)
    unit_coefficients = staticmethod(tables.unit_coefficients)
    mean_effects = staticmethod(tables.mean_effects)
    group_words = staticmethod(tables.group_words)
    describe_prior = staticmethod(tables.describe_prior)

    def prior_draws(self, posterior: Posterior, *_: Any, **__: Any) -> NoReturn:
        """There are none, and no `log_prior`."""
        raise InputError(
            "Smoothing takes each unit's level and scale from its own past, so it has no prior to "
            "draw from. Leave out prior=True, or fit a regression such as 'ti-hetero'."
        )

    log_prior = prior_draws

    def relations(self, posterior: Posterior, groups: Groups) -> None:
        """None: the coefficients imply the long run."""

    def prior_notes(self, posterior: Posterior) -> list[str]:
        """None: each unit has its own scale."""
        return []

    def select(self, panel: Panel, model: Model) -> Selection:
        """See `Family`. No row is lost to a gap before it, or to a missing regressor."""
        check_outcomes(panel, model)
        x = robust.filled(panel.x.swapaxes(0, 1)).swapaxes(0, 1)
        sample = select_sample(replace(panel, x=x), lags=0, absorb_units=True)
        grouping = read_grouping(model, panel, sample.rows.sum(1) > 0)
        notes = [*sample.notes, *grouping.notes]
        is_lacking = np.isnan(panel.x[..., sample.columns])
        if (is_lacking & np.logical_or.accumulate(~is_lacking, 1) & sample.rows[..., None]).any():
            notes.append("Smoothing takes a missing regressor to stay at its last known value.")
        if model.season is True and panel.season_length == 1:
            length = season_length(series_of(panel, np.arange(0)), True)
            notes += [f"Took a season of {length} periods from the data."] * (length > 1)
        notes += tables.support_notes(panel, model)
        return Selection(sample.columns, grouping, tuple(notes))

    def predictive(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = 0
    ) -> Predictive:
        """See `Family`. Nothing is simulated, and the components are always few."""
        design, is_fitted = posterior.design, origins.fitted >= 0
        told = design.told[origins.fitted] * is_fitted[:, None]
        if origins.membership is not None:
            told[~is_fitted] = origins.membership[~is_fitted, : told.shape[1]]
        horizon, step = origins.regressors.shape[1], design.link.step if design.link else 0.0
        corrections = learn_corrections(
            design.history, beliefs_of(posterior, design.told), horizon, step
        )
        history = history_of(origins.series, len(design.background.shapes), origins.regressors)
        beliefs = beliefs_of(posterior, told)
        plain = SmoothingPredictive(
            history,
            beliefs,
            corrections,
            is_fitted,
            support_of(history.y.T, design.bounds),
            is_log=design.is_log,
            missed=origins.missed,
            step=step,
        )
        return plain if design.link is None else Limited(plain, design.link)
