"""The paper's panel of firms, built from an extract of Compustat's annual fundamentals."""

from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import ReadOptions
from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table.request import Request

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
