"""Fitting a Bayesian model to the replications of a simulation study, and measuring it.

There are two routes, which make the same draws. Where the model allows, a replication is *traced*:
one compiled program sets the prior, samples and forecasts, for a whole batch (`Fitter`). Other
models are sampled by the driver that `bgre_jax.fit` uses. `Bayesian` offers both to a study, and
`replicate` gives the traced one to users.

Arrays hold a fixed number of mixture components, the capacity. A replication that needs more
*overflows*, and is run again with more.
"""

import dataclasses
import functools
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import call, itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bgre_jax._runtime.checks import check_choice, check_whole, machine_bytes
from bgre_jax._runtime.float64 import in_float64
from bgre_jax._runtime.fusion import side_by_side
from bgre_jax._runtime.programs import (
    accelerator_bytes,
    available_cores,
    available_devices,
    on_cores,
    precision,
    program,
)
from bgre_jax._runtime.random import key_words
from bgre_jax._runtime.tracing import is_traced, padded_size
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.estimation.fitting import sweep_for
from bgre_jax.estimation.grouping import kmeans_groups
from bgre_jax.estimation.sampling import shares
from bgre_jax.families.base import Posterior, family_of
from bgre_jax.families.choice import Candidate, Trial, run_trials, weigh
from bgre_jax.families.regression.predictive import one_step
from bgre_jax.families.regression.tables import mean_effects
from bgre_jax.forecasting import scores
from bgre_jax.forecasting.mixture import Mixture, moments
from bgre_jax.models.catalogue import Pool, as_pool
from bgre_jax.models.density import column_draws, slope_draws
from bgre_jax.models.grouping import Grouping, label_columns, read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, forecasting_pool, outside
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.models.problem import build_problem
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.messages import count, printable
from bgre_jax.samplers import regression
from bgre_jax.samplers.driver import Run, Settings, cpu_options, same_shapes, sample
from bgre_jax.samplers.regression import PILOT_ABOVE, REGRESSION, starting_capacity, starts
from bgre_jax.samplers.sampler import Sweep, check_sweep
from bgre_jax.studies.simulation import metrics
from bgre_jax.studies.simulation.designs import DESIGNS, Simulation
from bgre_jax.studies.simulation.metrics import N_FORECAST_DRAWS, ReplicationResult
from bgre_jax.studies.simulation.replicates import Replicate, checked
from bgre_jax.studies.specifications import describe, describe_function


def obstacle(model: Model | Pool) -> str | None:
    """Describe what prevents tracing a model's replications, or return None if nothing does."""
    first, *others = as_pool(model).models
    return "several members" if others else family_of(first).tracing_obstacle(first)


class Case(NamedTuple):
    """The input arrays of one traced replication.

    Attributes
    ----------
    panel
        The simulated panel, with no missing value, and without its `groups`, `seed` and `truth`.
    keys : (chain, 2)
        Each chain's random key.
    known, membership
        Any known groups or prior probabilities of groups, as `build_problem` takes them.
    """

    panel: Replicate
    keys: Any
    known: Any = None
    membership: Any = None

    @classmethod
    def of(cls, panel: Replicate, keys: Any, known: Any, membership: Any) -> "Case":
        """Make a case, dropping the replicate's fields that the compiled program does not take."""
        return cls(panel._replace(groups=None, seed=(), truth=None), keys, known, membership)


class Fitted(NamedTuple):
    """The results of one fit, from which a replication's metrics are computed.

    Attributes
    ----------
    slopes : list of (chain, draw)
        Draws of each lag's coefficient, and then of each regressor's.
    others
        The metrics that are already computed.
    loc, scale : (N, S)
        The normal components of the forecasts.
    labels : (S, N)
        Draws of the units' groups.
    overflow, is_sound
        Whether a chain ran out of components, and whether all draws are finite.
    """

    slopes: list[Any]
    others: dict[str, Any]
    loc: Any
    scale: Any
    labels: Any
    overflow: Any
    is_sound: Any


