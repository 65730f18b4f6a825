"""A panel cut into tiles gives the draws of the whole one, which the other tests show are right."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import bgre_jax as bg
from benchmarks.structures.__main__ import RELATED, problem
from benchmarks.structures.designs import Regimes, long_table
from bgre_jax.core import tiles
from bgre_jax.samplers import gibbs
from bgre_jax.samplers.sampler import compose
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
@pytest.mark.exhaustive_cases("skew*", "random walk*", "table*", "ordered*")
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


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU takes tiles")
@pytest.mark.parametrize(
    ("formula", "design", "model"),
    [
        pytest.param("y", Regimes(3.0, 0.8), bg.Model(switching=True), id="switching"),
        pytest.param("y ~ x", RELATED, bg.CATALOGUE["cointegrated"], id="cointegrated"),
    ],
)
def test_tiles_change_no_draw_of_units_that_move_or_are_related(
    formula, design, model, monkeypatch
):
    table = long_table(replace(design, n_units=27, n_periods=12)(0))
    family, target = problem(formula, table.drop(table.index[[0, 1, 30, -1]]), model)
    start = family.sampler.starts(target, [0], 1)[0]
    keys = np.random.default_rng(0).integers(2**32, size=(12, 2), dtype=np.uint32)

    def finish():
        def chain(target, state):
            sweep = compose(family.sampler.blocks(target), target).step
            return jax.lax.scan(lambda state, key: (sweep(key, state)[0], None), state, keys)[0]

        return quickly_compiled(chain)(target, start)

    whole = finish()
    monkeypatch.setattr(tiles, "tile_width", lambda _: 8)
    assert tiles.tiled(lambda *_: None, start, target).count >= 4
    assert_same_draws(whole, finish())
    assert (whole.labels != start.labels).any()


@pytest.mark.parametrize("n_rows", [3, 10, 100, 5000])
def test_large_panels_are_whole_tiles_with_little_padding(n_rows):
    width = tiles.tile_width(n_rows)
    for n_units in (100_000, 131_073, 1_000_000):
        padded = tiles.padded_units(n_rows, n_units)
        assert padded % width == 0
        assert n_units <= padded < 1.07 * n_units
