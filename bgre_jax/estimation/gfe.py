"""Grouped fixed effects (Bonhomme and Manresa, 2015): least squares over partitions."""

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
from bgre_jax.estimation.comparison import ClassicalResult, Entry, coefficient_index, interval
from bgre_jax.estimation.grouping import number_by_size
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.forecasting import Forecast, Mixture
from bgre_jax.forecasting.differences import fingerprint
from bgre_jax.forecasting.pool import staggered
from bgre_jax.panel import Panel, future_frame
from bgre_jax.panel.building import Names, build_panel
from bgre_jax.panel.forecast_inputs import ForecastInputs, look_ahead
from bgre_jax.panel.messages import count, printable, quoted
from bgre_jax.panel.sample import Sample, select_sample
from bgre_jax.reports.content import disclosed_panel

# --------------------------------------------------------------------------------------------------
# Grouped fixed effects on arrays: estimates, their standard errors, and the number of groups.

__all__ = ["Estimate", "GroupedFixedEffects", "criteria", "estimate", "gfe"]


# --------------------------------------------------------------------------------------------------
# The search for the partition that minimises the sum of squares.
#
# .. math:: \sum_{i,t} (y_{it} - x_{it}'\theta - \alpha_{g_i t})^2
#
# A *descent* alternates least squares given the groups with reassignment given the fit. The
# iterative algorithm is one descent from each start. Variable neighbourhood search then jumps from
# the best partition so far and descends again, many times over. Its descents price a move exactly
# for the given :math:`\theta`, counting the shift in both groups' means (Hartigan's rule), which
# frees many partitions where nearest-centre reassignment stops.


_MAX_PASSES = 1000


class Problem(NamedTuple):
    """A panel, with each column centred by period and scaled to length 1.

    Attributes
    ----------
    columns : (1 + p, N, T)
        The outcome and the regressors; 0 where not observed.
    mask : (N, T)
        1 where observed.
    pooled, within : (p,)
        The coefficients with one group, and with an effect for each unit. Starts lie between them.
    active : (K,)
        Which components are groups, so that one compiled program serves several numbers of groups.
    exact_moves : ()
        Whether descents use Hartigan's rule.
    """

    columns: Array | np.ndarray
    mask: Array | np.ndarray
    pooled: Array | np.ndarray
    within: Array | np.ndarray
    active: Array | np.ndarray
    exact_moves: Array | np.ndarray


class _Fit(NamedTuple):
    labels: Array  # (N,)
    objective: Array
    paths: Array  # (N, T), the outcome less the regressors' part
    effects: Array  # (K, T)
    counts: Array  # (K, T)


@program(static=("n_starts",), cpu_options=QUICK_COMPILATION)
def search(
    problem: Problem, seed: ArrayLike, first_start: ArrayLike, n_jumps: ArrayLike, n_starts: int
) -> tuple[Array, Array]:
    """The labels (starts, N) and objectives that a batch of independent starts ends with."""

    def run(index: Array) -> tuple[Array, Array]:
        rng_key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(seed)), index)

        def attempt(step: Array, best: _Fit) -> _Fit:
            labels = _jump(jax.random.fold_in(rng_key, step), problem, best, is_start=step == 0)
            fit = _descend(problem, labels, best)
            return _choose(fit.objective < best.objective, fit, best)

        best = jax.lax.fori_loop(0, n_jumps + 1, attempt, _blank(problem))
        return best.labels, best.objective

    return jax.vmap(run)(jnp.arange(n_starts) + first_start)


def _blank(problem: Problem) -> _Fit:
    n_units, n_periods = problem.mask.shape
    by_group = jnp.zeros((len(problem.active), n_periods))
    return _Fit(
        jnp.zeros(n_units, int),
        jnp.array(jnp.inf),
        jnp.zeros_like(problem.mask),
        by_group,
        by_group,
    )


def _choose(condition: Array, first: _Fit, second: _Fit) -> _Fit:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _least_squares(problem: Problem, labels: Array) -> _Fit:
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

    return _Fit(labels, (net(deviations) ** 2).sum(), net(problem.columns), net(means), counts)


def _distances(problem: Problem, paths: Array, effects: Array, weights: Array | float) -> Array:
    """The weighted sum of squares of each unit (rows) around each group's effects."""
    squares = (paths[:, None] - effects) ** 2 * weights * problem.mask[:, None]
    return jnp.where(problem.active, squares.sum(-1), jnp.inf)


