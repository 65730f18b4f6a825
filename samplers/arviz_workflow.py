"""A whole workflow in ArviZ 0.23 or 1.x: check the prior, the chains and the fit, then compare."""

from typing import Any

import arviz as az
import numpy as np

import bgre_jax as bg

IS_OLD = az.__version__.startswith("0.")


def main() -> dict[str, Any]:
    """Draw the plots, and give the figures behind them. Rho is truly 0.7."""
    panel = bg.simulate("dgp2", seed=0, n_units=40)

    def export(model: str, prior: str | bg.Prior = "default") -> Any:
        fit = bg.fit("y", panel, unit="unit", time="time", model=model, prior=prior)
        return fit.to_arviz(log_likelihood=True, predictive=True, prior=True)

    draws, pooled = export("ti-hetero"), export("pooled")
    dogmatic = export("ti-hetero", bg.Prior(rho=(0.5, 0.03)))

    az.plot_rank(draws, var_names=["rho", "sigma"])
    if IS_OLD:
        az.plot_ppc(draws, group="prior", num_pp_samples=20, mean=False)
        az.plot_ppc(draws, num_pp_samples=20, mean=False)
        pit, power_scale = az.loo_pit(draws, y="y"), az.psens
    else:
        az.plot_ppc_dist(draws, group="prior_predictive", num_samples=20)
        az.plot_ppc_dist(draws, num_samples=20)
        pit, power_scale = az.loo_pit(draws)["y"], az.psense

    low, high = np.quantile(draws.prior_predictive["y"], [0.005, 0.995])
    observed = draws.observed_data["y"]
    return {
        "within the prior's range": float(((low < observed) & (observed < high)).mean()),
        "within the 80% intervals": float((np.abs(pit - 0.5) < 0.4).mean()),
        "ranking": list(az.compare({"ti-hetero": draws, "pooled": pooled}).index),
        # Above 0.05, the prior matters.
        "sensitivity": {
            name: float(power_scale(one, var_names=["rho", "sigma"])["rho"])
            for name, one in {"default": draws, "dogmatic": dogmatic}.items()
        },
    }


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    print(main())
    plt.show()
