"""The study ``ordinary``: whether a fit's intervals hold the truth on the panels of a textbook.

Each design adds one of the usual threats to a dynamic regression on one regressor. Every
replication is fitted as a user would fit it, by the formula ``y ~ x``, and is judged by the tables
and the scenario that the user would read.
"""

import functools
import itertools
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bgre_jax._runtime.checks import check_choice
from bgre_jax._runtime.progress import bar
from bgre_jax.estimation.fitting import fit_panel
from bgre_jax.estimation.sampling import Plan
from bgre_jax.executors import run_jobs
from bgre_jax.models.prior import as_prior
from bgre_jax.panel.building import build_panel
from bgre_jax.studies.specifications import Entry, describe, labelled, read_models
from bgre_jax.studies.tables import KEYS, Folder, tidy, write_results

_BURN_IN, _MOST_PENDING = 60, 64
_EFFORT: dict[str, Any] = {"chains": 2, "draws": 400, "warmup": 200, "thin": 1}


class Simulated(NamedTuple):
    """A long table with the columns ``unit time y x``, and the (N,) units' true slopes."""

    table: pd.DataFrame
    slopes: np.ndarray


@dataclass(frozen=True)
class OrdinaryDesign:
    """A panel of ``y = rho lag(y) + effect + slope x + error``, observed long after it began.

    The regressor is an AR(1) of `x_persistence`, and so are the errors, of `serial`.

    Attributes
    ----------
    effects
        The units' effects: ``"none"``, ``"normal"`` with sd 1, or ``"groups"`` at 0, 1.5 and 3.
    regressor
        ``"own"``; ``"correlated"`` with the effect; ``"trending"``; ``"macro"``, the same for all
        units; or ``"policy"``, which units with high effects adopt at different dates.
    trend, shock_sd
        What all units share: a rise in each observed period, and independent shocks.
    slope_sd
        The spread of the units' slopes, as a share of their mean.
    errors
        ``"normal"``, or ``"skewed"``, a standardised chi-square of 3 degrees of freedom. With
        ``"poisson"`` or ``"negative-binomial"``, whose variance is ``mean + mean**2 / 2``, the
        outcome is a count whose log mean is the equation with half the effect and no error.
    """

    rho: float = 0.5
    slope: float = 1.0
    effects: str = "normal"
    regressor: str = "own"
    x_persistence: float = 0.5
    trend: float = 0.0
    shock_sd: float = 0.0
    serial: float = 0.0
    slope_sd: float = 0.0
    errors: str = "normal"
    n_units: int = 200
    n_periods: int = 10

    @property
    def is_count(self) -> bool:
        """Whether the outcome is a count."""
        return self.errors in ("poisson", "negative-binomial")

    def simulate(self, rng: np.random.Generator) -> Simulated:
        """Draw one panel."""
        shape, units = (self.n_units, _BURN_IN + self.n_periods), np.arange(self.n_units)[:, None]
        time = (np.arange(shape[1]) - _BURN_IN).clip(0)
        normal = rng.normal(size=units.shape)
        own = _autoregress(rng.normal(size=shape), self.x_persistence)
        effect = {"none": 0 * normal, "normal": normal, "groups": 1.5 * (units % 3)}[self.effects]
        adopts = effect + rng.normal(size=units.shape) > 0
        x = {
            "own": own,
            "correlated": own + effect,
            "trending": own / 2 + 0.3 * time,
            "macro": np.broadcast_to(own[0], shape),
            "policy": 1.0 * (adopts & (time >= rng.integers(2, self.n_periods - 1, units.shape))),
        }[self.regressor]
        slopes = self.slope * (1 + self.slope_sd * rng.normal(size=units.shape))
        mean = slopes * x + self.trend * time + self.shock_sd * rng.normal(size=shape[1])
        if self.is_count:
            frailty = 1.0 if self.errors == "poisson" else rng.gamma(2, 1 / 2, shape)
            y = 1.0 * rng.poisson(frailty * np.exp(mean + effect / 2))
        else:
            skewed = (rng.chisquare(3, shape) - 3) / np.sqrt(6)
            errors = skewed if self.errors == "skewed" else rng.normal(size=shape)
            y = _autoregress(mean + effect + _autoregress(errors, self.serial), self.rho)
        rows = pd.MultiIndex.from_product(
            [units[:, 0], range(self.n_periods)], names=["unit", "time"]
        )
        values = {"y": y[:, _BURN_IN:].ravel(), "x": x[:, _BURN_IN:].ravel()}
        return Simulated(pd.DataFrame(values, rows).reset_index(), slopes[:, 0])


def _autoregress(innovations: np.ndarray, persistence: float) -> np.ndarray:
    return lfilter([1.0], [1.0, -persistence], innovations, axis=1)


