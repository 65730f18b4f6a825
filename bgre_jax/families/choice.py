"""How `auto` shares its weight between a regression and smoothing, on a panel's own past."""

from typing import NamedTuple

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.families import robust
from bgre_jax.families.base import Origins, Posterior
from bgre_jax.families.registry import family_of
from bgre_jax.families.smoothing.seasons import is_seasonal, season_length
from bgre_jax.forecasting.mixture import draw_each
from bgre_jax.models.knowledge.grouping import Grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes.links import link_of
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.samplers.driver import Settings, sample

WILD = "some units or values differ too much in size for one regression"

_FAR = 100.0
"""A change of this many times the median unit's would sway a regression that all units share."""

_MOST_CELLS = 100_000
_LONG, _MOST_LATENT_CELLS = 24, 10_000
"""Latent outcomes cost by the row, and in long series smoothing does as well without them."""

_MOST_HELD_OUT, _TRIAL_DRAWS = 3, 100
_LEAST_WEIGHT, _CLEARLY_WORSE = 0.15, 1.25


class Candidate(NamedTuple):
    """A member of the pool, and what it takes from the panel."""

    model: Model
    series: Series
    grouping: Grouping


class Choice(NamedTuple):
    """The regression's weight, and the reason for it as the end of a sentence."""

    weight: float
    reason: str


