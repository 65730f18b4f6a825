"""Mixtures' distribution functions and densities at chosen points, summed over components."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.components import Mixture

_AT_ONCE = 2**15
"""Pairs of a component and a point that are worked on together, so that they stay in the cache."""


class Sums(NamedTuple):
    """R mixtures of S components, of which the first few have errors that are not normal.

    Attributes
    ----------
    weight : (S,)
    loc, inverse_scale : (S, R)
    error_shape
        Of those first components, as in `Mixture`.
    table
        Their distribution functions, if they are needed and there are any.
    """

    weight: np.ndarray
    loc: np.ndarray
    inverse_scale: np.ndarray
    error_shape: tuple[np.ndarray | None, ...]
    table: shapes.Table | None

    @classmethod
    def of(cls, mixture: Mixture, *, tabulated: bool) -> tuple["Sums", np.ndarray]:
        """What the mixtures share, with no rows yet, and the order of its components."""
        weight = np.asarray(mixture.weight, float)
        is_normal = shapes.are_normal(*mixture.error_shape)
        shaped, normal = (np.flatnonzero((weight != 0) & one) for one in (~is_normal, is_normal))
        shape = tuple(
            None
            if values is None
            else np.broadcast_to(np.asarray(values, float), len(weight))[shaped]
            for values in mixture.error_shape
        )
        table = shapes.tabulate(*shape) if tabulated and len(shaped) else None
        order = np.concatenate([shaped, normal])
        none = np.empty((len(order), 0))
        return cls(weight[order], none, none, shape, table), order

    def distribution(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(3, n) The distribution function, the density and its slope, for pairs of row and x."""
        totals = np.zeros((3, len(x)))
        for part, is_shaped, error, inverse in self._errors(rows, x, _AT_ONCE):
            table = self.table.column(part) if self.table and is_shaped else None
            value, density, slope = shapes.distribution(error, table)
            for total, terms in zip(
                totals, (value, density * inverse, slope * inverse**2), strict=True
            ):
                total += np.einsum("s,sn->n", self.weight[part], terms)
        return totals

    def log_density(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log density, for pairs of row and x."""
        total = np.full(len(x), -np.inf)
        for part, is_shaped, error, inverse in self._errors(rows, x, _AT_ONCE // 4):
            shape = (
                one[part, None] if is_shaped and one is not None else None
                for one in self.error_shape
            )
            terms = shapes.log_density(error, *shape) + np.log(self.weight[part, None] * inverse)
            top = np.nan_to_num(terms.max(0))
            total = np.logaddexp(total, top + np.log(np.exp(terms - top).sum(0)))
        return np.where(np.isinf(x), -np.inf, total)

    def outline(self) -> np.ndarray:
        """(4, R) A centre, a spread, and the ends outside which there is no mass to speak of."""
        weight, scale = self.weight, 1 / self.inverse_scale
        centre = np.einsum("s,sr->r", weight, self.loc)
        between, within = (np.einsum("s,sr->r", weight, x) for x in (abs(self.loc - centre), scale))
        reach = np.full(len(weight), shapes.reach(None))
        reach[: self.n_shaped] = shapes.reach(self.table)
        margin = scale * reach[:, None]
        low, high = (self.loc - margin).min(0), (self.loc + margin).max(0)
        return np.array([centre, np.hypot(1.25 * between, within), low, high])

    @property
    def n_shaped(self) -> int:
        """The number of components whose errors are not normal."""
        return max(0 if values is None else len(values) for values in self.error_shape)

    def _errors(
        self, rows: np.ndarray, x: np.ndarray, at_once: int
    ) -> Iterator[tuple[slice, bool, np.ndarray, np.ndarray]]:
        """A few like components at a time: their errors at the points, and their inverse scales."""
        size, edge = max(at_once // max(len(x), 1), 1), self.n_shaped
        for first, end in ((0, edge), (edge, len(self.weight))):
            for start in range(first, end, size):
                part = slice(start, min(start + size, end))
                inverse = self.inverse_scale[part].take(rows, 1)
                yield part, start < edge, (x - self.loc[part].take(rows, 1)) * inverse, inverse
