"""The one driver: a fit is some chains of one posterior, and a study is those of many."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import check_whole, machine_bytes
from bgre_jax._runtime.kernels import one_kernel, side_by_side
from bgre_jax._runtime.programs import (
    QUICK_COMPILATION,
    accelerator_bytes,
    available_cores,
    available_devices,
    precision,
    program,
)
from bgre_jax._runtime.random import fold_in, key_words
from bgre_jax.core.state import AnyTarget, State, grow
from bgre_jax.samplers.sampler import (
    Costs,
    Draws,
    Sampler,
    Sweep,
    SweepInfo,
    compose,
    is_sound,
    join,
    large_fields,
)

# --------------------------------------------------------------------------------------------------
# Advancing many chains side by side: one compiled program, in vmapped batches on every core.


# --------------------------------------------------------------------------------------------------
# The compiled program that advances a batch of chains and records their states.


CPU_OPTIONS = {
    # A sweep is many small loops, and every core has chains of its own: handing loops to a
    # library or to other threads, or cutting sums into trees, costs more than it saves.
    # JAX 0.10 would also drop the barriers of `materialize` before it fuses.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,tree_reduction_rewriter,cpu-parallel-task-assigner"
    ),
    "xla_cpu_prefer_vector_width": 512,
}


def cpu_options(*, is_long: bool = False, is_large: bool = False, **_: Any) -> dict[str, Any]:
    """The options for a program of sweeps. Many sweeps, or large ones, repay more compiling."""
    return CPU_OPTIONS if is_large else CPU_OPTIONS | QUICK_COMPILATION | {"kernels": is_long}


class Chunk(NamedTuple):
    """What `advance` gives. Every array's first axis is the chain.

    Attributes
    ----------
    state
        Where the chains are now.
    records : (chain, length, values)
        The recorded states, each packed into one row, which is one write. See `states`.
    stats : of (chain, length)
        Each diagnostic's mean over the sweeps since the record before.
    overflow : (chain,)
        Whether any sweep ran out of components.
    """

    state: State
    records: Values
    stats: dict[str, Values]
    overflow: Values

    def states(self, count: int) -> State:
        """The first `count` records as NumPy arrays by (chain, record)."""
        leaves, tree = jax.tree.flatten(recorded(self.state))
        edges = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
        parts = np.split(np.asarray(self.records)[:, :count], edges[:-1], axis=2)
        fields = [
            part.astype(leaf.dtype, copy=False).reshape(*part.shape[:2], *leaf.shape[1:])
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(tree, fields)


@program(static=["sampler", "sweep", "length", "is_long", "is_large"], cpu_options=cpu_options)
def advance(
    targets: AnyTarget,
    states: State,
    keys: Values,
    n_records: np.int32,
    thin: np.int32,
    *,
    sampler: Sampler,
    sweep: Sweep | None,
    length: int,
    is_long: bool = False,
    is_large: bool = False,
) -> Chunk:
    """Make `n_records` of at most `length` records, `thin` sweeps apart, in each chain.

    A sweep's key depends only on its chain's key and clock, so draws do not depend on how a run
    is cut into stretches or batches. Neither count is part of the program's identity. For a run
    that `is_long` or a panel that `is_large`, compiling takes more time and sweeps take less.
    """

    @jax.jit
    def step(target: AnyTarget, state: State, key: Array) -> tuple[State, Array, dict, Array]:
        algorithm = compose(sampler.blocks(target), target, sweep)
        state, info = algorithm.step(fold_in(key, state.clock), state)
        parts = [leaf.ravel() for leaf in jax.tree.leaves(recorded(state))]
        return state, jnp.concatenate(parts), _scalars(info), info.overflow

    def run(chain: tuple[AnyTarget, State, Array]) -> Chunk:
        target, first, key = chain

        def visit(count: Array, stretch: Chunk) -> Chunk:
            state, record, stats, overflow = step(target, stretch.state, key)
            index = jax.lax.div(count, thin)

            def put(records: Values, value: Values) -> Array:
                return jax.lax.dynamic_update_index_in_dim(records, value, index, axis=0)

            return Chunk(
                state,
                put(stretch.records, record),
                {
                    name: put(mean, mean[index] + stats[name] / thin)
                    for name, mean in stretch.stats.items()
                },
                stretch.overflow | overflow,
            )

        _, record, stats, overflow = jax.eval_shape(step, *chain)
        start = Chunk(
            first,
            jnp.zeros((length, len(record))),
            {name: jnp.zeros(length) for name in stats},
            jnp.zeros_like(overflow),
        )
        return one_kernel(lambda: jax.lax.fori_loop(0, n_records * thin, visit, start))

    return side_by_side(run, (targets, states, keys))


def recorded(state: State) -> State:
    """A state without the latent variables of its rows."""
    latent = state.along("row", "unit")
    return State.of({name: state[name] for name in state if name not in latent}, state.axes)


def _scalars(info: SweepInfo) -> dict[str, Any]:
    return {
        f"{block}_{name}": value
        for block, fields in info.blocks.items()
        for name, value in getattr(fields, "_asdict", dict)().items()
        if name != "overflow" and getattr(value, "shape", None) == ()
    }


# --------------------------------------------------------------------------------------------------
# Running many chains side by side: in vmapped batches, on every core and device.


_SMALL_PANEL, _LARGE_PANEL = 2_000, 30_000
"""In rows of all units."""
_LONG_SECONDS, _USUAL_COMPONENTS = 1.0, 16
"""Work of more seconds is compiled into a kernel, which a few such runs repay."""
_RECORDED_VALUES = 2**21
_LONGEST_STRETCH = 1000

Store = Callable[[Chunk, range], Any]
"""Takes one chain's stretch, as a batch of one, and the numbers of its records."""


