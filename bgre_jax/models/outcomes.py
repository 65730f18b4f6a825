"""Kinds of outcome: their observation models, inferred bounds, and recognition from the data.

A binary or a censored outcome is a latent normal variable seen through a `Link`, and a regression's
count is negative binomial. `observation_model` builds the link from a model's options, and
`recognise` proposes the options from the values. Outcomes are (N, T) arrays with NaN for gaps.

`support_of` infers the bounds that the user has not stated, from two kinds of evidence:

- Outcomes pile up at a value, in several units and several periods. One period is not enough: every
  unit of an index is 100 in its base year.
- The value is a natural limit, such as 0 for an amount or 100 for a percentage, and outcomes move
  less as they near it, or often just miss it. Amounts are so common that 0 is taken as a floor
  unless the data are heading straight through it.

The same tests on an outcome's changes show that it is monotone, as a running total is.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, ndtr, ndtri

from bgre_jax._runtime import robust
from bgre_jax.core.link import IDENTITY, Link
from bgre_jax.errors import InputError
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import NO_BOUNDS, Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, quoted

COUNT_SHIFT = 0.25
"""A count that is a rounded normal variable is modelled as log(y + shift)."""

_LAG_SHIFT = 1.0
"""A negative binomial's lags are log(y + shift), as in Fokianos and Tjøstheim (2011)."""

_KNEE = 10.0
"""A log link is linear above the first power of ten that is this many times the largest outcome."""


def link_of(model: Model, y: np.ndarray) -> Link | None:
    """The `observation_model`, or None for a continuous outcome, as a `Design` stores it."""
    return None if model.outcome == "continuous" else observation_model(model, y)


def observation_model(model: Model, y: np.ndarray) -> Link:
    """The map from the latent variable to the outcome, for a panel with these outcomes."""
    if model.outcome == "continuous":
        return IDENTITY
    if model.outcome == "binary":
        return Link(0.0, 1.0, 1.0, is_binary=True)
    low, high = model.bounds or (None, None)
    step, shift, is_count = model.step or 0.0, model.shift, is_negative_binomial(model)
    if model.outcome == "count":
        usual = _LAG_SHIFT if is_count else COUNT_SHIFT
        low, step, shift = low or 0.0, 1.0, usual if shift is None else shift
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if shift is None:
        return Link(low, high, step)
    top = np.fmax.reduce(np.abs(y), None, initial=abs(shift)) + abs(shift)
    knee = 10.0 ** math.ceil(math.log10(_KNEE * top))
    return Link(low, high, step, shift, knee, is_count=is_count)


def is_negative_binomial(model: Model) -> bool:
    """Whether a model is a regression of a count with no ceiling. Other counts are rounded."""
    has_ceiling = model.bounds is not None and model.bounds[1] is not None
    return model.outcome == "count" and model.takes("parts") and not has_ceiling


def forecasting_model(model: Model) -> Model:
    """A member of ``auto``. Its counts are rounded Tobits, which pool exactly with smoothing's."""
    if model.outcome != "count" or not model.takes("parts"):
        return model
    low, high = model.bounds or (None, None)
    shift = COUNT_SHIFT if model.shift is None else model.shift
    return model.replace(outcome="censored", bounds=(low or 0, high), step=1, shift=shift)


def forecasting_pool(pool: Pool) -> Pool:
    """A pool as it is fitted: for ``auto``, with each member's `forecasting_model`."""
    members = tuple((name, forecasting_model(model)) for name, model in pool.members)
    return replace(pool, members=members) if pool.chooses else pool


def inference_options(model: Model) -> dict[str, Any]:
    """The options on the kind of outcome for a model of coefficients, given one that forecasts.

    They undo `forecasting_model`.
    """
    low, high = model.bounds or (None, None)
    if (model.step, model.shift, high) != (1, COUNT_SHIFT, None) or low is None or low % 1:
        return model.outcome_options()
    return Model(outcome="count", bounds=(low or None, None)).outcome_options()


def describe_outcome(model: Model) -> str:
    """A kind of outcome in words, as in "a count"."""
    if model.outcome in ("continuous", "binary"):
        return "continuous" if model.outcome == "continuous" else "0 or 1"
    model = Model(**inference_options(model))
    low, high = model.bounds or (None, None)
    ends = [
        f"{word} {end:g}" for word, end in (("at least", low), ("at most", high)) if end is not None
    ]
    words = ["a count"] * (model.outcome == "count") + [" and ".join(ends)] * bool(ends)
    return " of ".join(words) + (f", in steps of {model.step:.4g}" if model.step else "")


