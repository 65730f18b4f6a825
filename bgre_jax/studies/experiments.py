"""Simulation studies: the paper's, and users' own."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice, check_whole
from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.panel.messages import count, joined, listing, printable, quoted
from bgre_jax.panel.table import as_text
from bgre_jax.partitions.ordered import NOT_EXACT
from bgre_jax.samplers.sampler import Sweep, check_sweep
from bgre_jax.studies.executors import check_executor, fit_counter
from bgre_jax.studies.simulation.bayesian import Bayesian, Effort
from bgre_jax.studies.simulation.designs import BuiltIn, Simulation
from bgre_jax.studies.simulation.estimators import OwnEstimator, OwnMetrics
from bgre_jax.studies.simulation.metrics import DIAGNOSTICS, ESTIMATES, FORECASTS, Estimate
from bgre_jax.studies.simulation.named import PAPER_STUDIES, STUDIES, published
from bgre_jax.studies.simulation.replicates import Replicate
from bgre_jax.studies.simulation.runner import (
    Cell,
    Outcome,
    Runner,
    finished_outcomes,
    study_cells,
    work_key,
)
from bgre_jax.studies.specifications import Entry, digest, labelled, refuse_unused_priors
from bgre_jax.studies.tables import KEYS, Folder, tidy, write_results

_MOST_REPS = 10**6
_ESTIMATORS = "models, priors or draws"
_DISAGREEMENT = 1.1


def study(
    name: str | Sequence[str] | None = None,
    *,
    reps: int = 100,
    designs: Sequence[str] | Mapping[str, Any] | None = None,
    models: Sequence[Any] | Mapping[str, Any] | None = None,
    metrics: Mapping[str, Callable[[Estimate, Simulation], Any]] | None = None,
    prior: str | os.PathLike[str] | Prior | None = None,
    data: Any = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    sweep: Sweep | None = None,
    batch_size: int | None = None,
    average: bool = True,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run one of the paper's studies, or your own.

    Parameters
    ----------
    name
        A name in `bgre_jax.studies.STUDIES`, a list of them, or ``"all"`` for the paper's eight
        simulations. Cells that they share are run once. None makes a study of `designs`.
    reps
        The number of panels drawn from each design.
    designs
        A list of names, such as ``"dgp1"``, or a mapping from labels to functions of a JAX key
        that return a `Simulation`, such as `bgre_jax.studies.design` makes. Each panel's last
        period is held out.
    models
        A list of names, or a mapping from labels to a name, a `Model`, a ``(model, prior)`` pair,
        or a function from a key and a sample to a `bgre_jax.studies.Estimate`. A name is one of the
        study's own, of the catalogue, or such as ``"gmm"``, ``"gfe-vns"`` or ``"tv-homo-printed"``.
        By default the study's own, or the paper's seven.
    metrics
        Further metrics by name: functions from an estimate and the whole `Simulation` to a number.
    prior
        For the models that have none of their own. By default ``"paper"`` in the paper's
        studies, and ``"default"`` in ``"stationary"`` and in your own.
    data
        The Compustat extract that ``"investment"`` needs.
    seed
        A replication depends only on this, its design and its index.
    out
        A folder for finished batches and for the tables. The same call resumes from it.
    executor
        Any `concurrent.futures.Executor`, on which to run the batches. It does not change them.
    chains, draws, warmup
        By default 2 chains: of 400 draws after 100 for a normal regression, of 250 after 50 if its
        groups are given, and otherwise of 1,000 after 500. ``"stationary"`` has 4 of 500 after 500.
    thin
        Sweeps from one draw, or one warm-up draw, to the next. By default 1.
    sweep
        A function from a model's named Gibbs blocks to those to run, as in `fit`.
    batch_size
        The replications that are sampled together. By default it suits the devices and memory.
    average
        If false, return a row for each replication, with a column for each metric.
    progress
        Whether to show a bar. By default there is one on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        ``study design true_k estimator metric value mc_se paper``: each metric's mean over the
        replications, its Monte Carlo standard error, and the published figure if there is one.
        A cell with failed replications also has the metric ``failed``, which counts them.

    Warns
    -----
    RuntimeWarning
        If replications failed, or a sampler is not exact.
    ConvergenceWarning
        If the chains of some fits disagree on `rho`.
    """
    names, effort = _names(name), Effort(chains, draws, warmup, thin)
    own = OwnMetrics(metrics)
    check_sweep(sweep)
    reps, seed = check_whole("reps", reps, 1, _MOST_REPS), check_whole("seed", seed, 0)
    batch_size = None if batch_size is None else check_whole("batch_size", batch_size, 1)
    effort.settings(Model())
    check_executor(executor)
    if "investment" in names:
        from bgre_jax.studies.investment import investment_study

        if len(names) > 1 or designs is not None or not average or metrics or sweep:
            raise InputError(
                "The investment study has real data, and no designs or replications. Run it alone, "
                "without designs, metrics, sweep or average."
            )
        chosen = {name: value for name, value in effort._asdict().items() if value is not None}
        options = {"seed": seed, "out": out, "executor": executor, "progress": progress, **chosen}
        return investment_study(data, models, "paper" if prior is None else prior, options)
    if data is not None:
        raise InputError("Only the investment study takes data. To compare on yours, use backtest.")

    arguments = designs, models, prior, effort, sweep, bool(metrics)
    cells = [cell for one in names for cell in study_cells(one, *arguments)]
    if sweep is not None and not any(isinstance(cell.estimator, Bayesian) for cell in cells):
        raise InputError("sweep would be ignored, since no model is sampled. Leave it out.")
    runner = Runner(cells, reps, seed, batch_size, own)
    _refuse_unused_priors(cells, runner)
    settings = {} if out is None else _settings(cells, runner, own)
    folder = Folder(out, {"name": names, "reps": reps, "seed": seed, **settings})
    if folder.earlier is None:
        with fit_counter("study", runner.n_fits, progress) as advance:
            by_key = runner.run(folder, executor, advance)
        outcomes = [by_key[key] for key in runner.keys]
    else:
        theirs = dict(zip(_estimators(cells), folder.earlier[_ESTIMATORS], strict=True))
        keys = (work_key(one, theirs[one.label, one.estimator.describe()][1]) for one in cells)
        outcomes = [finished_outcomes(folder, key, reps) for key in keys]
    parts = [
        (cell, _true_k(cell, runner.examples[cell.source]), found)
        for cell, found in zip(cells, outcomes, strict=True)
    ]
    table = tidy([row for part in parts for row in _averages(*part, own)])
    replications = _replications(parts)
    write_results(out, table, replications)
    _warn(replications, cells, own)
    return table if average else replications


