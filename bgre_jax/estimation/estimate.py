"""One model fitted to one panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bgre_jax.core.state import State
from bgre_jax.estimation.grouping import PointPartition, point_partition
from bgre_jax.families.base import Family, Groups, Origins, Parameters, Posterior
from bgre_jax.families.choice import omitted_shocks
from bgre_jax.families.registry import family_of
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.lateness import staggered
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, series_of, without_units
from bgre_jax.panel import Outlook, Panel, look_ahead, select_sample
from bgre_jax.samplers.driver import Settings

SUMMARISED_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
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
        if not self.model.switching:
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

    def with_past_groups(self) -> "Estimate":
        """The same, but that its `partition` also has the groups which every unit has left."""
        whole = replace(self)
        matches = (self.partition_of_rows if self.model.switching else self.partition).matches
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

    def look_ahead(self, horizon: int, future: Any, data: Any, behind: int = 0) -> Outlook:
        """The units that this model can forecast, with their history and regressors."""
        outlook = look_ahead(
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
            check_outcomes(outlook.panel, self.model)
        return outlook

    def predictive(self, outlook: Outlook) -> Predictive:
        """The predictive distribution of an outlook's units."""
        return staggered(outlook, self._from_one_origin)

    @cached_property
    def _shocks(self) -> Shocks | None:
        if not self.automatic:
            return None
        series = self.selection.series(self.panel)
        return omitted_shocks(self.model, self.posterior, series)

    def _from_one_origin(self, outlook: Outlook) -> Predictive:
        in_panel = outlook.fitted[outlook.units]
        known, table, names, _, traits, _ = self.selection.grouping
        if known is not None:
            table = (known[:, None] == np.arange(len(names))).astype(float)
        series = series_of(outlook.panel, self.selection.columns).of_units(outlook.units)
        origins = Origins(
            series,
            np.where(in_panel < 0, -1, self.positions[in_panel]),
            outlook.x,
            None if table is None else table[in_panel] * (in_panel >= 0)[:, None],
            traits and traits.reread(outlook.panel).of_units(outlook.units),
            outlook.missed,
            self._shocks,
        )
        return self.family.predictive(self.posterior, origins, self.seed)
