r"""The grouped fixed effects estimator of Bonhomme and Manresa (2015).

It minimises, over the coefficients, the groups' period effects and the partition :math:`g`,

.. math:: \sum_{i,t} (y_{it} - x_{it}'\theta - \alpha_{g_i t})^2.

A *descent* alternates least squares given the groups with reassignment given the fit, as k-means
does. The iterative algorithm is one descent from each random start. Variable neighbourhood search
(Mladenović and Hansen, 1997) then repeatedly perturbs the best partition so far (a *jump*) and
descends again. Its descents cost each move exactly for the given :math:`\theta`, counting the shift
in both groups' means (Hartigan and Wong, 1979), which escapes many of the local minima of
nearest-centre reassignment.

`gfe` takes a formula and a table, and `estimate` takes arrays.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from bgre_jax._runtime.checks import check_whole, require_memory
from bgre_jax._runtime.linear_algebra import solve_square
from bgre_jax._runtime.programs import QUICK_COMPILATION, program
from bgre_jax.errors import InputError
from bgre_jax.estimation.classical import ClassicalResult, Coefficients, interval_columns
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.grouping import number_by_size
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.forecasting import Forecast, Mixture
from bgre_jax.forecasting.forecast import fingerprint
from bgre_jax.forecasting.pool import staggered
from bgre_jax.panel import Panel, future_frame
from bgre_jax.panel.building import Names, build_panel
from bgre_jax.panel.forecast_inputs import ForecastInputs, look_ahead
from bgre_jax.panel.messages import count, printable, quoted
from bgre_jax.panel.sample import Sample, select_sample
from bgre_jax.reports.content import disclosed_panel

__all__ = ["GfeEstimate", "GroupedFixedEffects", "criteria", "estimate", "gfe"]


# The search for the partition, in JAX.


_MAX_PASSES = 1000


class Problem(NamedTuple):
    """The search's inputs: a panel whose columns are centred by period and scaled to length 1.

    Attributes
    ----------
    columns, mask : (1 + p, N, T), (N, T)
        The outcome and regressors, and an indicator of observed rows. Both are 0 where missing.
    pooled, within : (p,)
        The pooled and the fixed effects coefficients. Starts are drawn on the line through them.
    active : (K,)
        Which of the K components are in use, so that one compiled program serves several counts.
    exact_moves : ()
        Whether the cost of a move counts the shift in both groups' means.
    """

    columns: Array | np.ndarray
    mask: Array | np.ndarray
    pooled: Array | np.ndarray
    within: Array | np.ndarray
    active: Array | np.ndarray
    exact_moves: Array | np.ndarray


class _Solution(NamedTuple):
    labels: Array  # (N,)
    objective: Array
    paths: Array  # (N, T) The outcome less the regressors' contribution.
    effects: Array  # (K, T)
    counts: Array  # (K, T) The number of observations behind each effect.


@program(static=("n_starts",), cpu_options=QUICK_COMPILATION)
def search(
    problem: Problem, seed: ArrayLike, first_start: ArrayLike, n_jumps: ArrayLike, n_starts: int
) -> tuple[Array, Array]:
    """Run a batch of independent starts. Return each one's best labels (N,) and objective."""

    def run(index: Array) -> tuple[Array, Array]:
        rng_key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(seed)), index)

        def attempt(step: Array, best: _Solution) -> _Solution:
            labels = _jump(jax.random.fold_in(rng_key, step), problem, best, is_start=step == 0)
            fit = _descend(problem, labels, best)
            return _choose(fit.objective < best.objective, fit, best)

        best = jax.lax.fori_loop(0, n_jumps + 1, attempt, _no_solution(problem))
        return best.labels, best.objective

    return jax.vmap(run)(jnp.arange(n_starts) + first_start)


def _no_solution(problem: Problem) -> _Solution:
    """A placeholder with an infinite objective, on which any solution improves."""
    n_units, n_periods = problem.mask.shape
    labels, by_group = jnp.zeros(n_units, int), jnp.zeros((len(problem.active), n_periods))
    return _Solution(labels, jnp.array(jnp.inf), jnp.zeros_like(problem.mask), by_group, by_group)


