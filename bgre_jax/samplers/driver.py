"""The driver that runs MCMC chains: several of one posterior for a fit, or of many for a study.

It has three layers, each built on the one before.

1. `advance` is the compiled program. It makes a chunk of draws in a batch of chains.
2. `Runner` spreads batches over cores and devices. If a chunk needs more mixture components than
its states have, the runner doubles the capacity and replays it with the same keys.
3. `sample` runs the warm-up, restarts stuck chains halfway through it, and collects the draws.

A sweep's key depends only on its chain's key and the number of sweeps made. So the draws do not
depend on how a run is divided into chunks, batches or threads, or on its being resumed.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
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
from bgre_jax._runtime.fusion import fuse_loop, side_by_side
from bgre_jax._runtime.programs import (
    LIGHT_COMPILATION,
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

CPU_OPTIONS = {
    # A sweep is many small loops, and every core runs chains of its own. So handing loops to a
    # library or to other threads, or rewriting sums as trees, costs more than it saves.
    # The barrier expander of JAX 0.10 would remove the barriers of `materialize` before fusion.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,tree_reduction_rewriter,cpu-parallel-task-assigner"
    ),
    "xla_cpu_prefer_vector_width": 512,
}


def cpu_options(*, is_long: bool = False, is_large: bool = False, **_: Any) -> dict[str, Any]:
    """XLA's options for `advance`. A long run or a large panel repays slower compilation."""
    if is_large:
        return CPU_OPTIONS
    return CPU_OPTIONS | (QUICK_COMPILATION | {"fuse": True} if is_long else LIGHT_COMPILATION)


class Chunk(NamedTuple):
    """Consecutive draws, as `advance` returns them. Every array's first axis is the chain."""

    state: State
    """The chains' last states."""
    records: Values
    """(chain, length, values) The recorded states, each flattened so that it takes one write."""
    stats: Mapping[str, Values]
    """(chain, length) Each diagnostic's mean over the sweeps since the previous record."""
    overflow: Values
    """(chain,) Whether any sweep ran out of components."""

    def states(self) -> State:
        """Unpack the records into NumPy arrays by (chain, record)."""
        leaves, tree = jax.tree.flatten(recorded(self.state))
        edges = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
        parts = np.split(np.asarray(self.records), edges[:-1], axis=2)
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
    """Advance each chain by `n_records` times `thin` sweeps, recording every `thin`-th state.

    The buffer has room for `length` records. The two counts are traced, so changing them compiles
    nothing. `is_long` and `is_large` only select how it is compiled.
    """

    @jax.jit
    def step(target: AnyTarget, state: State, key: Array) -> tuple[State, Array, dict, Array]:
        algorithm = compose(sampler.blocks(target), target, sweep)
        state, info = algorithm.step(fold_in(key, state.clock), state)
        parts = [leaf.ravel() for leaf in jax.tree.leaves(recorded(state))]
        return state, jnp.concatenate(parts), _scalars(info), info.overflow

    def run(chain: tuple[AnyTarget, State, Array]) -> Chunk:
        target, first, key = chain

        def visit(count: Array, chunk: Chunk) -> Chunk:
            state, record, stats, overflow = step(target, chunk.state, key)
            index = jax.lax.div(count, thin)

            def put(records: Values, value: Values) -> Array:
                return jax.lax.dynamic_update_index_in_dim(records, value, index, axis=0)

            records = put(chunk.records, record)
            means = {name: put(m, m[index] + stats[name] / thin) for name, m in chunk.stats.items()}
            return Chunk(state, records, means, chunk.overflow | overflow)

        _, record, stats, overflow = jax.eval_shape(step, *chain)
        means = {name: jnp.zeros(length) for name in stats}
        start = Chunk(first, jnp.zeros((length, len(record))), means, jnp.zeros_like(overflow))
        return fuse_loop(lambda: jax.lax.fori_loop(0, n_records * thin, visit, start))

    # Unless a panel is tiny, a CPU gains little from `vmap`, which doubles the time of tracing.
    is_in_turn = targets.data.outcome.size > _TINY_PANEL * len(keys) and not accelerator_bytes()
    over_chains = jax.lax.map if is_in_turn and not is_long else side_by_side
    return over_chains(run, (targets, states, keys))


def recorded(state: State) -> State:
    """The part of a state that is stored: all but the latent variables by row and unit."""
    latent = state.along("row", "unit")
    return State.of({name: state[name] for name in state if name not in latent}, state.axes)


def _scalars(info: SweepInfo) -> dict[str, Any]:
    """The blocks' scalar diagnostics, named ``{block}_{field}``."""
    return {
        f"{block}_{name}": value
        for block, fields in info.blocks.items()
        for name, value in getattr(fields, "_asdict", dict)().items()
        if name != "overflow" and getattr(value, "shape", None) == ()
    }


