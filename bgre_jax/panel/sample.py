"""Choosing the estimation sample: the complete rows and the linearly independent regressors.

A row is usable if its outcome, the outcome's lags and all regressors are known. A regressor is
dropped if it is constant, is absorbed by the model's fixed effects, or is collinear with the lags
and the regressors before it. Notes report all that is left out.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.arrays import Panel
from bgre_jax.panel.messages import SHOWN, count, listing, printable

_COLLINEAR = 1e-7
"""A centred column of norm 1 is collinear if its residual on the others has a smaller norm."""

_LARGEST = 1e150
"""The squares of larger values overflow."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows and regressors of a panel that are fitted."""

    rows: np.ndarray
    """(N, T) Whether the outcome, its lags and all regressors are known."""
    columns: np.ndarray
    """The positions of the regressors that are kept."""
    notes: tuple[str, ...]


def select_sample(
    panel: Panel, *, lags: int, absorb_units: bool = False, absorb_periods: bool = False
) -> Sample:
    """Find the usable rows and regressors for a model with `lags` lags of the outcome.

    `absorb_units` and `absorb_periods` say whether it has fixed effects for units and for periods.
    """
    lags = messages.LAGS.check_count("lags", lags, 0)
    observed, lagged = ~np.isnan(panel.y), has_lags(panel, lags)
    rows = observed & lagged & ~np.isnan(panel.x).any(axis=2)
    usable = rows.any(axis=1)
    notes = _lost_row_notes(panel, lags, observed, lagged, rows)
    if usable.sum() < 2:
        raise InputError(
            f"Only {usable.sum()} of {count(len(usable), 'unit')} can be used, and at least 2 are "
            f"needed. A usable row has the outcome, its {count(lags, 'lag')} in the periods just "
            f"before and every regressor. {' '.join([*panel.notes, *notes])} Check the unit and "
            "time columns and freq=, or use fewer lags or terms."
        )
    _refuse_degenerate(panel, rows)
    if not usable.all():
        notes.append(
            f"{count(int((~usable).sum()), 'unit')} too short to give a usable row, and not "
            f"fitted: {listing(panel.units[~usable])}."
        )
    columns, dropped = _independent_columns(panel, rows, lags, absorb_units, absorb_periods)
    return Sample(rows, columns, (*notes, *dropped))


def has_lags(panel: Panel, lags: int) -> np.ndarray:
    """(N, T) Whether the outcome is known in each of the `lags` preceding steps."""
    n_steps = len(panel.steps)
    lagged = np.zeros(panel.y.shape, bool)
    if lags < n_steps:
        known = np.zeros((len(panel.y), n_steps + 1), np.int32)
        np.cumsum(~np.isnan(panel.y), axis=1, out=known[:, 1:])
        unbroken = panel.steps[lags:] - panel.steps[: n_steps - lags] == lags
        lagged[:, lags:] = (known[:, lags:-1] - known[:, : n_steps - lags] == lags) & unbroken
    return lagged


def _lost_row_notes(
    panel: Panel, lags: int, observed: np.ndarray, lagged: np.ndarray, rows: np.ndarray
) -> list[str]:
    """Count the dropped rows by cause, except a unit's first rows, which supply its lags."""
    n_rows = int((panel.records.step <= panel.steps[-1]).sum())
    age = panel.steps - panel.steps[observed.argmax(axis=1)][:, None]
    deepest = max((use.lag for f in panel.design.formula.factors for use in f.uses), default=0)
    incomplete = observed & lagged & ~rows & (age >= deepest)
    terms = list(itertools.compress(panel.terms, np.isnan(panel.x[incomplete]).any(axis=0)))
    after_gap = observed & ~lagged & (age >= lags)
    causes = {
        "with a missing outcome": n_rows - int(observed.sum()),
        "after a gap, whose lagged outcome is missing": int(after_gap.sum()),
        f"with a missing regressor ({listing(terms)})": int(incomplete.sum()),
    }
    lost = [f"{count(number, 'row')} {cause}" for cause, number in causes.items() if number > 0]
    notes = [f"Left out {'; '.join(lost)}."] if lost else []
    if 0 < after_gap.sum() <= SHOWN:
        unit, at = np.nonzero(after_gap)
        rows_named = list(panel.keys(unit, panel.steps[at]).itertuples(index=False, name=None))
        notes[0] += f" After a gap: {listing(rows_named)}."
    return notes


