"""The cost of the default model on many monthly series, and of tables on the original scale."""

import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import bgre_jax as bg
from benchmarks.scale.measures import KEYS, peak_gigabytes

_DECILES = np.arange(1, 10) / 10


def monthly_sales(n_units: int, n_months: int = 72) -> pd.DataFrame:
    """Series of very different sizes, each with its own growth, wandering level and season."""
    rng, months = np.random.default_rng(0), np.arange(n_months)
    size, growth, wander, amplitude = rng.uniform(0, 1, (4, n_units, 1))
    peak = rng.choice([0, 6], (n_units, 1))
    steps, noise = rng.standard_normal((2, n_units, n_months))
    season = 0.3 * amplitude * np.cos(2 * np.pi * (months - peak) / 12)
    logs = 3 + 7 * size + (0.005 * growth + 0.05 * wander * steps).cumsum(1) + season + 0.05 * noise
    return pd.DataFrame(
        {
            "unit": np.repeat(np.arange(n_units), n_months),
            "time": np.tile(pd.date_range("2015", periods=n_months, freq="MS"), n_units),
            "y": np.exp(logs).ravel(),
        }
    )


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _forecast_cost(n_units: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    panel = monthly_sales(n_units)
    seconds = _cpu_seconds(lambda: bg.fit("y", panel, **KEYS).forecast(12).quantiles(_DECILES))
    return seconds, peak_gigabytes()


def report_series(sizes: list[int]) -> None:
    """Print the cost of a fit and a year's deciles, each size from a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for size in sizes:
            seconds, memory = pool.apply(_forecast_cost, (size,))
            print(f"{size:,} series: {seconds:.0f} CPU s, {memory:.1f} GB", flush=True)


def report_tables() -> None:
    """Print the cost of a year's table and scores for 46 series in logs, on either scale."""
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    panel = monthly_sales(46, 84)

    def cost(fit: bg.Fit, scale: str) -> float:
        def tables() -> None:
            forecast = fit.forecast(12, scale=scale)
            forecast.to_frame(), forecast.score(panel)

        return statistics.median(_cpu_seconds(tables) for _ in range(5))

    for model in ("auto", "ti-hetero"):
        fit = bg.fit("log(y)", panel[panel["time"] < "2021"], **KEYS, model=model, thin=1)
        logs, original = cost(fit, "model"), cost(fit, "original")
        print(f"{model}: {logs:.2f} CPU s in logs, {original:.2f} on the original scale")
