"""What the draws of grouped smoothing say of rules, groups, units and fitted rows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from bgre_jax._runtime import robust
from bgre_jax._runtime.padding import power_of_two_above
from bgre_jax.core.state import State
from bgre_jax.families.base import FittedRows, Groups, Parameters, Posterior
from bgre_jax.families.smoothing.design import RULES_AT_ONCE, TEMPER, beliefs_of
from bgre_jax.families.smoothing.filter import DF, Rules, expected_step, tracks
from bgre_jax.families.smoothing.forms import Footing
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.bounds import since_launch, support_of
from bgre_jax.models.names import partition_values
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted
from bgre_jax.reports.content import periods

# --------------------------------------------------------------------------------------------------
# What the draws of grouped smoothing say of rules, groups, units and fitted rows.


_SETTINGS = (
    "rho",
    "level_gain",
    "trend_gain",
    "damping",
    "pull",
    "season_gain",
    "scale_gain",
    "logged",
)
_VALUES_AT_ONCE = 2**22


class _Course(NamedTuple):
    """(T, n, S) Some units under their rule in each draw, in the outcome's units.

    `level` is that after each period, without the season. `centre` and `scale` are those of the
    period's forecast from the one before.
    """

    level: np.ndarray
    centre: np.ndarray
    scale: np.ndarray


def parameters(posterior: Posterior, regressors: list[str]) -> Parameters:
    """See `Family`. A rule's setting, or a slope, is its mean over the units."""
    design, states = posterior.design, posterior.draws.states
    shares = states.sizes / len(posterior.units)
    found = {
        name: (getattr(design.rules, name)[states.rule] * shares).sum(-1).round(12)
        for name in _SETTINGS
    }
    means, sds = (values.mean(0) for values in _slopes(posterior, slice(None), panel=True))
    names, slopes = _slope_names(regressors), _slope_draws(found["logged"], means, sds)
    first = {"rho": found["rho"]} | dict(zip(names, np.moveaxis(slopes, -1, 0), strict=True))
    return Parameters(
        first
        | found
        | partition_values(
            posterior.structure.partition,
            posterior.draws.states,
            posterior.prior,
            len(posterior.units),
        ),
        list(first),
        tangled=True,
        descriptive=_SETTINGS[:2],
        immediate=True,
    )


def group_parameters(
    posterior: Posterior, groups: Groups, regressors: list[str]
) -> dict[str, np.ndarray]:
    """See `Family`. The effect and sigma are the members' mean last level and error scale."""
    design, states = posterior.design, groups.states
    levels, scales = _typical(posterior, states)
    rules = design.rules.take(np.take_along_axis(states.rule, groups.matches, 1))
    means = _group_means(groups, np.stack([robust.last_known(one)[-1] for one in (levels, scales)]))
    return {"effect": means[..., 0], "sigma": means[..., 1]} | {
        name: getattr(rules, name) for name in _SETTINGS
    }


def group_effects(posterior: Posterior, groups: Groups) -> np.ndarray:
    """See `Family`. They are the members' mean levels, each held where its unit is not seen."""
    design, levels = posterior.design, robust.filled(_typical(posterior, groups.states)[0])
    return _group_means(groups, levels[design.steps - design.history.first_step])


def mean_effects(posterior: Posterior, states: State) -> np.ndarray:
    """See `Family`."""
    design = posterior.design
    return robust.mean(_typical(posterior, states)[0], 1)[design.steps - design.history.first_step]


def unit_coefficients(posterior: Posterior, states: State, units: np.ndarray) -> np.ndarray:
    """See `Family`. The intercept is the last level."""
    rules = posterior.design.rules.take(_rules_of(states, units))
    levels = np.concatenate(
        [course.level[-1] for _, course in _courses(posterior, states, units, last=True)]
    )
    own = np.stack([levels.T, rules.rho], -1)
    return np.concatenate(
        [own, _slope_draws(rules.logged, *_slopes(posterior, units, panel=False))], -1
    )


