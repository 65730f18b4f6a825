"""Panels in which units are linked, switch groups or are cointegrated, and panels where not."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

import bgre_jax as bg

_UNSEEN = 30
"""Periods that are simulated before the first, so that a panel starts from a settled state."""


def generator(key: Any) -> np.random.Generator:
    """A generator from a study's key, or from a seed."""
    return np.random.default_rng(
        key if isinstance(key, int) else np.asarray(jax.random.key_data(key))
    )


def long_table(panel: bg.Simulation) -> pd.DataFrame:
    """A panel as `bgre_jax.fit` takes it, with units numbered from 1."""
    n_units, n_periods = np.shape(panel.y)
    index = pd.MultiIndex.from_product(
        [range(1, n_units + 1), range(n_periods)], names=["unit", "time"]
    )
    columns = {"y": panel.y} | ({} if panel.x is None else {"x": panel.x})
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


@dataclass(frozen=True)
class Regimes:
    """Three groups whose effects are `gap` error sds apart. Unit i starts in group i mod 3.

    In each period a unit keeps its group with the chance `stay`, or else draws one. Panels that are
    not `settled` start from 0.
    """

    gap: float
    stay: float = 1.0
    n_units: int = 100
    n_periods: int = 12
    rho: float = 0.5
    settled: bool = True

    def __call__(self, key: Any) -> bg.Simulation:
        """A panel, whose ``effects`` over the `gap` are its groups in each period."""
        rng, unseen = generator(key), _UNSEEN * self.settled
        groups, y = [np.arange(self.n_units) % 3], [rng.normal(size=self.n_units)]
        for _ in range(unseen + self.n_periods - 1):
            keeps = rng.random(self.n_units) < self.stay
            groups.append(np.where(keeps, groups[-1], rng.integers(3, size=self.n_units)))
            y.append(self.rho * y[-1] + self.gap * groups[-1] + rng.normal(size=self.n_units))
        effects = self.gap * np.transpose(groups[unseen:])
        return bg.Simulation(np.transpose(y[unseen:]), None, groups[-2], effects, self.rho)


def links(n_units: int, n_links: int, alike: float, unlike: float) -> pd.DataFrame:
    """Random pairs of the units of `Regimes`, with one probability if they share a group.

    Pairs whose probability would be 0.5 are not drawn.
    """
    first, second = np.random.default_rng(0).integers(n_units, size=(2, 20 * n_links))
    chances = np.where(first % 3 == second % 3, alike, unlike)
    table = pd.DataFrame({"first": first + 1, "second": second + 1, "probability": chances})
    return table[(first < second) & (chances != 0.5)].drop_duplicates().head(n_links)


@dataclass(frozen=True)
class Corrections:
    """Error correction towards a regressor that drifts. Unit i is in group i mod the groups.

    Each unit has its own level, drifts, error sd and short-run coefficients. With a `common` sd,
    both series also have shocks that all units share. A speed of 0 is a random walk that owes
    nothing to the regressor.
    """

    speeds: tuple[float, ...]
    long_run: tuple[float, ...]
    n_units: int = 60
    n_periods: int = 25
    drift: float = 0.2
    common: float = 0.0

    def __call__(self, key: Any) -> bg.Simulation:
        """A panel."""
        rng, shape = generator(key), (_UNSEEN + self.n_periods, self.n_units)
        groups = np.arange(self.n_units) % len(self.speeds)
        speed, long_run = np.take(self.speeds, groups), np.take(self.long_run, groups)
        level, x_drift, y_drift, log_sd, impact, momentum = rng.normal(size=(6, self.n_units))
        changes, errors = rng.normal(size=(2, *shape)) + self.common * rng.normal(
            size=(2, shape[0], 1)
        )
        changes += self.drift * (1 + x_drift)
        x, y = changes.cumsum(0), np.zeros(shape)
        impulses = np.where(speed > 0, (0.3 + 0.15 * impact) * changes, self.drift * (1 + y_drift))
        impulses += 0.7 * np.exp(0.25 * log_sd) * errors
        for period in range(2, len(y)):
            gap = y[period - 1] - long_run * x[period - 1]
            last = (0.2 + 0.1 * momentum) * (speed > 0) * (y[period - 1] - y[period - 2])
            y[period] = y[period - 1] - speed * gap + last + impulses[period]
        return bg.Simulation((y + 10 * level)[_UNSEEN:].T, x[_UNSEEN:].T, groups)