def outside(y: np.ndarray, model: Model) -> np.ndarray:
    """(N, T) Which outcomes are impossible under the model."""
    if (link := observation_model(model, y)).is_identity:
        return np.zeros(y.shape, bool)
    is_wrong = ~(np.isnan(y) | link.is_atom(y) | link.has_density(y))
    if model.step and model.lags:  # The first period is only a lag, and may lie between steps.
        is_wrong[:, 0] &= (y[:, 0] < link.low) | (y[:, 0] > link.high)
    return is_wrong


def check_outcomes(panel: Panel, model: Model) -> None:
    """Raise an error if the panel has outcomes that are impossible under the model."""
    link = observation_model(model, panel.y)
    if panel.transform in ("log", "log1p") and (link.step or link.shift is not None):
        raise InputError(
            f"This kind of outcome is modelled as it is, not as {quoted(panel.outcome)}. Take the "
            "log off the left side."
        )
    if strays := describe_strays(panel, model):
        raise InputError(
            f"{strays}. Correct those or leave them blank, or fit with another outcome or bounds, "
            "such as outcome='continuous'."
        )


def describe_strays(panel: Panel, model: Model) -> str:
    """Describe the outcomes that are impossible under the model, or return "" if none is."""
    is_wrong = outside(panel.y, model)
    if not (total := int(is_wrong.sum())):
        return ""
    unit, period = (positions[:SHOWN] for positions in np.nonzero(is_wrong))
    cells = panel.y[unit, period], panel.units[unit], panel.periods(panel.steps[period])
    places = (
        f"{value:.10g} for unit {quoted(who)} in {quoted(when)}"
        for value, who, when in zip(*cells, strict=True)
    )
    return (
        f"The model takes {quoted(panel.outcome)} to be {describe_outcome(model)}, but in "
        f"{count(total, 'row')} it is not: {joined(places, total)}"
    )


# Inferring bounds from the outcome's values.

_SEVERAL = 3
"""How many units, and how many periods, must have an outcome at a bound to infer it."""

_VALUES_AT_ONCE = 2**19
_PILE_SHARE = 0.01
_EXCEPTIONS = 0.05
"""The share of units that may cross a bound, as sales do with returns, while the rest keep it."""

_DECISIVE = 5.0
"""A log likelihood ratio that counts as decisive evidence of a bound."""

_FLOOR_ODDS = 3.0
"""The prior log odds that an outcome which has never been negative has a floor at 0."""

_LEAST_MOVES = 5
"""How many periods must have changes, all in one direction, to infer that it is monotone."""

_BREAK = 8.0
"""A change of over this many times the median is a structural break, and no evidence of a bound."""

_LAUNCH_ODDS = 20.0
"""The odds needed to read a unit's leading zeros as periods before it existed."""


class Support(NamedTuple):
    """(N,) The values that each unit can take after its last outcome.

    Attributes
    ----------
    floor, ceiling
        The bounds, which are infinite where there is none.
    direction
        1 for a unit that cannot fall, -1 for one that cannot rise, and otherwise 0.
    """

    floor: np.ndarray
    ceiling: np.ndarray
    direction: np.ndarray

    def of_units(self, units: np.ndarray) -> "Support":
        """The support of the units at these positions."""
        return Support(*(values[units] for values in self))

    def hold(self, paths: np.ndarray) -> np.ndarray:
        """Clip (n, N, H) paths to the bounds, and make them monotone where required."""
        paths = paths.clip(self.floor[:, None], self.ceiling[:, None])
        sign = self.direction[one_way := self.direction != 0, None]
        paths[:, one_way] = sign * np.maximum.accumulate(sign * paths[:, one_way], axis=2)
        return paths


def support_of(y: np.ndarray, stated: tuple[float | None, float | None] | None) -> Support:
    """Infer the support from the outcomes, at the ends that the `stated` bounds leave open."""
    floor, ceiling, direction = np.full(len(y), -np.inf), np.full(len(y), np.inf), np.zeros(len(y))
    if stated == NO_BOUNDS or np.isnan(y).all():
        return Support(floor, ceiling, direction)
    (low, high), values = stated or (None, None), y[~np.isnan(y)]
    if low is None:
        least = np.quantile(values, 0.001, method="higher")
        floor = _unless_crossed(y, least if rests_on(y, least) else -np.inf)
        if zero_is_floor(y):
            floor = np.maximum(floor, _unless_crossed(y, 0.0))
    if high is None:
        most = np.quantile(values, 0.999, method="lower")
        ceiling = -_unless_crossed(-y, -most if rests_on(y, most) else -natural_ceiling(y))
    last, moves = robust.last_known(y.T)[-1], robust.changes(y.T).T
    for sign in (1, -1):
        if _is_monotone(sign * moves):
            direction[(_unless_crossed(sign * moves, 0.0) == 0) & ~np.isnan(last)] = sign
    return Support(
        np.where(direction > 0, last, floor), np.where(direction < 0, last, ceiling), direction
    )


