"""A study's tidy table, and its forms for people: Markdown, LaTeX, figures and a report."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation import comparison
from bgre_jax.panel.messages import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ("study", "design", "true_k", "estimator")
COLUMNS = (*KEYS, "metric", "value", "mc_se", "paper")

_WIDEST = 7


def tidy(rows: Sequence[tuple]) -> pd.DataFrame:
    """The table of these rows, which have the `COLUMNS`."""
    table = pd.DataFrame(rows, columns=list(COLUMNS))
    return table.astype({"true_k": "Int64", "value": float, "mc_se": float, "paper": float})


def to_markdown(table: pd.DataFrame) -> str:
    """A study's table as Markdown, with Monte Carlo errors in brackets and the paper's rows."""
    parts, previous = [], None
    for title, n_labels, rows in _pages(table):
        parts += [f"### {comparison.markdown_text(title)}"] * (title != previous)
        parts.append(comparison.markdown_table(rows, n_labels))
        previous = title
    return "\n\n".join(parts) + "\n"


def to_latex(table: pd.DataFrame) -> str:
    """The tables of `to_markdown` as LaTeX ``longtable`` environments, with ``booktabs`` rules."""
    parts = []
    for title, n_labels, rows in _pages(table):
        lines, caption = comparison.latex_rows(rows), comparison.latex_text(title)
        alignment = "l" * n_labels + "r" * (len(rows[0]) - n_labels)
        head = [rf"\begin{{longtable}}{{{alignment}}}", rf"\caption{{{caption}}} \\"]
        body = [r"\toprule", lines[0], r"\midrule", r"\endhead", *lines[1:], r"\bottomrule"]
        parts.append("\n".join([*head, *body, r"\end{longtable}"]))
    return "\n\n".join(parts) + "\n"


def plot(table: pd.DataFrame, kind: str | None = None, baseline: str | None = None) -> "Figure":
    """Draw the estimators' ``"forecasts"``, ``"estimates"`` or ``"groups"`` against a baseline."""
    from bgre_jax.reports import plot_study

    return plot_study(table, kind, baseline)


def report(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a study's tables and figures as one self-contained HTML file."""
    from bgre_jax.reports import write_study_report

    write_study_report(table, path)


def _pages(table: pd.DataFrame) -> Iterator[tuple[str, int, list[list[str]]]]:
    """Tables that fit a page: each one's title, its number of label columns, and its cells."""
    if lacking := [name for name in COLUMNS if name not in getattr(table, "columns", ())]:
        raise InputError(f"The table lacks {listing(lacking)}. Give one that bg.study returned.")
    for title, rows in table.groupby("study", sort=False):
        keys = ["design", *["true_k"] * (rows["true_k"].nunique() > 1), "estimator"]
        metrics = sorted(rows["metric"].unique(), key=lambda metric: metric == "failed")
        for start in range(0, len(metrics), _WIDEST):
            shown = metrics[start : start + _WIDEST]
            cells = [[*keys, *shown]]
            chosen = rows[rows["metric"].isin(shown)]
            for labels, cell in chosen.groupby(keys, sort=False, dropna=False):
                cells += _cell_rows(labels, cell.set_index("metric").reindex(shown))
            yield str(title), len(keys), cells


def _cell_rows(labels: tuple, cell: pd.DataFrame) -> list[list[str]]:
    ours = [
        _number(value, error) + ("" if np.isnan(error) else f" ({_number(error, error)})")
        for value, error in zip(cell["value"], cell["mc_se"], strict=True)
    ]
    rows = [["" if pd.isna(label) else str(label) for label in labels] + ours]
    if cell["paper"].notna().any():
        paper = ["" if np.isnan(value) else f"{value:g}" for value in cell["paper"]]
        rows.append([""] * (len(labels) - 1) + ["(paper)", *paper])
    return rows


def _number(value: float, error: float) -> str:
    """A value to the second digit of its error, or without one to four digits."""
    if np.isnan(value):
        return ""
    if not error > 1e-10 * abs(value):
        return f"{value:.4g}"
    return f"{value:.{max(1 - int(np.floor(np.log10(error))), 0)}f}"
