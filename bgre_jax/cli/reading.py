"""From FILE and the flags about data to a table or a panel."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bgre_jax.cli.flags import DataFlags, given
from bgre_jax.errors import InputError
from bgre_jax.panel import Panel, ReadOptions, build_panel, read_panel
from bgre_jax.panel.files.opening import text_encoding
from bgre_jax.panel.formula.parsing import parse_formula
from bgre_jax.panel.messages import count, quoted
from bgre_jax.panel.unit_tables import read_unit_table


def is_saved_fit(file: Path) -> bool:
    """Whether a file is named like a saved fit, or begins like one."""
    with contextlib.suppress(OSError):
        if file.suffix.lower() != ".nc" and file.is_file():
            with file.open("rb") as content:
                return content.read(4) == b"\x89HDF"
    return file.suffix.lower() == ".nc"


def panel_of(file: Path, flags: DataFlags, keep: Sequence[str]) -> Panel:
    """The panel in a file, carrying the columns `keep`."""
    formula, keys = _required(file, flags)
    data, options = file, flags.options()
    if flags.exclude:
        data, options = _long_table(file, flags, keep), replace(options, value=None, sheet=None)
    return build_panel(formula, data, **keys, options=options, keep=list(dict.fromkeys(keep)))


def data_arguments(file: Path, flags: DataFlags, keep: Sequence[str]) -> dict[str, Any]:
    """``formula``, ``data``, ``unit`` and ``time``, for a function that has no reading options."""
    formula, keys = _required(file, flags)
    is_plain = not flags.exclude and flags.options() == ReadOptions()
    return {"formula": formula, "data": file if is_plain else _long_table(file, flags, keep)} | keys


def _required(file: Path, flags: DataFlags) -> tuple[str, dict[str, Any]]:
    if is_saved_fit(file):
        raise InputError(f"This command needs data, and {quoted(str(file))} is a saved fit.")
    if absent := [f"--{name}" for name in ("unit", "time", "formula") if name not in given(flags)]:
        raise InputError(
            f"Fitting {quoted(str(file))} needs {', '.join(absent)}. For example: "
            '--unit firm --time year --formula "invest ~ lag(value)"'
        )
    return str(flags.formula), {"unit": flags.unit, "time": flags.time}


def _long_table(file: Path, flags: DataFlags, keep: Sequence[str]) -> pd.DataFrame:
    """Units are excluded before the formula is evaluated, so their faults cannot stop a fit."""
    formula, keys = _required(file, flags)
    columns = parse_formula(formula).columns
    options = replace(flags.options(), value=flags.value or columns[0])
    table = read_panel(file, **keys, **asdict(options), keep=[*columns, *keep])
    if flags.exclude is None:
        return table
    rows = table.set_index(flags.unit).index
    units, others = rows.unique(), options.for_other_tables()
    found = read_unit_table(_listed(flags.exclude, units.names), units, others).attrs
    kept = table[~rows.isin(units[list(found["listed"])])].reset_index(drop=True)
    note = f"Left out {count(len(found['listed']), 'excluded unit')}."
    kept.attrs = table.attrs | {"notes": (*table.attrs["notes"], note, *found["notes"])}
    return kept


def _listed(path: Path, names: Sequence[str]) -> Path | pd.DataFrame:
    """A plain list of ids as a table. Any other file is one already."""
    if path.suffix.lower() != ".txt" or len(names) > 1:
        return path
    try:
        text = path.read_text(text_encoding(path.read_bytes()))
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read the units to exclude: {error}. Give a text file with one id a line."
        ) from error
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    return pd.DataFrame({names[0]: lines[lines[:1] == names :]}, dtype="str")
