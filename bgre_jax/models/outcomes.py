"""An outcome's kind: the bounds that it keeps to, and the links of counts, binary and censored outcomes."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, ndtr

from bgre_jax._runtime import robust
from bgre_jax.core.link import IDENTITY, Link
from bgre_jax.errors import InputError
from bgre_jax.models.options import NO_BOUNDS, Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, quoted

# --------------------------------------------------------------------------------------------------
# The bounds that an outcome keeps to, as far as its own values are evidence of them.
#
# A bound that the user states is certain. One that is inferred needs evidence of one of two sorts:
#
# - Outcomes *rest* on it, in several units and in several periods. One period is not enough: every
#   unit of an index is 100 in its base year.
# - It is a natural end, such as 0 for an amount or 100 for a percentage, and outcomes *slow down* as
#   they near it, or often just miss it. Amounts are so common that 0 is a floor until the data head
#   straight through it.
#
# The same evidence in an outcome's changes says that it never falls, as a running total, or never
# rises. Every function here takes (N, T) outcomes with NaN for gaps.


_SEVERAL = 3
"""The units, and the periods, that must rest on a bound."""

_PILE_SHARE = 0.01
_EXCEPTIONS = 0.05
"""The share of units that may cross a bound without lifting it for the rest, as returns do."""

_DECISIVE = 5.0
"""A log likelihood ratio that settles whether there is a bound."""

_FLOOR_ODDS = 3.0
"""The prior log odds that an outcome which has never been negative is an amount."""

_LEAST_MOVES = 5
"""The periods that must have moves, all in one direction."""

_BREAK = 8.0
"""A change of this many typical ones is a break, which says nothing of slowing down."""

_LAUNCH_ODDS = 20.0


class Support(NamedTuple):
    """(N,) What is possible for each unit from its last outcome on.

    Attributes
    ----------
    floor, ceiling
        Infinite where there is none.
    direction
        1 for a unit that cannot fall, -1 for one that cannot rise, and otherwise 0.
    """

    floor: np.ndarray
    ceiling: np.ndarray
    direction: np.ndarray

    def of_units(self, units: np.ndarray) -> "Support":
        """Only these units."""
        return Support(*(values[units] for values in self))

    def hold(self, paths: np.ndarray) -> np.ndarray:
        """(n, N, H) paths, held within the bounds and to their direction."""
        paths = paths.clip(self.floor[:, None], self.ceiling[:, None])
        sign = self.direction[one_way := self.direction != 0, None]
        paths[:, one_way] = sign * np.maximum.accumulate(sign * paths[:, one_way], axis=2)
        return paths


def support_of(y: np.ndarray, stated: tuple[float | None, float | None] | None) -> Support:
    """What the outcomes say is possible, at the ends that a model's `stated` bounds leave open."""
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
        if _is_one_way(sign * moves):
            direction[(_unless_crossed(sign * moves, 0.0) == 0) & ~np.isnan(last)] = sign
    return Support(
        np.where(direction > 0, last, floor), np.where(direction < 0, last, ceiling), direction
    )


def rests_on(y: np.ndarray, end: float) -> bool:
    """Whether outcomes pile up at an end, more than the values beside it would explain."""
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
    """Whether units that were never negative will stay so.

    They will not if some head for 0 in a straight line, as falling profits do, and that outweighs
    any sign that the panel slows down there.
    """
    if not len(y := _never_negative(y)):
        return False
    straight = max(_straightness(y, n_periods) for n_periods in (6, y.shape[1]))
    if straight < 1 or rests_on(y, 0.0):
        return True
    return bool(straight - _slowing(y).sum() < _FLOOR_ODDS)


def natural_ceiling(y: np.ndarray) -> float:
    """1 or 100, for a share that slows down near it or often just misses it. Otherwise infinity."""
    least, most = np.nanmin(y), np.nanmax(y)
    for full in (1.0, 100.0):
        if least >= 0 and 0.9 * full < most <= full and not _is_base(y, full):
            # The period that comes nearest may be only where a trend has got to.
            heights = full - y
            heights[:, robust.median(heights, empty=np.inf).argmin()] = np.nan
            # Only the upper half counts, since a share slows down near 0 too.
            slowing = _slowing(np.where(heights < full / 2, heights, np.nan)).sum()
            return full if max(slowing, _near_misses(heights)) > _DECISIVE else np.inf
    return np.inf


