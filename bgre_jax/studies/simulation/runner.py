"""Running a simulation study: from its arguments to cells, and from cells to batches of fits.

A cell is one estimator on one design. Each batch of a design's panels is drawn once for all of its
estimators, fitted here or on an executor, and saved in the study's folder when it finishes.
"""

import functools
import itertools
import math
import operator
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bgre_jax._runtime.checks import check_choice, machine_bytes, require_memory
from bgre_jax._runtime.programs import on_this_device
from bgre_jax.errors import InputError
from bgre_jax.executors import Hardware, hardware, run_jobs
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel.messages import quoted
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.simulation.bayesian import Bayesian, RunLength
from bgre_jax.studies.simulation.designs import DESIGNS, BuiltIn
from bgre_jax.studies.simulation.estimators import Classical, OwnEstimator, OwnMetrics
from bgre_jax.studies.simulation.metrics import DIAGNOSTICS, Metrics, ReplicationResult
from bgre_jax.studies.simulation.named import COMPARATORS, CUSTOM, RECIPES, Recipe
from bgre_jax.studies.simulation.replicates import Replicate, Source
from bgre_jax.studies.specifications import digest, labelled, read_models
from bgre_jax.studies.tables import Folder

Estimator = Bayesian | Classical | OwnEstimator


@dataclass(frozen=True, eq=False)
class Cell:
    """One estimator on one design. `study`, `design` and `label` name its rows in the table."""

    study: str
    design: str
    label: str
    source: Source
    estimator: Estimator
    metrics: tuple[str, ...]
    """The metrics to report. If empty, all are reported."""
    is_published: bool
    """Whether design, model and prior are the paper's, so that its figures are comparable."""


def study_cells(
    name: str | None,
    designs: Any,
    models: Any,
    prior: Any,
    effort: RunLength,
    sweep: Sweep | None = None,
    needs_groups: bool = False,
) -> list[Cell]:
    """List a study's cells. `needs_groups` asks for estimated groups, for a user's metrics."""
    if name is None and designs is None:
        raise InputError(f"Name a study, one of {', '.join(RECIPES)}, or give your own designs.")
    recipe = CUSTOM if name is None else RECIPES[name]
    default_prior = as_prior(recipe.prior if prior is None else prior)
    named = COMPARATORS | dict(recipe.estimators)
    unset = {name: n for name, n in recipe.effort.items() if getattr(effort, name) is None}
    shared = effort._replace(**unset), recipe.wants_accuracy or needs_groups

    def estimator(label: str, value: Any) -> Estimator:
        if callable(value):
            return OwnEstimator(label, value)
        ((model, own),) = read_models({label: value}, default_prior, named).values()
        chosen = named[model] if isinstance(model, str) else model
        return chosen if isinstance(chosen, Classical) else Bayesian(chosen, own, *shared, sweep)

    def is_papers_estimator(label: str, found: Estimator) -> bool:
        if (model := recipe.estimators.get(label)) is None or isinstance(model, Classical):
            return found == model
        return found == Bayesian(model, Prior("paper"), *shared, sweep)

    values = labelled(list(recipe.estimators) if models is None else models, "models")
    estimators = {label: estimator(label, value) for label, value in values.items()}
    cells = []
    for design, source in _sources(recipe, designs):
        is_papers = any((design, source.simulator) == own for own in recipe.designs)
        wanted = recipe.only.get(design, values) if models is None and is_papers else values
        for label in wanted:
            is_published = is_papers and is_papers_estimator(label, estimators[label])
            names = name or "custom", design, label
            cells.append(Cell(*names, source, estimators[label], recipe.metrics, is_published))
    return cells


def _sources(recipe: Recipe, designs: Any) -> Iterator[tuple[str, Source]]:
    """Resolve the argument ``designs`` to labelled sources. A name may stand for several."""
    if designs is None:
        yield from ((label, Source.of(design)) for label, design in recipe.designs)
        return
    for label, value in labelled(designs, "designs").items():
        if callable(value):
            yield label, Source.of(value) if isinstance(value, BuiltIn) else Source(label, value)
            continue
        own = dict.fromkeys(name for name, _ in recipe.designs)
        if not isinstance(value, str):
            raise InputError(
                f"The design {quoted(label)} must be a name such as {next(iter(own))!r}, or a "
                "function of a key that returns a bg.Simulation."
            )
        check_choice("A design", value, own | DESIGNS if isinstance(designs, Mapping) else own)
        chosen = [design for name, design in recipe.designs if name == value] or [DESIGNS[value]]
        yield from ((label, Source.of(design)) for design in chosen)


# Running the cells.

