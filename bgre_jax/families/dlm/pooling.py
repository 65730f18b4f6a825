r"""The variational fit of the units' regressions, whose coefficients are pooled in groups.

Given the filter, unit i has the evidence :math:`G_i = X_i'X_i` and :math:`c_i = X_i'z_i`, and

.. math:: b_i \sim N(\mu_{g_i}, \lambda_i \Sigma), \qquad \mu_k \sim N(m, B), \qquad m \sim N(0, D).

The b are integrated out exactly. The labels and the groups' means are taken as independent (a
mean-field approximation), and the variances are set by empirical Bayes. Sigma and B are full
matrices, shrunk towards one variance for each block of columns. `without_shocks` then removes from
the means what shocks to many units at once can explain.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import softmax

_SPREAD_DF, _COEFFICIENT_DF = 8, 3
"""The degrees of freedom of a unit's deviation from its group, and of a lasting coefficient."""


class Evidence(NamedTuple):
    """The whitened regressions of n units on p columns, whose errors have a unit's noise variance.

    Attributes
    ----------
    square, cross, total : (n, p, p), (n, p), (n,)
        X'X, X'z and z'z.
    n_rows : (n,)
        The number of rows, less the one that sets the level.
    """

    square: np.ndarray
    cross: np.ndarray
    total: np.ndarray
    n_rows: np.ndarray

    @classmethod
    def of(cls, both: np.ndarray, n_rows: np.ndarray) -> "Evidence":
        """From the (n, p + 1, p + 1) products of the columns and, last, the outcome."""
        return cls(both[:, :-1, :-1], both[:, -1, :-1], both[:, -1, -1], n_rows)

    def without(self, rows: np.ndarray) -> "Evidence":
        """Take out some (n, t, p + 1) whitened rows."""
        theirs = Evidence.of(rows.mT @ rows, np.count_nonzero(rows.any(2), 1))
        return Evidence(*map(np.subtract, self, theirs))


class CoefficientPool(NamedTuple):
    """What the units share: the means of K groups, and the variances around and between them.

    Attributes
    ----------
    within, between, overall : (p, p), (p, p), (p,)
        Sigma, B and the diagonal of D.
    centre, means, doubts : (p,), (K, p), (K, p, p)
        The estimate of m, and each mu's posterior mean and covariance.
    sizes : (K,)
        The expected number of units in each group.
    """

    within: np.ndarray
    between: np.ndarray
    overall: np.ndarray
    centre: np.ndarray
    means: np.ndarray
    doubts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def start(cls, variances: np.ndarray) -> "CoefficientPool":
        """One group at zero, given rough (p,) variances of the coefficients."""
        p, matrix = len(variances), np.diag(variances)
        return cls(
            matrix / 2,
            matrix / 4,
            variances,
            np.zeros(p),
            np.zeros((1, p)),
            matrix[None],
            np.ones(1),
        )


class Marginal:
    """Each unit's likelihood of its prior mean mu, with its own coefficients integrated out.

    Its log is ``linear' mu - mu' A mu / 2``, where ``A = Q - Q V Q`` for the unit's prior precision
    Q and its posterior covariance V. A is never formed, as sums of it follow from sums of V.
    The V are written to any array `out`, since fresh memory costs as much as the arithmetic.
    """

    def __init__(
        self,
        evidence: Evidence,
        precision: np.ndarray,
        noise: np.ndarray,
        spread: np.ndarray,
        out: np.ndarray | None = None,
    ) -> None:
        self.precision, self.tightness = precision, 1 / spread
        self.covariance = np.empty_like(evidence.square) if out is None else out
        for unit, square in enumerate(evidence.square):
            self.covariance[unit] = inverse(square / noise[unit] + self.precision / spread[unit])
        self.alone = _times(self.covariance, evidence.cross / noise[:, None])
        self.linear = self._prior_times(self.alone)

    def coefficients(self, means: np.ndarray) -> np.ndarray:
        """(n, p) The posterior means, given (n, p) prior means."""
        return self.alone + _times(self.covariance, self._prior_times(means))

    def scores(self, means: np.ndarray) -> np.ndarray:
        """(n, p) The log likelihood's gradient at (n, p) prior means."""
        return self._prior_times(self.coefficients(means) - means)

    def information(self, weights: np.ndarray) -> np.ndarray:
        """(K, p, p) The sums of A under (n, K) weights."""
        weights, q = weights.T * self.tightness, self.precision
        sums = (weights * self.tightness) @ self.covariance.reshape(len(self.alone), -1)
        return weights.sum(1)[:, None, None] * q - q @ sums.reshape(-1, *q.shape) @ q

    def traces(self, matrices: np.ndarray) -> np.ndarray:
        """(n, K) The trace of each A times each of (K, p, p) symmetric matrices."""
        q, tightness = self.precision, self.tightness[:, None]
        inner = (
            self.covariance.reshape(len(tightness), -1)
            @ (q @ matrices @ q).reshape(len(matrices), -1).T
        )
        return tightness * ((q * matrices).sum((1, 2)) - tightness * inner)

    def log_likelihoods(self, pool: CoefficientPool) -> np.ndarray:
        """(n, K) The expected log likelihood in each group, up to a constant for the unit."""
        squares = pool.doubts + pool.means[:, :, None] * pool.means[:, None]
        return self.linear @ pool.means.T - self.traces(squares) / 2

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(n, p, count) Deviations of the coefficients from their posterior mean."""
        return np.array([draw_normal(rng, one, count) for one in self.covariance])

    def _prior_times(self, vectors: np.ndarray) -> np.ndarray:
        return self.tightness[:, None] * (vectors @ self.precision)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, whose diagonal is raised by a rounding error."""
    raised = matrix.copy()
    raised.flat[:: len(matrix) + 1] *= 1 + 1e-10
    factor, failed = lapack.dpotrf(raised.T, lower=True, overwrite_a=True)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    half.flat[:: len(half) + 1] /= 2
    return half + half.T


