"""`Fit`, the result of fitting, and `load`, which reads a saved one.

A `Fit` holds one `FittedModel` for each member of a pool, and passes the work to `tables`,
`effects`, `prediction`, `profiles`, `report`, `export` and `storage`. The last four are imported
on first use, so that a fit and a forecast need none of matplotlib, ArviZ and xarray.
"""

import copy
import html
import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cache, cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import ConvergenceWarning, DataWarning
from bgre_jax.estimation import effects, tables
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.convergence import (
    Assessment,
    assess_convergence,
    convergence_warnings,
    explain_count,
)
from bgre_jax.estimation.estimate import FittedModel, Inference, disclosed_fit
from bgre_jax.estimation.inference import NAME, Scenario, described
from bgre_jax.estimation.notes import describe_fit, describe_prior, fit_notes
from bgre_jax.estimation.prediction import components, predict
from bgre_jax.executors import spreading
from bgre_jax.forecasting.forecast import Columns, Forecast, fingerprint
from bgre_jax.forecasting.pool import pool
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.panel import future_frame
from bgre_jax.panel.messages import printable
from bgre_jax.reports.wording import for_notebook

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A fitted model, or a pool of them. Made by `fit`, `combine`, `load` and `from_draws`.

    A pool forecasts with all its members, and its tables and plots describe the first. Those of
    ``auto`` describe the model ``two-way``, which is sampled when one is first asked for.

    Examples
    --------
    >>> list(fit.members), fit.model == bg.CATALOGUE["ti-hetero"]
    (['ti-hetero'], True)
    """

    def __init__(
        self,
        estimates: Mapping[str, FittedModel],
        weights: Sequence[float] | None = None,
        inference: Inference | None = None,
    ) -> None:
        self._estimates, self.inference = dict(estimates), inference
        self._weights = np.ones(len(estimates)) if weights is None else np.array(weights, float)
        self._first = next(iter(self._estimates.values()))
        self._assess = cache(lambda one: assess_convergence(one, one.brief and bool(inference)))
        self._notes: dict[tuple[FittedModel, ...], tuple[str, ...]] = {}

    @property
    def model(self) -> Model | Pool:
        """The model that was fitted."""
        if len(self._estimates) == 1:
            return self._first.model
        models = {name: estimate.model for name, estimate in self._estimates.items()}
        return Pool.of(models, self.weights)

    @property
    def prior(self) -> Prior:
        """The prior as it was given. Print the fit to see its values in the data's units."""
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
        """What the tables and plots describe: the first of `estimates`, or ``auto``'s two-way."""
        if self.inference is None:
            return self._first
        if self.inference.estimate is None:
            self.inference.estimate = found = described(self._first, self.inference)
            if found is not self._first and (trouble := self._warning(found)):
                warnings.warn(f"{NAME}: {trouble}", ConvergenceWarning, stacklevel=3)
        return self.inference.estimate

    @property
    def sampled(self) -> dict[str, FittedModel]:
        """The `estimates`, after the two-way model once that has been sampled. Provisional."""
        found = self.inference.estimate if self.inference else None
        if found is None or found is self._first:
            return self.estimates
        return {f"{NAME} (tables)" if NAME in self._estimates else NAME: found} | self._estimates

    @property
    def weights(self) -> pd.Series:
        """Each member's weight in a forecast."""
        index = pd.Index(list(self._estimates), name="member")
        return pd.Series(self._weights / self._weights.sum(), index, name="weight")

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on what was assumed or left out of the data, and on how to read the results.

        Like `warnings`, they cover the two-way model of ``auto`` once it has been sampled.
        """
        if (shown := self._tabled()) not in self._notes:
            convergence = {name: one.notes for name, one in self.judgements.items()}
            weighted = list(itertools.compress(self._estimates.values(), self._weights))
            self._notes[shown] = fit_notes(self.sampled, weighted, shown, convergence)
        return self._notes[shown]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each unconverged model's problem and its remedy. Empty if all converged."""
        found = {name: self._warning(estimate) for name, estimate in self.sampled.items()}
        return tuple(f"{name}: {trouble}" for name, trouble in found.items() if trouble)

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample sizes meet their limits in every member.

        If only the number of groups misses them and the chains agree on the fitted values, the fit
        counts as converged, and one of the `notes` says so.
        """
        return not self.warnings

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior of each parameter that does not depend on group labels.

        A coefficient or error scale ``sigma`` that differs by group or unit is averaged over units.

        Parameters
        ----------
        level
            The probability of the central credible intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with its bulk effective sample size and split R-hat.

        Examples
        --------
        >>> list(fit.summary(level=0.9))
        ['mean', 'sd', 'lower', 'upper', 'ess_bulk', 'r_hat']
        """
        return tables.summary(self.estimate, level)

    def draws(self) -> pd.DataFrame:
        """The posterior draws of the parameters in `summary`.

        Returns
        -------
        DataFrame
            A row for each ``chain`` and ``draw``, and a column for each parameter.

        Examples
        --------
        >>> fit.draws()["rho"].unstack("chain").shape
        (1000, 4)
        """
        return tables.all_draws(self.estimate)

    def long_run(self, level: float = 0.95) -> pd.DataFrame:
        r"""The long-run effect on the outcome of a permanent rise of 1 in each regressor.

        It is :math:`\beta / (1 - \rho)`, where each coefficient is summed over its lags. In
        exponential smoothing the whole effect, :math:`\beta`, is immediate, and ``dlm`` adds its
        lags and leads. For a binary outcome it is the effect on the stationary probability of a 1,
        averaged over the rows.

        Parameters
        ----------
        level
            The probability of the central credible intervals.

        Returns
        -------
        DataFrame
            A row for each ``term``, and for each ``group`` if the coefficients differ by group. The
            model ``cointegrated`` adds ``relation``, the probability that the group is
            cointegrated. The effects are conditional on that, and NaN if it is below a half.
            A model in logs adds the last four columns of `average_effects`, for the median.

        Warns
        -----
        DataWarning
            If rho may be near 1. The ratio then has no moments, so ``mean`` and ``sd`` are NaN. In
            a draw that is not stationary, the effect counts as infinite.

        Examples
        --------
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=bg.DataWarning):
        ...     list(fit.long_run())[:7]
        ['term', 'mean', 'sd', 'lower', 'upper', 'median', 'measure']
        """
        table = effects.long_run(self.estimate, level)
        for note in table.attrs["notes"]:
            warnings.warn(note, DataWarning, stacklevel=2)
        return table

    def groups(self, by_period: bool = False) -> pd.DataFrame:
        """Assign each fitted unit to a group, by a point estimate of the partition.

        The estimate minimises the posterior expected variation of information. It keeps only the
        divisions that recur across draws, so it often has fewer groups than `n_groups`. Groups are
        numbered from 1 by decreasing size, unless they have names.

        Parameters
        ----------
        by_period
            Whether to give a row for each fitted period of each unit. Otherwise a unit that
            switches groups is listed in its last one.

        Returns
        -------
        DataFrame
            Each unit's ``group``, and the posterior ``probability`` that it belongs there.

        Examples
        --------
        >>> list(fit.groups(by_period=True))
        ['firm', 'year', 'group', 'probability']
        """
        return tables.groups_by_period(self.estimate) if by_period else tables.groups(self.estimate)

    def moves(self) -> pd.DataFrame:
        """List the changes of group in ``groups(by_period=True)``, if units may switch.

        Returns
        -------
        DataFrame
            For each change: the unit, its first period in the new group, ``old_group`` and
            ``new_group``. ``probability`` is the probability that its group differs between the
            most certain periods of the two spells, and ``probability_then`` that it changed in
            exactly this period.

        Examples
        --------
        The model must have ``switching=True``:

        >>> fit.moves()
        Traceback (most recent call last):
        bgre_jax.errors.InputError: In this model a unit stays in one group. ...
        """
        return tables.moves(self.estimate)

    def group_summary(self, past: bool = False) -> pd.DataFrame:
        """The size and the posterior mean parameters of each group in `groups`.

        Parameters
        ----------
        past
            Whether to add, with a size of 0, the groups that all units have switched out of.

        Returns
        -------
        DataFrame
            A row for each group, with its error scale ``sigma`` and any slopes of its own.
            ``effect`` is its intercept. ``effect_at_means`` is its expected outcome when the lags
            and regressors are at their means over all fitted rows.

        Examples
        --------
        >>> list(fit.group_summary())
        ['size', 'effect', 'sigma', 'effect_at_means']
        """
        return tables.group_summary(self.estimate.with_past_groups() if past else self.estimate)

    def profiles(self, columns: Columns = None) -> pd.DataFrame:
        """Describe what distinguishes each group from the other units.

        Parameters
        ----------
        columns
            The columns to compare, from the formula or constant within units. By default, all that
            clearly differ between groups. A numeric column gives the members' median. A category
            gives its most over-represented value, with that value's share in ``<column>_share``.

        Returns
        -------
        DataFrame
            A row for each group: its most ``typical`` members, its ``dynamics`` and how it
            ``differs``, in words; then the members' median ``level``, ``trend`` and ``volatility``
            of the outcome on its original scale. For amounts such as sales, the last two are
            percentages of the level, and their names end in ``_pct``.

        Examples
        --------
        >>> list(fit.profiles())[:6]
        ['group', 'size', 'typical', 'dynamics', 'differs', 'level']
        """
        from bgre_jax.estimation.profiles import as_table, profiles_of

        return as_table(profiles_of(self.estimate, columns))

    def effects(self, level: float = 0.95, at: str = "zero") -> pd.DataFrame:
        """Each group's effect in each period, including any shock common to all units.

        Parameters
        ----------
        level
            The probability of the central credible intervals.
        at
            Where to hold the lags and regressors: at ``"zero"``, or at their overall ``"means"``.

        Returns
        -------
        DataFrame
            The posterior ``mean sd lower upper``, indexed by group and period.

        Examples
        --------
        >>> list(fit.effects(at="means").index.names)
        ['group', 'year']
        """
        return tables.effects(self.estimate, level, at)

    def coefficients(self, level: float = 0.95, scale: str = "model") -> pd.DataFrame:
        """Each unit's coefficients, and its intercept in the last period.

        Parameters
        ----------
        level
            The probability of the central credible intervals.
        scale
            ``"model"``, or ``"outcome"`` for each unit's `average_effects`, with no intercept.

        Returns
        -------
        DataFrame
            The posterior ``mean sd lower upper``, indexed by unit and term.

        Examples
        --------
        >>> list(fit.coefficients().loc["IBM"].index)
        ['intercept', 'rho', 'lag(log(value))']
        """
        check_choice("scale", scale, ("model", "outcome"))
        table = tables.coefficients if scale == "model" else effects.by_unit
        return table(self.estimate, level)

    def average_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's average marginal effect on the expected outcome in the same period.

        It is the derivative, or for a dummy the change from 0 to 1, averaged over the fitted rows.
        For a binary outcome it is a change in probability.

        Parameters
        ----------
        level
            The probability of the central credible intervals.

        Returns
        -------
        DataFrame
            The posterior ``mean sd lower upper``, indexed by term. If the outcome is a logarithm or
            a count, ``quoted quoted_lower quoted_upper`` give the effect in its usual ``measure``:
            the ``"elasticity"`` for a logarithm, or else the ``"percent"`` that a rise of 1 adds.

        Examples
        --------
        >>> fit.average_effects()["measure"].to_dict()
        {'rho': 'elasticity', 'lag(log(value))': 'elasticity'}
        """
        return effects.overall(self.estimate, level)

    def n_groups(self) -> pd.Series:
        """The posterior distribution of the number of occupied groups.

        Each draw counts singletons and near-identical groups too, which come and go between draws.
        So the number is often larger than that in `groups`.

        Returns
        -------
        Series
            Probabilities, indexed by the number of groups.

        Examples
        --------
        >>> print(round(fit.n_groups().sum(), 6))
        1.0
        """
        return tables.n_groups(self.estimate)

    def similarity(self, units: Any = None) -> pd.DataFrame:
        """The posterior similarity matrix: the probability that two units share a group.

        Parameters
        ----------
        units
            The units to include. By default, all fitted units.

        Returns
        -------
        DataFrame
            A symmetric table with a row and a column for each unit.

        Examples
        --------
        >>> fit.similarity(["IBM", "Chrysler"]).shape
        (2, 2)
        """
        return tables.similarity(self.estimate, units)

    def fitted(self) -> pd.DataFrame:
        """The in-sample fitted values, each conditional on the unit's observed past.

        Returns
        -------
        DataFrame
            A row for each observation that the fit used.

        Examples
        --------
        >>> list(fit.fitted())
        ['firm', 'year', 'observed', 'fitted', 'residual']
        """
        return tables.fitted(self.estimate)

    def to_arviz(
        self,
        log_likelihood: bool | str = False,
        predictive: bool = False,
        prior: bool = False,
        by_unit: bool | None = None,
    ) -> Any:
        """Export the draws to ArviZ. A pool exports the model of its tables, as ``attrs`` says.

        A large panel stores labels for only some draws, and asking for anything by row or by unit
        thins the whole export to those. An export that would not fit in memory is refused.

        Parameters
        ----------
        log_likelihood
            Add the log density of each fitted row, given its unit's past and group. For a
            regression, ``"unit"`` gives that of each whole unit with its group summed out, which
            can be compared with a run of `bgre_jax.models.numpyro_model`.
        predictive
            Add ``posterior_predictive``: a replicate of each row, given its unit's past and group.
        prior
            Add 500 draws as ``prior`` and ``prior_predictive``, without what a family estimates
            with no prior. A regression adds ``log_prior``, the density of the parameters at the top
            of the hierarchy, for power-scaling sensitivity analysis.
        by_unit
            Add to ``posterior`` each unit's ``unit_effect`` and ``unit_coefficient``, as in
            `coefficients`. By default they are added if `predictive` is true.

        Returns
        -------
        InferenceData or DataTree
            Whichever the installed ArviZ reads. It always has ``posterior``, with a variable for
            each row of `summary`, ``sample_stats`` and ``observed_data``.

        Examples
        --------
        >>> fit.to_arviz().posterior["rho"].shape
        (4, 1000)
        """
        from bgre_jax.estimation.export import to_arviz

        estimate = self.estimate
        attrs: dict[str, Any] = {"member": printable(next(iter(self.sampled)))}
        if len(self._estimates) > 1:
            attrs["pool"] = printable(self._describe_pool())
        by_unit = predictive if by_unit is None else by_unit
        return to_arviz(estimate, attrs, log_likelihood, predictive, prior, by_unit)

    def save(self, path: str | os.PathLike[str], keep: Columns = ()) -> None:
        """Write the fit, with the data it used, as one netCDF file that `load` and ArviZ open.

        The two-way model of ``auto`` is stored if it has been sampled. If not, the loaded fit
        samples it when asked for a table.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced.
        keep
            Columns to store besides those that the formula or the model names, such as a sector to
            total by later. They must be constant within units.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        from bgre_jax.estimation.storage.archive import save_fit

        save_fit(self._estimates, self._weights, self.inference, path, keep)

    def future_frame(
        self, horizon: int = 1, behind: int = 0, origin: str = "common"
    ) -> pd.DataFrame:
        """A template for the regressors' future values, to fill in and pass to `forecast`.

        Parameters
        ----------
        horizon, behind, origin
            As in `forecast`.

        Returns
        -------
        DataFrame
            The units and periods that need values, with an empty column for each variable.

        Examples
        --------
        >>> list(fit.future_frame(horizon=2))
        ['firm', 'year', 'value']
        """
        needs = {
            (id(estimate.panel), *estimate.selection.columns): estimate
            for estimate in self._estimates.values()
        }
        frames = [
            future_frame(one.panel, horizon, one.selection.columns, behind, origin)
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
        *,
        origin: str = "common",
        like: Mapping[Any, Any] | None = None,
        executor: Executor | None = None,
    ) -> Forecast:
        """Forecast every unit that has an outcome in the last period, and any that is launched.

        Parameters
        ----------
        horizon
            The number of periods ahead.
        future
            A table of regressors for the forecast periods, and of new units with any history they
            have. Rows are matched by unit and period. See `future_frame`. A new unit with no
            history is forecast from the units that share its labels, from its first row on.
        level
            The probability of the intervals, which are the shortest connected ones.
        data
            Newer periods to forecast from. The parameters and groups stay as they were fitted.
        scale
            ``"model"`` for the formula's left side, or ``"original"`` to undo ``log`` or ``log1p``.
        behind
            Also forecast the units whose last outcome is up to this many periods old, for the
            same periods as the rest.
        origin
            ``"own"`` forecasts every unit for the `horizon` periods after its own last outcome.
        like
            For some new or relaunched units, the id or the list of ids of the units to forecast
            each from, as in ``{"new": ["a", "b"]}``. Such a unit need not be in `future`.
        executor
            Where to do the units' own work, as in `bgre_jax.fit`.

        Returns
        -------
        Forecast
            The posterior predictive distribution for steps 1 to `horizon`.

        Warns
        -----
        DataWarning
            If a regressor is far outside its fitted range. Also if newer outcomes are not of the
            kind that ``auto`` inferred, in which case the model is refitted with them.

        Examples
        --------
        >>> fit.forecast(level=0.8).to_frame()["year"].unique().tolist()
        [1954]
        """
        which = {"behind": behind, "origin": origin, "like": {} if like is None else like}
        with spreading(executor):
            inputs, parts = predict([*self._estimates.values()], horizon, future, data, **which)
        joint = parts[0] if len(parts) == 1 else pool(parts, self.weights.to_numpy())
        scenario = Scenario(self, inputs, self._first.selection.columns) if self.inference else None
        return Forecast(joint, inputs, level, scale, self._fingerprint, scenario)

    def components(
        self, horizon: int | None = None, future: Any = None, data: Any = None, units: Any = None
    ) -> pd.DataFrame:
        """Split each unit's past and forecast into a level, and what each cycle and term adds.

        It describes the fit's ``dlm``, which ``auto`` has for weekly, daily and hourly panels.

        Parameters
        ----------
        horizon
            The number of periods ahead. By default 1, or 0 if there are regressors and no `future`.
        future, data
            As in `forecast`.
        units
            One id, or a list of them. By default all that can be forecast, or with a horizon of 0
            all that were fitted.

        Returns
        -------
        DataFrame
            A row for each unit and period, with its ``horizon``, which is not above 0 in the past,
            and the ``observed`` outcome. ``expected`` is the sum of the later columns, all in the
            units of the formula's left side: the ``level``; ``recent`` deviations, which fade; each
            cycle; ``special days``; ``holidays``; each term, a flag against its more common value
            and any other against the unit's mean; and what being ``closed`` takes away.

        Examples
        --------
        >>> fit.components()
        Traceback (most recent call last):
        bgre_jax.errors.InputError: Only the model 'dlm' has components. ...
        """
        return components(self._estimates.values(), horizon, future, data, units)

    def plot(
        self, kind: str = "groups", *, keep: Columns = (), components: pd.DataFrame | None = None
    ) -> "Figure":
        """Draw the groups, their effects or a diagnostic.

        Parameters
        ----------
        kind
            ``"groups"``, ``"profiles"``, ``"effects"``, ``"n_groups"``, ``"similarity"``,
            ``"convergence"``, ``"moves"``, ``"components"``, or ``"check"`` for a posterior
            predictive check.
        keep
            Columns for ``"profiles"`` to compare, besides those of the formula and the model.
        components
            For ``"components"``, rows of `Fit.components` to average over their units. By default
            it draws all units.

        Returns
        -------
        matplotlib.figure.Figure
            A figure made without pyplot, so it need not be closed.

        Examples
        --------
        >>> fit.plot("n_groups").savefig("n_groups.png")
        """
        from bgre_jax.estimation.report import plot

        return plot(self, kind, keep, components)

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
        """Write one HTML file with the forecast, its totals, each unit, the groups and diagnostics.

        Parameters
        ----------
        path
            The file to write. Its name must end in ``.html``.
        forecast
            The forecast or `Forecast.difference` to show, by default one step ahead. Any ``log`` or
            ``log1p`` is undone.
        title
            The heading. By default it names the outcome and the forecast periods.
        by
            Columns to total by, constant within units. By default the report takes in turn up to
            three text columns with few values, among those that the formula, the model or `keep`
            names. ``[]`` gives only the overall total.
        backtest
            A result of `backtest` for this outcome, to compare the model with seasonal naive.
        average
            Whether to show averages over units instead of totals. By default it does, unless `by`
            names a column or the outcome looks like an amount, such as sales.
        stock
            Whether the outcome is a stock, which is not summed over periods, rather than a flow. By
            default this is inferred from its name, such as ``inventory`` or ``employees``.
        keep
            Columns to show beside each unit and to compare between groups, besides those that the
            formula, the model or `by` names. They must be constant within units.

        Examples
        --------
        >>> fit.report("report.html", forecast, title="Investment in 1954")
        """
        from bgre_jax.estimation.report import report

        report(self, path, forecast, title, by, backtest, average, stock, keep)

    def table_entries(self) -> list[Entry]:
        """The fit's columns in `bgre_jax.table`: one for each member, or for ``auto`` just one."""
        shown, entries = self.estimate, []
        for name, estimate in self.sampled.items():
            if self.inference is None or estimate is shown:
                facts = {"converged": "no" if self._warning(estimate) else "yes"}
                if self.inference is None and len(self._estimates) > 1:
                    facts["weight"] = f"{self.weights[name]:.2f}"
                entries.append(tables.entry(estimate, name, facts))
        return entries

    @property
    def judgements(self) -> dict[str, Assessment]:
        """Each sampled model's missed limits on R-hat and effective sample size. Provisional."""
        return {name: self._assess(estimate) for name, estimate in self.sampled.items()}

    def _warning(self, estimate: FittedModel) -> str:
        missed, draws = self._assess(estimate).missed, estimate.posterior.draws
        return " ".join(convergence_warnings(missed, overflowed=draws.overflowed))

    def _tabled(self) -> tuple[FittedModel, ...]:
        """The models, of those sampled so far, whose coefficients the fit reports."""
        if self.inference is None:
            return tuple(self._estimates.values())
        return () if self.inference.estimate is None else (self.inference.estimate,)

    @cached_property
    def _fingerprint(self) -> str:
        """A hash that identifies the fit, and that saving and loading preserve."""
        arrays = [self.weights.to_numpy()]
        for one in self._estimates.values():
            arrays += [np.nan_to_num(one.panel.y), *one.parameters.draws.values()]
        return fingerprint(*arrays)

    def _describe_pool(self) -> str:
        return ", ".join(f"{name} {weight:.2f}" for name, weight in self.weights.items())

    def _facts(self) -> dict[str, str]:
        """What was fitted and under which prior, as labelled lines."""
        facts = describe_fit(estimate := self.estimate)
        if estimate is not self._first:
            facts["model"] = f"{NAME}; forecasts come from {self._describe_pool()}"
        elif len(self._estimates) > 1:
            facts["model"] = f"a pool of {self._describe_pool()}; the first is shown"
        facts |= {f"prior, {name}": text for name, text in describe_prior(estimate).items()}
        if explanation := explain_count(estimate):
            facts["groups"] = explanation
        has_chains = not all(one.parameters.approximate for one in self.sampled.values())
        usual = "the chains converged" if has_chains else "no chains were run"
        return facts | {"convergence": " ".join(self.warnings) or usual}

    def __reduce__(self) -> tuple:
        """Pickle only the named columns, since a pickle leaves the process. Copies keep all."""
        estimates, inference = disclosed_fit(self._estimates, self.inference)
        return Fit, (estimates, self._weights, inference)

    def __copy__(self) -> "Fit":
        return Fit(self._estimates, self._weights.tolist(), self.inference)

    def __deepcopy__(self, memo: dict) -> "Fit":
        estimates, inference = copy.deepcopy((self._estimates, self.inference), memo)
        return Fit(estimates, self._weights.tolist(), inference)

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
        return for_notebook(f"<table>{lines}</table>{table}")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. It needs no data, and gives the same numbers.

    Nothing in the file is run as code, and its formula is checked like any other.

    Parameters
    ----------
    path
        The saved file.

    Returns
    -------
    Fit
        The fit or pool, as it was saved.

    Raises
    ------
    InputError
        If the file is not a saved fit, is truncated or damaged, or has a newer format.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bg.load("fit.nc").summary().equals(fit.summary())
    True
    """
    from bgre_jax.estimation.storage.archive import read_fit

    return Fit(*read_fit(path))
