"""Regression tables that set several estimators side by side, as text, Markdown or LaTeX.

`table` takes any result that can describe its columns as `Entry` tuples. The module also has the
base class of the classical estimators' results.
"""

import abc
import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from rich.cells import cell_len
from scipy import special

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.forecasting.base import probability
from bgre_jax.panel.messages import listing, printable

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


def _latex_rows(rows: Rows) -> list[str]:
    """The lines of a tabular environment's body."""
    return [" & ".join(map(latex_text, row)) + r" \\" for row in rows]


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
        rows = [[*map(printable, row)] for row in self._rows]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for label, *cells in rows:
            gaps = [" " * (w - cell_len(c)) for w, c in zip(widths, [label, *cells], strict=True)]
            padded = [label + gaps[0], *map(str.__add__, gaps[1:], cells)]
            lines.append("  ".join(padded).rstrip())
        return "\n".join(self._with_rules(lines, "-" * (sum(widths) + 2 * len(widths) - 2)))

    def to_markdown(self) -> str:
        """The table as Markdown."""
        return markdown_table(self._rows, 1) + "\n"

    def to_latex(self) -> str:
        """The table as a LaTeX ``tabular`` environment, with ``booktabs`` rules."""
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self._header) - 1)}}}"
        body = self._with_rules(_latex_rows(self._rows), r"\midrule")
        return "\n".join([begin, r"\toprule", *body, r"\bottomrule", r"\end{tabular}"]) + "\n"

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, indexed by the rows' labels."""
        header, *rows = self._rows
        index = pd.Index([row[0] for row in rows], name="parameter")
        return pd.DataFrame([row[1:] for row in rows], index, header[1:])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        cells = self.to_frame().to_html(border=0, index_names=False)
        return f"<div class='tex2jax_ignore mathjax_ignore'>{cells}</div>"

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


# What the results of `within`, `gmm` and `gfe` share.


FEW_UNITS = 30
"""With fewer clusters than this, standard errors are rough."""


class ClassicalResult(abc.ABC):
    """A frequentist result, which prints as a heading, a table of coefficients and notes."""

    @property
    @abc.abstractmethod
    def notes(self) -> tuple[str, ...]:
        """Remarks on what was assumed about the data or left out."""

    @abc.abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's estimate, standard error and confidence interval."""

    @abc.abstractmethod
    def _heading(self) -> list[str]:
        """The lines above the summary."""

    def __repr__(self) -> str:
        table = self.summary().rename(index=printable)
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*self._heading(), *[table.to_string()] * bool(len(table)), *notes])

    def _repr_html_(self) -> str:
        heading = [f"<p>{html.escape(line)}</p>" for line in self._heading()]
        notes = [f"<p>Note: {html.escape(note)}</p>" for note in self.notes]
        return "".join([*heading, self.summary().to_html(border=0), *notes])


def coefficient_index(lags: int, terms: Sequence[str]) -> pd.Index:
    """The names of the outcome's lags and then of the terms, with a suffix if a term's clashes."""
    own = ["rho" if lag == 1 else f"rho_{lag}" for lag in range(1, lags + 1)]
    names = [f"{term} (slope)" if term in own else term for term in terms]
    return pd.Index(own + names, name="parameter")


def critical_value(level: float, df: float = np.inf) -> float:
    """The two-sided critical value of Student's t, which by default is the normal distribution."""
    tail = (1 + probability("level", level)) / 2
    return float(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))


def interval(
    values: np.ndarray, errors: np.ndarray, level: float, df: float = np.inf
) -> dict[str, np.ndarray]:
    """The ``lower`` and ``upper`` ends of confidence intervals."""
    margin = critical_value(level, df) * errors
    return {"lower": values - margin, "upper": values + margin}
