"""From a panel to a model's posterior: choosing what is fitted, and turning it into arrays.

`select` makes the choices for every family. `prepare` is the entry point for users who want a
posterior without sampling it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.models.catalogue import as_pool
from bgre_jax.models.grouping import Grouping, label_columns, read_grouping
from bgre_jax.models.options import Column, Model
from bgre_jax.models.outcomes import check_outcomes
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.models.problem import Problem, build_problem
from bgre_jax.models.series import Series, find_season
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.sample import select_sample


class Selection(NamedTuple):
    """The parts of a panel that a model uses.

    Attributes
    ----------
    columns
        The positions of the regressors that are kept.
    grouping, notes
        What is known of the groups, and messages about what was left out or assumed.
    apart
        The positions of the units that are not fitted.
    holidays
        The model's option: the region whose holidays the units keep, or a column of regions.
    """

    columns: np.ndarray
    grouping: Grouping
    notes: tuple[str, ...]
    apart: tuple[int, ...] = ()
    holidays: str | Column | None = None

    def series(self, panel: Panel) -> Series:
        """The outcomes and regressors that are fitted."""
        return series_of(without_units(panel, self.apart), self.columns, self.holidays)


class Source(NamedTuple):
    """The data, model and prior that define a posterior."""

    panel: Panel
    model: Model
    prior: Prior
    selection: Selection

    @property
    def regressors(self) -> list[str]:
        """The names of the formula's columns that were kept."""
        return [self.panel.terms[column] for column in self.selection.columns]

    def density(self) -> tuple[Any, Any, np.ndarray]:
        """The result of the family's ``density``."""
        model, series = self.model, self.selection.series(self.panel)
        family = model.family_options.family(model)
        return family.density(series, model, self.prior, self.selection.grouping)

    def problem(self, *, keep_rows: bool = False) -> Problem:
        """Build a regression. `keep_rows` keeps a row for each period, with no QR compression."""
        series, arrays = self.selection.series(self.panel), self.selection.grouping.arrays
        return build_problem(series, self.model, self.prior, keep_rows=keep_rows, **arrays)


class Setup(Problem):
    """The result of `prepare`: a `Problem` that also keeps the `Source` it was made from.

    The source gives NumPyro's sites and `bgre_jax.from_draws` the data's names and units.
    """

    source: Source | None = None


def select(panel: Panel, model: Model) -> Selection:
    """Choose the regressors, and read what is known of the groups."""
    check_outcomes(panel, model)
    sample = select_sample(
        panel,
        lags=model.lags,
        absorb_units=model.unit_effects == "flat",
        absorb_periods=model.effects == "varying" and model.slopes == "common",
    )
    needs_regressor = model.unit_means or (model.slopes == "unit" and not model.controls)
    if needs_regressor and not len(sample.columns):
        option = "unit_means=True" if model.unit_means else "slopes='unit'"
        raise InputError(
            f"{option} needs a regressor, and the formula has none that can be used. "
            "Add one, or leave that option out."
        )
    grouping = read_grouping(model, panel, sample.rows.sum(1) > 0)
    notes = *sample.notes, *grouping.notes, *_season_notes(panel, model)
    return Selection(sample.columns, grouping, notes)


def _season_notes(panel: Panel, model: Model) -> tuple[str, ...]:
    """Say what ``season=True`` found in the data, if the calendar gives no season."""
    if model.season is not True or panel.season_length > 1:
        return ()
    if length := find_season(series_of(panel, np.arange(0))):
        return (f"Took a season of {length} periods from the data.",)
    # Models that turn on all the terms from the past do so by default, so they need no note.
    note = "Found no season in the calendar or the data, so there are no seasonal terms."
    return () if model.history and (model.volatility or model.outcome == "binary") else (note,)


def without_units(panel: Panel, units: tuple[int, ...]) -> Panel:
    """The panel with no outcomes for the units at these positions."""
    if not units:
        return panel
    is_apart = np.isin(np.arange(len(panel.y)), units)
    return replace(panel, y=np.where(is_apart[:, None], np.nan, panel.y))


def series_of(panel: Panel, columns: np.ndarray, holidays: str | Column | None = None) -> Series:
    """A panel's arrays, with only the regressors at these positions, and any holidays' regions."""
    x = panel.x if len(columns) == panel.x.shape[2] else panel.x[..., columns]
    regions = None
    if isinstance(holidays, Column):
        regions = panel.latest(holidays.name)[0].astype("string").fillna("").to_numpy(str)
    elif holidays is not None:
        regions = np.full(len(x), holidays)
    own = panel.transform in ("log", "log1p"), panel.records.calendar, regions
    return Series(panel.y, x, panel.steps, panel.season_length, *own, tuple(map(int, columns)))


def prepare(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    model: str | Model = "ti-hetero",
    prior: str | Prior = "default",
) -> Setup:
    """Set up a model's posterior without sampling it, for your own samplers and models.

    Parameters
    ----------
    formula, data, unit, time
        The panel and its formula, as for `bgre_jax.fit`.
    model
        A name in `CATALOGUE`, or a `Model` of any family. Pools and ``groups="kmeans"`` are
        refused.
    prior
        ``"default"``, ``"paper"``, a `Prior`, or a TOML file of one.

    Returns
    -------
    Setup
        Its ``target`` holds the standardised data and the prior, as `log_density` and a
        regression's Gibbs blocks take them.
        Its ``design`` converts to the data's units, and ``units`` has the positions in
        the panel of the units that are fitted. `numpyro_model` and `bgre_jax.from_draws` take it
        whole.

    Examples
    --------
    >>> setup = bg.models.prepare(formula, past, unit="firm", time="year", model="ti-hetero")
    >>> type(setup.target).__name__, len(setup.units)
    ('Target', 11)
    """
    chosen, *others = as_pool(model).models
    if others:
        raise InputError("A pool has no single posterior. Prepare one model, such as 'ti-hetero'.")
    if chosen.partition == "kmeans":
        raise InputError(
            "groups='kmeans' is a step of bg.fit, not a prior. Give its result as known groups: "
            "groups=fit.groups().set_index(unit)['group']."
        )
    panel = build_panel(formula, data, unit=unit, time=time, keep=label_columns(chosen))
    stated = as_prior(prior)
    refuse_unused(stated, [chosen], has_regressors=bool(panel.terms))
    selection = chosen.family_options.family(chosen).select(panel, chosen)
    source = Source(panel, chosen, stated, selection)
    setup = Setup(*source.density())
    setup.source = source
    return setup
