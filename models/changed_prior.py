"""Change a prior in NumPyro, sample it with NUTS, and backtest it beside the Gibbs fit."""

from functools import partial
from typing import Any

import jax
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import bgre_jax as bg
from bgre_jax.models import numpyro_model, prepare

KEYS = {"unit": "unit", "time": "time"}


def by_nuts(table: pd.DataFrame, priors: dict[str, Any]) -> bg.Fit:
    """A fit of ``ti-homo`` under these priors. It forecasts, saves and reports like any other."""
    setup = prepare("y", table, **KEYS, model="ti-homo")
    model = numpyro_model(setup, truncation=6, priors=priors)
    kernel = NUTS(model, init_strategy=model.start())
    mcmc = MCMC(kernel, num_warmup=400, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return bg.from_draws(setup, mcmc)


def main() -> bg.studies.Backtest:
    """Rho is truly 0.7. The sceptic's Beta has a mean of 0.5 and an sd of 0.025."""
    models = {
        "gibbs": "ti-homo",
        "nuts": partial(by_nuts, priors={}),
        "sceptic": partial(by_nuts, priors={"rho": dist.Beta(200.0, 200.0)}),
    }
    panel = bg.simulate("dgp1", seed=0, n_units=30, n_groups=2)
    return bg.backtest("y", panel, **KEYS, models=models, origins=1, horizon=2, baseline="gibbs")


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(main().summary())
