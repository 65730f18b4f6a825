"""The grouped dynamic linear model as a `Family`. The package's docstring has the model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from bgre_jax._runtime import robust
from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.tracing import pad_to
from bgre_jax.core.link import Link
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.executors import map_shards
from bgre_jax.families import basic
from bgre_jax.families.base import Family, FittedRows, Groups, Origins, Parameters, Posterior
from bgre_jax.families.dlm import density, learning, patterns, pooling, predictive, sampler
from bgre_jax.families.dlm.calendar import HOLIDAYS, SPECIAL_DAYS, Almanac, day_name, days_per_step
from bgre_jax.families.dlm.calibration import Calibration, calibrate
from bgre_jax.families.dlm.design import LEVEL, Layout, Regression, Term, read_terms
from bgre_jax.families.dlm.filter import steady_state
from bgre_jax.families.dlm.learning import Labelling, Learned, Units
from bgre_jax.families.dlm.pooling import Marginal
from bgre_jax.families.dlm.predictive import DlmPredictive, Subjects
from bgre_jax.families.history import History, select_every_row
from bgre_jax.families.quantiles import LimitedPredictive
from bgre_jax.families.recalibration import Recalibration
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.density import partition_values
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import link_of, support_of
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel
from bgre_jax.panel.calendar.spelling import Spelling
from bgre_jax.panel.calendar.steps import Calendar
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.sampler import Draws

_MOST_PERIODS, _MOST_INTRADAY_PERIODS = 1900, 13_200
"""The history that is read: five years of days, or a year and a half of hours."""

_MOST_EVIDENCE, _MOST_CELLS, _MOST_GROUPS = 2**26, 2**22, 128
"""The groups are learned from as many units as fit these limits: on their X'X, and on outcomes."""

_REMEMBERED = 2048
"""A filter that starts this many periods back has long forgotten its start."""

_LABEL_DRAWS, _DF = 200, 5.0


class Description(NamedTuple):
    """What the tables say of n fitted units, in the outcome's units.

    Attributes
    ----------
    effects, errors : (n, 2 terms)
        The terms' mean effects, as in `Regression.effects`, and their standard errors given the
        group's mean, as one draw.
    group_errors, overall_errors : (n, 2 terms), (2 terms,)
        The standard errors that a unit's group adds, and those of the mean over all units.
    sigma, scale : (n,)
        The sd of the one-step errors, and that on the transformed scale.
    level_errors : (n,)
        The standard error of the level.
    """

    effects: np.ndarray
    errors: np.ndarray
    group_errors: np.ndarray
    overall_errors: np.ndarray
    sigma: np.ndarray
    scale: np.ndarray
    level_errors: np.ndarray


class DlmDesign(NamedTuple):
    """All that a fit of n units keeps, apart from the draws.

    Attributes
    ----------
    steps, history, regions, columns
        The fitted periods, their data, each unit's region if there are holidays, and the positions
        of the regressors among the panel's terms.
    cycles
        The names of the calendar's components that matter.
    is_variational, has_names
        Whether the draws are from the variational fit, and whether its groups are known ones.
    link, bounds
        The map that clips and rounds a limited outcome, or None; and the model's stated bounds.
    """

    steps: np.ndarray
    history: History
    regions: tuple[str, ...] | None
    columns: tuple[int, ...]
    learned: Learned
    units: Units
    calibration: Calibration
    description: Description
    cycles: tuple[str, ...]
    is_variational: bool
    has_names: bool
    link: Link | None
    bounds: tuple[float | None, float | None] | None

    def regression(self) -> Regression:
        """The fitted units' regression."""
        regions = None if self.regions is None else np.array(self.regions)
        return Regression(self.learned.layout, self.history, regions)


