"""What links, switching and cointegration gain where they are true, and cost where they are not.

Run ``python -m benchmarks.structures --out DIR [PART ...]``. Finished work is kept in DIR.

forecasts  studies of each model's CRPS beside a baseline's
recovery   the share of unit-periods that switching puts in the right group
long-run   the coverage of long-run effects, and the relations that are claimed
sweeps     the time of a sweep at ten times the units, and at ten times the periods
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import bgre_jax as bg
from benchmarks.structures.designs import Corrections, Regimes, links, long_table
from bgre_jax import studies
from bgre_jax.families.base import family_of
from bgre_jax.models.catalogue import Pool
from bgre_jax.panel.building import build_panel
from bgre_jax.samplers.driver import Settings, sample

SWITCHING = bg.Model(switching=True)
STILL = {
    "separated": Regimes(2.5, n_units=99, n_periods=8, settled=False),
    "overlapping": Regimes(1.0, n_units=99, n_periods=8, settled=False),
}
RELATED = Corrections((0.5, 0.25, 0.0), (1.0, -1.0, 0.0))
WALKS = Corrections((0.0,), (0.0,))
LINKED = {
    "ti-hetero": "ti-hetero",
    "200 right at 0.9 or 0.1": bg.Model(links=links(99, 200, 0.9, 0.1)),
    "20 wrong at 0.6": bg.Model(links=links(99, 20, 0.5, 0.6)),
    "200 wrong at 0.6": bg.Model(links=links(99, 200, 0.5, 0.6)),
    "column": bg.Model(links=bg.Column("group")),
}


def _misnamed(design: Regimes, key: Any) -> bg.Simulation:
    """A panel whose column of groups has nothing to do with the true ones."""
    return replace(design(key), groups=np.arange(design.n_units) // 33)


def _last_value(key: Any, seen: bg.Simulation) -> studies.Estimate:
    """The random walk with one variance, which is nearly the truth for walks without drift."""
    y = np.asarray(seen.y)
    return studies.Estimate(mean=y[:, -1], sd=np.full(len(y), np.diff(y).std()))


STUDIES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "links": (STILL, LINKED),
    "wrong-column": (
        {f"{name}, misnamed": functools.partial(_misnamed, one) for name, one in STILL.items()},
        {name: LINKED[name] for name in ("ti-hetero", "column")},
    ),
    "hedged": (
        {"overlapping, hedged": STILL["overlapping"]},
        {"ti-hetero": "ti-hetero"}
        | {
            name: Pool.of({"linked": LINKED[name], "plain": bg.Model()})
            for name in ("200 right at 0.9 or 0.1", "200 wrong at 0.6")
        },
    ),
    "switching": (
        {"moves": Regimes(4.0, 0.9), "moves, overlapping": Regimes(2.0, 0.9)}
        | {"no moves": Regimes(4.0), "no moves, overlapping": Regimes(1.0)}
        | {"design 2": studies.design("dgp2")},
        {"ti-hetero": "ti-hetero", "switching": SWITCHING},
    ),
    "cointegrated": (
        {"related": RELATED, "walks": WALKS, "walks without drift": replace(WALKS, drift=0.0)},
        {name: name for name in ("grouped-slopes", "cointegrated", "ti-hetero")}
        | {"last": _last_value},
    ),
}
RECOVERY = {
    "gap 4": Regimes(4.0, 0.9),
    "gap 4, 30 by 40": Regimes(4.0, 0.95, 30, 40, 0.8),
    "gap 2": Regimes(2.0, 0.9),
    "no moves": Regimes(4.0),
}
LONG_RUN = {
    "three groups": RELATED,
    "three groups, common shocks": replace(RELATED, common=0.7),
    "slow, 200 by 12": Corrections((0.15,), (1.0,), 200, 12),
    "walks": WALKS,
    "walks, common shocks": replace(WALKS, common=0.7),
    "walks without drift, 200 by 12": replace(WALKS, n_units=200, n_periods=12, drift=0.0),
}


def forecasts(folder: Path, reps: int) -> pd.DataFrame:
    """Each model's CRPS over that of its study's first, with the error of that ratio."""
    tables = []
    for name, (designs, models) in STUDIES.items():
        bg.study(designs=designs, models=models, reps=reps, out=folder / name)
        fits = pd.read_csv(folder / name / "replications.csv")
        crps = fits.pivot_table("crps", ["design", "replication"], "estimator", sort=False)
        base = crps[next(iter(models))]
        ratios = crps.sub(base, axis=0).div(base.groupby("design").transform("mean"), axis=0) + 1
        table = (
            ratios.stack().groupby(["design", "estimator"], sort=False).agg(["mean", "sem", "size"])
        )
        tables.append(table.join(fits.groupby(["design", "estimator"])["adjusted_rand"].mean()))
    return pd.concat(tables)


def recovery(design: Regimes, seed: int) -> dict[str, float]:
    """Groups are matched to the truth one to one, so a spurious group counts as wrong."""
    panel = design(seed)
    fit = bg.fit("y", long_table(panel), model=SWITCHING, seed=seed)
    found = fit.groups(by_period=True)
    counts = pd.crosstab(
        found["group"], np.asarray(panel.effects)[found["unit"] - 1, found["time"]]
    )
    right = counts.to_numpy()[linear_sum_assignment(counts, maximize=True)].sum()
    lower, upper = fit.summary().loc["rho", ["lower", "upper"]]
    facts = {"right": right / len(found), "rho covered": lower < design.rho < upper}
    return facts | {"moves": len(fit.moves()), "converged": fit.converged}


def long_run(design: Corrections, seed: int) -> dict[str, float]:
    """Shares of the units: whose group's interval has their true effect, or is stated in error."""
    panel = design(seed)
    fit = bg.fit("y ~ x", long_table(panel), model="cointegrated", seed=seed)
    table = fit.groups().merge(fit.long_run(), "left")
    truth, has_one = (np.take(one, panel.groups) for one in (design.long_run, design.speeds))
    is_covered = (table["lower"] < truth) & (truth < table["upper"])
    main = table.groupby(np.asarray(panel.groups))["group"].transform(lambda own: own.mode()[0])
    return {
        "covered, by unit": is_covered[has_one > 0].mean(),
        "covered, by group": is_covered[(has_one > 0) & (table["group"] == main)]
        .groupby(main)
        .mean()
        .mean(),
        "claimed in error": (table["relation"] >= 0.5)[has_one == 0].mean(),
        "chance of a relation where none": table["relation"][has_one == 0].mean(),
        "converged": fit.converged,
    }


