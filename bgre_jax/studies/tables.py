"""A study's table of results, as Markdown or LaTeX, and the folder from which a study resumes.

The folder holds ``settings.json``, a JSON file for each finished batch in ``batches/``, and at the
end the tables. Every write is atomic, so that an interrupted study loses only unfinished batches.
"""

import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax import __version__
from bgre_jax._runtime.files import atomic_write, check_writable
from bgre_jax.errors import InputError
from bgre_jax.estimation import comparison
from bgre_jax.panel.files.writing import write_table
from bgre_jax.panel.messages import listing, printable

KEYS = ("study", "design", "true_k", "estimator")
COLUMNS = (*KEYS, "metric", "value", "mc_se", "paper")

_METRICS_PER_TABLE, _MOST_DECIMALS = 7, 8
_MATHEMATICS = re.compile(r"(\$(?!\s)[^$]+(?<![\s\\])\$(?!\d))")
"""Pandoc's rule for inline mathematics, under which "$5 to $10" is text."""
_RESULT_FILES = ("batches", "table.csv", "table.md", "table.tex", "replications.csv")


def tidy(rows: Sequence[tuple]) -> pd.DataFrame:
    """Make a study's table from rows of values in the order of `COLUMNS`."""
    table = pd.DataFrame(rows, columns=list(COLUMNS))
    return table.astype({"true_k": "Int64", "value": float, "mc_se": float, "paper": float})


def to_markdown(table: pd.DataFrame) -> str:
    """Format a study's table as Markdown, with Monte Carlo standard errors in brackets.

    Parameters
    ----------
    table
        What `study` returned, or some of its rows.

    Returns
    -------
    str
        A table for every seven metrics of each study. Published figures get rows of their own.

    Examples
    --------
    >>> table = bg.study(designs=["dgp1"], models=["gmm"], reps=2)
    >>> print(bg.studies.to_markdown(table[table["metric"] == "rho_bias"]))
    ### custom
    <BLANKLINE>
    | design | estimator | rho_bias |
    | --- | --- | ---: |
    | dgp1 | gmm | -0.025 (0.038) |
    """
    parts, previous = [], None
    for title, n_labels, rows in _pages(table):
        parts += [f"### {comparison.markdown_text(title)}"] * (title != previous)
        parts.append(comparison.markdown_table(rows, n_labels))
        previous = title
    return "\n\n".join(parts) + "\n"


def to_latex(table: pd.DataFrame, *, caption: str | None = None, math: bool = False) -> str:
    r"""Format a study's table as LaTeX, for the packages ``longtable`` and ``booktabs``.

    Parameters
    ----------
    table
        What `study` returned, or some of its rows.
    caption
        By default the study's name.
    math
        Whether ``$...$`` in a label or in the caption is mathematics, to be written as it is. All
        other text is escaped.

    Returns
    -------
    str
        A ``longtable`` environment for each table that `to_markdown` would give.

    Examples
    --------
    >>> table = bg.study(designs=["dgp1"], models={r"GMM, $T \to \infty$": "gmm"}, reps=2)
    >>> print(bg.studies.to_latex(table, caption="95% intervals", math=True))
    \begin{longtable}{llrrrrr}
    \caption{95\% intervals} \\...
    dgp1 & GMM, $T \to \infty$ & $-$0.025 (0.038) & ...
    """
    if not isinstance(caption, str | None):
        raise InputError(f"caption must be text, not a {type(caption).__name__}.")

    def label(text: str) -> str:
        pieces = enumerate(_MATHEMATICS.split(printable(text)) if math else [text])
        return "".join(one if at % 2 else comparison.latex_text(one) for at, one in pieces)

    def line(labels: list[str], numbers: Sequence[str] = ()) -> str:
        cells = [*map(label, labels), *(re.sub("^-", "$-$", one) for one in numbers)]
        return " & ".join(cells) + r" \\"

    parts, previous = [], None
    for study, n_labels, (header, *rows) in _pages(table):
        title = study if caption is None else caption
        title += f": {study}" * (caption is not None and table["study"].nunique() > 1)
        title, previous = label(title) + " (continued)" * (study == previous), study
        alignment = "l" * n_labels + "r" * (len(header) - n_labels)
        lines = [rf"\begin{{longtable}}{{{alignment}}}", rf"\caption{{{title}}} \\", r"\toprule"]
        lines += [line(header), r"\midrule", r"\endhead"]
        lines += [line(row[:n_labels], row[n_labels:]) for row in rows]
        parts.append("\n".join([*lines, r"\bottomrule", r"\end{longtable}"]))
    return "\n\n".join(parts) + "\n"


