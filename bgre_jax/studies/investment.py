"""The empirical application of Zhang (2020): forecasting firms' investment with twelve models.

`compustat_panel` builds the paper's sample from Compustat's annual fundamentals. `twelve_models`
backtests the models on any panel, and `investment_study` joins the two for `bgre_jax.study`.
"""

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
from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table import ReadOptions, Request
from bgre_jax.studies.backtests.runner import BacktestRunner, Origin, cut_origins
from bgre_jax.studies.simulation.named import GROUPED, SEVEN, published
from bgre_jax.studies.specifications import Entry, describe, digest, read_models
from bgre_jax.studies.tables import Folder, tidy, write_results

FIRST_YEAR, LAST_YEAR = 1999, 2019
FORMULA = "investment ~ lag(cash_flow) + lag(log_capital) + lag(log_sales)"

_ITEMS = ("ppent", "capx", "sale", "ebitda", "txt", "xint", "dvt")
_FORMATS = {"indfmt": "INDL", "datafmt": "STD", "consol": "C"}
_MERGER_FOOTNOTES = ("AA", "AB")
_METRICS = ("rmsfe", "avg_k", "coverage", "avg_length", "lps", "crps")
_WINDOW = 15


def compustat_panel(extract: Any) -> pd.DataFrame:
    """Build the variables and the balanced sample of the paper's investment application.

    Parameters
    ----------
    extract
        A table or a path, with the columns ``gvkey fyear ppent capx sale ebitda txt xint dvt`` in
        upper or lower case. The footnote ``sale_fn``, if present, marks the years of mergers. With
        ``indfmt``, ``datafmt`` or ``consol``, only standard consolidated industrial rows are read.

    Returns
    -------
    DataFrame
        ``firm`` and ``year``, from 2000 to 2019, for the firms that have all items, positive
        capital and sales, and no merger in every year from 1999. ``investment``, ``cash_flow`` and
        ``log_sales`` are relative to the capital at the start of the year, and ``log_capital`` is
        the log of that at its end. ``attrs["notes"]`` counts the firms that were left out.

    Examples
    --------
    >>> rows = pd.MultiIndex.from_product([[1, 2], range(1999, 2020)], names=["gvkey", "fyear"])
    >>> items = dict(ppent=100, capx=20, sale=300, ebitda=50, txt=5, xint=3, dvt=2)
    >>> firms = bg.studies.compustat_panel(pd.DataFrame(items, rows).reset_index())
    >>> len(firms), firms.loc[0, ["investment", "cash_flow"]].tolist()
    (40, [0.2, 0.4])
    """
    rows = _read_extract(extract)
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


