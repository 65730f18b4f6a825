"""Forecasting and scoring the held-out period of a batch of replications."""

import functools
from collections.abc import Sequence

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.families.base import Origins, Posterior
from bgre_jax.families.choice import omitted_shocks, with_fallback
from bgre_jax.families.registry import family_of
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.pool import pool
from bgre_jax.forecasting.scores import Evaluation, evaluate, summarise
from bgre_jax.models.options import Model
from bgre_jax.studies.simulation.metrics import FORECASTS, Metrics
from bgre_jax.studies.simulation.replicates import Replicate

Weights = Sequence[float] | None

COMPONENTS = 128
"""The draws that make a forecast's mixture, and that summaries by unit average over."""


def scored_units(replicate: Replicate, lags: int) -> np.ndarray:
    """The units whose held-out outcome, its lags and its regressors are known."""
    lacks = np.isnan(replicate.y[:, -1 - lags :]).any(1) | np.isnan(replicate.x[:, -1]).any(1)
    return np.flatnonzero(~lacks)


def forecast(
    replicate: Replicate,
    models: Sequence[Model],
    fits: Sequence[Posterior],
    weights: Weights = None,
    *,
    is_automatic: bool = False,
) -> tuple[Mixture, np.ndarray]:
    """The mixtures of the fitted units that can be scored, and those units.

    If the models are those of ``auto``, they forecast together as in its fit.
    """
    scored = scored_units(replicate, max(model.lags for model in models))
    units = functools.reduce(np.intersect1d, (fit.units for fit in fits), scored)
    if not len(units):
        raise InputError("No unit has the outcomes and regressors that a scored forecast needs.")
    fitted, x, parts = replicate.fitted(), replicate.x[units, -1:], []
    for model, fit in zip(models, fits, strict=True):
        shocks = omitted_shocks(model, fit, fitted) if is_automatic else None
        origins = Origins(fitted.of_units(units), fit.units.searchsorted(units), x, shocks=shocks)
        parts.append(family_of(model).predictive(fit, origins, replicate.short_seed, COMPONENTS))
    if is_automatic:
        parts[:-1] = (with_fallback(one, parts[-1], np.array(False)) for one in parts[:-1])
    return pool(parts, weights).components(np.arange(len(units))), units


def scores(forecasts: Sequence[tuple[Mixture, np.ndarray]]) -> list[Metrics]:
    """Score the replications: in one call if their errors are normal, and so of one shape."""
    mixtures = [mixture for mixture, _ in forecasts]
    is_normal = all(mixture.is_normal and not mixture.link for mixture in mixtures)
    if is_normal and len({mixture.weight.tobytes() for mixture in mixtures}) == 1:
        parts = [(one.loc, np.broadcast_to(one.scale, one.loc.shape), y) for one, y in forecasts]
        loc, scale, outcomes = map(np.concatenate, zip(*parts, strict=True))
        cells = np.array(evaluate(Mixture(mixtures[0].weight, loc, scale), outcomes))
        edges = np.cumsum([len(y) for _, y in forecasts])[:-1]
        evaluations = [Evaluation(*part) for part in np.split(cells, edges, axis=1)]
    else:
        evaluations = [evaluate(mixture, outcomes) for mixture, outcomes in forecasts]
    return [{name: float(one[name]) for name in FORECASTS} for one in map(summarise, evaluations)]
