"""`FittedModel`, one model's posterior for one panel, and the rule on which columns are exported.

In memory a panel carries every column that is constant within units, so that a forecast can be
totalled by any of them. Before a fit is saved, pickled or sent to a worker, the ``disclosed_*``
functions cut it down to the columns that the formula, the model or the caller names.

In shapes, N counts the panel's units, n the fitted ones, T periods, S draws and G groups.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.core.link import IDENTITY, Link
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.estimation.grouping import PointPartition, point_partition
from bgre_jax.families.base import Family, Groups, Origins, Parameters, Posterior, family_of
from bgre_jax.families.launches import LaunchPredictive
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.base import Predictive, column_names
from bgre_jax.forecasting.pool import staggered
from bgre_jax.models.catalogue import Pool, as_pool
from bgre_jax.models.grouping import label_columns
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, Source, series_of, without_units
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import ForecastInputs, look_ahead, without_dormant_plans
from bgre_jax.panel.messages import absent_column
from bgre_jax.panel.sample import select_sample
from bgre_jax.panel.table import folded
from bgre_jax.partitions.dependent import Chains
from bgre_jax.reports.content import disclosed_panel, held_columns
from bgre_jax.samplers.driver import Settings

SUMMARISED_DRAWS = 1000
"""The most draws that tables by group or by unit use."""

MOST_OWN_ROWS = 20
"""A user's own parameter with more entries than this is exported, but is not in the summary."""


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A model's draws, with the data and the options that gave them. A `Fit` has one per member.

    `recognised` says that the outcome's kind was inferred from the data, not stated by the user.
    `automatic` says that the model is one of the members that ``auto`` chose.
    `brief` says that it was sampled only until its forecasts had converged.
    """

    panel: Panel
    model: Model
    prior: Prior
    selection: Selection
    posterior: Posterior
    settings: Settings
    seed: int
    recognised: bool = False
    automatic: bool = False
    brief: bool = False

    @property
    def family(self) -> Family:
        """The model's family, which interprets the draws."""
        return family_of(self.model)

    @property
    def link(self) -> Link:
        """The observation model, which is the identity for a continuous outcome."""
        return getattr(self.posterior.design, "link", None) or IDENTITY

    @property
    def label_chains(self) -> Chains | None:
        """Each label's unit and period if units change group, and otherwise None."""
        return self.family.label_chains(self.posterior)

    @property
    def regressors(self) -> list[str]:
        """The names of the formula's columns that were kept."""
        return [self.panel.terms[column] for column in self.selection.columns]

    @property
    def source(self) -> Source:
        """What defines the posterior."""
        return Source(self.panel, self.model, self.prior, self.selection)

    @cached_property
    def rows(self) -> np.ndarray:
        """(N, T) Whether each row is complete: it has the outcome, its lags and the regressors."""
        return select_sample(
            without_units(self.panel, self.selection.apart), lags=self.model.lags
        ).rows

    @cached_property
    def parameters(self) -> Parameters:
        """Draws of the quantities that do not depend on labels, in the data's units."""
        found, own = self.family.parameters(self.posterior, self.regressors), {}
        for name, values in (self.posterior.draws.own or {}).items():
            for at in np.ndindex(values.shape[2:]) if values[0, 0].size <= MOST_OWN_ROWS else ():
                own[f"{name}{[*at]}" if at else name] = values[(..., *at)]
        watched = *found.watched, *(name for name in own if name not in found.draws)
        return found._replace(draws=found.draws | own, watched=watched)

    @cached_property
    def states(self) -> State:
        """Evenly spaced draws of the whole state, with all chains along one axis."""
        return self.posterior.draws.spaced(SUMMARISED_DRAWS)

    @property
    def labels(self) -> np.ndarray:
        """(S, n) The fitted units' labels in `states`."""
        return np.asarray(self.states.labels)[:, : len(self.posterior.units)]

    @cached_property
    def partition(self) -> PointPartition:
        """The point estimate of the units' partition. Units that switch have their last group."""
        if not self.label_chains:
            return point_partition(self.labels.astype(np.int32))
        groups, probability, matches = self.partition_of_rows
        now = slice(len(self.posterior.units))
        return PointPartition(groups[now], probability[now], matches[:, : groups[now].max() + 1])

    @cached_property
    def partition_of_rows(self) -> PointPartition:
        """The point estimate over all rows, if units switch. Groups are ordered by final size."""
        labels = np.asarray(self.states.labels)[:, : self.states.sizes[0].sum()]
        groups, probability, matches = point_partition(labels.astype(np.int32))
        sizes = np.bincount(groups[: len(self.posterior.units)], minlength=matches.shape[1])
        order = np.argsort(-sizes, kind="stable")
        return PointPartition(np.argsort(order)[groups], probability, matches[:, order])

    def with_past_groups(self) -> "FittedModel":
        """A copy whose `partition` also has the groups that every unit has left."""
        whole = replace(self)
        matches = (self.partition_of_rows if self.label_chains else self.partition).matches
        vars(whole).update(vars(self), partition=self.partition._replace(matches=matches))
        return whole

    @property
    def groups(self) -> Groups:
        """The groups of `partition`, with their matching components in each of `states`."""
        return Groups(self.states, self.partition.groups, self.partition.matches)

    @cached_property
    def positions(self) -> np.ndarray:
        """(N,) Each unit's position among the fitted units, or -1 if it was not fitted."""
        positions = np.full(len(self.panel.units), -1)
        positions[self.posterior.units] = np.arange(len(self.posterior.units))
        return positions

    def look_ahead(
        self, horizon: int, future: Any, data: Any, *, fills: bool = False, **which: Any
    ) -> ForecastInputs:
        """The units that this model can forecast, with their history and regressors.

        `fills` lets regressors be missing, even if the model's family would not by itself.
        `which` has the arguments of `look_ahead` that choose the units and their origins.
        """
        inputs = look_ahead(
            self.panel,
            lags=self.model.lags,
            columns=self.selection.columns,
            horizon=horizon,
            future=future,
            data=data,
            needs_history=self.positions >= 0 if self.model.unit_effects == "flat" else None,
            fills=fills or self.model.family_options.fills_regressors,
            places_new=self.places_new,
            **which,
        )
        if not self.recognised:
            check_outcomes(inputs.panel, self.model)
        if self.knows_dormancy:
            return without_dormant_plans(inputs, self.selection.columns)
        return inputs

    @property
    def places_new(self) -> bool:
        """Whether the model itself can forecast a unit with no outcome, from ``membership_by``."""
        return bool(self.model.membership_by) and not (self.model.lags or self.knows_dormancy)

    @property
    def knows_dormancy(self) -> bool:
        """Whether a unit that has long been 0 stays so. A user's regression is left as it is."""
        return self.automatic or self.model.family_options.infers_bounds

    def predictive(self, inputs: ForecastInputs) -> Predictive:
        """The posterior predictive distribution of the units in `inputs`."""
        return staggered(inputs, self._from_one_origin, LaunchPredictive)

    @cached_property
    def _shocks(self) -> Shocks | None:
        """Common shocks that the model omits, which ``auto`` adds to its forecasts."""
        if not self.automatic:
            return None
        series = self.selection.series(self.panel)
        return self.family.omitted_shocks(self.model, self.posterior, series)

    def _from_one_origin(self, inputs: ForecastInputs) -> Predictive:
        """The predictive distribution of units that share their last observed period."""
        return self.family.predictive(self.posterior, self.origins(inputs), self.seed)

    def origins(self, inputs: ForecastInputs) -> Origins:
        """The data of units that share their last observed period, as the family takes them."""
        in_panel = inputs.fitted[inputs.units]
        known, table, names, _, traits, _ = self.selection.grouping
        if known is not None:
            table = (known[:, None] == np.arange(len(names))).astype(float)
        series = series_of(inputs.panel, self.selection.columns, self.selection.holidays)
        return Origins(
            series.of_units(inputs.units),
            np.where(in_panel < 0, -1, self.positions[in_panel]),
            inputs.x,
            None if table is None else table[in_panel] * (in_panel >= 0)[:, None],
            traits and traits.reread(inputs.panel).of_units(inputs.units),
            inputs.missed,
            self._shocks,
        )


