"""The one definition of a model's columns: which raw ones, how bounded, centred and scaled."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.data import Data
from bgre_jax.core.link import Link
from bgre_jax.core.past import Past
from bgre_jax.core.state import ABSENT
from bgre_jax.core.terms import Term

_OPEN = 1e12
"""Stands for an interval's infinite end, which would have no slope."""


class Columns(NamedTuple):
    """Columns ``(clip(raw[source], low, high) - centre) / scale``, and 0 where that is unknown.

    `centre` is (C, T), by fitted period, and the other fields are (C,).
    """

    source: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def stack(cls, terms: Sequence[Term], past: Past, n_periods: int) -> Self:
        """The columns of some terms."""
        positions = {name: at for at, name in enumerate(past.names)}
        xp = namespace([(term.centre, term.scale) for term in terms])
        centres = [xp.broadcast_to(term.centre, n_periods) for term in terms]
        return cls(
            source=np.array([positions[term.source] for term in terms], np.int32),
            low=np.array([term.low for term in terms], float),
            high=np.array([term.high for term in terms], float),
            centre=xp.array(centres, float).reshape(len(terms), n_periods),
            scale=xp.array([term.scale for term in terms], float),
        )

    def of(self, raw: Values, period: np.ndarray | int = -1) -> Values:
        """(C, ...) These columns of (F, ...) raw ones, in NumPy or JAX.

        `period` is one fitted period, by default the last, or one for each row of (F, R, N).
        """
        xp: Any = raw.__array_namespace__() if namespace(self) is np else jnp

        def spread(values: np.ndarray) -> np.ndarray:
            return values.reshape(values.shape + (1,) * (raw.ndim - values.ndim))

        values = xp.clip(raw[self.source], spread(self.low), spread(self.high))
        values = (values - spread(self.centre[:, period])) / spread(self.scale)
        return xp.where(xp.isnan(values), 0.0, values)

    def names(self, past: Past, regressors: Sequence[str]) -> list[str]:
        """What users call the columns, given the names of the formula's."""
        result, knots = [], Counter[int]()
        for at, (source, high) in enumerate(zip(self.source, self.high, strict=True)):
            is_level = 0 < source <= past.lags and np.isfinite(high)
            name = re.sub(
                r"regressor (\d+)$", lambda n: regressors[int(n[1]) - 1], past.names[source]
            )
            if is_level or source in self.source[:at]:
                knots[source] += 1
                name = f"{'level' if is_level else name}, bend {knots[source]}"
            result.append(name)
        return result


class Design(NamedTuple):
    """How a model's columns are made from a panel, with all that was learned from the data.

    Raw columns are made of ``(y - location) / scale``, and the regression's outcome is that less
    the (T,) `centre`. `steps` are the calendar steps of the T fitted periods. With a `link`, the
    columns' y is `Link.as_lag`, and the regression's outcome is latent.
    """

    past: Past
    location: np.ndarray
    scale: np.ndarray
    centre: np.ndarray
    steps: np.ndarray
    grouped: Columns
    common: Columns
    unit: Columns
    own: dict[str, Columns]
    link: Link | None = None

    def recorded(self, y: Values, periods: np.ndarray) -> tuple[Values, Values]:
        """The ``outcome`` and ``limits`` of `Data`, for (R, N) outcomes in some fitted periods."""
        latent = y if self.link is None else self.link.latent(y)
        outcome = (latent - self.location) / self.scale - self.centre[periods, None]
        if self.link is None:
            return outcome, ABSENT
        xp = namespace(y)
        limits = xp.clip((xp.stack(self.link.interval(y)) - latent) / self.scale, -_OPEN, _OPEN)
        return outcome, xp.where(self.link.is_atom(y), limits, 0.0)

    def observe(self, outcome: Values) -> Values:
        """The (T, N) outcomes, in the data's units, that the regression's give."""
        latent = self.location + self.scale * (self.centre[:, None] + outcome)
        return latent if self.link is None else self.link.observe(latent)

    def map(self, change: Callable[[Columns], Any]) -> dict[str, Any]:
        """What a function makes of each scope's columns, under the names of those fields."""
        scopes = {name: change(getattr(self, name)) for name in ("grouped", "common", "unit")}
        return scopes | {"own": {name: change(columns) for name, columns in self.own.items()}}

    def columns(self, raw: Values, period: np.ndarray | int = -1) -> Data:
        """Every scope's `Columns.of`."""
        return Data(**self.map(lambda columns: columns.of(raw, period)))

    def at_last_period(self) -> "Design":
        """The design of the last fitted period alone."""
        scopes = self.map(lambda columns: columns._replace(centre=columns.centre[:, -1:]))
        return self._replace(centre=self.centre[-1:], steps=self.steps[-1:], **scopes)
