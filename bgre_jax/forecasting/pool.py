"""Predictive distributions that are built from others.

- `pool` is a linear pool: a weighted mixture of several models' forecasts. `learn_weights` chooses
  the weights by their log score on held-out data (Geweke and Amisano, 2011).
- `WithFallback` mixes smoothing's forecasts into a regression's for some units, and holds them
  within the outcome's bounds.
- `staggered` forecasts units that report late, each from its own last period, and launches.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.special import ndtri

from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture, logpdf, quantile
from bgre_jax.forecasting.mixture import components as shapes
from bgre_jax.forecasting.mixture.atoms import MARGIN, kernel_estimate, latent_bounds
from bgre_jax.models.outcomes import Support
from bgre_jax.panel.forecast_inputs import REFERENCE_UNITS, ForecastInputs, Launches

# Linear pools, and their weights.


_QUANTILES = 256
_PRIOR_COUNT = 2.0
"""The Dirichlet prior on the weights, as a number of forecasts credited to each member."""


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
    links = [m.link for m in mixtures]
    # Negative binomials that differ only in their lags have the same kind of components.
    if len({link.low if link and link.is_count else link for link in links}) > 1:
        supports = {link and Link(link.low, link.high, link.step) for link in links}
        shared = supports.pop() if len(supports) == 1 and links[0] and links[0].step else None
        mixtures = [m if m.link is None else _with_link(m, shared) for m in mixtures]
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


def _with_link(mixture: Mixture, link: Link | None) -> Mixture:
    """Approximate a bounded or discrete mixture under another link, to pool it with others."""
    levels = (np.arange(_QUANTILES) + 0.5).reshape(-1, *[1] * (mixture.loc.ndim - 1)) / _QUANTILES
    values, zeros = np.moveaxis(quantile(mixture, levels), 0, -1), np.zeros(mixture.loc.shape[:-1])
    by_row = link and replace(link, low=link.low + zeros, high=link.high + zeros)
    return kernel_estimate(values, by_row)._replace(link=link)


def learn_weights(
    mixtures: Sequence[Mixture], outcomes: np.ndarray, shrinkage: float = 1 / 3
) -> np.ndarray:
    """The weights that maximise the pool's log score on held-out outcomes, shrunk towards equal.

    Parameters
    ----------
    mixtures
        Each member's forecasts, with leading axes like `outcomes`.
    outcomes
        The realised values, or NaN where unknown. If none is known, the weights are equal.
    shrinkage
        The share of the weight that stays equal, however many forecasts there are. The errors of
        one period are correlated, so their number overstates the evidence about the next.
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


# Falling back on smoothing, for the units that a regression forecasts badly.


_KERNEL = 0.3
"""Near a bound, a component is narrowed to this fraction of its scale."""
_CLEAR = 5.0
"""A component this many scales from a bound is left as it is."""
_GOLDEN = (np.sqrt(5) - 1) / 2