def _read_extract(extract: Any) -> pd.DataFrame:
    """Read the needed columns under lower-case names, keeping only rows in the standard format."""
    request = Request((), (), ReadOptions(), name="the extract", for_fitting=False)
    table = load_table(extract, request)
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
    """Keep the firms that pass every screen in every year, and note how many each removes."""
    has_gaps = rows.groupby("gvkey")["fyear"].transform("size") <= LAST_YEAR - FIRST_YEAR
    screens = {
        f"not seen in every year from {FIRST_YEAR} to {LAST_YEAR}": has_gaps,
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
    """Backtest the twelve models of the paper's application on any panel, one step ahead.

    Parameters
    ----------
    formula, data, unit, time, origins, window, prior
        As for `backtest`.
    models
        As for `backtest`, but without its baselines or functions. By default the paper's seven.
        The four grouped ones and ``"flat"``, known by their labels, also run with slopes by unit.
    chains, draws, warmup, thin, seed, executor, progress
        As for `backtest`.
    out
        A folder for the tables and each finished origin. The same call resumes from it.

    Returns
    -------
    DataFrame
        A table like that of `study`, with designs such as ``common-slopes-2019``. A fit that did
        not converge also has the metric ``unconverged``.

    Examples
    --------
    >>> models = {"grouped": "ti-hetero"}
    >>> table = bg.studies.twelve_models(formula, data, **keys, models=models, origins=1, chains=4)
    >>> table["design"].unique().tolist()
    ['common-slopes-1954']
    """
    entries = _entries(models, as_prior(prior))
    plan = Plan(chains, draws, warmup, thin, seed, progress=False)
    runner = BacktestRunner(entries, next(iter(entries)), plan, 0.95, executor, progress)
    panel = runner.read_panel(formula, data, unit, time, by=[])
    cuts = cut_origins(panel, origins, window, 1)
    runner.check(cuts)
    described = {label: describe(as_model(model), own) for label, (model, own) in entries.items()}
    settings = {
        "data, formula or windows": [_fingerprint(origin) for origin in cuts],
        "models or priors": described,
        "draws": repr(plan.settings()),
        "seed": plan.seed,
    }
    folder = Folder(out, settings)
    rows: list[list[Any]] = []
    for position, origin in enumerate(cuts):
        name = f"origin-{position:06}"
        if (batch := next(folder.batches(name), None)) is None:
            folder.keep(name, batch := _score_origin(runner, origin))
        rows += batch
    rows.sort(key=lambda row: row[0].startswith("unit"))
    table = tidy([("twelve-models", design, None, *rest, np.nan, np.nan) for design, *rest in rows])
    write_results(out, table)
    if len(unconverged := table[table["metric"] == "unconverged"]):
        warnings.warn(
            f"{count(len(unconverged), 'fit')} did not converge, of "
            f"{listing(unconverged['estimator'].unique())}; the metric 'unconverged' marks them. "
            "Run longer, with more draws and warmup.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return table


def investment_study(data: Any, models: Any, prior: Any, options: dict[str, Any]) -> pd.DataFrame:
    """Run `twelve_models` on the paper's sample of an extract, and add the published figures."""
    if data is None:
        raise InputError(
            "The investment study needs an extract of Compustat, which cannot be distributed. Give "
            "it as data, or compare the models on any panel with studies.twelve_models."
        )
    firms = compustat_panel(data)
    layout: dict[str, Any] = {"unit": "firm", "time": "year", "window": _WINDOW}
    table = twelve_models(FORMULA, firms, models=models, prior=prior, **options | layout)
    entries = read_models(SEVEN if models is None else models, as_prior(prior), ())
    as_published = [
        name for name in SEVEN if entries.get(name) == Entry(CATALOGUE[name], Prior("paper"))
    ]
    table["study"] = "investment"
    table["paper"] = [
        published().get(("investment", design, None, label, metric), np.nan)
        if label in as_published
        else np.nan
        for design, label, metric in zip(table.design, table.estimator, table.metric, strict=True)
    ]
    write_results(options["out"], table)
    sample = f"The sample has {count(firms['firm'].nunique(), 'firm')}; the paper's has 337."
    table.attrs["notes"] = (sample, *firms.attrs["notes"])
    return table


def _entries(models: Any, prior: Prior) -> dict[str, Entry]:
    """The models with common slopes and with slopes by unit, labelled like ``unit-slopes flat``."""
    common = read_models(SEVEN if models is None else models, prior, ())
    entries = {f"common-slopes {label}": entry for label, entry in common.items()}
    for label in (*GROUPED, "flat"):
        if label in common:
            model, own = common[label]
            entries[f"unit-slopes {label}"] = Entry(as_model(model).replace(slopes="unit"), own)
    return entries


def _score_origin(runner: BacktestRunner, origin: Origin) -> list[list[Any]]:
    """Backtest from one origin, and return rows of design, estimator, metric and value."""
    period = origin.panel.periods(origin.panel.steps[-1:] + 1).to_frame().astype(str).iloc[0]
    rows = []
    for scores in runner.run([origin]).scores.to_dict("records"):
        slopes, label = scores["model"].split(" ", 1)
        names = ["-".join([slopes, *period]), label]
        rows += [[*names, metric, float(scores[metric])] for metric in _METRICS]
        rows += [] if scores["converged"] else [[*names, "unconverged", 1.0]]
    return rows


def _fingerprint(origin: Origin) -> str:
    """A digest of an origin's formula and data, by which a folder detects a change of either."""
    panel = origin.panel
    rows = panel.raw_rows(panel.records.step.min(), panel.steps[-1]).to_csv()
    return digest(f"{panel.formula} {rows}".encode() + origin.outcomes.tobytes())
