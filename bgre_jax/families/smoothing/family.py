"""Grouped exponential smoothing as a `Family`. The package's docstring has the model.

`build_problem` tabulates the tempered likelihoods for the sampler, `unit_priors` turns its draws
into the priors from which units are forecast, and the rest makes a fit's tables.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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
from bgre_jax.families.history import History, select_every_row
from bgre_jax.families.quantiles import LimitedPredictive
from bgre_jax.families.smoothing import density, forms, predictive, sampler
from bgre_jax.families.smoothing import filter as ets
from bgre_jax.families.smoothing.filter import ParameterSets
from bgre_jax.families.smoothing.forms import PanelStatistics, season_length
from bgre_jax.families.smoothing.predictive import UnitPriors
from bgre_jax.families.smoothing.projection import project
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.density import partition_values
from bgre_jax.models.grouping import Grouping, link_arrays
from bgre_jax.models.hyperpriors import partition_constants
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import link_of, support_of
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.problem import partition_of
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel
from bgre_jax.reports import wording

TEMPERING = 0.5
"""The power of the tempered likelihood. At 1, a single misspecified set would take all weight."""

_FORECAST_SETS = 128
_MOST_PERIODS = 800


class SmoothingDesign(NamedTuple):
    """All that a fit of n units keeps, apart from the draws.

    Attributes
    ----------
    steps : (T,)
        The calendar steps that were fitted.
    history, pooled, parameter_sets
        The data, the estimates pooled over units, and the R candidate sets.
    individual_shares : (R,)
        Each set's posterior probability for a unit fitted alone, averaged over the units.
    membership : (n, P)
        Each unit's prior probability of each named group, from known labels or a table.
    individual_weight
        The weight of `individual_shares` against the groups' draws. 0 if groups are known.
    is_log
        Whether the outcome is a log that the user may undo.
    link
        The map that clips and rounds the forecasts of a limited outcome, or None.
    bounds
        The bounds that the model states. Any that it leaves open are inferred at each forecast.
    """

    steps: np.ndarray
    history: History
    pooled: PanelStatistics
    parameter_sets: ParameterSets
    individual_shares: np.ndarray
    membership: np.ndarray
    individual_weight: float
    is_log: bool
    link: Link | None = None
    bounds: tuple[float | None, float | None] | None = None


def build_problem(
    series: Series, model: Model, prior: Prior, grouping: Grouping
) -> tuple[sampler.SmoothingTarget, SmoothingDesign, np.ndarray]:
    """Standardise the panel and tabulate its tempered likelihoods. See `Family.problem`."""
    units = np.flatnonzero(~np.isnan(series.y).all(1))
    require_memory(
        8 * len(units) * (8 * ets.N_SETS + 6 * series.x[0].size),
        f"Smoothing {len(units):,} units",
        "Fit them in parts, or with fewer terms.",
    )
    history, pooled, sets, _, scaling, fits = _tabulate(series, model, units)

    known = np.zeros(len(series.y), int) if model.partition == "none" else grouping.known
    known = None if known is None else known[units].astype(np.int32)
    table = None if grouping.membership is None else grouping.membership[units]
    membership = np.zeros((len(units), 0)) if table is None else table
    if known is not None:
        membership = (known[:, None] == np.arange(known.max() + 1)).astype(float)
    n_named = model.groups if model.partition == "finite" else membership.shape[1]
    partition = partition_of(model)
    constants = sampler.Constants(
        **partition_constants(in_force(prior), partition, len(units), n_named)
    )
    shapes = TEMPERING * scaling.shape_log_likelihood
    target = sampler.build_target(fits, shapes, partition, constants, known, table)
    dependence = link_arrays(grouping.links, units, len(series.y), len(target.data.active))
    target = target._replace(prior=constants._replace(dependence=dependence))
    design = SmoothingDesign(
        steps=series.steps[series.steps >= history.first_step],
        history=history,
        pooled=pooled,
        parameter_sets=sets,
        individual_shares=softmax(fits, 1).mean(0),
        membership=membership,
        individual_weight=0.5 if known is None else 0.0,
        is_log=series.is_log,
        link=link_of(model, series.y),
        bounds=model.bounds,
    )
    return target, design, units


def _tabulate(
    series: Series, model: Model, units: np.ndarray
) -> tuple[History, PanelStatistics, ParameterSets, ets.Inputs, forms.Scaling, np.ndarray]:
    """Standardise some units, and find their (n, R) tempered log likelihoods under the sets."""
    length = season_length(series, model.season)
    history = history_of(series.of_units(units), length)
    pooled = forms.panel_statistics(history, length)
    inputs, scaling = forms.standardise(history, pooled, pooled.shares)
    sets = ets.candidate_sets(seasonal=length > 1, may_log=pooled.is_positive and not series.is_log)
    return history, pooled, sets, inputs, scaling, TEMPERING * ets.log_likelihoods(sets, inputs)


def history_of(series: Series, length: int, ahead: np.ndarray | None = None) -> History:
    """The periods that smoothing reads, for a season of this length. See `History.of`."""
    return History.of(series, max(_MOST_PERIODS, 4 * length), ahead)


def unit_priors(posterior: Posterior, membership: np.ndarray) -> UnitPriors:
    """The priors for forecasting units, given (n, P) probabilities of named groups, perhaps all 0.

    For a unit outside the named groups, a set's probability is the posterior share of units that
    use it. That concentrates on a few sets, none of them true, so it is mixed with the shares that
    units would give the sets if fitted alone.
    """
    design, states = posterior.design, posterior.draws.states
    weight, reliability = design.individual_weight, 1 - float(np.mean(states.get("distrust", 0.0)))
    membership = reliability * membership[:, : design.membership.shape[1]]
    chances = np.column_stack([membership, 1 - membership.sum(1)]).clip(0)

    def shares(drawn: Values, alone: np.ndarray) -> np.ndarray:
        components = range(membership.shape[1])
        named = [np.bincount(drawn[..., one].ravel(), None, len(alone)) for one in components]
        counts = np.array([*named, np.bincount(drawn.ravel(), states.sizes.ravel(), len(alone))])
        return (1 - weight) * counts / counts.sum(1, keepdims=True) + weight * alone

    by_set = shares(states.parameter_set, design.individual_shares)
    by_shape = shares(states.season_shape, design.pooled.shares)
    n_kept = len(design.individual_shares) if weight == 1 else _FORECAST_SETS
    kept = np.argsort(-by_set.max(0), kind="stable")[:n_kept]
    # With known groups, omit the unit's likelihood, which would count twice.
    tempering = np.where((chances[:, -1] == 0) & (weight == 0), 0.0, TEMPERING)
    sets, shapes = design.parameter_sets.take(kept), chances @ by_shape + 1e-9
    return UnitPriors(design.pooled, sets, chances @ by_set[:, kept], shapes, tempering)


def forecaster(posterior: Posterior, horizon: int) -> Callable[[Origins], Predictive]:
    """Learn the recalibration for a horizon, and return a function that forecasts with it."""
    design = posterior.design
    step = (design.link or IDENTITY).step
    recalibrations = predictive.learn_recalibration(
        design.history, unit_priors(posterior, design.membership), horizon, step
    )

    def forecast(origins: Origins) -> Predictive:
        is_fitted = origins.fitted >= 0
        membership = design.membership[origins.fitted] * is_fitted[:, None]
        if origins.membership is not None:
            membership[~is_fitted] = origins.membership[~is_fitted, : membership.shape[1]]
        history = history_of(origins.series, len(design.pooled.shapes), origins.regressors)
        plain = predictive.SmoothingPredictive(
            history,
            unit_priors(posterior, membership),
            recalibrations,
            is_fitted,
            support_of(history.y.T, design.bounds),
            is_log=design.is_log,
            missed=origins.missed,
            step=step,
        )
        return plain if design.link is None else LimitedPredictive(plain, design.link)

    return forecast


def past_forecasts(series: Series, model: Model, ages: np.ndarray, horizon: int) -> np.ndarray:
    """(H, O, n) Point forecasts from origins `ages` periods before the last, with no groups."""
    n_units = len(series.y)
    history, _, sets, inputs, scaling, fits = _tabulate(series, model, np.arange(n_units))
    shares = softmax(fits, 1).mean(0)
    kept = np.argsort(-shares, kind="stable")[:_FORECAST_SETS]
    log_prior = np.tile(np.log(shares[kept] + 1e-300), (n_units, 1))
    x = np.pad(history.x, [(0, horizon), (0, 0), (0, 0)], "edge")
    origins, tempering = len(history.y) - 1 - ages, np.full(n_units, TEMPERING)
    return project(sets.take(kept), log_prior, inputs, scaling, x, origins, tempering).centre


# The tables of a fit.

_WEIGHTS = ("level_gain", "trend_gain", "damping", "pull", "season_gain", "scale_gain")
_COLUMNS = ("persistence", *_WEIGHTS, "logged")


def _columns(sets: ParameterSets, indices: Values) -> dict[str, np.ndarray]:
    """Some sets' parameters by their names in tables, with ``pull`` and ``persistence``."""
    fields = sets._asdict() | {"pull": sets.drift_weight, "persistence": sets.rho}
    return {name: fields[name][indices] for name in _COLUMNS}


