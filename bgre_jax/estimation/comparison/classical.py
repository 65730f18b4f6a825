"""What the results of `gfe` and `gmm` share: names, normal intervals, and how they print."""

import abc
import html
import statistics
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bgre_jax.forecasting.checks import probability
from bgre_jax.panel.messages import printable


class ClassicalResult(abc.ABC):
    """A result that prints as some lines about it, its summary and its notes."""

    @property
    @abc.abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out."""

    @abc.abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: its estimate, standard error and interval."""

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
    """The names of the outcome's lags, and then of the terms, which yield to them."""
    own = ["rho" if lag == 1 else f"rho_{lag}" for lag in range(1, lags + 1)]
    names = [f"{term} (slope)" if term in own else term for term in terms]
    return pd.Index(own + names, name="parameter")


def interval(values: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The ``lower`` and ``upper`` ends of normal intervals."""
    margin = statistics.NormalDist().inv_cdf((1 + probability("level", level)) / 2) * errors
    return {"lower": values - margin, "upper": values + margin}