def fitted_rows(posterior: Posterior, series: Series, states: State) -> Iterator[FittedRows]:
    """See `Family`. Under a rule in logs, the law is that of the tangent at its median."""
    history, n_draws = posterior.design.history, len(states.clock)
    for units, course in _courses(posterior, states, slice(None)):
        known = ~np.isnan(history.y[:, units])
        unit, period = np.nonzero((known & (known.cumsum(0) > 1)).T)
        weight, df = np.full(n_draws, 1 / n_draws), np.full(n_draws, float(DF))
        law = Mixture(weight, course.centre[period, unit], course.scale[period, unit], df)
        observed = history.y[period, units[unit]]
        yield FittedRows(posterior.units[units[unit]], history.first_step + period, observed, law)


def _rules_of(states: State, units: np.ndarray) -> np.ndarray:
    """(S, n) The rule of each unit's group."""
    return np.take_along_axis(states.rule, np.asarray(states.labels[:, units], int), 1)


def _courses(
    posterior: Posterior, states: State, chosen: np.ndarray | slice, *, last: bool = False
) -> Iterator[tuple[np.ndarray, _Course]]:
    """A few of the chosen units at a time, with their course: in all periods, or the `last`."""
    design, units = posterior.design, np.arange(len(posterior.units))[chosen]
    history, used = design.history.of_units(units), np.unique(states.rule[states.sizes > 0])
    rules = design.rules.take(np.resize(used, power_of_two_above(max(len(used), RULES_AT_ONCE))))
    inputs, footing = beliefs_of(posterior, design.told[units]).read(history)
    periods = np.arange(len(history.y))[-1 if last else 0 :]
    for tile, track, seasons in tracks(rules, inputs):
        which = np.searchsorted(used, _rules_of(states, units[tile]).T)
        own, form = rules.take(which), rules.logged[which].astype(int)
        at = np.arange(len(which))[:, None]
        before = [values[periods - 1][:, at, which] for values in track[:5]]
        z = before[0] + expected_step(own, *before[:4]) + seasons[periods][:, at, which]
        part = Footing(*(values[tile] for values in footing))
        x, after = history.x[periods, tile], np.asarray(track.level)[periods][:, at, which]
        (centre, slope), (level, _) = part.outcomes(z, x, form), part.outcomes(after, x, form)
        has_begun = (~np.isnan(history.y[:, tile])).cumsum(0)[periods, :, None] > 0
        yield units[tile], _Course(np.where(has_begun, level, np.nan), centre, slope * before[4])