def draw_normal(rng: np.random.Generator, covariance: np.ndarray, count: int) -> np.ndarray:
    """(p, count) Draws from a normal distribution of mean 0."""
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
    return root @ rng.standard_normal((len(root), count))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def update_groups(
    pool: CoefficientPool, marginal: Marginal, chances: np.ndarray, blocks: np.ndarray
) -> tuple[CoefficientPool, np.ndarray]:
    """Update the means and the variances above the units, given (n, K) probabilities of labels.

    Also returns the information about Sigma that the groups' means have used up.
    """
    information, precision = marginal.information(chances), inverse(pool.between)
    doubts = np.array([inverse(one + precision) for one in information])
    alone = _times(doubts, chances.T @ marginal.linear)
    about_centre = len(doubts) * precision - precision @ doubts.sum(0) @ precision
    doubt = inverse(about_centre + np.diag(1 / pool.overall))
    centre = doubt @ precision @ alone.sum(0)
    means, sizes = alone + doubts @ (precision @ centre), chances.sum(0)
    spare = about_centre - about_centre @ doubt @ about_centre / len(means)
    between = _relearn(pool.between, (means - centre) @ precision, spare, blocks)
    overall = pool.overall * _block_factors(
        centre**2 / pool.overall, 1 - doubt.diagonal() / pool.overall, blocks
    )
    used = (information @ doubts @ information / sizes.clip(1)[:, None, None]).sum(0)
    return CoefficientPool(pool.within, between, overall, centre, means, doubts, sizes), used


def update_within(
    pool: CoefficientPool,
    marginal: Marginal,
    chances: np.ndarray,
    used: np.ndarray,
    blocks: np.ndarray,
) -> CoefficientPool:
    """Update Sigma, given the second result of `update_groups`."""
    spread = 1 / marginal.tightness[:, None]
    scores = np.sqrt(spread) * marginal.scores(chances @ pool.means)
    information = marginal.information(spread)[0] - used / marginal.tightness.mean()
    return pool._replace(within=_relearn(pool.within, scores, information, blocks))


