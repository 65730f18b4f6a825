"""A Bayesian model as a study runs it: a batch of replications, traced or by the driver."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import call
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bgre_jax._runtime.cores import accelerator_bytes, available_devices, on_cores
from bgre_jax._runtime.random import key_words
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.estimation.automatic import shares
from bgre_jax.estimation.fitting import members_of, sweep_for
from bgre_jax.estimation.grouping import kmeans_groups
from bgre_jax.families.base import Posterior
from bgre_jax.families.choice import Candidate, weigh
from bgre_jax.families.registry import family_of
from bgre_jax.forecasting.mixture import Mixture, moments
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.grouping import Grouping, label_columns, read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, outside
from bgre_jax.models.prior import Prior
from bgre_jax.panel import Panel, build_panel
from bgre_jax.panel.messages import count
from bgre_jax.samplers.driver import Run, Settings, sample
from bgre_jax.samplers.regression import PILOT_ABOVE, REGRESSION
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.samplers.traced import starting_capacity, starts
from bgre_jax.studies.lineup import describe, describe_function
from bgre_jax.studies.simulation import held_out
from bgre_jax.studies.simulation.held_out import COMPONENTS
from bgre_jax.studies.simulation.metrics import Found, posterior_metrics, with_groups
from bgre_jax.studies.simulation.replicates import Replicate
from bgre_jax.studies.simulation.traced import (
    CROWDED,
    NOT_FINITE,
    Case,
    Fitter,
    batch_width,
    obstacle,
    run_batch,
)

_GIVEN_GROUPS = {"chains": 2, "draws": 250, "warmup": 50}
_LEARNED_GROUPS = {"chains": 2, "draws": 400, "warmup": 100}
_OTHER_MODELS = {"chains": 2, "draws": 1000, "warmup": 500}


class Effort(NamedTuple):
    """The sampling settings that the user chose. The others follow from the model."""

    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None

    def settings(self, model: Model) -> Settings:
        """Short runs for a normal regression, which on given groups mixes at once."""
        is_regression = model.errors == "normal" and model.variance != "unit"
        is_regression &= model.outcome == "continuous" and not (
            model.volatility or model.history or model.period_effects or model.parts
        )
        is_regression &= not model.switching and model.family != "cointegrated"
        is_given = model.partition in ("none", "known", "kmeans")
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        usual = _GIVEN_GROUPS if is_given else _LEARNED_GROUPS
        return Settings(**(usual if is_regression else _OTHER_MODELS) | chosen)


@dataclasses.dataclass(frozen=True)
class Bayesian:
    """A model, or a pool whose first member gives the estimates."""

    model: Model | Pool
    prior: Prior
    effort: Effort = Effort()  # noqa: RUF009 (immutable)
    accuracy: bool = False
    sweep: Sweep | None = None

    @functools.cached_property
    def members(self) -> list[Model]:
        """The models that are sampled."""
        return list(members_of(self.model).values())

    def describe(self) -> str:
        """Text that determines the results, given the panels."""
        settings = [self.effort.settings(member) for member in self.members]
        facts = [describe(self.model, self.prior), settings, COMPONENTS, self.accuracy]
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
        return (
            not obstacle(self.model) and replicate.is_complete and len(replicate.y) <= PILOT_ABOVE
        )

    def fitter(self, example: Replicate, capacity: int | None = None) -> Fitter:
        """The model in traced form, for panels like this one."""
        (model,) = self.members
        target, settings = _problem(example, model, self.prior)[0], self.effort.settings(model)
        capacity = capacity or starting_capacity(target, settings.chains)
        stored = 2 * COMPONENTS * family_of(model).sampler.costs(target).record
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

    def run_traced(self, replicates: Sequence[Replicate]) -> list[Found | str]:
        """What `run` gives, from the `traced_tasks`."""
        return [one for batch in on_cores(call, self.traced_tasks(replicates)) for one in batch]

    def traced_tasks(
        self, replicates: Sequence[Replicate]
    ) -> list[Callable[[], list[Found | str]]]:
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
    ) -> list[Found | str]:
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

    def run(self, replicates: Sequence[Replicate]) -> list[Found | str]:
        """What each replication gave, or why it failed."""
        by_member = [self._sample(member, replicates) for member in self.members]
        results: dict[int, Found | str] = {}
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
        estimates = posterior_metrics(family, [*fitted.values()], COMPONENTS, grouped=grouped)
        outcomes = [
            (law, replicates[at].y[units, -1:])
            for at, (law, units) in zip(fitted, forecasts, strict=True)
        ]
        for at, (metrics, estimate), (law, units), scores in zip(
            fitted, estimates, forecasts, held_out.scores(outcomes), strict=True
        ):
            mean, sd = ahead = np.full((2, len(replicates[at].y)), np.nan)
            ahead[:, units] = np.array(moments(law))[..., 0]
            results[at] = Found(metrics | scores, estimate._replace(mean=mean, sd=sd))
        return [results[at] for at in range(len(replicates))]

    def _forecast(
        self, replicate: Replicate, fits: Sequence[Posterior]
    ) -> tuple[Mixture, np.ndarray]:
        weights = self.model.weights if isinstance(self.model, Pool) else None
        if isinstance(self.model, Pool) and self.model.chooses:
            first, second = (
                Candidate(one, replicate.fitted(), grouping_of(replicate, one))
                for one in self.members[-2:]
            )
            chains = self.effort.settings(first.model).chains
            weight = weigh(first, second, self.prior, chains, replicate.short_seed).weight
            weights = (*shares(self.model, weight).values(),)
            return held_out.forecast(replicate, self.members, fits, weights, is_automatic=True)
        return held_out.forecast(replicate, self.members, fits, weights)

    def _sample(self, model: Model, replicates: Sequence[Replicate]) -> list[Posterior | str]:
        results = [_or_failure(_problem, replicate, model, self.prior) for replicate in replicates]
        by_shape, sampler = defaultdict(list), family_of(model).sampler
        sweep = sweep_for(self.model, model, self.sweep)
        for at, problem in enumerate(results):
            if not isinstance(problem, str):
                leaves, tree = jax.tree.flatten(problem[0])
                by_shape[tree, tuple(map(np.shape, leaves))].append(at)
        for positions in by_shape.values():
            targets = [results[at][0] for at in positions]
            stored = COMPONENTS * sampler.costs(targets[0]).record
            settings = dataclasses.replace(self.effort.settings(model), stored_values=2 * stored)
            seeds = [replicates[at].seed for at in positions]
            firsts = (self._starts(model, replicates[at], results[at][0]) for at in positions)
            start = Run([state for first in firsts for state in first], thin=settings.thin)
            sampled = sample(sampler, targets, seeds, settings, sweep=sweep, resume=start)
            for at, draws in zip(positions, sampled, strict=True):
                results[at] = Posterior.of(results[at], draws)
                if draws.crowded:
                    results[at] = CROWDED
                if not draws.is_finite:
                    results[at] = NOT_FINITE
        # The chains of a batch share the memory, so a few by themselves may have more slots.
        crowded = [at for at, result in enumerate(results) if result is CROWDED]
        if crowded and len(replicates) > 1 and accelerator_bytes() is not None:
            for some in np.array_split(crowded, 1 + (2 * len(crowded) > len(replicates))):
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