def build_problem(
    series: Series, model: Model, prior: Prior, grouping: Grouping
) -> tuple[Any, DlmDesign, np.ndarray]:
    """Make the variational fit, and from it any target for Gibbs sampling. See `Family.problem`."""
    history = _history(series)
    fitted = np.flatnonzero(~np.isnan(history.y).all(0))
    history, own, link = history.of_units(fitted), series.of_units(fitted), link_of(model, series.y)
    steps = series.steps[series.steps >= history.first_step]
    is_seldom_negative = (history.y < 0).sum() < 0.01 * (~np.isnan(history.y)).sum()
    layout = Layout(
        Almanac.of(own._replace(y=own.y[:, -len(steps) :], steps=steps), model.season),
        read_terms(history),
        is_amount=bool(is_seldom_negative and not series.is_log),
        is_log=series.is_log,
        step=link.step if link else 0.0,
        last_step=int(steps[-1]),
        n_periods=len(history.y),
    )
    layout, dynamics = learning.with_special_days(layout, history)
    regression = Regression(layout, history, own.regions)
    known = None if grouping.known is None else grouping.known[fitted]
    learned, units = _learn(regression, dynamics, model, known)
    description = _describe(regression, learned, units)
    design = DlmDesign(
        steps,
        history,
        None if own.regions is None else tuple(own.regions.tolist()),
        series.columns,
        learned,
        units,
        calibrate(regression, units),
        description,
        patterns.found_cycles(regression, units.coefficients, description.scale),
        model.is_variational,
        known is not None,
        link,
        model.bounds,
    )
    subjects = Subjects(learned, regression, units, units.chances @ learned.pool.means)
    return _target(subjects, fitted, len(series.y), model, prior, grouping), design, fitted


def _history(series: Series, ahead: np.ndarray | None = None) -> History:
    is_intraday = 0 < days_per_step(series) < 1
    return History.of(series, _MOST_INTRADAY_PERIODS if is_intraday else _MOST_PERIODS, ahead)


