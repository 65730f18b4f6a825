"""From a panel's columns and first outcomes to the traits that inform a unit's group."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime.padding import pad_to
from bgre_jax._runtime.tracing import either, larger, namespace, present
from bgre_jax.core.data import TraitValues
from bgre_jax.core.terms import TraitScales, root_mean_square
from bgre_jax.errors import InputError
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, listing, quoted

MAX_LEVELS = 200

_NEIGHBOURHOODS = 8
_COARSEST = 0.5


class TraitTable(NamedTuple):
    """The columns of ``membership_by``, for N units.

    Attributes
    ----------
    numeric, numbers : of D, and (N, D)
        Their names, and their values or NaN.
    levels, codes : of C, and (N, C)
        The categorical columns' levels by name, and each unit's position among them or -1.
    """

    numeric: tuple[str, ...]
    numbers: np.ndarray
    levels: dict[str, tuple[Hashable, ...]]
    codes: np.ndarray

    @classmethod
    def empty(cls, n_units: int) -> "TraitTable":
        """A table of no columns."""
        return cls((), np.zeros((n_units, 0)), {}, np.zeros((n_units, 0), int))

    @property
    def n_levels(self) -> tuple[int, ...]:
        """Of each categorical column."""
        return tuple(map(len, self.levels.values()))

    def with_flag(self, flags: np.ndarray) -> "TraitTable":
        """The table with a last category of (n,) truths, which is no column of the data."""
        codes = np.column_stack([self.codes, flags.astype(self.codes.dtype)])
        return self._replace(codes=codes, levels={**self.levels, "": (False, True)})

    def of_units(self, units: np.ndarray) -> "TraitTable":
        """Some of the units."""
        return self._replace(numbers=self.numbers[units], codes=self.codes[units])

    def reread(self, panel: Panel) -> "TraitTable":
        """The same columns of a panel with more units. A new level counts as unknown."""
        numbers = [_numbers(panel.latest(name)[0]) for name in self.numeric]
        codes = [
            pd.Index(own).get_indexer(panel.latest(name)[0]) for name, own in self.levels.items()
        ]
        return self._replace(
            numbers=np.array(numbers, float).reshape(-1, len(panel.units)).T,
            codes=np.array(codes, int).reshape(-1, len(panel.units)).T,
        )


def trait_column(entry: str) -> str:
    """The column that an entry of ``membership_by`` names: itself, or the one in ``C(...)``."""
    return re.sub(r"^C\((.*)\)$", r"\1", entry)


def read_traits(entries: Sequence[str], panel: Panel) -> tuple[TraitTable, list[str]]:
    """The table, and notes on how it was read."""
    numeric, levels, notes = [], {}, []
    for entry in entries:
        values, n_changed = panel.latest(name := trait_column(entry))
        if (n_distinct := values.nunique()) < 2:
            raise InputError(
                f"membership_by names {quoted(name)}, which does not differ between units. "
                "Leave it out."
            )
        if n_changed:
            notes.append(
                f"{quoted(name)} changes within {count(n_changed, 'unit')}: took the latest value."
            )
        if n_missing := int(values.isna().sum()):
            notes.append(f"{quoted(name)} is unknown for {count(n_missing, 'unit')}.")
        if (
            name == entry
            and values.dtype.kind != "b"
            and (~np.isnan(_numbers(values)) == values.notna()).all()
        ):
            numeric.append(name)
        elif n_distinct > min(MAX_LEVELS, max(values.count() // 2, 2)):
            raise InputError(
                f"membership_by names {quoted(name)}, which has {n_distinct:,} categories "
                f"({listing(values.dropna().unique())}). Use a column of numbers, or of at most "
                f"{MAX_LEVELS} categories that units share."
            )
        else:
            levels[name] = tuple(values.dropna().drop_duplicates().tolist())
    if numeric:
        notes.append(
            f"membership_by took {listing(numeric)} as numbers. If one holds codes of categories, "
            f"write it as in {quoted(f'C({numeric[0]})')}."
        )
    return TraitTable.empty(0)._replace(numeric=tuple(numeric), levels=levels).reread(panel), notes


def _numbers(values: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def first_outcomes(lag: np.ndarray, outcome: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(N,) The lag in each unit's first row of (T, N), less the typical rise up to that period."""
    xp = namespace(lag, outcome)
    rises = xp.nanmedian(xp.where(rows, outcome - lag, np.nan), axis=1)
    first = rows.argmax(0)
    return lag[first, np.arange(len(first))] - (rises.cumsum() - rises)[first]


def trait_scales(numbers: np.ndarray, *, has_first: bool) -> TraitScales:
    """What the (n, D) numbers of the fitted units are measured against.

    The resolution is the typical squared width of an eighth of the sorted values, which is about
    the variance within a cluster if they have a few. First outcomes, which come first and are in
    sds of a change, are resolved no finer than that sd. Tied values would make a group of no
    variance, so they count as blurred.
    """
    scales = [
        _scales(present(column), least_width=float(has_first and not at))
        for at, column in enumerate(numbers.T)
    ]
    return TraitScales(*namespace(scales).array(scales, float).reshape(-1, 4).T)


def _scales(known: np.ndarray, least_width: float) -> tuple[float, ...]:
    of_constant, xp = (0.0, 0.0, _COARSEST, 0.0), namespace(known)
    if known.size < 2:
        return of_constant
    known = xp.sort(known)
    varies = known[-1] - known[0] > 1e-13 * abs(known).max()
    sd = either(varies, root_mean_square(known - known.mean()), 1.0)
    ties = xp.searchsorted(known, known, side="right") - 1.0 - np.arange(known.size)
    blur = ties.sum() / (known.size * (known.size - 1)) / 2
    step = -(-known.size // _NEIGHBOURHOODS)
    width = larger(xp.median(known[step:] - known[:-step]), least_width)
    found = known.mean(), sd, xp.minimum(larger((width / sd) ** 2, blur), _COARSEST), blur
    return tuple(either(varies, *pair) for pair in zip(found, of_constant, strict=True))


def trait_values(table: TraitTable, scales: TraitScales, size: int) -> TraitValues:
    """Standardise and pad some units' traits. If the table lacks first outcomes, so do they."""
    lacking, xp = len(scales.centre) - table.numbers.shape[1], namespace(table.numbers)
    numbers = xp.pad(table.numbers, [(0, 0), (lacking, 0)], constant_values=np.nan)
    numbers = ((numbers - scales.centre) / xp.where(scales.sd > 0, scales.sd, np.nan)).T
    known = ~xp.isnan(numbers)
    levels = [
        codes == level
        for codes, n in zip(table.codes.T, table.n_levels, strict=True)
        for level in range(n)
    ]
    arrays = (
        xp.nan_to_num(numbers),
        known,
        known * scales.blur[:, None],
        np.reshape(levels, (-1, len(table.codes))),
    )
    return TraitValues(*(pad_to(values.astype(float), (size,)) for values in arrays))
