"""One posterior, stated so that the package and the native samplers can both take it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import bgre_jax as bg
from benchmarks.speed import native_kernels


class Problem(NamedTuple):
    """A balanced panel under the paper's prior, with the effects' covariance made diagonal."""

    y: np.ndarray
    lag: np.ndarray
    varying: int
    by_group: int
    mean: np.ndarray
    variance: np.ndarray
    rho: float

    @classmethod
    def of(cls, panel: pd.DataFrame, model: str) -> "Problem":
        """Take the prior from pooled least squares on a table of `bg.simulate`."""
        wide = panel.pivot(index="unit", columns="time", values="y").to_numpy()
        y, lag, varying = wide[:, 1:].copy(), wide[:, :-1].copy(), model.startswith("tv")
        dummies = np.tile(np.eye(y.shape[1]), (len(y), 1)) if varying else np.ones((y.size, 1))
        columns = np.c_[dummies, lag.ravel()]
        estimate, (squares,), *_ = np.linalg.lstsq(columns, y.ravel())
        variance = (
            np.diag(np.linalg.inv(columns.T @ columns)) * squares / np.subtract(*columns.shape)
        )
        by_group = model.endswith("hetero")
        return cls(
            y, lag, int(varying), int(by_group), estimate[:-1], 200 * variance[:-1], estimate[-1]
        )

    def prior(self) -> bg.Prior:
        """The same prior, for `bg.fit`."""
        return bg.Prior("paper", effects=(self.mean, np.sqrt(self.variance)))

    def start(self, chain: int) -> np.ndarray:
        """Labels from the ranks of the units' means, in from one group to ten."""
        return self.y.mean(1).argsort().argsort() * [6, 1, 10, 4][chain % 4] // len(self.y)


def run(sampler: str, problem: Problem, chain: int, sweeps: int) -> np.ndarray:
    """(sweeps, 2) Draws of rho and the number of groups from "published" or "collapsed"."""
    kernel, prior = getattr(native_kernels, sampler), (6.0, 5.0, 0.4, 10.0)
    return kernel(chain, *problem[:-1], *prior, problem.rho, problem.start(chain), sweeps)
