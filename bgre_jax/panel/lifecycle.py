"""Units that come and go: the analogues of a launch, and units that have long been at 0.

A launch has no history. Its *size*, the log of its mean outcome, is predicted from its labels by a
model with a random effect for each value of each label. The other units' cross-validated residuals
say how far off that may be. Its path is that of an *analogue*: a unit that shares the labels which
matter, rescaled to that size. The user may name the analogues instead.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bgre_jax._runtime import robust
from bgre_jax.errors import InputError
from bgre_jax.panel.arrays import Panel
from bgre_jax.panel.messages import listing

RESIDUAL_SCORES = np.linspace(-3, 3, 25)
"""The normal scores at which the quantiles of a size's residual are kept."""

_ANALOGUES, _NEIGHBOURS, _MOST_CANDIDATES = 12, (20, 200), 20_000
_BINS, _LEAST_IN_BIN, _FOLDS, _SWEEPS, _DF = 8, 6, 10, 20, 4

_NAMED_SD = 0.5
"""The most by which a launch's log size is taken to differ from that of one unit named as alike."""


class Scale(NamedTuple):
    """How an outcome goes with a unit's size.

    `kind` is ``"amount"`` if in proportion, ``"log"`` or ``"log1p"`` for those of an amount,
    ``"shift"`` if sizes add to it, and ``"fixed"`` for a share or a yes or no, which is not moved.
    """

    kind: str

    @classmethod
    def of(cls, panel: Panel) -> "Scale":
        """The scale that suits a panel's outcome."""
        values = panel.y[~np.isnan(panel.y)]
        if panel.transform in ("log", "log1p"):
            return cls(str(panel.transform))
        if np.mean(values < 0) > 0.01:
            return cls("shift")
        return cls("fixed" if 0.5 < values.max() <= 1 else "amount")

    @property
    def is_relative(self) -> bool:
        """Whether sizes are logarithms."""
        return self.kind not in ("shift", "fixed")

    @property
    def has_zero(self) -> bool:
        """Whether the outcome is at least 0, and is 0 where there is none of it."""
        return self.kind not in ("shift", "log")

    def amounts(self, y: np.ndarray) -> np.ndarray:
        """The outcomes with any logarithm undone."""
        return np.exp(y) - (self.kind == "log1p") if "log" in self.kind else y

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """(N,) The sizes of units with these (N, T) outcomes, or NaN where there is none."""
        means = robust.mean(self.amounts(y), 1)
        return np.log(np.where(means > 0, means, np.nan)) if self.is_relative else means

    def moved(self, y: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The outcomes of units whose size is greater by `change`."""
        if self.kind == "log1p":
            return np.log1p(np.expm1(y).clip(0) * np.exp(change))
        if self.kind == "amount":
            return y.clip(0) * np.exp(change)
        return y + change * (self.kind != "fixed")


class Analogues(NamedTuple):
    """The K analogues of each of L launches, and the distribution of each launch's size.

    Attributes
    ----------
    units, weights, sizes : (L, K)
        The analogues' positions in the panel, their probabilities, and their sizes.
    centre, limits : (L,), (2, L)
        The predicted size, and the least and the most that it can be.
    codes, doubts : (L, F)
        The launch's value of each label, as a number from 0, and the sd of that value's effect.
        Launches with the same value share that error.
    residuals : (L, R)
        The quantiles of the rest of the size's error, at the `RESIDUAL_SCORES`.
    """

    units: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    centre: np.ndarray
    limits: np.ndarray
    codes: np.ndarray
    doubts: np.ndarray
    residuals: np.ndarray
    scale: Scale


class _Effects(NamedTuple):
    """A fitted model of sizes: by label, each value's effect and its posterior variance."""

    mean: float
    effects: list[np.ndarray]
    doubts: list[np.ndarray]
    variances: np.ndarray
    noise: float

    def predict(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of units with (F, n) codes, and the (F, n) variances of their effects."""
        effects, doubts = (
            np.reshape([one[at] for one, at in zip(part, codes, strict=True)], codes.shape)
            for part in (self.effects, self.doubts)
        )
        return self.mean + effects.sum(0), doubts


def find_analogues(
    panel: Panel, launches: np.ndarray, able: np.ndarray, named: Mapping[int, np.ndarray]
) -> tuple[Analogues, list[str]]:
    """Choose analogues among the units `able` to be forecast. Also list the labels that mattered.

    `launches` are positions in the panel, and `named` has the analogues that the user gave for any.
    """
    scale, n_periods = Scale.of(panel), len(panel.steps)
    window = int(np.clip(n_periods // 4, max(panel.season_length, 12), 365))
    sizes = scale.sizes(panel.y[:, -window:])
    is_able = np.isin(np.arange(len(sizes)), able) & ~np.isnan(sizes)
    if len(unfit := [one for units in named.values() for one in units if not is_able[one]]):
        raise InputError(
            f"like names {listing(panel.units[np.unique(unfit)])}, which cannot serve as a model: "
            "a unit needs recent outcomes that are not all 0, and a forecast from the last period. "
            "Name others."
        )
    if not (is_able & ~is_dormant(panel)).any() and len(named) < len(launches):
        raise InputError(
            f"No unit has recent outcomes that are not all 0, so {listing(panel.units[launches])} "
            "cannot be forecast from others. Leave out the rows of units that have no history."
        )
    is_able &= ~is_dormant(panel) | (len(named) == len(launches))
    pool = np.random.default_rng(0).permutation(np.flatnonzero(is_able))[:_MOST_CANDIDATES]
    names, codes = _coded_labels(panel, pool, launches)
    theirs, ours, known = codes[:, : len(pool)], codes[:, len(pool) :], sizes[pool]
    n_values, recent = codes.max(1, initial=0) + 1, panel.y[pool, -4 * window :]
    usual = robust.median(robust.typical_size((recent - known[:, None]).T), empty=1.0)
    prior = _NAMED_SD if scale.is_relative else max(float(usual), 1e-9)
    model = _fit_effects(theirs, n_values, known, prior)
    residuals = _cross_validated(theirs, n_values, known, prior, model)
    centre, doubts = model.predict(ours)
    sd, whole = np.sqrt((residuals @ residuals + prior**2) / len(pool)), known.std() + prior / 10
    relevance = _shared_movement(scale.amounts(recent), theirs)
    matters = (relevance > 0.05) | (model.variances > model.noise / 10)
    relevance += np.minimum(model.variances / whole**2, 1) / 4

    width = max(
        [min(_ANALOGUES, len(pool))] * (len(named) < len(launches)) + [*map(len, named.values())]
    )
    units, weights = np.zeros((len(launches), width), int), np.zeros((len(launches), width))
    limits = np.outer([known.min() - 1.5 * prior, known.max() + 1.5 * prior], np.ones(len(units)))
    # The last column is the error that launches share if they are named after the same unit.
    codes, doubts = (np.pad(one.T, [(0, 0), (0, 1)]) for one in (ours, np.sqrt(doubts)))
    quantiles = np.empty((len(launches), len(RESIDUAL_SCORES)))
    for at, launch in enumerate(launches.tolist()):
        if launch in named:
            chosen, chances = named[launch], np.ones(len(named[launch]))
            centre[at], own = _named_size(sizes[chosen], float(sd), scale)
            limits[:, at], doubts[at], codes[at, -1] = (-np.inf, np.inf), 0.0, chosen[0]
            doubts[at, -1], quantiles[at] = own / np.sqrt(len(chosen)), own * RESIDUAL_SCORES
        else:
            likeness = relevance @ (theirs == ours[:, at, None])
            # The doubt is that of the units which are alike, and are predicted a like size.
            n_near = np.clip((likeness >= likeness.max() / 2).sum() // 2, *_NEIGHBOURS)
            gaps = np.abs(known - residuals - centre[at]) / whole
            near = residuals[np.argsort(0.3 * gaps - likeness, kind="stable")[:n_near]]
            quantiles[at] = _shrunk_quantiles(near, float(sd))
            # Among units that are equally alike, those near in size have the right noise.
            order = np.argsort(0.03 * np.abs(known - centre[at]) / whole - likeness)[:_ANALOGUES]
            chosen, chances = pool[order], (likeness[order] + 0.05) ** 2
        units[at], weights[at, : len(chosen)] = np.resize(chosen, width), chances / chances.sum()
    ranked = (names[at] for at in np.argsort(-relevance) if matters[at])
    found = Analogues(units, weights, sizes[units], centre, limits, codes, doubts, quantiles, scale)
    return found, list(dict.fromkeys(ranked))


def _coded_labels(
    panel: Panel, pool: np.ndarray, launches: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """The labels that units share, coarse ones first, and (F, pool + launches) codes of them.

    A number with many values, unless an id, also counts by its quantiles. A blank is a value.
    """
    found, units = [], np.concatenate([pool, launches])
    for name in dict.fromkeys([*panel.unit_names, *panel.labels]):
        column = pd.Series(panel.latest(name)[0].array.take(units))
        forms, theirs = [column], column[: len(pool)].dropna()
        # A bin of only a few values would take their own effects for a trend.
        n_bins = min(_BINS, theirs.nunique() // _LEAST_IN_BIN)
        if column.dtype.kind in "iuf" and name not in panel.unit_names and n_bins > 1:
            levels = np.arange(1, n_bins) / n_bins
            bins = np.searchsorted(theirs.quantile(levels), column.fillna(0))
            forms.append(pd.Series(bins).where(column.notna()))
        for form in forms if column[len(pool) :].notna().any() else ():
            codes = pd.factorize(form, use_na_sentinel=False)[0]
            if 1 < (n_values := codes[: len(pool)].max() + 1) <= 0.75 * len(pool):
                found.append((n_values, name, codes))
    found.sort(key=lambda one: one[0])
    codes = np.array([one[2] for one in found], int).reshape(-1, len(units))
    return [one[1] for one in found], codes


def _fit_effects(
    codes: np.ndarray,
    n_values: np.ndarray,
    sizes: np.ndarray,
    prior: float,
    given: _Effects | None = None,
) -> _Effects:
    """Fit random effects by backfitting. Unless `given`, variances follow MacKay's fixed point."""
    start = sizes.var() + prior**2 / len(sizes)
    variances = np.full(len(codes), start / 2) if given is None else given.variances
    noise, mean, rest = start if given is None else given.noise, 0.0, sizes.copy()
    effects, doubts = ([np.zeros(n) for n in n_values] for _ in range(2))
    for _ in range(_SWEEPS):
        # Student's weights keep a few erratic units, often tiny ones, from setting the effects.
        weights = (_DF + 1) / (_DF + (rest - np.median(rest)) ** 2 / noise)
        shift, used = np.average(rest, weights=weights), 1.0
        mean, rest = mean + shift, rest - shift
        for at, own in enumerate(codes):
            rest += effects[at][own]
            counts, sums = (
                np.bincount(own, one, n_values[at]) for one in (weights, weights * rest)
            )
            doubts[at] = 1 / (counts / noise + 1 / variances[at])
            effects[at] = doubts[at] * sums / noise
            rest -= effects[at][own]
            used += (n_free := float(doubts[at] @ counts) / noise)
            if given is None:
                variances[at] = (effects[at] @ effects[at] + 1e-4 * start) / (n_free + 0.1)
        if given is None:
            noise = (weights @ rest**2 + prior**2 / 10) / max(len(sizes) - used, len(sizes) / 10, 1)
    return _Effects(mean, effects, doubts, variances, noise)


def _cross_validated(
    codes: np.ndarray, n_values: np.ndarray, sizes: np.ndarray, prior: float, model: _Effects
) -> np.ndarray:
    """Each unit's residual when it is left out, less the share that its effects' doubts explain."""
    folds, residuals = np.arange(len(sizes)) % _FOLDS, np.zeros(len(sizes))
    for fold in range(min(_FOLDS, len(sizes)) if len(sizes) > 1 else 0):
        out = folds == fold
        rest = _fit_effects(codes[:, ~out], n_values, sizes[~out], prior, model)
        centre, doubts = rest.predict(codes[:, out])
        residuals[out] = (sizes[out] - centre) / np.sqrt(1 + doubts.sum(0) / model.noise)
    return residuals


def _shared_movement(y: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(F,) By label, how far the (n, T) outcomes of units that share it move together."""
    moves = robust.tamed(y.T) - robust.mean(y.T)
    moves /= np.sqrt(robust.mean(moves**2)) + 1e-300
    moves = np.nan_to_num(moves - robust.mean(moves, 1)[:, None]).T
    total, found = (moves**2).sum() + 1e-300, np.zeros(len(codes))
    for at, own in enumerate(codes):
        sums, counts = pd.DataFrame(moves).groupby(own).sum().to_numpy(), np.bincount(own)
        found[at] = ((sums**2).sum() / total - 1) * len(own) / (counts @ (counts - 1))
    return found.clip(0, 1)


def _shrunk_quantiles(residuals: np.ndarray, sd: float) -> np.ndarray:
    """Quantiles at the `RESIDUAL_SCORES`, shrunk to a normal's, whose sd is shrunk to `sd`."""
    n = len(residuals)
    sd = np.sqrt((residuals @ residuals + 2 * sd**2) / (n + 2))
    found = np.interp(ndtr(RESIDUAL_SCORES), np.arange(1, n + 1) / (n + 1), np.sort(residuals))
    return (n * found + 10 * sd * RESIDUAL_SCORES) / (n + 10)


def _named_size(sizes: np.ndarray, sd: float, scale: Scale) -> tuple[float, float]:
    """The centre that keeps the named units' mean, and the sd of one unit around their true centre.

    That sd pools their own spread with that of units that share their labels.
    """
    prior = min(sd, _NAMED_SD / np.sqrt(2)) if scale.is_relative else sd
    variance = (len(sizes) * sizes.var() + 2 * prior**2) / (len(sizes) + 1)
    if not scale.is_relative:
        return sizes.mean(), np.sqrt(variance)
    mean = np.logaddexp.reduce(sizes) - np.log(len(sizes))
    return mean - variance * (1 + 1 / len(sizes)) / 2, np.sqrt(variance)


def adapted_plans(plans: np.ndarray, ahead: np.ndarray, past: np.ndarray) -> np.ndarray:
    """(n, H, p) The launches' `plans` as regressors of analogues, with (n, T, p) `past` ones.

    An analogue's response is known only over its own range, so a plan is clipped to that. One whose
    mean lies outside it, as the price of a larger pack would, is first moved to the analogue's own
    mean. Where the plan is blank, the analogue keeps its own values `ahead`.
    """
    seen = np.concatenate([past, ahead], 1)
    low, high = np.fmin.reduce(seen, 1)[:, None], np.fmax.reduce(seen, 1)[:, None]
    mean, usual = robust.mean(plans, 1)[:, None], robust.mean(seen, 1)[:, None]
    moved = (plans + np.where((mean < low) | (mean > high), usual - mean, 0.0)).clip(low, high)
    return np.where(np.isnan(moved), ahead, moved)


# Units that have long been at 0.


_LEAST_RUN, _CHANCE = 8, 1e-3


def is_dormant(panel: Panel) -> np.ndarray:
    """(N,) Whether a unit's amounts end in a run of zeros that is too long to be chance.

    The chance is from its own earlier share of zeros or, if it was always 0, from the other units'.
    """
    in_run = _last_zeros(panel.y)
    if (run := in_run.sum(1)).max() < _LEAST_RUN or Scale.of(panel).kind not in ("amount", "log1p"):
        return np.zeros(len(run), bool)
    is_active = (np.abs(panel.y) > 0).cumsum(1) > 0
    zeros, seen = ((one & is_active & ~in_run).sum(1) for one in (panel.y == 0, ~np.isnan(panel.y)))
    share = (zeros + (zeros.sum() + 0.5) / (seen.sum() + 1)) / (seen + 1)
    return (run >= _LEAST_RUN) & (run * np.log(share) < np.log(_CHANCE))


def dormant_plans(
    panel: Panel, units: np.ndarray, plans: np.ndarray, columns: Sequence[int] | np.ndarray
) -> np.ndarray:
    """(M, H, p) Some units' `plans`, with those of dormant units set to their values at rest.

    No price moves what is not on sale. But a regressor may be why a unit is at 0, as ``open = 0``
    is. So a plan stands if it leaves a value of 0 or 1 at which the whole panel is nearly always 0.
    """
    rows = np.flatnonzero(is_dormant(panel)[units])
    if not len(rows) or not len(columns):
        return plans
    x, is_known = panel.x[..., columns], ~np.isnan(panel.y)
    past, is_held = x[units[rows]], np.ones(len(rows), bool)
    for value in 0, 1:
        is_there = (x == value) & is_known[..., None]
        closes = is_there[panel.y == 0].sum(0) > 0.95 * is_there.sum((0, 1))
        leaves = (past[:, -1] == value) & (np.abs(plans[rows] - value) > 0).any(1)
        is_held &= ~(closes & leaves).any(1)
    in_run = _last_zeros(panel.y[units[rows]])[..., None]
    # The middle value, not a mean of two, so that a flag stays a flag.
    ordered = np.sort(np.where(in_run, past, np.nan), 1)
    rest = np.take_along_axis(ordered, (~np.isnan(ordered)).sum(1, keepdims=True) // 2, 1)
    rest = np.where(np.isnan(rest), robust.filled(x.swapaxes(0, 1))[-1, units[rows], None], rest)
    plans = plans.copy()
    plans[rows[is_held]] = rest[is_held]
    return plans


def _last_zeros(y: np.ndarray) -> np.ndarray:
    """(N, T) The zeros after each unit's last other outcome."""
    return (y == 0) & ~np.logical_or.accumulate(np.abs(y[:, ::-1]) > 0, 1)[:, ::-1]