@dataclass(eq=False)
class Inference:
    """Where a fit of ``auto`` keeps the `estimate` of its tables, which is None until needed.

    `thin` and `progress` are as they were given to `bgre_jax.fit`.
    """

    thin: int | None = None
    estimate: FittedModel | None = None
    progress: bool | None = None


def named_columns(estimates: Iterable[FittedModel], keep: Any = ()) -> list[str]:
    """The columns that may be exported: those in `keep`, then the formulas' and the models'."""
    kept = column_names(keep, "keep")
    held: list[str] = []
    own: list[str] = []
    for estimate in estimates:
        panel = estimate.panel
        held += [*panel.unit_names, *panel.time_names, *held_columns(panel)]
        own += [*panel.design.formula.columns, *label_columns(estimate.model)]
    for name in kept:
        if name not in held:
            raise InputError(
                f"{absent_column(name, dict.fromkeys(held), 'the fit')} A column to keep must be "
                "fixed within a unit, and a fit that was saved has it only if keep= named it then."
            )
    return [*dict.fromkeys([*kept, *own])]


def disclosed_model(model: Model | Pool, unit_names: Sequence[str]) -> Pool:
    """The model as a pool, with any table of links reduced to its ids and probabilities."""
    pool = as_pool(model)
    members = ((name, _disclosed_member(one, unit_names)) for name, one in pool.members)
    calendar = pool.calendar and _disclosed_member(pool.calendar, unit_names)
    return replace(pool, members=tuple(members), calendar=calendar)


