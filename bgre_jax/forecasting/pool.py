"""Linear pools of predictive distributions, and weights for them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from bgre_jax.errors import InputError
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture, logpdf, quantile, shapes
from bgre_jax.forecasting.mixture.kernels import kernel_estimate

_QUANTILES = 256
_PRIOR_COUNT = 2.0
"""Forecasts that each member is taken to have won in advance."""


class _Pool(NamedTuple):
    members: tuple[Predictive, ...]
    weights: np.ndarray

    @property
    def n_components(self) -> int:
        return sum(member.n_components for member in self.members)

    def components(self, rows: np.ndarray) -> Mixture:
        return pool_mixtures([member.components(rows) for member in self.members], self.weights)

    def paths(self, n: int, seed: int) -> np.ndarray:
        # One member draws a whole path, so that its dependence between units is kept.
        rng = np.random.default_rng(seed)
        shares = zip(self.members, rng.multinomial(n, self.weights), strict=True)
        paths = [member.paths(int(k), int(rng.integers(2**31))) for member, k in shares if k]
        return rng.permutation(np.concatenate(paths))


def pool(predictives: Sequence[Predictive], weights: npt.ArrayLike | None = None) -> Predictive:
    """Mix distributions of the same units and steps, by default with equal weights."""
    shares = normalise_weights(weights, len(predictives))
    members = tuple(member for member, share in zip(predictives, shares, strict=True) if share)
    return members[0] if len(members) == 1 else _Pool(members, shares[shares > 0])


def normalise_weights(weights: Any, n_members: int) -> np.ndarray:
    """Check a pool's weights, and scale them to sum to one. None gives equal weights."""
    if n_members < 1:
        raise InputError("A pool needs members. Give at least one.")
    try:
        shares = np.ones(n_members) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != (n_members,) or (shares < 0).any() or not 0 < shares.sum() < np.inf:
        raise InputError(
            f"weights={weights!r} cannot weight a pool of {n_members}. Give one number for each "
            "member, none negative and not all zero."
        )
    return shares / shares.sum()


def pool_mixtures(mixtures: Sequence[Mixture], weights: np.ndarray) -> Mixture:
    """Join the components of mixtures that have the same leading axes."""
    if len({m.link for m in mixtures}) > 1:
        mixtures = [m if m.link is None else _without_link(m) for m in mixtures]
    atoms = [m.atoms for m in mixtures if m.atoms is not None]
    return Mixture(
        weight=np.concatenate([w * m.weight for w, m in zip(weights, mixtures, strict=True)]),
        loc=np.concatenate([m.loc for m in mixtures], axis=-1),
        scale=np.concatenate([np.broadcast_to(m.scale, m.loc.shape) for m in mixtures], axis=-1),
        **shapes.join([(len(m.weight), *m.error_shape) for m in mixtures]),
        is_exact=np.concatenate(
            [np.zeros(len(m.weight), bool) if m.is_exact is None else m.is_exact for m in mixtures]
        ),
        atoms=np.concatenate(atoms, axis=-1) if atoms else None,
        link=mixtures[0].link,
    )


def _without_link(mixture: Mixture) -> Mixture:
    """A kernel estimate from evenly spaced quantiles, for a pool of different kinds of outcome."""
    levels = (np.arange(_QUANTILES) + 0.5).reshape(-1, *[1] * (mixture.loc.ndim - 1)) / _QUANTILES
    return kernel_estimate(np.moveaxis(quantile(mixture, levels), 0, -1))


def learn_weights(
    mixtures: Sequence[Mixture], outcomes: np.ndarray, shrinkage: float = 1 / 3
) -> np.ndarray:
    """The weights that give the pool the best log score on held-out forecasts, shrunk to equal.

    Parameters
    ----------
    mixtures
        Each member's forecasts, with leading axes like `outcomes`.
    outcomes
        NaN where unknown. With none known the weights are equal.
    shrinkage
        The share of the weight that stays equal however many the forecasts. Those of one period
        move together, so their number overstates what they tell about the next.
    """
    equal = normalise_weights(None, len(mixtures))
    scores = np.stack([logpdf(mixture, outcomes).ravel() for mixture in mixtures], axis=1)
    scores = scores[np.isfinite(scores.max(1))]
    densities = np.exp(scores - scores.max(1, keepdims=True))
    weights = equal
    for _ in range(2000):  # Expectation-maximisation, under a Dirichlet prior.
        wins = weights * ((1 / (densities @ weights)) @ densities) + _PRIOR_COUNT
        weights, previous = wins / wins.sum(), weights
        if np.abs(weights - previous).max() < 1e-9:
            break
    return (1 - shrinkage) * weights + shrinkage * equal
