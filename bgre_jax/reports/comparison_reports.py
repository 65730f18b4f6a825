"""The reports that compare models: of a backtest, and of a study."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgre_jax.panel.messages import count
from bgre_jax.reports import page
from bgre_jax.reports.canvas import png
from bgre_jax.reports.comparison_plots import (
    by_estimator,
    cases_of,
    kinds_in,
    plot_calibration,
    plot_skill,
    plot_study,
)

_CASES_IN_FIGURE, _METRICS_IN_TABLE = 6, 5
_DPI = 160


def write_backtest_page(
    path: page.Path,
    ranking: pd.DataFrame,
    *,
    forecasts: pd.DataFrame,
    scores: pd.DataFrame,
    baseline: str,
    formula: str,
    level: float,
    by: tuple[str, ...],
    origin_names: Mapping[Any, str],
    notes: tuple[str, ...],
    warnings: tuple[str, ...],
    **_: Any,
) -> None:
    """Write a backtest's ranking, plots and scores, with its ``notes`` and ``warnings``."""
    page.check_path(path)
    sizes = [
        count(len(ranking), "model"),
        count(scores["origin"].nunique(), "origin"),
        f"up to {count(int(scores['horizon'].max()), 'step')} ahead",
        f"{count(int(ranking['n'].iloc[0]), 'forecast')} from each",
    ]
    fits = scores.drop_duplicates(["model", "origin"])
    page.write_page(
        path,
        "backtest.html",
        title=f"Backtest of {formula}",
        subtitle=", ".join(sizes),
        headline=f"{ranking.index[0]} forecast best",
        margin=_margin(ranking, baseline, level),
        n_unconverged=int((~fits["converged"]).sum()),
        n_fits=len(fits),
        ranking=page.table(ranking.drop(columns="error_std").reset_index()),
        scores=page.table(scores.drop(columns="error_std"), 3 + len(by)),
        skill=_image(plot_skill(scores, baseline, origin_names), "Skill by origin and by horizon"),
        calibration=_image(plot_calibration(forecasts, level), "Calibration by model"),
        notes=notes,
        warnings=warnings,
    )


def _image(figure: Figure, description: str) -> dict[str, str]:
    """A figure as a data address, with words for those who cannot see it."""
    source = f"data:image/png;base64,{base64.b64encode(png(figure, _DPI)).decode()}"
    return {"source": source, "description": description}


def _margin(ranking: pd.DataFrame, baseline: str, level: float) -> str:
    """How far ahead the best model is, how surely, and how its intervals did."""
    best = ranking.iloc[0]
    coverage = f"Its {100 * level:g}% intervals held {best['coverage']:.1%} of outcomes."
    if best.name == baseline:
        return f"It is the baseline, and no model had a lower CRPS. {coverage}"
    gain = f"Its CRPS is {best['skill']:.1%} below that of the baseline, {baseline}"
    if np.isnan(best["p_value"]):
        return f"{gain}. There are too few origins to test that. {coverage}"
    odds = "is unlikely to be" if best["p_value"] < 0.05 else "could be"
    return f"{gain}, which {odds} chance (p = {best['p_value']:.2g}). {coverage}"


def write_study_report(table: pd.DataFrame, path: page.Path) -> None:
    """Write one HTML file, ending in ``.html``, with the figures and tables of a study."""
    cases = cases_of(table)
    page.check_path(path)
    parts, figures = list(cases.values()), []
    for kind in kinds_in(table):
        for start in range(0, len(parts), _CASES_IN_FIGURE):
            rows = pd.concat(parts[start : start + _CASES_IN_FIGURE])
            if kind in kinds_in(rows):
                figures.append(_image(plot_study(rows, kind), f"The estimators' {kind}"))
    studies = ", ".join(map(str, table["study"].unique())) if "study" in table else ""
    page.write_page(
        path,
        "study.html",
        title=f"Study: {studies}" if studies else "Study",
        subtitle=f"{count(len(cases), 'design')}, "
        f"{count(table['estimator'].nunique(), 'estimator')}",
        figures=figures,
        cases={title: _case_tables(rows) for title, rows in cases.items()},
        notes=table.attrs.get("notes", ()),
        trouble=_trouble(cases),
    )


def _trouble(cases: dict[str, pd.DataFrame]) -> list[str]:
    """The estimators with replications that failed, or whose chains disagree on average."""
    found = []
    for title, rows in cases.items():
        for row in rows.itertuples():
            if row.metric == "failed" and row.value > 0:
                found.append(f"{title}, {row.estimator}: {row.value:g} of the replications failed.")
            elif row.metric == "rho_r_hat" and row.value > 1.05:
                found.append(f"{title}, {row.estimator}: the mean R-hat of rho is {row.value:.3f}.")
    return found


def _case_tables(rows: pd.DataFrame) -> list[page.Table]:
    """A design's values with their errors, a few metrics at a time, and the paper's below each."""
    values, errors, paper = (by_estimator(rows, name) for name in ("value", "mc_se", "paper"))
    tables = []
    for start in range(0, values.shape[1], _METRICS_IN_TABLE):
        metrics, cells = values.columns[start : start + _METRICS_IN_TABLE], []
        for name in values.index:
            ours = map(_with_error, values.loc[name, metrics], errors.loc[name, metrics])
            cells.append((str(name), *ours))
            if (theirs := paper.loc[name, metrics]).notna().any():
                cells.append(("↳ paper", *("" if np.isnan(one) else f"{one:g}" for one in theirs)))
        is_numeric = [False, *[True] * len(metrics)]
        tables.append(page.Table(["estimator", *map(str, metrics)], is_numeric, cells))
    return tables


def _with_error(value: float, error: float) -> str:
    return page.number(value) + (f" ({error:.2g})" if error > 0 else "")
