"""Effective draws a second, beside other samplers of the same posterior.

Run ``python -m benchmarks.speed`` on an idle machine. NIMBLE is included where R has it.
"""

import argparse
import functools
import shutil
import subprocess

import pandas as pd

import bgre_jax as bg
from benchmarks.speed import samplers
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat

CASES = {
    "small": ("dgp2", "ti-hetero", 100, 10_000),
    "medium": ("dgp2", "ti-hetero", 1000, 4000),
    "paths": ("dgp3", "tv-hetero", 100, 10_000),
}
"""The design, the model, the units and the sweeps of a chain."""

SAMPLERS = {
    "bgre": samplers.ours,
    "printed": functools.partial(samplers.in_numba, "published"),
    "collapsed": functools.partial(samplers.in_numba, "collapsed"),
    "nuts": samplers.nuts,
    "nimble": samplers.nimble,
}


def has_nimble() -> bool:
    """Whether R and its package nimble are installed."""
    command = ["Rscript", "-e", "library(nimble)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def measure(case: str, names: list[str], n_panels: int) -> pd.DataFrame:
    """A row for each sampler: medians over panels, and how many panels it converged on."""
    design, model, n_units, sweeps = CASES[case]
    rows = []
    for seed in range(n_panels):
        panel = bg.simulate(design, seed=seed, n_units=n_units, n_periods=10)
        for name in names:
            if name != "nimble" or model == "ti-hetero":
                draws, seconds, compiling = SAMPLERS[name](panel, model, sweeps)
                rates = dict(zip(["rho", "groups"], ess_bulk(draws) / seconds, strict=True))
                facts = {"seconds": seconds, "compiling": compiling, "ok": r_hat(draws)[0] < 1.01}
                rows.append({"sampler": name, "panel": seed, **rates, **facts})
    table = pd.DataFrame(rows).set_index(["sampler", "panel"])
    ratios = table.loc["bgre", ["rho", "groups"]] / table[["rho", "groups"]]
    by_sampler = table.join(ratios.add_prefix("bgre over it: ")).groupby("sampler", sort=False)
    return (
        by_sampler.median()
        .drop(columns="ok")
        .assign(compiling=by_sampler["compiling"].max(), converged=by_sampler["ok"].sum())
    )


def main() -> None:
    """Print a table for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=list(SAMPLERS)[1:])
    parser.add_argument("--panels", type=int, default=5)
    options = parser.parse_args()
    peers = options.peers
    if peers is None:
        peers = [name for name in list(SAMPLERS)[1:] if name != "nimble" or has_nimble()]
    for case in options.cases:
        print(f"\n{CASES[case][:3]}: bulk ESS a second on {samplers.CORES} cores; R-hat of rho")
        table = measure(case, ["bgre", *peers], options.panels)
        print(table.to_string(float_format="{:,.1f}".format), flush=True)


if __name__ == "__main__":
    main()