def judged(
    path: Path, judge: Callable[..., Any], designs: dict[str, Any], reps: int
) -> pd.DataFrame:
    """The means of what `judge` finds in each design, going on from the rows in a file."""
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    done = {(row["design"], row["seed"]) for row in rows}
    for seed in range(reps):
        waiting = [name for name in designs if (name, seed) not in done]
        rows += [{"design": name, "seed": seed} | judge(designs[name], seed) for name in waiting]
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.DataFrame(rows).drop(columns="seed").groupby("design", sort=False).mean()


def sweeps() -> Iterator[dict[str, Any]]:
    """Milliseconds a sweep of one chain, and the groups that it has room for."""
    for n_units, n_periods in (1000, 12), (10_000, 12), (100_000, 12), (1000, 120):
        size = {"n_units": n_units, "n_periods": n_periods}
        still, moving = (long_table(Regimes(4.0, stay, **size)(0)) for stay in (1.0, 0.9))
        still["set"] = (still.index.get_level_values("unit") - 1) % 3
        cases = {
            "two links a unit": ("y", still, bg.Model(links=links(n_units, 2 * n_units, 0.9, 0.1))),
            "a column of three values": ("y", still, bg.Model(links=bg.Column("set"))),
            "switching": ("y", moving, SWITCHING),
            "cointegrated": (
                "y ~ x",
                long_table(replace(RELATED, **size)(0)),
                bg.CATALOGUE["cointegrated"],
            ),
        }
        for name, (formula, table, model) in cases.items():
            times = _time(*problem(formula, table, model))
            yield {"model": name, "size": f"{n_units} by {n_periods}"} | times


def problem(formula: str, table: pd.DataFrame, model: bg.Model) -> tuple[Any, Any]:
    """A model's family, and the posterior that a fit would sample."""
    family, panel = family_of(model), build_panel(formula, table)
    chosen = family.select(panel, model)
    return family, family.problem(chosen.series(panel), model, bg.Prior(), chosen.grouping)[0]


class _EnoughError(Exception):
    """Ends a run that has been timed."""


def _time(family: Any, target: Any, n_rounds: int = 5) -> dict[str, float]:
    """The median over the first rounds of draws."""
    marks: list[tuple[int, float]] = []

    def watch(run: Any) -> None:
        marks.extend([(run.done, time.perf_counter())] * (run.stage == 2))
        if len(marks) > n_rounds:
            raise _EnoughError(len(run.states[0].sizes))

    try:
        sample(family.sampler, [target], [[0]], Settings(1, 20_000, 60), watch=watch)
    except _EnoughError as enough:
        counts, seconds = np.diff(marks, axis=0).T
        return {"ms": 1e3 * np.median(seconds / counts), "room": enough.args[0]}
    raise RuntimeError("The run was too short to time.")


def main() -> None:
    """Run the chosen parts, and print their tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["forecasts", "recovery", "long-run", "sweeps"])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--reps", type=int, default=40)
    options = parser.parse_args()
    folder, reps = options.out, options.reps
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    warnings.simplefilter("ignore", bg.DataWarning)
    parts = {
        "forecasts": lambda: forecasts(folder, reps),
        "recovery": lambda: judged(folder / "recovery.csv", recovery, RECOVERY, reps),
        "long-run": lambda: judged(folder / "long-run.csv", long_run, LONG_RUN, reps),
        "sweeps": lambda: pd.DataFrame(sweeps()).set_index(["model", "size"]).unstack(sort=False),
    }
    for part in options.parts:
        print(parts[part]().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
