"""One model fitted to one panel."""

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
from bgre_jax.families.base import Family, Groups, Origins, Parameters, Posterior
from bgre_jax.families.registry import family_of
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.base import Predictive, column_names
from bgre_jax.forecasting.pool import staggered
from bgre_jax.models.catalogue import Pool, as_pool
from bgre_jax.models.grouping import label_columns
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, series_of, without_units
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import ForecastInputs, look_ahead
from bgre_jax.panel.messages import absent_column
from bgre_jax.panel.sample import select_sample
from bgre_jax.panel.table import folded
from bgre_jax.partitions.dependent import Chains
from bgre_jax.reports.content import disclosed_panel, held_columns
from bgre_jax.samplers.driver import Settings

# --------------------------------------------------------------------------------------------------
# One model fitted to one panel.


SUMMARISED_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A model's draws, with the data and the choices that gave them. All a `Fit` is made of.

    Its kind of outcome is `recognised` if the data suggested it, and the user did not state it.
    It is `automatic` if it is one of the members that ``auto`` chose.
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

    @property
    def family(self) -> Family:
        """What knows how to read the draws."""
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

    @cached_property
    def rows(self) -> np.ndarray:
        """(N, T) Where the panel has the outcome, its lags and the regressors."""
        return select_sample(
            without_units(self.panel, self.selection.apart), lags=self.model.lags
        ).rows

    @cached_property
    def parameters(self) -> Parameters:
        """Draws of the quantities that do not depend on labels, in the data's units."""
        return self.family.parameters(self.posterior, self.regressors)

    @cached_property
    def states(self) -> State:
        """The complete draws that tables by group and by unit summarise, along one axis."""
        return self.posterior.draws.spaced(SUMMARISED_DRAWS)

    @property
    def labels(self) -> np.ndarray:
        """(S, n) The fitted units' labels in those draws."""
        return np.asarray(self.states.labels)[:, : len(self.posterior.units)]

    @cached_property
    def partition(self) -> PointPartition:
        """The one partition of the fitted units that stands for all: if they switch, at last."""
        if not self.label_chains:
            return point_partition(self.labels.astype(np.int32))
        groups, probability, matches = self.partition_of_rows
        now = slice(len(self.posterior.units))
        return PointPartition(groups[now], probability[now], matches[:, : groups[now].max() + 1])

    @cached_property
    def partition_of_rows(self) -> PointPartition:
        """That of all rows, if units switch. Groups go by their size in the units' last rows."""
        labels = np.asarray(self.states.labels)[:, : self.states.sizes[0].sum()]
        groups, probability, matches = point_partition(labels.astype(np.int32))
        sizes = np.bincount(groups[: len(self.posterior.units)], minlength=matches.shape[1])
        order = np.argsort(-sizes, kind="stable")
        return PointPartition(np.argsort(order)[groups], probability, matches[:, order])

    def with_past_groups(self) -> "FittedModel":
        """The same, but that its `partition` also has the groups which every unit has left."""
        whole = replace(self)
        matches = (self.partition_of_rows if self.label_chains else self.partition).matches
        vars(whole).update(vars(self), partition=self.partition._replace(matches=matches))
        return whole

    @property
    def groups(self) -> Groups:
        """That partition's groups in those draws."""
        return Groups(self.states, self.partition.groups, self.partition.matches)

    @cached_property
    def positions(self) -> np.ndarray:
        """(N,) Each of the panel's units' position among the fitted ones, or -1."""
        positions = np.full(len(self.panel.units), -1)
        positions[self.posterior.units] = np.arange(len(self.posterior.units))
        return positions

    def look_ahead(self, horizon: int, future: Any, data: Any, behind: int = 0) -> ForecastInputs:
        """The units that this model can forecast, with their history and regressors."""
        forecast_inputs = look_ahead(
            self.panel,
            lags=self.model.lags,
            columns=self.selection.columns,
            horizon=horizon,
            future=future,
            data=data,
            behind=behind,
            needs_history=self.positions >= 0 if self.model.unit_effects == "flat" else None,
        )
        if not self.recognised:
            check_outcomes(forecast_inputs.panel, self.model)
        return forecast_inputs

    def predictive(self, forecast_inputs: ForecastInputs) -> Predictive:
        """The predictive distribution of an outlook's units."""
        return staggered(forecast_inputs, self._from_one_origin)

    @cached_property
    def _shocks(self) -> Shocks | None:
        if not self.automatic:
            return None
        series = self.selection.series(self.panel)
        return self.family.omitted_shocks(self.model, self.posterior, series)

    def _from_one_origin(self, forecast_inputs: ForecastInputs) -> Predictive:
        in_panel = forecast_inputs.fitted[forecast_inputs.units]
        known, table, names, _, traits, _ = self.selection.grouping
        if known is not None:
            table = (known[:, None] == np.arange(len(names))).astype(float)
        series = series_of(forecast_inputs.panel, self.selection.columns).of_units(
            forecast_inputs.units
        )
        origins = Origins(
            series,
            np.where(in_panel < 0, -1, self.positions[in_panel]),
            forecast_inputs.x,
            None if table is None else table[in_panel] * (in_panel >= 0)[:, None],
            traits and traits.reread(forecast_inputs.panel).of_units(forecast_inputs.units),
            forecast_inputs.missed,
            self._shocks,
        )
        return self.family.predictive(self.posterior, origins, self.seed)


# --------------------------------------------------------------------------------------------------
# Which columns may leave the process: those that the formula, the model or the caller names.
#
# In memory a panel carries every column that is fixed within a unit, so that a forecast can be
# totalled by any. All that is written or sent elsewhere is cut down here first.


def named_columns(estimates: Iterable[FittedModel], keep: Any = ()) -> list[str]:
    """The columns in `keep`, which the fit must hold, and then its formulas' and models'."""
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
    """A model as a pool, with only the ids and probabilities in any table of links."""
    pool = as_pool(model)
    members = ((name, _disclosed_member(one, unit_names)) for name, one in pool.members)
    return replace(pool, members=tuple(members))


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
    """A fit's members with only the named columns. Those that shared a panel still do."""
    named = named_columns(estimates.values(), keep)
    panels = {one.panel: disclosed_panel(one.panel, named) for one in estimates.values()}
    return {
        name: replace(
            one, panel=panels[one.panel], model=_disclosed_member(one.model, one.panel.unit_names)
        )
        for name, one in estimates.items()
    }