def _choose(condition: Array, first: _Solution, second: _Solution) -> _Solution:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _least_squares(problem: Problem, labels: Array) -> _Solution:
    """Fit the coefficients and the groups' effects, given each unit's group."""
    members = jax.nn.one_hot(labels, len(problem.active), dtype=problem.mask.dtype)
    counts = members.T @ problem.mask
    means = jnp.einsum("nk,qnt->qkt", members, problem.columns) / jnp.maximum(counts, 1)
    deviations = (problem.columns - means[:, labels]) * problem.mask
    gram = jnp.einsum("qnt,rnt->qr", deviations[1:], deviations)
    # The ridge matters only if the groups absorb a regressor.
    ridge = jnp.diag(1e-12 * jnp.diag(gram[:, 1:]) + 1e-26)
    contrast = jnp.append(1.0, -solve_square(gram[:, 1:] + ridge, gram[:, 0]))

    def net(columns: Array | np.ndarray) -> Array:
        return (contrast[:, None, None] * columns).sum(0)

    return _Solution(labels, (net(deviations) ** 2).sum(), net(problem.columns), net(means), counts)


def _distances(problem: Problem, paths: Array, effects: Array, weights: Array | float) -> Array:
    """The weighted sum of squares of each unit (rows) around each group's effects."""
    squares = (paths[:, None] - effects) ** 2 * weights * problem.mask[:, None]
    return jnp.where(problem.active, squares.sum(-1), jnp.inf)


def _reassign(problem: Problem, fit: _Solution, single_move: Array) -> Array:
    """Move every unit that would lower the objective, or only the best one if `single_move`."""
    counts, exact = fit.counts, problem.exact_moves
    join = jnp.where(exact, counts / (counts + 1), counts > 0)
    stay = jnp.where(exact, counts / jnp.maximum(counts - 1, 1), 1)
    costs = _distances(problem, fit.paths, fit.effects, join)
    own = (fit.paths - fit.effects[fit.labels]) ** 2 * stay[fit.labels] * problem.mask
    costs = jnp.where(fit.labels[:, None] == jnp.arange(len(counts)), jnp.inf, costs)
    gains = own.sum(-1) - costs.min(-1)
    # Joining an empty group costs nothing, so all units would move there at once.
    single_move |= (problem.active & (counts.sum(-1) == 0)).any()
    moves = (gains > 0) & (~single_move | (jnp.arange(len(gains)) == gains.argmax()))
    return jnp.where(moves, costs.argmin(-1), fit.labels)


def _descend(problem: Problem, labels: Array, known: _Solution) -> _Solution:
    """Refit and reassign until no move helps, or until the `known` minimum is reached again."""

    def step(state: tuple) -> tuple:
        best, labels, was_single_move, _, n_passes = state
        fit = _least_squares(problem, labels)
        improved = fit.objective < best.objective * (1 - 1e-13)
        best = _choose(improved, fit, best)
        # Simultaneous moves may raise the objective. If they did, fall back on a single move.
        labels = _reassign(problem, best, single_move=~improved)
        done = (labels == best.labels).all() | (was_single_move & ~improved)
        done |= jnp.abs(best.objective / known.objective - 1) < 1e-13
        return best, labels, ~improved, done, n_passes + 1

    first = _no_solution(problem), labels, jnp.array(False), jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(lambda state: ~state[3] & (state[4] < _MAX_PASSES), step, first)[0]


