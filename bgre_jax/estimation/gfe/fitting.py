"""The way from a formula and a table to grouped fixed effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._support.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.estimation.cautions.wild_values import wild_value_notes
from bgre_jax.estimation.gfe.estimates import criteria, estimate
from bgre_jax.estimation.gfe.result import GroupedFixedEffects, regression_arrays
from bgre_jax.panel import Panel, build_panel, select_sample
from bgre_jax.panel.building import Names
from bgre_jax.panel.messages import count, quoted

_CRITERIA = ("aic", "bic")


def gfe(
    formula: str,
    data: Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    groups: int | str,
    lags: int = 1,
    algorithm: str = "vns",
    seed: int = 0,
    max_groups: int = 10,
    starts: int | None = None,
    jumps: int | None = None,
) -> GroupedFixedEffects:
    """Estimate Bonhomme and Manresa's grouped fixed effects by least squares.

    The model is ``y[i, t] = alpha[g[i], t] + rho * y[i, t - 1] + beta @ x[i, t] + error``.

    Parameters
    ----------
    formula, data, unit, time
        As for `fit`.
    groups
        The number of groups, or ``"aic"`` or ``"bic"`` to choose it from 1 to `max_groups`.
    lags
        The number of the outcome's own lags.
    algorithm
        ``"vns"``, variable neighbourhood search, or the quicker and weaker ``"iterative"``.
    starts, jumps
        The effort of the search: independent starts, and for ``"vns"`` the jumps from each. By
        default 16 and 200, or 1,000 iterative starts, and fewer for large panels.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or the groups are too many for the data.
    """
    search = Search(groups, max_groups, algorithm, starts, jumps, seed)
    return gfe_of_panel(build_panel(formula, data, unit=unit, time=time), lags, search)


@dataclass(frozen=True)
class Search:
    """The arguments of `gfe` that say how to look for the groups."""

    groups: int | str
    max_groups: int
    algorithm: str
    starts: int | None
    jumps: int | None
    seed: int

    def __post_init__(self) -> None:
        if not (isinstance(self.groups, str) and self.groups in _CRITERIA):
            try:
                check_whole("groups", self.groups, 1)
            except InputError as error:
                raise InputError(f'{error} Or give "aic" or "bic".') from None
        if not isinstance(self.algorithm, str) or self.algorithm not in ("vns", "iterative"):
            raise InputError(
                f'algorithm={quoted(self.algorithm)} is not known. Choose "vns" or "iterative".'
            )
        if self.jumps is not None and self.algorithm != "vns":
            raise InputError(
                'The iterative algorithm makes no `jumps`. Leave them out, or use "vns".'
            )
        check_whole("max_groups", self.max_groups, 1)
        check_whole("seed", self.seed, 0)
        if self.starts is not None:
            check_whole("starts", self.starts, 1)
        if self.jumps is not None:
            check_whole("jumps", self.jumps, 0)


def gfe_of_panel(panel: Panel, lags: int, search: Search) -> GroupedFixedEffects:
    """Estimate the model on a checked panel."""
    groups, sample = search.groups, select_sample(panel, lags=lags, absorb_periods=True)
    y, x = regression_arrays(panel, sample, lags)
    counts, notes = _group_counts(y, x.shape[2], groups, int(search.max_groups))
    fits = estimate(
        y,
        x,
        counts,
        algorithm=search.algorithm,
        starts=search.starts,
        jumps=search.jumps,
        seed=search.seed,
    )
    table = pd.DataFrame({"objective": [fit.objective for fit in fits]}, counts)
    chosen = 0
    if isinstance(groups, str):
        table = table.assign(**criteria(fits))
        chosen = int(table[groups].argmin())
        if chosen == len(counts) - 1:
            notes.append(f"{groups.upper()} chose the most groups tried; more may do better.")
    notes = [*panel.notes, *sample.notes, *wild_value_notes(panel), *notes]
    return GroupedFixedEffects(
        table.rename_axis("groups"), panel, sample, lags, fits[chosen], notes
    )


def _group_counts(
    y: np.ndarray, n_terms: int, groups: int | str, max_groups: int
) -> tuple[list[int], list[str]]:
    """The numbers of groups to try: only those that leave residuals to measure a variance by."""
    by_period = (~np.isnan(y)).sum(0)
    spare = int(by_period.sum()) - n_terms - 1
    if isinstance(groups, str):
        most = min(max_groups, (spare - len(y)) // y.shape[1])
        if most < min(2, max_groups):
            raise InputError(
                f"{count(int(by_period.sum()), 'usable row')} of {count(len(y), 'unit')} are too "
                f"few for {groups.upper()} to compare numbers of groups. Give `groups` a number."
            )
        note = f"Tried at most {count(most, 'group')}: the rows are too few for more."
        return [*range(1, most + 1)], [note] * (most < max_groups)
    if np.minimum(by_period, min(groups, len(y))).sum() > spare:
        raise InputError(
            f"{count(groups, 'group')}, each with an effect in every period, can fit all "
            f"{count(int(by_period.sum()), 'usable row')} exactly. Use fewer groups or terms."
        )
    return [int(groups)], []
