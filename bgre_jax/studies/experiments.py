"""`study`, the entry point of Monte Carlo studies.

It checks its arguments, has `simulation.runner` fit every estimator to every replication, and
reports each metric's mean and Monte Carlo standard error beside any figure of Zhang (2020).
"""

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice, check_whole
from bgre_jax._runtime.progress import bar
from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.executors import check_executor
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.panel.messages import count, joined, listing, printable, quoted
from bgre_jax.panel.table import as_text
from bgre_jax.partitions.ordered import NOT_EXACT
from bgre_jax.samplers.sampler import Sweep, check_sweep
from bgre_jax.studies.ordinary import ordinary_study
from bgre_jax.studies.simulation.bayesian import Bayesian, RunLength
from bgre_jax.studies.simulation.designs import BuiltIn, Simulation
from bgre_jax.studies.simulation.estimators import OwnEstimator, OwnMetrics
from bgre_jax.studies.simulation.metrics import DIAGNOSTICS, ESTIMATES, FORECASTS, Estimate
from bgre_jax.studies.simulation.named import PAPER_STUDIES, STUDIES, published
from bgre_jax.studies.simulation.replicates import Replicate
from bgre_jax.studies.simulation.runner import Cell, Outcome, Runner, study_cells, work_key
from bgre_jax.studies.specifications import Entry, digest, labelled, refuse_unused_priors
from bgre_jax.studies.tables import KEYS, Folder, tidy, write_results

_MOST_REPS = 10**6
_ESTIMATORS = "models, priors or draws"
_R_HAT_LIMIT = 1.1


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
    """Run a Monte Carlo study: one of the paper's, or your own.

    Parameters
    ----------
    name
        A name in `bgre_jax.studies.STUDIES`, a list of them, or ``"all"`` for the paper's eight
        simulations. Fits that they share are run once. Without a name, give `designs`.
    reps
        The number of replications, which are the panels drawn from each design.
    designs
        A list of names, such as ``"dgp1"``, or a mapping from labels to functions of a JAX key
        that return a `Simulation`, such as `bgre_jax.studies.design` makes. Each panel's last
        period is held out.
    models
        A list of names, or a mapping from labels to a name, a `Model`, a ``(model, prior)`` pair,
        or a function from a key and a sample to a `bgre_jax.studies.Estimate`. Names come from the
        study or the catalogue, or are comparators such as ``"gmm"``, ``"gfe-vns"`` and
        ``"tv-homo-printed"``. By default the named study's estimators, or the paper's seven.
    metrics
        Extra metrics by name: functions from an `Estimate` and the true `Simulation` to a number.
    prior
        The prior of the models that are not paired with their own. By default ``"paper"`` in the
        paper's studies, and ``"default"`` in the others and in your own.
    data
        The Compustat extract that ``"investment"`` needs.
    seed
        A replication depends only on this, its design and its index.
    out
        A folder for finished batches and for the tables. The same call resumes from it.
    executor
        Any `concurrent.futures.Executor`, on which to run the batches. It changes no result.
    chains, draws, warmup
        By default 2 chains, each of 400 draws after 100 of warm-up for a normal regression, 250
        after 50 if its groups are given, and 1,000 after 500 for other models. ``"stationary"``
        has 4 chains of 500 after 500, and ``"ordinary"`` 2 of 400 after 200.
    thin
        The number of Gibbs sweeps for each draw, in warm-up too. By default 1.
    sweep
        A function from a model's named Gibbs blocks to those to run, as in `fit`.
    batch_size
        How many replications are sampled together. By default it suits the devices and memory.
    average
        If false, return a row for each replication, with a column for each metric.
    progress
        Whether to show a progress bar. By default there is one on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        ``study design true_k estimator metric value mc_se paper``: each metric's mean over the
        replications, its Monte Carlo standard error, and the published figure if there is one.
        Where replications failed, the extra metric ``failed`` counts them.

    Warns
    -----
    RuntimeWarning
        If replications failed, or a sampler is not exact.
    ConvergenceWarning
        If the chains of some fits disagree on `rho`.

    Examples
    --------
    The mean standard error of the Arellano-Bond estimator on the paper's first design:

    >>> table = bg.study(designs=["dgp1"], models=["gmm"], reps=20)
    >>> table.set_index("metric").loc["rho_std", "value"].round(2).item()
    0.05
    """
    names, effort = _names(name), RunLength(chains, draws, warmup, thin)
    own = OwnMetrics(metrics)
    check_sweep(sweep)
    reps, seed = check_whole("reps", reps, 1, _MOST_REPS), check_whole("seed", seed, 0)
    batch_size = None if batch_size is None else check_whole("batch_size", batch_size, 1)
    effort.settings(Model())  # Refuses bad numbers of chains, draws and so on.
    check_executor(executor)
    chosen = {name: value for name, value in effort._asdict().items() if value is not None}
    running: dict[str, Any] = {"seed": seed, "out": out, "executor": executor, "progress": progress}
    if "investment" in names:
        from bgre_jax.studies.investment import investment_study

        if len(names) > 1 or designs is not None or not average or metrics or sweep:
            raise InputError(
                "The investment study has real data, and no designs or replications. Run it alone, "
                "without designs, metrics, sweep or average."
            )
        return investment_study(data, models, "paper" if prior is None else prior, running | chosen)
    if data is not None:
        raise InputError("Only the investment study takes data. To compare on yours, use backtest.")
    if "ordinary" in names:
        if len(names) > 1 or metrics or sweep or batch_size:
            raise InputError(
                "The study 'ordinary' fits one panel at a time, as a user does. Run it alone, "
                "without metrics, sweep or batch_size."
            )
        return ordinary_study(designs, models, prior, reps, chosen, **running)[not average]

    arguments = designs, models, prior, effort, sweep, bool(metrics)
    cells = [cell for one in names for cell in study_cells(one, *arguments)]
    sampled = [cell.estimator for cell in cells if isinstance(cell.estimator, Bayesian)]
    if sweep is not None and not sampled:
        raise InputError("sweep would be ignored, since no model is sampled. Leave it out.")
    runner = Runner(cells, reps, seed, batch_size, own)
    refuse_unused_priors(
        [Entry(estimator.model, estimator.prior) for estimator in sampled],
        has_regressors=any(one is None or one.x.shape[2] for one in runner.examples.values()),
    )
    settings = {} if out is None else _settings(cells, runner, own)
    folder = Folder(out, {"name": names, "reps": reps, "seed": seed, **settings})
    if folder.earlier is None:
        with bar("study: fits", runner.n_fits, progress, counted=True) as update:
            outcomes = runner.run(folder, executor, update)
    else:
        # Another version named its batches by its own descriptions of the estimators.
        recorded = dict(zip(_estimators(cells), folder.earlier[_ESTIMATORS], strict=True))
        keys = (work_key(one, recorded[one.label, one.estimator.describe()][1]) for one in cells)
        outcomes = [runner.read(folder, key) for key in keys]
    parts = [
        (cell, _true_k(cell, runner.examples[cell.source]), found)
        for cell, found in zip(cells, outcomes, strict=True)
    ]
    # A comparison that the paper made keeps to the paper's metrics.
    is_papers = all(cell.is_published for cell in cells)
    table = tidy([row for part in parts for row in _averages(*part, own, is_papers=is_papers)])
    replications = _replications(parts)
    write_results(out, table, replications)
    _warn(replications, cells, own)
    return table if average else replications