def _disclosed_member(model: Model, unit_names: Sequence[str]) -> Model:
    if not isinstance(links := model.links, pd.DataFrame):
        return model
    suffixes = [f"_{name}" for name in unit_names] if len(unit_names) > 1 else [""]
    ids = [side + suffix for side in ("first", "second") for suffix in suffixes]
    read = {*map(folded, [*ids, "probability"])}
    in_index = [name for name in links.index.names if folded(str(name)) in read]
    links = links.reset_index([name for name in in_index if name not in links])
    links = links.loc[:, [folded(str(name)) in read for name in links]]
    if any(links.index.names) or not pd.api.types.is_integer_dtype(links.index):
        links = links.reset_index(drop=True)  # It is more than row numbers.
    links.attrs = {}
    return model.replace(links=links)


def disclosed_estimates(
    estimates: Mapping[str, FittedModel], keep: Any = ()
) -> dict[str, FittedModel]:
    """The members with only the `named_columns`. Members that shared a panel still share one."""
    named = named_columns(estimates.values(), keep)
    panels = {one.panel: disclosed_panel(one.panel, named) for one in estimates.values()}
    return {
        name: replace(
            one, panel=panels[one.panel], model=_disclosed_member(one.model, one.panel.unit_names)
        )
        for name, one in estimates.items()
    }


def disclosed_fit(
    estimates: Mapping[str, FittedModel], inference: Inference | None, keep: Any = ()
) -> tuple[dict[str, FittedModel], Inference | None]:
    """A fit's models with only the columns that may leave the process."""
    found = disclosed_estimates(estimates, keep)
    if inference is None or inference.estimate is None:
        return found, inference and replace(inference)
    own = first = next(iter(found.values()))
    if inference.estimate is not next(iter(estimates.values())):
        own = replace(disclosed_estimates({"": inference.estimate})[""], panel=first.panel)
    return found, replace(inference, estimate=own)
