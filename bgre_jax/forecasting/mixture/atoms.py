"""Point masses, such as the chance of no sales at all, which a mixture holds as narrow spikes."""

import numpy as np

from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.functions import cdf
from bgre_jax.forecasting.mixture.limited import functions as limited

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
