import jax
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax._runtime.random import fold_in, key_words
from bgre_jax.models import prepare
from bgre_jax.samplers import driver, gibbs, grow
from bgre_jax.samplers.driver import Settings, sample
from bgre_jax.samplers.regression import REGRESSION, stuck_chains

SETTINGS = Settings(chains=4, draws=40, warmup=20)


def target_of(seed, prior="paper"):
    panel = bg.simulate("dgp2", seed=seed, n_periods=10)
    return prepare("y", panel, unit="unit", time="time", prior=prior).target


def assert_same_draws(first, second):
    np.testing.assert_array_equal(first.states.labels, second.states.labels)
    np.testing.assert_allclose(first.states.common, second.states.common, rtol=1e-9)


@pytest.mark.usefixtures("x64")
def test_a_fit_makes_the_draws_of_the_blackjax_algorithm_that_users_get():
    target, settings = target_of(0), Settings(chains=4, draws=20, warmup=0)
    (fitted,) = sample(REGRESSION, [target], [[0]], settings)
    algorithm, start = gibbs(target), grow(REGRESSION.starts(target, [0], 4)[0], 64)

    def step(state, _):
        state, _ = algorithm.step(fold_in(key_words(0, 0), state.clock), state)
        return state, state

    states = jax.lax.scan(step, algorithm.init(start), length=20)[1]
    np.testing.assert_array_equal(states.labels, fitted.states.labels[0])
    np.testing.assert_allclose(states.common, fitted.states.common[0], rtol=1e-9)


def test_running_out_of_components_is_replayed_to_the_draws_of_ample_components():
    target = target_of(0, bg.Prior("paper", concentration=4.0))
    starts = REGRESSION.starts(target, [0], SETTINGS.chains)
    (grown,) = sample(REGRESSION, [target], [[0]], SETTINGS)
    ample = driver.Run([grow(state, 64) for state in starts])
    assert len(starts[0].sizes) < grown.states.sizes.shape[-1]
    assert_same_draws(grown, sample(REGRESSION, [target], [[0]], SETTINGS, resume=ample)[0])
    assert not grown.overflowed


def test_more_groups_than_memory_allows_are_reported(monkeypatch):
    monkeypatch.setattr(driver, "machine_bytes", lambda: 1)
    prior = bg.Prior("paper", concentration=20.0)
    panel = bg.simulate("dgp2", seed=0, n_periods=10)
    with pytest.warns(bg.ConvergenceWarning, match="more groups than memory allows"):
        bg.fit("y", panel, unit="unit", time="time", model="ti-hetero", prior=prior, draws=20)


def test_an_accelerator_has_room_for_more_components_in_a_thousand_chains(monkeypatch):
    monkeypatch.setattr(driver, "accelerator_bytes", lambda: 16 * 2**30)
    monkeypatch.setattr(driver, "machine_bytes", lambda: 64 * 2**30)
    with driver.Runner(
        REGRESSION, [driver.Chain(target_of(0), key_words(0))] * 1000, None
    ) as runner:
        assert runner._max_capacity >= 64


def test_draws_depend_on_neither_company_nor_rounds_nor_storage(monkeypatch):
    (alone,) = sample(REGRESSION, [target_of(1)], [[7]], SETTINGS)
    assert_same_draws(
        alone, sample(REGRESSION, [target_of(0), target_of(1)], [[3], [7]], SETTINGS)[1]
    )

    monkeypatch.setattr(driver, "_ROUND_SECONDS", 4e-4)
    monkeypatch.setattr(driver, "_MAX_CHUNK_LENGTH", 3)
    (thinned,) = sample(REGRESSION, [target_of(1)], [[7]], Settings(4, 40, 20, stored_values=1))
    assert thinned.stride == 4
    expected = jax.tree.map(lambda values: values[:, ::4], alone.states)
    assert_same_draws(alone._replace(states=expected), thinned._replace(states=thinned.complete()))


@pytest.mark.slow
def test_a_large_panel_starts_without_copies_of_its_groups():
    panel = bg.simulate("dgp6", seed=0, n_units=10_000, n_periods=10)
    target = prepare("y", panel, unit="unit", time="time").target
    truth = panel["group"].to_numpy()[::11]
    for labels in REGRESSION._partitions(target, [0], 4):
        table = pd.crosstab(labels[:10_000], truth)
        assert table.shape == (4, 4)
        assert table.max().sum() > 0.85 * 10_000


def test_only_a_chain_that_trails_beyond_the_price_of_more_groups_is_restarted():
    fit = np.random.default_rng(0).normal(size=(4, 100)) + np.array([[0], [-300], [-5], [-40]])
    n_groups = np.broadcast_to(np.array([[5], [1], [5], [1]]), fit.shape)
    assert stuck_chains(fit, n_groups, target_of(0)) == {1: 0}
