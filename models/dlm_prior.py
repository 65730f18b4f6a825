"""Change a prior of the dynamic linear model in NumPyro, and backtest it beside the usual fit."""

from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import bgre_jax as bg
from bgre_jax.models import numpyro_model, prepare

KEYS = {"unit": "shop", "time": "day"}


def simulate(n_shops: int = 24, n_days: int = 49) -> pd.DataFrame:
    """Noisy daily sales. Half of the shops are busy at weekends, and half are quiet."""
    days = pd.date_range("2024-01-01", periods=n_days)
    data = pd.MultiIndex.from_product([range(n_shops), days], names=KEYS.values()).to_frame(False)
    weekend = (data["day"].dt.day_of_week > 4) * np.where(data["shop"] % 2, 0.4, -0.4)
    return data.assign(sales=200 * np.exp(np.random.default_rng(0).normal(weekend, 0.2)))


def by_nuts(table: pd.DataFrame, priors: dict[str, Any]) -> bg.Fit:
    """A fit of ``dlm`` under these priors."""
    setup = prepare("sales", table, **KEYS, model="dlm")
    model = numpyro_model(setup, truncation=4, priors=priors)
    kernel = NUTS(model, init_strategy=model.start(), max_tree_depth=6)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return bg.from_draws(setup, mcmc)


def main() -> bg.studies.Backtest:
    """``spread`` multiplies the sd of the groups' means. The sceptic holds all groups alike."""
    models = {
        "dlm": "dlm",
        "learned spread": partial(by_nuts, priors={"spread": dist.LogNormal(0.0, 0.5)}),
        "sceptic": partial(by_nuts, priors={"spread": dist.Uniform(0.001, 0.002)}),
    }
    return bg.backtest(
        "sales", simulate(), **KEYS, models=models, origins=1, horizon=7, baseline="dlm"
    )


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(main().summary())