def weigh(
    regression: Candidate, smoothing: Candidate, prior: Prior, chains: int, seed: int
) -> Choice:
    """Rule the regression out by the panel's shape, or try both on the last periods."""
    series = regression.series
    if reason := _unsuited(series, regression.model):
        return Choice(0.0, reason)
    n_held = min(max((len(series.steps) - 2) // 4, 1), _MOST_HELD_OUT)
    lags, short = (
        regression.model.lags,
        Choice(0.5, "the panel is too short to try them on its last periods"),
    )
    if len(series.steps) - n_held < lags + 2:
        return short
    try:
        trials = [_trial(one, n_held, prior, chains, seed) for one in (regression, smoothing)]
    except InputError:
        return short
    rng, losses = np.random.default_rng(seed), []
    scale = _scales(series.y[:, :-n_held])
    for end in range(len(series.steps) - n_held, len(series.steps)):
        units = np.flatnonzero(~np.isnan(series.y[:, end - max(lags, 1) : end]).any(1))
        ahead = series.steps[end - 1] + 1 + np.arange(n_held)
        at = np.searchsorted(series.steps, ahead).clip(max=len(series.steps) - 1)
        actual = np.where(series.steps[at] == ahead, series.y[:, at], np.nan)
        units = np.intersect1d(units, np.intersect1d(trials[0].units, trials[1].units))
        if np.isnan(actual[units]).all():
            continue
        pairs = zip((regression, smoothing), trials, strict=True)
        first, second = (_draws(one, trial, units, end, at, rng) for one, trial in pairs)
        terms = _energy(first, second, actual[units]) / scale[units, None]
        losses.append(terms[:, ~np.isnan(terms[0])])
    return _best(np.concatenate(losses, 1), n_held) if losses else short


def _unsuited(series: Series, model: Model) -> str | None:
    """Why one regression in levels is not worth trying."""
    is_costly = model.outcome != "continuous" and len(series.steps) > _LONG
    if series.y.size > (_MOST_LATENT_CELLS if is_costly else _MOST_CELLS):
        return "on a panel this large the regression costs much and adds little"
    if not model.season and is_seasonal(series, season_length(series, True)):
        return "the panel has a season, which the regression lacks"
    series = series.as_lags(link_of(model, series.y))
    moves = robust.changes(series.y.T)
    changes, sizes = robust.typical_size(moves), robust.typical_size(series.y.T)
    change, size = (robust.median(np.where(one > 0, one, np.nan)) for one in (changes, sizes))
    is_tiny = (changes > 0) & (changes < change / _FAR) & (sizes < size / _FAR)
    if (np.abs(moves) > _FAR * change).any() or is_tiny.any():
        return WILD
    return None


def _before(series: Series, end: int) -> Series:
    return series._replace(y=series.y[:, :end], x=series.x[:, :end], steps=series.steps[:end])


def _trial(candidate: Candidate, n_held: int, prior: Prior, chains: int, seed: int) -> Posterior:
    """A short run without the last periods, by the program that the fit itself will use."""
    family = family_of(candidate.model)
    problem = family.problem(
        _before(candidate.series, -n_held), candidate.model, prior, candidate.grouping
    )
    (draws,) = sample(
        family.sampler, [problem[0]], [[seed]], Settings(chains, _TRIAL_DRAWS, _TRIAL_DRAWS)
    )
    if not draws.is_finite:
        raise InputError("A trial gave numbers that are not finite.")
    return Posterior.of(problem, draws)


def _draws(
    candidate: Candidate,
    trial: Posterior,
    units: np.ndarray,
    end: int,
    at: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(n, H, D) Draws for the periods `at`, from the one before `end`."""
    series = candidate.series.of_units(units)
    x = robust.filled(series.x.swapaxes(0, 1))[at].swapaxes(0, 1)
    origins = Origins(_before(series, end), trial.units.searchsorted(units), x)
    law = family_of(candidate.model).predictive(trial, origins, 0).components(np.arange(len(units)))
    which = rng.choice(
        len(law.weight),
        int(np.clip(2**18 // x[..., :1].shape[0] // len(at), 32, 1024)),
        p=law.weight,
    )
    loc, scale = law.loc[..., which], law.scale[..., which]
    df, skew = (None if one is None else one[which] for one in law.error_shape)
    return draw_each(rng, law._replace(loc=loc, scale=scale, df=df, skew=skew))


def _scales(y: np.ndarray) -> np.ndarray:
    """(N,) Each unit's typical change, but no less than half the median unit's."""
    changes = robust.typical_size(robust.changes(y.T))
    return np.fmax(changes, robust.median(np.where(changes > 0, changes, np.nan), empty=1.0) / 2)


def _energy(first: np.ndarray, second: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """(3, n, H) Each side's CRPS, and the distance between their laws by which a mixture gains."""

    def gap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The mean distance between independent draws."""
        both, n = np.sort(np.concatenate([one, other], -1)), one.shape[-1]
        return (_spread(both) - _spread(np.sort(one)) - _spread(np.sort(other))) / n**2

    n = first.shape[-1]
    halves = [_spread(np.sort(one)) / (n * (n - 1)) for one in (first, second)]
    scores = [
        np.abs(one - actual[..., None]).mean(-1) - half
        for one, half in zip((first, second), halves, strict=True)
    ]
    return np.stack([*scores, gap(first, second) - sum(halves)])


def _spread(ordered: np.ndarray) -> np.ndarray:
    """The sum of the distances between all pairs along a sorted last axis."""
    return ordered @ (2.0 * np.arange(ordered.shape[-1]) + 1 - ordered.shape[-1])


def _best(terms: np.ndarray, n_held: int) -> Choice:
    """With weight w on the first, the CRPS is ``w first + (1 - w) second - w (1 - w) gain``."""
    first, second, gain = terms.mean(1)
    # A few periods tell little of the next, so the best weight is halved towards an equal one.
    weight = 0.5 + (second - first) / max(4 * gain, 1e-12)
    weight = float(np.clip(weight, _LEAST_WEIGHT, 1 - _LEAST_WEIGHT).round(2))
    noise = 2 * (terms[0] - terms[1]).std() * np.sqrt(n_held / terms.shape[1])
    is_useless = abs(first - second) > 1.5 * gain + noise
    if is_useless or max(first, second) > _CLEARLY_WORSE * min(first, second) + noise:
        weight = float(first < second)
    periods = "period" if n_held == 1 else f"{n_held} periods"
    return Choice(
        weight,
        f"on the last {periods}, held out, the regression's CRPS was {first / second:.2f} times "
        "smoothing's",
    )
