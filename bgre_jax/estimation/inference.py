"""The model behind the tables and the scenarios of ``auto``, which is fitted when first needed.

The members that forecast best may credit a regressor with whatever it happens to predict. So all
that a fit of ``auto`` says about effects comes from one other model, ``two-way``, which controls
for that. Someone who only forecasts never waits for it.
"""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import FittedModel, Inference, named_columns
from bgre_jax.estimation.prediction import with_newer_kind
from bgre_jax.estimation.sampling import refit, select
from bgre_jax.families.choice import MOST_TERMS, unsuited
from bgre_jax.families.smoothing.forms import is_seasonal, season_length
from bgre_jax.forecasting.base import Predictive
from bgre_jax.models.catalogue import as_pool
from bgre_jax.models.hyperpriors import fixes_effects
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import inference_options
from bgre_jax.models.prior import Prior
from bgre_jax.models.registry import GROUP_OPTIONS, OUTCOME_OPTIONS
from bgre_jax.models.setup import Selection
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.sample import has_lags
from bgre_jax.parts.controls import differ_in_size
from bgre_jax.reports.content import disclosed_panel

NAME = "two-way"

_CARRIED_OPTIONS = (*GROUP_OPTIONS, "lags", "membership_by")
_LONG, _MOST_LONG_CELLS = 24, 30_000
"""In a long panel with more cells than this, a model of each unit's level gives the tables."""

_LEAST_KEPT = 2 / 3
"""The share of the rows that must have a second lag, for the model to take one."""


def described(first: FittedModel, inference: Inference) -> FittedModel:
    """The two-way model, fitted as the pool's `first` member was; or else that member."""
    model = two_way_model(first.panel, first.model, first.prior, first.selection)
    if model is None:
        return first
    return refit(first, first.panel, model, inference.thin, inference.progress, NAME)


def two_way_model(panel: Panel, first: Model, prior: Prior, selection: Selection) -> Model | None:
    """``two-way`` with the options that the user gave to ``auto``, or None if it does not apply.

    It does not if the user chose the equation of the `first` member, or a prior for its effects.
    """
    own = first.changed()
    if first.takes("controls"):
        if own.keys() - {*_CARRIED_OPTIONS, *OUTCOME_OPTIONS, "season"}:
            return None
    elif not _suits_regression(panel, first, selection):
        return None
    if fixes_effects(prior):
        return None
    carried = {name: own[name] for name in _CARRIED_OPTIONS if name in own}
    if first.outcome != "continuous":
        carried |= inference_options(first)
    model, wanted = Model(**carried), as_pool(NAME).models[0].changed()
    rows = [(has_lags(panel, lags) & ~np.isnan(panel.y)).sum() for lags in (1, 2)]
    is_by_lag = any(isinstance(one, tuple) for one in prior.rho or ())
    # A scenario for a limited outcome depends on its lags, and a unit may have only one.
    if rows[1] < _LEAST_KEPT * rows[0] or is_by_lag or model.outcome != "continuous":
        del wanted["lags"]
    for name in (name for name in wanted if name not in carried):
        with contextlib.suppress(InputError):  # Such as skewed errors for a count.
            model = model.replace(**{name: wanted[name]})
    try:
        select(panel, model, is_automatic=False)
    except InputError:
        return None
    return model


def _suits_regression(panel: Panel, first: Model, selection: Selection) -> bool:
    """Whether a regression should describe a panel whose first member is of another family."""
    series = selection.series(panel)
    is_smoothing = first.family_options.is_fallback
    if first.holidays is not None or len(panel.terms) > MOST_TERMS:
        return False
    if panel.terms:
        if len(series.steps) > _LONG and series.y.size > _MOST_LONG_CELLS:
            return False
        # A period's effect is one amount for all units. That is no season for units of unequal
        # size, and less than the dynamic linear model knows of a calendar.
        is_equal = series.is_log or not differ_in_size(series.y)
        return (is_smoothing and is_equal) or not is_seasonal(series, season_length(series, True))
    # With no slope to report, what is left to describe is how the units move.
    kind = first.outcome_options() if first.outcome != "continuous" else {}
    return is_smoothing and not unsuited(series, Model(**kind))


@dataclass(frozen=True)
class Scenario:
    """A forecast's inputs, from which the model of a fit's tables can forecast too.

    `columns` are the positions in the panel of the regressors that the `inputs` have.
    """

    fit: Any
    inputs: ForecastInputs
    columns: np.ndarray

    def __call__(self) -> Predictive | None:
        """The distribution of the same units and steps under that model, unless it is the same."""
        if [self.fit.estimate] == list(self.fit.estimates.values()):
            return None
        estimate = with_newer_kind(self.fit.estimate, self.inputs.panel)[0]
        return estimate.predictive(self.inputs.changed(partial(self._for, estimate)))

    def _for(self, estimate: FittedModel, inputs: ForecastInputs) -> ForecastInputs:
        """The inputs with a model's regressors. Any that they lack stay at their last values."""
        if estimate.panel is self.inputs.panel:  # It was fitted to these very units.
            inputs = replace(inputs, fitted=np.arange(len(inputs.fitted)))
        last = robust.last_known(inputs.panel.x[inputs.units].swapaxes(0, 1))[-1]
        x = np.repeat(last[:, None], len(inputs.steps), 1)
        x[..., self.columns] = inputs.x
        return replace(inputs, x=x[..., estimate.selection.columns])

    def __reduce__(self) -> tuple:
        """Pickle only the formula's and the model's columns, since a pickle may be shared."""
        named = named_columns(self.fit.estimates.values())

        def disclosed(inputs: ForecastInputs) -> ForecastInputs:
            return replace(inputs, panel=disclosed_panel(inputs.panel, named))

        return Scenario, (self.fit, self.inputs.changed(disclosed), self.columns)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
