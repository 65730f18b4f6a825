"""The cost of the default model on many series, and of tables on the original scale."""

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


def daily_sales(n_units: int, n_days: int = 1826) -> pd.DataFrame:
    """Five years of counts as in M5: mostly small, with four kinds of week and year."""
    rng, days = np.random.default_rng(0), pd.date_range("2019", periods=n_days)
    weekend, winter = days.day_of_week > 4, np.cos(2 * np.pi * days.day_of_year / 365)
    sales = np.empty((n_units, n_days), np.float32)
    for row in sales:
        cycles = rng.choice([-0.2, 0.4]) * weekend + rng.choice([-0.3, 0.3]) * winter.to_numpy()
        row[:] = rng.poisson(
            np.exp(rng.normal(0.5, 1) + cycles + rng.normal(0, 0.01, n_days).cumsum())
        )
    columns = {
        "unit": np.arange(n_units, dtype=np.int32).repeat(n_days),
        "time": np.tile(days, n_units),
    }
    return pd.DataFrame(columns | {"y": sales.ravel()}, copy=False)


def report_daily(n_units: int, workers: int | None) -> None:
    """Print the cost of a fit and 28 days' deciles, and a checksum that no executor may change."""
    panel = daily_sales(n_units)
    with bg.studies.cluster(workers) as executor:
        start, own = time.perf_counter(), time.process_time()
        fit = bg.fit("y", panel, **KEYS, executor=executor)
        table = fit.forecast(28, executor=executor).quantiles(_DECILES)
        seconds, own = time.perf_counter() - start, time.process_time() - own
        memory = [
            peak_gigabytes(),
            *(executor.submit(peak_gigabytes).result() for _ in range(bool(workers))),
        ]
    print(
        f"{n_units:,} daily series, {workers or 0} workers: {seconds:.0f} s, {own:.0f} CPU s here.",
        f"Peak GB here and on a worker: {np.round(memory, 1)}. Weights {fit.weights.to_dict()}.",
        f"Sum of the deciles: {table.iloc[:, -len(_DECILES) :].to_numpy().sum():,.0f}",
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