@dataclass(frozen=True)
class Fitter:
    """A model without an `obstacle`, and its sampling settings: a compiled program's key.

    The model's tables are not read here. Each `Case` has them as arrays.
    """

    model: Model
    prior: Prior
    settings: Settings
    capacity: int
    sweep: Sweep | None = None

    def fit(self, case: Case) -> Fitted:
        """Set the prior, sample and forecast. Call it only under a JAX transformation."""
        panel, series = case.panel, case.panel.fitted()
        problem = build_problem(
            series, self.model, self.prior, known=case.known, membership=case.membership
        )
        kept = regression.run(
            case.keys,
            problem.target,
            regression.starts(case.keys, problem.target),
            self.settings,
            capacity=self.capacity,
            n_states=N_FORECAST_DRAWS,
            sweep=self.sweep,
        )
        posterior, others = Posterior.of(problem, None), {"avg_k": kept.n_groups.mean()}  # type: ignore[arg-type]
        if panel.effects is not None:
            initial = column_draws(problem.design, kept.coefficients, [""] * panel.x.shape[2])
            effects = mean_effects(posterior, kept.states)
            others["alpha_bias"] = metrics.effects_bias(
                effects, initial, posterior, kept.states, panel
            )
        return Fitted(
            slope_draws(problem.design, **kept.coefficients),
            others,
            *one_step(posterior, kept.states, series, panel.x[:, -1]),
            kept.states.labels[:, : len(panel.y)],
            kept.overflow,
            kept.is_sound,
        )

    def evaluate(self, fitted: Fitted, panel: Replicate) -> ReplicationResult:
        """Compute all metrics except those of the grouping, on NumPy arrays or traced ones."""
        lags, size = self.model.lags, fitted.loc.shape[1]
        rho = fitted.slopes[0] if lags else None
        found, estimate = metrics.coefficient_metrics(rho, fitted.slopes[lags:], panel)
        distribution = Mixture(np.full(size, 1 / size), fitted.loc, fitted.scale)
        scored, (mean, sd) = scores.metrics(distribution, panel.y[:, -1]), moments(distribution)
        found |= fitted.others | ({} if rho is None else metrics.diagnostics(rho))
        found |= {name: scored[name] for name in metrics.FORECASTS}
        return ReplicationResult(found, estimate._replace(mean=mean, sd=sd))

    def metrics(self, case: Case) -> dict[str, Array]:
        """Fit and evaluate. The metrics are NaN if the fit ``failed``, as by ``overflow``."""
        fitted = self.fit(case)
        found = self.evaluate(fitted, case.panel).metrics
        failed = fitted.overflow | ~fitted.is_sound | ~jnp.isfinite(case.panel.y).all()
        found = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), found)
        return found | {"overflow": fitted.overflow, "failed": failed}


# Batches of traced replications.


OVERFLOWED = "There were more groups than memory allows."
NOT_FINITE = "Sampling gave numbers that are not finite."

_MEMORY_SHARE = 1 / 4
_RERUN_WIDTH = 256


class Finished(NamedTuple):
    """A replication's result, with its (S, N) draws of labels if they were asked for."""

    found: ReplicationResult
    labels: Any


def bytes_needed(fitter: Fitter, case: Case) -> int:
    """A bound on one replication's device memory, which ``benchmarks.device`` holds to XLA's."""
    (n_units, n_periods), settings = case.panel.y.shape, fitter.settings
    width, components = 2 + fitter.model.lags + case.panel.x.shape[2], fitter.capacity
    n_path = n_periods * (fitter.model.effects != "constant")
    of_sweep = n_units * (n_periods * (3 * width + 4) + 2 * components)
    of_sweep += components * (512 + 8 * n_path * width)
    of_draws = 4 * width * (settings.warmup + settings.draws)
    of_states = N_FORECAST_DRAWS * ((n_units + components) * (2 + width) + 2 * components * n_path)
    return 8 * (settings.chains * (of_sweep + of_draws) + of_states)


