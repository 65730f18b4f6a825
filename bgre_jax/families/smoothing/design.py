"""From a panel to the posterior of its groups, and from their draws to beliefs about a unit."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bgre_jax._runtime import robust
from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.limits import require_memory
from bgre_jax.core.link import Link
from bgre_jax.families.base import Posterior
from bgre_jax.families.smoothing.filter import N_RULES, Rules, log_likelihoods, rule_bank
from bgre_jax.families.smoothing.forms import Background, History, learn_background, standardise
from bgre_jax.families.smoothing.predictive import Beliefs
from bgre_jax.families.smoothing.sampler import Constants, SmoothingTarget, build_target
from bgre_jax.families.smoothing.seasons import season_length
from bgre_jax.models.assembly import partition_of
from bgre_jax.models.bounds import since_launch
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.hyperpriors import partition_constants
from bgre_jax.models.links import link_arrays
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import link_of
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.series import Series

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
    ties = link_arrays(grouping.links, units, len(series.y), len(target.data.active))
    target = target._replace(prior=constants._replace(ties=ties))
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
    trust = 1.0 if states.distrust is None else 1 - float(states.distrust.mean())
    told = trust * told[:, : design.told.shape[1]]
    chances = np.column_stack([told, 1 - told.sum(1)]).clip(0)

    def shares(drawn: Values, alone: np.ndarray) -> np.ndarray:
        named = [
            np.bincount(drawn[..., slot].ravel(), None, len(alone)) for slot in range(told.shape[1])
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
