"""Find the posterior mode, then a variational approximation around it."""

import jax
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.optim import Adam

import bgre_jax as bg
from bgre_jax.models import numpyro_model, posterior_mode, prepare


def main() -> dict[str, float]:
    """Rho, which is truly 0.7, at the mode, and its variational 95% interval."""
    panel = bg.simulate("dgp1", seed=0, n_units=30, n_groups=2)
    target = prepare("y", panel, unit="unit", time="time", model="ti-homo").target
    mode = posterior_mode(target, truncation=4)

    model = numpyro_model(target, truncation=4)
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_value(values=mode.parameters))
    svi = SVI(model, guide, Adam(0.003), Trace_ELBO())
    fitted = svi.run(jax.random.key(0), 4000, progress_bar=False)
    lower, upper = guide.quantiles(fitted.params, [0.025, 0.975])["common"][:, 0].tolist()
    return {"mode": float(mode.parameters["common"][0]), "lower": lower, "upper": upper}


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(main())
