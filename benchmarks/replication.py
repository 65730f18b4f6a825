"""Reproduce Zhang (2020), and check the results against the paper and an independent sampler.

Run ``python benchmarks/replication.py FOLDER``. It resumes from what the folder holds. The parts:

- ``studies``: the eight simulation studies, with every figure that misses its tolerance printed.
- ``coverage``: how often the interval of rho covers the truth, for the models meant to repair it.
- ``firms``: the twelve-model comparison on the copies of hansen_invest.csv and tobinq.csv that
  are in the folder given as ``--panels``.

The exit status is 1 if a figure missed or a replication failed.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import pandas as pd

import bgre_jax as bg
from bgre_jax import studies

PARTS = ("studies", "coverage", "firms")
HEAD = """# Replication tables

`benchmarks/replication.py` writes this page. [Replication](replication.md) has the command \
and the findings."""

LONGER = {"draws": 1000, "warmup": 500}
"""Than a study's default, for the sake of the posteriors with two modes."""

GROUPED = ["ti-homo", "ti-hetero", "tv-homo", "tv-hetero"]
COVERAGE = {
    "correlated": (["dgp1", "dgp2", "dgp4"], ["correlated"]),
    "paths": (["dgp3"], ["rw-hetero", "tv-homo"]),
}
FIRMS = {
    "hansen_invest": ("inva ~ lag(vala) + lag(cfa) + lag(debta)", "firm", 10),
    "tobinq": ("ikn ~ lag(qn)", "cusip", 15),
}


def against_paper(table: pd.DataFrame) -> pd.DataFrame:
    """The figures that should match the paper's, each with its ``target`` and ``tolerance``."""
    design, estimator, metric = table["design"], table["estimator"], table["metric"]
    simple = estimator.isin(["pooled", "flat"])
    simple &= table["study"].isin(["main", "large-sigma", "short-t", "vary-k"])
    grouped = estimator.isin(GROUPED) & (table["study"] == "main")
    two_modes = estimator.str.startswith("tv") & design.isin(["dgp1", "dgp2"])
    wrong_model = (estimator.str.endswith("homo") & (design == "dgp2")) | (
        estimator.str.startswith("ti") & (design == "dgp3")
    )
    rules = [
        (simple & (metric == "rho_bias"), 0.012),
        (simple & metric.isin(["rmsfe", "avg_length"]), 0.02 * table["paper"]),
        (simple & (metric == "error"), 0.05),
        (grouped & (metric == "rmsfe"), 0.03 * table["paper"]),
        (grouped & metric.isin(["rho_bias", "rho_rmse"]) & ~two_modes, 0.007),
        (grouped & (metric == "avg_k") & ~wrong_model, 0.3),
    ]
    tolerance = np.select(*map(list, zip(*rules, strict=True)), np.nan)
    checks = table.assign(against="paper", target=table["paper"], tolerance=tolerance)
    return checks.dropna(subset=["target", "tolerance"])