def _pages(table: pd.DataFrame) -> Iterator[tuple[str, int, list[list[str]]]]:
    """Split into tables that fit a page. Yield each one's title, label column count and cells."""
    if lacking := [name for name in COLUMNS if name not in getattr(table, "columns", ())]:
        raise InputError(f"The table lacks {listing(lacking)}. Give one that bg.study returned.")
    for title, rows in table.groupby("study", sort=False):
        keys = ["design", *["true_k"] * (rows["true_k"].nunique() > 1), "estimator"]
        metrics = sorted(rows["metric"].unique(), key=lambda metric: metric == "failed")
        for start in range(0, len(metrics), _METRICS_PER_TABLE):
            shown = metrics[start : start + _METRICS_PER_TABLE]
            cells = [[*keys, *shown]]
            chosen = rows[rows["metric"].isin(shown)]
            forms = [_number_format(chosen[chosen["metric"] == metric]) for metric in shown]
            for labels, cell in chosen.groupby(keys, sort=False, dropna=False):
                cells += _cell_rows(labels, cell.set_index("metric").reindex(shown), forms)
            yield str(title), len(keys), cells


def _cell_rows(labels: tuple, cell: pd.DataFrame, forms: list[str]) -> list[list[str]]:
    """The row of one estimator on one design, and a row of the paper's figures if it has any."""
    values, errors, paper = (
        [
            "" if np.isnan(one) else format(one, form)
            for one, form in zip(column, forms, strict=True)
        ]
        for column in (cell["value"], cell["mc_se"], cell["paper"])
    )
    ours = [
        value + f" ({error})" * bool(error) for value, error in zip(values, errors, strict=True)
    ]
    rows = [["" if pd.isna(label) else str(label) for label in labels] + ours]
    return rows + [[""] * (len(labels) - 1) + ["(paper)", *paper]] * any(paper)


def _number_format(column: pd.DataFrame) -> str:
    """One format for a metric: two digits of its smallest error, or else four of its values."""
    values, errors = np.abs(column["value"].to_numpy()), column["mc_se"].to_numpy()
    if len(errors := errors[errors > 1e-10 * values]):
        decimals = 1 - np.floor(np.log10(errors.min()))
    else:
        values = values[np.isfinite(values)]
        decimals = 3 - np.floor(np.log10(values.max())) if (values % 1).any() else 0
    if (published := column["paper"].dropna()).size:  # A published figure keeps all its digits.
        decimals = max(decimals, *(len(f"{one:f}".rstrip("0").split(".")[1]) for one in published))
    return ".3e" if decimals > _MOST_DECIMALS else f".{max(int(decimals), 0)}f"