# Batches of chains on all cores and devices.

_TINY_PANEL, _SMALL_PANEL, _LARGE_PANEL = 1_000, 2_000, 30_000
"""Sizes of panels, in rows summed over the units."""
_LONG_SECONDS, _TYPICAL_CAPACITY = 1.0, 16
"""A run that is expected to take longer, at this capacity, is compiled into one CPU function."""
_RECORDED_VALUES = 2**21
_MAX_CHUNK_LENGTH = 1000
_RECORDS_SHARE, _SMALL_FIELDS = 1 / 16, 256
"""An accelerator's share of memory for records, and a record's values beside its large fields."""
_RECORDED_COMPONENT_BYTES = 2**17
"""What one component's parameters take in a chain's records and stored draws."""
_LEAST_COMPONENT_BYTES = 2**22
"""However small a batch is, a component counts as this much, which limits them to thousands."""
_ROUND_SECONDS, _ROUND_SWEEPS = 0.5, 1000
"""The work between two reports of progress, on a CPU and on an accelerator."""

Store = Callable[[Chunk, range], Any]
"""Converts one chain's chunk (a batch of one), given its records' indices, to what is stored."""


class Chain(NamedTuple):
    """A chain's posterior, and its random key as two 32-bit words."""

    target: AnyTarget
    key: np.ndarray