def _learn(
    regression: Regression, dynamics: np.ndarray, model: Model, known: np.ndarray | None
) -> tuple[Learned, Units]:
    """Learn the groups from a sample of the units, which is all unless they are very many."""
    n_units, p = regression.n_units, len(regression.blocks)
    require_memory(8 * 6 * _MOST_GROUPS * p**2, f"A model with {p:,} columns", "Use fewer terms.")
    order = np.random.default_rng(0).permutation(n_units)
    most = max(min(_MOST_EVIDENCE // p**2, _MOST_CELLS // regression.n_past), _MOST_GROUPS)
    sample, rest = map(np.sort, np.split(order, [most]))
    labelling = Labelling(min(round(2 * np.sqrt(len(sample))), len(sample) // 2, _MOST_GROUPS))
    if known is not None:
        labelling = Labelling(int(known.max()) + 1, True, known[sample])
    elif model.partition in ("finite", "none"):
        labelling = Labelling(model.groups if model.partition == "finite" else 1, True)
    learned, own = learning.learn(regression.of_units(sample), dynamics, labelling)
    units = learned.usual_units(n_units)
    units.put(sample, own)
    priors = units.chances[rest] if known is None else np.eye(labelling.n_groups)[known[rest]]
    _adopt(regression, learned, units, rest, priors)
    return learned, units


def _adopt(
    regression: Regression, learned: Learned, units: Units, new: np.ndarray, priors: np.ndarray
) -> None:
    """Fit the `new` units in place, given their prior probabilities of the groups."""
    size = regression.shard_size
    shards = [slice(at, at + size) for at in range(0, len(new), size)]
    jobs = ((regression.of_units(new[one]), learned, priors[one]) for one in shards)
    for shard, adopted in zip(shards, map_shards(learning.adopt, jobs), strict=True):
        units.put(new[shard], adopted)


def _describe_shard(regression: Regression, learned: Learned, units: Units) -> tuple:
    """The sum by group of some units' loadings, and then their rows of a `Description`."""
    parts, by_group = [], np.zeros(())
    for tile, some in regression.tiles(4):
        own = units.take(tile)
        fitted, scale = _one_step(some, own)
        loadings, offsets = some.effects(own.coefficients, fitted)
        by_group = by_group + np.tensordot(own.chances.T, loadings, 1)
        effects, errors = ((loadings @ b[..., None])[..., 0] for b in own[:2])
        doubts = (learned.common_doubt + learned.doubts[at] for at in own.chances.argmax(1))
        common = [(one @ doubt * one).sum(1) for one, doubt in zip(loadings, doubts, strict=True)]
        width = some.transform.undo(fitted + scale) - some.transform.undo(fitted - scale)
        sigma = robust.mean(width + 0 * some.z, empty=0.0) / 2
        parts.append((effects + offsets, errors, np.sqrt(common), sigma, scale))
    return by_group, *map(np.concatenate, zip(*parts, strict=True))


def _describe(regression: Regression, learned: Learned, units: Units) -> Description:
    shards = ((some, learned, units.take(at)) for at, some in regression.shards())
    sums, *parts = zip(*map_shards(_describe_shard, shards), strict=True)
    effects, errors, shared, sigma, scale = map(np.concatenate, parts)
    by_group = np.sum(sums, 0) / regression.n_units
    overall = by_group.sum(0)
    variance = (overall @ learned.common_doubt * overall).sum(1) + (errors**2).mean(0) / len(errors)
    variance += (by_group @ learned.doubts * by_group).sum((0, 2))
    levels = sigma / scale * np.sqrt(units.noise * steady_state(units.dynamics)[2])
    return Description(effects, errors, shared, np.sqrt(variance), sigma, scale, levels)


def _one_step(regression: Regression, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """(T, n), (n,) The one-step forecasts on the transformed scale, and their errors' sd."""
    seen = learning.monitor(regression, units, units.coefficients[..., None])
    fitted = np.nan_to_num(regression.z) - np.nan_to_num(seen.errors[..., 0, 0])
    variance = robust.median(seen.variance[..., 0] + 0 * seen.errors[..., 0, 0], empty=1.0)
    return fitted, np.sqrt(units.noise * variance)


def _target(
    subjects: Subjects,
    fitted: np.ndarray,
    n_units: int,
    model: Model,
    prior: Prior,
    grouping: Grouping,
) -> basic.BasicTarget:
    """The target of the Gibbs sampler. A variational fit needs only its prior on partitions."""
    pool, p = subjects.learned.pool, 1 if model.is_variational else len(subjects.regression.blocks)
    linear = np.full((n_units, p), np.nan)
    if model.is_variational:
        linear[fitted] = 0.0
        return basic.basic_target(linear, model, prior, grouping)[0]
    remedy = "Use variational=True, with a Dirichlet process or a number of groups."
    require_memory(8 * 8 * len(fitted) * p**2, f"Sampling {len(fitted):,} units", remedy)
    information = np.empty((len(fitted), p, p))
    for tile, marginal in subjects.conditionals():
        linear[fitted[tile.units]] = marginal.linear
        information[tile.units] = marginal.information(np.eye(len(marginal.linear)))
    target, labels = (
        basic.basic_target(linear, model, prior, grouping)[0],
        subjects.units.chances.argmax(1),
    )
    return sampler.with_likelihoods(
        target, information, labels, pool.centre, pooling.inverse(pool.between)
    )


def past_forecasts(
    design: DlmDesign, units: np.ndarray, ages: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """(S, O, n) Some fitted units' medians, `steps` ahead of origins `ages` before the last period.

    At each origin, a unit's coefficients come from its rows up to then. Their prior is that of a
    unit in no known group, since a small group's mean would tell of the unit's future.
    """
    regression, own = design.regression().of_units(units), design.units.take(units)
    pool, origins = design.learned.pool, regression.n_past - 1 - ages
    centres = design.learned.usual_units(len(units)).coefficients
    precision = pooling.inverse(pool.within + pool.between)
    b, lost = np.empty((*centres.shape, len(ages))), np.empty((len(ages), len(units)))
    seen = learning.monitor(regression, own, own.coefficients[..., None])
    first = int(origins.min()) + 1
    for tile in learning.whiten(regression, seen.rows, own.dynamics, first):
        some, evidence, end = tile.units, tile.evidence, len(tile.errors)
        scales = np.sqrt(seen.rows[first:, some, 2] / tile.variance)[..., None]
        for at in np.argsort(ages):
            later, end = slice(origins[at] + 1 - first, end), origins[at] + 1 - first
            evidence = evidence.without((tile.errors[later] * scales[later]).swapaxes(0, 1))
            marginal = Marginal(evidence, precision, own.noise[some], own.spread[some])
            b[some, :, at] = marginal.coefficients(centres[some])
            lost[at, some] = predictive.lost_trend(b[some, :, at], marginal.covariance)
    # The first column only sets the rows' weights.
    start, columns = max(regression.n_past - _REMEMBERED, 0), np.dstack([own.coefficients, b])
    errors, targets = (
        learning.monitor(regression, own, columns, steps, start).errors,
        origins + steps[:, None],
    )
    errors = errors[targets - start, :, np.arange(len(steps))[:, None], 1 + np.arange(len(ages))]
    centre = regression.z[targets] - errors - steps[:, None, None] * lost / regression.n_past
    return regression.transform.undo(centre)


def _group_means(posterior: Posterior, states: State, units: np.ndarray) -> np.ndarray:
    """(n, p, S) The mean of each unit's group in each draw."""
    labels, means = np.asarray(states.labels[:, units], int), posterior.design.learned.pool.means
    if "means" not in states:
        return means[labels].transpose(1, 2, 0)
    return np.take_along_axis(np.asarray(states.means[:, : means.shape[1]]), labels[:, None], 2).T


def _centres(posterior: Posterior, units: np.ndarray) -> np.ndarray:
    """(n, p) The posterior mean of some fitted units' groups."""
    design = posterior.design
    if design.is_variational:
        return design.units.chances[units] @ design.learned.pool.means
    return _group_means(posterior, posterior.draws.spaced(_LABEL_DRAWS), units).mean(-1)


def _subjects(posterior: Posterior, origins: Origins) -> Subjects:
    """The units to forecast. Those that were not fitted join the groups that suit them."""
    design, is_new = posterior.design, origins.fitted < 0
    history, learned = _history(origins.series, origins.regressors), design.learned
    regression = Regression(learned.layout, history, origins.series.regions)
    units, centres = design.units.take(origins.fitted), _centres(posterior, origins.fitted)
    priors = learned.usual_units(is_new.sum()).chances
    if design.has_names and origins.membership is not None:
        given = origins.membership[is_new, : priors.shape[1]]
        priors = np.where(given.any(1, keepdims=True), given, priors)
    _adopt(regression, learned, units, np.flatnonzero(is_new), priors)
    centres[is_new] = units.chances[is_new] @ learned.pool.means
    return Subjects(learned, regression, units, centres)


def _drawn(
    posterior: Posterior, states: State, units: np.ndarray
) -> Iterator[tuple[np.ndarray, Regression, learning.Whitened, np.ndarray]]:
    """Yield tiles of fitted units: positions, regression, whitened rows, (n, p, S) coefficients."""
    design, rng, count = posterior.design, np.random.default_rng(0), len(states.clock)
    learned = design.learned
    subjects = Subjects(
        learned,
        design.regression().of_units(units),
        design.units.take(units),
        _centres(posterior, units),
    )
    shocks = pooling.draw_normal(rng, learned.common_doubt, count)
    by_group = [pooling.draw_normal(rng, one, count) for one in learned.doubts]
    for tile, marginal in subjects.conditionals(start=0):
        own = units[tile.units]
        moves = _group_means(posterior, states, own) - subjects.centres[tile.units, :, None]
        b = subjects.posterior(tile.units, marginal)[0][..., None] + marginal.draw(rng, count)
        b += (
            _response(marginal, moves)
            + shocks
            + [by_group[at] for at in design.units.chances[own].argmax(1)]
        )
        yield own, subjects.regression.of_units(tile.units), tile, b


def _response(marginal: Marginal, moves: np.ndarray) -> np.ndarray:
    """How far the coefficients follow (n, p, S) moves of their prior mean."""
    return marginal.tightness[:, None, None] * (marginal.covariance @ (marginal.precision @ moves))


def _levels(posterior: Posterior) -> np.ndarray:
    """(T, n) The fitted units' levels, in the outcome's units."""
    design = posterior.design
    parts = predictive.decompose(design.regression(), design.units, design.units.coefficients)
    return robust.filled(parts[LEVEL])


def _group_draws(
    groups: Groups, values: np.ndarray, own: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """(S, G, k) Group means of (k, n) estimates, whose errors are `own` or `shared`."""
    sizes = np.bincount(groups.members)
    members = np.eye(len(sizes))[groups.members] / sizes
    sds = np.sqrt(own**2 @ members / sizes + (shared @ members) ** 2).T
    means = groups.means(values)
    means = means[np.arange(len(groups.matches)) * len(means) // len(groups.matches)]
    return means + sds * np.random.default_rng(0).standard_normal((len(means), *sds.shape))


def _term_names(regressors: list[str]) -> list[str]:
    """Name the terms, with a suffix where a regressor's name is already that of a row or column."""
    taken = {"rho", "sigma", "effect", "size", "dynamics", "intercept", "chain", "draw"}
    taken |= {"n_groups", "n_large_groups", "concentration", "distrust"}
    return [f"{name} (slope)" if name in taken else name for name in regressors]


class Dlm(Family):
    """The grouped dynamic linear model."""

    records = (
        *(basic.BasicStructure, basic.BasicPrior, DlmDesign, Description, History, Learned, Units),
        *(Layout, Term, Almanac, Calendar, Spelling, pooling.CoefficientPool),
        *(Calibration, Recalibration, Shocks),
    )
    sampler = sampler.DlmSampler()
    problem = staticmethod(build_problem)

    def select(self, panel: Panel, model: Model) -> Selection:
        if model.holidays is not None and not days_per_step(series_of(panel, np.arange(0))):
            raise InputError(
                "holidays need a time column of dates that are at most two weeks apart. Give such "
                "dates, or put a column that marks the holidays in the formula."
            )
        return select_every_row(panel, model)._replace(holidays=model.holidays)

    def density(
        self, series: Series, model: Model, prior: Prior, grouping: Grouping
    ) -> tuple[Any, Any, np.ndarray]:
        target, design, units = build_problem(
            series, model.replace(variational=False), prior, grouping
        )
        return density.density_target(target, len(design.learned.pool.centre)), design, units

    def approximate(self, problem: tuple, settings: Settings, seed: int) -> Draws | None:
        """Draw the labels from their variational probabilities, if that fit was asked for."""
        if not (design := problem[1]).is_variational:
            return None
        bars, rng = design.units.chances.cumsum(1), np.random.default_rng(seed)
        stride = -(-settings.chains * settings.draws // _LABEL_DRAWS)
        shape = settings.chains, -(-settings.draws // stride)
        labels = np.array([np.searchsorted(row[:-1], rng.random(shape)) for row in bars], np.uint16)
        labels = np.moveaxis(labels, 0, -1)
        sizes = np.apply_along_axis(np.bincount, -1, labels, minlength=bars.shape[1])
        sizes = sizes.repeat(stride, 1)[:, : settings.draws].astype(np.int32)
        values = {"clock": np.zeros(sizes.shape[:2], np.int32), "labels": labels, "sizes": sizes}
        return Draws(
            State.of(values, {"clock": "", "labels": "unit", "sizes": "component"}), {}, {}, stride
        )

    def predictive(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = 0
    ) -> Predictive:
        """Forecast without simulation and with few components, so `seed` and `most` are unused."""
        design = posterior.design
        support = support_of(_history(origins.series).y.T, design.bounds)
        subjects = _subjects(posterior, origins)
        plain = DlmPredictive(subjects, design.calibration, support, origins.missed)
        return plain if design.link is None else LimitedPredictive(plain, design.link)

    def components(
        self, posterior: Posterior, origins: Origins, rows: np.ndarray, regressors: list[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        subjects = _subjects(posterior, origins).take(rows)
        posteriors = (subjects.posterior(tile.units, one) for tile, one in subjects.conditionals())
        pairs = ((b, predictive.lost_trend(b, covariance)) for b, covariance in posteriors)
        b, lost = map(np.concatenate, zip(*pairs, strict=True))
        regression = subjects.regression
        parts = predictive.decompose(regression, subjects.units, b, lost)
        found = {"observed": pad_to(regression.history.y.T, (len(regression.steps),), np.nan)}
        found["expected"] = np.sum([*parts.values()], 0).T
        for name, values in parts.items():
            term = regressors[int(name)] if name.isdigit() else name
            found[f"{term} (term)" if name.isdigit() and term in {*found, *parts} else term] = (
                values.T
            )
        return regression.steps, found

    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """Report each term's mean effect and the errors' sd, by their normal approximations."""
        design, states = posterior.design, posterior.draws.states
        found, names = design.description, _term_names(regressors)
        sigma, counts = found.sigma, (~np.isnan(design.history.y)).sum(0)
        means = [*found.effects.mean(0), sigma.mean()]
        sds = [*found.overall_errors, np.sqrt(np.sum(sigma**2 / counts / 2)) / len(sigma)]
        values = np.random.default_rng(0).normal(means, sds, (*states.clock.shape, len(means)))
        later = [f"{name} (other periods)" for name in regressors]
        draws = dict(zip([*names, *later, "sigma"], np.moveaxis(values, -1, 0), strict=True))
        if design.is_variational:
            draws["n_groups"] = (states.sizes > 0).sum(-1)
        else:
            draws |= partition_values(
                posterior.structure.partition, states, posterior.prior, len(sigma)
            )
        delayed = tuple(zip(names, later, strict=True))
        return Parameters(
            draws, names, immediate=True, delayed=delayed, approximate=design.is_variational
        )

    def group_parameters(
        self, posterior: Posterior, groups: Groups, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """Report the members' mean last level as ``effect``, their error sd and their effects."""
        found, names = posterior.design.description, _term_names(regressors)
        effects, errors, shared = (one[:, : len(names)].T for one in found[:3])
        values = np.vstack([_levels(posterior)[-1], found.sigma, effects])
        own = np.vstack([found.level_errors, 0 * found.sigma, errors])
        means = _group_draws(groups, values, own, np.pad(shared, [(2, 0), (0, 0)]))
        return dict(zip(["effect", "sigma", *names], np.moveaxis(means, -1, 0), strict=True))

    def group_effects(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """Average the members' levels."""
        design = posterior.design
        levels = _levels(posterior)[design.steps - design.history.first_step]
        errors = design.description.level_errors[None]
        few = groups._replace(
            states=jax.tree.map(lambda one: one[:64], groups.states), matches=groups.matches[:64]
        )
        return _group_draws(few, levels, errors, 0 * errors)

    def mean_effects(self, posterior: Posterior, states: State) -> np.ndarray:
        design = posterior.design
        return _levels(posterior).mean(1)[design.steps - design.history.first_step]

    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        """Report a unit's last level as its intercept, and then each term's mean effect."""
        design, found, rng = posterior.design, [], np.random.default_rng(0)
        terms = slice(len(design.columns))
        for own, regression, _, b in _drawn(posterior, states, units):
            some = design.units.take(own)
            loadings, offsets = regression.effects(
                some.coefficients, _one_step(regression, some)[0]
            )
            level = predictive.decompose(regression, some, some.coefficients)[LEVEL][-1]
            levels = rng.normal(level, design.description.level_errors[own], b.shape[::-2]).T
            effects = loadings[:, terms] @ b + offsets[:, terms, None]
            found.append(np.concatenate([levels[:, None], effects], 1))
        return np.concatenate(found).transpose(2, 0, 1)

    def fitted_rows(
        self, posterior: Posterior, series: Series, states: State
    ) -> Iterator[FittedRows]:
        """Give one-step Student forecasts of the open rows, linearised at their median."""
        design, count = posterior.design, len(states.clock)
        weight, df = np.full(count, 1 / count), np.full(count, _DF)
        for own, regression, tile, b in _drawn(posterior, states, np.arange(len(posterior.units))):
            is_open = ~np.isnan(regression.z)
            for at, unit in enumerate(own):
                rows, undo = (
                    np.flatnonzero(is_open[:, at])[1:],
                    regression.transform.of_units(slice(at, at + 1)).undo,
                )
                errors = tile.errors[rows, at]
                centre = regression.z[rows, at, None] - errors[:, -1:] + errors[:, :-1] @ b[at]
                sd = np.sqrt(
                    tile.variance[rows, at, None] * design.units.noise[unit] * (1 - 1 / _DF)
                )
                distribution = Mixture(
                    weight, undo(centre), (undo(centre + sd) - undo(centre - sd)) / 2, df
                )
                units = np.full(len(rows), posterior.units[unit])
                yield FittedRows(
                    units, regression.steps[rows], regression.history.y[rows, at], distribution
                )

    def group_words(
        self, posterior: Posterior, groups: Groups, panel: Panel
    ) -> dict[str, list[str]]:
        """Describe each group's calendar, and its responses that differ from the panel's."""
        design, regression = posterior.design, posterior.design.regression()
        *_, sigma, scale, _ = design.description
        effects = design.description.effects[:, : len(design.columns)]
        sizes = [term.scale for term in design.learned.layout.terms]
        # As a share of the unit's size, and in the median unit's error sds, units are comparable.
        responses = effects * sizes * (scale / (sigma + 1e-300))[:, None] / np.median(scale)
        sentences, regressors = [], [panel.terms[at] for at in design.columns]
        for group in range(groups.matches.shape[1]):
            own = groups.members == group
            b, sd = design.units.coefficients[own].mean(0), np.median(scale[own])
            phrases = patterns.calendar_phrases(regression.of_units(own), b, sd)
            phrases += patterns.response_phrases(
                responses[own].mean(0), responses.mean(0), regressors
            )
            sentences.append("; ".join(phrases) or "no marked pattern")
        return {"dynamics": sentences}

    def findings(self, posterior: Posterior) -> list[str]:
        """Say which cycles were found, and whether the posterior is approximate."""
        design, notes = posterior.design, []
        cycles = [
            one.removeprefix("cycle of ")
            for one in design.cycles
            if one not in (SPECIAL_DAYS, HOLIDAYS)
        ]
        cycles = [f"{one} periods" if one.isdigit() else f"the {one}" for one in cycles]
        notes.append(f"Found cycles of {', '.join(cycles)}." if cycles else "Found no cycle.")
        almanac = design.learned.layout.almanac
        if almanac.n_days and not almanac.has_year:
            notes[0] += " The data span less than a year, so forecasts have no yearly pattern."
        if almanac.special:
            notes[0] += f" These days stand out: {', '.join(map(day_name, almanac.special[:8]))}."
        if design.is_variational:
            notes.append(
                "The posterior is a variational approximation, which is too sure of the groups and "
                "their number. For Gibbs sampling, which is far slower, use the model 'dlm' with "
                "variational=False (--no-variational)."
            )
        return notes

    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        p = posterior.design.units.coefficients.shape[1]
        return {"coefficients": f"{p} a unit, normal around their group's; variances are estimated"}