def _jump(rng_key: Array, problem: Problem, fit: _Solution, is_start: Array) -> Array:
    """Draw the labels from which to descend: a fresh start, or a perturbation of `fit`.

    A start centres every group on a random unit, under random coefficients. A jump recentres one or
    two groups in that way, or else relocates up to a fifth of the units at random.
    """
    n_units, n_components, n_groups = len(problem.mask), len(problem.active), problem.active.sum()
    # The components' random numbers come last, so that padding them changes none of the others.
    uniform = jax.random.uniform(rng_key, (5 + 2 * n_units + n_components,))
    (blend, kind, share), picks, leaving, destinations, seeds = jnp.split(
        uniform, [3, 5, 5 + n_units, 5 + 2 * n_units]
    )
    theta = problem.within + (1.5 * blend - 0.25) * (problem.pooled - problem.within)
    fresh = problem.columns[0] - (theta[:, None, None] * problem.columns[1:]).sum(0)
    paths = jnp.where(is_start, fresh, fit.paths)

    seeds = (seeds * n_units).astype(int)
    seen, centres = problem.mask[seeds], paths[seeds]
    centres = jnp.where(seen > 0, centres, (centres.sum(-1) / seen.sum(-1))[:, None])
    components, (first, second) = jnp.arange(n_components), (picks * n_groups).astype(int)
    reseeded = is_start | (components == first) | ((components == second) & (kind < 0.25))
    effects = jnp.where(reseeded[:, None], centres, fit.effects)
    nearest = _distances(problem, paths, effects, 1.0).argmin(-1)

    relocated = jnp.where(leaving < share / 5, (destinations * n_groups).astype(int), fit.labels)
    return jnp.where(is_start | (kind < 0.75), nearest, relocated)


# Estimates, standard errors and information criteria from arrays.


_EFFORT = {"iterative": (1000, 0), "vns": (16, 200)}
"""The default number of starts, and of jumps from each, for small panels."""

_SMALL_PANEL = 20_000
"""Above this many units times periods times groups, the default effort falls to limit the time."""

_BATCH = 8


class GfeEstimate(NamedTuple):
    """The least squares fit of ``y[i, t] = x[i, t] @ coefficients + effects[groups[i], t]``.

    Attributes
    ----------
    groups : (N,)
        Each unit's group, numbered from 0 by falling size and then by first member.
    coefficients, effects : (p,), (K, T)
        The estimates. An effect is NaN in a period where its group has no observation.
    objective, n_rows
        The sum of squared residuals, and the number of observations.

    Examples
    --------
    >>> from bgre_jax.estimation.gfe import estimate
    >>> estimate(np.array([[1.0, 2.0], [3.0, 6.0]]), np.zeros((2, 2, 0)), [1])[0].effects
    array([[2., 4.]])
    """

    groups: np.ndarray
    coefficients: np.ndarray
    effects: np.ndarray
    objective: float
    n_rows: int

    @property
    def last_effects(self) -> np.ndarray:
        """Each group's most recent estimated effect, which forecasts carry forward."""
        last = np.isnan(self.effects)[:, ::-1].argmin(1)
        return self.effects[np.arange(len(last)), -1 - last]

    @property
    def residual_dof(self) -> int:
        """The residual degrees of freedom, which do not charge for estimating the partition."""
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
) -> list[GfeEstimate]:
    """Estimate grouped fixed effects from arrays, for each of several numbers of groups.

    Parameters
    ----------
    y : (N, T)
        The outcome, with NaN for rows to leave out. Every unit and period needs at least one row.
    x : (N, T, p)
        The regressors, including any lags of the outcome.
    n_groups
        The numbers of groups to fit.
    algorithm, starts, jumps, seed
        As for `bgre_jax.gfe`. The time is nearly proportional to `starts` times `jumps`.

    Returns
    -------
    list of GfeEstimate
        The best fit found for each number of groups.

    Examples
    --------
    >>> from bgre_jax.estimation.gfe import estimate
    >>> y = np.array([[0.0, 1, 2], [1, 2, 3], [2, 3, 4], [9, 9, 9], [8, 8, 8]])
    >>> estimate(y, np.zeros((5, 3, 0)), [2], starts=8, jumps=0)[0].groups.tolist()
    [0, 0, 0, 1, 1]
    """
    n_components = 5 * math.ceil(max(n_groups) / 5)
    pass_bytes = 8 * y.size * (n_components + 4 * x.shape[2] + 8)
    require_memory(2 * pass_bytes, "Grouped fixed effects", "Use fewer groups, units or terms.")
    batch = _BATCH if pass_bytes < 2**24 else 1
    problem = _standardised_problem(y, x, exact_moves=algorithm == "vns")
    key = np.random.SeedSequence(seed).generate_state(2)

    def best_labels(count: int) -> np.ndarray:
        if count == 1:
            return np.zeros(len(y), int)
        default_starts, default_jumps = _default_effort(algorithm, y.size * count)
        n_starts = starts or default_starts
        n_jumps = np.int64(default_jumps if jumps is None or algorithm != "vns" else jumps)
        task = problem._replace(active=np.arange(n_components) < count)
        best = np.inf, np.zeros(len(y), int)
        for first in np.arange(0, n_starts, batch):
            labels, objectives = map(np.asarray, search(task, key, first, n_jumps, batch))
            winner = objectives[: n_starts - first].argmin()
            best = min(best, (objectives[winner], labels[winner]), key=lambda pair: pair[0])
        return number_by_size(best[1])

    return [given_groups(y, x, best_labels(count)) for count in n_groups]


