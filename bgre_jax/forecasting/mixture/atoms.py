"""Point masses in mixtures, and kernel density estimates that turn draws into mixtures.

A mixture without a link represents a point mass (an *atom*), such as the chance of no sales, by
very narrow normal components (a *spike*), and lists its value in `Mixture.atoms`. Kernel estimates
have normal kernels, with Silverman's (1986) rule-of-thumb bandwidth.
"""

from dataclasses import replace

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.forecasting.mixture import limited
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.functions import cdf

MARGIN = 7
"""The least distance from a component to a bound, in its own scales. A spike lies at just this."""


def settled(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    """Round the values of `x` that lie within an atom's spike to the atom itself."""
    if mixture.link is not None:
        return mixture.link.settled(x)
    if mixture.atoms is not None:
        radius = _spike_radius(mixture)
        for atom in np.moveaxis(np.asarray(mixture.atoms), -1, 0):
            x = np.where(np.abs(x - atom) < radius, atom, x)
    return x


def cdf_with_atoms(mixture: Mixture, x: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """The probability of a value that is at most `x`, or if `strict` less."""
    if mixture.link is not None:
        return limited.cdf(mixture, mixture.link, x, strict=strict)
    if mixture.atoms is not None:
        x = settled(mixture, x)
        is_atom = (x[..., None] == mixture.atoms).any(-1)
        x = x + is_atom * (-1 if strict else 1) * _spike_radius(mixture)
    return np.asarray(cdf(mixture, x))


def _spike_radius(mixture: Mixture) -> np.ndarray:
    """The distance from an atom that holds all the mass of its spike, the narrowest component."""
    return (2 * MARGIN + 1) * np.asarray(mixture.scale).min(-1)


_GUARD_WEIGHT, _GUARD_WIDTH = 1e-3, 3.0
"""One light, wide component keeps the estimated density from vanishing beyond the extreme draws."""


_MOST_KERNELS = 256


def kernel_edges(n: int) -> np.ndarray:
    """The ranks that divide `n` sorted draws among the kernels, each of which stands for a run.

    Runs are single draws in the tails, and far narrower than the bandwidth in the middle.
    """
    if n <= _MOST_KERNELS:
        return np.arange(n + 1)
    shares = np.sin(np.linspace(0, np.pi / 2, _MOST_KERNELS + 1)) ** 2
    return np.unique((n * shares).round().astype(int))


def kernel_estimate(draws: np.ndarray, link: Link | None = None) -> Mixture:
    """A kernel density estimate from (..., n) draws. A repeated minimum becomes an atom.

    Any `link` must have no logarithm, and bounds that are shaped like the draws' leading axes.
    """
    n, ordered = draws.shape[-1], np.sort(draws)
    low, centre, high = (ordered[..., [quarter * (n - 1) // 4]] for quarter in (1, 2, 3))
    edges = kernel_edges(n)
    draws = ordered[..., (edges[:-1] + edges[1:]) // 2]
    spread = np.maximum((high - low) / 1.349, np.spacing(np.abs(centre) + 1e-100))
    # Silverman's bandwidth. The draws are shrunk to offset the variance that the kernel adds.
    bandwidth = 0.9 * n**-0.2
    weight = np.append(np.diff(edges) * (1 - _GUARD_WEIGHT) / n, _GUARD_WEIGHT)
    if link is not None:
        sd = np.maximum(ordered.std(-1, keepdims=True), max(link.step, 1e-100))
        spread = np.where(high > low, np.minimum(spread, sd), sd)
        by_draw = replace(link, low=link.low[..., None], high=link.high[..., None])
        loc, scale = latent_kernels(by_draw, draws, bandwidth * spread)
        guard = np.append(loc, centre, -1), np.append(scale, _GUARD_WIDTH * sd, -1)
        return Mixture(weight, *guard, link=link)
    shrinkage = 1 / np.hypot(1, bandwidth)
    loc = np.concatenate([centre + shrinkage * (draws - centre), centre], axis=-1)
    scale = spread * np.append(np.full(len(edges) - 1, shrinkage * bandwidth), _GUARD_WIDTH)
    least = ordered[..., :1]
    if (has_atom := (ordered[..., :2] == least).sum(-1) > 1).any():
        sd = ordered[has_atom].std(-1, keepdims=True)
        kernels = _kernels_above(least[has_atom], draws[has_atom], sd, bandwidth)
        loc[has_atom], scale[has_atom] = kernels
    return Mixture(weight, loc, scale, atoms=np.where(has_atom[..., None], least, np.nan))


@np.errstate(invalid="ignore")
def latent_kernels(link: Link, y: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latent locations and scales of kernels centred on outcomes `y`, at most `width` wide.

    No kernel straddles a bound, so a bound's probability is the weight of the values that equal it.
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
    """(M, 1, 1) The latent limits that keep outcomes within (M,) bounds, on top of the link's."""
    floor, ceiling = floor[:, None, None], ceiling[:, None, None]
    if link is None:
        return floor, ceiling
    with np.errstate(invalid="ignore"):
        return link.at_most(floor, strict=True), link.at_most(ceiling)


def _kernels_above(
    least: np.ndarray, draws: np.ndarray, sd: np.ndarray, bandwidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """The locations and scales of kernels, and last of the wide component, all above `least`."""
    spread = np.maximum(sd, np.spacing(np.abs(least) + 1e-100))
    spike = np.maximum(1e-8 * spread, 1e-13 * np.abs(least))
    heights = np.maximum(draws - least, MARGIN * spike)
    heights = np.concatenate([heights, MARGIN * spread], axis=-1)
    widest = spread * np.append(np.full(draws.shape[-1], bandwidth), 1)
    return least + heights, np.minimum(heights / MARGIN, widest)
