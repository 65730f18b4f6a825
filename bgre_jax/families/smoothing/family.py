"""Grouped smoothing as a `Family`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from bgre_jax._runtime import robust
from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.tracing import power_of_two_above
from bgre_jax.core.link import IDENTITY, Link
from bgre_jax.core.state import State
from bgre_jax.families.base import Family, FittedRows, Groups, Origins, Parameters, Posterior
from bgre_jax.families.smoothing.filter import (
    DF,
    N_RULES,
    Rules,
    expected_step,
    log_likelihoods,
    rule_bank,
    tracks,
)
from bgre_jax.families.smoothing.forms import (
    Background,
    Footing,
    History,
    Norms,
    Slopes,
    learn_background,
    season_length,
    standardise,
)
from bgre_jax.families.smoothing.predictive import (
    Beliefs,
    Limited,
    SmoothingPredictive,
    learn_corrections,
)
from bgre_jax.families.smoothing.sampler import (
    Constants,
    SmoothingSampler,
    SmoothingStructure,
    SmoothingTarget,
    build_target,
)
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.density import partition_values
from bgre_jax.models.grouping import Grouping, link_arrays, read_grouping
from bgre_jax.models.hyperpriors import partition_constants
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes, link_of, since_launch, support_of
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.problem import partition_of
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted
from bgre_jax.panel.sample import select_sample
from bgre_jax.reports import wording

# --------------------------------------------------------------------------------------------------
# From a panel to the posterior of its groups, and from their draws to beliefs about a unit.


TEMPER = 0.5
"""The power of the likelihood. No rule is true, and at full power a unit would trust just one."""

RULES_AT_ONCE = 128
_MOST_PERIODS = 800


class SmoothingDesign(NamedTuple):
    """All that was learned from a panel of n units, apart from the draws.

    Attributes
    ----------
    steps : (T,)
        The calendar steps that were fitted.
    history, background, rules
    liked : (R,)
        Each rule's posterior probability for a unit on its own, averaged over the units.
    told : (n, P)
        What a known grouping or a table says of each unit's group.
    doubt
        The weight of `liked` beside the groups' rules. It is 0 if the groups were given.
    is_log
        Whether the outcome is a log that the user may undo.
    link
        What limits the forecasts, if anything does.
    bounds
        The model's. Those that it leaves open are inferred at each forecast.
    """

    steps: np.ndarray
    history: History
    background: Background
    rules: Rules
    liked: np.ndarray
    told: np.ndarray
    doubt: float
    is_log: bool
    link: Link | None = None
    bounds: tuple[float | None, float | None] | None = None


def build_problem(
    series: Series, model: Model, prior: Prior, grouping: Grouping
) -> tuple[SmoothingTarget, SmoothingDesign, np.ndarray]:
    """See `Family.problem`."""
    units = np.flatnonzero(~np.isnan(series.y).all(1))
    require_memory(
        8 * len(units) * (8 * N_RULES + 6 * series.x[0].size),
        f"Smoothing {len(units):,} units",
        "Fit them in parts, or with fewer terms.",
    )
    length = season_length(series, model.season)
    history = history_of(series.of_units(units), length)
    background = learn_background(history, length)
    inputs, footing = standardise(history, background, background.shares)
    rules = rule_bank(seasonal=length > 1, may_log=background.is_positive and not series.is_log)
    fits = TEMPER * log_likelihoods(rules, inputs)

    known = np.zeros(len(series.y), int) if model.partition == "none" else grouping.known
    known = None if known is None else known[units].astype(np.int32)
    table = None if grouping.membership is None else grouping.membership[units]
    told = np.zeros((len(units), 0)) if table is None else table
    if known is not None:
        told = (known[:, None] == np.arange(known.max() + 1)).astype(float)
    n_named = model.groups if model.partition == "finite" else told.shape[1]
    partition = partition_of(model)
    constants = Constants(**partition_constants(in_force(prior), partition, len(units), n_named))
    shapes = TEMPER * footing.shape_evidence
    target = build_target(fits, shapes, partition, constants, known, table)
    dependence = link_arrays(grouping.links, units, len(series.y), len(target.data.active))
    target = target._replace(prior=constants._replace(dependence=dependence))
    steps, liked = series.steps[series.steps >= history.first_step], softmax(fits, 1).mean(0)
    doubt = 0.5 if known is None else 0.0
    design = SmoothingDesign(steps, history, background, rules, liked, told, doubt, series.is_log)
    return target, design._replace(link=link_of(model, series.y), bounds=model.bounds), units


def history_of(series: Series, length: int, ahead: np.ndarray | None = None) -> History:
    """The last periods of some series, gaps included, with the (n, H, p) regressors `ahead`.

    Zeros before a launch are no part of it.
    """
    first = max(int(series.steps[0]), int(series.steps[-1]) + 1 - max(_MOST_PERIODS, 4 * length))
    kept, n_periods = series.steps >= first, int(series.steps[-1]) + 1 - first
    y, x = (np.full((n_periods, len(one), *one.shape[2:]), np.nan) for one in series[:2])
    y[series.steps[kept] - first] = since_launch(series.y).T[kept]
    x[series.steps[kept] - first] = series.x.swapaxes(0, 1)[kept]
    if ahead is not None:
        x = np.concatenate([x, ahead.swapaxes(0, 1)])
    return History(y, robust.filled(x), first)


def beliefs_of(posterior: Posterior, told: np.ndarray) -> Beliefs:
    """What the draws say of units, given (n, P) chances of the named groups, which may all be 0.

    A unit without a named group expects each rule as often as the groups follow it. The groups
    settle on a few rules, and none of them is true, so those that units like alone stay in play.
    """
    design, states = posterior.design, posterior.draws.states
    trust = 1 - float(np.mean(states.get("distrust", 0.0)))
    told = trust * told[:, : design.told.shape[1]]
    chances = np.column_stack([told, 1 - told.sum(1)]).clip(0)

    def shares(drawn: Values, alone: np.ndarray) -> np.ndarray:
        named = [
            np.bincount(drawn[..., component].ravel(), None, len(alone))
            for component in range(told.shape[1])
        ]
        counts = np.array([*named, np.bincount(drawn.ravel(), states.sizes.ravel(), len(alone))])
        return (1 - design.doubt) * counts / counts.sum(1, keepdims=True) + design.doubt * alone

    by_rule, by_shape = (
        shares(states.rule, design.liked),
        shares(states.pattern, design.background.shares),
    )
    n_kept = len(design.liked) if design.doubt == 1 else RULES_AT_ONCE
    kept = np.argsort(-by_rule.max(0), kind="stable")[:n_kept]
    # A group that is known has already heard its unit.
    temper = np.where((chances[:, -1] == 0) & (design.doubt == 0), 0.0, TEMPER)
    rules = design.rules.take(kept)
    return Beliefs(
        design.background, rules, chances @ by_rule[:, kept], chances @ by_shape + 1e-9, temper
    )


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
    """(S, G, k) The means of (k, n) values in each group's component, for a few of the draws."""
    labels, is_known = groups.states.labels[:, : values.shape[1]], ~np.isnan(values)
    step, filled = -(-len(labels) * values.size // (64 * _VALUES_AT_ONCE)), np.nan_to_num(values)
    means = []
    for own, components in zip(labels[::step], groups.matches[::step], strict=True):
        is_member = (own == components[:, None]).astype(float)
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


# --------------------------------------------------------------------------------------------------
# Grouped smoothing as a `Family`.


class Smoothing(Family):
    """Grouped exponential smoothing. A unit's own past sets its level, so no prior is sampled."""

    records = (
        SmoothingStructure,
        Constants,
        SmoothingDesign,
        History,
        Background,
        Norms,
        Slopes,
        Rules,
    )
    sampler = SmoothingSampler()
    problem = staticmethod(build_problem)

    def mixes_quickly(self, model: Model) -> bool:
        return model.outcome == "continuous"

    def select(self, panel: Panel, model: Model) -> Selection:
        """No row is lost to a gap before it, or to a missing regressor."""
        check_outcomes(panel, model)
        x = robust.filled(panel.x.swapaxes(0, 1)).swapaxes(0, 1)
        sample = select_sample(replace(panel, x=x), lags=0, absorb_units=True)
        grouping = read_grouping(model, panel, sample.rows.sum(1) > 0)
        notes = [*sample.notes, *grouping.notes]
        is_lacking = np.isnan(panel.x[..., sample.columns])
        if (is_lacking & np.logical_or.accumulate(~is_lacking, 1) & sample.rows[..., None]).any():
            notes.append("Smoothing takes a missing regressor to stay at its last known value.")
        if model.season is True and panel.season_length == 1:
            length = season_length(series_of(panel, np.arange(0)), True)
            notes += [f"Took a season of {length} periods from the data."] * (length > 1)
        notes += support_notes(panel, model)
        return Selection(sample.columns, grouping, tuple(notes))

    def predictive(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = 0
    ) -> Predictive:
        """Nothing is simulated, and the components are always few."""
        design, is_fitted = posterior.design, origins.fitted >= 0
        told = design.told[origins.fitted] * is_fitted[:, None]
        if origins.membership is not None:
            told[~is_fitted] = origins.membership[~is_fitted, : told.shape[1]]
        horizon, step = origins.regressors.shape[1], (design.link or IDENTITY).step
        corrections = learn_corrections(
            design.history, beliefs_of(posterior, design.told), horizon, step
        )
        history = history_of(origins.series, len(design.background.shapes), origins.regressors)
        beliefs = beliefs_of(posterior, told)
        plain = SmoothingPredictive(
            history,
            beliefs,
            corrections,
            is_fitted,
            support_of(history.y.T, design.bounds),
            is_log=design.is_log,
            missed=origins.missed,
            step=step,
        )
        return plain if design.link is None else Limited(plain, design.link)

    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """A rule's setting, or a slope, is its mean over the units."""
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
            collinear=True,
            descriptive=_SETTINGS[:2],
            immediate=True,
        )

    def group_parameters(
        self, posterior: Posterior, groups: Groups, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """The effect and sigma are the members' mean last level and error scale."""
        design, states = posterior.design, groups.states
        levels, scales = _typical(posterior, states)
        rules = design.rules.take(np.take_along_axis(states.rule, groups.matches, 1))
        means = _group_means(
            groups, np.stack([robust.last_known(one)[-1] for one in (levels, scales)])
        )
        return {"effect": means[..., 0], "sigma": means[..., 1]} | {
            name: getattr(rules, name) for name in _SETTINGS
        }

    def group_effects(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """They are the members' mean levels, each held where its unit is not seen."""
        design, levels = posterior.design, robust.filled(_typical(posterior, groups.states)[0])
        return _group_means(groups, levels[design.steps - design.history.first_step])

    def mean_effects(self, posterior: Posterior, states: State) -> np.ndarray:
        design = posterior.design
        return robust.mean(_typical(posterior, states)[0], 1)[
            design.steps - design.history.first_step
        ]

    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        """The intercept is the last level."""
        rules = posterior.design.rules.take(_rules_of(states, units))
        levels = np.concatenate(
            [course.level[-1] for _, course in _courses(posterior, states, units, last=True)]
        )
        own = np.stack([levels.T, rules.rho], -1)
        return np.concatenate(
            [own, _slope_draws(rules.logged, *_slopes(posterior, units, panel=False))], -1
        )

    def fitted_rows(
        self, posterior: Posterior, series: Series, states: State
    ) -> Iterator[FittedRows]:
        """Under a rule in logs, the distribution is that of the tangent at its median."""
        history, n_draws = posterior.design.history, len(states.clock)
        for units, course in _courses(posterior, states, slice(None)):
            known = ~np.isnan(history.y[:, units])
            unit, period = np.nonzero((known & (known.cumsum(0) > 1)).T)
            weight, df = np.full(n_draws, 1 / n_draws), np.full(n_draws, float(DF))
            distribution = Mixture(
                weight, course.centre[period, unit], course.scale[period, unit], df
            )
            observed = history.y[period, units[unit]]
            yield FittedRows(
                posterior.units[units[unit]], history.first_step + period, observed, distribution
            )

    def group_words(
        self, posterior: Posterior, groups: Groups, panel: Panel
    ) -> dict[str, list[str]]:
        """They describe the mean of the group's rules, and its most probable season."""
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
                high, low = wording.period_names(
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

    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        design = posterior.design
        length, n_shapes = design.background.shapes.shape
        rules = f"{len(design.liked)}, equally probable; the likelihood has the power {TEMPER:g}"
        season = f"{length} periods; shapes to choose from: {n_shapes}" if length > 1 else "none"
        return {"rules": rules, "season": season}
