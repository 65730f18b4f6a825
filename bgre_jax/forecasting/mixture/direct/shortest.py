r"""The shortest connected intervals of some curves.

The length of :math:`[q(p), q(p + \mathrm{level})]` falls with :math:`p` while the density is lower
at the lower end. That is tested wherever either end meets a node, so each mode that the curves
show is seen. Every local minimum is then solved for, and the least is taken.
"""

import numpy as np

from bgre_jax.forecasting.mixture.direct.curves import TOLERANCE, Cells, Curves, find_roots

_MAX_LOGIT = 18.0
"""Of the share of the excluded mass that lies below, so that both tails can be resolved."""

_RESOLUTION = 3e-4
"""Of the search, as a share of the mass inside or outside, whichever is less."""


def shortest(curves: Curves, level: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """(2, n) The ends for each curve: of X, or where `rate` is 1 the logs of ``exp(X)``'s."""

    def is_rough() -> np.ndarray:
        own, cdf = level[curves.owner], curves.nodes[1]
        holds_an_end = (cdf < 1 - own) | (np.roll(cdf, -1) > own)
        return holds_an_end & (curves.error > _RESOLUTION * np.minimum(own, 1 - own))

    curves.refine(is_rough)
    ends, pending = np.empty((2, len(level))), np.arange(len(level))
    while len(pending):
        masses, ends[:, pending] = _search(curves, pending, level, rate)
        # The densities at the ends of a narrow interval differ little wherever it lies.
        both = np.tile(pending, 2)
        pending = curves.resolve(both, masses, TOLERANCE * level[both] ** 2)
    return ends


def _search(
    curves: Curves, pending: np.ndarray, level: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best intervals of some curves as they stand: their ends' probabilities, and the ends."""

    def masses(owner: np.ndarray, logit: np.ndarray) -> np.ndarray:
        """The probabilities of all the lower ends, and then of all the upper."""
        below = (1 - level[owner]) / (1 + np.exp(-logit))
        return np.concatenate([below, below + level[owner]])

    def holding(owner: np.ndarray, logit: np.ndarray) -> Cells:
        return curves.cells(curves.locate(np.tile(owner, 2), masses(owner, logit)))

    def visit(cells: Cells, owner: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, ...]:
        """The ends, the log ratio of their densities, and its slope."""
        ends, density, slope = np.reshape(cells.invert(masses(owner, logit)), (3, 2, -1))
        density = np.fmax(density, 1e-300)
        heights = np.log(density) - rate[owner] * (ends - ends[0])
        speed = (1 - level[owner]) / (2 + 2 * np.cosh(logit))
        rises = (slope / density - rate[owner]) * speed / density
        return ends, heights[0] - heights[1], rises[0] - rises[1]

    owner, logit = _candidates(curves, pending, level)
    imbalance = visit(holding(owner, logit), owner, logit)[1]
    # Each curve's first and last candidates are doubled, so that a minimum there has a bracket.
    imbalance[np.diff(owner, prepend=-1) > 0] = -np.inf
    imbalance[np.diff(owner, append=len(level)) > 0] = np.inf
    at = np.flatnonzero((imbalance[:-1] < 0) & ~(imbalance[1:] < 0))
    owner, low, high = owner[at], logit[at], logit[at + 1]
    cells = holding(owner, (low + high) / 2)

    def balance(chosen: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, ...]:
        return visit(cells.take(np.r_[chosen, chosen + len(at)]), owner[chosen], logit)[1:]

    share = np.nan_to_num(imbalance[at] / (imbalance[at] - imbalance[at + 1]), nan=0.5)
    logit = find_roots(balance, low + (high - low) * share.clip(0.01, 0.99), low, high)
    lower, upper = ends = visit(cells, owner, logit)[0]
    length = np.where(rate[owner], upper + np.log(-np.expm1(lower - upper)), upper - lower)
    best = np.lexsort([length, owner])[np.diff(owner, prepend=-1) > 0]
    return masses(owner[best], logit[best]), ends[:, best]


def _candidates(
    curves: Curves, pending: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted curves and logits at which an end meets a node, between the limits."""
    kept = np.isin(curves.owner, pending)
    owner, cdf = curves.owner[kept], curves.nodes[1, kept]
    below = np.array([cdf, cdf - level[owner]])
    logit = np.log(below / (1 - level[owner] - below))
    limits = pending[:, None] + 1j * _MAX_LOGIT * np.array([-1, -1, 1, 1])
    pairs = np.sort(np.r_[(owner + 1j * logit)[abs(logit) < _MAX_LOGIT], limits.ravel()])
    return pairs.real.astype(int), pairs.imag
