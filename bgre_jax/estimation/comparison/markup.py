"""Rows of text as Markdown and LaTeX tables, in which users' text stays text."""

import re
from collections.abc import Sequence

from bgre_jax.panel.messages import printable

Rows = Sequence[Sequence[str]]

_MARKDOWN = re.compile(r"[\\`*\[\]{}<>&|~$#!:@]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
)


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is."""
    return _MARKDOWN.sub(lambda mark: f"&#{ord(mark[0])};", printable(text))


def markdown_table(rows: Rows, n_labels: int) -> str:
    """A table under its first row. Columns after the first `n_labels` are set to the right."""
    header, *body = ([*map(markdown_text, row)] for row in rows)
    rule = ["---"] * n_labels + ["---:"] * (len(header) - n_labels)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *body))


def latex_text(text: str) -> str:
    """Text that LaTeX shows as it is."""
    return printable(text).translate(_LATEX)


def latex_rows(rows: Rows) -> list[str]:
    """The lines of a tabular environment's body."""
    return [" & ".join(map(latex_text, row)) + r" \\" for row in rows]