class _Fitted(NamedTuple):
    """(T, n, S) Some units' fitted paths under their parameter set in each draw, in outcome units.

    `level` is the level after each period, without the season. `centre` and `scale` describe the
    one-step forecast of that period.
    """

    level: np.ndarray
    centre: np.ndarray
    scale: np.ndarray


def _sets_of(states: State, units: np.ndarray) -> np.ndarray:
    """(S, n) The index of the parameter set of each unit's group."""
    return np.take_along_axis(states.parameter_set, np.asarray(states.labels[:, units], int), 1)


def _fitted_paths(
    posterior: Posterior, states: State, chosen: np.ndarray | slice, *, last: bool = False
) -> Iterator[tuple[np.ndarray, _Fitted]]:
    """Yield batches of the chosen units with their fitted paths, or only the `last` period's."""
    design, units = posterior.design, np.arange(len(posterior.units))[chosen]
    history = design.history.of_units(units)
    used = np.unique(states.parameter_set[states.sizes > 0])
    n_sets = power_of_two_above(max(len(used), _FORECAST_SETS))
    sets = design.parameter_sets.take(np.resize(used, n_sets))
    inputs, scaling = unit_priors(posterior, design.membership[units]).standardise(history)
    periods = np.arange(len(history.y))[-1 if last else 0 :]
    for tile, filtered, seasons in ets.filter_states(sets, inputs):
        which = np.searchsorted(used, _sets_of(states, units[tile]).T)
        own, form = sets.take(which), sets.logged[which].astype(int)
        at = np.arange(len(which))[:, None]
        before = [values[periods - 1][:, at, which] for values in filtered[:5]]
        z = before[0] + ets.expected_step(own, *before[:4]) + seasons[periods][:, at, which]
        part = scaling.of_units(tile)
        x, after = history.x[periods, tile], np.asarray(filtered.level)[periods][:, at, which]
        (centre, slope), (level, _) = part.outcomes(z, x, form), part.outcomes(after, x, form)
        has_begun = (~np.isnan(history.y[:, tile])).cumsum(0)[periods, :, None] > 0
        yield units[tile], _Fitted(np.where(has_begun, level, np.nan), centre, slope * before[4])