def _names(name: Any) -> list[Any]:
    if name is None:
        return [None]
    names = (
        list(PAPER_STUDIES)
        if isinstance(name, str) and name == "all"
        else [*labelled(name, "name")]
    )
    for one in names:
        check_choice("A study", one, STUDIES)
    return names


def _refuse_unused_priors(cells: Sequence[Cell], runner: Runner) -> None:
    estimators = (cell.estimator for cell in cells)
    refuse_unused_priors(
        [Entry(one.model, one.prior) for one in estimators if isinstance(one, Bayesian)],
        has_regressors=any(one is None or one.x.shape[2] for one in runner.examples.values()),
    )


def _settings(cells: Sequence[Cell], runner: Runner, own: OwnMetrics) -> dict[str, Any]:
    """What, beside the seed and the counts, determines the results."""
    examples = {source: one and one.fingerprint() for source, one in runner.examples.items()}
    designs = {(cell.design, cell.source.identity, examples[cell.source]): 0 for cell in cells}
    functions = {}
    for cell in cells:
        if (example := runner.examples[cell.source]) is not None:
            if isinstance(cell.estimator, OwnEstimator):
                functions[cell.label, digest(cell.estimator.signature(example).encode())] = 0
            if own.functions:
                functions[", ".join(own.functions), digest(own.signature(example).encode())] = 0
    settings = {"designs": list(designs), _ESTIMATORS: _estimators(cells)}
    return settings | ({"functions of yours": list(functions)} if functions else {})