_USUAL = {
    "plain": OrdinaryDesign(effects="none"),
    "effects": OrdinaryDesign(),
    "persistent": OrdinaryDesign(rho=0.8, slope=0.3),
    "correlated": OrdinaryDesign(regressor="correlated"),
    "trends": OrdinaryDesign(slope=0.0, regressor="trending", trend=0.2, shock_sd=0.3),
    "macro": OrdinaryDesign(slope=0.0, regressor="macro", shock_sd=0.5),
    "adoption": OrdinaryDesign(rho=0.0, slope=0.0, regressor="policy", trend=0.1),
    "serial": OrdinaryDesign(rho=0.0, x_persistence=0.8, serial=0.7),
    "slopes": OrdinaryDesign(x_persistence=0.8, slope_sd=0.7),
    "groups": OrdinaryDesign(effects="groups"),
    "skewed": OrdinaryDesign(effects="none", errors="skewed"),
    **{
        errors: OrdinaryDesign(rho=0.0, slope=0.5, regressor="correlated", errors=errors)
        for errors in ("poisson", "negative-binomial")
    },
}
DESIGNS = _USUAL | {
    f"{name}-{n_units}x{n_periods}": replace(design, n_units=n_units, n_periods=n_periods)
    for n_units, n_periods in ((50, 20), (1000, 6))
    for name, design in _USUAL.items()
}
"""The designs by name. The study runs those of 200 x 10, whose names have no size, by default."""


def judge(name: str, entry: Entry, plan: Plan, replication: int) -> dict[str, float]:
    """Fit one replication of a design, and compare what the fit reports with the truth."""
    design = DESIGNS[name]
    table, slopes = design.simulate(np.random.default_rng([plan.seed, replication, *name.encode()]))
    fit = fit_panel(build_panel("y ~ x", table, unit="unit", time="time"), *entry, plan)
    steady = table.groupby("unit").last().drop(columns="y").reset_index()
    steady["time"] += 1
    with warnings.catch_warnings(action="ignore"):  # Short runs warn, as does a rho near 1.
        summary, long_run = fit.summary(), fit.long_run().iloc[0]
        rows = {"slope": summary.loc["x"], "long_run": long_run}
        truths: dict[str, Any] = {
            "slope": design.slope,
            "long_run": design.slope / (1 - design.rho),
        }
        if not design.serial and "rho" in summary.index:  # Serial errors give rho two meanings.
            rows["rho"], truths["rho"] = summary.loc["rho"], design.rho
        if not design.is_count:  # A count's difference is a whole number, and not its mean.
            raised = fit.forecast(1, steady.assign(x=steady["x"] + 1))
            rows["difference"] = raised.difference(fit.forecast(1, steady)).to_frame()
            truths["difference"] = slopes[rows["difference"]["unit"]]
    found = {
        f"{name}_coverage": np.mean((row["lower"] <= truths[name]) & (truths[name] <= row["upper"]))
        for name, row in rows.items()
    }
    found["slope_bias"] = rows["slope"]["mean"] - design.slope
    found["slope_length"] = rows["slope"]["upper"] - rows["slope"]["lower"]
    found["groups"] = fit.groups()["group"].nunique()
    return {name: float(value) for name, value in found.items()}


def ordinary_study(
    designs: Any,
    models: Any,
    prior: Any,
    reps: int,
    effort: dict[str, Any],
    *,
    seed: int,
    out: Any,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run the study. Return its table of means, and one with a row for each replication."""
    names = list(labelled(_USUAL.keys() if designs is None else designs, "designs").values())
    for name in names:
        check_choice("A design of the study 'ordinary'", name, DESIGNS)
    entries = read_models("auto" if models is None else models, as_prior(prior or "default"), ())
    plan = Plan(**_EFFORT | effort, seed=seed, progress=False)
    described = {label: describe(*entry) for label, entry in entries.items()}
    settings = {"designs": names, "models or priors": described, "draws": repr(plan.settings())}
    folder = Folder(out, {"name": ["ordinary"], "reps": reps, "seed": seed, **settings})
    cells = itertools.product(names, entries, range(reps))
    files = {cell: f"fit-{position:08}" for position, cell in enumerate(cells)}
    found = {tuple(cell): metrics for cell, metrics in folder.batches("fit-")}
    jobs = [
        ((name, label, index), functools.partial(judge, name, entries[label], plan, index))
        for name, label, index in files
        if (name, label, index) not in found
    ]
    if jobs:
        folder.require_own()
    with bar("study: fits", len(jobs), progress, counted=True) as update:
        for cell, metrics in run_jobs(jobs, executor, _MOST_PENDING):
            folder.keep(files[cell], [cell, found.setdefault(cell, metrics)])
            update(advance=1)

    def keys(name: str, label: str) -> tuple:
        return "ordinary", name, 3 if DESIGNS[name].effects == "groups" else None, label

    rows = [
        dict(zip(KEYS, keys(name, label), strict=True), replication=index)
        | found[name, label, index]
        for name, label, index in files
    ]
    replications = pd.DataFrame(rows).astype({"true_k": "Int64"})
    by_cell = replications.drop(columns=["study", "true_k", "replication"])
    table = tidy(
        [
            (*keys(name, label), metric, values.mean(), values.sem(), np.nan)
            for (name, label), cell in by_cell.groupby(["design", "estimator"], sort=False)
            for metric, values in cell.iloc[:, 2:].dropna(axis=1).items()
        ]
    )
    write_results(out, table, replications)
    return table, replications
