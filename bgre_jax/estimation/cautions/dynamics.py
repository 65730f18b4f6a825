"""Notes on an estimate of rho that is biased by the model, or that makes the outcome explode."""

import itertools

import numpy as np

from bgre_jax.estimation.effects.ratios import is_stationary
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.rows import fitted_rows
from bgre_jax.forecasting.mixture import moments

_SURE = 0.975
_CLEAR_SCORE = 3.0
_DRAWS, _BATCHES = 32, 8
_ADVICE = "Compare with bg.gmm (bgre gmm) and with the model 'correlated'."


def dynamics_notes(estimate: Estimate) -> list[str]:
    """The notes on one model. There are none if its rho has no meaning alone."""
    draws, names, is_tangled, n_lags, *_ = estimate.parameters
    lags = names[: n_lags or 0]
    own_terms = estimate.panel.design.made_of_outcome(estimate.selection.columns)
    if not lags or is_tangled or own_terms:
        return []
    rho, notes = np.stack([draws[name].ravel() for name in lags], axis=1), []
    total = rho.sum(1)
    if estimate.model.unit_effects == "flat":
        periods = estimate.rows.sum() / len(estimate.posterior.units)
        # Nickell's (1981) leading term. Regressors that explain much make it smaller.
        if (bias := (1 + np.clip(total.mean(), -1, 1)) / periods) > total.std() / 2:
            notes.append(
                f"With a free effect for each unit and {periods:.3g} fitted periods a unit, rho "
                "has Nickell's bias, which more units do not cure. It is too low, by roughly "
                f"{bias:.2g} if regressors explain little, and its interval ignores that. {_ADVICE}"
            )
    if not estimate.model.unit_effects and estimate.model.outcome == "continuous":
        notes += _reversal_notes(estimate)
    if estimate.prior.stationary:
        # A normal that is cut at its peak has a mean 1.3 sds from the cut.
        if 1 - total.mean() < 1.4 * total.std():
            notes.append(
                f"The data press {' + '.join(lags)} against 1, where the prior stops it. "
                "So the prior sets its interval and the long-run effects. Compare a fit without it."
            )
        return notes
    if estimate.model.outcome == "binary":  # Its rho is a shift of the probit, of any size.
        return notes
    explosive, persistence = (
        (~is_stationary(rho)).mean(),
        f"{' + '.join(lags)} is {total.mean():.3f}",
    )
    if explosive >= _SURE:
        notes.append(
            f"The fit is explosive: {persistence}, so units move ever further apart. Steady growth "
            "does that in levels, and calls for logs. Otherwise rho may stand in for differences "
            f"between units that the model lacks. {_ADVICE}"
        )
    elif (rho[:, 0] > 1).mean() >= _SURE:
        notes.append(
            f"rho is above 1, but persistence is the sum of the lags: {persistence}, and "
            f"{explosive:.0%} of the draws are explosive. A sum near 1 may stand in for "
            f"differences between units that the model lacks. {_ADVICE}"
        )
    return notes


def _reversal_notes(estimate: Estimate) -> list[str]:
    """A note if errors are partly undone next period, as they are around a unit's own level."""
    products, squares = [], 0.0
    batches = fitted_rows(estimate, estimate.posterior.draws.spaced(_DRAWS))
    for rows in itertools.islice(batches, _BATCHES):
        mean, sd = moments(rows.law)
        errors = np.nan_to_num((rows.observed - mean) / sd)
        follows = (np.diff(rows.units) == 0) & (np.diff(rows.steps) == 1)
        products.append(np.bincount(rows.units[1:], follows * errors[1:] * errors[:-1]))
        squares += (follows * (errors[1:] ** 2 + errors[:-1] ** 2)).sum() / 2
    by_unit = np.concatenate(products)
    if not by_unit.sum() < -_CLEAR_SCORE * np.linalg.norm(by_unit):
        return []
    return [
        f"The errors have an autocorrelation of {by_unit.sum() / squares:.2f}. So rho may stand in "
        "for lasting differences between units that the groups miss, and be too high; or the "
        f"model needs more lags. {_ADVICE}"
    ]
