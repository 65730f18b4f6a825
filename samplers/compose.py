"""Run the Gibbs sweep yourself: scan it over draws, vmap it over chains, and jit the whole."""

import jax
import jax.numpy as jnp

import bgre_jax as bg
from bgre_jax.models import State, Target, prepare
from bgre_jax.samplers import gibbs


def chain(rng_key: jax.Array, labels: jax.Array, target: Target) -> tuple[jax.Array, ...]:
    """Each sweep's rho, number of groups and overflow flag, from a starting partition."""
    algorithm = gibbs(target, capacity=32)

    def sweep(state: State, key: jax.Array) -> tuple[State, tuple[jax.Array, ...]]:
        state, info = algorithm.step(key, state)
        return state, (state.common[0], (state.sizes > 0).sum(), info.overflow)

    return jax.lax.scan(sweep, algorithm.init(labels), jax.random.split(rng_key, 2000))[1]


def main() -> dict[str, list[float]]:
    """Posterior means in a chain started from one group, and in one started from ten."""
    panel = bg.simulate("dgp1", seed=0)
    target = prepare("y", panel, unit="unit", time="time", model="ti-homo", prior="paper").target
    starts = jnp.stack([jnp.zeros(100, int), jnp.arange(100) % 10])
    keys = jax.random.split(jax.random.key(0), len(starts))

    # The target is an argument, so another panel of this shape would compile nothing.
    rho, n_groups, overflow = jax.jit(jax.vmap(chain, (0, 0, None)))(keys, starts, target)
    if overflow.any():
        raise RuntimeError(
            "A sweep ran out of components, so the draws are not exact: raise capacity."
        )
    return {"rho": rho[:, 500:].mean(1).tolist(), "n_groups": n_groups[:, 500:].mean(1).tolist()}


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(main())
