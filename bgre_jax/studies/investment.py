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
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table import ReadOptions, Request
from bgre_jax.studies.backtests.origins import Origin
from bgre_jax.studies.backtests.runner import BacktestRunner, cut_origins
from bgre_jax.studies.simulation.named import GROUPED, SEVEN, published
from bgre_jax.studies.specifications import (
    Entry,
    describe,
    digest,
    read_models,
    refuse_unused_priors,
)
from bgre_jax.studies.tables import Folder, tidy, write_results

# --------------------------------------------------------------------------------------------------
# The paper's panel of firms, built from an extract of Compustat's annual fundamentals.


FIRST_YEAR, LAST_YEAR = 1999, 2019
FORMULA = "investment ~ lag(cash_flow) + lag(log_capital) + lag(log_sales)"

_ITEMS = ("ppent", "capx", "sale", "ebitda", "txt", "xint", "dvt")
_FORMATS = {"indfmt": "INDL", "datafmt": "STD", "consol": "C"}
_MERGER_FOOTNOTES = ("AA", "AB")


def compustat_panel(extract: Any) -> pd.DataFrame:
    """Build the variables and the balanced sample of the paper's investment application.

    Parameters
    ----------
    extract
        A table or a path, with the columns ``gvkey fyear ppent capx sale ebitda txt xint dvt`` in
        either case. If it has ``sale_fn``, that footnote marks the years of mergers. If it has
        ``indfmt``, ``datafmt`` or ``consol``, only standard consolidated industrial rows are read.

    Returns
    -------
    DataFrame
        ``firm`` and ``year``, from 2000 to 2019, for the firms whose every year from 1999 has all
        items, positive capital and sales, and no merger. ``investment``, ``cash_flow`` and
        ``log_sales`` are relative to the capital at the start of the year, and ``log_capital``
        is that at its end. ``attrs["notes"]`` counts the firms that were left out.
    """
    rows = _read(extract)
    rows = rows[rows["fyear"].between(FIRST_YEAR, LAST_YEAR) & rows["gvkey"].notna()]
    if len(repeated := rows[rows.duplicated(["gvkey", "fyear"])]["gvkey"].unique()):
        raise InputError(
            f"The extract has two rows for one year of the firms {listing(repeated)}. "
            "Include the columns indfmt, datafmt and consol, or remove the repeats."
        )
    rows, notes = _balanced(rows)
    rows = rows.sort_values(["gvkey", "fyear"])
    opening = rows.groupby("gvkey")["ppent"].shift()
    panel = pd.DataFrame(
        {
            "firm": rows["gvkey"],
            "year": rows["fyear"].astype(int),
            "investment": rows["capx"] / opening,
            "cash_flow": (rows["ebitda"] - rows["txt"] - rows["xint"] - rows["dvt"]) / opening,
            "log_capital": np.log(rows["ppent"]),
            "log_sales": np.log(rows["sale"] / opening),
        }
    )
    panel = panel[opening.notna()].reset_index(drop=True)
    panel.attrs["notes"] = tuple(notes)
    return panel


def _read(extract: Any) -> pd.DataFrame:
    """The needed columns under lower-case names, of the rows in the standard format."""
    table = load_table(
        extract, Request((), (), ReadOptions(), name="the extract", for_fitting=False)
    )
    names = {name.lower(): name for name in table.frame.columns}
    if lacking := [name for name in ("gvkey", "fyear", *_ITEMS) if name not in names]:
        raise InputError(
            f"The extract lacks {listing(lacking, 9)}. Download these items of Compustat's annual "
            f"fundamentals for {FIRST_YEAR} to {LAST_YEAR}."
        )
    columns = {name: table.numbers(names[name]) for name in ("fyear", *_ITEMS)}
    labels = (name for name in ("gvkey", "sale_fn", *_FORMATS) if name in names)
    rows = pd.DataFrame(columns | {name: table.typed(names[name]).array for name in labels})
    for name, standard in _FORMATS.items():
        rows = rows[rows[name].isin([standard])] if name in rows else rows
    return rows


def _balanced(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The firms that pass every screen in every year, and a count of those each screen removes."""
    n_years = rows.groupby("gvkey")["fyear"].transform("size")
    screens = {
        f"not seen in every year from {FIRST_YEAR} to {LAST_YEAR}": n_years
        <= LAST_YEAR - FIRST_YEAR,
        "with a missing item": rows[list(_ITEMS)].isna().any(axis=1),
        "with capital or sales that are not positive": (rows[["ppent", "sale"]] <= 0).any(axis=1),
    }
    notes = []
    if "sale_fn" in rows:
        screens["with a merger"] = rows["sale_fn"].isin(_MERGER_FOOTNOTES)
    else:
        notes.append("The extract has no sale_fn, so firms with mergers are kept.")
    kept = pd.Series(True, rows.index)
    for reason, fails in screens.items():
        if len(firms := rows.loc[fails & kept, "gvkey"].unique()):
            notes.append(f"Left out {count(len(firms), 'firm')} {reason}.")
            kept &= ~rows["gvkey"].isin(firms)
    if rows.loc[kept, "gvkey"].nunique() < 2:
        raise InputError(
            f"Fewer than two firms are left. {' '.join(notes)} Give an extract of all firms from "
            f"{FIRST_YEAR} to {LAST_YEAR}."
        )
    return rows[kept], notes


# --------------------------------------------------------------------------------------------------
# The paper's comparison of twelve models, on its own data or on any panel.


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
    runner = BacktestRunner(entries, next(iter(entries)), plan, 0.95, executor, progress)
    panel = build_panel(formula, data, unit=unit, time=time, keep=runner.columns_to_keep())
    refuse_unused_priors(entries.values(), has_regressors=bool(panel.terms))
    tasks = cut_origins(panel, origins, window, 1)
    runner.check(tasks)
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
            folder.keep(name, batch := _figures(runner, origin))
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


def _figures(runner: BacktestRunner, origin: Origin) -> list[list[Any]]:
    """The design, estimator, metric and value of each figure from one origin."""
    period = origin.panel.periods(origin.panel.steps[-1:] + 1).to_frame().astype(str).iloc[0]
    rows = []
    for scores in runner.run([origin]).scores.to_dict("records"):
        slopes, label = scores["model"].split(" ", 1)
        names = ["-".join([slopes, *period]), label]
        rows += [[*names, metric, float(scores[metric])] for metric in _METRICS]
        rows += [] if scores["converged"] else [[*names, "unconverged", 1.0]]
    return rows


def _fingerprint(origin: Origin) -> str:
    panel = origin.panel
    rows = panel.raw_rows(panel.records.step.min(), panel.steps[-1]).to_csv()
    return digest(f"{panel.formula} {rows}".encode() + origin.outcomes.tobytes())
