"""What the draws of an error-correction model say of relations, groups, units and fitted rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bgre_jax.core.state import State
from bgre_jax.families.base import FittedRows, Groups, Parameters, Posterior
from bgre_jax.families.cointegration.design import Lagged
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.names import partition_values
from bgre_jax.models.series import Series
from bgre_jax.panel import Panel

_VALUES_AT_ONCE = 2**22


def coefficients_of(states: State, units: np.ndarray) -> np.ndarray:
    """(S, q, n) Some units' whole coefficients, in standardised units."""
    labels = np.asarray(states.labels[:, units], int)
    found = np.take_along_axis(np.asarray(states.group), labels[:, None], 2)
    found[:, : states.unit.shape[1]] += states.unit[..., units]
    return found


def parameters(posterior: Posterior, regressors: list[str]) -> Parameters:
    """See `Family`. ``relation`` is the share of the units whose group has one."""
    structure, design, prior, units, draws = posterior
    states, scale = draws.states, design.scales[-1]
    shares = states.sizes / len(units)
    means = (states.group * shares[..., None, :]).sum(-1)
    short = (means[..., : structure.n_short] + draws.unit_means["unit"][..., :-1]) * scale
    names = ["speed", *_short_names(design.lags, regressors)]
    values = [0.0 - means[..., -1], *np.moveaxis(short / design.short_scales, -1, 0)]
    found: dict[str, Any] = dict(zip(names, values, strict=True)) | {
        "relation": (states.is_related * states.sizes).sum(-1) / len(units),
        "sigma": np.sqrt(states.variance_scale) * scale,
        "shock_sd": states.shock_sd * scale,
    }
    found |= partition_values(structure.partition, states, prior, len(units))
    return Parameters(found, names, watched=("relation",))


def group_parameters(
    posterior: Posterior, groups: Groups, regressors: list[str]
) -> dict[str, np.ndarray]:
    """See `Family`. ``relation`` is 1 in the draws in which the group has one."""
    states, members, matches = groups
    sds = np.sqrt(states.variance[:, : len(members)]) * posterior.design.scales[-1]
    return {
        "effect": group_effects(posterior, groups).mean(2),
        "sigma": _group_means(sds, members),
        "relation": np.take_along_axis(states.is_related, matches.astype(int), 1).astype(float),
        "speed": 0.0 - np.take_along_axis(states.group[:, -1], matches.astype(int), 1),
    }


def relations(posterior: Posterior, groups: Groups) -> np.ndarray:
    """See `Family`."""
    (states, _, matches), scales = groups, posterior.design.scales
    draws = np.arange(len(matches))[:, None]
    found = states.group[draws, -len(scales) :, matches] * scales[-1] / scales
    found = np.roll(found + np.eye(len(scales))[-1], 1, -1)
    return np.where(states.is_related[draws, matches, None], found, np.nan)


def group_words(posterior: Posterior, groups: Groups, panel: Panel) -> dict[str, list[str]]:
    """See `Family`."""

    def describe(rho: np.ndarray) -> str:
        chance = (~np.isnan(rho)).mean()
        greater = max(chance, 1 - chance)
        sureness = "probability over 0.99" if greater > 0.99 else f"probability {greater:.2f}"
        if chance < 0.5:
            return f"no long-run relation ({sureness})"
        speed = 1 - np.nanmedian(rho)
        return f"a long-run relation ({sureness}); {speed:.0%} of the gap closes in a period"

    return {"dynamics": [*map(describe, relations(posterior, groups)[..., 0].T)]}


def group_effects(posterior: Posterior, groups: Groups) -> np.ndarray:
    """See `Family`. They are the means of the members' intercepts, with the shocks."""
    states, members, _ = groups
    batches = _batches(posterior, len(states.clock))
    own = np.hstack([_intercepts(posterior, states, units) for units in batches])
    return _group_means(own, members)[..., None] + _shocks(posterior, states)[:, None]


def mean_effects(posterior: Posterior, states: State) -> np.ndarray:
    """See `Family`."""
    everyone = Groups(states, np.zeros(len(posterior.units), int), np.zeros(0))
    return group_effects(posterior, everyone).mean((0, 1))


def unit_coefficients(posterior: Posterior, states: State, units: np.ndarray) -> np.ndarray:
    """See `Family`."""
    design, own = posterior.design, coefficients_of(states, units).swapaxes(1, 2)
    short = own[..., : posterior.structure.n_short] * design.scales[-1] / design.short_scales
    intercepts = _intercepts(posterior, states, units) + _shocks(posterior, states)[:, -1:]
    return np.dstack([intercepts, 0.0 - own[..., -1], short])


def fitted_rows(posterior: Posterior, series: Series, states: State) -> Iterator[FittedRows]:
    """See `Family`."""
    design, n_draws = posterior.design, len(states.clock)
    periods, scale = np.searchsorted(series.steps, design.steps), design.scales[-1]
    for units in _batches(posterior, n_draws):
        lagged = Lagged(
            *(one[..., periods, :] for one in Lagged.of(series.of_units(units), design.lags))
        )
        columns = design.columns(lagged.recent, lagged.x, design.start.of_units(units))
        unit, period = np.nonzero(lagged.rows.T)
        changes = (columns.T @ coefficients_of(states, units).T)[unit, period]
        mean = lagged.recent[0, period, unit, None] + design.drifts[-1] + scale * changes
        mean += _shocks(posterior, states).T[period]
        sd = scale * np.sqrt(states.variance[:, units[unit]].T)
        law = Mixture(np.full(n_draws, 1 / n_draws), mean, sd)
        observed = lagged.outcome[period, unit]
        yield FittedRows(posterior.units[units[unit]], design.steps[period], observed, law)


def _intercepts(posterior: Posterior, states: State, units: np.ndarray) -> np.ndarray:
    """(S, n) The mean of a row whose lags, regressors and shock are all 0."""
    design, shape = posterior.design, (1, len(units))
    nothing = np.zeros((design.lags, *shape)), np.zeros((2, len(design.scales) - 1, *shape))
    columns = design.columns(*nothing, design.start.of_units(units))[:, 0]
    return design.drifts[-1] + design.scales[-1] * (coefficients_of(states, units) * columns).sum(1)


def _shocks(posterior: Posterior, states: State) -> np.ndarray:
    return np.asarray(states.shocks[:, : len(posterior.design.steps)] * posterior.design.scales[-1])


def _group_means(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(members, one) for one in values]) / np.bincount(members)


def _batches(posterior: Posterior, n_draws: int) -> list[np.ndarray]:
    width = max(len(posterior.design.steps), len(posterior.prior.sds))
    size, n_units = max(_VALUES_AT_ONCE // (n_draws * width), 1), len(posterior.units)
    return np.split(np.arange(n_units), range(size, n_units, size))


def _short_names(lags: int, regressors: list[str]) -> list[str]:
    momenta = ["momentum", *(f"momentum_{lag}" for lag in range(2, lags))][: lags - 1]
    return momenta + [f"diff({name})" for name in regressors]
