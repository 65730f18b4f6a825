"""Forecasting and scoring the held-out period of a batch of replications."""

import functools
from collections.abc import Sequence

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.pool import pool
from bgre_jax.forecasting.posterior import Posterior, unit_draws
from bgre_jax.forecasting.predictive import ModelPredictive
from bgre_jax.forecasting.scores import Evaluation, evaluate, summarise
from bgre_jax.models.series import Series, run_through
from bgre_jax.studies.simulation.metrics import FORECASTS, Metrics
from bgre_jax.studies.simulation.replicates import Replicate

Weights = Sequence[float] | None

COMPONENTS = 128
"""The draws that make a forecast's mixture, and that summaries by unit average over."""


def forecast(
    replicate: Replicate, fits: Sequence[Posterior], weights: Weights = None
) -> tuple[Mixture, np.ndarray]:
    """The mixtures and outcomes of the fitted units whose last lags and regressors are known."""
    lags = max(fit.design.past.lags for fit in fits)
    is_known = ~np.isnan(replicate.y[:, -1 - lags :]).any(1) & ~np.isnan(replicate.x[:, -1]).any(1)
    units = functools.reduce(np.intersect1d, (fit.units for fit in fits), np.flatnonzero(is_known))
    if not len(units):
        raise InputError("No unit has the outcomes and regressors that a scored forecast needs.")
    is_regression = len(fits) == 1 and _is_regression(fits[0])
    law = regression_law(replicate, fits[0], units) if is_regression else None
    return law or predictive_law(replicate, fits, units, weights), replicate.y[units, -1:]


def predictive_law(
    replicate: Replicate, fits: Sequence[Posterior], units: np.ndarray, weights: Weights = None
) -> Mixture:
    """The forecasts of any model, or of a pool, as a fit would make them."""
    series, x = replicate.fitted().of_units(units), replicate.x[units, -1:]
    parts = [
        ModelPredictive(
            fit, series, fit.units.searchsorted(units), x, replicate.short_seed, most=COMPONENTS
        )
        for fit in fits
    ]
    return pool(parts, weights).components(np.arange(len(units)))


def regression_law(replicate: Replicate, fit: Posterior, units: np.ndarray) -> Mixture:
    """The same for a model whose next period is just another row, in a tenth of the time."""
    design, states = fit.design, fit.draws.spaced(COMPONENTS)
    series = Series(replicate.y[units], replicate.x[units], np.arange(replicate.y.shape[1]))
    raw = run_through(series, design.past, float(design.location), float(design.scale))[0][:, -1]
    own = unit_draws(states, fit.units.searchsorted(units), len(design.steps) - 1)
    mean = (
        design.centre[-1]
        + states.common @ design.common.of(raw)
        + np.einsum("csn,cn->sn", own.group, design.grouped.of(raw))
        + np.einsum("csn,cn->sn", own.unit, design.unit.of(raw))
        + own.path
    )
    loc, scale = design.location + design.scale * mean, design.scale * np.sqrt(own.variance)
    return Mixture(np.full(len(mean), 1 / len(mean)), loc.T[:, None], scale.T[:, None])


def scores(forecasts: Sequence[tuple[Mixture, np.ndarray]]) -> list[Metrics]:
    """Score the replications: in one call if their errors are normal, and so of one shape."""
    mixtures = [mixture for mixture, _ in forecasts]
    is_normal = all(mixture.is_normal for mixture in mixtures)
    if is_normal and len({mixture.weight.tobytes() for mixture in mixtures}) == 1:
        parts = [(one.loc, np.broadcast_to(one.scale, one.loc.shape), y) for one, y in forecasts]
        loc, scale, outcomes = map(np.concatenate, zip(*parts, strict=True))
        cells = np.array(evaluate(Mixture(mixtures[0].weight, loc, scale), outcomes))
        edges = np.cumsum([len(y) for _, y in forecasts])[:-1]
        evaluations = [Evaluation(*part) for part in np.split(cells, edges, axis=1)]
    else:
        evaluations = [evaluate(mixture, outcomes) for mixture, outcomes in forecasts]
    return [{name: float(one[name]) for name in FORECASTS} for one in map(summarise, evaluations)]


def _is_regression(fit: Posterior) -> bool:
    """Whether nothing but a normal error is drawn anew in the next period."""
    structure = fit.structure
    has_innovations = structure.shocks or structure.path == "random-walk"
    return fit.design.past.is_linear and structure.errors == "normal" and not has_innovations