class Runner:
    """A context manager that advances a fixed list of chains in batches, on all cores or devices.

    The chains' targets must have one shape. `sweeps` is the number that each chain is expected to
    make, if that is known, which decides how much time to spend on compilation.
    """

    def __init__(
        self, sampler: Sampler, chains: Sequence[Chain], sweep: Sweep | None, sweeps: int = 0
    ) -> None:
        target, devices = chains[0].target, available_devices()
        costs = sampler.costs(target)
        n_cells, device_bytes = target.data.outcome.size, accelerator_bytes()
        self._is_large = self._is_long = False
        if device_bytes is None:
            # A vmapped batch keeps to about one core, so a thread for each core runs its own.
            workers = max(len(devices), available_cores())
            width, memory = _cpu_width(n_cells, len(chains) / workers), machine_bytes() // workers
            seconds = len(chains) * sweeps * costs.sweep_seconds(_TYPICAL_CAPACITY)
            is_short = 0 < seconds <= _LONG_SECONDS
            self._is_large = n_cells > _LARGE_PANEL and not (costs.needs_kernel or is_short)
            self._is_long = seconds > _LONG_SECONDS and not self._is_large
            # A long run's sweeps are so fast that a buffer larger than the CPU's cache slows them.
            length = _RECORDED_VALUES // (4 if self._is_long else 1) // costs.record
        else:
            # The host holds every chain's records, and an accelerator only its own batch.
            workers, width = len(devices), -(-len(chains) // len(devices))
            memory = min(device_bytes, machine_bytes() // workers)
            length = int(_RECORDS_SHARE * memory) // (8 * width * (costs.record + _SMALL_FIELDS))
        self._length = int(np.clip(length, 1, _MAX_CHUNK_LENGTH))
        self._sampler, self._sweep, self._n_chains = sampler, sweep, len(chains)
        self._costs, self._on_cpu = costs, device_bytes is None
        per_component = width * (32 * costs.component + _RECORDED_COMPONENT_BYTES)
        self._max_capacity = memory // max(per_component, _LEAST_COMPONENT_BYTES)
        # The last batch is filled with copies of the last chain.
        self._members = [
            np.minimum(np.arange(start, start + width), len(chains) - 1)
            for start in range(0, len(chains), width)
        ]
        self._devices = [devices[batch % len(devices)] for batch in range(len(self._members))]
        # Batches of the same targets on one device share a copy of them.
        placed: dict[Any, AnyTarget] = {}
        self._targets = []
        for members, device in zip(self._members, self._devices, strict=True):
            identity = device, *(id(chains[member].target) for member in members)
            if identity not in placed:
                placed[identity] = _place(_stack([chains[at].target for at in members]), device)
            self._targets.append(placed[identity])
        self._keys = [np.stack([chains[member].key for member in batch]) for batch in self._members]
        self._pool = ThreadPoolExecutor(workers)
        self._chains_per_worker = -(-len(self._members) // workers) * width

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def round_length(self, capacity: int, thin: int) -> int:
        """The records to make between two reports of progress, or chances to be interrupted."""
        seconds = self._costs.sweep_seconds(capacity) * min(self._chains_per_worker, 4)
        return max(int((_ROUND_SECONDS / seconds if self._on_cpu else _ROUND_SWEEPS) / thin), 1)

    def advance(
        self, states: Sequence[State], n_records: int, thin: int, store: Store | None = None
    ) -> list[tuple[State, list[Any]]]:
        """Advance every chain, and return its new state with what `store` made of each chunk.

        Each thread makes and stores all its chunks without waiting for the others.
        """

        def run(batch: int) -> list[tuple[State, list[Any]]]:
            own = [states[member] for member in self._members[batch]]
            stored: list[list[Any]] = [[] for _ in own]
            for start in range(0, n_records, self._length):
                count = min(self._length, n_records - start)
                chunk = self._advance_batch(batch, own, count, thin)
                own = [jax.tree.map(itemgetter(at), chunk.state) for at in range(len(own))]
                if store is not None:
                    chunk = chunk._replace(records=self._on_host(chunk.records, count))
                    for at, parts in enumerate(stored):
                        one = jax.tree.map(itemgetter(slice(at, at + 1)), chunk)
                        parts.append(store(one, range(start, start + count)))
            return [*zip(own, stored, strict=True)]

        batches = self._pool.map(run, range(len(self._members)))
        return [result for batch in batches for result in batch][: self._n_chains]

    def _on_host(self, records: Values, count: int) -> np.ndarray:
        """The first `count` records of a buffer. An accelerator sends back no others."""
        with precision():
            return np.asarray((np.asarray(records) if self._on_cpu else records)[:, :count])

    def _advance_batch(self, batch: int, states: list[State], n_records: int, thin: int) -> Chunk:
        """Advance a batch. If its components ran out, replay it from the same states with more.

        Keeping the sweep that overflowed, or retrying with fresh keys, would favour few groups.
        """
        capacity = max(len(state.sizes) for state in states)
        while True:
            with jax.default_device(self._devices[batch]):
                chunk = advance(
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
            # The records stay on the device, since the warm-up discards most of them.
            state, stats, overflow = jax.device_get((chunk.state, chunk.stats, chunk.overflow))
            chunk = Chunk(state, chunk.records, stats, overflow)
            # More components cannot help a chain whose numbers are no longer finite.
            has_overflowed = chunk.overflow.any() and (chunk.overflow & is_sound(chunk.state)).any()
            if not has_overflowed or 2 * capacity > self._max_capacity:
                return chunk
            capacity *= 2


def _cpu_width(n_cells: int, chains_per_core: float) -> int:
    """The number of chains in a batch. They share each operation's overhead, but also the cache."""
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


# Warm-up and sampling.

_MIN_COMPLETE_DRAWS = 48
_BRIEF_DRAWS, _BRIEF_WARMUP = 256, 64
"""A brief run's draws from up to four chains together, and each chain's warm-up."""
_FIRST_WARMUP, _SECOND_WARMUP, _DRAWING = range(3)


@dataclass(frozen=True)
class Settings:
    """The size of a run."""

    chains: int = 4
    """The number of chains for each posterior."""
    draws: int = 1000
    """The number of draws that each chain keeps."""
    warmup: int = 1000
    """The number that it first discards."""
    thin: int = 1
    """The sweeps from one draw to the next, in the warm-up too."""
    stored_values: int = 2**25
    """About how many values of the `large_fields` to store for each posterior."""

    def __post_init__(self) -> None:
        for name, low in [("chains", 1), ("draws", 1), ("warmup", 0), ("thin", 1)]:
            object.__setattr__(self, name, check_whole(name, getattr(self, name), low, 10**8))

    @classmethod
    def brief(cls, chains: int) -> Self:
        """A first run that is usually enough for forecasts, though not for tables."""
        return cls(chains, -(-_BRIEF_DRAWS // min(chains, 4)), _BRIEF_WARMUP)

    def stride(self, costs: Costs) -> int:
        """The interval between the draws that are stored with their `large_fields`."""
        n_complete = max(self.stored_values // costs.record, _MIN_COMPLETE_DRAWS)
        return -(-self.chains * self.draws // n_complete)


@dataclass
class Run:
    """A run in progress: all that is needed to resume it and get the same draws."""

    states: list[State]
    """Each chain's state. The chains of one posterior are adjacent."""
    records: list[list[Draws]] = field(default_factory=list)
    """Each chain's draws in this stage, in chunks."""
    stage: int = _FIRST_WARMUP
    """0 and 1 are the halves of the warm-up, and 2 is sampling. Each extension adds 1."""
    done: int = 0
    """The number of draws made in this stage."""
    thin: int = 1
    """The sweeps from one draw to the next in this stage."""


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
    """Sample some posteriors. Each one's draws depend only on it, its seed and the settings.

    Parameters
    ----------
    sampler, targets
        A family's sampler, and its posteriors, which must have one structure and shape.
    seeds
        A sequence of whole numbers for each target.
    settings, sweep
        The size of the run, and any change to the sampler's blocks.
    extend
        Called with the finished draws. If it returns a larger `thin`, the chains continue with that
        and replace the draws.
    watch
        Called about every second with the run, which it must not change.
    resume
        A run that `watch` was given, to continue from.
    """
    chains = [
        Chain(target, key_words(*seed, chain))
        for target, seed in zip(targets, seeds, strict=True)
        for chain in range(settings.chains)
    ]
    starts = (sampler.starts(*pair, settings.chains) for pair in zip(targets, seeds, strict=True))
    run = resume or Run([state for own in starts for state in own], thin=settings.thin)
    sweeps = (settings.warmup + settings.draws) * settings.thin
    with Runner(sampler, chains, sweep, sweeps) as runner:
        while True:
            _finish_stage(run, runner, sampler.costs(targets[0]), settings, watch)
            has_draws = run.done and run.stage != _SECOND_WARMUP
            draws = _by_target(run, settings.chains) if has_draws else []
            if run.stage == _FIRST_WARMUP:
                _restart_stuck(run, sampler, draws, targets)
            elif run.stage >= _DRAWING:
                if extend is None or (thin := extend(draws)) is None:
                    return draws
                run.thin = thin
            run.stage, run.done, run.records = run.stage + 1, 0, []


def same_shapes(targets: Mapping[int, AnyTarget]) -> list[list[int]]:
    """The keys of some targets, in lists whose targets one call of `sample` can take."""
    by_shape: dict[Any, list[int]] = {}
    for at, target in targets.items():
        leaves, tree = jax.tree.flatten(target)
        by_shape.setdefault((tree, *map(np.shape, leaves)), []).append(at)
    return [*by_shape.values()]


def stage_length(stage: int, settings: Settings) -> int:
    """The number of draws in a stage."""
    halves = settings.warmup // 2, settings.warmup - settings.warmup // 2
    return halves[stage] if stage < _DRAWING else settings.draws


def _finish_stage(
    run: Run, runner: Runner, costs: Costs, settings: Settings, watch: Callable[[Run], None] | None
) -> None:
    """Finish the current stage, in rounds short enough to show progress and to be interrupted."""
    run.records = run.records or [[] for _ in run.states]
    stride = settings.stride(costs) if run.stage >= _DRAWING else None
    while (left := stage_length(run.stage, settings) - run.done) > 0:
        capacity = max(len(state.sizes) for state in run.states)
        count = min(runner.round_length(capacity, run.thin), left)
        store = functools.partial(_as_draws, run=run, stride=stride)
        is_kept = run.stage != _SECOND_WARMUP  # The first half is kept to find stuck chains.
        results = runner.advance(run.states, count, run.thin, store if is_kept else None)
        run.states = [state for state, _ in results]
        for records, (_, parts) in zip(run.records, results, strict=True):
            records += parts
        run.done += count
        if watch is not None:
            watch(run)


def _as_draws(chunk: Chunk, records: range, run: Run, stride: int | None) -> Draws:
    """Convert one chain's chunk to `Draws`. Without a `stride`, no `large_fields` are kept."""
    states = chunk.states()
    stats = {name: np.array(values[:, : len(records)]) for name, values in chunk.stats.items()}
    n_units = int(chunk.state.sizes.sum())
    by_unit = states.along("column", "unit").items()
    unit_means = {name: np.mean(values[..., :n_units], -1) for name, values in by_unit}
    kept = slice(0) if stride is None else slice(-(run.done + records.start) % stride, None, stride)
    states = states._replace(**jax.tree.map(lambda values: values[:, kept], large_fields(states)))
    states = jax.tree.map(np.array, states._replace(labels=states.labels.astype(np.uint16)))
    return Draws(states, unit_means, stats, stride or 1, run.thin, bool(chunk.overflow[0]))


def _by_target(run: Run, n_chains: int) -> list[Draws]:
    chains = [join(records, axis=1) for records in run.records]
    return [join(chains[at : at + n_chains], axis=0) for at in range(0, len(chains), n_chains)]


def _restart_stuck(
    run: Run, sampler: Sampler, draws: list[Draws], targets: Sequence[AnyTarget]
) -> None:
    """Give each chain that the sampler finds stuck the state of the chain that it names."""
    n_chains = len(run.states) // len(targets)
    for index, (own, target) in enumerate(zip(draws, targets, strict=False)):
        for chain, best in sampler.stuck(own, target).items():
            run.states[index * n_chains + chain] = run.states[index * n_chains + best]