def rests_on(y: np.ndarray, end: float) -> bool:
    """Whether more outcomes equal `end` than the frequencies of the nearest values explain."""
    is_base = _is_base(y, end)
    if y.shape[1] >= _SEVERAL:
        y = np.delete(y, (y == end).sum(0).argmax(), axis=1)
    is_there = y == end
    others = y[~np.isnan(y) & ~is_there]
    if is_there.any(1).sum() < _SEVERAL or is_there.any(0).sum() < _SEVERAL - 1 or not len(others):
        return False
    counts, size = np.unique(np.abs(others - end), return_counts=True)[1], is_there.sum()
    beside, is_common = counts[:3].mean(), size >= max(_PILE_SHARE * len(others), 2 * _SEVERAL)
    is_short_scale = len(counts) < 12 and size > 0.05 * len(others) and not is_base
    return bool(size >= 4 * beside or (is_common and (size > beside or is_short_scale)))


def zero_is_floor(y: np.ndarray) -> bool:
    """Whether 0 is a floor for the units that have never been negative.

    It is, unless some fall linearly towards 0, as profits can, and that outweighs the evidence that
    the panel's outcomes move less near 0.
    """
    if not len(y := _never_negative(y)):
        return False
    # The evidence adds up over units, so a large panel's is found in pieces, to save memory.
    pieces = np.array_split(y, min(1 + y.size // _VALUES_AT_ONCE, len(y)))
    straight = max(sum(_linear_fall_evidence(one, n) for one in pieces) for n in (6, y.shape[1]))
    if straight < 1 or rests_on(y, 0.0):
        return True
    return bool(straight - _slowing_evidence(y).sum() < _FLOOR_ODDS)


def natural_ceiling(y: np.ndarray) -> float:
    """1 or 100, if outcomes move less near that value or often just miss it, and else infinity."""
    least, most = np.nanmin(y), np.nanmax(y)
    for full in (1.0, 100.0):
        if least >= 0 and 0.9 * full < most <= full and not _is_base(y, full):
            # Ignore the period nearest to the ceiling, which may be just the end of a trend.
            heights = full - y
            heights[:, robust.median(heights, empty=np.inf).argmin()] = np.nan
            # Only the upper half counts, since a share slows down near 0 too.
            slowing = _slowing_evidence(np.where(heights < full / 2, heights, np.nan)).sum()
            return full if max(slowing, _expected_crossings(heights)) > _DECISIVE else np.inf
    return np.inf


def since_launch(y: np.ndarray) -> np.ndarray:
    """Replace with NaN the leading zeros of units that did not yet exist.

    Leading zeros may also be chance, in a unit that is often 0. A Bayes factor compares that with a
    launch in a uniformly random period. A unit's probability of a 0 is either zero or has
    Jeffreys's prior, with odds from the share of the panel's units that ever return to 0.
    """
    is_zero, is_other = y == 0, np.abs(y) > 0
    is_early = is_zero & (is_other.cumsum(1) == 0)
    early, others = is_early.sum(1), is_other.sum(1)
    if not (is_late := (early > 1) & (others > 0)).any():
        return y
    later = is_zero.sum(1) - early
    # A unit that is prone to zeros may show none in the few periods after its first outcome.
    shown = 1 - np.exp(betaln(0.5, (others + later - 1).clip(0) + 0.5) - betaln(0.5, 0.5))
    returning = min(((later > 0).sum() + 1) / (shown.sum() + 2), 0.99)

    def log_chance(zeros: np.ndarray) -> np.ndarray:
        log_beta = np.log(returning) + betaln(zeros + 0.5, others + 0.5) - betaln(0.5, 0.5)
        return np.logaddexp(log_beta, np.where(zeros == 0, np.log1p(-returning), -np.inf))

    odds = log_chance(later) - np.log(y.shape[1]) - log_chance(early + later)
    return np.where(is_early & (is_late & (odds > np.log(_LAUNCH_ODDS)))[:, None], np.nan, y)


def _is_base(y: np.ndarray, value: float) -> bool:
    """Whether all units have this value in one period alone, as those of an index do."""
    n_there = (y == value).sum(0)
    return int(((n_there == (~np.isnan(y)).sum(0)) & (n_there > 1)).sum()) == 1


def _unless_crossed(y: np.ndarray, floor: float) -> np.ndarray:
    """(N,) The floor for each unit that has never been below it, and minus infinity otherwise."""
    return np.where((y < floor).any(1), -np.inf, floor)


def _never_negative(y: np.ndarray) -> np.ndarray:
    """The rows of the units that were never negative, or no rows if too many others were."""
    has_crossed = (y < 0).any(1)
    return y[~has_crossed & (has_crossed.mean() <= _EXCEPTIONS)]


def _linear_fall_evidence(y: np.ndarray, n_periods: int) -> float:
    """The evidence that units which fell steadily in the last periods will reach 0.

    It is the log likelihood ratio of a linear to an exponential decline. The two differ most
    halfway, and that gap is measured against the outcomes' scatter around the line.
    """
    moves, recent = robust.changes(y.T), y.T[-n_periods:]
    noise = 1.5 * robust.median(np.abs(moves - robust.median(moves)))
    moves = moves[-n_periods:][1:]
    pace, count = robust.median(moves), (~np.isnan(moves)).sum(0)
    # Three spans of the same length, evenly spaced over the periods that the unit has.
    rank, third = (~np.isnan(recent)).cumsum(0) - 1, (count + 1) // 3
    first, middle, last = (
        robust.mean(np.where(np.abs(rank - centre) <= third / 2, recent, np.nan))
        for centre in ((third - 1) / 2, count / 2, count - (third - 1) / 2)
    )
    # A steady fall shows in the changes or, if noise hides it there, in long spans.
    is_steady = (-pace * np.sqrt(count) > 4 * noise) & ((moves < 0).sum(0) > 2)
    is_steady |= (third > 3) & (np.minimum(first - middle, middle - last) > 1.5 * noise)
    # At its present rate, the unit reaches 0 within three times as many periods.
    is_heading = is_steady & (robust.last_known(recent)[-1] < 4.5 * (first - last))
    along = (rank - (third - 1) / 2) / np.maximum(count - third + 1, 1)
    scatter = robust.mean((recent - first - (last - first) * along) ** 2)[is_heading]
    first, middle, last = first[is_heading], middle[is_heading], last[is_heading]
    line, curve = (first + last) / 2, np.sqrt(first * last)
    variance = 1.5 * scatter + (0.01 * (first - last)) ** 2
    return float((((middle - curve) ** 2 - (middle - line) ** 2) / (2 * variance)).sum())


def _is_monotone(moves: np.ndarray) -> bool:
    """Whether 0 is a floor of these changes: they pile up at it, or often come near it."""
    moves = _never_negative(moves)
    if (moves > 0).any(0).sum() < _LEAST_MOVES:
        return False
    # A single step in each unit, as when a tariff changes, is no evidence of a direction.
    if ((moves > 0).sum(1) > 1).sum() < _SEVERAL:
        return False
    if rests_on(moves, 0.0):
        return True
    # Use only idiosyncratic noise. Common shocks give one observation a period, which is too few.
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = moves.T / robust.mean(moves.T)
        relative /= robust.mean(relative, 1)[:, None]
        noise = robust.mean(np.abs(np.diff(relative, axis=0))) * np.sqrt(np.pi) / 2
        expected_falls = np.nansum(ndtr(-1 / noise) * (~np.isnan(moves)).sum(1))
    return bool(expected_falls > _DECISIVE)


def _expected_crossings(heights: np.ndarray) -> float:
    """How many values below 0 a pooled AR(1) expects, under its empirical error distribution.

    When none was observed, this approximates the log likelihood ratio for a bound at 0.
    """
    is_pair = ~np.isnan(heights[:, 1:] + heights[:, :-1])
    columns = np.column_stack([np.ones(is_pair.sum()), heights[:, :-1][is_pair]])
    fitted = columns @ np.linalg.lstsq(columns, heights[:, 1:][is_pair])[0]
    errors = np.sort(heights[:, 1:][is_pair] - fitted)
    return float(np.searchsorted(errors, -fitted).sum() / max(len(errors), 1))


def _slowing_evidence(heights: np.ndarray) -> np.ndarray:
    """(N,) Each unit's evidence that it moves less when it is nearer to 0.

    It is the log likelihood ratio of an autoregression in square roots to one in levels (Box and
    Cox, 1964), with one coefficient for the panel, and Laplace errors of each unit's own scale.
    """
    heights = (heights + np.fmin.reduce(heights[heights > 0], initial=np.inf).clip(max=1e300) / 2).T
    forms = heights, 2 * np.sqrt(heights)
    sizes = [np.abs(np.diff(values, axis=0)) for values in forms]
    is_pair = np.any([size <= _BREAK * robust.median(size) for size in sizes], 0)
    count, scales = is_pair.sum(0), []
    for values in forms:
        before, after = (np.where(is_pair, one, np.nan) for one in (values[:-1], values[1:]))
        before, after = before - robust.mean(before), after - robust.mean(after)
        weights = 1 / np.fmax(np.nansum(before**2 + after**2, 0), 1e-200)
        rho = np.nansum(weights * before * after) / (np.nansum(weights * before**2) + 1e-9)
        scales.append(robust.mean(np.abs(after - rho * before), empty=0.0))
    # A unit that moves by rounding error alone counts for neither side.
    is_informative = (
        (count > 2) & (scales[0] > 1e-9 * robust.mean(heights, empty=0.0)) & (scales[1] > 0)
    )
    jacobian = -np.where(is_pair, np.log(heights[1:]), 0.0).sum(0) / 2
    level, root = (np.where(is_informative, scale, 1.0) for scale in scales)
    return np.where(is_informative, count * np.log(level / root) + jacobian, 0.0)


# Recognising the kind of outcome from its values.

_LEAST_VALUES = 20
_LARGE_COUNT = 100
"""Whole numbers whose lower quartile is above this lose nothing by being taken as continuous."""

_MOST_STEPS = 40
_LOG_GAIN = 0.5
"""A log is taken if it cuts the distance from normality to this fraction or less."""


def recognise(panel: Panel) -> dict[str, Any]:
    """The options of `Model` that suit a panel's outcome. There are none for a continuous one."""
    y, is_log = panel.y, panel.transform in ("log", "log1p")
    values = y[~np.isnan(y)]
    least, most = float(values.min()), float(values.max())
    if len(values) < _LEAST_VALUES or least == most:
        return {}
    if not is_log and np.isin(values, (0, 1)).all():
        return {"outcome": "binary"}
    launched = since_launch(y)
    low, high = (end if rests_on(launched, end) else None for end in (least, most))
    if is_log:
        return {} if low is high is None else {"outcome": "censored", "bounds": (low, high)}
    if low == 0 and high is None and (full := natural_ceiling(launched)) < np.inf:
        high = full
    is_whole = (values % 1 == 0).all()
    is_small = is_whole and least >= 0 and np.quantile(values, 0.25) <= _LARGE_COUNT
    if is_small and high is None and zero_is_floor(launched):
        return {"outcome": "count"} | ({"bounds": (low, None)} if low else {})
    if low is high is None:
        return {}
    options: dict[str, Any] = {"outcome": "censored", "bounds": (low, high)}
    if low is not None and (step := 1.0 if is_whole else _step(y, low, high)):
        options["step"] = step
    if low is not None and high is None and (shift := _shift(values - low)):
        options["shift"] = shift - low
    return options


def _step(y: np.ndarray, low: float, high: float | None) -> float | None:
    """The largest step that divides the range and fits all outcomes after the first period."""
    if high is None:
        return None
    values = np.unique(y[:, 1:][~np.isnan(y[:, 1:])])
    steps = ((high - low) / n for n in range(1, _MOST_STEPS + 1))
    return next((step for step in steps if Link(low, high, step).is_atom(values).all()), None)


def _shift(heights: np.ndarray) -> float | None:
    """The shift that makes log(height above the floor + shift) most like a censored normal.

    None if no logarithm is much closer to normal than the heights themselves.
    """
    levels = np.linspace(np.mean(heights == 0), 1, 102)[1:-1]
    found, scores = np.quantile(heights, levels), ndtri(levels)
    if not found[-1] > found[0]:
        return None

    def distance(latent: np.ndarray) -> float:
        """The misfit of a normal Q-Q line through the floor, whose mass must match too."""
        rise = scores - ndtri(max(np.mean(heights == 0), 1e-3))
        return 1 - (latent @ rise) ** 2 / (latent @ latent) / (rise @ rise)

    shifts = [float(f"{np.median(found) * 2.0**power:.1g}") for power in range(-6, 4)]
    best = min(shifts, key=lambda shift: distance(np.log1p(found / shift)))
    return best if distance(np.log1p(found / best)) < _LOG_GAIN * distance(found) else None
