"""A regression's data with each row as a unit of its own, so that each has its own label."""

import jax
import numpy as np

from bgre_jax._compiled.padding import pad_to, padded_size
from bgre_jax.core.data import Data, Guide
from bgre_jax.core.state import ABSENT
from bgre_jax.core.tiles import padded_units
from bgre_jax.partitions.switching import Chains


def chains_of(rows: np.ndarray, steps: np.ndarray) -> tuple[Chains, np.ndarray, np.ndarray]:
    """The chains of the (T, n) rows in use, with the period and the unit of each of those rows."""
    periods, units = np.nonzero(rows)
    from_last = np.cumsum(rows[::-1], 0)[::-1][rows] - 1
    order = np.lexsort([units, from_last])
    periods, units, from_last = periods[order], units[order], from_last[order]
    size = (padded_units(1, len(units)),)
    shape = (n_rows := padded_size(from_last.max() + 1, 2)), padded_units(n_rows, rows.shape[1])
    table = np.full(shape, size[0], np.int32)
    table[places := (shape[0] - 1 - from_last, units)] = np.arange(len(units))

    before = np.vstack([np.full(shape[1], size[0]), table[:-1]])[places]
    gaps = steps[periods] - pad_to(steps[periods].astype(float), (size[0] + 1,), -np.inf)[before]
    chains = Chains(
        table,
        places=pad_to(np.ravel_multi_index(places, shape).astype(np.int32), size),
        units=pad_to(units, size),
        steps=pad_to(steps[periods], size),
        gaps=pad_to(gaps, size, np.inf),
    )
    return chains, periods, units


def rows_as_units(data: Data, periods: np.ndarray, units: np.ndarray, size: int) -> Data:
    """These rows of the data, padded to a `size`. It has nothing that is by unit."""

    def taken(values: np.ndarray) -> np.ndarray:
        return pad_to(values[..., periods, units][..., None, :], (size,))

    by_row = "grouped", "common", "unit", "own", "outcome", "weight", "limits"
    found = Data(**jax.tree.map(taken, {name: getattr(data, name) for name in by_row}))
    return found._replace(
        n_rows=ABSENT if data.weight is None else found.weight[0],
        active=np.arange(size) < len(units),
        gaps=data.gaps,
        periods=pad_to(periods.astype(np.int32), (size,)),
    )


def switching_data(
    data: Data, rows: np.ndarray, steps: np.ndarray, residuals: np.ndarray, levels: np.ndarray
) -> tuple[Data, Chains]:
    """Those of a model whose units switch, from (T, n) arrays. Traits go with first rows."""
    chains, periods, units = chains_of(rows, steps)
    found = rows_as_units(data, periods, units, size := len(chains.units))
    residuals, levels = (pad_to(values[periods, units], (size,)) for values in (residuals, levels))
    is_first = found.active & np.isinf(chains.gaps)
    traits = jax.tree.map(lambda values: values[:, chains.units] * is_first, data.traits)
    guide = Guide(found.weight, residuals[None], 0 * found.n_rows)
    return found._replace(guide=guide, traits=traits), chains._replace(levels=levels)
