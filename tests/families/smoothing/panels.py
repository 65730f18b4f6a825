"""Small panels for the smoothing tests. They are of few shapes, so that few programs compile."""

import functools
import warnings

import numpy as np
import pandas as pd

import bgre_jax as bg

MONTHS = pd.period_range("2015-01", periods=60, freq="M")


def long(y, times=None, **columns):
    n_units, n_periods = y.shape
    times = np.arange(n_periods) if times is None else times[:n_periods]
    index = pd.MultiIndex.from_product([range(n_units), times], names=["unit", "time"])
    values = {name: np.ravel(one) for name, one in {"y": y, **columns}.items()}
    return pd.DataFrame(values, index).reset_index()


def fit(table, formula="y", model="smoothing", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        warnings.simplefilter("ignore", bg.DataWarning)
        options = {"chains": 2, "draws": 100, "warmup": 100} | options
        return bg.fit(formula, table, unit="unit", time="time", model=model, **options)


def shops():
    """60 shops of sizes 10 to 100,000. Even ones are steady and peak in July; odd ones wander and
    peak in December. A promotion adds a fifth, and all share some noise."""
    rng, is_odd, month = np.random.default_rng(0), np.arange(60)[:, None] % 2, np.arange(60) % 12
    promotion = (rng.random((60, 60)) < 0.15).astype(float)
    noise = 0.04 * rng.normal(size=(60, 60)) + 0.02 * rng.normal(size=60)
    logs = np.where(
        is_odd, noise.cumsum(1) + 0.5 * (month == 11), noise + 0.3 * np.cos((month - 6) * np.pi / 6)
    )
    sizes = 10 ** rng.uniform(1, 5, (60, 1))
    return long(sizes * np.exp(logs + np.log(1.2) * promotion), MONTHS, promotion=promotion)


@functools.cache
def fitted_shops():
    table = shops()
    is_past = table["time"] < MONTHS[48]
    return fit(table[is_past], "y ~ promotion", "auto"), table[~is_past]


def settled(seed=0):
    """40 units that stay near their group's mean for 15 periods."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(40, 15)) * 0.6
    y[:, 0] *= 1.15
    for period in range(1, 15):
        y[:, period] += 0.5 * y[:, period - 1]
    return y + 10 + 4 * (np.arange(40)[:, None] % 2)
