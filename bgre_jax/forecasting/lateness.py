"""Forecasts of units that report late: each from its own last period, for the steps of the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.panel import Outlook

_COMPANY = 128
"""Units that are forecast with the late ones, since a model may read what is usual in them."""


class _Cohort(NamedTuple):
    """A distribution that starts `missed` steps early, and each row's position in it, or -1."""

    predictive: Predictive
    missed: int
    positions: np.ndarray


class _Staggered(NamedTuple):
    cohorts: tuple[_Cohort, ...]
    horizon: int

    @property
    def n_components(self) -> int:
        return self.cohorts[0].predictive.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        fields: dict[str, Any] = {}
        for predictive, missed, positions in self.cohorts:
            if (own := positions[rows] >= 0).any():
                mixture = predictive.components(positions[rows[own]])
                mixture = mixture._replace(scale=np.broadcast_to(mixture.scale, mixture.loc.shape))
                for name in ("loc", "scale", "atoms"):
                    if (values := getattr(mixture, name)) is not None:
                        whole = np.empty((len(rows), self.horizon, values.shape[-1]))
                        fields.setdefault(name, whole)[own] = values[:, missed:]
        return mixture._replace(**fields)

    def paths(self, n: int, seed: int) -> np.ndarray:
        paths = np.empty((n, len(self.cohorts[0].positions), self.horizon))
        for predictive, missed, positions in self.cohorts:
            own = positions >= 0
            paths[:, own] = predictive.paths(n, seed)[:, positions[own], missed:]
        return paths


def by_unit(predictive: Predictive, values_of: Callable[[Any], Any]) -> np.ndarray:
    """(..., M) What `values_of` finds for each unit, in the distribution from its own origin."""
    if not isinstance(predictive, _Staggered):
        return np.asarray(values_of(predictive))
    cohorts = predictive.cohorts
    found = [np.asarray(values_of(one.predictive))[..., one.positions] for one in cohorts]
    return np.select([one.positions >= 0 for one in cohorts], found)


def staggered(outlook: Outlook, predict: Callable[[Outlook], Predictive]) -> Predictive:
    """The distribution of an outlook's units, given that of units which all start together.

    One seed serves all that `predict` makes, so their paths must follow `Outlook.missed`.
    """
    if not outlook.earlier:
        return predict(outlook)
    lateness, cohorts = outlook.panel.lateness()[outlook.units], []
    for whole in (outlook, *outlook.earlier):
        if (own := lateness == whole.missed).any():
            is_kept = np.isin(whole.units, outlook.units[own])
            is_kept[:: -(-len(is_kept) // _COMPANY)] |= bool(whole.missed)
            some = replace(whole, units=whole.units[is_kept], x=whole.x[is_kept])
            positions = np.where(own, np.searchsorted(some.units, outlook.units), -1)
            cohorts.append(_Cohort(predict(some), whole.missed, positions))
    return _Staggered(tuple(cohorts), len(outlook.steps))
