"""One small panel and its fits, shared so that few programs are compiled."""

import functools
import warnings

import numpy as np
import pandas as pd

import bgre_jax as bg

FORMULA = "invest ~ lag(value)"
SAMPLING = {"chains": 2, "draws": 100, "warmup": 100}


def firms():
    """24 firms in two groups, for nine years. `sector` gives the groups away."""
    rng = np.random.default_rng(0)
    group, value = np.arange(24) % 2, rng.normal(size=(24, 9))
    invest = rng.normal(size=(24, 9)) * (0.3 + 0.3 * group[:, None]) + 4 * group[:, None]
    for year in range(1, 9):
        invest[:, year] += 0.5 * invest[:, year - 1] + 0.8 * value[:, year - 1]
    return pd.DataFrame(
        {
            "firm": np.repeat([f"firm {number:02}" for number in range(24)], 9),
            "year": np.tile(np.arange(2011, 2020), 24),
            "sector": np.repeat(np.where(group, "steel", "retail"), 9),
            "invest": invest.ravel().round(4),
            "value": value.ravel().round(4),
        }
    )


def quiet_fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        return bg.fit(formula, data, **({"unit": "firm", "time": "year"} | SAMPLING | options))


@functools.cache
def fit_firms(model, formula=FORMULA):
    return quiet_fit(formula, firms(), model=model)
