"""The one driver: a fit is some chains of one posterior, and a study is those of many."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.random import key_words
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.state import State
from bgre_jax.samplers.batches import Chain, Runner, Stretch
from bgre_jax.samplers.draws import Draws, join, large_fields
from bgre_jax.samplers.sampler import Costs, Sampler, Sweep

_ROUND_SECONDS = 0.5
_LEAST_COMPLETE = 48
_SETTLING, _WARMING, _DRAWING = range(3)


@dataclass(frozen=True)
class Settings:
    """How long to run.

    Attributes
    ----------
    chains, draws, warmup
        The last two are per chain.
    thin
        Sweeps from one draw, or one warm-up draw, to the next.
    stored_values
        About how many values to store for each posterior in the fields that grow with the panel.
    """

    chains: int = 4
    draws: int = 1000
    warmup: int = 1000
    thin: int = 1
    stored_values: int = 2**25

    def __post_init__(self) -> None:
        for name, low in [("chains", 1), ("draws", 1), ("warmup", 0), ("thin", 1)]:
            object.__setattr__(self, name, check_whole(name, getattr(self, name), low, 10**8))

    def stride(self, costs: Costs) -> int:
        """One in how many draws is stored complete."""
        n_complete = max(self.stored_values // costs.record, _LEAST_COMPLETE)
        return -(-self.chains * self.draws // n_complete)


@dataclass
class Run:
    """All that is needed to go on from the middle of a run, to the same draws.

    Attributes
    ----------
    states
        Each chain's state; those of one posterior are neighbours.
    records
        Each chain's draws in this stage, in parts.
    stage
        0 and 1 are the halves of the warm-up. 2 is drawing, as is each repeat with more thinning.
    done
        Draws made in this stage.
    thin
    """

    states: list[State]
    records: list[list[Draws]] = field(default_factory=list)
    stage: int = _SETTLING
    done: int = 0
    thin: int = 1


def sample(
    sampler: Sampler,
    targets: Sequence[AnyTarget],
    seeds: Sequence[Sequence[int]],
    settings: Settings,
    *,
    sweep: Sweep | None = None,
    extend: Callable[[list[Draws]], int | None] | None = None,
    watch: Callable[[Run], None] | None = None,
    resume: Run | None = None,
) -> list[Draws]:
    """Draw from some posteriors. Each one's draws depend only on it, its seed and the settings.

    Parameters
    ----------
    sampler
    targets
        Their structures and shapes must be the same.
    seeds
        Some whole numbers for each target.
    settings, sweep
    extend
        Sees the finished draws, and may return a larger `thin` with which to go on and draw anew.
    watch
        Is called about every second, and must not change the run.
    resume
        A run that `watch` saw.
    """
    chains = [
        Chain(target, key_words(*seed, chain))
        for target, seed in zip(targets, seeds, strict=True)
        for chain in range(settings.chains)
    ]
    run = resume or Run(_starts(sampler, targets, seeds, settings), thin=settings.thin)
    sweeps = (settings.warmup + settings.draws) * settings.thin
    with Runner(sampler, chains, sweep, sweeps) as runner:
        while True:
            _finish_stage(run, runner, sampler.costs(targets[0]), settings, watch)
            draws = _by_target(run, settings.chains) if run.done and run.stage != _WARMING else []
            if run.stage == _SETTLING:
                _restart_hopeless(run, sampler, draws, targets)
            elif run.stage >= _DRAWING:
                if extend is None or (thin := extend(draws)) is None:
                    return draws
                run.thin = thin
            run.stage, run.done, run.records = run.stage + 1, 0, []


def stage_length(stage: int, settings: Settings) -> int:
    """The number of draws in a stage."""
    halves = settings.warmup // 2, settings.warmup - settings.warmup // 2
    return halves[stage] if stage < _DRAWING else settings.draws


def _starts(
    sampler: Sampler,
    targets: Sequence[AnyTarget],
    seeds: Sequence[Sequence[int]],
    settings: Settings,
) -> list[State]:
    return [
        state
        for target, seed in zip(targets, seeds, strict=True)
        for state in sampler.starts(target, seed, settings.chains)
    ]


def _finish_stage(
    run: Run,
    runner: Runner,
    costs: Costs,
    settings: Settings,
    watch: Callable[[Run], None] | None,
) -> None:
    """Advance in rounds that are short enough to show progress and to be interrupted."""
    run.records = run.records or [[] for _ in run.states]
    stride = settings.stride(costs) if run.stage >= _DRAWING else None
    while (left := stage_length(run.stage, settings) - run.done) > 0:
        capacity = max(len(state.sizes) for state in run.states)
        seconds = costs.sweep_seconds(capacity) * run.thin * min(runner.turns, 4)
        count = int(np.clip(_ROUND_SECONDS / seconds, 1, left))
        store = functools.partial(_as_draws, run=run, stride=stride)
        results = runner.advance(
            run.states, count, run.thin, None if run.stage == _WARMING else store
        )
        run.states = [state for state, _ in results]
        for records, (_, parts) in zip(run.records, results, strict=True):
            records += parts
        run.done += count
        if watch is not None:
            watch(run)


def _as_draws(stretch: Stretch, records: range, run: Run, stride: int | None) -> Draws:
    """What is stored of one chain's stretch. Without a `stride`, nothing is stored by unit."""
    states = stretch.states(len(records))
    stats = {name: np.array(values[:, : len(records)]) for name, values in stretch.stats.items()}
    n_units = int(stretch.state.sizes.sum())
    by_unit = states.along("column", "unit").items()
    unit_means = {name: np.mean(values[..., :n_units], -1) for name, values in by_unit}
    kept = slice(0) if stride is None else slice(-(run.done + records.start) % stride, None, stride)
    states = states._replace(**jax.tree.map(lambda values: values[:, kept], large_fields(states)))
    states = jax.tree.map(np.array, states._replace(labels=states.labels.astype(np.uint16)))
    return Draws(states, unit_means, stats, stride or 1, run.thin, bool(stretch.overflow[0]))


def _by_target(run: Run, n_chains: int) -> list[Draws]:
    chains = [join(records, axis=1) for records in run.records]
    return [join(chains[at : at + n_chains], axis=0) for at in range(0, len(chains), n_chains)]


def _restart_hopeless(
    run: Run, sampler: Sampler, draws: list[Draws], targets: Sequence[AnyTarget]
) -> None:
    """Move each chain that is stuck where the posterior has no mass to the best chain's state."""
    n_chains = len(run.states) // len(targets)
    for index, (own, target) in enumerate(zip(draws, targets, strict=False)):
        for chain, best in sampler.hopeless(own, target).items():
            run.states[index * n_chains + chain] = run.states[index * n_chains + best]
