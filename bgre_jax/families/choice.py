"""How ``auto`` weights its members, by their forecasts of the panel's own past.

Where a panel `has_calendar`, `weigh_calendar` first compares the dynamic linear model with
smoothing, from origins all round the year. The regression and smoothing share what that leaves.

`weigh` first excludes the regression from panels that are too large, seasonal or unequal in scale.
Otherwise it fits both members briefly without the last one to three periods, and forecasts those
from every origin. The CRPS of a linear pool is quadratic in its weight, so the best weight has a
closed form. That weight is then shrunk towards one half.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax._runtime.programs import on_cores
from bgre_jax.errors import InputError
from bgre_jax.families.base import Origins, Posterior, family_of
from bgre_jax.families.dlm import family as dlm
from bgre_jax.families.dlm.calendar import days_per_step, find_cycles
from bgre_jax.families.shocks import Shocks
from bgre_jax.families.smoothing import family as ets
from bgre_jax.families.smoothing.forms import is_seasonal, season_length
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import draw_each
from bgre_jax.forecasting.pool import WithFallback, by_unit
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import Support, observation_model
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.panel.messages import count
from bgre_jax.samplers.driver import Settings, same_shapes, sample

OUT_OF_SCALE = "some units or values differ too much in size for one regression"

_OUTLIER_RATIO = 100.0
"""A change of this many times the median unit's would dominate a pooled regression."""

_MOST_CELLS, MOST_TERMS = 100_000, 100
"""The largest regression tried. Its cost is quadratic in terms, and it does not shrink them."""

_LONG, _MOST_LATENT_CELLS = 24, 10_000
"""Latent outcomes are costly to draw, and in long series smoothing does as well without them."""

_MOST_HELD_OUT = 3
_MOST_TILT, _LEAST_WEIGHT, _CLEARLY_WORSE = 0.35, 0.1, 1.25


class Candidate(NamedTuple):
    """A member of the pool, with the data and the grouping that it is fitted to."""

    model: Model
    series: Series
    grouping: Grouping


class Choice(NamedTuple):
    """A member's weight, and the reason for it as the end of a sentence."""

    weight: float
    reason: str


_LEAST_DATED, _LEAST_UNDATED, _YEARLY_LENGTHS = 28, 64, {2, 3, 4, 6, 12}
_TRIED_UNITS, _TRIED_ORIGINS, _OLDEST_ORIGIN = 48, 16, 500
_ERROR_RATIOS = np.array([0.9, 1.05, 1.2])


def has_calendar(series: Series, model: Model) -> bool:
    """Whether to try the dynamic linear model: on weeks, days or hours, or if it is asked for.

    Undated periods count unless they have the season of quarters or months. Without any cycle,
    they must be many, and not numbered like years.
    """
    if model.holidays is not None or isinstance(model.season, tuple):
        return True
    if len(series.steps) < _LEAST_DATED or model.variational != model.is_variational:
        return False
    if days_per_step(series):
        return True
    if series.calendar is None or series.calendar.grid not in ("number", "week"):
        return False
    cycles = {*find_cycles(series)} if model.season is True else {model.season} - {False}
    may_be_years = len(series.steps) < _LEAST_UNDATED or 1000 <= series.calendar.origin <= 2100
    return not (cycles <= _YEARLY_LENGTHS if cycles else may_be_years)


