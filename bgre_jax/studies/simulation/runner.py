"""Running a study's cells in batches of replications, and keeping each as it finishes."""

import functools
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from bgre_jax._compiled.cores import available_cores, available_devices
from bgre_jax._support.memory import machine_bytes, require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import quoted
from bgre_jax.studies.executors import run_jobs
from bgre_jax.studies.folder import Folder
from bgre_jax.studies.lineup import digest
from bgre_jax.studies.simulation.cells import Cell, Estimator
from bgre_jax.studies.simulation.metrics import DIAGNOSTICS, Found, Metrics
from bgre_jax.studies.simulation.own import OwnMetrics
from bgre_jax.studies.simulation.replicates import Replicate, Source

_CPU_BATCH, _ACCELERATOR_BATCH = 20, 500
_MEMORY_SHARE = 1 / 16
_MOST_AHEAD = 512

Panels = dict[int, Replicate | str]


class Outcome(NamedTuple):
    """One replication's metrics or the reason for its failure, with a digest of its panel."""

    replication: int
    panel: str
    result: Metrics | str


class Runner:
    """The work of some cells. Cells with one design and one estimator share theirs.

    Panels are drawn and a user's metrics are computed in this process, so that those functions
    need not be sent to any other.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        reps: int,
        seed: int,
        batch_size: int | None,
        metrics: OwnMetrics = OwnMetrics(None),  # noqa: B008 (empty)
    ) -> None:
        self._metrics = metrics
        self._reps, self._seed, self._batch_size = reps, seed, batch_size
        self._work: dict[Source, dict[str, Estimator]] = defaultdict(dict)
        self.keys = [work_key(one, one.estimator.describe()) for one in cells]
        """For each cell, the name of its work."""
        self.examples = {source: self._example(source) for source in {one.source for one in cells}}
        """Each source's first panel, or None if it gives none."""
        for cell, key in zip(cells, self.keys, strict=True):
            if key not in self._work[cell.source]:
                self._work[cell.source][key] = cell.estimator
                self._check(cell)

    @property
    def n_fits(self) -> int:
        """The number of distinct fits."""
        return len(set(self.keys)) * self._reps

    def run(
        self, folder: Folder, executor: Executor | None, advance: Callable[[int], None]
    ) -> dict[str, list[Outcome]]:
        """Every replication's outcome, by key. Those that the folder holds are not made again."""
        done = {key: _stored(folder, key) for key in self.keys}
        advance(sum(map(len, done.values())))
        jobs = self._jobs(done, are_sent=executor is not None)
        for (key, panels), results in run_jobs(jobs, executor, self._jobs_ahead()):
            batch = self._outcomes(panels, results)
            folder.keep(f"{key}-{batch[0].replication:06}", batch)
            done[key] |= {outcome.replication: outcome for outcome in batch}
            advance(len(batch))
        return {key: [own[index] for index in range(self._reps)] for key, own in done.items()}

    def _jobs(
        self, done: dict[str, dict[int, Outcome]], *, are_sent: bool
    ) -> Iterator[tuple[tuple[str, Panels], Callable[[], list[Found | str]]]]:
        for source, estimators in self._work.items():
            size = self._size(source)
            for start in range(0, self._reps, size):
                indices = range(start, min(start + size, self._reps))
                panels = {index: source.draw(self._seed, index) for index in indices}
                for key, estimator in estimators.items():
                    kept = [index for index in indices if index in done[key]]
                    if any(done[key][index].panel != _fingerprint(panels[index]) for index in kept):
                        raise InputError(
                            f"The design {quoted(source.identity)} no longer gives the panels "
                            "whose results are in the folder. Choose another folder, and let a "
                            "simulator take all its randomness from its key."
                        )
                    if missing := {i: panel for i, panel in panels.items() if i not in kept}:
                        usable = [one for one in missing.values() if not isinstance(one, str)]
                        job: Any = functools.partial(estimator.run, usable)
                        if are_sent and not _can_be_sent(estimator):
                            job = functools.partial(list, job())
                        yield (key, missing), job

    def _outcomes(self, panels: Panels, results: Sequence[Found | str]) -> list[Outcome]:
        usable: dict[int, Any] = {i: one for i, one in panels.items() if not isinstance(one, str)}
        found: dict[int, Any] = panels | dict(zip(usable, results, strict=True))
        fitted = [index for index in usable if not isinstance(found[index], str)]
        calls = [(found[index].estimate, usable[index].truth) for index in fitted]
        for index, own in zip(fitted, self._metrics.of(calls), strict=True):
            found[index] = own if isinstance(own, str) else found[index].metrics | own
        return [Outcome(i, _fingerprint(panels[i]), _plain(found[i])) for i in panels]

    def _example(self, source: Source) -> Replicate | None:
        panels = (source.draw(self._seed, index, compiled=False) for index in range(self._reps))
        return next((panel for panel in panels if not isinstance(panel, str)), None)

    def _check(self, cell: Cell) -> None:
        if (example := self.examples[cell.source]) is not None:
            task = f"{quoted(cell.label)} on the design {quoted(cell.design)}"
            require_memory(cell.estimator.bytes_needed(example), task, "Use fewer draws or units.")
            try:
                cell.estimator.check(example)
            except InputError as error:
                raise InputError(f"Cannot run {task}: {error}") from None

    def _size(self, source: Source) -> int:
        """Enough replications to keep the devices busy, if their memory allows."""
        example, devices = self.examples[source], available_devices()
        if self._batch_size or example is None:
            return self._batch_size or self._reps
        room, most = machine_bytes(), max(_CPU_BATCH, available_cores(), len(devices))
        if devices[0].platform != "cpu":
            limit = (devices[0].memory_stats() or {}).get("bytes_limit", room)
            room, most = min(4 * room, 4 * limit * len(devices)), _ACCELERATOR_BATCH * len(devices)
        needed = max(estimator.bytes_needed(example) for estimator in self._work[source].values())
        return int(np.clip(_MEMORY_SHARE * room // needed, 1, most))

    def _jobs_ahead(self) -> int:
        """How many batches' panels may wait in memory."""
        sizes = [
            self._size(source) * (2 * example.y.nbytes + example.x.nbytes)
            for source, example in self.examples.items()
            if example is not None
        ]
        return int(
            np.clip(_MEMORY_SHARE * machine_bytes() // max(sizes, default=1), 2, _MOST_AHEAD)
        )


def work_key(cell: Cell, description: str) -> str:
    """The name under which a cell's batches are kept, given its estimator's description."""
    return digest(repr([cell.source.identity, description]).encode())


def finished_outcomes(folder: Folder, key: str, reps: int) -> list[Outcome]:
    """Every replication's outcome, from the folder of another version."""
    if len(stored := _stored(folder, key)) < reps:
        folder.require_own()
    return [stored[index] for index in range(reps)]


def _can_be_sent(estimator: Estimator) -> bool:
    """Whether another process could have it: not a lambda, nor a function of a notebook."""
    try:
        content = pickle.dumps(estimator)
    except Exception:
        return False
    return b"__main__" not in content or hasattr(sys.modules["__main__"], "__file__")


def _plain(result: Metrics | str) -> Metrics | str:
    """Metrics as plain floats. Diagnostics may be undefined, but any other must be a number."""
    if isinstance(result, str):
        return result
    for name, value in result.items():
        if not np.isfinite(value) and name not in DIAGNOSTICS:
            return f"The metric {name} is not finite."
    return {name: float(value) for name, value in result.items()}


def _fingerprint(panel: Replicate | str) -> str:
    return "" if isinstance(panel, str) else panel.fingerprint()


def _stored(folder: Folder, key: str) -> dict[int, Outcome]:
    return {row[0]: Outcome(*row) for batch in folder.batches(key) for row in batch}
