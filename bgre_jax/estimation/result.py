"""The result of a fit."""

import copy
import html
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import DataWarning
from bgre_jax.estimation import effects as average_effects
from bgre_jax.estimation import tables
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.convergence import Judgement, describe_trouble, explain_count, judge
from bgre_jax.estimation.effects import long_run
from bgre_jax.estimation.estimate import FittedModel, disclosed_estimates
from bgre_jax.estimation.notes import (
    absent_row_notes,
    describe_fit,
    describe_prior,
    dynamics_notes,
    link_notes,
    range_notes,
    scale_notes,
    season_notes,
)
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.estimation.prediction import predict
from bgre_jax.forecasting.differences import fingerprint
from bgre_jax.forecasting.forecast import Columns, Forecast
from bgre_jax.forecasting.pool import pool
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.panel import future_frame
from bgre_jax.panel.messages import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A fitted model, or a pool of them. Made by `fit`, `combine`, `load` and `from_draws`.

    A pool forecasts with all its members, and its tables and plots describe the first.
    """

    def __init__(
        self, estimates: Mapping[str, FittedModel], weights: Sequence[float] | None = None
    ) -> None:
        self._estimates = dict(estimates)
        self._weights = np.ones(len(estimates)) if weights is None else np.array(weights, float)
        self._first = next(iter(self._estimates.values()))

    @property
    def model(self) -> Model | Pool:
        """The model that was fitted."""
        if len(self._estimates) == 1:
            return self._first.model
        models = {name: estimate.model for name, estimate in self._estimates.items()}
        return Pool.of(models, self.weights)

    @property
    def prior(self) -> Prior:
        """The prior, as it was given. Printing the fit shows what it came to."""
        return self._first.prior

    @property
    def members(self) -> dict[str, "Fit"]:
        """Each member of a pool by name, as a fit of its own."""
        return {name: Fit({name: estimate}) for name, estimate in self._estimates.items()}

    @property
    def estimates(self) -> dict[str, FittedModel]:
        """Each member's panel, options and draws as arrays, by name. The fields are provisional."""
        return dict(self._estimates)

    @property
    def estimate(self) -> FittedModel:
        """The first of `estimates`, which the tables and plots describe."""
        return self._first

    @property
    def weights(self) -> pd.Series:
        """Each member's weight in a forecast."""
        index = pd.Index(list(self._estimates), name="member")
        return pd.Series(self._weights / self._weights.sum(), index, name="weight")

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data or left out, and what to bear in mind in the results."""
        estimates = self._estimates.values()
        notes = [note for one in estimates for note in one.panel.notes + one.selection.notes]
        for one in {(one.panel, one.model.outcome): one for one in estimates}.values():
            notes += absent_row_notes(one.panel)
            notes += [*outlier_notes(one.panel, one.link), *range_notes(one)]
        for name, estimate in self._estimates.items():
            own = estimate.family.prior_notes(estimate.posterior)
            own += [*dynamics_notes(estimate), *link_notes(estimate), *self.judgements[name].notes]
            notes += [f"{name}: {note}" if len(estimates) > 1 else note for note in own]
        weighed = [one for one, weight in zip(estimates, self._weights, strict=True) if weight]
        return tuple(dict.fromkeys([*notes, *scale_notes(self._first), *season_notes(weighed)]))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong with each member's draws, and what to do. Empty if all converged."""
        found = {
            name: describe_trouble(
                self.judgements[name].missed, overflowed=estimate.posterior.draws.overflowed
            )
            for name, estimate in self._estimates.items()
        }
        return tuple(f"{name}: {' '.join(trouble)}" for name, trouble in found.items() if trouble)

    @property
    def converged(self) -> bool:
        """Whether the chains agree and gave enough effective draws, in every member.

        If only the number of groups falls short, and the chains agree on the fitted values, it
        counts as converged, and one of the `notes` says so.
        """
        return not self.warnings

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By parameter: ``mean sd lower upper ess_bulk r_hat``, with central intervals.

        A coefficient that differs by group or by unit is shown as its mean over the units, and so
        is the error scale ``sigma``.
        """
        return tables.summary(self._first, level)

    def draws(self) -> pd.DataFrame:
        """A row for each ``chain`` and ``draw``, and a column for each row of `summary`."""
        return tables.all_draws(self._first)

    def long_run(self, level: float = 0.95) -> pd.DataFrame:
        """What a lasting rise of 1 in each ``term`` does to the outcome in the end.

        That is ``beta / (1 - rho)``, with the lags of a term, and of the outcome, summed. The
        columns are ``term mean sd lower upper median``, after ``group`` if groups differ in them.
        In smoothing a regressor has its whole effect at once, which is ``beta``. For a binary
        outcome it is the effect on the chance at which a unit settles, averaged over the rows.

        The model ``cointegrated`` adds ``relation``, the probability that the group has one. The
        rest is given that it has, and is NaN if the probability is below a half.

        Warns
        -----
        DataWarning
            If rho may be near 1. The ratio then has no moments, so ``mean`` and ``sd`` are NaN. A
            draw in which the outcome never settles counts as infinite.
        """
        table = long_run(self._first, level)
        for note in table.attrs["notes"]:
            warnings.warn(note, DataWarning, stacklevel=2)
        return table

    def groups(self, by_period: bool = False) -> pd.DataFrame:
        """Each fitted unit's ``group``, and the ``probability`` that it belongs with that group.

        This is the partition of least expected variation of information. Groups are numbered from
        1 by falling size, unless they have names.

        It keeps only the divisions that recur from draw to draw, so it often has fewer groups than
        `n_groups`, which counts each draw's lone units and passing splits too.

        With `by_period` there is a row for each fitted period of each unit. Without it, a unit that
        switches is in the group of its last.
        """
        return tables.groups_by_period(self._first) if by_period else tables.groups(self._first)

    def moves(self) -> pd.DataFrame:
        """Each change in ``groups(by_period=True)``, under the first period in the new group.

        After ``old_group`` and ``new_group`` comes the ``probability`` that the unit's group really
        differs between the surest periods of the two spells. ``probability_then`` is that of a
        change in this very period.
        """
        return tables.moves(self._first)

    def group_summary(self, past: bool = False) -> pd.DataFrame:
        """By group: its ``size``, mean ``effect``, error scale ``sigma``, and grouped slopes.

        ``effect`` is the intercept, where the lags and regressors are 0. ``effect_at_means`` is the
        outcome expected of the group where they are at their means over all fitted rows. With
        `past`, the groups that all units have switched out of come last, with a size of 0.
        """
        return tables.group_summary(self._first.with_past_groups() if past else self._first)

    def profiles(self, columns: Columns = None) -> pd.DataFrame:
        """A row for each ``group``, with what tells it from the others.

        After its ``size`` come its most ``typical`` members, its ``dynamics``, and how it
        ``differs`` from the other units, in words. Then come the members' median ``level``,
        ``trend`` and ``volatility`` of the outcome, in its own units; for amounts such as sales,
        the last two are in percent of the level, and end in ``_pct``.

        Parameters
        ----------
        columns
            Those to add, from the formula or fixed within a unit. By default, all that clearly
            differ between groups. A number gives the members' median. A category gives the value
            that most marks them out, and in ``<column>_share`` the share that has it.
        """
        from bgre_jax.estimation.profiles import as_table, profiles_of

        return as_table(profiles_of(self, columns))

    def effects(self, level: float = 0.95, at: str = "zero") -> pd.DataFrame:
        """By group and period: ``mean sd lower upper`` of its effect, with any common shock.

        The lags and regressors are `at` ``"zero"``, or at their ``"means"`` over all fitted rows.
        """
        return tables.effects(self._first, level, at)

    def coefficients(self, level: float = 0.95, scale: str = "model") -> pd.DataFrame:
        """By unit and term: ``mean sd lower upper``. The intercept is the last period's.

        With ``scale="outcome"`` they are each unit's `average_effects`, and have no intercept.
        """
        check_choice("scale", scale, ("model", "outcome"))
        table = tables.coefficients if scale == "model" else average_effects.by_unit
        return table(self._first, level)

    def average_effects(self, level: float = 0.95) -> pd.DataFrame:
        """By term: ``mean sd lower upper`` of its effect on the expected outcome in that period.

        It is the mean over the fitted rows of the slope; or, for a term that is always 0 or 1, of
        the step from one to the other. For a binary outcome that is a change in probability.
        """
        return average_effects.overall(self._first, level)

    def n_groups(self) -> pd.Series:
        """The posterior probability of each number of occupied groups.

        A lone unit is a group, and so is each half of a split into two that are nearly alike. Those
        come and go between draws, so this is often more than the number in `groups`.
        """
        return tables.n_groups(self._first)

    def similarity(self, units: Any = None) -> pd.DataFrame:
        """The probability that two units share a group, for these units or for all."""
        return tables.similarity(self._first, units)

    def fitted(self) -> pd.DataFrame:
        """For each row used: its unit, its period, and ``observed fitted residual``."""
        return tables.fitted(self._first)

    def to_arviz(
        self,
        log_likelihood: bool = False,
        predictive: bool = False,
        prior: bool = False,
        by_unit: bool | None = None,
    ) -> Any:
        """The draws as the installed ArviZ reads them: an ``InferenceData``, or a ``DataTree``.

        ``posterior`` has a variable for each row of `summary`. With it come ``sample_stats`` and
        ``observed_data``. Of a pool this is the first member, as each group's ``attrs`` say.

        A large panel stores the groups for only some draws. If anything by row or by unit is asked
        for, the other groups are thinned to those. What would not fit in memory is refused.

        Parameters
        ----------
        log_likelihood
            Add the log density of each fitted row, given its unit's past and group.
        predictive
            Add ``posterior_predictive``: an outcome drawn for each row, given the same.
        prior
            Add 500 draws as ``prior`` and ``prior_predictive``; and as ``log_prior`` the density of
            the parameters at the top of the hierarchy, for power-scaling.
        by_unit
            Add to ``posterior`` each unit's ``unit_effect`` and ``unit_coefficient``, as in
            `coefficients`. By default they come with `predictive`.
        """
        from bgre_jax.estimation.export import to_arviz

        attrs: dict[str, Any] = {"member": printable(next(iter(self._estimates)))}
        if len(self._estimates) > 1:
            attrs["pool"] = printable(self._pool_in_words())
        return to_arviz(
            self._first,
            attrs,
            log_likelihood=bool(log_likelihood),
            predictive=bool(predictive),
            prior=bool(prior),
            by_unit=bool(predictive if by_unit is None else by_unit),
        )

    def save(self, path: str | os.PathLike[str], keep: Columns = ()) -> None:
        """Write the fit, with the data it used, as one netCDF file that `load` and ArviZ open.

        Parameters
        ----------
        path
        keep
            Further columns to store, such as a sector to total by later. They must be fixed
            within a unit. Without it, the file has only those that the formula or the model names.
        """
        from bgre_jax.estimation.storage.fits import save

        save(self._estimates, self._weights, path, keep)

    def future_frame(self, horizon: int = 1, behind: int = 0) -> pd.DataFrame:
        """The rows and empty columns that `forecast` needs as `future`."""
        needs = {
            (id(estimate.panel), *estimate.selection.columns): estimate
            for estimate in self._estimates.values()
        }
        frames = [
            future_frame(one.panel, horizon, one.selection.columns, behind)
            for one in needs.values()
        ]
        keys = [*self._first.panel.unit_names, *self._first.panel.time_names]
        return reduce(
            lambda left, right: left.merge(
                right[keys + [name for name in right if name not in left]], "outer", keys
            ),
            frames,
        )

    def forecast(
        self,
        horizon: int = 1,
        future: Any = None,
        level: float = 0.95,
        data: Any = None,
        scale: str = "model",
        behind: int = 0,
    ) -> Forecast:
        """Forecast every unit that has an outcome in the last period, for steps 1 to `horizon`.

        Parameters
        ----------
        horizon
        future
            Regressors for the forecast periods, and new units with any history they have. Rows
            are matched by unit and period.
        level
            The probability of the intervals, which are the shortest connected ones.
        data
            Newer periods to forecast from. The parameters and groups stay as they were fitted.
        scale
            ``"model"`` for the left side as written, or ``"original"`` to undo a ``log`` or
            ``log1p``.
        behind
            Also forecast the units whose last outcome is up to this many periods old, for the
            same periods as the rest.

        Warns
        -----
        DataWarning
            If a regressor is far outside its fitted range; or if newer outcomes are not of the kind
            that ``auto`` took them to be, so that it is fitted again with them.
        """
        forecast_inputs, predictives = predict(
            list(self._estimates.values()), horizon, future, data, behind
        )
        joint = (
            predictives[0] if len(predictives) == 1 else pool(predictives, self.weights.to_numpy())
        )
        return Forecast(joint, forecast_inputs, level, scale, self._fingerprint)

    def plot(self, kind: str = "groups", *, keep: Columns = ()) -> "Figure":
        """A matplotlib figure.

        `kind` is ``"groups"``, ``"profiles"``, ``"effects"``, ``"n_groups"``, ``"similarity"``,
        ``"convergence"``, ``"check"`` for a posterior predictive check, or ``"moves"``.
        The profiles compare the columns that the formula or the model names, and those in `keep`.
        """
        from bgre_jax.estimation.plots import plot

        return plot(self, kind, keep)

    def report(
        self,
        path: str | os.PathLike[str],
        forecast: Forecast | None = None,
        title: str | None = None,
        by: Columns = None,
        *,
        backtest: Any = None,
        average: bool | None = None,
        stock: bool | None = None,
        keep: Columns = (),
    ) -> None:
        """Write one HTML file: the forecast and its totals, every unit, the groups, diagnostics.

        Parameters
        ----------
        path
        forecast
            By default one step ahead. Any ``log`` or ``log1p`` is undone. It may be a
            `Forecast.difference`.
        title
            By default the outcome and the periods that are forecast.
        by
            Columns that are fixed within a unit, to total by. By default up to three labels that
            have few values are each taken in turn, of those that the formula, the model or `keep`
            names. With ``[]`` there is only the overall total.
        backtest
            A result of `backtest` for this outcome, from which to tell how the model did against
            seasonal naive.
        average
            Whether to give averages over the units in place of totals. By default it does, unless
            `by` names a column or the outcome looks like an amount, such as sales.
        stock
            Whether the outcome is a level on a date, which is not added up over periods. By
            default its name decides, as ``inventory`` or ``employees`` would.
        keep
            Further columns, fixed within a unit, to show beside each unit and to compare between
            the groups. Without it, the page has only those that the formula, the model or `by`
            names.
        """
        from bgre_jax.estimation.report import report

        report(self, path, forecast, title, by, backtest, average, stock, keep)

    def table_entries(self) -> list[Entry]:
        """Its columns in `table`: one for each member."""
        entries = []
        for (name, member), weight in zip(self.members.items(), self.weights, strict=True):
            facts = {"converged": "yes" if member.converged else "no"}
            if len(self._estimates) > 1:
                facts["weight"] = f"{weight:.2f}"
            entries.append(tables.entry(member.estimate, name, facts))
        return entries

    @cached_property
    def judgements(self) -> dict[str, Judgement]:
        """The limits on convergence that each member misses. Provisional."""
        return {name: judge(estimate) for name, estimate in self._estimates.items()}

    @cached_property
    def _fingerprint(self) -> str:
        """The same for a fit and for its saved copy, and for no other."""
        arrays = [self.weights.to_numpy()]
        for one in self._estimates.values():
            arrays += [np.nan_to_num(one.panel.y), *one.parameters.draws.values()]
        return fingerprint(*arrays)

    def _pool_in_words(self) -> str:
        return ", ".join(f"{name} {weight:.2f}" for name, weight in self.weights.items())

    def _facts(self) -> dict[str, str]:
        """What was fitted and under which prior, as labelled lines."""
        facts = describe_fit(self._first)
        if len(self._estimates) > 1:
            facts["model"] = f"a pool of {self._pool_in_words()}; the first is shown"
        facts |= {f"prior, {name}": text for name, text in describe_prior(self._first).items()}
        if explanation := explain_count(self._first):
            facts["groups"] = explanation
        return facts | {"convergence": " ".join(self.warnings) or "the chains converged"}

    def __reduce__(self) -> tuple:
        """A pickle leaves the process, so it has only the named columns. A copy has them all."""
        return Fit, (disclosed_estimates(self._estimates), self._weights)

    def __copy__(self) -> "Fit":
        return Fit(self._estimates, self._weights.tolist())

    def __deepcopy__(self, memo: dict) -> "Fit":
        return Fit(copy.deepcopy(self._estimates, memo), self._weights.tolist())

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts))
        lines = [f"{name:<{width}}  {printable(text)}" for name, text in facts.items()]
        table = self.summary().rename(index=printable).to_string(float_format="{:.4g}".format)
        notes = [f"Note: {printable(note)}" for note in self.notes]
        return "\n".join([*lines, "", table, *[""] * bool(notes), *notes])

    def _repr_html_(self) -> str:
        facts = [*self._facts().items(), *(("note", note) for note in self.notes)]
        lines = "".join(
            f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in facts
        )
        table = self.summary().to_html(float_format="{:.4g}".format)
        return f"<div class='tex2jax_ignore mathjax_ignore'><table>{lines}</table>{table}</div>"


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. It needs no data, and gives the same numbers.

    Nothing in the file is run as code, and its formula is checked like any other.

    Raises
    ------
    InputError
        If the file is not a saved fit, is truncated or damaged, or has a newer format.
    """
    from bgre_jax.estimation.storage.fits import read

    return Fit(*read(path))
