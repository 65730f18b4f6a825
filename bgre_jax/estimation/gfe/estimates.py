"""Grouped fixed effects on arrays: estimates, their standard errors, and the number of groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bgre_jax._runtime.limits import require_memory
from bgre_jax._runtime.linear_algebra import solve_square
from bgre_jax._runtime.programs import QUICK_COMPILATION, program
from bgre_jax.estimation.grouping import number_by_size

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
        Which slots are groups, so that one compiled program serves several numbers of groups.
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
    n_units, n_slots, n_groups = len(problem.mask), len(problem.active), problem.active.sum()
    # One draw, with the slots last, so that their number does not change the rest.
    uniform = jax.random.uniform(rng_key, (5 + 2 * n_units + n_slots,))
    (blend, kind, share), picks, leaving, destinations, seeds = jnp.split(
        uniform, [3, 5, 5 + n_units, 5 + 2 * n_units]
    )
    theta = problem.within + (1.5 * blend - 0.25) * (problem.pooled - problem.within)
    fresh = problem.columns[0] - (theta[:, None, None] * problem.columns[1:]).sum(0)
    paths = jnp.where(is_start, fresh, fit.paths)

    seeds = (seeds * n_units).astype(int)
    seen, centres = problem.mask[seeds], paths[seeds]
    centres = jnp.where(seen > 0, centres, (centres.sum(-1) / seen.sum(-1))[:, None])
    slots, (first, second) = jnp.arange(n_slots), (picks * n_groups).astype(int)
    reseeded = is_start | (slots == first) | ((slots == second) & (kind < 0.25))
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
