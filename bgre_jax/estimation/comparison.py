"""Regression tables that set several estimators side by side, as text, Markdown or LaTeX.

`table` takes any result that can describe its columns as `Entry` tuples.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from rich.cells import cell_len

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import listing, printable
from bgre_jax.reports import wording

# Markdown and LaTeX tables, with users' text escaped.


Rows = Sequence[Sequence[str]]

_MARKDOWN = re.compile(r"[\\`*\[\]{}<>&|~$#!:@]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
)


def markdown_text(text: str) -> str:
    """Escape text so that Markdown shows it literally."""
    return _MARKDOWN.sub(lambda mark: f"&#{ord(mark[0])};", printable(text))


def markdown_table(rows: Rows, n_labels: int) -> str:
    """A Markdown table headed by the first row. Columns after `n_labels` are aligned right."""
    header, *body = ([*map(markdown_text, row)] for row in rows)
    rule = ["---"] * n_labels + ["---:"] * (len(header) - n_labels)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *body))


def latex_text(text: str) -> str:
    """Escape text so that LaTeX shows it literally."""
    return printable(text).translate(_LATEX)


# The table of several results.


_MOST_DECIMALS = 8


class Entry(NamedTuple):
    """One estimator's column in a table.

    Attributes
    ----------
    name, outcome
        The estimator's name, and the left side of its formula.
    values, errors, error_kind
        The coefficients by name, their standard errors or posterior sds, and a label saying which.
    facts
        Further rows, such as the number of units.
    """

    name: str
    outcome: str
    values: pd.Series
    errors: np.ndarray
    error_kind: str
    facts: dict[str, str]


@runtime_checkable
class Result(Protocol):
    """A fitted model that `table` can show."""

    def table_entries(self) -> list[Entry]:
        """The result's columns: one, or for a pool one for each member."""


@dataclass(frozen=True, repr=False)
class Table:
    """A regression table from `table`. It prints as text, and shows as HTML in a notebook."""

    _header: list[str]
    _coefficients: list[list[str]]
    _facts: list[list[str]]

    def to_text(self) -> str:
        """The table as aligned lines."""
        lines = wording.aligned(self._rows, [at > 0 for at in range(len(self._header))])
        return "\n".join(map(str.rstrip, self._with_rules(lines, "-" * cell_len(lines[0]))))

    def to_markdown(self) -> str:
        """The table as Markdown."""
        return markdown_table(self._rows, 1) + "\n"

    def to_latex(self) -> str:
        """The table as a LaTeX ``tabular`` environment, with ``booktabs`` rules."""
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self._header) - 1)}}}"
        lines = [" & ".join(map(latex_text, row)) + r" \\" for row in self._rows]
        body = self._with_rules(lines, r"\midrule")
        return "\n".join([begin, r"\toprule", *body, r"\bottomrule", r"\end{tabular}"]) + "\n"

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, indexed by the rows' labels."""
        header, *rows = self._rows
        index = pd.Index([row[0] for row in rows], name="parameter")
        return pd.DataFrame([row[1:] for row in rows], index, header[1:])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return wording.for_notebook(self.to_frame().to_html(border=0, index_names=False))

    @property
    def _rows(self) -> list[list[str]]:
        return [self._header, *self._coefficients, *self._facts]

    def _with_rules(self, lines: list[str], rule: str) -> list[str]:
        end = 1 + len(self._coefficients)
        return [lines[0], rule, *lines[1:end], rule, *lines[end:]]


def table(
    fits: Result | Sequence[Result] | Mapping[str, Result],
    *,
    terms: str | Sequence[str] | None = None,
    decimals: int | None = None,
) -> Table:
    """Set several results side by side, for a terminal, Markdown or LaTeX.

    Each coefficient has its posterior sd or standard error below it, in brackets.

    Parameters
    ----------
    fits
        Results of `fit`, `combine`, `within`, `gmm` and `gfe`: a list, or a dict that names them.
        A fit of ``auto`` has one column, and any other pool has one for each member.
    terms
        The coefficients to show, in order. By default all.
    decimals
        The decimal places. By default three, or more where a row's errors need them for two digits.

    Returns
    -------
    Table
        It prints as text, and has ``to_text``, ``to_markdown``, ``to_latex`` and ``to_frame``.

    Examples
    --------
    >>> bg.table({"Grouped": fit, "GMM": bg.gmm(formula, past, **keys)}).to_frame().columns.tolist()
    ['Grouped', 'GMM']
    """
    entries = _entries(fits)
    known = [*dict.fromkeys(term for entry in entries for term in entry.values.index)]
    chosen = known if terms is None else [*terms] if pd.api.types.is_list_like(terms) else [terms]
    if unknown := [term for term in chosen if term not in known]:
        raise InputError(f"No result has {listing(unknown)}. Choose from {listing(known, 12)}.")
    if decimals is not None:
        check_whole("decimals", decimals, 0, 17)
    facts = [{"outcome": e.outcome, "in brackets": e.error_kind} | e.facts for e in entries]
    labels = dict.fromkeys(label for some in facts for label in some)
    return Table(
        ["", *(entry.name for entry in entries)],
        [row for term in chosen for row in _coefficient_rows(str(term), entries, decimals)],
        [[label, *(some.get(label, "") for some in facts)] for label in labels],
    )


def _entries(fits: Result | Sequence[Result] | Mapping[str, Result]) -> list[Entry]:
    """The results' columns, headed by the user's names for a dict, and numbered for a list."""
    results = [*fits.values()] if isinstance(fits, Mapping) else fits
    results = [results] if isinstance(results, Result) else results
    if not (
        isinstance(results, Sequence) and results and all(isinstance(r, Result) for r in results)
    ):
        raise InputError(
            "table takes a list or a dict of results of bg.fit, bg.combine, bg.within, bg.gmm or "
            "bg.gfe."
        )
    columns = [result.table_entries() for result in results]
    if isinstance(fits, Mapping):
        return [
            entry._replace(name=f"{name}: {entry.name}" if some[1:] else str(name))
            for name, some in zip(fits, columns, strict=True)
            for entry in some
        ]
    return [
        entry._replace(name=f"({number}) {entry.name}")
        for number, some in enumerate(columns, 1)
        for entry in some
    ]


def _coefficient_rows(term: str, entries: list[Entry], decimals: int | None) -> list[list[str]]:
    """A row of values and one of errors. They are blank for a result that lacks the term."""
    pairs = np.full((2, len(entries)), np.nan)
    for at, entry in enumerate(entries):
        if term in entry.values.index:
            pairs[:, at] = entry.values[term], entry.errors[entry.values.index.get_loc(term)]
    form = _number_format(*pairs) if decimals is None else f".{decimals}f"
    values = ["" if np.isnan(value) else format(value, form) for value in pairs[0]]
    errors = ["" if np.isnan(error) else f"({error:{form}})" for error in pairs[1]]
    return [[term, *values], ["", *errors]]


def _number_format(values: np.ndarray, errors: np.ndarray) -> str:
    """The format that shows two digits of the smallest error, or of a value that has none."""
    sizes = np.where(errors > 0, errors, np.abs(values))
    needed = 1 - int(np.floor(np.log10(sizes.min(where=sizes > 0, initial=1))))
    is_extreme = needed > _MOST_DECIMALS or (np.abs(values) >= 1e9).any()
    return ".3e" if is_extreme else f".{max(needed, 3)}f"
