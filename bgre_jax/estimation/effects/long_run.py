"""A fit's long-run effects: ratios of coefficients, groups' relations, or a probit's chances."""

import itertools

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation import tables
from bgre_jax.estimation.effects import average
from bgre_jax.estimation.effects.ratios import long_run_effects, relation_effects
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.families.base import FittedRows

_MOST_BINARY_LAGS = 4


def long_run(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.long_run`."""
    _, names, is_tangled, n_lags, *_ = estimate.parameters
    panel, columns, groups = estimate.panel, estimate.selection.columns, None
    if (found := estimate.family.relations(estimate.posterior, estimate.groups)) is not None:
        return relation_effects(found, panel, columns, tables.group_names(estimate), level)
    if estimate.parameters.immediate:
        names = names[len(names) - len(estimate.regressors) :]
    elif is_tangled or n_lags is None:
        raise InputError(
            "In this model each unit's past acts through more than its lags, so long-run effects "
            "are not a ratio of coefficients. Use a model such as 'correlated', or such a member "
            "of a pool."
        )
    by_group = tables.group_parameters(estimate)
    if estimate.model.outcome == "binary" and len(columns):
        values = average.over_rows(estimate, _on_settled_chances)[:, None]
    elif by_group.keys() & names:
        values = tables.group_coefficients(estimate, by_group, names)
        groups = tables.group_names(estimate)
    else:
        values = tables.all_draws(estimate)[names].to_numpy()[:, None]
    return long_run_effects(values, panel, columns, groups, level)


def _on_settled_chances(estimate: Estimate, rows: FittedRows, slopes: np.ndarray) -> np.ndarray:
    """(p, n, S) Each regressor's effect on the chance of a 1, if all else in the row lasted."""
    if (n_lags := estimate.model.lags) > _MOST_BINARY_LAGS:
        raise InputError(
            f"A probit's long-run effects are found for up to {_MOST_BINARY_LAGS} lags, not "
            f"{n_lags}. Use fewer, or compare far forecasts under two scenarios."
        )
    rho, terms = slopes[:n_lags], average.terms_of(estimate, rows)
    index = rows.law.loc - sum(one * own for one, (own, _) in zip(rho, terms, strict=False))

    def chances(shift: np.ndarray) -> np.ndarray:
        draws = zip((index + shift).T, rho.T, strict=True)
        return np.stack([*itertools.starmap(settled_chance, draws)], 1)

    return average.on_mean(chances, 1.0, terms[n_lags:], slopes[n_lags:])


def settled_chance(index: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """(n,) The long-run chance of a 1, in probits with these intercepts and (n, L) lags' effects.

    The last L outcomes, as the bits of a number, are the state of a Markov chain.
    """
    from scipy.special import ndtr

    states = np.arange(size := 2 ** rho.shape[1])
    ones = ndtr(index[:, None] + rho @ (states >> np.arange(rho.shape[1])[:, None] & 1))
    after_0, after_1 = (states[:, None] == (2 * states + bit) % size for bit in (0, 1))
    moves = after_0 * (1 - ones[:, None]) + after_1 * ones[:, None]
    shares = np.linalg.solve(np.eye(size) + 1 - moves, np.ones((len(index), size, 1)))
    return (shares[..., 0] * ones).sum(1)