def since_launch(y: np.ndarray) -> np.ndarray:
    """The outcomes, less the zeros with which some units begin because they did not yet exist.

    Such a run may also be chance, in a unit that is often 0. That is weighed against a launch in a
    period picked at random, with Jeffreys's prior on the unit's chance of a 0, and with the share
    of the panel's units that ever return to 0 as the prior probability that it has any such chance.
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
    """(N,) A floor, for the units that have kept to it."""
    return np.where((y < floor).any(1), -np.inf, floor)


def _never_negative(y: np.ndarray) -> np.ndarray:
    """The units that were never negative, or none if too many others were."""
    has_crossed = (y < 0).any(1)
    return y[~has_crossed & (has_crossed.mean() <= _EXCEPTIONS)]


def _straightness(y: np.ndarray, n_periods: int) -> float:
    """The evidence that units which fell steadily towards 0 in the last periods will get there.

    It is the log likelihood ratio of a straight line to a fall by a constant percentage. They
    differ halfway, by a gap that is measured against the outcomes' scatter around the line.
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
    # At that rate, it reaches 0 within three times as many periods.
    is_heading = is_steady & (robust.last_known(recent)[-1] < 4.5 * (first - last))
    along = (rank - (third - 1) / 2) / np.maximum(count - third + 1, 1)
    scatter = robust.mean((recent - first - (last - first) * along) ** 2)[is_heading]
    first, middle, last = first[is_heading], middle[is_heading], last[is_heading]
    line, curve = (first + last) / 2, np.sqrt(first * last)
    variance = 1.5 * scatter + (0.01 * (first - last)) ** 2
    return float((((middle - curve) ** 2 - (middle - line) ** 2) / (2 * variance)).sum())


def _is_one_way(moves: np.ndarray) -> bool:
    """Whether 0 is a floor of these changes: they rest on it, or often come near it."""
    moves = _never_negative(moves)
    if (moves > 0).any(0).sum() < _LEAST_MOVES:
        return False
    # Lone steps, as at a change of tariff, say nothing of the next one's direction.
    if ((moves > 0).sum(1) > 1).sum() < _SEVERAL:
        return False
    if rests_on(moves, 0.0):
        return True
    # Only a unit's own noise counts: what units share is one observation a period, and too few.
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = moves.T / robust.mean(moves.T)
        relative /= robust.mean(relative, 1)[:, None]
        noise = robust.mean(np.abs(np.diff(relative, axis=0))) * np.sqrt(np.pi) / 2
        expected_falls = np.nansum(ndtr(-1 / noise) * (~np.isnan(moves)).sum(1))
    return bool(expected_falls > _DECISIVE)


def _near_misses(heights: np.ndarray) -> float:
    """How many crossings of 0 a pooled autoregression expects, given its own errors.

    If there were none, this is the log likelihood ratio for a bound.
    """
    is_pair = ~np.isnan(heights[:, 1:] + heights[:, :-1])
    columns = np.column_stack([np.ones(is_pair.sum()), heights[:, :-1][is_pair]])
    fitted = columns @ np.linalg.lstsq(columns, heights[:, 1:][is_pair])[0]
    errors = np.sort(heights[:, 1:][is_pair] - fitted)
    return float(np.searchsorted(errors, -fitted).sum() / max(len(errors), 1))


def _slowing(heights: np.ndarray) -> np.ndarray:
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
    is_told = (count > 2) & (scales[0] > 1e-9 * robust.mean(heights, empty=0.0)) & (scales[1] > 0)
    jacobian = -np.where(is_pair, np.log(heights[1:]), 0.0).sum(0) / 2
    level, root = (np.where(is_told, scale, 1.0) for scale in scales)
    return np.where(is_told, count * np.log(level / root) + jacobian, 0.0)


# --------------------------------------------------------------------------------------------------
# Counts, binary and censored outcomes: their link functions, and recognising them.


# --------------------------------------------------------------------------------------------------
# From a model's kind of outcome to its link, and the refusal of values outside that kind.


