"""The command line's output: tables go to standard output or a file, messages to standard error."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bgre_jax._runtime.files import check_writable
from bgre_jax.cli.process import writing
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import printable, quoted

if TYPE_CHECKING:
    import pandas as pd


def say(message: str) -> None:
    """Write a line to standard error, ignoring a stream that is closed or missing."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(printable(message), file=sys.stderr, flush=True)


class Notes:
    """A printer of notes that never repeats one."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def say(self, notes: Iterable[str]) -> None:
        """Print the notes that have not been printed yet."""
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                say(f"Note: {note}")


def check_paths(outputs: Mapping[str, Path | None], inputs: Iterable[Any]) -> None:
    """Check that each output, keyed by flag, can be written and would replace no file in use."""
    taken = {_resolved(path): "an input" for path in inputs if isinstance(path, Path)}
    for flag, path in outputs.items():
        if path is None:
            continue
        if (owner := taken.setdefault(_resolved(path), flag)) != flag:
            raise InputError(f"{flag} {quoted(str(path))} is also {owner}. Choose another name.")
        if flag == "--out":
            from bgre_jax.panel.files.writing import check_table_path

            check_table_path(path)
        elif flag in ("--report", "the report"):
            from bgre_jax.reports.page import check_path

            check_path(path)
        else:
            check_writable(path)


def emit(table: "pd.DataFrame", out: Path | None) -> None:
    """Write a table to `out`, or else to standard output: aligned on a terminal, CSV if not."""
    from bgre_jax.panel.files.writing import csv_text, write_table

    if out is not None:
        with writing():
            write_table(table, out)
    elif sys.stdout is not None:
        show(aligned(table) + "\n" if sys.stdout.isatty() else csv_text(table))


@contextlib.contextmanager
def report_last(path: Path | None, write: Callable[[Path], None]) -> Iterator[None]:
    """Write a report after the block's quicker table, even if the table's pipe has closed."""
    try:
        yield
    except BrokenPipeError:
        discard_the_rest()
    if path is not None:
        write(path)
        say(f"Wrote {path}")


def show(text: str) -> None:
    """Write to standard output: in UTF-8, unless it is a terminal with an encoding of its own."""
    stream = sys.stdout
    if hasattr(stream, "reconfigure"):
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace", newline="")
    try:
        # An unbuffered stream ignores a write that was cut short, but the next one fails.
        stream.write(text[:-1])
        stream.write(text[-1:])
        stream.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        discard_the_rest()
        raise InputError(
            f"Cannot write to standard output: {error.strerror}. Give a file as --out."
        ) from error


def discard_the_rest() -> None:
    """Keep Python from trying again, at exit, to write to a standard output that has failed."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def aligned(table: "pd.DataFrame") -> str:
    """Format a table for a terminal, with text aligned left and rounded numbers right."""
    from bgre_jax.reports import wording

    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    columns = [[name, *_cells(column)] for name, column in table.items()]
    are_numbers = [dtype.kind in "iuf" for dtype in table.dtypes]
    return "\n".join(map(str.rstrip, wording.aligned([*zip(*columns, strict=True)], are_numbers)))


def _cells(column: "pd.Series") -> list[str]:
    """Format a column's cells. Floats get the decimals that give the median four digits."""
    import numpy as np

    if column.dtype.kind != "f":
        return column.astype("string").fillna("").tolist()
    values = column.to_numpy(float, na_value=np.nan)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = 3 - int(np.floor(np.log10(np.median(sizes)))) if len(sizes) else 0
    if (sizes == sizes.round()).all():
        decimals = min(decimals, 0)
    form = f".{max(decimals, 0)}f" if -12 < decimals < 9 else ".3e"
    return ["" if np.isnan(value) else format(value, form) for value in values]


def _resolved(path: Path) -> Path:
    return path.expanduser().resolve()
