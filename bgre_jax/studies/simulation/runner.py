"""Running a study's cells in batches of replications, and keeping each as it finishes."""

import functools
import itertools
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
from bgre_jax._runtime.programs import (
    accelerator_bytes,
    available_cores,
    available_devices,
    on_this_device,
)
from bgre_jax.errors import InputError
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel.messages import quoted
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.executors import run_jobs
from bgre_jax.studies.simulation.bayesian import Bayesian, Effort
from bgre_jax.studies.simulation.designs import DESIGNS, BuiltIn
from bgre_jax.studies.simulation.estimators import Classical, OwnEstimator, OwnMetrics
from bgre_jax.studies.simulation.metrics import DIAGNOSTICS, Found, Metrics
from bgre_jax.studies.simulation.named import COMPARATORS, CUSTOM, RECIPES, Recipe
from bgre_jax.studies.simulation.replicates import Replicate, Source
from bgre_jax.studies.specifications import digest, labelled, read_models
from bgre_jax.studies.tables import Folder

# --------------------------------------------------------------------------------------------------
# From the arguments of a study to its cells: each one estimator on one design.


Estimator = Bayesian | Classical | OwnEstimator


@dataclass(frozen=True, eq=False)
class Cell:
    """The rows of a study's table that one estimator gives on one design.

    Attributes
    ----------
    study, design, label
        Its names in the table.
    source, estimator
    metrics
        Those that are reported. If empty, all.
    is_published
        Whether it is the paper's cell of those names, so that the paper's figures belong beside it.
    """

    study: str
    design: str
    label: str
    source: Source
    estimator: Estimator
    metrics: tuple[str, ...]
    is_published: bool


def study_cells(
    name: str | None,
    designs: Any,
    models: Any,
    prior: Any,
    effort: Effort,
    sweep: Sweep | None = None,
    needs_groups: bool = False,
) -> list[Cell]:
    """The cells of a named study, or of the user's own, whose metrics may read the groups."""
    if name is None and designs is None:
        raise InputError(f"Name a study, one of {', '.join(RECIPES)}, or give your own designs.")
    recipe = CUSTOM if name is None else RECIPES[name]
    stated = as_prior(recipe.prior if prior is None else prior)
    named = COMPARATORS | dict(recipe.estimators)
    unset = {name: n for name, n in recipe.effort.items() if getattr(effort, name) is None}
    shared = effort._replace(**unset), recipe.wants_accuracy or needs_groups

    def estimator(label: str, value: Any) -> Estimator:
        if callable(value):
            return OwnEstimator(label, value)
        ((model, own),) = read_models({label: value}, stated, named).values()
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


# --------------------------------------------------------------------------------------------------
# Running a study's cells in batches of replications, and keeping each as it finishes.


_CPU_BATCH, _ACCELERATOR_BATCH, _TRACED_BATCH = 20, 500, 4096
_MEMORY_SHARE = 1 / 16
_MOST_AHEAD = 512

Panels = dict[int, Replicate | str]
Job = tuple[tuple[str, Panels], Callable[[], list[Found | str]]]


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
        # A second thread keeps an accelerator busy while the first one's results are read.
        threads = 2 if accelerator_bytes() else available_cores() // len(available_devices())
        pool = ThreadPoolExecutor(max(threads, 1))
        jobs = _one_ahead(self._jobs(done, pool)) if executor is None else self._jobs(done, None)
        try:
            for (key, panels), results in run_jobs(jobs, executor, self._jobs_ahead()):
                batch = self._outcomes(panels, results)
                folder.keep(f"{key}-{batch[0].replication:06}", batch)
                done[key] |= {outcome.replication: outcome for outcome in batch}
                advance(len(batch))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return {key: [own[index] for index in range(self._reps)] for key, own in done.items()}

    def _jobs(self, done: dict[str, dict[int, Outcome]], pool: Executor | None) -> Iterator[Job]:
        """Without a `pool` for the traced work, the jobs are to be sent to an executor."""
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
                    by_kind: dict[bool, Panels] = defaultdict(dict)
                    for index, panel in panels.items():
                        if index not in done[key]:
                            by_kind[self._is_traced(source, estimator, panel)][index] = panel
                    for is_traced, some in by_kind.items():
                        yield (key, some), _job(estimator, some, pool, is_traced=is_traced)

    def _is_traced(self, source: Source, estimator: Estimator, panel: Replicate | str) -> bool:
        """Whether to set up, sample and forecast in one program. The results are the same.

        It takes several times as long to compile as the driver's, and serves only one prior and
        length of run. That does not pay for less than a batch on a CPU.
        """
        if isinstance(panel, str) or not isinstance(estimator, Bayesian):
            return False
        pays = self._reps >= _CPU_BATCH or len(available_devices()) > 1 or accelerator_bytes()
        return bool(pays) and source.is_traced and estimator.can_trace(panel)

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
        example, n_devices = self.examples[source], len(available_devices())
        if self._batch_size or example is None:
            return self._batch_size or self._reps
        own, sizes = accelerator_bytes(), []
        for estimator in self._work[source].values():
            needed, is_model = estimator.bytes_needed(example), isinstance(estimator, Bayesian)
            if own is None:
                room, most = machine_bytes(), max(_CPU_BATCH, 4 * available_cores(), n_devices)
            elif is_model and not self._is_traced(source, estimator, example):
                room = 4 * min(machine_bytes(), own * n_devices)
                most = _ACCELERATOR_BATCH * n_devices
            else:
                # The host holds only the panels and the estimates. A device takes them as it can.
                room, most = machine_bytes(), _TRACED_BATCH * n_devices
                if is_model:
                    needed = 8 * (example.y.nbytes + example.x.nbytes)
            sizes.append(int(np.clip(_MEMORY_SHARE * room // needed, 1, most)))
        # Batches of one size share an accelerator's program.
        return min(sizes) if own is None else -(-self._reps // -(-self._reps // min(sizes)))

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


def _job(
    estimator: Any, panels: Panels, pool: Executor | None, *, is_traced: bool
) -> Callable[[], list[Found | str]]:
    """A call that gives the results of the usable panels. Traced work starts at once on a pool."""
    usable = [one for one in panels.values() if not isinstance(one, str)]
    if is_traced and pool is not None:
        batches = pool.map(on_this_device(operator.call), estimator.traced_tasks(usable))
        return functools.partial(list, itertools.chain.from_iterable(batches))
    job = functools.partial(estimator.run_traced if is_traced else estimator.run, usable)
    return functools.partial(list, job()) if pool is None and not _can_be_sent(estimator) else job


def _one_ahead(jobs: Iterator[Job]) -> Iterator[Job]:
    """The same jobs, each once the next has been made, so that the cores never wait."""
    return (job for job, _ in itertools.pairwise(itertools.chain(jobs, [None])))  # type: ignore[misc]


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