def against_exact(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The same against an independent exact sampler, within three combined standard errors.

    It mixes poorly with period effects on designs 1 to 3, and is no guide there.
    """
    exact = pd.read_csv(path).rename(columns={"value": "target", "mc_se": "target_se"})
    checks = table[table["study"] == "main"].merge(exact, on=["design", "estimator", "metric"])
    checks = checks[checks["estimator"].str.startswith("ti") | (checks["design"] == "dgp4")]
    return checks.assign(against="exact", tolerance=3 * np.hypot(checks.mc_se, checks.target_se))


def misses(checks: pd.DataFrame) -> pd.DataFrame:
    """The checks whose value is not within its tolerance."""
    return checks[~((checks["value"] - checks["target"]).abs() <= checks["tolerance"])]


def markdown(frame: pd.DataFrame) -> str:
    """A small table of this script's own labels and numbers."""
    cells = frame.map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) else str(cell))
    rows = [list(frame.columns), ["---"] * frame.shape[1], *cells.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def run_studies(options: argparse.Namespace, executor: Executor | None) -> tuple[str, bool]:
    """The page's sections on the simulation studies, and whether all was as it should be."""
    folder = options.folder / "studies"
    chosen = {"designs": options.designs, "models": options.models, "reps": options.reps}
    table = bg.study(options.studies or "all", out=folder, executor=executor, **chosen, **LONGER)
    checks = [against_paper(table)]
    checks += [against_exact(table, options.exact)] if options.exact else []
    shown = ["against", "study", "design", "true_k", "estimator", "metric", "value", "mc_se"]
    missed = misses(pd.concat(checks))[[*shown, "target", "tolerance"]]
    n_failed = int(table.loc[table["metric"] == "failed", "value"].sum())
    verdict = [
        f"{len(one) - len(misses(one))} of {len(one)} figures are within tolerance of {source}."
        for one, source in zip(checks, ["the paper", "the independent sampler"], strict=False)
    ]
    verdict.append(f"Each cell has {options.reps} replications, and in all {n_failed} failed.")
    agreement = "\n\n".join([" ".join(verdict), *[markdown(missed)] * bool(len(missed))])
    print(agreement, flush=True)
    sections = ["## Agreement", agreement, "## Mixing", mixing(folder / "replications.csv")]
    text = "\n\n".join([*sections, "## The eight studies", studies.to_markdown(table)])
    return text, missed.empty and not n_failed


def mixing(path: Path) -> str:
    """The effective draws of rho in the first study, and the share of fits whose chains differ."""
    fits = pd.read_csv(path).dropna(subset="rho_ess")
    fits = fits[fits["study"].isin(fits["study"].head(1))]
    by_cell = fits.groupby(["study", "design", "estimator"], sort=False)
    summary = {
        "median ESS of rho": by_cell["rho_ess"].median().round().astype(int),
        "share with R-hat above 1.1": by_cell["rho_r_hat"].agg(
            lambda values: (values > 1.1).mean()
        ),
    }
    return markdown(pd.DataFrame(summary).reset_index())


def coverage_tables(
    options: argparse.Namespace, executor: Executor | None
) -> Iterator[pd.DataFrame]:
    """Each repaired model's estimates of rho, under both priors."""
    for name, (designs, names) in COVERAGE.items():
        models = {
            f"{one}, {prior} prior": (one, prior) for one in names for prior in ("default", "paper")
        }
        out = options.folder / f"coverage-{name}"
        chosen = {"designs": designs, "models": models, "reps": options.reps}
        table = bg.study("main", out=out, executor=executor, **chosen, **LONGER)
        kept = ["rho_coverage", "rho_bias", "rho_avg_length", "avg_k", "rmsfe", "crps", "failed"]
        yield table[table["metric"].isin(kept)].assign(
            study=f"{options.reps} panels of each design"
        )


def run_coverage(options: argparse.Namespace, executor: Executor | None) -> tuple[str, bool]:
    """The page's section on coverage, and whether ``correlated`` reaches 88% everywhere."""
    table = pd.concat(coverage_tables(options, executor))
    covered = table[table["metric"] == "rho_coverage"]
    print(markdown(covered[["design", "estimator", "metric", "value"]]), flush=True)
    required = covered.loc[covered["estimator"].str.startswith("correlated"), "value"]
    is_good = (required >= 0.88).all() and not (table["metric"] == "failed").any()
    return f"## Coverage of rho\n\n{studies.to_markdown(table)}", is_good


def run_firms(options: argparse.Namespace, executor: Executor | None) -> tuple[str, bool]:
    """The page's section on the two public panels of firms."""
    sections = ["## Twelve models on public panels"]
    for name, (formula, unit, window) in FIRMS.items():
        table = studies.twelve_models(
            formula,
            options.panels / f"{name}.csv",
            unit=unit,
            time="year",
            window=window,
            origins=options.origins,
            models=options.models,
            out=options.folder / name,
            executor=executor,
        )
        table["slopes"] = table["design"].str.split("-").str[0]
        by_model = table.groupby(["slopes", "estimator", "metric"], sort=False)["value"].sum()
        means = by_model.unstack(sort=False, fill_value=0) / options.origins
        years = sorted(set(table["design"].str[-4:]))
        sections += [
            f"### {name}.csv",
            f"`{formula}`, with the default prior and windows of {window} years. Means over the "
            f"forecasts of {years[0]} to {years[-1]}; `unconverged` is a share of the fits.",
            markdown(means.reset_index()),
        ]
    print("\n\n".join(sections), flush=True)
    return "\n\n".join(sections) + "\n", True


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="by default all that can run")
    parser.add_argument("--exact", type=Path, help="an independent sampler's results, as CSV")
    parser.add_argument("--panels", type=Path, help="the folder with the two panels of firms")
    parser.add_argument("--page", type=Path, help="write all the tables to this Markdown file")
    parser.add_argument("--workers", type=int, help="run on this many local dask workers")
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--origins", type=int, default=5)
    for name in ("studies", "designs", "models"):
        parser.add_argument(f"--{name}", nargs="+", help="only these")
    options = parser.parse_args()
    options.parts = options.parts or PARTS[: 3 if options.panels else 2]
    if "firms" in options.parts and not options.panels:
        parser.error("the part 'firms' needs --panels")
    if (
        options.page
        and options.page.exists()
        and not options.page.read_text("utf-8").startswith(HEAD)
    ):
        parser.error(f"{options.page} is not a page of these tables, and would be lost")
    return options


def main() -> int:
    """Run the chosen parts, and gather the sections of all that have been run."""
    options, all_good = parse_options(), True
    runners = dict(zip(PARTS, (run_studies, run_coverage, run_firms), strict=True))
    with studies.cluster(options.workers) as executor:
        for part in options.parts:
            start = time.perf_counter()
            text, is_good = runners[part](options, executor)
            (options.folder / f"{part}.md").write_text(text, encoding="utf-8")
            print(f"{part}: {time.perf_counter() - start:.0f} s", flush=True)
            all_good &= is_good
    if options.page:
        files = filter(Path.exists, (options.folder / f"{part}.md" for part in PARTS))
        sections = [file.read_text(encoding="utf-8").strip() for file in files]
        options.page.write_text("\n\n".join([HEAD, *sections]) + "\n", encoding="utf-8")
    return int(not all_good)


if __name__ == "__main__":
    sys.exit(main())
