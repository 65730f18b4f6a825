"""How forecast errors go together across units and over time, learned from past one-step errors.

A future shock is a sum of past periods' errors with random normal weights, and the weights slide
along by one period a step. This is a block multiplier bootstrap. It gives every pair of units, at
every short lag, the covariance that their past errors had, so any total has the variance that its
own past showed, whichever units it sums. No labels are used and no matrix of units by units is
formed: the cost is linear in the number of units.

The shocks pass through the model's impulse responses and are standardised. That makes a Gaussian
copula, which leaves each unit's own forecast as it is. Three things allow for a short past:

- What the units do not all share is shrunk to independence, unless the past shows structure in it.
- The shock common to all units takes its variance from a posterior (`shocks`), where that is more.
- Part of each shock lasts through the horizon, since a model's residuals hide the errors of the
  level and trend that were fitted to them.
"""

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.families.recalibration import bounded
from bgre_jax.families.shocks import PeriodMeans, learn_shocks

_MOST_PERIODS, _BLOCKS = 384, 4
"""The past periods that are used, or twice as many for a long horizon, and their blocks."""

_LASTING, _PRIOR_PERIODS = 4.0, 12
"""The lasting part's variance is the first over the periods plus the second. 4 / T is the variance
of a line that was fitted to T periods, at its end."""

_FACTORS, _LEAST_OWN = 16, 0.005
_WEIGHTS_AT_ONCE = 2**21


