"""Grouped fixed effects on arrays: estimates, their standard errors, and the number of groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bgre_jax._support.memory import require_memory
from bgre_jax.estimation.gfe.search import Problem, search
from bgre_jax.estimation.grouping.partition import number_by_size

_EFFORT = {"iterative": (1000, 0), "vns": (16, 200)}
"""The starts, and the jumps from each, for small panels."""

_SMALL_PANEL = 20_000
"""In units times periods times groups. Above it the effort falls, to keep the time in bounds."""

_BATCH = 8


class Estimate(NamedTuple):
    """The least squares fit of ``y[i, t] = x[i, t] @ coefficients + effects[groups[i], t]``.

    Attributes
    ----------
    groups : (N,)
        Numbered from 0, by falling size and then by first member.
    coefficients : (p,)
    effects : (K, T)
        NaN where a group has no observation.
    objective
        The sum of squared residuals.
    n_rows
        The number of observations.
    """

    groups: np.ndarray
    coefficients: np.ndarray
    effects: np.ndarray
    objective: float
    n_rows: int

    @property
    def last_effects(self) -> np.ndarray:
        """Each group's effect in the last period that it has one, which forecasts carry on."""
        last = np.isnan(self.effects)[:, ::-1].argmin(1)
        return self.effects[np.arange(len(last)), -1 - last]

    @property
    def residual_dof(self) -> int:
        """Observations less coefficients and effects. The partition is not counted."""
        return self.n_rows - len(self.coefficients) - int((~np.isnan(self.effects)).sum())


def estimate(
    y: np.ndarray,
    x: np.ndarray,
    n_groups: Sequence[int],
    *,
    algorithm: str = "vns",
    starts: int | None = None,
    jumps: int | None = None,
    seed: int = 0,
) -> list[Estimate]:
    """Estimate the model with each number of groups.

    Parameters
    ----------
    y : (N, T)
        NaN where a row is left out. Every unit and period needs a row.
    x : (N, T, p)
        The regressors, with the outcome's lags among them.
    algorithm
        ``"iterative"`` or ``"vns"``.
    starts, jumps
        The effort: independent starts, and for ``"vns"`` the jumps from each. The time is nearly
        proportional to their product.
    """
    n_slots = 5 * math.ceil(max(n_groups) / 5)
    pass_bytes = 8 * y.size * (n_slots + 4 * x.shape[2] + 8)
    require_memory(2 * pass_bytes, "Grouped fixed effects", "Use fewer groups, units or terms.")
    batch = _BATCH if pass_bytes < 2**24 else 1
    problem = _problem(y, x, exact_moves=algorithm == "vns")
    key = np.random.SeedSequence(seed).generate_state(2)

    def best_labels(count: int) -> np.ndarray:
        if count == 1:
            return np.zeros(len(y), int)
        default_starts, default_jumps = _default_effort(algorithm, y.size * count)
        n_starts = starts or default_starts
        n_jumps = np.int64(default_jumps if jumps is None or algorithm != "vns" else jumps)
        task = problem._replace(active=np.arange(n_slots) < count)
        best = np.inf, np.zeros(len(y), int)
        for first in np.arange(0, n_starts, batch):
            labels, objectives = map(np.asarray, search(task, key, first, n_jumps, batch))
            winner = objectives[: n_starts - first].argmin()
            best = min(best, (objectives[winner], labels[winner]), key=lambda pair: pair[0])
        return number_by_size(best[1])

    return [given_groups(y, x, best_labels(count)) for count in n_groups]


def given_groups(y: np.ndarray, x: np.ndarray, groups: np.ndarray) -> Estimate:
    """Least squares for a known partition, numbered from 0."""
    means, deviations, _ = _demeaned(y, x, groups)
    flat = deviations.reshape(y.size, -1)
    coefficients = _pseudo_inverse(flat[:, 1:], x[~np.isnan(y)]) @ flat[:, 0]
    contrast = np.append(1, -coefficients)
    objective = float(((flat @ contrast) ** 2).sum())
    return Estimate(groups, coefficients, means @ contrast, objective, int((~np.isnan(y)).sum()))