def given_groups(y: np.ndarray, x: np.ndarray, groups: np.ndarray) -> GfeEstimate:
    """Fit the model by least squares for known groups, numbered from 0."""
    means, deviations, _ = _demeaned(y, x, groups)
    flat = deviations.reshape(y.size, -1)
    coefficients = _pseudo_inverse(flat[:, 1:], x[~np.isnan(y)]) @ flat[:, 0]
    contrast = np.append(1, -coefficients)
    objective = float(((flat @ contrast) ** 2).sum())
    return GfeEstimate(groups, coefficients, means @ contrast, objective, int((~np.isnan(y)).sum()))


def standard_errors(
    y: np.ndarray, x: np.ndarray, fit: GfeEstimate
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the effects, and the covariance of the coefficients.

    They are clustered by unit, and take the partition as given.
    They include the small-sample factor ``N / (N - 1) * (n - 1) / (n - k)``. They are NaN for a
    regressor that is collinear with the effects, and for an effect estimated from one unit.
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
        np.sqrt(factor * np.where((counts > 1) & identified.all(), variance.clip(0), np.nan)),
        factor * np.where(np.outer(identified, identified), covariance, np.nan),
    )


def criteria(fits: Sequence[GfeEstimate]) -> dict[str, np.ndarray]:
    r"""Compute information criteria for choosing the number of groups.

    With :math:`n` observations, :math:`p` coefficients, a sum of squares :math:`Q_K` and
    :math:`s^2_K = Q_K / (n - K_{\max} T - N - p)`,

    .. math:: n\,\mathrm{AIC} = Q_K + 2 s^2_K K (T + N - K), \qquad
              n\,\mathrm{BIC} = Q_K + s^2_{K_{\max}} (K T + N + p) \log n.

    The AIC is Zhang's (2020), and the BIC is Bonhomme and Manresa's. With :math:`s^2_K` in the BIC,
    its penalty would shrink along with :math:`Q_K`, and favour the most groups.

    Parameters
    ----------
    fits
        Fits of one panel with different numbers of groups, from `estimate`.

    Returns
    -------
    dict
        The arrays ``"aic"`` and ``"bic"``, with a value for each fit. Lower is better.

    Examples
    --------
    >>> from bgre_jax.estimation.gfe import criteria, estimate
    >>> criteria(estimate(np.eye(4), np.zeros((4, 4, 0)), [1]))["aic"].round(3)
    array([0.516])
    """
    n_groups = np.array([len(fit.effects) for fit in fits])
    objective = np.array([fit.objective for fit in fits])
    groups, coefficients, effects, _, n_rows = fits[0]
    n_units, n_periods, n_terms = len(groups), effects.shape[1], len(coefficients)
    variance = objective / (n_rows - n_groups.max() * n_periods - n_units - n_terms)
    aic = variance * 2 * n_groups * (n_periods + n_units - n_groups)
    bic = variance[n_groups.argmax()] * (n_groups * n_periods + n_units + n_terms)
    return {"aic": (objective + aic) / n_rows, "bic": (objective + bic * math.log(n_rows)) / n_rows}


