"""Each unit's group in each period, and its moves between groups."""

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation import tables
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.rows import fitted_rows


def groups_by_period(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.groups`."""
    if estimate.model.switching:
        units, steps, groups, sureness = courses(estimate)
        return estimate.panel.keys(units, steps).assign(group=groups + 1, probability=sureness)
    parts = [one[:2] for one in fitted_rows(estimate, estimate.posterior.draws.spaced(1))]
    units, steps = map(np.concatenate, zip(*parts, strict=True))
    groups, sureness = (values[estimate.positions[units]] for values in estimate.partition[:2])
    names = tables.group_names(estimate)[groups]
    return estimate.panel.keys(units, steps).assign(group=names, probability=sureness)


def moves(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.moves`."""
    rows, labels = _in_order(estimate), estimate.states.labels
    units, steps, groups, sureness = courses(estimate)
    is_first = np.diff(units, prepend=-1) != 0
    opens = is_first | (np.diff(groups, prepend=-1) != 0)
    surest = rows[pd.Series(sureness).groupby(opens.cumsum()).idxmax()]
    at, spells = np.flatnonzero(opens & ~is_first), np.flatnonzero(~is_first[opens])
    return estimate.panel.keys(units[at], steps[at]).assign(
        old_group=groups[at - 1] + 1,
        new_group=groups[at] + 1,
        probability=(labels[:, surest[spells - 1]] != labels[:, surest[spells]]).mean(0),
        probability_then=(labels[:, rows[at - 1]] != labels[:, rows[at]]).mean(0),
    )


def courses(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position in the panel, its step, its group from 0, and how sure that is."""
    rows, posterior = _in_order(estimate), estimate.posterior
    chains, (groups, sureness, _) = posterior.prior.ties, estimate.partition_of_rows
    return posterior.units[chains.units[rows]], chains.steps[rows], groups[rows], sureness[rows]


def _in_order(estimate: Estimate) -> np.ndarray:
    """The rows that have labels, by unit and period."""
    if not estimate.model.switching:
        raise InputError(
            "In this model a unit stays in one group. Fit one with switching=True (--switching)."
        )
    chains = estimate.posterior.prior.ties
    return chains.rows.T[len(chains.units) > chains.rows.T]
