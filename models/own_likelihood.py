"""Fit a likelihood of your own by NUTS, forecast with it, and compare it with a fit by LOO."""

from typing import Any

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import bgre_jax as bg
from bgre_jax.models import numpyro_model, prepare

OPTIONS = {"unit": "unit", "time": "time", "model": "ti-homo"}


def errors() -> dist.Distribution:
    """Asymmetric Laplace errors. An asymmetry under 1 makes the upper tail the longer."""
    return dist.AsymmetricLaplace(0.0, 1.0, numpyro.sample("asymmetry", dist.LogNormal(0.0, 0.5)))


def simulate(n_units: int = 40, n_periods: int = 12) -> pd.DataFrame:
    """Two groups with a rho of 0.5, and errors whose asymmetry is 0.5."""
    up, down = np.random.default_rng(0).exponential(0.3, (2, n_periods, n_units))
    y = 2.0 * (np.arange(n_units) % 2) + up / 0.5 - down * 0.5
    for period in range(1, n_periods):
        y[period] += 0.5 * y[period - 1]
    time, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()})


def main() -> dict[str, Any]:
    """The fit, its forecast, and comparisons that leave out one row and one whole unit."""
    setup = prepare("y", panel := simulate(), **OPTIONS)
    model = numpyro_model(setup, truncation=4, errors=errors)
    kernel = NUTS(model, init_strategy=model.start(), max_tree_depth=6)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0))
    fit, normal = bg.from_draws(setup, mcmc), bg.fit("y", panel, **OPTIONS)

    by_row = {
        "own": fit.to_arviz(log_likelihood=True),
        "normal": normal.to_arviz(log_likelihood=True),
    }
    by_unit = {
        "own": az.from_numpyro(mcmc, log_likelihood=True),
        "normal": normal.to_arviz(log_likelihood="unit"),
    }
    return {
        "summary": fit.summary(),
        "forecast": fit.forecast(horizon=2).to_frame(),
        "by row": az.compare(by_row),
        "by unit": az.compare(by_unit),
    }


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(*main().values(), sep="\n\n")
