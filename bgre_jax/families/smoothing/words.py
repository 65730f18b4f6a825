"""Grouped smoothing in words: how each group moves, and what was assumed."""

import numpy as np

from bgre_jax.families.base import Groups, Posterior
from bgre_jax.families.smoothing.design import TEMPER
from bgre_jax.families.smoothing.rules import Rules
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes.bounds import since_launch, support_of
from bgre_jax.models.prior import Prior
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted
from bgre_jax.reports.content import periods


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