def _refuse_degenerate(panel: Panel, rows: np.ndarray) -> None:
    """Refuse values whose squares overflow or underflow, and an outcome that never varies."""
    y, name = panel.y[rows], printable(panel.outcome)
    high, low = (f(panel.x, (0, 1), where=rows[..., None], initial=0) for f in (np.max, np.min))
    extremes = [np.nanmax(np.abs(panel.y)), *np.maximum(high, -low)]
    for term, extreme in zip((panel.outcome, *panel.terms), extremes, strict=True):
        if extreme > _LARGEST or 0 < extreme < 1 / _LARGEST:
            raise InputError(
                f"{printable(term)} reaches {extreme:.3g}, too extreme to compute with. Rescale it."
            )
    own = panel.y[rows.any(axis=1)]
    if np.ptp(y) == 0 or (np.nanmax(own, axis=1) == np.nanmin(own, axis=1)).all():
        where = "in the usable rows" if np.ptp(y) == 0 else "within every unit"
        raise InputError(
            f"The outcome {name} is constant {where}, so there is nothing to forecast. "
            "Check the left side of the formula."
        )


def _independent_columns(
    panel: Panel, rows: np.ndarray, lags: int, absorb_units: bool, absorb_periods: bool
) -> tuple[np.ndarray, list[str]]:
    """The regressors outside the span of the effects, lags and earlier regressors, and notes."""
    if not panel.terms:
        return np.zeros(0, np.int64), []
    unit, period = np.nonzero(rows)
    effects = [group for group, on in ((unit, absorb_units), (period, absorb_periods)) if on]
    own_lags = (panel.y[unit, period - lag] for lag in range(1, lags + 1))
    regressors = (panel.x[unit, period, at] for at in range(len(panel.terms)))
    width = lags + len(panel.terms)
    require_memory(8.0 * len(unit) * width, "Fitting these rows", "Use fewer lags or terms.")
    matrix = np.zeros((len(unit), width), order="F")
    reasons = {}
    for at, column in enumerate(itertools.chain(own_lags, regressors)):
        if np.ptp(column) <= 1e-13 * np.abs(column).max():
            reasons[at] = "constant"
            continue
        column = (column - column.mean()) / np.ptp(column)
        matrix[:, at] = column / np.linalg.norm(column)
    absorb(matrix, effects)
    for at in np.flatnonzero(np.einsum("ij,ij->j", matrix, matrix) < _COLLINEAR**2).tolist():
        reasons.setdefault(at, "absorbed by the model's effects")
    for at in _dependent_columns(matrix):
        reasons.setdefault(at, "collinear with earlier terms or the outcome's lags")
    dropped: dict[str, list[str]] = {}
    for at, term in enumerate(panel.terms, lags):
        if at in reasons:
            dropped.setdefault(reasons[at], []).append(term)
    kept = [at for at in range(len(panel.terms)) if at + lags not in reasons]
    notes = [f"Dropped {listing(terms)}: {reason}." for reason, terms in dropped.items()]
    return np.array(kept, np.int64), notes


def absorb(matrix: np.ndarray, effects: list[np.ndarray]) -> None:
    """Remove one or two sets of fixed effects from each column, in place.

    Conjugate gradients accelerate the symmetric alternating projections (demeaning by each set).
    """
    sizes = [np.maximum(np.bincount(group), 1) for group in effects]

    def fitted(column: np.ndarray) -> np.ndarray:
        rest = column
        for at in [*range(len(effects)), *reversed(range(len(effects) - 1))]:
            rest = rest - (np.bincount(effects[at], rest) / sizes[at])[effects[at]]
        return column - rest

    for column in matrix.T if effects else ():
        residual = direction = fitted(column)
        for _ in range(1000):
            if (size := residual @ residual) < 1e-26:
                break
            image = fitted(direction)
            length = size / (direction @ image)
            column -= length * direction
            residual = residual - length * image
            direction = residual + (residual @ residual) / size * direction


def _dependent_columns(matrix: np.ndarray) -> list[int]:
    """The columns, of norm at most 1, in the span of earlier ones, by Gram-Schmidt."""
    width = matrix.shape[1]
    # R of a QR factorisation has the same inner products, and can be built in blocks of rows.
    triangle, block = np.zeros((0, width)), max(10 * width, 2**16)
    for start in range(0, len(matrix), block):
        stacked = np.vstack([triangle, matrix[start : start + block]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    basis, rank, dependent = np.zeros((width, len(triangle))), 0, []
    for at, column in enumerate(triangle.T):
        for _ in range(2):  # The second pass removes the rounding error of the first.
            column = column - (basis[:rank] @ column) @ basis[:rank]
        if (length := np.linalg.norm(column)) < _COLLINEAR:
            dependent.append(at)
        else:
            basis[rank], rank = column / length, rank + 1
    return dependent