def _reassign(problem: Problem, fit: _Fit, cautious: Array) -> Array:
    """Move every unit that gains by it, or if `cautious` just the one that gains most."""
    counts, exact = fit.counts, problem.exact_moves
    join = jnp.where(exact, counts / (counts + 1), counts > 0)
    stay = jnp.where(exact, counts / jnp.maximum(counts - 1, 1), 1)
    costs = _distances(problem, fit.paths, fit.effects, join)
    own = (fit.paths - fit.effects[fit.labels]) ** 2 * stay[fit.labels] * problem.mask
    costs = jnp.where(fit.labels[:, None] == jnp.arange(len(counts)), jnp.inf, costs)
    gains = own.sum(-1) - costs.min(-1)
    # An empty group would draw every unit.
    cautious |= (problem.active & (counts.sum(-1) == 0)).any()
    moves = (gains > 0) & (~cautious | (jnp.arange(len(gains)) == gains.argmax()))
    return jnp.where(moves, costs.argmin(-1), fit.labels)


def _descend(problem: Problem, labels: Array, known: _Fit) -> _Fit:
    """Reassign until no unit gains, or until the descent is back at the `known` minimum."""

    def step(state: tuple) -> tuple:
        best, labels, was_cautious, _, n_passes = state
        fit = _least_squares(problem, labels)
        improved = fit.objective < best.objective * (1 - 1e-13)
        best = _choose(improved, fit, best)
        # Moves that gain one at a time may lose together. A single move cannot.
        labels = _reassign(problem, best, cautious=~improved)
        done = (labels == best.labels).all() | (was_cautious & ~improved)
        done |= jnp.abs(best.objective / known.objective - 1) < 1e-13
        return best, labels, ~improved, done, n_passes + 1

    first = _blank(problem), labels, jnp.array(False), jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(lambda state: ~state[3] & (state[4] < _MAX_PASSES), step, first)[0]


def _jump(rng_key: Array, problem: Problem, fit: _Fit, is_start: Array) -> Array:
    """Labels in a random neighbourhood of `fit`, or at a start, anywhere.

    A start centres every group on a random unit, under random coefficients. A jump does so for one
    or two groups, or else relocates up to a fifth of the units at random.
    """
    n_units, n_components, n_groups = len(problem.mask), len(problem.active), problem.active.sum()
    # One draw, with the components last, so that their number does not change the rest.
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


# --------------------------------------------------------------------------------------------------
# Grouped fixed effects on arrays: estimates, their standard errors, and the number of groups.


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
    n_components = 5 * math.ceil(max(n_groups) / 5)
    pass_bytes = 8 * y.size * (n_components + 4 * x.shape[2] + 8)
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
        task = problem._replace(active=np.arange(n_components) < count)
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


# --------------------------------------------------------------------------------------------------
# Grouped fixed effects from a formula and a table: the estimates, their tables and forecasts.


# --------------------------------------------------------------------------------------------------
# Forecasts from an autoregression whose parameters are taken as known.


class Autoregression(NamedTuple):
    """A `Predictive` with independent normal errors.

    Attributes
    ----------
    rho : (L,)
        The coefficients of the outcome's lags, nearest first.
    recent : (M, L)
        The last outcomes, latest first.
    drift : (M, H)
        The effects and the regressors' part.
    """

    rho: np.ndarray
    recent: np.ndarray
    drift: np.ndarray
    error_scale: float
    missed: int = 0
    n_components: int = 1

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        loc = self._iterate(self.recent[rows], self.drift[rows])
        response = self._iterate(np.zeros(len(self.rho)), np.eye(1, loc.shape[1])[0])
        scale = self.error_scale * np.hypot.accumulate(response)
        return Mixture(np.ones(1), loc[..., None], np.broadcast_to(scale, loc.shape)[..., None])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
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


