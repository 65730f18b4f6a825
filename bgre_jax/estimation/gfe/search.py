r"""The search for the partition that minimises the sum of squares.

.. math:: \sum_{i,t} (y_{it} - x_{it}'\theta - \alpha_{g_i t})^2

A *descent* alternates least squares given the groups with reassignment given the fit. The
iterative algorithm is one descent from each start. Variable neighbourhood search then jumps from
the best partition so far and descends again, many times over. Its descents price a move exactly
for the given :math:`\theta`, counting the shift in both groups' means (Hartigan's rule), which
frees many partitions where nearest-centre reassignment stops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bgre_jax._compiled.lapack import solve_square
from bgre_jax._compiled.programs import QUICK_COMPILATION, program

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