def _default_effort(algorithm: str, size: int) -> tuple[int, int]:
    """The default starts and jumps for a problem of `size` units times periods times groups."""
    starts, jumps = _EFFORT[algorithm]
    share = min(1.0, _SMALL_PANEL / size) ** (0.5 if jumps else 1)
    return _BATCH * math.ceil(share * starts / _BATCH), math.ceil(share * jumps)


def _demeaned(
    y: np.ndarray, x: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group-period means (K, T, 1 + p) of the outcome and regressors, deviations, and counts."""
    seen = ~np.isnan(y[..., None])
    columns = np.where(seen, np.concatenate([y[..., None], x], axis=2), 0)
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    counts = np.add.reduceat(seen[order].astype(int), starts)
    means = np.add.reduceat(columns[order], starts) / np.where(counts > 0, counts, np.nan)
    return means, np.where(seen, columns - means[groups], 0), counts[..., 0]


def _pseudo_inverse(design: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """A scale-free pseudo-inverse, ignoring columns that are only rounding left over from `raw`."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths <= 1e-13 * np.linalg.norm(raw, axis=0)] = np.inf
    return np.linalg.pinv(design / lengths, rcond=1e-10) / lengths[:, None]


def _standardised_problem(y: np.ndarray, x: np.ndarray, exact_moves: bool) -> Problem:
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


# Forecasts, and the labelled result.


class Autoregression(NamedTuple):
    """The `Predictive` of an autoregression with known parameters and independent normal errors.

    Attributes
    ----------
    rho, recent : (L,), (M, L)
        The coefficients of the outcome's lags, and M units' last outcomes, both latest first.
    drift : (M, H)
        The effect plus the regressors' contribution, at each of H steps ahead.
    """

    rho: np.ndarray
    recent: np.ndarray
    drift: np.ndarray
    error_scale: float
    missed: int = 0
    n_components: int = 1

    def components(self, rows: np.ndarray) -> Mixture:
        """Each step's forecast for some units, as a mixture of one normal component."""
        loc = self._iterate(self.recent[rows], self.drift[rows])
        response = self._iterate(np.zeros(len(self.rho)), np.eye(1, loc.shape[1])[0])
        scale = self.error_scale * np.hypot.accumulate(response)
        return Mixture(np.ones(1), loc[..., None], np.broadcast_to(scale, loc.shape)[..., None])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Simulate joint future paths."""
        rng = np.random.default_rng([seed, self.missed])
        errors = rng.normal(0, self.error_scale, (n, *self.drift.shape))
        return self._iterate(self.recent, self.drift + errors)

    def _iterate(self, recent: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        lags = len(self.rho)
        past = np.broadcast_to(recent[..., ::-1], (*inputs.shape[:-1], lags))
        series = np.concatenate([past, inputs], axis=-1)
        for step in range(inputs.shape[-1]):
            series[..., lags + step] += series[..., step : lags + step] @ self.rho[::-1]
        return series[..., lags:]


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFixedEffects(ClassicalResult):
    """Grouped fixed effects estimates with their tables and forecasts, as `gfe` returns them.

    Attributes
    ----------
    criteria
        For each number of groups tried, the ``objective``, and ``aic`` and ``bic`` if either chose.

    Examples
    --------
    >>> bg.gfe(formula, past, **keys, groups=1).effects().columns.tolist()
    ['group', 'year', 'estimate', 'std_error', 'lower', 'upper']
    """

    criteria: pd.DataFrame
    _panel: Panel
    _sample: Sample
    _lags: int
    _fit: GfeEstimate
    _notes: list[str]

    def __reduce__(self) -> tuple:
        """Pickle only the formula's columns, since a pickle may be shared. Copies keep all."""
        sent = replace(self, _panel=disclosed_panel(self._panel))
        return type(self), tuple(getattr(sent, one.name) for one in fields(self))

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict) -> Self:
        return replace(self, criteria=self.criteria.copy())

    @property
    def objective(self) -> float:
        """The sum of squared residuals."""
        return self._fit.objective

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self._fit.effects)

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on what was assumed about the data or left out."""
        absorbed = "The groups absorb the terms that have no standard error: drop those terms."
        return (*self._notes, *[absorbed] * bool(np.isnan(self._coefficients.errors).any()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's ``estimate std_error lower upper``, with errors clustered by unit."""
        return self._coefficients.table(level, "std_error")

    def groups(self) -> pd.DataFrame:
        """The ``group`` of each fitted unit, numbered from 1 by falling size."""
        units = self._panel.units[self._sample.rows.any(1)]
        return units.to_frame(index=False).assign(group=self._fit.groups + 1)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's ``estimate std_error lower upper`` in every period that it was observed."""
        panel, values = self._panel, self._fit.effects
        cells = np.nonzero(~np.isnan(values))
        periods = panel.periods(panel.steps[self._sample.rows.any(0)][cells[1]])
        table = periods.to_frame(index=False).set_axis(list(panel.time_names), axis=1)
        columns = interval_columns(values[cells], self._errors[0][cells], level, "std_error")
        groups = pd.DataFrame({"group": cells[0] + 1})
        return pd.concat([groups, table, pd.DataFrame(columns)], axis=1)

    def future_frame(self, horizon: int = 1, behind: int = 0) -> pd.DataFrame:
        """A template for `forecast`'s `future`, with its rows and empty regressor columns."""
        return future_frame(self._panel, horizon, self._sample.columns, behind)

    def forecast(
        self,
        horizon: int = 1,
        future: Any = None,
        level: float = 0.95,
        data: Any = None,
        scale: str = "model",
        behind: int = 0,
    ) -> Forecast:
        """Forecast the fitted units, carrying each group's last effect forward.

        The arguments are those of a fit's ``forecast``. Errors are normal with the residual
        variance. The estimates are taken as known, so the intervals are too short.
        """
        fit, lags, fitted = self._fit, self._lags, np.asarray(self._sample.rows.any(1))
        inputs = look_ahead(
            self._panel,
            lags=lags,
            columns=self._sample.columns,
            horizon=horizon,
            future=future,
            data=data,
            needs_history=fitted,
            behind=behind,
        )

        def predict(inputs: ForecastInputs) -> Autoregression:
            groups = fit.groups[(np.cumsum(fitted) - 1)[inputs.fitted[inputs.units]]]
            # A perfect fit still needs a positive error scale.
            least = np.spacing(np.nanmax(np.abs(self._panel.y)))
            return Autoregression(
                rho=fit.coefficients[:lags],
                recent=inputs.panel.y[:, ::-1][inputs.units, :lags],
                drift=fit.last_effects[groups, None] + inputs.x @ fit.coefficients[lags:],
                error_scale=max(np.sqrt(fit.objective / fit.residual_dof), least),
                missed=inputs.missed,
            )

        mark = fingerprint(fit.coefficients, fit.groups, fit.last_effects, fit.objective)
        return Forecast(staggered(inputs, predict), inputs, level, scale, mark)

    def table_entries(self) -> list[Entry]:
        """The result's column in `bgre_jax.table`."""
        counts = {"units": len(self._fit.groups), "rows": self._fit.n_rows, "groups": self.n_groups}
        facts = {name: f"{number:,}" for name, number in counts.items()}
        return [self._coefficients.entry("gfe", facts)]

    @property
    def _coefficients(self) -> Coefficients:
        values, covariance = self._fit.coefficients, self._errors[1]
        return Coefficients(values, covariance, self._panel, self._sample.columns)

    def _heading(self) -> list[str]:
        title = (
            f"Grouped fixed effects for {printable(self._panel.formula)}: "
            f"{count(self.n_groups, 'group')}, {count(len(self._fit.groups), 'unit')}, "
            f"{count(self._fit.n_rows, 'row')}, sum of squares {self.objective:.6g}"
        )
        return [title]

    @functools.cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        y, x = _regression_arrays(self._panel, self._sample, self._lags)
        return standard_errors(y, x, self._fit)


