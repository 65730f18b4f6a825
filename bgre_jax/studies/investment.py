"""The paper's comparison of twelve models, on its own data or on any panel."""

import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.estimation.sampling import Plan
from bgre_jax.models.catalogue import CATALOGUE, as_model
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel import build_panel
from bgre_jax.panel.messages import count, listing
from bgre_jax.studies.backtests.contest import Contest, cut_origins
from bgre_jax.studies.backtests.origins import Origin
from bgre_jax.studies.compustat import FORMULA, compustat_panel
from bgre_jax.studies.folder import Folder, write_results
from bgre_jax.studies.lineup import Entry, describe, digest, read_models, refuse_unused_priors
from bgre_jax.studies.simulation.named import GROUPED, SEVEN, published
from bgre_jax.studies.tables import tidy

_METRICS = ("rmsfe", "avg_k", "coverage", "avg_length", "lps", "crps")
_WINDOW = 15


def twelve_models(
    formula: str,
    data: Any,
    *,
    unit: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    origins: int | Sequence[Any] = 5,
    window: int | None = None,
    models: Sequence[Any] | Mapping[str, Any] | None = None,
    prior: str | os.PathLike[str] | Prior = "default",
    chains: int = 2,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int = 1,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Backtest the models of the paper's application, one step ahead.

    They are its seven estimators with common slopes, and the four grouped ones and ``flat`` with a
    slope for each unit. The arguments are those of `backtest`, and `out` is that of `study`.

    Returns
    -------
    DataFrame
        A table like that of `study`, with designs such as ``common-slopes-2019``. A fit that did
        not converge also has the metric ``unconverged``.
    """
    entries = _entries(models, as_prior(prior))
    plan = Plan(chains, draws, warmup, thin, seed, progress=False)
    contest = Contest(entries, next(iter(entries)), plan, 0.95, executor, progress)
    panel = build_panel(formula, data, unit=unit, time=time, keep=contest.columns_to_keep())
    refuse_unused_priors(entries.values(), has_regressors=bool(panel.terms))
    tasks = cut_origins(panel, origins, window, 1)
    contest.check(tasks)
    described = {label: describe(as_model(model), own) for label, (model, own) in entries.items()}
    settings = {
        "data, formula or windows": [_fingerprint(origin) for origin in tasks],
        "models or priors": described,
        "draws": repr(plan.settings()),
        "seed": plan.seed,
    }
    folder = Folder(out, settings)
    rows: list[list[Any]] = []
    for position, origin in enumerate(tasks):
        name = f"origin-{position:06}"
        if (batch := next(folder.batches(name), None)) is None:
            folder.keep(name, batch := _figures(contest, origin))
        rows += batch
    rows.sort(key=lambda row: row[0].startswith("unit"))
    table = tidy([("twelve-models", design, None, *rest, np.nan, np.nan) for design, *rest in rows])
    write_results(out, table)
    if len(unsettled := table[table["metric"] == "unconverged"]):
        warnings.warn(
            f"{count(len(unsettled), 'fit')} did not converge, of "
            f"{listing(unsettled['estimator'].unique())}; the metric 'unconverged' marks them. "
            "Run longer, with more draws and warmup.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return table


def investment_study(data: Any, models: Any, prior: Any, options: dict[str, Any]) -> pd.DataFrame:
    """The comparison on the paper's sample of a Compustat extract, beside its figures."""
    if data is None:
        raise InputError(
            "The investment study needs an extract of Compustat, which cannot be distributed. Give "
            "it as data, or compare the models on any panel with studies.twelve_models."
        )
    firms = compustat_panel(data)
    layout: dict[str, Any] = {"unit": "firm", "time": "year", "window": _WINDOW}
    table = twelve_models(FORMULA, firms, models=models, prior=prior, **options | layout)
    entries = read_models(SEVEN if models is None else models, as_prior(prior), ())
    papers = [name for name in SEVEN if entries.get(name) == Entry(CATALOGUE[name], Prior("paper"))]
    table["study"] = "investment"
    table["paper"] = [
        published().get(("investment", design, None, label, metric), np.nan)
        if label in papers
        else np.nan
        for design, label, metric in zip(table.design, table.estimator, table.metric, strict=True)
    ]
    write_results(options["out"], table)
    sample = f"The sample has {count(firms['firm'].nunique(), 'firm')}; the paper's has 337."
    table.attrs["notes"] = (sample, *firms.attrs["notes"])
    return table


def _entries(models: Any, prior: Prior) -> dict[str, Entry]:
    """The models by slopes and label, as in ``unit-slopes flat``."""
    common = read_models(SEVEN if models is None else models, prior, ())
    entries = {f"common-slopes {label}": entry for label, entry in common.items()}
    for label in (*GROUPED, "flat"):
        if label in common:
            model, own = common[label]
            entries[f"unit-slopes {label}"] = Entry(as_model(model).replace(slopes="unit"), own)
    return entries


def _figures(contest: Contest, origin: Origin) -> list[list[Any]]:
    """The design, estimator, metric and value of each figure from one origin."""
    period = origin.panel.periods(origin.panel.steps[-1:] + 1).to_frame().astype(str).iloc[0]
    rows = []
    for scores in contest.run([origin]).scores.to_dict("records"):
        slopes, label = scores["model"].split(" ", 1)
        names = ["-".join([slopes, *period]), label]
        rows += [[*names, metric, float(scores[metric])] for metric in _METRICS]
        rows += [] if scores["converged"] else [[*names, "unconverged", 1.0]]
    return rows


def _fingerprint(origin: Origin) -> str:
    panel = origin.panel
    rows = panel.raw_rows(panel.records.step.min(), panel.steps[-1]).to_csv()
    return digest(f"{panel.formula} {rows}".encode() + origin.outcomes.tobytes())