class Chain(NamedTuple):
    """A chain's posterior, and the two words of its key."""

    target: AnyTarget
    key: np.ndarray


class Runner:
    """Advances a fixed list of chains, whose targets have one shape. A context manager.

    `sweeps` is how many each is expected to make.
    """

    def __init__(
        self, sampler: Sampler, chains: Sequence[Chain], sweep: Sweep | None, sweeps: int = 0
    ) -> None:
        target, devices = chains[0].target, available_devices()
        costs = sampler.costs(target)
        workers, width = len(devices), -(-len(chains) // len(devices))
        if (own_bytes := accelerator_bytes()) is None:
            # A vmapped batch keeps to about one core, so a thread for each core runs its own.
            workers = max(workers, available_cores())
            width = _cpu_width(target.data.outcome.size, len(chains) / workers)
        self._is_large = target.data.outcome.size > _LARGE_PANEL and not costs.needs_kernel
        seconds = len(chains) * sweeps * costs.sweep_seconds(_USUAL_COMPONENTS)
        self._is_long = seconds > _LONG_SECONDS and not self._is_large
        # A kernel is fast enough to feel records that outgrow the cache.
        room = _RECORDED_VALUES // (4 if self._is_long else 1)
        self._length = int(np.clip(room // costs.record, 1, _LONGEST_STRETCH))
        self._sampler, self._sweep, self._n_chains = sampler, sweep, len(chains)
        # The host holds every chain's records, and an accelerator only its own batch.
        self._most_components = machine_bytes() // (32 * workers * width * costs.component)
        if own_bytes is not None:
            self._most_components = min(own_bytes, machine_bytes() // workers) // (
                32 * width * costs.component
            )
        self._members = [
            np.minimum(np.arange(start, start + width), len(chains) - 1)
            for start in range(0, len(chains), width)
        ]
        self._devices = [devices[batch % len(devices)] for batch in range(len(self._members))]
        placed: dict[Any, AnyTarget] = {}
        self._targets = []
        for members, device in zip(self._members, self._devices, strict=True):
            identity = device, *(id(chains[member].target) for member in members)
            if identity not in placed:
                placed[identity] = _place(_stack([chains[at].target for at in members]), device)
            self._targets.append(placed[identity])
        self._keys = [np.stack([chains[member].key for member in batch]) for batch in self._members]
        self._pool = ThreadPoolExecutor(workers)
        self.turns = -(-len(self._members) // workers) * width
        """How many chains' sweeps a worker makes in turn."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def advance(
        self, states: Sequence[State], n_records: int, thin: int, store: Store | None = None
    ) -> list[tuple[State, list[Any]]]:
        """Advance every chain. Give its new state, and what `store` made of each stretch.

        A thread makes all its stretches, and stores them, without waiting for the others.
        """

        def run(batch: int) -> list[tuple[State, list[Any]]]:
            own = [states[member] for member in self._members[batch]]
            stored: list[list[Any]] = [[] for _ in own]
            for start in range(0, n_records, self._length):
                count = min(self._length, n_records - start)
                stretch = self._advance_batch(batch, own, count, thin)
                own = [jax.tree.map(itemgetter(at), stretch.state) for at in range(len(own))]
                if store is not None:
                    for at, parts in enumerate(stored):
                        one = jax.tree.map(itemgetter(slice(at, at + 1)), stretch)
                        parts.append(store(one, range(start, start + count)))
            return [*zip(own, stored, strict=True)]

        batches = self._pool.map(run, range(len(self._members)))
        return [result for batch in batches for result in batch][: self._n_chains]

    def _advance_batch(self, batch: int, states: list[State], n_records: int, thin: int) -> Chunk:
        """Advance a batch. If its components ran out, replay it from the same states with more.

        Keeping the sweep that overflowed, or retrying with fresh keys, would favour few groups.
        """
        capacity = max(len(state.sizes) for state in states)
        while True:
            with jax.default_device(self._devices[batch]):
                stretch = advance(
                    self._targets[batch],
                    _stack([grow(state, capacity) for state in states]),
                    self._keys[batch],
                    np.int32(n_records),
                    np.int32(thin),
                    sampler=self._sampler,
                    sweep=self._sweep,
                    length=self._length,
                    is_long=self._is_long,
                    is_large=self._is_large,
                )
            stretch = jax.tree.map(np.asarray, stretch)
            has_overflowed = (
                stretch.overflow.any() and (stretch.overflow & is_sound(stretch.state)).any()
            )
            if not has_overflowed or 2 * capacity > self._most_components:
                return stretch
            capacity *= 2


def _cpu_width(n_cells: int, chains_per_core: float) -> int:
    """The chains in a batch. They share the fixed cost of each operation, but also the cache."""
    if n_cells > _LARGE_PANEL or chains_per_core <= 1:
        return 1
    return 4 if n_cells < _SMALL_PANEL and chains_per_core >= 8 else 2


def _place(targets: AnyTarget, device: Any) -> AnyTarget:
    """Copy a batch to its device, unless handing it to each call is cheaper."""
    if device.platform == "cpu" and targets.data.outcome[0].size < _SMALL_PANEL:
        return targets
    with precision():
        return jax.device_put(targets, device)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(
        lambda *xs: np.stack(xs) if len(xs) > 1 else np.asarray(xs[0])[None], *trees
    )


# --------------------------------------------------------------------------------------------------
# The one driver: a fit is some chains of one posterior, and a study is those of many.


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
                _restart_stuck(run, sampler, draws, targets)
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


def _as_draws(stretch: Chunk, records: range, run: Run, stride: int | None) -> Draws:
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


def _restart_stuck(
    run: Run, sampler: Sampler, draws: list[Draws], targets: Sequence[AnyTarget]
) -> None:
    """Move each chain that is stuck where the posterior has no mass to the best chain's state."""
    n_chains = len(run.states) // len(targets)
    for index, (own, target) in enumerate(zip(draws, targets, strict=False)):
        for chain, best in sampler.stuck(own, target).items():
            run.states[index * n_chains + chain] = run.states[index * n_chains + best]