class Copula:
    """The joint distribution of M units' normal scores in H steps.

    Parameters
    ----------
    errors : (T, M)
        The one-step errors in consecutive periods, over their predicted scale. NaN marks a gap.
    horizon
        H.
    response : (M, H)
        The impulse responses. Without them the scores are shocks, independent over the steps.
    missed
        See `ForecastInputs`. Copulas share their shocks if their errors end in the same period.
    """

    def __init__(
        self, errors: np.ndarray, horizon: int, response: np.ndarray | None = None, missed: int = 0
    ) -> None:
        scores = _standardised(errors[-_MOST_PERIODS * (1 + (horizon - missed > 48)) :][::-1])
        self._missed, self._horizon, n_periods = missed, horizon, len(scores)
        self._past = _shrunk(_filled(scores)).astype(np.float32)
        variance = (self._past**2).sum(0)
        self._own = np.sqrt((1 - variance).clip(_LEAST_OWN))
        n_pairs = max(len(variance) * (len(variance) - 1), 1)
        seen = max(((self._past.sum(1) ** 2).sum() - variance.sum()) / n_pairs, 0.0)
        likely = learn_shocks(PeriodMeans.of(scores)).correlation
        self._common = np.sqrt((likely - seen).clip(0) / (1 - likely)).astype(np.float32)

        self._response = None if response is None else response.astype(np.float32)
        self._length, self._lasting = 1, 0.0
        if response is not None:
            self._length = max(n_periods // _BLOCKS, 1)
            self._lasting = _LASTING / (n_periods + _PRIOR_PERIODS)
        white = np.eye(1, horizon)
        covariances = self._autocovariances() + self._own[:, None] ** 2 * white
        self._variances = [self._variance(one) for one in (covariances, white)]

    def draw(self, n: int, seed: int, ranks: np.ndarray | None = None) -> np.ndarray:
        """(n, M, H) Standard normal scores. `ranks` may pick each path's quantile of `Shocks`."""

        def normal(stream: list[int], *shape: int) -> np.ndarray:
            return np.random.default_rng([seed, *stream]).standard_normal(shape, np.float32)

        if ranks is None:
            ranks = np.random.default_rng([seed, 0, 3]).integers(len(self._common), size=n)
        # Shared numbers are drawn from the last step backwards, so late units only add to them.
        # Each stream's first number is the lasting part.
        horizon, length, lasting = self._horizon, self._length, np.float32(self._lasting**0.5)
        n_periods, n_units = self._past.shape
        own, common = (
            normal([1 + self._missed], 1 + horizon, n_units, n),
            normal([0, 4], 1 + horizon, n),
        )
        size = self._common[ranks]
        own *= self._own[:, None]
        own += (size * common)[:, None]
        own[0] += self._past.T @ normal([0, 5], n_periods, n)
        own[1:] += lasting * own[0]
        shocks = np.ascontiguousarray(own[:0:-1].transpose(1, 2, 0))

        block, place = np.divmod(np.arange(n_periods), length)
        weights = normal([0, 6], horizon + length - 1, block[-1] + 1, n)
        windows = np.lib.stride_tricks.sliding_window_view(weights[::-1], horizon, 0)
        count = max(_WEIGHTS_AT_ONCE // (n_periods * horizon), 1)
        for start in range(0, n, count):
            some = windows[place, block, start : start + count].reshape(n_periods, -1)
            shocks[:, start : start + count] += (self._past.T @ some).reshape(n_units, -1, horizon)

        scores = shocks if self._response is None else _convolved(shocks, self._response)
        usual, of_common = (one[:, None] for one in self._variances)
        scores /= np.sqrt(usual + size[:, None] ** 2 * of_common)
        return scores.swapaxes(0, 1)

    def _autocovariances(self) -> np.ndarray:
        """(M, H) The shocks' autocovariances: the sums of products of past errors within blocks."""
        found = np.zeros((self._past.shape[1], self._horizon))
        for start in range(0, len(self._past), self._length):
            block = self._past[start : start + self._length]
            for lag in range(min(len(block), self._horizon)):
                found[:, lag] += np.einsum("tn,tn->n", block[lag:], block[: len(block) - lag])
        return found

    def _variance(self, covariances: np.ndarray) -> np.ndarray:
        """(M or 1, H) The variance in each step that shocks of these autocovariances add up to."""
        first = covariances[:, :1]
        if (response := self._response) is None:
            return first.astype(np.float32)
        echoes = _convolved((covariances + self._lasting * first)[:, None], response)[:, 0]
        terms = response * (2 * echoes - (1 + self._lasting) * first * response)
        return terms.cumsum(1).astype(np.float32)


def _standardised(errors: np.ndarray) -> np.ndarray:
    """(T, M) Errors of about unit size, with outliers clipped and without the panel's bias."""
    size = 1.25 * robust.typical_size(errors)
    # A unit that never erred, such as one that is closed, says nothing of its dependence.
    scores = errors / np.where(size > 1e-6, size, np.nan)
    scores = bounded(scores, 4.0) + 0 * scores
    return scores - robust.mean(scores.ravel(), empty=0.0)


def _filled(scores: np.ndarray) -> np.ndarray:
    """(T, M) Scores without gaps, whose squares add up to the share of a unit's variance explained.

    A gap gets its expectation under a factor model: the leading principal components, with loadings
    that are shrunk to the mean unit's. So a unit with no past moves as the mean unit does.
    """
    is_known, values = ~np.isnan(scores), np.nan_to_num(scores)
    # A period counts by the share of units that have it, so one when all are closed is no gap.
    weights = is_known.mean(1)
    total, squares = weights.sum() + 1e-9, (values**2).sum(0) + 1e-12
    values *= np.sqrt(weights @ is_known / total / squares)
    if len(gappy := np.flatnonzero(weights @ ~is_known > 0)):
        factors = np.linalg.eigh(values @ values.T)[1][:, -min(_FACTORS, -(-len(values) // 4)) :]
        loadings, share = values.T @ factors, weights @ is_known / total
        mean = loadings.sum(0) / (share.sum() + 1e-9)
        spread = ((loadings - share[:, None] * mean) ** 2).sum(0) / (share @ share + 1e-9)
        noise = max(1 - (loadings**2).sum() / (share.sum() + 1e-9), 0.05) / total
        prior = np.diag(noise / (spread - noise).clip(1e-3 * noise))
        products = (factors[..., None] * factors[:, None]).reshape(len(factors), -1)
        known, own = is_known[:, gappy], values[:, gappy]
        precision = (known.T @ products).reshape(-1, *prior.shape) + prior
        found = np.linalg.solve(precision, (own.T @ factors + prior @ mean)[..., None])[..., 0]
        values[:, gappy] = np.where(known, own, factors @ found.T)
    return values / np.sqrt((values**2).sum(0).clip(1))


def _shrunk(past: np.ndarray) -> np.ndarray:
    """Shrink the deviations from each period's mean, by the evidence that they are dependent.

    If they are independent, two periods' cross-sections have a squared correlation of one over the
    number of units. Groups of units that move together raise it, and so does persistence.
    """
    mean = past.mean(1, keepdims=True)
    rest = past - mean
    pairs = np.triu_indices(len(past), 1)
    products, expected = (rest @ rest.T)[pairs] ** 2, (rest**2 @ rest.T**2)[pairs]
    excess = max(products.sum() - expected.sum(), 0.0) ** 2
    kept = excess / (excess + 8 * (expected**2).sum() + 1e-300)
    # The mean holds 1 / M of the units' own variance, which must shrink with the rest of it.
    own = (rest**2).sum() / max(past.shape[1] * (past.shape[1] - 1), 1)
    common = max(1 - (1 - kept) * own / ((mean**2).sum() + 1e-300), kept)
    return np.sqrt(common) * mean + np.sqrt(kept) * rest


def _convolved(shocks: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Convolve (M, n, H) shocks with (M, H) impulse responses, along the steps."""
    _, n, horizon = shocks.shape
    if horizon <= 4 * n:  # Far quicker, and the matrices are not much larger than the shocks.
        lags = np.arange(horizon) - np.arange(horizon)[:, None]
        return shocks @ (response[:, lags] * (lags >= 0))
    spectrum = np.fft.rfft(shocks, 2 * horizon) * np.fft.rfft(response[:, None], 2 * horizon)
    return np.fft.irfft(spectrum)[..., :horizon]
