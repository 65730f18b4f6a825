"""Coverage and convergence of default fits to simulated counts, binary and censored outcomes.

Run ``python -m benchmarks.outcomes --out FILE``. Finished fits are kept in FILE. Two groups differ
in their effect, and panels start from a settled state. ``count`` is negative binomial, and
``rounded`` is a Tobit of a logarithm in steps of 1.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bgre_jax as bg

RHO, SLOPE, _UNSEEN = 0.5, 0.4, 10
MODELS = {
    "binary": bg.Model(outcome="binary"),
    "censored": bg.Model(outcome="censored", bounds=(0, 4)),
    "rounded": bg.Model(outcome="censored", bounds=(0, None), step=1, shift=0.25),
    "count": bg.Model(outcome="count"),
    "poisson": bg.Model(outcome="count"),
}


def simulate(kind: str, seed: int, n_units: int = 150, n_periods: int = 8) -> pd.DataFrame:
    """A panel of ``y`` and ``x``."""
    rng, shape = np.random.default_rng(seed), (n_periods + _UNSEEN, n_units)
    x, errors, y = *rng.normal(size=(2, *shape)), np.zeros(shape)
    is_high = rng.random(n_units) < 0.5
    for period in range(1, len(y)):
        shift = {"rounded": 0.25, "count": 1.0, "poisson": 1.0}.get(kind)
        lag = np.log(y[period - 1] + shift) if shift else y[period - 1]
        index = RHO * lag + SLOPE * x[period] + np.where(is_high, 0.8, -0.5)
        latent = index + errors[period] * (1.0 if kind == "binary" else np.where(is_high, 0.5, 0.9))
        size = 1e12 if kind == "poisson" else 3
        counts = rng.negative_binomial(size, size / (size + np.exp(index)))
        y[period] = {
            "binary": latent > 0.3,
            "censored": latent.clip(0, 4),
            "rounded": (np.exp(latent) - 0.25).round().clip(0),
        }.get(kind, counts)
    index = pd.MultiIndex.from_product([range(n_units), range(n_periods)], names=["unit", "time"])
    columns = {"y": y, "x": x}
    return pd.DataFrame({name: one[_UNSEEN:].T.ravel() for name, one in columns.items()}, index)


def judge(kind: str, seed: int) -> dict[str, object]:
    """One fit's errors, and whether it covers and converges."""
    panel = simulate(kind, seed)
    fit = bg.fit("y ~ x", panel, model=MODELS[kind], seed=seed)
    table, truths = fit.summary(), {"rho": RHO, "x": SLOPE}
    found = {"kind": kind, "seed": seed, "converged": fit.converged}
    for name, truth in truths.items():
        found[f"{name} covered"] = float(table.at[name, "lower"] < truth < table.at[name, "upper"])
        found[f"{name} bias"] = table.at[name, "mean"] / truth - 1
    return found | {"thin": fit.estimate.posterior.draws.thin}


def main() -> None:
    """Run the fits that are not yet done, and print their means."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--reps", type=int, default=30)
    parser.add_argument("--kinds", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    rows = pd.read_csv(options.out).to_dict("records") if options.out.exists() else []
    done = {(row["kind"], row["seed"]) for row in rows}
    for seed in range(options.reps):
        rows += [judge(kind, seed) for kind in options.kinds if (kind, seed) not in done]
        pd.DataFrame(rows).to_csv(options.out, index=False)
    print(pd.DataFrame(rows).drop(columns="seed").groupby("kind").mean().round(3).to_string())


if __name__ == "__main__":
    main()
