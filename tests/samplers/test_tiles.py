"""A panel cut into tiles gives the draws of the whole one, which the other tests show are right."""

import jax
import numpy as np
import pytest

from bgre_jax.core import tiles
from bgre_jax.samplers import gibbs
from tests.samplers import generative
from tests.samplers.harness import FOUR_MODELS, quickly_compiled
from tests.samplers.test_invariance import COMBINATIONS, SKEWED
from tests.samplers.test_sweep import assert_same_draws

SLOW = [
    SKEWED,
    "traits, unit effects",
    "random walk, unit slopes, unit variances, grouped ar",
    "table, student, unit variances, shocks",
    "ordered, traits, student, varying, common variance",
]


@pytest.mark.usefixtures("x64")
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU takes tiles")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(FOUR_MODELS["ti-hetero"], id="ti-hetero"),
        *(pytest.param(COMBINATIONS[name], id=name, marks=pytest.mark.slow) for name in SLOW),
    ],
)
def test_tiles_change_no_draw(case, monkeypatch):
    rng = np.random.default_rng(0)
    targets, states = generative.simulate(case, generative.make_prior(case, learned=True), 64, rng)
    keys = rng.integers(2**32, size=(64, 6, 2), dtype=np.uint32)

    def finish():
        def chain(target, state, keys):
            return jax.lax.scan(lambda state, key: gibbs(target).step(key, state), state, keys)[0]

        return quickly_compiled(jax.vmap(chain))(targets, states, keys)

    whole = finish()
    monkeypatch.setattr(tiles, "tile_width", lambda _: 1)
    assert tiles.tiled(lambda *_: None, *generative.select((states, targets), 0)).count == 7
    assert_same_draws(whole, finish())
    assert (whole.labels != states.labels).any()


@pytest.mark.parametrize("n_rows", [3, 10, 100, 5000])
def test_large_panels_are_whole_tiles_with_little_padding(n_rows):
    width = tiles.tile_width(n_rows)
    for n_units in (100_000, 131_073, 1_000_000):
        padded = tiles.padded_units(n_rows, n_units)
        assert padded % width == 0
        assert n_units <= padded < 1.07 * n_units
