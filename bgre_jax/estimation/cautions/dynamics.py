"""Notes on an estimate of rho that is biased by the model, or that makes the outcome explode."""

import numpy as np

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.long_run import is_stationary

_SURE = 0.975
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