class WithFallback(NamedTuple):
    """A `Predictive` that mixes in another for some units, and keeps within a `support`.

    Attributes
    ----------
    own, fallback
        Two distributions with the same observation model. The fallback's components must be kernels
        at increasing quantiles, followed by one wide component.
    shares : (M,)
        The fallback's weight for each unit.
    """

    own: Predictive
    fallback: Predictive
    shares: np.ndarray
    support: Support

    @property
    def n_components(self) -> int:
        """The number of components in each mixture."""
        return self.own.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        """The marginals. Weights cannot vary by unit, so a share of components is replaced."""
        own, support = self.own.components(rows), self.support.of_units(rows)
        loc, scale = np.array(own.loc), np.array(np.broadcast_to(own.scale, own.loc.shape))
        floor, ceiling = latent_bounds(own.link, support.floor, support.ceiling)
        is_near = (np.minimum(loc - floor, ceiling - loc) < _CLEAR * scale).any(-1)
        if not len(at := np.flatnonzero(is_near.any(1) | (self.shares[rows] > 0))):
            return own
        other, levels = self.fallback.components(rows[at]), own.weight.cumsum() - own.weight / 2
        theirs = np.array([other.loc, other.scale])
        ours = np.array([loc[at], scale[at]])
        held = _within_bounds(ours, theirs[..., :1], theirs[..., -2:-1], floor[at], ceiling[at])
        ours = np.where(is_near[at, :, None], held, ours)
        with np.errstate(divide="ignore"):
            within = levels / self.shares[rows[at], None, None]
        picks = np.searchsorted(other.weight.cumsum(), within).clip(max=len(other.weight) - 1)
        loc[at], scale[at] = np.where(within < 1, np.take_along_axis(theirs, picks[None], -1), ours)
        return own._replace(loc=loc, scale=scale)

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Joint draws. Units with the same share use the fallback in the same paths."""
        paths = self.support.hold(self.own.paths(n, seed))
        falls_back = np.random.default_rng([seed, 0, 2]).random((n, 1)) < self.shares
        if (some := falls_back.any(1)).any():
            theirs = self.fallback.paths(int(some.sum()), seed)
            paths[some] = np.where(falls_back[some, :, None], theirs, paths[some])
        return paths


def _within_bounds(
    own: np.ndarray, lowest: np.ndarray, highest: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """(2, ..., S) Locations and scales of a mixture like `own` that stays within the bounds.

    Each component becomes a narrow kernel at one of its own quantiles, whose levels are spread
    evenly over the components by the golden ratio. A kernel beyond the fallback's `lowest` or
    `highest` one is replaced by it.
    """
    count = own.shape[-1]
    scores = ndtri((np.argsort(np.arange(count) * _GOLDEN % 1).argsort() + 0.5) / count)
    loc = own[0] + np.sqrt(1 - _KERNEL**2) * scores * own[1]
    scale = np.minimum(_KERNEL * own[1], np.minimum(loc - floor, ceiling - loc) / MARGIN)
    is_low = np.isfinite(floor) & (loc <= np.maximum(lowest[0], floor))
    is_high = np.isfinite(ceiling) & (loc >= np.minimum(highest[0], ceiling))
    return np.where(is_low, lowest, np.where(is_high, highest, [loc, scale]))


# Units that report late, and launches.


class _Cohort(NamedTuple):
    """The distribution of units with a common last period, whose first `missed` steps are unused.

    `positions` has each row's position in it, or -1 for a row of another cohort. Cohorts with the
    same `stream` share their shocks.
    """

    predictive: Predictive
    missed: int
    positions: np.ndarray
    stream: int = 0


class _Staggered(NamedTuple):
    cohorts: tuple[_Cohort, ...]
    horizon: int

    @property
    def n_components(self) -> int:
        return self.cohorts[0].predictive.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        fields: dict[str, Any] = {}
        for predictive, missed, positions, _ in self.cohorts:
            if (own := positions[rows] >= 0).any():
                mixture = predictive.components(positions[rows[own]])
                mixture = mixture._replace(scale=np.broadcast_to(mixture.scale, mixture.loc.shape))
                for name in ("loc", "scale", "atoms"):
                    if (values := getattr(mixture, name)) is not None:
                        whole = np.full((len(rows), self.horizon, values.shape[-1]), np.nan)
                        fields.setdefault(name, whole)[own] = values[:, missed:]
        return mixture._replace(**fields)

    def paths(self, n: int, seed: int) -> np.ndarray:
        paths = np.empty((n, len(self.cohorts[0].positions), self.horizon))
        for predictive, missed, positions, stream in self.cohorts:
            own = positions >= 0
            paths[:, own] = predictive.paths(n, seed + stream)[:, positions[own], missed:]
        return paths


def by_unit(predictive: Predictive, values_of: Callable[[Any], Any]) -> np.ndarray:
    """(..., M) Apply `values_of` to a distribution, or to each unit's cohort if it has several."""
    if not isinstance(predictive, _Staggered):
        return np.asarray(values_of(predictive))
    cohorts = predictive.cohorts
    found = [np.asarray(values_of(one.predictive))[..., one.positions] for one in cohorts]
    return np.select([one.positions >= 0 for one in cohorts], found)


def staggered(
    inputs: ForecastInputs,
    predict: Callable[[ForecastInputs], Predictive],
    launch: Callable[[Launches, Predictive], Predictive] | None = None,
) -> Predictive:
    """The distribution of all units, where `predict` takes units with a common last period.

    Cohorts that are forecast for the same periods are drawn with one seed, so that they share the
    shocks of a period. The paths of `predict` must therefore be aligned by `ForecastInputs.missed`.
    `launch` gives the distribution of any launches, from that of their analogues.
    """
    if not inputs.earlier and inputs.launches is None:
        return predict(inputs)
    new = inputs.launches.units if inputs.launches else np.zeros(0, int)
    is_new, cohorts = np.isin(inputs.units, new), []
    lateness = np.where(is_new, -1, inputs.panel.lateness()[inputs.units])
    for whole in (inputs, *inputs.earlier):
        if (own := lateness == whole.missed).any():
            is_kept = np.isin(whole.units, inputs.units[own])
            is_kept[:: -(-len(is_kept) // REFERENCE_UNITS)] |= bool(whole.missed)
            missed = 0 if inputs.is_own else whole.missed
            some = replace(whole, units=whole.units[is_kept], x=whole.x[is_kept], missed=missed)
            positions = np.where(own, np.searchsorted(some.units, inputs.units), -1)
            cohorts.append(_Cohort(predict(some), missed, positions, whole.missed - missed))
    if launch and inputs.launches:
        theirs = launch(inputs.launches, predict(inputs.launches.inputs))
        cohorts.append(_Cohort(theirs, 0, np.where(is_new, np.searchsorted(new, inputs.units), -1)))
    return _Staggered(tuple(cohorts), len(inputs.steps))