def _typical(posterior: Posterior, states: State) -> tuple[np.ndarray, np.ndarray]:
    """(T, n) The units' levels and error scales where they are seen, averaged over draws."""
    few = jax.tree.map(lambda values: values[:: -(-len(states.clock) // 32)], states)
    parts = [
        (one.level.mean(-1), one.scale.mean(-1)) for _, one in _courses(posterior, few, slice(None))
    ]
    is_known = ~np.isnan(posterior.design.history.y)
    levels, scales = (
        np.where(is_known, np.concatenate(some, 1), np.nan) for some in zip(*parts, strict=True)
    )
    return levels, scales


def _group_means(groups: Groups, values: np.ndarray) -> np.ndarray:
    """(S, G, k) The means of (k, n) values in each group's slot, for a few of the draws."""
    labels, is_known = groups.states.labels[:, : values.shape[1]], ~np.isnan(values)
    step, filled = -(-len(labels) * values.size // (64 * _VALUES_AT_ONCE)), np.nan_to_num(values)
    means = []
    for own, slots in zip(labels[::step], groups.matches[::step], strict=True):
        is_member = (own == slots[:, None]).astype(float)
        counts = is_member @ is_known.T
        means.append(is_member @ filled.T / np.where(counts > 0, counts, np.nan))
    found = np.array(means)
    return np.where(np.isnan(found), robust.mean(found), found)


def _slopes(
    posterior: Posterior, units: np.ndarray | slice, *, panel: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, p) By form, slopes at each unit's usual outcome, and its errors or the panel's."""
    design = posterior.design
    history = design.history.of_units(units)
    if not history.x.shape[2]:
        return np.zeros((1, 2, 0)), np.zeros((1, 2, 0))
    footing = beliefs_of(posterior, design.told[units]).read(history)[1]
    size = np.nan_to_num(robust.median(history.y) + footing.shift, nan=1.0)
    factor = np.stack([np.ones_like(size), size], 1)[..., None]
    errors = (
        np.array([norms.slopes.error for norms in design.background.norms])
        if panel
        else footing.slope_errors
    )
    return factor * footing.slopes, factor * errors


def _slope_draws(logged: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Slopes from their normal approximation, given the share of rules in logs in each draw."""
    shares = np.stack([1 - logged, logged], -1)[..., None]
    noise = np.random.default_rng(0).standard_normal((*logged.shape, means.shape[-1]))
    return (shares * means).sum(-2) + noise * (shares * sds).sum(-2)


def _slope_names(regressors: list[str]) -> list[str]:
    taken = {
        *_SETTINGS,
        "intercept",
        "n_groups",
        "n_large_groups",
        "concentration",
        "distrust",
        "chain",
        "draw",
    }
    return [f"{name} (slope)" if name in taken else name for name in regressors]


# --------------------------------------------------------------------------------------------------
# Grouped smoothing in words: how each group moves, and what was assumed.


def group_words(posterior: Posterior, groups: Groups, panel: Panel) -> dict[str, list[str]]:
    """See `Family`. They describe the mean of the group's rules, and its most probable season."""
    design, states = posterior.design, groups.states
    drawn, patterns = (
        np.take_along_axis(one, groups.matches, 1).T for one in (states.rule, states.pattern)
    )
    shapes, last = design.background.shapes, design.steps[-1]
    sentences = []
    for own, pattern in zip(drawn, patterns, strict=True):
        rules, season = design.rules.take(own), "no season"
        if np.mean(rules.borrowed + rules.season_gain > 0) > 0.5:
            shape = shapes[:, np.bincount(pattern).argmax()]
            high, low = periods.names(
                panel, last - (last - np.array([shape.argmax(), shape.argmin()])) % len(shape)
            )
            shared = f"season highest as in {high} and lowest as in {low}"
            season = shared if rules.borrowed.mean() > 0.5 else "each unit has its own season"
            season += ", changing over time" * bool(rules.season_gain.mean() > 0.12)
        size = (
            "changes in percent"
            if rules.logged.mean() > 0.5 or design.is_log
            else "changes in amounts"
        )
        sentences.append("; ".join([_level(rules), _trend(rules), season, size]))
    return {"dynamics": sentences}


def describe_prior(posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
    """See `Family`."""
    design = posterior.design
    length, n_shapes = design.background.shapes.shape
    return {
        "rules": f"{len(design.liked)}, equally probable; the likelihood has the power {TEMPER:g}",
        "season": f"{length} periods; shapes to choose from: {n_shapes}" if length > 1 else "none",
    }


def support_notes(panel: Panel, model: Model) -> list[str]:
    """A note on any inferred limit that forecasts keep to, but for a floor at 0."""
    floor, ceiling, direction = support_of(since_launch(panel.y), model.bounds)
    limits = [
        f"never {verb} for {count(int((direction == sign).sum()), 'unit')}"
        for sign, verb in ((1, "falls"), (-1, "rises"))
        if (direction == sign).any()
    ]
    for words, ends in ("at least", floor[direction <= 0]), ("at most", ceiling[direction >= 0]):
        limits += [f"is {words} {end:g}" for end in np.unique(ends[np.isfinite(ends)]) if end]
    return [
        f"The data show that {quoted(panel.outcome)} {' and '.join(limits)}, and forecasts keep to "
        "that. To lift every bound, give the model's replace() outcome='continuous', or use "
        "--outcome continuous."
    ] * bool(limits)


def _level(rules: Rules) -> str:
    if rules.rho.mean() < 0.93:
        return "level returns to its mean"
    words = (
        "steady level, with noise around it",
        "level shifts gradually",
        "level follows the latest value",
    )
    return words[np.searchsorted([0.22, 0.65], rules.level_gain.mean())]


def _trend(rules: Rules) -> str:
    if np.mean(rules.level_gain * rules.trend_gain) > 0.05:
        return "recent trend " + ("carries on" if rules.damping.mean() > 0.8 else "fades quickly")
    words = "no trend", "part of the long-run trend carries on", "steady long-run trend"
    return words[np.searchsorted([0.25, 0.7], rules.pull.mean())]