def batch_width(fitter: Fitter, case: Case, count: int) -> int:
    """How many of `count` replications one call takes on all devices, or 0 if none would fit."""
    n_devices, own = len(available_devices()), accelerator_bytes()
    room = machine_bytes() // max(available_cores(), n_devices) if own is None else own
    most = int(_MEMORY_SHARE * room // bytes_needed(fitter, case))
    if own is None:
        # On a CPU, batching gains nothing, so each device takes one replication.
        return n_devices * min(1, most)
    n_calls = -(-count // (n_devices * max(most, 1)))
    return n_devices * min(padded_size(-(-count // (n_devices * n_calls)), 8, 16), most)


def run_batch(
    fitter: Fitter, cases: Sequence[Case], width: int, *, grouped: bool
) -> list[Finished | str]:
    """Run at most `width` replications. Rerun those that overflow, with more capacity.

    A rerun has the same keys, and capacity changes no draw. New keys would favour few groups.
    Each width and capacity is a compilation, so neither depends on how many overflowed.
    """
    padded = [*cases, *[cases[0]] * (width - len(cases))]
    stacked = jax.tree.map(lambda *values: np.stack(values), *padded)
    # On a CPU, NumPy scores faster than the traced method, and compiles nothing.
    on_device = accelerator_bytes() is not None
    batch = jax.device_get(_fit(stacked, fitter=fitter, on_device=on_device, grouped=grouped))
    results: list[Finished | str] = []
    for at, case in enumerate(cases):
        result, labels, overflow, is_sound = jax.tree.map(itemgetter(at), batch)
        if overflow or not is_sound:
            results.append(OVERFLOWED if is_sound else NOT_FINITE)
        else:
            results.append(
                Finished(result if on_device else fitter.evaluate(result, case.panel), labels)
            )
    if overflowed := [at for at, result in enumerate(results) if result is OVERFLOWED]:
        larger = dataclasses.replace(fitter, capacity=(4 if on_device else 2) * fitter.capacity)
        width = batch_width(larger, cases[0], min(width, _RERUN_WIDTH * len(available_devices())))
        for start in range(0, len(overflowed), width) if width else ():
            some = overflowed[start : start + width]
            again = run_batch(larger, [cases[at] for at in some], width, grouped=grouped)
            for at, result in zip(some, again, strict=True):
                results[at] = result
    return results


def _options(*, on_device: bool, **_: Any) -> dict[str, Any]:
    """Compiler options. A program that also evaluates is meant for an accelerator's batch."""
    return cpu_options(is_long=not on_device)


@program(static=["fitter", "on_device", "grouped"], cpu_options=_options, sharded=True)
def _fit(cases: Case, *, fitter: Fitter, on_device: bool, grouped: bool) -> tuple:
    def one(case: Case) -> tuple:
        fitted = fitter.fit(case)
        result = fitter.evaluate(fitted, case.panel) if on_device else fitted._replace(labels=None)
        labels = fitted.labels.astype(np.uint16) if grouped else None
        return result, labels, fitted.overflow, fitted.is_sound

    return side_by_side(one, cases)


# The estimator that a study runs.


_GIVEN_GROUPS = {"chains": 2, "draws": 250, "warmup": 50}
_LEARNED_GROUPS = {"chains": 2, "draws": 400, "warmup": 100}
_OTHER_MODELS = {"chains": 2, "draws": 1000, "warmup": 500}


class RunLength(NamedTuple):
    """The sampling settings that the user chose. The others follow from the model."""

    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None

    def settings(self, model: Model) -> Settings:
        """Fill in defaults: short runs if the model mixes quickly, and shorter for fixed groups."""
        is_given = model.partition in ("none", "known", "kmeans")
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        usual = _GIVEN_GROUPS if is_given else _LEARNED_GROUPS
        return Settings(
            **(usual if family_of(model).mixes_quickly(model) else _OTHER_MODELS) | chosen
        )


@dataclass(frozen=True)
class Bayesian:
    """A Bayesian estimator in a study: a model, or a pool whose first member gives estimates.

    With `accuracy`, the metrics include how well the true groups are recovered.
    """

    model: Model | Pool
    prior: Prior
    effort: RunLength = RunLength()  # noqa: RUF009 (immutable)
    accuracy: bool = False
    sweep: Sweep | None = None

    @functools.cached_property
    def pool(self) -> Pool:
        """The model as a pool, which may have one member."""
        return forecasting_pool(as_pool(self.model))

    @property
    def members(self) -> list[Model]:
        """The models that are sampled."""
        return self.pool.models

    def describe(self) -> str:
        """Text that identifies the estimator, so that saved results can be matched to it."""
        settings = [self.effort.settings(member) for member in self.members]
        facts = [describe(self.model, self.prior), settings, N_FORECAST_DRAWS, self.accuracy]
        return repr(facts if self.sweep is None else [*facts, describe_function(self.sweep)])

    def check(self, replicate: Replicate) -> None:
        """Refuse a model that does not suit a design's panels."""
        for member in self.members:
            _problem(replicate, member, self.prior)

    def bytes_needed(self, replicate: Replicate) -> int:
        """Roughly the memory that one replication of a batch takes."""
        width = 2 + replicate.x.shape[2]
        runs = [self.effort.settings(member) for member in self.members]
        per_chain = 8 * replicate.y.size * width + 1000 * len(replicate.y) * width
        return sum(8 * run.chains * (per_chain + 600 * width * run.draws) for run in runs)

    def can_trace(self, replicate: Replicate) -> bool:
        """Whether `run_traced` takes this panel. A large one needs a pilot fit first."""
        return not obstacle(self.pool) and replicate.is_complete and len(replicate.y) <= PILOT_ABOVE

    def fitter(self, example: Replicate, capacity: int | None = None) -> Fitter:
        """The model in traced form, for panels like this one."""
        (model,) = self.members
        target, settings = _problem(example, model, self.prior)[0], self.effort.settings(model)
        capacity = capacity or starting_capacity(target, settings.chains)
        stored = 2 * N_FORECAST_DRAWS * family_of(model).sampler.costs(target).record
        settings = dataclasses.replace(settings, stored_values=stored)
        return Fitter(model, self.prior, settings, capacity, self.sweep)

    def case(self, replicate: Replicate) -> Case:
        """A replication's arrays, with the keys that the driver would give its chains."""
        (model,) = self.members
        grouping, keys = grouping_of(replicate, model), self._keys(model, replicate)
        return Case.of(replicate, keys, grouping.known, grouping.membership)

    def _keys(self, model: Model, replicate: Replicate) -> np.ndarray:
        chains = range(self.effort.settings(model).chains)
        return np.stack([key_words(*replicate.seed, chain) for chain in chains])

    def _starts(self, model: Model, replicate: Replicate, target: Any) -> list[State]:
        """The chains' initial states: the traced route's if it applies, so that draws agree."""
        keys = self._keys(model, replicate)
        if self.can_trace(replicate):
            return REGRESSION.states(target, starts(keys, target))
        return family_of(model).sampler.starts(target, replicate.seed, len(keys))

    def run_traced(self, replicates: Sequence[Replicate]) -> list[ReplicationResult | str]:
        """Run the `traced_tasks` on all cores. The results are those of `run`."""
        return [one for batch in on_cores(call, self.traced_tasks(replicates)) for one in batch]

    def traced_tasks(
        self, replicates: Sequence[Replicate]
    ) -> list[Callable[[], list[ReplicationResult | str]]]:
        """Split the replications into batches, as calls that can run in parallel.

        Each call is one compiled program. The panels must have one shape, and pass `can_trace`.
        """
        fitter = self.fitter(replicates[0])
        width = batch_width(fitter, self.case(replicates[0]), len(replicates))
        width = width or len(available_devices())
        batches = (replicates[start : start + width] for start in range(0, len(replicates), width))
        return [functools.partial(self._run_batch, fitter, batch, width) for batch in batches]

    def _run_batch(
        self, fitter: Fitter, replicates: Sequence[Replicate], width: int
    ) -> list[ReplicationResult | str]:
        results = [_or_failure(self.case, replicate) for replicate in replicates]
        by_shape = defaultdict(list)
        for at, case in enumerate(results):
            if not isinstance(case, str):
                by_shape[np.shape(case.membership)].append(at)
        for positions in by_shape.values():
            cases = [results[at] for at in positions]
            finished = run_batch(fitter, cases, width, grouped=self._is_grouped)
            for at, one in zip(positions, finished, strict=True):
                results[at] = one if isinstance(one, str) else one.found
                if not isinstance(one, str) and self._is_grouped:
                    units = np.arange(len(replicates[at].y))
                    results[at] = metrics.with_groups(one.found, one.labels, units, replicates[at])
        return results

    @property
    def _is_grouped(self) -> bool:
        return self.accuracy and self.members[0].partition != "none"

    def run(self, replicates: Sequence[Replicate]) -> list[ReplicationResult | str]:
        """Run replications through the driver. Each gives its result, or the reason it failed."""
        by_member = [self._sample(member, replicates) for member in self.members]
        results: dict[int, ReplicationResult | str] = {}
        fitted, forecasts = {}, []
        by_panel = [*zip(*by_member, strict=True)]
        failures = [next((fit for fit in fits if isinstance(fit, str)), None) for fits in by_panel]
        trials = iter(self._trials([*compress(replicates, (not one for one in failures))]))
        for at, (replicate, fits) in enumerate(zip(replicates, by_panel, strict=True)):
            forecast = failures[at] or _or_failure(
                self._forecast, replicate, fits, next(trials, None)
            )
            if isinstance(forecast, str):
                results[at] = forecast
            else:
                fitted[at] = fits[0], replicate
                forecasts.append(forecast)
        family, grouped = family_of(self.members[0]), self._is_grouped
        pairs = [*fitted.values()]
        estimates = metrics.posterior_metrics(family, pairs, N_FORECAST_DRAWS, grouped=grouped)
        outcomes = [
            (distribution, replicates[at].y[units, -1:])
            for at, (distribution, units) in zip(fitted, forecasts, strict=True)
        ]
        for at, (found, estimate), (distribution, units), scored in zip(
            fitted, estimates, forecasts, metrics.scores(outcomes), strict=True
        ):
            mean, sd = ahead = np.full((2, len(replicates[at].y)), np.nan)
            ahead[:, units] = np.array(moments(distribution))[..., 0]
            results[at] = ReplicationResult(found | scored, estimate._replace(mean=mean, sd=sd))
        return [results[at] for at in range(len(replicates))]

    def _candidates(self, replicate: Replicate) -> tuple[Candidate, Candidate]:
        first, second = (
            Candidate(one, replicate.fitted(), grouping_of(replicate, one))
            for one in self.members[-2:]
        )
        return first, second

    def _trials(self, replicates: Sequence[Replicate]) -> list[Trial]:
        """The fits by which a pool that chooses will weigh its members. Other pools have none."""
        if not self.pool.chooses:
            return []
        pairs, seeds = [*map(self._candidates, replicates)], [one.short_seed for one in replicates]
        return run_trials(pairs, self.prior, self.effort.settings(self.members[-2]).chains, seeds)

    def _forecast(
        self, replicate: Replicate, fits: Sequence[Posterior], trial: Trial | None
    ) -> tuple[Mixture, np.ndarray]:
        weights, chooses = self.pool.weights, self.pool.chooses
        if trial is not None:
            weight = weigh(*self._candidates(replicate), trial, replicate.short_seed).weight
            weights = (*shares(self.pool, weight).values(),)
        return metrics.forecast(replicate, self.members, fits, weights, is_automatic=chooses)

    def _sample(self, model: Model, replicates: Sequence[Replicate]) -> list[Posterior | str]:
        results = [_or_failure(_problem, replicate, model, self.prior) for replicate in replicates]
        sampler, sweep = family_of(model).sampler, sweep_for(self.pool, model, self.sweep)
        usable = {at: one[0] for at, one in enumerate(results) if not isinstance(one, str)}
        for positions in same_shapes(usable):
            targets = [results[at][0] for at in positions]
            stored = N_FORECAST_DRAWS * sampler.costs(targets[0]).record
            settings = dataclasses.replace(self.effort.settings(model), stored_values=2 * stored)
            seeds = [replicates[at].seed for at in positions]
            firsts = (self._starts(model, replicates[at], results[at][0]) for at in positions)
            start = Run([state for first in firsts for state in first], thin=settings.thin)
            sampled = sample(sampler, targets, seeds, settings, sweep=sweep, resume=start)
            for at, draws in zip(positions, sampled, strict=True):
                results[at] = Posterior.of(results[at], draws)
                if draws.overflowed:
                    results[at] = OVERFLOWED
                if not draws.is_finite:
                    results[at] = NOT_FINITE
        # A batch's chains share the memory, so a smaller batch can have more components.
        overflowed = [at for at, result in enumerate(results) if result is OVERFLOWED]
        if overflowed and len(replicates) > 1 and accelerator_bytes() is not None:
            for some in np.array_split(overflowed, 1 + (2 * len(overflowed) > len(replicates))):
                again = self._sample(model, [replicates[at] for at in some])
                for at, result in zip(some, again, strict=True):
                    results[at] = result
        return results


def _or_failure(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or the message of a failure that a panel's values can cause."""
    try:
        return function(*arguments)
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return str(error) or type(error).__name__


def _problem(replicate: Replicate, model: Model, prior: Prior) -> tuple:
    if (model.slopes == "unit" or model.unit_means) and not replicate.x.shape[2]:
        option = "unit_means=True" if model.unit_means else "slopes='unit'"
        raise InputError(f"{option} needs a regressor. Give the simulation an x.")
    if model.partition == "finite" and model.groups > len(replicate.y):
        raise InputError(f"groups={model.groups} is more than the units. Ask for fewer.")
    if n_wrong := int(outside(replicate.y, model).sum()):
        raise InputError(
            f"The model takes the outcome to be {describe_outcome(model)}, but in "
            f"{count(n_wrong, 'row')} of the design it is not. Change the model's outcome."
        )
    return family_of(model).problem(replicate.fitted(), model, prior, grouping_of(replicate, model))


def grouping_of(replicate: Replicate, model: Model) -> Grouping:
    """The information on groups that a model is given for one simulated panel."""
    series, grouping = replicate.fitted(), Grouping()
    if model.partition in ("known", "table") or model.membership_by or model.links is not None:
        if replicate.groups is None and label_columns(model):
            raise InputError("The column 'group' holds a simulation's groups. Give it some.")
        groups = np.zeros(len(replicate.y), int) if replicate.groups is None else replicate.groups
        grouping = read_grouping(model, _panel_of_groups(tuple(groups)), np.ones(len(groups), bool))
    if model.partition == "kmeans":
        y = np.ascontiguousarray(series.y[:, min(model.lags, len(series.steps) - 1) :])
        grouping = grouping._replace(known=_kmeans(y.tobytes(), len(y), replicate.short_seed))
    return grouping


@functools.lru_cache(maxsize=512)
def _kmeans(outcomes: bytes, n_units: int, seed: int) -> np.ndarray:
    """Group by k-means. It is cached, as it costs more than sampling and models share it."""
    return kmeans_groups(np.frombuffer(outcomes).reshape(n_units, -1), seed=seed)


@functools.lru_cache(maxsize=4)
def _panel_of_groups(groups: tuple[int, ...]) -> Panel:
    """A panel of units numbered from 1 with their true ``group``, to match users' tables to."""
    index = pd.MultiIndex.from_product([range(1, len(groups) + 1), [0, 1]], names=["unit", "time"])
    return build_panel("y", pd.DataFrame({"y": 0.0, "group": np.repeat(groups, 2) + 1}, index))


# One replication as a function that users can compile.


_USE_STUDY = "Use bg.study, which takes any."


def replicate(
    design: str | Callable[[Array], Simulation],
    model: str | Model,
    *,
    prior: str | os.PathLike[str] | Prior = "default",
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    sweep: Sweep | None = None,
    capacity: int | None = None,
) -> Callable[[Array], dict[str, Array]]:
    """Make one replication a pure function of a key: simulate, set the prior, sample and score.

    Use it under `jax.jit`, `jax.vmap` and `jax.shard_map`. It makes no call to the host. It
    computes in float64, and gives its results in the caller's precision.

    Parameters
    ----------
    design
        A name such as ``"dgp2"``, or a function that JAX can trace from a key to a `Simulation`
        without missing values.
    model
        A regression with normal errors, whose only terms from the past are lags and ``initial``.
    prior, chains, draws, warmup, thin, sweep
        As for `bgre_jax.study`.
    capacity
        The number of mixture components that arrays hold. By default it is a few more than the
        chains start with, and at least 16 for a Dirichlet process. It changes no result that does
        not overflow.

    Returns
    -------
    function
        It maps a key to a dict of the study's metrics, except those that compare estimated with
        true groups. They are NaN where ``failed`` is true. If ``overflow`` is also true, run that
        key again with more `capacity`: leaving such replications out would favour few groups.

    Examples
    --------
    >>> replication = bg.studies.replicate("dgp2", "pooled", prior="paper")
    >>> keys = jax.random.split(jax.random.key(0), 1000)
    >>> jax.eval_shape(jax.vmap(replication), keys)["rho_bias"].shape  # Use jax.jit to run it.
    (1000,)
    """
    if not callable(design):
        check_choice("design, if not a function of a key,", design, DESIGNS)
    simulate: Any = design if callable(design) else DESIGNS[design]
    label = design if isinstance(design, str) else getattr(design, "__name__", "design")
    chosen, stated = as_pool(model), as_prior(prior)
    member = chosen.models[0]
    if cause := obstacle(chosen) or ("groups='kmeans'" if member.partition == "kmeans" else None):
        raise InputError(f"A model with {cause} cannot be traced from a key. {_USE_STUDY}")
    check_sweep(sweep)
    estimator = Bayesian(chosen, stated, RunLength(chains, draws, warmup, thin), sweep=sweep)
    example = _example(simulate, label, reads_groups=bool(label_columns(member)))
    refuse_unused(stated, [member], has_regressors=bool(example.x.shape[2]))
    components = None if capacity is None else check_whole("capacity", capacity, 1)
    fitter, grouping = estimator.fitter(example, components), grouping_of(example, member)

    @jax.jit
    def replication(key: Array) -> dict[str, Array]:
        key_data, key_fit = jax.random.split(key)
        panel = checked(simulate(key_data), label)
        panel = panel._replace(y=jnp.array(panel.y), x=jnp.array(panel.x))
        keys = jax.random.bits(key_fit, (fitter.settings.chains, 2), np.uint32)
        return fitter.metrics(Case.of(panel, keys, grouping.known, grouping.membership))

    return in_float64(replication)


def _example(simulate: Callable[[Array], Any], label: str, *, reads_groups: bool) -> Replicate:
    """Check that a design can be traced, and return one of its panels."""

    def trace(key: Array) -> None:
        simulation = simulate(key)
        checked(simulation, label)
        if reads_groups and is_traced(simulation.groups):
            raise InputError(
                "A model that reads the column 'group' needs the same groups in every "
                "replication. Give them as a NumPy array, or use bg.study."
            )

    with precision():
        try:
            jax.eval_shape(lambda: trace(jax.random.key(0)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot trace the design: {printable(str(error).splitlines()[0])} "
                f"Write it with jax.numpy and jax.random. {_USE_STUDY}"
            ) from error
        with jax.ensure_compile_time_eval():
            example = checked(simulate(jax.random.key(0)), label)
    if not example.is_complete:
        raise InputError(f"A design with missing values cannot be traced. {_USE_STUDY}")
    return example
