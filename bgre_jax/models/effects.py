"""A fixed prior of the groups' effects: the user's, or the paper's from pooled least squares."""

import numpy as np

from bgre_jax._compiled.lapack import pseudoinverse, qr_triangle
from bgre_jax._compiled.tracing import larger, namespace
from bgre_jax.core.terms import Effects, mean_of
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, entries

PAPER_UNIT_EFFECTS = (3.0, 2.0)
"""The shape and scale of the paper's inverse gamma prior of the unit effects' variance."""

_PAPER_INFLATION = 200.0


def fixes_effects(prior: Prior) -> bool:
    """Whether the prior speaks of the effects themselves, so that columns cannot be centred."""
    return prior.base == "paper" or prior.effects is not None


def fixed_effects(
    model: Model,
    prior: Prior,
    outcome: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    scale: float,
) -> Effects:
    """The user's prior of the effects, or else the paper's: pooled least squares, inflated.

    `outcome` and `rows` are (T, N), and `columns` are the (p, T, N) lags and regressors.
    """
    n_periods, varying = len(rows), model.effects == "varying"
    if prior.effects is not None:
        size = n_periods if varying else 1
        mean, sd = (
            np.array(entries("effects", value, size, "period with its own effect"))
            for value in prior.effects
        )
        return Effects(mean / scale, (sd / scale) ** 2, np.zeros((0, n_periods)))

    xp = namespace(outcome, columns)
    both = xp.concatenate([columns, outcome[None]])
    means = mean_of(both, rows, by_period=varying)
    within = (both - means[..., None])[:, rows].T
    sizes = xp.linalg.norm(within[:, :-1], axis=0) + 1e-300
    inverse = pseudoinverse(qr_triangle(within[:, :-1] / sizes)) / sizes[:, None]
    slopes = inverse @ inverse.T @ (within[:, :-1].T @ within[:, -1])
    dof = max(len(within) - len(columns) - (n_periods if varying else 1), 1)
    noise = larger(((within[:, -1] - within[:, :-1] @ slopes) ** 2).sum() / dof, 1e-12)
    is_pooled = model.partition == "none" and model.unit_effects is None
    noise *= 1.0 if is_pooled else _PAPER_INFLATION

    mean, loadings = means[-1] - slopes @ means[:-1], xp.sqrt(noise) * inverse.T @ means[:-1]
    if varying:
        return Effects(mean, noise / rows.sum(1), loadings)
    if model.partition == "none" and model.unit_effects == "normal":
        # The paper gives the units' mean effect their own variance: here, its prior mean.
        shape, spread = PAPER_UNIT_EFFECTS
        return Effects(mean, xp.full(n_periods, spread / (shape - 1) / scale**2), loadings[:0])
    return Effects(mean, noise / rows.sum() + (loadings**2).sum(0), loadings[:0])
