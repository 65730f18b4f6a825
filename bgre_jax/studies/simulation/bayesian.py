"""A Bayesian model as a study runs it: a batch of replications, traced or by the driver."""

import dataclasses
import functools
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import call, itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bgre_jax._runtime.checks import check_choice, check_whole, machine_bytes
from bgre_jax._runtime.float64 import in_float64
from bgre_jax._runtime.kernels import side_by_side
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
from bgre_jax.families.base import Posterior
from bgre_jax.families.choice import Candidate, weigh
from bgre_jax.families.registry import family_of
from bgre_jax.families.regression.predictive import one_step
from bgre_jax.families.regression.tables import mean_effects
from bgre_jax.forecasting import scores
from bgre_jax.forecasting.mixture import Mixture, moments
from bgre_jax.models.catalogue import Pool, as_pool
from bgre_jax.models.density import column_draws, slope_draws
from bgre_jax.models.grouping import Grouping, label_columns, read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, outside
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.models.problem import build_problem
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.messages import count, printable
from bgre_jax.samplers import regression
from bgre_jax.samplers.driver import Run, Settings, cpu_options, sample
from bgre_jax.samplers.regression import PILOT_ABOVE, REGRESSION, starting_capacity, starts
from bgre_jax.samplers.sampler import Sweep, check_sweep
from bgre_jax.studies.simulation import metrics as held_out
from bgre_jax.studies.simulation.designs import DESIGNS, Simulation
from bgre_jax.studies.simulation.metrics import (
    FORECASTS,
    N_FORECAST_DRAWS,
    ReplicationResult,
    coefficient_metrics,
    diagnostics,
    effects_bias,
    posterior_metrics,
    with_groups,
)
from bgre_jax.studies.simulation.replicates import Replicate, checked
from bgre_jax.studies.specifications import describe, describe_function

# --------------------------------------------------------------------------------------------------
# One replication of a regression as a pure function: from a key, or a panel, to its metrics.


# --------------------------------------------------------------------------------------------------
# One replication of a regression as a pure function: from a key, or a panel, to its metrics.


def obstacle(model: Model | Pool) -> str | None:
    """What keeps a model from being set up and forecast with a traced panel, if anything does."""
    first, *others = as_pool(model).models
    return "several members" if others else family_of(first).tracing_obstacle(first)


class Case(NamedTuple):
    """The arrays of one replication.

    Attributes
    ----------
    panel
        With no missing value, and without its `groups`, `seed` and `truth`.
    keys : (chain, 2)
    known, membership
        As `build_problem` takes them.
    """

    panel: Replicate
    keys: Any
    known: Any = None
    membership: Any = None

    @classmethod
    def of(cls, panel: Replicate, keys: Any, known: Any, membership: Any) -> "Case":
        """The case of a whole replicate."""
        return cls(panel._replace(groups=None, seed=(), truth=None), keys, known, membership)


class Fitted(NamedTuple):
    """All that a replication's metrics need of its fit.

    Attributes
    ----------
    slopes : of (chain, draw)
        Each lag's coefficient, then each regressor's.
    others
        The metrics that are already known.
    loc, scale : (N, S)
        The forecasts' normal components.
    labels : (S, N)
    overflow, is_sound
        See `Summaries`.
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
    """A model that has no `obstacle`, and how to sample it. It keys a compiled program.

    The model's tables are not read: its `Case` has them as arrays.
    """

    model: Model
    prior: Prior
    settings: Settings
    capacity: int
    sweep: Sweep | None = None

    def fit(self, case: Case) -> Fitted:
        """Set the prior, sample and forecast. The case must be traced."""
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
            others["alpha_bias"] = effects_bias(effects, initial, posterior, kept.states, panel)
        return Fitted(
            slope_draws(problem.design, **kept.coefficients),
            others,
            *one_step(posterior, kept.states, series, panel.x[:, -1]),
            kept.states.labels[:, : len(panel.y)],
            kept.overflow,
            kept.is_sound,
        )

    def judge(self, fitted: Fitted, panel: Replicate) -> ReplicationResult:
        """The metrics, but for those of the grouping. The arrays are NumPy's, or traced."""
        lags, size = self.model.lags, fitted.loc.shape[1]
        rho = fitted.slopes[0] if lags else None
        metrics, estimate = coefficient_metrics(rho, fitted.slopes[lags:], panel)
        distribution = Mixture(np.full(size, 1 / size), fitted.loc, fitted.scale)
        scored, (mean, sd) = scores.metrics(distribution, panel.y[:, -1]), moments(distribution)
        metrics |= fitted.others | ({} if rho is None else diagnostics(rho))
        metrics |= {name: scored[name] for name in FORECASTS}
        return ReplicationResult(metrics, estimate._replace(mean=mean, sd=sd))

    def metrics(self, case: Case) -> dict[str, Array]:
        """The metrics, which are NaN if the fit ``failed``, as it does by ``overflow``."""
        fitted = self.fit(case)
        found = self.judge(fitted, case.panel).metrics
        failed = fitted.overflow | ~fitted.is_sound | ~jnp.isfinite(case.panel.y).all()
        found = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), found)
        return found | {"overflow": fitted.overflow, "failed": failed}


