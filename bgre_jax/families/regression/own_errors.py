"""Forecasts and fitted rows of a regression whose errors may have a user's own distribution."""

from collections.abc import Iterator

import numpy as np

from bgre_jax.core.state import State
from bgre_jax.families.base import FittedRows, Origins
from bgre_jax.families.regression import tables
from bgre_jax.families.regression.predictive import ModelPredictive
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.models.series import Series
from bgre_jax.parts.tabulated import ERROR_LOGS, ErrorTable

_SCORES, _KERNEL, _MOST_DRAWS = np.arange(-4.0, 5.0), 0.2, 256
"""The normal scores of one draw's kernels, their bandwidth in scores, and the most such draws."""

_GOLDEN = (np.sqrt(5) - 1) / 2


class KernelPredictive:
    """A regression's forecasts, with normal kernels at the errors' quantiles for each component.

    Each component shifts its `_SCORES` by a different fraction, so together they fill the gaps.
    """

    def __init__(self, plain: ModelPredictive) -> None:
        self._plain, self.paths = plain, plain.paths
        table = ErrorTable.of({ERROR_LOGS: plain.by_component(ERROR_LOGS)})
        scores = _SCORES[:, None] + np.arange(plain.n_components) * _GOLDEN % 1 - 0.5
        heights = np.exp(-(scores**2) / (1 - _KERNEL**2) / 2)
        below, above = table.quantile(scores - _KERNEL), table.quantile(scores + _KERNEL)
        self._centres, self._widths = (above + below) / 2, (above - below) / 2
        self._weight, self.n_components = (heights / heights.sum()).ravel(), scores.size

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        plain = self._plain.components(rows)
        loc, scale, shape = plain.loc[..., None, :], plain.scale[..., None, :], plain.loc.shape[:2]
        kernels = loc + scale * self._centres, scale * self._widths.clip(1e-6)
        return Mixture(self._weight, *(one.reshape(*shape, self.n_components) for one in kernels))


def predictive(
    posterior: tables.Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
) -> Predictive:
    """See `Family.predictive`."""
    if ERROR_LOGS not in posterior.draws.states:
        return ModelPredictive(posterior, origins, seed, most)
    return KernelPredictive(ModelPredictive(posterior, origins, seed, min(most, _MOST_DRAWS)))


def fitted_rows(posterior: tables.Posterior, series: Series, states: State) -> Iterator[FittedRows]:
    """See `Family.fitted_rows`. A user's errors give normals of the right mean and sd."""
    batches = tables.fitted_rows(posterior, series, states)
    if ERROR_LOGS not in states:
        yield from batches
        return
    table = ErrorTable.of(states)
    (mean, sd), errors = table.moments(), table.standardised()
    for rows in batches:
        weight, loc, scale = rows.distribution[:3]
        matched = Mixture(weight, loc + scale * mean, scale * sd)
        yield rows._replace(distribution=matched, errors=errors)
