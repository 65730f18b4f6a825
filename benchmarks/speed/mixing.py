"""Effective draws a second, beside other samplers of the same posterior."""

import functools
from typing import NamedTuple

import pandas as pd

import bgre_jax as bg
from benchmarks.speed import samplers
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat


class Case(NamedTuple):
    """What to fit. `sweeps` is the length of a chain; the slow peers run a part of it."""

    design: str
    model: str
    n_units: int
    sweeps: int
    n_panels: int = 5


CASES = {
    "small": Case("dgp2", "ti-hetero", 100, 20_000),
    "medium": Case("dgp2", "ti-hetero", 1000, 5000),
    "paths": Case("dgp3", "tv-hetero", 100, 20_000, n_panels=20),
}

PEERS = {
    "printed": functools.partial(samplers.in_numba, "published"),
    "collapsed": functools.partial(samplers.in_numba, "collapsed"),
    "nuts": samplers.nuts,
    "nimble": samplers.nimble,
}
_SLOW_PEERS, _SLOW_PANELS = ("nuts", "nimble"), 5


def measure(case: Case, peers: list[str]) -> pd.DataFrame:
    """A row for each sampler and panel."""
    panels = [
        bg.simulate(case.design, seed=seed, n_units=case.n_units, n_periods=10)
        for seed in range(case.n_panels)
    ]
    rows = {}
    for name, sampler in {"bgre": samplers.ours, **{name: PEERS[name] for name in peers}}.items():
        own = panels[: _SLOW_PANELS if name in _SLOW_PEERS else None]
        for seed, (draws, seconds, compiling) in enumerate(sampler(own, case.model, case.sweeps)):
            rows[name, seed] = {
                **dict(zip(["rho", "groups"], ess_bulk(draws) / seconds, strict=True)),
                **dict(zip(["mean rho", "mean groups"], draws.mean((0, 1)), strict=True)),
                "seconds": seconds,
                "compiling": compiling,
                "converged": r_hat(draws)[0] < 1.01,
            }
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["sampler", "panel"]))


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over panels, of ratios too, and on how many panels R-hat of rho was under 1.01."""
    rates = table[["rho", "groups"]]
    ratios = rates.rdiv(rates.loc["bgre"], level="panel").add_prefix("bgre/it ")
    by_sampler = table.join(ratios).groupby("sampler", sort=False)
    return by_sampler.median().assign(
        compiling=by_sampler["compiling"].max(),
        converged=by_sampler["converged"].agg(lambda flags: f"{flags.sum()} of {len(flags)}"),
    )


def report(cases: list[str], peers: list[str] | None, n_panels: int | None) -> None:
    """Print a table for each case."""
    if peers is None:
        peers = [name for name in PEERS if name != "nimble" or samplers.has_nimble()]
    for name in cases:
        case = CASES[name]._replace(n_panels=n_panels or CASES[name].n_panels)
        able = [peer for peer in peers if peer != "nimble" or case.model == "ti-hetero"]
        print(f"\n{case}: bulk ESS a second")
        print(summarise(measure(case, able)).to_string(float_format="{:,.3f}".format), flush=True)
