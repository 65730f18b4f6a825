"""Replace a conjugate block with blackjax's NUTS, and still get an ordinary fit with forecasts."""

from typing import NamedTuple

import blackjax
import jax

import bgre_jax as bg
from bgre_jax.models import (
    State,
    Target,
    constrain,
    log_density,
    parameters_of,
    unconstrain,
    with_parameters,
)
from bgre_jax.samplers import Block, draw_empty_slots


class NutsInfo(NamedTuple):
    """Scalars that a block returns are stored with the draws."""

    acceptance: jax.Array


def nuts_variances(rng_key: jax.Array, state: State, target: Target) -> tuple[State, NutsInfo]:
    """Update the groups' error variances by NUTS, given everything else."""
    key_empty, key_nuts = jax.random.split(rng_key)
    # Earlier blocks integrate the empty components out, and NUTS needs a valid point to start from.
    state = draw_empty_slots(key_empty, state, target)
    given = parameters_of(state, target)

    def log_conditional(position: dict[str, jax.Array]) -> jax.Array:
        moved, log_jacobian = constrain(position, target)
        return log_density(given | moved, target, state.labels) + log_jacobian

    # A log variance's posterior variance is near 2 / rows. Tuning may read only what stays fixed.
    rows_per_unit = target.data.n_rows.sum() / state.sizes.sum()
    inverse_mass = 2 / (state.sizes * rows_per_unit + 2)
    nuts = blackjax.nuts(log_conditional, 0.4, inverse_mass, max_num_doublings=4)
    start = nuts.init(unconstrain({"variance": given["variance"]}, target))
    end, info = nuts.step(key_nuts, start)
    moved, _ = constrain(end.position, target)
    return with_parameters(state, moved, target), NutsInfo(info.acceptance_rate)


def with_nuts(blocks: dict[str, Block]) -> dict[str, Block]:
    """The model's sweep, with the variances' block replaced where it stands."""
    return blocks | {"variances": nuts_variances}


def main() -> dict[str, bg.Fit]:
    """Fits of one posterior by the default sweep and by the changed one."""
    panel = bg.simulate("dgp2", seed=0, n_units=40)
    options = {"unit": "unit", "time": "time", "model": "ti-hetero", "chains": 2}
    return {
        "default": bg.fit("y", panel, **options),
        "nuts": bg.fit("y", panel, sweep=with_nuts, **options),
    }


if __name__ == "__main__":
    for name, fit in main().items():
        print(name, fit.summary(), fit.forecast().to_frame().head(), sep="\n")