class Folder:
    """The folder in which a study saves its batches. If `path` is None, nothing is saved.

    `settings` holds all that determines the results, in JSON's types, and a folder with other
    settings is refused. A setting that is a dict or a list of lists pairs labels with descriptions.
    Versions word those differently, so only labels must match in another version's folder. It is
    never added to, since the same call may no longer give the same numbers.
    """

    def __init__(self, path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f"out must be the path of a folder, not a {type(path).__name__}.")
        self._path = None if path is None else Path(path).expanduser()
        self.earlier: dict[str, Any] | None = None
        """The settings of the folder, if another version made it. It is then read-only."""
        if self._path is not None:
            settings = json.loads(json.dumps({"version": __version__, **settings}))
            if (earlier := _other_version(self._path)) is None:
                _claim(self._path, settings)
            else:
                self._open_read_only(self._path, earlier, settings)

    def batches(self, prefix: str) -> Iterator[Any]:
        """Yield the batches whose names have this prefix. A damaged one is skipped, to be rerun."""
        for file in sorted(self._path.glob(f"batches/{prefix}*.json")) if self._path else ():
            if (content := _read_json(file)) is not None:
                yield content

    def keep(self, name: str, batch: Any) -> None:
        """Save a finished batch."""
        self.require_own()
        if self._path is not None:
            _write_text(self._path / "batches" / f"{name}.json", json.dumps(batch))

    def require_own(self) -> None:
        """Raise if another version made the folder. Called when the folder lacks some result."""
        if self.earlier is not None:
            version = printable(self.earlier["version"])
            raise InputError(
                f"{str(self._path)!r} holds a study that bgre-jax {version} did not finish, and "
                f"this is {__version__}. Finish it with that version, or choose another folder."
            )

    def _open_read_only(
        self, path: Path, earlier: dict[str, Any], settings: dict[str, Any]
    ) -> None:
        """Accept another version's finished study, and warn if its descriptions differ."""
        self.earlier, settings = earlier, settings | {"version": earlier["version"]}
        _check_same(path, _labels(earlier), _labels(settings))
        if not (path / "table.csv").exists():
            self.require_own()
        if changed := [key for key in settings if earlier.get(key) != settings[key]]:
            warnings.warn(
                f"This is the table of bgre-jax {printable(earlier['version'])}, whose "
                f"{listing(changed)} differ from this call's: settings.json has them. To run the "
                "study anew, choose another folder.",
                RuntimeWarning,
                stacklevel=4,
            )


def write_results(
    path: str | os.PathLike[str] | None,
    table: pd.DataFrame,
    replications: pd.DataFrame | None = None,
) -> None:
    """Write a finished study's tables, unless it has no folder or another version's."""
    if path is not None and not _other_version(folder := Path(path).expanduser()):
        write_table(table, folder / "table.csv")
        _write_text(folder / "table.md", to_markdown(table))
        _write_text(folder / "table.tex", to_latex(table))
        if replications is not None:
            write_table(replications, folder / "replications.csv")


def _claim(path: Path, settings: dict[str, Any]) -> None:
    """Record the settings in a new folder, or check them against those of an existing one."""
    name, file = repr(str(path)), path / "settings.json"
    try:
        path.mkdir(parents=True, exist_ok=True)
        check_writable(file)
        if not file.exists():
            if taken := [result for result in _RESULT_FILES if (path / result).exists()]:
                raise InputError(
                    f"{name} holds {listing(taken)}, but no record of a study's settings. "
                    "Choose another folder."
                )
            _write_text(file, json.dumps(settings, indent=1))
        _check_same(path, _read_json(file), settings)
        (path / "batches").mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {name} as a folder: {error.strerror or error}. "
            "Choose a folder that you may write to."
        ) from error


def _check_same(path: Path, earlier: Any, settings: dict[str, Any]) -> None:
    if earlier != settings:
        known = earlier if isinstance(earlier, dict) else {}
        changed = [key for key in settings | known if known.get(key) != settings.get(key)]
        raise InputError(
            f"{str(path)!r} holds a study with other settings (it differs in {listing(changed)}). "
            "Choose another folder, or repeat that study's settings to resume it."
        )


def _other_version(path: Path) -> dict[str, Any] | None:
    """The settings in a folder that another version made, or else None."""
    earlier = _read_json(path / "settings.json")
    is_other = isinstance(earlier, dict) and earlier.get("version", __version__) != __version__
    return earlier if is_other else None


def _labels(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings with their labels only, and no descriptions."""
    return {
        key: [one[0] if isinstance(one, list) else one for one in value]
        if isinstance(value, list | dict)
        else value
        for key, value in settings.items()
    }


def _read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _write_text(file: Path, text: str) -> None:
    with atomic_write(file) as draft:
        draft.write(text.encode())
