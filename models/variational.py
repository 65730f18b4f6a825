"""A variational approximation that starts at the posterior mode, and a forecast from it."""

import jax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.optim import Adam

import bgre_jax as bg
from bgre_jax.models import numpyro_model, prepare


def main() -> bg.Fit:
    """A fit from variational draws. Rho is truly 0.7."""
    panel = bg.simulate("dgp1", seed=0, n_units=30, n_groups=2)
    setup = prepare("y", panel, unit="unit", time="time", model="ti-homo")
    model = numpyro_model(setup, truncation=4)
    guide = AutoMultivariateNormal(model, init_loc_fn=model.start())
    svi = SVI(model, guide, Adam(0.003), Trace_ELBO())
    fitted = svi.run(jax.random.key(0), 4000, progress_bar=False)
    draws = guide.sample_posterior(jax.random.key(1), fitted.params, sample_shape=(2, 1000))
    return bg.from_draws(setup, draws)


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(fit := main(), fit.forecast(), sep="\n")
