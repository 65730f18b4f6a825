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
        rows, found = _in_order(estimate), estimate.partition_of_rows
        keys, groups = _keys(estimate, rows), found.groups[rows] + 1
    else:
        parts = [one[:2] for one in fitted_rows(estimate, estimate.posterior.draws.spaced(1))]
        units, steps = map(np.concatenate, zip(*parts, strict=True))
        rows, found = estimate.positions[units], estimate.partition
        keys = estimate.panel.keys(units, steps)
        groups = tables.group_names(estimate)[found.groups[rows]]
    return keys.assign(group=groups, probability=found.probability[rows])


def moves(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.moves`."""
    if not estimate.model.switching:
        raise InputError(
            "In this model a unit stays in one group. Fit one with switching=True (--switching)."
        )
    rows, labels = _in_order(estimate), estimate.states.labels
    groups, sureness = (values[rows] for values in estimate.partition_of_rows[:2])
    is_first = np.diff(estimate.posterior.prior.ties.units[rows], prepend=-1) != 0
    opens = is_first | (np.diff(groups, prepend=-1) != 0)
    surest = rows[pd.Series(sureness).groupby(opens.cumsum()).idxmax()]
    at, spells = np.flatnonzero(opens & ~is_first), np.flatnonzero(~is_first[opens])
    return _keys(estimate, rows[at]).assign(
        old_group=groups[at - 1] + 1,
        new_group=groups[at] + 1,
        probability=(labels[:, surest[spells - 1]] != labels[:, surest[spells]]).mean(0),
        probability_then=(labels[:, rows[at - 1]] != labels[:, rows[at]]).mean(0),
    )


def _in_order(estimate: Estimate) -> np.ndarray:
    """The rows that have labels, by unit and period."""
    chains = estimate.posterior.prior.ties
    return chains.rows.T[len(chains.units) > chains.rows.T]


def _keys(estimate: Estimate, rows: np.ndarray) -> pd.DataFrame:
    posterior, chains = estimate.posterior, estimate.posterior.prior.ties
    return estimate.panel.keys(posterior.units[chains.units[rows]], chains.steps[rows])
