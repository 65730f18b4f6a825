"""NUTS with and without the funnel: effective draws for each thousand gradients."""

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import bgre_jax as bg
from bgre_jax.estimation.diagnostics import ess_bulk
from bgre_jax.models import numpyro_model, prepare
from bgre_jax.models.problem import Problem


def setups() -> dict[str, Problem]:
    """Six panels, each with a model."""

    def simulated(design: str, model: str, **options: int) -> Problem:
        return prepare("y", bg.simulate(design, **options), unit="unit", time="time", model=model)

    firms = bg.load_example("grunfeld")
    return {
        "two groups": simulated("dgp1", "ti-homo", seed=0, n_units=30, n_groups=2),
        "one group": simulated("dgp1", "ti-hetero", seed=2, n_units=60, n_groups=1),
        "four groups": simulated("dgp2", "ti-hetero", seed=1),
        "firms": prepare("log(invest) ~ log(value)", firms, unit="firm", time="year"),
        "unit effects": simulated("dgp1", "param", seed=2, n_units=60, n_groups=1),
        "paths": simulated("dgp3", "rw-hetero", seed=3, n_units=40, n_groups=2),
    }


def efficiency(setup: Problem, *, centred: bool) -> dict[str, float]:
    """Of rho, and of the variance that makes the funnel, in one chain of 1,000 draws."""
    model = numpyro_model(setup, centred=centred)
    kernel = NUTS(model, init_strategy=model.start())
    mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    sites, thousands = mcmc.get_samples(True), mcmc.get_extra_fields()["num_steps"].sum() / 1000
    spread = sites["unit_variance" if "unit_variance" in sites else "group_variance"][..., 0]
    draws = {"rho": sites["rho"], "spread": spread}
    return {name: float(ess_bulk(np.asarray(one)) / thousands) for name, one in draws.items()}


if __name__ == "__main__":
    with jax.enable_x64(True):
        rows = {
            (name, centred): efficiency(setup, centred=centred)
            for name, setup in setups().items()
            for centred in (True, False)
        }
    print(pd.DataFrame(rows).T.rename_axis(["panel", "centred"]).round(1))