def update_variances(
    evidence: Evidence, marginal: Marginal, means: np.ndarray, usual: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's coefficients, noise variance and lambda, given (n, p) prior means.

    These are MacKay's (1992) updates. A unit with few rows takes much of the `usual` noise.
    """
    b, (square, cross, total, count) = marginal.coefficients(means), evidence
    n_free = (
        marginal.covariance.reshape(len(b), -1) @ marginal.precision.ravel()
    ) * marginal.tightness
    n_fitted = (b.shape[1] - n_free).clip(0)
    misfit = (total + (b * (_times(square, b) - 2 * cross)).sum(1)).clip(0)
    distance = ((b - means) @ marginal.precision * (b - means)).sum(1)
    spare = (count - n_fitted).clip(1e-9)
    noise = usual * (misfit / spare / usual).clip(1e-6) ** (spare / (spare + 2))
    return b, noise, (_SPREAD_DF + distance) / (_SPREAD_DF + n_fitted)


def update_labels(
    pool: CoefficientPool, marginal: Marginal, chances: np.ndarray, log_prior: np.ndarray
) -> np.ndarray:
    """(n, K) New probabilities of the labels.

    A unit has drawn its own group's mean towards itself, and would never leave. So that group is
    scored, to second order, as if fitted without the unit.
    """
    logs, own = marginal.log_likelihoods(pool), chances.argmax(1)
    scores = marginal.scores(pool.means[own])
    for group in np.unique(own):
        members = np.flatnonzero(own == group)
        pull = (scores[members] @ pool.doubts[group] * scores[members]).sum(1)
        logs[members, group] -= chances[members, group] * pull
    return softmax(log_prior + logs, 1)


def first_labels(pool: CoefficientPool, marginal: Marginal, n_groups: int) -> np.ndarray:
    """(n,) Labels by k-means, on the coefficients as far as a usual unit's data show them."""
    from sklearn.cluster import KMeans

    n_units = len(marginal.alone)
    information = marginal.information(np.full((n_units, 1), 1 / n_units))[0]
    values, vectors = np.linalg.eigh(information)
    centre = np.tile(pool.centre, (n_units, 1))
    points = marginal.coefficients(centre) @ (vectors * np.sqrt(values.clip(0)))
    n_groups = min(n_groups, len(np.unique(points.round(6), axis=0)))
    return KMeans(n_groups, n_init=1, random_state=0).fit_predict(points)


def _block_factors(seen: np.ndarray, expected: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """(p,) The factors on variances that bring each block's squared scores to their expectation."""
    ratios = (np.bincount(blocks, seen) + 0.2) / (np.bincount(blocks, expected).clip(0) + 0.2)
    return ratios.clip(0.1, 10)[blocks]


def _relearn(
    covariance: np.ndarray, scores: np.ndarray, information: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """An EM step for a covariance, from the (n, p) scores of its draws and their total information.

    It is shrunk to block variances by as many draws as there are columns. EM is slow to switch a
    block off, so those variances take MacKay's larger step.
    """
    n, p = scores.shape
    moves, old, sizes = scores @ covariance, covariance.diagonal(), np.bincount(blocks)
    seen, expected = moves.T @ moves, covariance @ information @ covariance
    variances = (np.bincount(blocks, old) / sizes)[blocks]
    new = (n * covariance + seen - expected + p * np.diag(variances)) / (n + p)
    wanted = variances * _block_factors(seen.diagonal() / old, expected.diagonal() / old, blocks)
    factors = np.sqrt(wanted / (np.bincount(blocks, new.diagonal()) / sizes)[blocks])
    return factors[:, None] * (new + new.T) / 2 * factors


def without_shocks(
    means: np.ndarray, square: np.ndarray, misfit: np.ndarray, count: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lasting part of (K, p) mean coefficients, and its (K, p, p) covariance.

    Many units pin down their mean response, but not whether it was to the calendar or to a shock
    that hit them all: there is one such shock a period, however many they are. So each mean is
    taken as the estimate of a single series with the members' total X'X, `square`, whose errors are
    the shocks. These left the sum of squares `misfit` in `count` periods. The coefficients have
    Student priors, so that a few large ones, such as Christmas, escape the shrinkage.
    """
    sizes, df, cross = np.bincount(blocks), _COEFFICIENT_DF, _times(square, means)
    scales = (np.bincount(blocks, (means**2).mean(0)) / sizes)[blocks] + 1e-30
    own = np.ones_like(means)
    shocks = (misfit + 0.1 * (means * cross).sum(1)) / count.clip(1) + 1e-3
    for _ in range(12):
        prior = scales * own
        doubts = np.array(
            [
                inverse(one / shock + np.diag(1 / variances))
                for one, shock, variances in zip(square, shocks, prior, strict=True)
            ]
        )
        lasting, unknown = _times(doubts, cross / shocks[:, None]), doubts.diagonal(0, 1, 2)
        fitted, gap = 1 - unknown / prior, means - lasting
        rest = misfit + (gap * _times(square, gap)).sum(1)
        shocks = (rest + 2 * shocks) / ((count - fitted.sum(1)).clip(0) + 2) + 1e-3
        own = (df + (lasting**2 + unknown) / scales) / (df + 1)
        scales = scales * _block_factors((lasting**2 / prior).sum(0), fitted.sum(0), blocks)
    return lasting, doubts