# --------------------------------------------------------------------------------------------------
# Grouped fixed effects under the user's labels: tables and forecasts.


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFixedEffects(ClassicalResult):
    """The result of `gfe`.

    Attributes
    ----------
    criteria
        For each number of groups tried, the ``objective``, and ``aic`` and ``bic`` if they chose.
    """

    criteria: pd.DataFrame
    _panel: Panel
    _sample: Sample
    _lags: int
    _fit: Estimate
    _notes: list[str]

    def __reduce__(self) -> tuple:
        """A pickle leaves the process, so it has only the formula's columns. A copy has all."""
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
        """What was assumed or left out."""
        absorbed = "The groups absorb the terms that have no standard error: drop those terms."
        return (*self._notes, *[absorbed] * bool(np.isnan(self._errors[0]).any()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: ``estimate std_error lower upper``, with errors clustered by unit."""
        terms = [self._panel.terms[column] for column in self._sample.columns]
        columns = _inference(self._fit.coefficients, self._errors[0], level)
        return pd.DataFrame(columns, coefficient_index(self._lags, terms))

    def groups(self) -> pd.DataFrame:
        """The ``group`` of each fitted unit, numbered from 1 by falling size."""
        units = self._panel.units[self._sample.rows.any(1)]
        return units.to_frame(index=False).assign(group=self._fit.groups + 1)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """By group and period in which it was seen: ``estimate std_error lower upper``."""
        panel, cells = self._panel, np.nonzero(~np.isnan(self._fit.effects))
        periods = panel.periods(panel.steps[self._sample.rows.any(0)][cells[1]])
        table = periods.to_frame(index=False).set_axis(list(panel.time_names), axis=1)
        columns = _inference(self._fit.effects[cells], self._errors[1][cells], level)
        return pd.concat(
            [pd.DataFrame({"group": cells[0] + 1}), table, pd.DataFrame(columns)], axis=1
        )

    def future_frame(self, horizon: int = 1, behind: int = 0) -> pd.DataFrame:
        """The rows and empty columns that `future` needs."""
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
        forecast_inputs = look_ahead(
            self._panel,
            lags=lags,
            columns=self._sample.columns,
            horizon=horizon,
            future=future,
            data=data,
            needs_history=fitted,
            behind=behind,
        )

        def predict(forecast_inputs: ForecastInputs) -> Autoregression:
            groups = fit.groups[
                (np.cumsum(fitted) - 1)[forecast_inputs.fitted[forecast_inputs.units]]
            ]
            # A perfect fit still needs intervals of some width.
            least = np.spacing(np.nanmax(np.abs(self._panel.y)))
            return Autoregression(
                rho=fit.coefficients[:lags],
                recent=forecast_inputs.panel.y[:, ::-1][forecast_inputs.units, :lags],
                drift=fit.last_effects[groups, None] + forecast_inputs.x @ fit.coefficients[lags:],
                error_scale=max(np.sqrt(fit.objective / fit.residual_dof), least),
                missed=forecast_inputs.missed,
            )

        mark = fingerprint(fit.coefficients, fit.groups, fit.last_effects, fit.objective)
        return Forecast(staggered(forecast_inputs, predict), forecast_inputs, level, scale, mark)

    def table_entries(self) -> list[Entry]:
        """Its column in `table`."""
        counts = {"units": len(self._fit.groups), "rows": self._fit.n_rows, "groups": self.n_groups}
        facts = {name: f"{number:,}" for name, number in counts.items()}
        values = self.summary()["estimate"]
        return [Entry("gfe", self._panel.outcome, values, self._errors[0], "clustered se", facts)]

    def _heading(self) -> list[str]:
        title = (
            f"Grouped fixed effects for {printable(self._panel.formula)}: "
            f"{count(self.n_groups, 'group')}, {count(len(self._fit.groups), 'unit')}, "
            f"{count(self._fit.n_rows, 'row')}, sum of squares {self.objective:.6g}"
        )
        return [title]

    @functools.cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_errors(*regression_arrays(self._panel, self._sample, self._lags), self._fit)


def regression_arrays(panel: Panel, sample: Sample, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The outcome, and its lags and regressors, for the units and periods that have usable rows."""
    # In a usable row the lags are the columns just before it.
    own = [np.roll(panel.y, lag, axis=1)[..., None] for lag in range(1, lags + 1)]
    x = np.concatenate([*own, panel.x[..., sample.columns]], axis=2)
    used = np.ix_(sample.rows.any(1), sample.rows.any(0))
    return np.where(sample.rows, panel.y, np.nan)[used], x[used]


def _inference(values: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    return {"estimate": values, "std_error": errors} | interval(values, errors, level)


# --------------------------------------------------------------------------------------------------
# The way from a formula and a table to grouped fixed effects.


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
    notes = [*panel.notes, *sample.notes, *outlier_notes(panel), *notes]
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
