"""Mixtures made from values of an outcome: point masses, and kernel density estimates."""

from dataclasses import replace

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.forecasting.mixture import limited
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.functions import cdf

# --------------------------------------------------------------------------------------------------
# Point masses, such as the chance of no sales at all, which a mixture holds as narrow spikes.


MARGIN = 7
"""The scales by which components keep clear of a bound. An atom's spike lies just that far."""


def settled(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    """`x`, with the values that lie within an atom's spike replaced by the atom."""
    if mixture.link is not None:
        return mixture.link.settled(x)
    if mixture.atoms is not None:
        reach = _reach(mixture)
        for atom in np.moveaxis(np.asarray(mixture.atoms), -1, 0):
            x = np.where(np.abs(x - atom) < reach, atom, x)
    return x


def cdf_with_atoms(mixture: Mixture, x: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """The probability of a value that is at most `x`, or if `strict` less."""
    if mixture.link is not None:
        return limited.cdf(mixture, mixture.link, x, strict=strict)
    if mixture.atoms is not None:
        x = settled(mixture, x)
        is_atom = (x[..., None] == mixture.atoms).any(-1)
        x = x + is_atom * (-1 if strict else 1) * _reach(mixture)
    return np.asarray(cdf(mixture, x))


def _reach(mixture: Mixture) -> np.ndarray:
    """How far from an atom its spike, which is the narrowest component, has any mass."""
    return (2 * MARGIN + 1) * np.asarray(mixture.scale).min(-1)


# --------------------------------------------------------------------------------------------------
# Mixtures with a normal kernel at each of some values of an outcome.


_GUARD_WEIGHT, _GUARD_WIDTH = 1e-3, 3.0
"""A light, wide component, without which the density would collapse beyond the last draw."""


def kernel_estimate(draws: np.ndarray, link: Link | None = None) -> Mixture:
    """The distribution of (..., n) draws. A `link` has no log, and bounds by the leading axes."""
    n = draws.shape[-1]
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=-1, keepdims=True)
    spread = np.maximum((high - low) / 1.349, np.spacing(np.abs(centre) + 1e-100))
    # Silverman's bandwidth. The draws are pulled in by as much as the kernel spreads them.
    bandwidth = 0.9 * n**-0.2
    weight = np.append(np.full(n, (1 - _GUARD_WEIGHT) / n), _GUARD_WEIGHT)
    if link is not None:
        sd = np.maximum(draws.std(-1, keepdims=True), max(link.step, 1e-100))
        spread = np.where(high > low, np.minimum(spread, sd), sd)
        by_draw = replace(link, low=link.low[..., None], high=link.high[..., None])
        loc, scale = latent_kernels(by_draw, draws, bandwidth * spread)
        guard = np.append(loc, centre, -1), np.append(scale, _GUARD_WIDTH * sd, -1)
        return Mixture(weight, *guard, link=link)
    pull = 1 / np.hypot(1, bandwidth)
    loc = np.concatenate([centre + pull * (draws - centre), centre], axis=-1)
    scale = spread * np.append(np.full(n, pull * bandwidth), _GUARD_WIDTH)
    least = draws.min(-1, keepdims=True)
    if (piled := (draws == least).sum(-1) > 1).any():
        loc[piled], scale[piled] = _above(least[piled], draws[piled], bandwidth)
    return Mixture(weight, loc, scale, atoms=np.where(piled[..., None], least, np.nan))


@np.errstate(invalid="ignore")
def latent_kernels(link: Link, y: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latent locations and scales of kernels at some outcomes, of at most this latent width.

    They keep clear of where the bounds begin, so that a bound has the weight of the values at it.
    """
    z, floor, ceiling = link.latent(y), link.at_most(link.low), link.at_most(link.high, strict=True)
    y, width = link.settled(y), np.maximum(width, 1e-12 * np.abs(z))
    is_low, is_high = (y <= link.low) | (z <= floor), (y >= link.high) | (z >= ceiling)
    room = np.maximum(np.minimum(z - floor, ceiling - z) / (MARGIN / 2), 1e-6 * width)
    loc = np.where(is_low, floor - MARGIN * width, np.where(is_high, ceiling + MARGIN * width, z))
    return loc, np.where(is_low | is_high, width, np.minimum(width, room))


def latent_bounds(
    link: Link | None, floor: np.ndarray, ceiling: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(M, 1, 1) The latent values between which outcomes keep to (M,) bounds beside a link's."""
    floor, ceiling = floor[:, None, None], ceiling[:, None, None]
    if link is None:
        return floor, ceiling
    with np.errstate(invalid="ignore"):
        return link.at_most(floor, strict=True), link.at_most(ceiling)


def _above(least: np.ndarray, draws: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """The locations and scales of kernels, and then of the guard, that all stay above `least`."""
    spread = np.maximum(draws.std(-1, keepdims=True), np.spacing(np.abs(least) + 1e-100))
    spike = np.maximum(1e-8 * spread, 1e-13 * np.abs(least))
    heights = np.maximum(draws - least, MARGIN * spike)
    heights = np.concatenate([heights, MARGIN * spread], axis=-1)
    widest = spread * np.append(np.full(draws.shape[-1], bandwidth), 1)
    return least + heights, np.minimum(heights / MARGIN, widest)
