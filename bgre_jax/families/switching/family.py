"""A regression whose units change group, as a `Family`."""

from collections.abc import Iterator

import numpy as np

from bgre_jax._compiled.padding import padded_size
from bgre_jax.core.state import State
from bgre_jax.families.base import FittedRows
from bgre_jax.families.regression.family import Regression
from bgre_jax.families.regression.tables import laws_in_chunks
from bgre_jax.families.regression.units import Posterior, shape_of, unit_draws
from bgre_jax.families.switching.predictive import SwitchingPredictive
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.series import Series, columns_of

_VALUES_AT_ONCE = 2**22


def fitted_rows(posterior: Posterior, series: Series, states: State) -> Iterator[FittedRows]:
    """See `Family`. Each row is in its own group."""
    design, parts, chains = posterior.design, posterior.structure.row_parts, posterior.prior.ties
    raw, n_draws = columns_of(series, design)[0], len(states.clock)
    size = max(_VALUES_AT_ONCE // (n_draws * len(chains.rows)), 1)
    for start in range(0, len(posterior.units), size):
        rows = chains.rows[:, start : start + size].T
        rows = rows[rows < len(chains.units)]
        padded = np.resize(rows, padded_size(len(rows), 16, per_doubling=2))
        units, steps = chains.units[padded], chains.steps[padded]
        at, periods = (np.searchsorted(one.steps, steps) for one in (series, design))
        data = design.columns(raw[:, None, at, units])._replace(periods=periods)
        draws = unit_draws(states, parts, padded, np.arange(len(design.steps)))
        mean, scale = design.scale * laws_in_chunks(draws, data, parts)[:, :, 0, : len(rows)].mT
        mean += design.location + design.scale * design.centre[-1]
        weight = np.full(n_draws, 1 / n_draws)
        law = Mixture(weight, mean, scale, link=design.link, **shape_of(states, parts))
        units, steps, at = (values[: len(rows)] for values in (units, steps, at))
        yield FittedRows(posterior.units[units], steps, series.y[units, at], law)


class SwitchingRegression(Regression):
    """See `Family`. What is by unit is of each unit's last row, which its first labels are."""

    predictive = staticmethod(SwitchingPredictive)
    fitted_rows = staticmethod(fitted_rows)
