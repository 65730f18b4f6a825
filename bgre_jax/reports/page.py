"""Rendering of Jinja templates into single HTML files that need no network.

All text is escaped, and a page's content security policy lets only its own script run.
"""

import base64
import functools
import hashlib
import importlib.metadata
import importlib.resources
import numbers
import os
import platform
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from bgre_jax import __version__
from bgre_jax._runtime.files import atomic_write, check_writable
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import printable

Path = str | os.PathLike[str]

_LIBRARIES = ("jax", "numpy", "pandas")


class Table(NamedTuple):
    """A table's cells as text. `flagged` holds the (row, column) of each cell to highlight."""

    columns: list[str]
    is_numeric: list[bool]
    rows: list[tuple[str, ...]]
    flagged: Collection[tuple[int, int]] = ()


def table(frame: pd.DataFrame, n_keys: int = 1, flagged: Collection[tuple[int, int]] = ()) -> Table:
    """Format a table whose first `n_keys` columns name its rows, and are shown as they are."""
    columns = [column for _, column in frame.items()]
    is_numeric = [at >= n_keys and column.dtype.kind in "iuf" for at, column in enumerate(columns)]
    cells = [
        _numbers(column) if numeric else column.astype("string").fillna("")
        for column, numeric in zip(columns, is_numeric, strict=True)
    ]
    return Table(list(map(str, frame)), is_numeric, list(zip(*cells, strict=True)), flagged)


def _numbers(column: pd.Series) -> list[str]:
    values = column.to_numpy(float, na_value=np.nan)
    if str(column.name).startswith("ess_") or column.name == "n":
        values = values.round()
    whole = bool((values[np.isfinite(values)] % 1 == 0).all())
    return [number(value, whole=whole) for value in values]


def number(value: float, *, whole: bool = False) -> str:
    """Format a number to four significant digits, or in full from 1,000 up. NaN is blank."""
    if np.isnan(value):
        return ""
    if abs(value) < 1e15 and (whole or abs(value) >= 999.95):
        return f"{value:,.0f}"
    return f"{value:#.4g}"


def versions() -> str:
    """The versions of this package, of Python, and of the libraries that affect the results."""
    libraries = (f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    return ", ".join([f"bgre-jax {__version__}", f"Python {platform.python_version()}", *libraries])


def check_path(path: Path) -> None:
    """Refuse, before any work, a path that a report should not or cannot be written to."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, such as 'report.html', not {path!r}.")
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(
            f"A report is a web page, so it cannot be {os.fspath(path)!r}. "
            "Choose a name that ends in .html."
        )
    check_writable(path)


def write_page(path: Path, template: str, scripts: Sequence[str] = (), **content: Any) -> None:
    """Render a template with `content`, embed the `scripts`, and write the file atomically."""
    folder = importlib.resources.files("bgre_jax.reports") / "templates"
    script = "\n".join((folder / name).read_text("utf-8") for name in scripts)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    content |= {"versions": versions(), "script": Markup(script), "script_digest": digest}
    text = _environment().get_template(template).render(content)
    with atomic_write(path) as draft:
        draft.write(text.encode())


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bgre_jax.reports"),
        autoescape=True,
        finalize=lambda value: (
            value if isinstance(value, Markup | numbers.Number) else printable(value)
        ),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