_CPU_BATCH, _ACCELERATOR_BATCH, _TRACED_BATCH = 20, 500, 4096  # Replications in a batch.
_MEMORY_SHARE = 1 / 16  # The share of memory that one batch, or all pending panels, may take.
_MOST_PENDING = 512

Panels = dict[int, Replicate | str]  # By replication: its panel, or why it has none.
Call = Callable[[], list[ReplicationResult | str]]
Job = tuple[tuple[str, Panels], Call]  # ((work key, panels), call)


class Outcome(NamedTuple):
    """One replication's metrics or the reason for its failure, with a digest of its panel."""

    replication: int
    panel: str
    result: Metrics | str


class Runner:
    """Runs the replications of some cells, once for cells with the same design and estimator.

    Panels are drawn and a user's metrics are computed in this process, so that those functions
    need not be pickled.
    """

    def __init__(
        self, cells: list[Cell], reps: int, seed: int, batch_size: int | None, metrics: OwnMetrics
    ) -> None:
        self._metrics = metrics
        self._reps, self._seed, self._batch_size = reps, seed, batch_size
        self._work: dict[Source, dict[str, Estimator]] = defaultdict(dict)
        self.keys = [work_key(one, one.estimator.describe()) for one in cells]
        """Each cell's `work_key`."""
        self.examples = {source: self._example(source) for source in {one.source for one in cells}}
        """Each source's first usable panel, or None if it has none."""
        for cell, key in zip(cells, self.keys, strict=True):
            if key not in self._work[cell.source]:
                self._work[cell.source][key] = cell.estimator
                self._check(cell)

    @property
    def n_fits(self) -> int:
        """The number of distinct fits."""
        return len(set(self.keys)) * self._reps

    def run(
        self, folder: Folder, executor: Executor | None, update: Callable[..., None]
    ) -> list[list[Outcome]]:
        """Return each cell's outcomes, running only the replications that the folder lacks."""
        done = {key: _stored(folder, key) for key in self.keys}
        update(advance=sum(map(len, done.values())))
        theirs = hardware(executor)
        # A second thread keeps an accelerator busy while the first one's results are read.
        threads = 2 if theirs.accelerator_bytes else theirs.n_cores // theirs.n_devices
        pool = ThreadPoolExecutor(max(threads, 1))
        jobs = self._jobs(done, None if executor else pool, theirs)
        jobs = jobs if executor else _prefetched(jobs)
        try:
            for (key, panels), results in run_jobs(jobs, executor, self._most_pending(theirs)):
                batch = self._outcomes(panels, results)
                folder.keep(f"{key}-{batch[0].replication:06}", batch)
                done[key] |= {outcome.replication: outcome for outcome in batch}
                update(advance=len(batch))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return [[done[key][index] for index in range(self._reps)] for key in self.keys]

    def read(self, folder: Folder, key: str) -> list[Outcome]:
        """Read every replication's outcome from a folder that another version finished."""
        if len(stored := _stored(folder, key)) < self._reps:
            folder.require_own()
        return [stored[index] for index in range(self._reps)]

    def _jobs(
        self, done: dict[str, dict[int, Outcome]], pool: Executor | None, theirs: Hardware
    ) -> Iterator[Job]:
        """Yield the unfinished jobs. They will go to an executor if there is no local `pool`."""
        for source, estimators in self._work.items():
            size = self._replications_per_batch(source, theirs)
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
                    by_kind: dict[bool, Panels] = defaultdict(dict)
                    for index, panel in panels.items():
                        if index not in done[key]:
                            is_traced = self._is_traced(source, estimator, panel, theirs)
                            by_kind[is_traced][index] = panel
                    for is_traced, some in by_kind.items():
                        yield (key, some), _job(estimator, some, pool, is_traced=is_traced)

    def _is_traced(
        self, source: Source, estimator: Estimator, panel: Replicate | str, theirs: Hardware
    ) -> bool:
        """Whether to set up, sample and forecast in one program. The results are the same.

        That program takes several times as long to compile as the sampler's driver alone, and
        serves only one prior and length of run. On one CPU, it pays only for a full batch.
        """
        if isinstance(panel, str) or not isinstance(estimator, Bayesian):
            return False
        is_worthwhile = self._reps >= _CPU_BATCH or theirs.n_devices > 1 or theirs.accelerator_bytes
        return bool(is_worthwhile) and source.is_traced and estimator.can_trace(panel)

    def _outcomes(
        self, panels: Panels, results: Sequence[ReplicationResult | str]
    ) -> list[Outcome]:
        """Add a user's metrics to the results, and list the unusable panels as failures."""
        usable: dict[int, Any] = {i: one for i, one in panels.items() if not isinstance(one, str)}
        found: dict[int, Any] = panels | dict(zip(usable, results, strict=True))
        fitted = [index for index in usable if not isinstance(found[index], str)]
        calls = [(found[index].estimate, usable[index].truth) for index in fitted]
        for index, own in zip(fitted, self._metrics.of(calls), strict=True):
            found[index] = own if isinstance(own, str) else found[index].metrics | own
        return [Outcome(i, _fingerprint(panels[i]), _as_floats(found[i])) for i in panels]

    def _example(self, source: Source) -> Replicate | None:
        panels = (source.draw(self._seed, index, compiled=False) for index in range(self._reps))
        return next((panel for panel in panels if not isinstance(panel, str)), None)

    def _check(self, cell: Cell) -> None:
        """Refuse a cell whose estimator cannot take its panels, or needs too much memory."""
        if (example := self.examples[cell.source]) is not None:
            task = f"{quoted(cell.label)} on the design {quoted(cell.design)}"
            require_memory(cell.estimator.bytes_needed(example), task, "Use fewer draws or units.")
            try:
                cell.estimator.check(example)
            except InputError as error:
                raise InputError(f"Cannot run {task}: {error}") from None

    def _replications_per_batch(self, source: Source, theirs: Hardware) -> int:
        """Choose a batch large enough to keep a worker's devices busy, as far as memory allows."""
        example, (on_device, n_devices, memory, n_cores, n_workers) = self.examples[source], theirs
        if self._batch_size or example is None:
            return self._batch_size or self._reps
        memory, sizes = min(memory, machine_bytes()), []
        for estimator in self._work[source].values():
            needed, is_model = estimator.bytes_needed(example), isinstance(estimator, Bayesian)
            if on_device is None:
                room, most = memory, max(_CPU_BATCH, 4 * n_cores, n_devices)
            elif is_model and not self._is_traced(source, estimator, example, theirs):
                room = 4 * min(memory, on_device * n_devices)
                most = _ACCELERATOR_BATCH * n_devices
            else:
                # The host holds only panels and estimates, and splits a batch to fit the devices.
                room, most = memory, _TRACED_BATCH * n_devices
                if is_model:
                    needed = 8 * (example.y.nbytes + example.x.nbytes)
            sizes.append(int(np.clip(_MEMORY_SHARE * room // needed, 1, most)))
        # On accelerators, equal batches share one compiled program, and every worker gets as many.
        n_batches = n_workers * math.ceil(self._reps / min(sizes) / n_workers)
        return min(sizes) if on_device is None else math.ceil(self._reps / n_batches)

    def _most_pending(self, theirs: Hardware) -> int:
        """How many batches may be submitted at once, given the memory that their panels take."""
        sizes = [
            self._replications_per_batch(source, theirs) * (2 * example.y.nbytes + example.x.nbytes)
            for source, example in self.examples.items()
            if example is not None
        ]
        n_batches = _MEMORY_SHARE * machine_bytes() // max(sizes, default=1)
        return int(np.clip(n_batches, 2, _MOST_PENDING))


def work_key(cell: Cell, description: str) -> str:
    """A digest of a cell's design and its estimator's description, which names its batches."""
    return digest(repr([cell.source.identity, description]).encode())


def _job(estimator: Any, panels: Panels, pool: Executor | None, *, is_traced: bool) -> Call:
    """Make a call that returns the results of the usable panels.

    Traced work starts at once on a local `pool`. An estimator that cannot be sent to an executor
    runs here and now. In both cases the call only collects the results.
    """
    usable = [one for one in panels.values() if not isinstance(one, str)]
    if is_traced and pool is not None:
        batches = pool.map(on_this_device(operator.call), estimator.traced_tasks(usable))
        return functools.partial(list, itertools.chain.from_iterable(batches))
    job = functools.partial(estimator.run_traced if is_traced else estimator.run, usable)
    return functools.partial(list, job()) if pool is None and not _is_picklable(estimator) else job


def _prefetched(jobs: Iterator[Job]) -> Iterator[Job]:
    """Yield each job only after making the next, so that the local pool never runs out of work."""
    return (job for job, _ in itertools.pairwise(itertools.chain(jobs, [None])))  # type: ignore[misc]


def _is_picklable(estimator: Estimator) -> bool:
    """Whether another process could load an estimator: not a lambda, nor a notebook's function."""
    try:
        content = pickle.dumps(estimator)
    except Exception:
        return False
    return b"__main__" not in content or hasattr(sys.modules["__main__"], "__file__")


def _as_floats(result: Metrics | str) -> Metrics | str:
    """Convert metrics to floats. One that is not finite is a failure, unless it is a diagnostic."""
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