def _regression_arrays(panel: Panel, sample: Sample, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The arrays y and x (lags, then regressors), for the units and periods with usable rows."""
    # A usable row has no gap before it, so its lags are in the preceding columns.
    own = [np.roll(panel.y, lag, axis=1)[..., None] for lag in range(1, lags + 1)]
    x = np.concatenate([*own, panel.x[..., sample.columns]], axis=2)
    used = np.ix_(sample.rows.any(1), sample.rows.any(0))
    return np.where(sample.rows, panel.y, np.nan)[used], x[used]


# From a formula and a table to the result.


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
    r"""Estimate Bonhomme and Manresa's (2015) grouped fixed effects by least squares.

    The model is :math:`y_{it} = \alpha_{g_i t} + \rho y_{i,t-1} + \beta' x_{it} + e_{it}`.

    Parameters
    ----------
    formula, data, unit, time
        The regression, the table, and its unit and time columns, as for `fit`.
    groups, max_groups
        The number of groups, or ``"aic"`` or ``"bic"`` to choose it from 1 to `max_groups`.
    lags
        The number of the outcome's own lags.
    algorithm
        ``"vns"``, variable neighbourhood search, or the quicker and weaker ``"iterative"``.
    seed, starts, jumps
        The search's random seed, its independent starts, and for ``"vns"`` the jumps from each. By
        default 16 starts and 200 jumps, or 1,000 iterative starts, and fewer for large panels.

    Returns
    -------
    GroupedFixedEffects
        The estimates, the groups and their forecasts.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or the groups are too many for the data.

    Examples
    --------
    >>> result = bg.gfe(formula, past, **keys, groups=2, starts=8, jumps=5)
    >>> result.n_groups, result.summary().index.tolist()
    (2, ['rho', 'lag(log(value))'])
    """
    search = Search(groups, max_groups, algorithm, starts, jumps, seed)
    return gfe_of_panel(build_panel(formula, data, unit=unit, time=time), lags, search)


@dataclass(frozen=True)
class Search:
    """The arguments of `gfe` that control the search for the groups, checked on construction."""

    groups: int | str
    max_groups: int
    algorithm: str
    starts: int | None
    jumps: int | None
    seed: int

    def __post_init__(self) -> None:
        if not (isinstance(self.groups, str) and self.groups in ("aic", "bic")):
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
    """Run `gfe` on a panel that has already been built and checked."""
    groups, sample = search.groups, select_sample(panel, lags=lags, absorb_periods=True)
    y, x = _regression_arrays(panel, sample, lags)
    counts, notes = _group_counts(y, x.shape[2], groups, int(search.max_groups))
    effort = {"starts": search.starts, "jumps": search.jumps}
    fits = estimate(y, x, counts, algorithm=search.algorithm, seed=search.seed, **effort)
    table = pd.DataFrame({"objective": [fit.objective for fit in fits]}, counts)
    chosen = 0
    if isinstance(groups, str):
        table = table.assign(**criteria(fits))
        chosen = int(table[groups].argmin())
        if chosen == len(counts) - 1:
            notes.append(f"{groups.upper()} chose the most groups tried; more may do better.")
    notes = [*panel.notes, *sample.notes, *outlier_notes(panel), *notes]
    table.index.name = "groups"
    return GroupedFixedEffects(table, panel, sample, lags, fits[chosen], notes)


def _group_counts(
    y: np.ndarray, n_terms: int, groups: int | str, max_groups: int
) -> tuple[list[int], list[str]]:
    """The numbers of groups to try, and any note. Each must leave residual degrees of freedom."""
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
