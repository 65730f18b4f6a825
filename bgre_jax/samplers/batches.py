"""Running many chains side by side: in vmapped batches, on every core and device."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from bgre_jax._compiled.cores import accelerator_bytes, available_cores, available_devices
from bgre_jax._compiled.programs import precision
from bgre_jax._support.memory import machine_bytes
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.state import State, grow
from bgre_jax.samplers.draws import is_sound
from bgre_jax.samplers.kernel import Stretch, advance
from bgre_jax.samplers.sampler import Sampler, Sweep

_SMALL_PANEL, _LARGE_PANEL = 2_000, 30_000
"""In rows of all units."""
_LONG_SECONDS, _USUAL_SLOTS = 1.0, 16
"""Work of more seconds is compiled into a kernel, which a few such runs repay."""
_RECORDED_VALUES = 2**21
_LONGEST_STRETCH = 1000

Store = Callable[[Stretch, range], Any]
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
        seconds = len(chains) * sweeps * costs.sweep_seconds(_USUAL_SLOTS)
        self._is_long = seconds > _LONG_SECONDS and not self._is_large
        # A kernel is fast enough to feel records that outgrow the cache.
        room = _RECORDED_VALUES // (4 if self._is_long else 1)
        self._length = int(np.clip(room // costs.record, 1, _LONGEST_STRETCH))
        self._sampler, self._sweep, self._n_chains = sampler, sweep, len(chains)
        # The host holds every chain's records, and an accelerator only its own batch.
        self._most_slots = machine_bytes() // (32 * workers * width * costs.slot)
        if own_bytes is not None:
            self._most_slots = min(own_bytes, machine_bytes() // workers) // (
                32 * width * costs.slot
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

    def _advance_batch(self, batch: int, states: list[State], n_records: int, thin: int) -> Stretch:
        """Advance a batch. If its slots ran out, replay it from the same states with more.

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
            is_crowded = (
                stretch.overflow.any() and (stretch.overflow & is_sound(stretch.state)).any()
            )
            if not is_crowded or 2 * capacity > self._most_slots:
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