def _mean_paths(posterior: Posterior, states: State) -> tuple[np.ndarray, np.ndarray]:
    """(T, n) The posterior mean levels and error scales, NaN where the outcome is missing."""
    few = jax.tree.map(lambda values: values[:: -(-len(states.clock) // 32)], states)
    paths = (path for _, path in _fitted_paths(posterior, few, slice(None)))
    means = [np.stack([path.level.mean(-1), path.scale.mean(-1)]) for path in paths]
    levels, scales = np.where(np.isnan(posterior.design.history.y), np.nan, np.dstack(means))
    return levels, scales


def _slopes(
    posterior: Posterior, units: np.ndarray | slice, *, panel: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, p) Slopes by form at each unit's median outcome, with its errors or the `panel`'s."""
    design = posterior.design
    history = design.history.of_units(units)
    if not history.x.shape[2]:
        return np.zeros((1, 2, 0)), np.zeros((1, 2, 0))
    scaling = unit_priors(posterior, design.membership[units]).standardise(history)[1]
    size = np.nan_to_num(robust.median(history.y) + scaling.shift, nan=1.0)
    factor = np.stack([np.ones_like(size), size], 1)[..., None]
    panel_errors = np.array([stats.slopes.error for stats in design.pooled.by_form])
    errors = panel_errors if panel else scaling.slope_errors
    return factor * scaling.slopes, factor * errors


def _slope_draws(logged: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Draw slopes from their normal approximation, given each draw's share of sets in logs."""
    shares = np.stack([1 - logged, logged], -1)[..., None]
    noise = np.random.default_rng(0).standard_normal((*logged.shape, means.shape[-1]))
    return (shares * means).sum(-2) + noise * (shares * sds).sum(-2)


def _slope_names(regressors: list[str]) -> list[str]:
    """Name the slopes, with a suffix where a regressor's name is already a row of the summary."""
    taken = {*_COLUMNS, "rho", "intercept", "chain", "draw"}
    taken |= {"n_groups", "n_large_groups", "concentration", "distrust"}
    return [f"{name} (slope)" if name in taken else name for name in regressors]


def _describe_level(sets: ParameterSets) -> str:
    if sets.rho.mean() < 0.93:
        return "level returns to its mean"
    words = (
        "steady level, with noise around it",
        "level shifts gradually",
        "level follows the latest value",
    )
    return words[np.searchsorted([0.22, 0.65], sets.level_gain.mean())]


def _describe_trend(sets: ParameterSets) -> str:
    if np.mean(sets.level_gain * sets.trend_gain) > 0.05:
        return "recent trend " + ("carries on" if sets.damping.mean() > 0.8 else "fades quickly")
    words = "no trend", "part of the long-run trend carries on", "steady long-run trend"
    return words[np.searchsorted([0.25, 0.7], sets.drift_weight.mean())]


class Smoothing(Family):
    """Grouped exponential smoothing."""

    records = (
        *(sampler.SmoothingStructure, sampler.Constants, SmoothingDesign, ParameterSets),
        *(History, PanelStatistics, forms.FormStatistics, forms.Slopes),
    )
    sampler = sampler.SmoothingSampler()
    problem = staticmethod(build_problem)

    def density(
        self, series: Series, model: Model, prior: Prior, grouping: Grouping
    ) -> tuple[Any, Any, np.ndarray]:
        target, design, units = build_problem(series, model, prior, grouping)
        return density.density_target(target, design, TEMPERING), design, units

    def mixes_quickly(self, model: Model) -> bool:
        return model.outcome == "continuous"

    def select(self, panel: Panel, model: Model) -> Selection:
        selection = select_every_row(panel, model)
        is_sought = model.season is True and panel.season_length == 1
        length = season_length(series_of(panel, np.arange(0)), True) if is_sought else 1
        notes = [f"Took a season of {length} periods from the data."] * (length > 1)
        return selection._replace(notes=(*selection.notes, *notes))

    def predictive(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = 0
    ) -> Predictive:
        """Forecast without simulation and with few components, so `seed` and `most` are unused."""
        return forecaster(posterior, origins.regressors.shape[1])(origins)

    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """Report each smoothing parameter and each slope as its mean over the units."""
        design, states = posterior.design, posterior.draws.states
        shares = states.sizes / len(posterior.units)
        columns = _columns(design.parameter_sets, states.parameter_set)
        found = {name: (values * shares).sum(-1).round(12) for name, values in columns.items()}
        means, sds = (values.mean(0) for values in _slopes(posterior, slice(None), panel=True))
        names, slopes = _slope_names(regressors), _slope_draws(found["logged"], means, sds)
        first = {"persistence": found["persistence"]}
        first |= zip(names, np.moveaxis(slopes, -1, 0), strict=True)
        partition, n_units = posterior.structure.partition, len(posterior.units)
        draws = first | found | partition_values(partition, states, posterior.prior, n_units)
        descriptive = "persistence", "level_gain"
        return Parameters(
            draws, list(first), collinear=True, descriptive=descriptive, immediate=True
        )

    def group_parameters(
        self, posterior: Posterior, groups: Groups, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """Report the members' mean last level as ``effect``, and their error scale as ``sigma``."""
        design, (states, _, matches) = posterior.design, groups
        levels, scales = _mean_paths(posterior, states)
        drawn = np.take_along_axis(states.parameter_set, matches, 1)
        last = np.stack([robust.last_known(one)[-1] for one in (levels, scales)])
        effect, sigma = np.moveaxis(groups.means(last), -1, 0)
        return {"effect": effect, "sigma": sigma} | _columns(design.parameter_sets, drawn)

    def group_effects(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """Average the members' levels, carrying each over its unit's gaps."""
        design, levels = posterior.design, robust.filled(_mean_paths(posterior, groups.states)[0])
        return groups.means(levels[design.steps - design.history.first_step])

    def mean_effects(self, posterior: Posterior, states: State) -> np.ndarray:
        design, levels = posterior.design, _mean_paths(posterior, states)[0]
        return robust.mean(levels, 1)[design.steps - design.history.first_step]

    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        """Report a unit's last level as its intercept, then ``persistence`` and the slopes."""
        sets = posterior.design.parameter_sets.take(_sets_of(states, units))
        paths = _fitted_paths(posterior, states, units, last=True)
        levels = np.concatenate([path.level[-1] for _, path in paths])
        slopes = _slope_draws(sets.logged, *_slopes(posterior, units, panel=False))
        return np.dstack([levels.T, sets.rho, slopes])

    def fitted_rows(
        self, posterior: Posterior, series: Series, states: State
    ) -> Iterator[FittedRows]:
        """Give one-step Student forecasts. Those in logs are linearised at their median."""
        history, n_draws = posterior.design.history, len(states.clock)
        for units, path in _fitted_paths(posterior, states, slice(None)):
            known = ~np.isnan(history.y[:, units])
            unit, period = np.nonzero((known & (known.cumsum(0) > 1)).T)
            weight, df = np.full(n_draws, 1 / n_draws), np.full(n_draws, float(ets.DF))
            distribution = Mixture(weight, path.centre[period, unit], path.scale[period, unit], df)
            observed = history.y[period, units[unit]]
            yield FittedRows(
                posterior.units[units[unit]], history.first_step + period, observed, distribution
            )

    def group_words(
        self, posterior: Posterior, groups: Groups, panel: Panel
    ) -> dict[str, list[str]]:
        """Describe each group's posterior mean parameters and most probable seasonal shape."""
        design, states = posterior.design, groups.states
        drawn = np.take_along_axis(states.parameter_set, groups.matches, 1).T
        season_shapes = np.take_along_axis(states.season_shape, groups.matches, 1).T
        shapes, last = design.pooled.shapes, design.steps[-1]
        sentences = []
        for own, season_shape in zip(drawn, season_shapes, strict=True):
            sets, season = design.parameter_sets.take(own), "no season"
            if np.mean(sets.shared_season + sets.season_gain > 0) > 0.5:
                shape = shapes[:, np.bincount(season_shape).argmax()]
                extremes = np.array([shape.argmax(), shape.argmin()])
                high, low = wording.period_names(panel, last - (last - extremes) % len(shape))
                season = f"season highest as in {high} and lowest as in {low}"
                if sets.shared_season.mean() <= 0.5:
                    season = "each unit has its own season"
                season += ", changing over time" * bool(sets.season_gain.mean() > 0.12)
            is_relative = sets.logged.mean() > 0.5 or design.is_log
            size = "changes in percent" if is_relative else "changes in amounts"
            sentences.append(f"{_describe_level(sets)}; {_describe_trend(sets)}; {season}; {size}")
        return {"dynamics": sentences}

    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        design = posterior.design
        length, n_shapes = design.pooled.shapes.shape
        sets = f"{len(design.individual_shares)} sets, equally probable"
        sets += f"; the likelihood is tempered to the power {TEMPERING:g}"
        season = f"{length} periods; shapes to choose from: {n_shapes}" if length > 1 else "none"
        return {"parameters": sets, "season": season}
