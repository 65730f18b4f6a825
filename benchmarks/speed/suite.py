"""Convergence and time at default settings, on the last window of each forecasting task."""

import functools
from pathlib import Path

import pandas as pd

import bgre_jax as bg
from benchmarks.accuracy.suite import formula_of, splits, task_names
from benchmarks.machine import timed


def report(folder: Path, model: str) -> None:
    """Print each task's largest R-hat of a coefficient, and its seconds with any compilation."""
    rows = {}
    for task in task_names(folder):
        table = pd.read_csv(folder / f"{task}.csv")
        *_, (train, _) = splits(table)
        fit, seconds = timed(
            functools.partial(bg.fit, unit="unit", time="time", model=model),
            formula_of(table),
            train,
        )
        summary = fit.summary()
        rows[task] = {
            "units": train["unit"].nunique(),
            "groups": summary.loc["n_groups", "mean"],
            "r_hat": summary["r_hat"].filter(regex=r"^(rho|lag\()").max(),
            "warned": not fit.converged,
            "seconds": seconds,
        }
    results = pd.DataFrame(rows.values(), list(rows))
    print(results.round(3).to_string())
    print(f"R-hat under 1.01 on {(results['r_hat'] < 1.01).sum()} of {len(results)}", flush=True)