def _estimators(cells: Sequence[Cell]) -> list[tuple[str, str]]:
    return list(dict.fromkeys((cell.label, cell.estimator.describe()) for cell in cells))


def _true_k(cell: Cell, example: Replicate | None) -> int | None:
    if isinstance(cell.source.simulator, BuiltIn):
        return cell.source.simulator.n_groups
    return None if example is None or example.groups is None else int(example.groups.max()) + 1


def _averages(
    cell: Cell, true_k: int | None, outcomes: Sequence[Outcome], own: OwnMetrics
) -> list[tuple]:
    """A cell's rows of the table."""
    results = [one.result for one in outcomes if not isinstance(one.result, str)]
    found = dict.fromkeys(metric for result in results for metric in result)
    every = dict.fromkeys([*ESTIMATES, *FORECASTS]) | found
    rows, names = [], (cell.study, cell.design, true_k, cell.label)
    further = [name for name in found if name.startswith("slope_") or name in own.functions]
    for metric in (*cell.metrics, *further) if cell.metrics else every:
        if metric in found and metric not in DIAGNOSTICS:
            values = np.array([result[metric] for result in results if metric in result])
            error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
            paper = published().get((*names, metric), np.nan) if cell.is_published else np.nan
            rows.append((*names, metric, values.mean(), error, paper))
    if n_failed := len(outcomes) - len(results):
        rows.append((*names, "failed", n_failed, np.nan, np.nan))
    return rows


def _replications(parts: Sequence[tuple[Cell, int | None, Sequence[Outcome]]]) -> pd.DataFrame:
    rows = [
        dict(zip(KEYS, (cell.study, cell.design, true_k, cell.label), strict=True))
        | {"replication": index}
        | ({"failure": result} if isinstance(result, str) else result)
        for cell, true_k, outcomes in parts
        for index, _, result in outcomes
    ]
    table = pd.DataFrame(rows)
    first = [*KEYS, "replication", *ESTIMATES, *FORECASTS]
    last = [*DIAGNOSTICS, "failure"]
    table = table.reindex(columns=[*first, *table.columns.difference(first + last), *last])
    return table.astype({"true_k": "Int64"}).assign(failure=as_text(table["failure"]))


def _warn(replications: pd.DataFrame, cells: Sequence[Cell], own: OwnMetrics) -> None:
    def tally(rows: pd.DataFrame) -> str:
        sizes = rows.groupby(["estimator", "design"], sort=False).size()
        most = sizes.nlargest(4).items()
        cells = (f"{n} of {quoted(label)} on {quoted(design)}" for (label, design), n in most)
        return f"{len(rows):,} of {count(len(replications), 'fit')} ({joined(cells, len(sizes))})"

    sampled = {one.label: one.estimator for one in cells if isinstance(one.estimator, Bayesian)}
    if printed := [
        label for label, one in sampled.items() if any(m.sampler == "printed" for m in one.members)
    ]:
        warnings.warn(f"{listing(printed)}: {NOT_EXACT}", RuntimeWarning, stacklevel=3)
    absent = [name for name in own.functions if name not in replications]
    if absent and replications["failure"].isna().any():
        warnings.warn(
            f"No fit has a value of {listing(absent)}. A metric is left out where it returns None, "
            "or needs a field that is None in the estimate or in the truth.",
            RuntimeWarning,
            stacklevel=3,
        )
    if len(failed := replications.dropna(subset="failure")):
        warnings.warn(
            f"{tally(failed)} failed, and are left out of the means; the metric 'failed' counts "
            f"them. The first cause: {printable(failed['failure'].iloc[0])}",
            RuntimeWarning,
            stacklevel=3,
        )
    if len(unsettled := replications[replications["rho_r_hat"] > _DISAGREEMENT]):
        warnings.warn(
            f"In {tally(unsettled)} the chains disagree on rho, with R-hat above {_DISAGREEMENT}. "
            "They are kept in the means. Run longer, with more warmup and draws.",
            ConvergenceWarning,
            stacklevel=3,
        )