def _names(name: Any) -> list[Any]:
    if name is None:
        return [None]
    if isinstance(name, str) and name == "all":
        return list(PAPER_STUDIES)
    names = list(labelled(name, "name"))
    for one in names:
        check_choice("A study", one, STUDIES)
    return names


def _settings(cells: Sequence[Cell], runner: Runner, own: OwnMetrics) -> dict[str, Any]:
    """Describe the designs, estimators and user's functions, for the folder's record."""
    examples = {source: one and one.fingerprint() for source, one in runner.examples.items()}
    # Dicts serve as ordered sets.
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
    """The distinct pairs of an estimator's label and its description."""
    return list(dict.fromkeys((cell.label, cell.estimator.describe()) for cell in cells))


def _true_k(cell: Cell, example: Replicate | None) -> int | None:
    """The true number of groups, which for a user's design is that of its first panel."""
    if isinstance(cell.source.simulator, BuiltIn):
        return cell.source.simulator.n_groups
    return None if example is None or example.groups is None else int(example.groups.max()) + 1


def _averages(
    cell: Cell, true_k: int | None, outcomes: Sequence[Outcome], own: OwnMetrics, *, is_papers: bool
) -> list[tuple]:
    """A cell's rows of the table: each metric's mean, standard error and published value."""
    results = [one.result for one in outcomes if not isinstance(one.result, str)]
    found = dict.fromkeys(metric for result in results for metric in result)
    every = dict.fromkeys([*ESTIMATES, *FORECASTS]) | found
    rows, rmses, names = [], [], (cell.study, cell.design, true_k, cell.label)
    further = [name for name in found if name.startswith("slope_") or name in own.functions]
    for metric in (*cell.metrics, *further) if cell.metrics else every:
        if metric in found and metric not in DIAGNOSTICS:
            values = np.array([result[metric] for result in results if metric in result])
            paper = published().get((*names, metric), np.nan) if cell.is_published else np.nan
            rows.append((*names, metric, *_mean(values), paper))
            if re.fullmatch(r"(rho|slope(_\d+)?)_bias", metric) and not is_papers:
                square, error = _mean(values**2)
                # The delta method gives the standard error of the root.
                rmse = np.sqrt(square), error / (2 * np.sqrt(square) or 1)
                rmses.append((*names, metric.replace("bias", "point_rmse"), *rmse, np.nan))
    rows += rmses
    if n_failed := len(outcomes) - len(results):
        rows.append((*names, "failed", n_failed, np.nan, np.nan))
    return rows


def _mean(values: np.ndarray) -> tuple[float, float]:
    """The mean over replications, and its Monte Carlo standard error."""
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _replications(parts: Sequence[tuple[Cell, int | None, Sequence[Outcome]]]) -> pd.DataFrame:
    """The table with a row for each replication, and a column for each metric."""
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
    """Warn of inexact samplers, metrics without values, failed fits and unconverged chains."""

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
    if len(unconverged := replications[replications["rho_r_hat"] > _R_HAT_LIMIT]):
        warnings.warn(
            f"In {tally(unconverged)} the chains disagree on rho, with R-hat above {_R_HAT_LIMIT}. "
            "They are kept in the means. Run longer, with more warmup and draws.",
            ConvergenceWarning,
            stacklevel=3,
        )