# --------------------------------------------------------------------------------------------------
# Running traced replications in batches that suit the devices, and again where they overflow.


OVERFLOWED = "There were more groups than memory allows."
NOT_FINITE = "Sampling gave numbers that are not finite."

_MEMORY_SHARE = 1 / 4


class Finished(NamedTuple):
    """What a replication gave, with its (S, N) draws of labels if they were asked for."""

    found: ReplicationResult
    labels: Any


def bytes_needed(fitter: Fitter, case: Case) -> int:
    """Roughly the device memory that one replication of a batch takes."""
    (n_units, n_periods), settings = case.panel.y.shape, fitter.settings
    width, components = 2 + fitter.model.lags + case.panel.x.shape[2], fitter.capacity
    of_sweep = (
        n_units * (n_periods * (12 * width + 32) + 4 * components)
        + 40 * components * n_periods * width
    )
    of_draws = 8 * width * (settings.warmup + settings.draws)
    of_states = N_FORECAST_DRAWS * (n_units + components) * (2 * n_periods + 4 * width)
    return 8 * (settings.chains * (of_sweep + of_draws) + of_states + 2**17)


def batch_width(fitter: Fitter, case: Case, count: int) -> int:
    """How many of `count` replications one call takes on all devices, or 0 if none would fit."""
    n_devices, own = len(available_devices()), accelerator_bytes()
    room = machine_bytes() // max(available_cores(), n_devices) if own is None else own
    most = int(_MEMORY_SHARE * room // bytes_needed(fitter, case))
    if own is None:
        # A kernel gains nothing from a batch.
        return n_devices * min(1, most)
    n_calls = -(-count // (n_devices * max(most, 1)))
    return n_devices * min(padded_size(-(-count // (n_devices * n_calls)), 8, 16), most)


def run_batch(
    fitter: Fitter, cases: Sequence[Case], width: int, *, grouped: bool
) -> list[Finished | str]:
    """At most `width` replications. Those that overflow are run again, with twice the components.

    The keys are the same, and capacity changes no draw. Other keys would favour few groups.
    """
    padded = [*cases, *[cases[0]] * (width - len(cases))]
    stacked = jax.tree.map(lambda *values: np.stack(values), *padded)
    # On a CPU, NumPy scores faster than the traced method, and compiles nothing.
    judges = accelerator_bytes() is not None
    batch = jax.device_get(_fit(stacked, fitter=fitter, judges=judges, grouped=grouped))
    results: list[Finished | str] = []
    for at, case in enumerate(cases):
        result, labels, overflow, is_sound = jax.tree.map(itemgetter(at), batch)
        if overflow or not is_sound:
            results.append(OVERFLOWED if is_sound else NOT_FINITE)
        else:
            results.append(Finished(result if judges else fitter.judge(result, case.panel), labels))
    if overflowed := [at for at, result in enumerate(results) if result is OVERFLOWED]:
        larger = dataclasses.replace(fitter, capacity=2 * fitter.capacity)
        width = batch_width(larger, cases[0], len(overflowed))
        for start in range(0, len(overflowed), width) if width else ():
            some = overflowed[start : start + width]
            again = run_batch(larger, [cases[at] for at in some], width, grouped=grouped)
            for at, result in zip(some, again, strict=True):
                results[at] = result
    return results


def _options(*, judges: bool, **_: Any) -> dict[str, Any]:
    """The program that judges is an accelerator's, whose whole batch advances at once."""
    return cpu_options(is_long=not judges)


@program(static=["fitter", "judges", "grouped"], cpu_options=_options, sharded=True)
def _fit(cases: Case, *, fitter: Fitter, judges: bool, grouped: bool) -> tuple:
    def one(case: Case) -> tuple:
        fitted = fitter.fit(case)
        result = fitter.judge(fitted, case.panel) if judges else fitted._replace(labels=None)
        labels = fitted.labels.astype(np.uint16) if grouped else None
        return result, labels, fitted.overflow, fitted.is_sound

    return side_by_side(one, cases)


# --------------------------------------------------------------------------------------------------
# A Bayesian model as a study runs it: a batch of replications, traced or by the driver.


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
        """Short runs for a model that mixes quickly, and shorter still if its groups are given."""
        is_given = model.partition in ("none", "known", "kmeans")
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        usual = _GIVEN_GROUPS if is_given else _LEARNED_GROUPS
        return Settings(
            **(usual if family_of(model).mixes_quickly(model) else _OTHER_MODELS) | chosen
        )


@dataclasses.dataclass(frozen=True)
class Bayesian:
    """A model, or a pool whose first member gives the estimates."""

    model: Model | Pool
    prior: Prior
    effort: RunLength = RunLength()  # noqa: RUF009 (immutable)
    accuracy: bool = False
    sweep: Sweep | None = None

    @functools.cached_property
    def pool(self) -> Pool:
        """The model as a pool, which may have one member."""
        return as_pool(self.model)

    @property
    def members(self) -> list[Model]:
        """The models that are sampled."""
        return self.pool.models

    def describe(self) -> str:
        """Text that determines the results, given the panels."""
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
        """Those of a traced run, if there could be one, so that both make the same draws."""
        keys = self._keys(model, replicate)
        if self.can_trace(replicate):
            return REGRESSION.states(target, starts(keys, target))
        return family_of(model).sampler.starts(target, replicate.seed, len(keys))

    def run_traced(self, replicates: Sequence[Replicate]) -> list[ReplicationResult | str]:
        """What `run` gives, from the `traced_tasks`."""
        return [one for batch in on_cores(call, self.traced_tasks(replicates)) for one in batch]

    def traced_tasks(
        self, replicates: Sequence[Replicate]
    ) -> list[Callable[[], list[ReplicationResult | str]]]:
        """Calls that can run side by side, and together give each replication's result.

        Each sets the prior, samples and forecasts for a batch in one program. The panels must be
        of one shape, and such as it `can_trace`.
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
                    results[at] = with_groups(one.found, one.labels, units, replicates[at])
        return results

    @property
    def _is_grouped(self) -> bool:
        return self.accuracy and self.members[0].partition != "none"

    def run(self, replicates: Sequence[Replicate]) -> list[ReplicationResult | str]:
        """What each replication gave, or why it failed."""
        by_member = [self._sample(member, replicates) for member in self.members]
        results: dict[int, ReplicationResult | str] = {}
        fitted, forecasts = {}, []
        for at, (replicate, *fits) in enumerate(zip(replicates, *by_member, strict=True)):
            failure = next((fit for fit in fits if isinstance(fit, str)), None)
            forecast = failure or _or_failure(self._forecast, replicate, fits)
            if isinstance(forecast, str):
                results[at] = forecast
            else:
                fitted[at] = fits[0], replicate
                forecasts.append(forecast)
        family, grouped = family_of(self.members[0]), self._is_grouped
        estimates = posterior_metrics(family, [*fitted.values()], N_FORECAST_DRAWS, grouped=grouped)
        outcomes = [
            (distribution, replicates[at].y[units, -1:])
            for at, (distribution, units) in zip(fitted, forecasts, strict=True)
        ]
        for at, (metrics, estimate), (distribution, units), scored in zip(
            fitted, estimates, forecasts, held_out.scores(outcomes), strict=True
        ):
            mean, sd = ahead = np.full((2, len(replicates[at].y)), np.nan)
            ahead[:, units] = np.array(moments(distribution))[..., 0]
            results[at] = ReplicationResult(metrics | scored, estimate._replace(mean=mean, sd=sd))
        return [results[at] for at in range(len(replicates))]

    def _forecast(
        self, replicate: Replicate, fits: Sequence[Posterior]
    ) -> tuple[Mixture, np.ndarray]:
        weights, chooses = self.pool.weights, self.pool.chooses
        if chooses:
            first, second = (
                Candidate(one, replicate.fitted(), grouping_of(replicate, one))
                for one in self.members[-2:]
            )
            chains = self.effort.settings(first.model).chains
            weight = weigh(first, second, self.prior, chains, replicate.short_seed).weight
            weights = (*shares(self.pool, weight).values(),)
        return held_out.forecast(replicate, self.members, fits, weights, is_automatic=chooses)

    def _sample(self, model: Model, replicates: Sequence[Replicate]) -> list[Posterior | str]:
        results = [_or_failure(_problem, replicate, model, self.prior) for replicate in replicates]
        by_shape, sampler = defaultdict(list), family_of(model).sampler
        sweep = sweep_for(self.pool, model, self.sweep)
        for at, problem in enumerate(results):
            if not isinstance(problem, str):
                leaves, tree = jax.tree.flatten(problem[0])
                by_shape[tree, tuple(map(np.shape, leaves))].append(at)
        for positions in by_shape.values():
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
        # The chains of a batch share the memory, so a few by themselves may have more components.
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
    """What a model is told of a panel's groups."""
    series, grouping = replicate.fitted(), Grouping()
    if model.partition in ("known", "table") or model.membership_by or model.links is not None:
        if replicate.groups is None and label_columns(model):
            raise InputError("The column 'group' holds a simulation's groups. Give it some.")
        groups = np.zeros(len(replicate.y), int) if replicate.groups is None else replicate.groups
        grouping = read_grouping(model, _roster(tuple(groups)), np.ones(len(groups), bool))
    if model.partition == "kmeans":
        y = np.ascontiguousarray(series.y[:, min(model.lags, len(series.steps) - 1) :])
        grouping = grouping._replace(known=_kmeans(y.tobytes(), len(y), replicate.short_seed))
    return grouping


@functools.lru_cache(maxsize=512)
def _kmeans(outcomes: bytes, n_units: int, seed: int) -> np.ndarray:
    """Cached, since it costs more than sampling and several models start from it."""
    return kmeans_groups(np.frombuffer(outcomes).reshape(n_units, -1), seed=seed)


@functools.lru_cache(maxsize=4)
def _roster(groups: tuple[int, ...]) -> Panel:
    """A panel of units numbered from 1 with their true ``group``, to match users' tables to."""
    index = pd.MultiIndex.from_product([range(1, len(groups) + 1), [0, 1]], names=["unit", "time"])
    return build_panel("y", pd.DataFrame({"y": 0.0, "group": np.repeat(groups, 2) + 1}, index))


# --------------------------------------------------------------------------------------------------
# `replicate`: a study's cell as a function of a key, for a researcher to compile.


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
    """One replication as a pure function of a key: simulate, set the prior, sample and score.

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
        The components for groups. By default a few more than the chains start with, and at least 16 for
        a Dirichlet process. It changes no result that does not overflow.

    Returns
    -------
    function
        From a key to a dict of the study's metrics, but for those that match groups. They are NaN
        where ``failed`` is true. If ``overflow`` is also true, call a function of more `capacity`
        with that key: leaving such replications out would favour few groups.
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
        panel = panel._replace(y=jax.numpy.array(panel.y), x=jax.numpy.array(panel.x))
        keys = jax.random.bits(key_fit, (fitter.settings.chains, 2), np.uint32)
        return fitter.metrics(Case.of(panel, keys, grouping.known, grouping.membership))

    return in_float64(replication)


def _example(simulate: Callable[[Array], Any], label: str, *, reads_groups: bool) -> Replicate:
    """One of a design's panels, once it is known that all can be traced."""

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
