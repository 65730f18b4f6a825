"""The way from a formula and a table to Arellano and Bond's estimate."""

from typing import Any

from bgre_jax.errors import InputError
from bgre_jax.estimation.cautions.wild_values import wild_value_notes
from bgre_jax.estimation.gmm.equations import Options
from bgre_jax.estimation.gmm.estimates import estimate_on_clock
from bgre_jax.estimation.gmm.result import ArellanoBond
from bgre_jax.panel import Panel, build_panel, select_sample
from bgre_jax.panel.building import Names
from bgre_jax.panel.messages import count, listing
from bgre_jax.reports.content.columns import disclosed_panel


def gmm(
    formula: str,
    data: Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    lags: int = 1,
    steps: int = 1,
    period_effects: bool = True,
    max_lag: int | None = None,
    collapse: bool = False,
) -> ArellanoBond:
    """Estimate a dynamic panel by Arellano and Bond's (1991) GMM in first differences.

    The model is ``y[i, t] = alpha[i] + delta[t] + rho * y[i, t - 1] + beta @ x[i, t] + error``.
    Nothing is assumed of ``alpha``. The errors must be serially uncorrelated, and the regressors
    strictly exogenous.

    Parameters
    ----------
    formula, data, unit, time
        As for `fit`.
    lags
        The number of the outcome's own lags.
    steps
        1, or 2 to weigh the moments by their covariance in the first step.
    period_effects
        Whether each period has an effect ``delta``.
    max_lag
        The deepest lag of the outcome that is an instrument. By default every lag from 2 on is.
    collapse
        One instrument for each lag, rather than one for each lag and period.

    Raises
    ------
    InputError
        If the data or an option cannot be used, a coefficient is not identified, or there are more
        than 4,000 instruments.
    """
    options = Options(lags, steps, period_effects, max_lag, collapse)
    return gmm_of_panel(build_panel(formula, data, unit=unit, time=time), options)


def gmm_of_panel(panel: Panel, options: Options) -> ArellanoBond:
    """Estimate the model on a checked panel."""
    sample = select_sample(
        panel, lags=options.lags, absorb_units=True, absorb_periods=options.period_effects
    )
    if own := panel.design.made_of_outcome(sample.columns, deepest=1):
        raise InputError(
            f"The outcome's last value is in the formula ({listing(own)}), and is not strictly "
            "exogenous. Remove it: gmm adds the outcome's own lags."
        )
    terms = [panel.terms[column] for column in sample.columns]
    fit = estimate_on_clock(panel.y, panel.x[..., sample.columns], panel.steps, options, terms)
    notes = [*panel.notes, *sample.notes, *wild_value_notes(panel)]
    if n_short := int(sample.rows.any(1).sum()) - fit.n_units:
        notes.append(f"Left out {count(n_short, 'unit')} too short to give a differenced equation.")
    return ArellanoBond(fit, disclosed_panel(panel), terms, options, notes)