COUNT_SHIFT = 0.25
"""With 1, the average effects on negative binomial counts come out a seventh too small."""

_KNEE = 10.0
"""A log turns straight at the first power of ten that is this many times the largest outcome."""


def link_of(model: Model, y: np.ndarray) -> Link | None:
    """The `observation_model` as a design holds it: None for a continuous outcome."""
    return None if model.outcome == "continuous" else observation_model(model, y)


def observation_model(model: Model, y: np.ndarray) -> Link:
    """The map from the latent variable to the outcome, for a panel with these outcomes."""
    if model.outcome == "continuous":
        return IDENTITY
    if model.outcome == "binary":
        return Link(0.0, 1.0, 1.0, is_binary=True)
    low, high = model.bounds or (None, None)
    step, shift = model.step or 0.0, model.shift
    if model.outcome == "count":
        low, step, shift = low or 0.0, 1.0, COUNT_SHIFT if shift is None else shift
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if shift is None:
        return Link(low, high, step)
    top = np.fmax.reduce(np.abs(y), None, initial=abs(shift)) + abs(shift)
    return Link(low, high, step, shift, 10.0 ** math.ceil(math.log10(_KNEE * top)))


def describe_outcome(model: Model) -> str:
    """A kind of outcome in words, as in "a count"."""
    if model.outcome in ("continuous", "binary"):
        return "continuous" if model.outcome == "continuous" else "0 or 1"
    low, high = model.bounds or (None, None)
    ends = [
        f"{word} {end:g}" for word, end in (("at least", low), ("at most", high)) if end is not None
    ]
    words = ["a count"] * (model.outcome == "count") + [" and ".join(ends)] * bool(ends)
    return " of ".join(words) + (f", in steps of {model.step:.4g}" if model.step else "")


def outside(y: np.ndarray, model: Model) -> np.ndarray:
    """Which of (N, T) outcomes the model could not have given."""
    if (link := observation_model(model, y)).is_identity:
        return np.zeros(y.shape, bool)
    is_wrong = ~(np.isnan(y) | link.is_atom(y) | link.has_density(y))
    if model.step and model.lags:  # The first period is only a lag, and may lie between steps.
        is_wrong[:, 0] &= (y[:, 0] < link.low) | (y[:, 0] > link.high)
    return is_wrong


def check_outcomes(panel: Panel, model: Model) -> None:
    """Refuse a panel that has outcomes which the model could not have given."""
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
    """The outcomes that the model could not have given, in words. Empty if there are none."""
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


# --------------------------------------------------------------------------------------------------
# Telling the kind of an outcome from its values.


_LEAST_VALUES = 20
_LARGE_COUNT = 100
"""Whole numbers whose lower quartile is above this lose nothing by being taken as continuous."""

_MOST_STEPS = 40
_LOG_GAIN = 0.5
"""A log is taken if it leaves at most this share of the distance from a normal shape."""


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
    """The widest equal steps between two bounds that hold all but the first period's outcomes."""
    if high is None:
        return None
    values = np.unique(y[:, 1:][~np.isnan(y[:, 1:])])
    steps = ((high - low) / n for n in range(1, _MOST_STEPS + 1))
    return next((step for step in steps if Link(low, high, step).is_atom(values).all()), None)


def _shift(heights: np.ndarray) -> float | None:
    """The shift with which the log of heights above a floor is most like a censored normal."""
    from scipy.special import ndtri

    levels = np.linspace(np.mean(heights == 0), 1, 102)[1:-1]
    found, scores = np.quantile(heights, levels), ndtri(levels)
    if not found[-1] > found[0]:
        return None

    def distance(latent: np.ndarray) -> float:
        """From a line through the floor, so that the mass at it is right too."""
        rise = scores - ndtri(max(np.mean(heights == 0), 1e-3))
        return 1 - (latent @ rise) ** 2 / (latent @ latent) / (rise @ rise)

    shifts = [float(f"{np.median(found) * 2.0**power:.1g}") for power in range(-6, 4)]
    best = min(shifts, key=lambda shift: distance(np.log1p(found / shift)))
    return best if distance(np.log1p(found / best)) < _LOG_GAIN * distance(found) else None
