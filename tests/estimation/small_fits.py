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


def daily_sales():
    """32 shops for 24 weeks. All promote in every other week, and odd ones are busy at weekends."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=168)
    table = pd.MultiIndex.from_product([range(1, 33), days], names=["shop", "day"])
    table = table.to_frame(index=False)
    shop, day = table["shop"], table["day"].dt
    promotion = (day.isocalendar().week % 2 == 0).astype(int)
    logs = np.where(shop % 2, 0.4, -0.3) * (day.day_of_week > 4) + 0.3 * promotion
    sales = 1000 * (3 + shop) * np.exp(logs + rng.normal(0, 0.1, len(table)))
    region = np.array(["n", "s", "w"])[shop % 3]
    return table.assign(region=region, promotion=promotion, sales=sales.round(2))


@functools.cache
def fit_daily(formula="sales ~ promotion"):
    """The default's fit to the first 20 weeks, and the rows before and after their end."""
    table = daily_sales()
    past, later = table[table["day"] < "2024-05-20"], table[table["day"] >= "2024-05-20"]
    return bg.fit(formula, past, unit="shop", time="day"), past, later