def standard_errors(y: np.ndarray, x: np.ndarray, fit: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Those of the coefficients and of the effects, clustered by unit, given the partition.

    They carry the usual factor ``N / (N - 1) * (n - 1) / (n - k)``. They are NaN for a coefficient
    that the groups absorb, and for an effect that rests on one unit.
    """
    means, deviations, counts = _demeaned(y, x, fit.groups)
    residuals = deviations @ np.append(1, -fit.coefficients)
    design = deviations.reshape(y.size, -1)[:, 1:]
    inverse = _pseudo_inverse(design, x[~np.isnan(y)])
    influence = np.einsum("pnt,nt->np", inverse.reshape(-1, *y.shape), residuals)
    covariance = influence.T @ influence

    # An effect is a cell's mean outcome less its mean regressors times the coefficients.
    direct, centres = residuals / np.maximum(counts, 1)[fit.groups], means[..., 1:]
    shared = np.einsum("ntp,np->nt", centres[fit.groups], influence)
    variance = np.einsum("ktp,pq,ktq->kt", centres, covariance, centres)
    np.add.at(variance, fit.groups, direct * (direct - 2 * shared))

    factor = len(y) / (len(y) - 1) * (fit.n_rows - 1) / fit.residual_dof
    identified = np.einsum("pn,np->p", inverse, design) > 1 - 1e-6
    return (
        np.sqrt(factor * np.where(identified, np.diag(covariance), np.nan)),
        np.sqrt(factor * np.where((counts > 1) & identified.all(), variance.clip(0), np.nan)),
    )


def criteria(fits: Sequence[Estimate]) -> dict[str, np.ndarray]:
    r"""The ``"aic"`` and ``"bic"`` of fits to one panel.

    With :math:`n` observations, :math:`p` coefficients, a sum of squares :math:`Q_K` and
    :math:`s^2_K = Q_K / (n - K_{\max} T - N - p)`,

    .. math:: n\,\mathrm{AIC} = Q_K + 2 s^2_K K (T + N - K), \qquad
              n\,\mathrm{BIC} = Q_K + s^2_{K_{\max}} (K T + N + p) \log n.

    The first is Zhang's (2020), the second Bonhomme and Manresa's. With :math:`s^2_K` in the
    second, the penalty would shrink along with :math:`Q_K`, and favour the most groups.
    """
    n_groups = np.array([len(fit.effects) for fit in fits])
    objective = np.array([fit.objective for fit in fits])
    groups, coefficients, effects, _, n_rows = fits[0]
    n_units, n_periods, n_terms = len(groups), effects.shape[1], len(coefficients)
    variance = objective / (n_rows - n_groups.max() * n_periods - n_units - n_terms)
    penalties = {
        "aic": variance * 2 * n_groups * (n_periods + n_units - n_groups),
        "bic": variance[n_groups.argmax()]
        * (n_groups * n_periods + n_units + n_terms)
        * math.log(n_rows),
    }
    return {name: (objective + penalty) / n_rows for name, penalty in penalties.items()}


def _default_effort(algorithm: str, size: int) -> tuple[int, int]:
    starts, jumps = _EFFORT[algorithm]
    share = min(1.0, _SMALL_PANEL / size) ** (0.5 if jumps else 1)
    return _BATCH * math.ceil(share * starts / _BATCH), math.ceil(share * jumps)


def _demeaned(
    y: np.ndarray, x: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means (K, T, 1 + p) of the outcome and regressors, deviations from them, and counts."""
    seen = ~np.isnan(y[..., None])
    columns = np.where(seen, np.concatenate([y[..., None], x], axis=2), 0)
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    counts = np.add.reduceat(seen[order].astype(int), starts)
    means = np.add.reduceat(columns[order], starts) / np.where(counts > 0, counts, np.nan)
    return means, np.where(seen, columns - means[groups], 0), counts[..., 0]


def _pseudo_inverse(design: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Invert demeaned columns, whatever their units, ignoring what is only rounding of `raw`."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths <= 1e-13 * np.linalg.norm(raw, axis=0)] = np.inf
    return np.linalg.pinv(design / lengths, rcond=1e-10) / lengths[:, None]


def _problem(y: np.ndarray, x: np.ndarray, exact_moves: bool) -> Problem:
    mask = (~np.isnan(y)).astype(float)
    columns = np.moveaxis(_demeaned(y, x, np.zeros(len(y), int))[1], 2, 0)
    lengths = np.linalg.norm(columns, axis=(1, 2), keepdims=True)
    columns = np.ascontiguousarray(columns / np.where(lengths > 0, lengths, 1))

    def regress(columns: np.ndarray) -> np.ndarray:
        flat = columns.reshape(len(columns), -1)
        return _pseudo_inverse(flat[1:].T, np.ones((1, len(flat) - 1))) @ flat[0]

    within = (columns - columns.sum(2, keepdims=True) / mask.sum(1, keepdims=True)) * mask
    active, exact = np.ones(1, bool), np.array(exact_moves)
    return Problem(columns, mask, regress(columns), regress(within), active, exact)