def weigh_calendar(posterior: Posterior, series: Series, model: Model, smoothing: Model) -> Choice:
    """Choose the weight of a fitted dynamic linear model, by its errors beside smoothing's.

    The origins span the last year, since a few ordinary weeks cannot show which model would miss
    Christmas. For the same reason, smoothing gets a share only if it is the better of the two.
    """
    design, n_periods = posterior.design, len(posterior.design.history.y)
    almanac = design.learned.layout.almanac
    reach = int(np.clip(n_periods // 6, 1, almanac.reach))
    year = round(365 / almanac.days_per_step) if almanac.n_days else _OLDEST_ORIGIN
    oldest = max(min(reach + year, n_periods // 2, _OLDEST_ORIGIN), reach + 1)
    spans = np.array_split(np.arange(reach, oldest), min(_TRIED_ORIGINS, oldest - reach))
    ages = np.array([*map(np.random.default_rng(0).choice, spans)])
    steps = np.unique(np.linspace(1, reach, 7).round()).astype(int)
    units = np.arange(0, len(posterior.units), -(-len(posterior.units) // _TRIED_UNITS))
    smoothed = ets.past_forecasts(series.of_units(posterior.units[units]), smoothing, ages, reach)
    forecasts = [dlm.past_forecasts(design, units, ages, steps), smoothed[steps - 1]]
    y = design.history.y[:, units]
    scales = robust.typical_size(robust.changes(y))
    errors = np.abs(forecasts - y[n_periods - 1 - ages + steps[:, None]])
    errors /= np.where(scales > 0, scales, np.nan)
    ours, theirs = errors[:, np.isfinite(errors).all(0)].sum(1) + 1e-9
    # Without a cycle or a regressor to protect, it must be clearly the better to go alone.
    limits = _ERROR_RATIOS[1:] if design.cycles or design.columns else _ERROR_RATIOS[:-1]
    weight = np.mean(ours / theirs <= limits)
    is_asked_for = model.holidays is not None or isinstance(model.season, tuple)
    reason = (
        f"up to {count(reach, 'period')} ahead of {count(len(ages), 'past origin')}, the dlm's "
        f"errors were {ours / theirs:.2f} times smoothing's"
    )
    return Choice(max(float(weight), 0.5 * is_asked_for), reason)


Trial = tuple[Posterior, Posterior] | Choice
"""Both members' fits without the last periods, or the choice if there are to be none."""

_TOO_SHORT = Choice(0.5, "the panel is too short to try them on its last periods")


def run_trials(
    pairs: Sequence[tuple[Candidate, Candidate]], prior: Prior, chains: int, seeds: Sequence[int]
) -> list[Trial]:
    """Fit each panel's regression and smoothing for `weigh`, with all the panels in one batch."""
    found: dict[int, Trial] = {}
    tried = {}
    for at, (regression, _) in enumerate(pairs):
        if reason := unsuited(regression.series, regression.model):
            found[at] = Choice(0.0, reason)
        elif len(regression.series.steps) - _n_held(regression) >= regression.model.lags + 2:
            tried[at] = regression
    # Side by side, the two members' programs compile in little more than the time of one.
    first, second = on_cores(
        functools.partial(_fit_briefly, prior=prior, chains=chains, seeds=seeds),
        [tried, {at: pairs[at][1] for at in tried}],
    )
    found |= {at: (first[at], second[at]) for at in first.keys() & second.keys()}
    return [found.get(at, _TOO_SHORT) for at in range(len(pairs))]


def weigh(regression: Candidate, smoothing: Candidate, trials: Trial, seed: int) -> Choice:
    """Choose the regression's weight in the pool, given `run_trials`. Smoothing gets the rest."""
    if isinstance(trials, Choice):
        return trials
    series, lags, n_held = regression.series, regression.model.lags, _n_held(regression)
    forecasters: tuple[Callable[[Origins], Predictive], ...] = (
        functools.partial(family_of(regression.model).predictive, trials[0], seed=0),
        ets.forecaster(trials[1], n_held),
    )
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
        fits = zip((regression, smoothing), trials, forecasters, strict=True)
        first, second = (_draws(*member, units, end, at, rng) for member in fits)
        outcomes = actual[units]
        pairs = (first, second), (_centred(first, outcomes), _centred(second, outcomes))
        terms = np.array([_energy(*pair, outcomes) for pair in pairs]) / scale[units, None]
        losses.append(terms[..., ~np.isnan(outcomes)])
    return _best_weight(np.concatenate(losses, -1), n_held) if losses else _TOO_SHORT


def unsuited(series: Series, model: Model) -> str | None:
    """The reason not to try the regression on this panel, or None."""
    link = observation_model(model, series.y)
    is_costly = not link.is_identity and len(series.steps) > _LONG
    most_cells = _MOST_LATENT_CELLS if is_costly else _MOST_CELLS
    if series.y.size > most_cells or series.x.shape[2] > MOST_TERMS:
        return "on a panel this large the regression costs much and adds little"
    if not model.season and is_seasonal(series, season_length(series, True)):
        return "the panel has a season, which the regression lacks"
    return OUT_OF_SCALE if out_of_scale(link.as_lag(series.y)).any() else None


def out_of_scale(y: np.ndarray) -> np.ndarray:
    """(N,) Flag units with a change 100 times the median unit's, or that are 100 times smaller."""
    moves = robust.changes(y.T)
    changes, sizes = robust.typical_size(moves), robust.typical_size(y.T)
    change, size = (robust.median(np.where(one > 0, one, np.nan)) for one in (changes, sizes))
    is_tiny = (changes > 0) & (changes < change / _OUTLIER_RATIO) & (sizes < size / _OUTLIER_RATIO)
    return (np.abs(moves) > _OUTLIER_RATIO * change).any(0) | is_tiny


def omitted_shocks(model: Model, posterior: Posterior, series: Series) -> Shocks | None:
    """Estimate the common shocks in a member's errors, or return None if it models them."""
    return family_of(model).omitted_shocks(model, posterior, series)


def with_fallback(
    regression: Predictive, smoothing: Predictive, is_apart: np.ndarray
) -> Predictive:
    """Hold a regression to smoothing's bounds, and use smoothing after breaks or if `is_apart`."""
    shares = np.maximum(by_unit(smoothing, lambda one: one.breaks), is_apart)
    support = Support(*by_unit(smoothing, lambda one: one.support))
    return WithFallback(regression, smoothing, shares, support)


def _before(series: Series, end: int) -> Series:
    return series._replace(y=series.y[:, :end], x=series.x[:, :end], steps=series.steps[:end])


def _n_held(candidate: Candidate) -> int:
    return min(max((len(candidate.series.steps) - 2) // 4, 1), _MOST_HELD_OUT)


def _fit_briefly(
    candidates: Mapping[int, Candidate], prior: Prior, chains: int, seeds: Sequence[int]
) -> dict[int, Posterior]:
    """Fit one model to some panels without their last periods, and leave out any that fail."""
    problems, found = {}, {}
    for at, one in candidates.items():
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            series = _before(one.series, -_n_held(one))
            problems[at] = family_of(one.model).problem(series, one.model, prior, one.grouping)
    settings = Settings.brief(chains)
    for batch in same_shapes({at: problem[0] for at, problem in problems.items()}):
        sampler = family_of(candidates[batch[0]].model).sampler
        targets = [problems[at][0] for at in batch]
        sampled = sample(sampler, targets, [[seeds[at]] for at in batch], settings)
        for at, draws in zip(batch, sampled, strict=True):
            if draws.is_finite:
                found[at] = Posterior.of(problems[at], draws)
    return found


def _draws(
    candidate: Candidate,
    trial: Posterior,
    forecast: Callable[[Origins], Predictive],
    units: np.ndarray,
    end: int,
    at: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(n, H, D) Predictive draws for the periods `at`, given the data before period `end`."""
    series = candidate.series.of_units(units)
    x = robust.filled(series.x.swapaxes(0, 1))[at].swapaxes(0, 1)
    shocks = omitted_shocks(candidate.model, trial, _before(candidate.series, end))
    origins = Origins(_before(series, end), trial.units.searchsorted(units), x, shocks=shocks)
    distribution = forecast(origins).components(np.arange(len(units)))
    n_draws = int(np.clip(2**18 // len(x) // len(at), 32, 1024))
    which = rng.choice(len(distribution.weight), n_draws, p=distribution.weight)
    loc, scale = distribution.loc[..., which], distribution.scale[..., which]
    df, skew = (None if one is None else one[which] for one in distribution.error_shape)
    return draw_each(rng, distribution._replace(loc=loc, scale=scale, df=df, skew=skew))


def _centred(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """(n, H, D) Shift the draws by the units' median standardised error, in each step."""
    sd = draws.std(-1)
    errors = (actual - np.median(draws, -1)) / np.where(sd > 0, sd, np.nan)
    return draws + (robust.median(errors, empty=0.0) * sd)[..., None]


def _scales(y: np.ndarray) -> np.ndarray:
    """(N,) Each unit's typical change, but no less than half the median unit's."""
    changes = robust.typical_size(robust.changes(y.T))
    return np.fmax(changes, robust.median(np.where(changes > 0, changes, np.nan), empty=1.0) / 2)


def _energy(first: np.ndarray, second: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """(3, n, H) Each member's CRPS, and half the energy distance between the two, from draws."""
    n = first.shape[-1]
    within = [_pairwise_sum(np.sort(one)) for one in (first, second)]
    pooled = _pairwise_sum(np.sort(np.concatenate([first, second], -1)))
    halves = [one / (n * (n - 1)) for one in within]
    scores = [
        np.abs(one - actual[..., None]).mean(-1) - half
        for one, half in zip((first, second), halves, strict=True)
    ]
    return np.stack([*scores, (pooled - within[0] - within[1]) / n**2 - sum(halves)])


def _pairwise_sum(ordered: np.ndarray) -> np.ndarray:
    """The sum of the distances between all pairs along a sorted last axis."""
    return ordered @ (2.0 * np.arange(ordered.shape[-1]) + 1 - ordered.shape[-1])


def _best_weight(losses: np.ndarray, n_held: int) -> Choice:
    """Minimise the pool's CRPS, ``w first + (1 - w) second - w (1 - w) gain``, and shrink w.

    The (2, 3, n) `losses` have those three terms from `_energy`: for the forecasts as made, and
    after the error common to all units is removed.
    """
    terms, centred = losses
    if n_held < _MOST_HELD_OUT:
        # One or two periods cannot judge forecasts of the common shock, so remove it first.
        first, second, gain = centred.mean(1)
        gap = (first - second) ** 2
        shrinkage = gap / (gap + _two_standard_errors(centred, n_held) ** 2 + 1e-300)
    else:
        (first, second, gain), shrinkage = terms.mean(1), 1.0
    # The optimum is noisy with so few periods, so move only half way to it from equal weights.
    tilt = np.clip((second - first) / max(4 * gain, 1e-12), -_MOST_TILT, _MOST_TILT)
    weight = float(np.round(0.5 + shrinkage * tilt, 2))
    # One common shock can make either look bad, so a short trial must also agree without it.
    evidence = [terms] if n_held == _MOST_HELD_OUT else [terms, centred]
    if all(_is_beaten(one, n_held) for one in evidence):
        weight = 0.0
    elif all(_is_beaten(one[[1, 0, 2]], n_held) for one in evidence):
        # Smoothing always keeps a share, since it stands in for the regression after a break.
        weight = 1 - _LEAST_WEIGHT
    ratio = terms[0].sum() / terms[1].sum()
    periods = "period" if n_held == 1 else f"{n_held} periods"
    reason = f"the regression's CRPS was {ratio:.2f} times smoothing's"
    return Choice(weight, f"on the last {periods}, held out, {reason}")


def _is_beaten(terms: np.ndarray, n_held: int) -> bool:
    """Whether the first's CRPS is significantly over 25% worse, or too poor to improve a pool."""
    first, second, gain = terms.mean(1)
    margin = min(1.5 * gain, (_CLEARLY_WORSE - 1) * second)
    return bool(first - second > margin + _two_standard_errors(terms, n_held))


def _two_standard_errors(terms: np.ndarray, n_held: int) -> float:
    """Two standard errors of the difference in CRPS, with forecasts that overlap counted once."""
    return 2 * (terms[0] - terms[1]).std() * np.sqrt(n_held / terms.shape[1])
