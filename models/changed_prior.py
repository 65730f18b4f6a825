"""Sample a catalogue model with NUTS, under its own prior of rho and under a sceptic's."""

import jax
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import bgre_jax as bg
from bgre_jax.models import numpyro_model, posterior_mode, prepare


def main() -> dict[str, float]:
    """The posterior mean of rho, which is truly 0.7, under each prior."""
    panel = bg.simulate("dgp1", seed=0, n_units=30, n_groups=2)
    target = prepare("y", panel, unit="unit", time="time", model="ti-homo").target
    start = init_to_value(values=posterior_mode(target, truncation=4).parameters)

    means = {}
    # The only common coefficient is rho. This Beta has mean 0.5 and sd 0.025.
    for name, priors in {"default": {}, "sceptic": {"common": dist.Beta(200.0, 200.0)}}.items():
        model = numpyro_model(target, truncation=4, priors=priors)
        mcmc = MCMC(
            NUTS(model, init_strategy=start), num_warmup=300, num_samples=300, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
        means[name] = float(mcmc.get_samples()["common"].mean())
    return means


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(main())
