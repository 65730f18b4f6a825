"""The sweep as an algorithm: capacity, compressed rows, and use through JAX and blackjax."""

import functools

import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

from bgre_jax import InputError
from bgre_jax.core.state import every
from bgre_jax.models import Model
from bgre_jax.samplers import gibbs, grow
from bgre_jax.samplers.conditionals import draw_variances
from tests.models import panels
from tests.samplers import exact, generative
from tests.samplers.harness import BATCH, FOUR_MODELS, sweeps
from tests.samplers.test_enumeration import LIMIT, panel


def simulate(name, **changes):
    prior = generative.make_prior(FOUR_MODELS[name], learned=True)._replace(**changes)
    return generative.simulate(FOUR_MODELS[name], prior, BATCH, np.random.default_rng(0))


def finish(targets, states, count=8):
    run = list(sweeps(targets, states, count, np.random.default_rng(1)))
    return run[-1][0], np.any([overflow for _, overflow in run], axis=0)


def assert_same_draws(first, second):
    for name, values in first.items():
        if values is not None:
            other = getattr(second, name)
            other = other[..., : values.shape[-1]] if name in first.along("component") else other
            np.testing.assert_allclose(values, other, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ample"), [("tv-hetero", 64), ("ti-hetero", 61)])
def test_capacities_give_the_same_draws_unless_overflow_is_reported(name, ample):
    targets, states = simulate(name)
    # Half the chains have a concentration so high that the components are often too few.
    has_overflowed = np.arange(BATCH) % 2 == 1
    prior = targets.prior._replace(concentration_learned=~has_overflowed)
    targets = targets._replace(prior=prior)
    states = states._replace(concentration=np.where(has_overflowed, 14.0, states.concentration))
    (small, overflow), (large, too_few) = (
        finish(targets, states),
        finish(targets, grow(states, ample)),
    )
    assert overflow[has_overflowed].any()
    assert overflow[~has_overflowed].mean() < 0.01
    assert not too_few.any()
    assert_same_draws(*generative.select((small, large), ~overflow))


def test_compressed_rows_give_the_same_draws():
    targets, states = simulate("ti-hetero")
    data = targets.data
    columns = np.concatenate([data.grouped, data.common, data.outcome[:, None]], axis=1)
    factors = np.linalg.qr(columns.transpose(0, 3, 2, 1), mode="r").transpose(0, 3, 2, 1)
    factors = np.pad(factors, ((0, 0), (0, 0), (0, 2), (0, 0)))
    weight = (np.arange(5) < 3)[:, None] * data.active[:, None] * 1.0
    compressed = data._replace(
        grouped=factors[:, :1], common=factors[:, 1:2], outcome=factors[:, 2], weight=weight
    )
    assert_same_draws(
        finish(targets, states)[0], finish(targets._replace(data=compressed), states)[0]
    )


def test_a_plain_model_is_compressed_to_rows_with_the_same_products():
    series, _ = panels.simulate(holes=True, n_periods=13)
    products = []
    for errors in ("normal", "student"):
        data = panels.target_of(series, Model(errors=errors, unit_effects="normal")).data
        columns = np.concatenate([data.unit, data.grouped, data.common, data.outcome[None]])
        products.append(
            (np.einsum("arn,brn->abn", columns, columns), data.n_rows, columns.shape[1])
        )
    np.testing.assert_allclose(products[0][0], products[1][0], atol=1e-10)
    np.testing.assert_array_equal(products[0][1], products[1][1])
    assert products[0][2] == 5 < products[1][2]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_blackjax_runs_the_unchanged_sweep_under_jit_and_vmap():
    target, _ = panel(FOUR_MODELS["ti-homo"])

    def chain(key, target):
        algorithm, start = gibbs(target, capacity=16), jax.numpy.zeros(6, int)
        return run_inference_algorithm(key, algorithm, 400, initial_position=start)[1]

    keys = jax.random.split(jax.random.key(0), 64)
    states, infos = jax.tree.map(np.asarray, jax.jit(jax.vmap(chain, (0, None)))(keys, target))
    np.testing.assert_array_equal(states.clock[0], np.arange(1, 401))
    accepted = infos.blocks["split_merge"].accepted.any(0)
    assert 0 < accepted.sum() < 400

    support, chances, slope = exact.posterior(target)
    errors = [
        (states.sizes > 0).sum(2)[:, 50:].mean(1) - chances @ (support.max(1) + 1),
        states.common[:, 50:, 0].mean(1) - slope,
    ]
    assert (np.abs(np.mean(errors, 1)) < LIMIT * np.std(errors, 1) / 8).all()


@pytest.mark.usefixtures("x64")
def test_an_occasional_block_runs_on_its_own_beat():
    target, state = generative.select(simulate("ti-homo"), 0)

    def count(key, state, target):
        return state._replace(concentration=state.concentration + 1)

    step = gibbs(target, lambda blocks: {"count": every(3, count)}).step
    keys = jax.random.split(jax.random.key(0), 10)
    last, _ = jax.lax.scan(lambda state, key: step(key, state), state, keys)
    assert last.concentration == pytest.approx(state.concentration + 3)


@pytest.mark.usefixtures("x64")
def test_a_users_block_gets_a_jax_key_whatever_it_is_called():
    target, state = generative.select(simulate("ti-homo"), 0)

    @functools.wraps(draw_variances)
    def block(key, state, target):
        return state._replace(concentration=jax.random.uniform(key))

    def bare(key, state, target):
        return state._replace(concentration=jax.random.uniform(key))

    def drawn(block):
        return gibbs(target, lambda _: {"mine": block}).step(jax.random.key(0), state)[0]

    assert block.__module__ == draw_variances.__module__
    assert drawn(block).concentration == drawn(bare).concentration != state.concentration


@pytest.mark.parametrize("sweep", [lambda blocks: list(blocks), lambda blocks: {"mine": 1}])
def test_a_sweep_that_returns_no_blocks_is_refused(sweep):
    with pytest.raises(InputError, match="dict from names to blocks"):
        gibbs(generative.select(simulate("ti-homo")[0], 0), sweep)


@pytest.mark.usefixtures("x64")
def test_init_loses_no_unit_beyond_the_capacity():
    target, labels = panels.target_of(panels.simulate()[0], Model()), np.arange(24)
    algorithm = gibbs(target, capacity=8)
    np.testing.assert_array_equal(algorithm.init(labels).sizes[:24], 1)
    assert (
        len(
            gibbs(panels.target_of(panels.simulate()[0], Model(groups=12)), capacity=8)
            .init(labels % 2)
            .sizes
        )
        >= 12
    )
    for wrong in labels - 1, labels / 2, np.arange(10_000) % 2:
        with pytest.raises(InputError, match="whole number from 0"):
            algorithm.init(wrong)

    # Traced labels cannot add components, so the first sweep says that there are too few.
    def recount(_):
        return {"variances": draw_variances}

    step, cramped = jax.jit(gibbs(target, recount).step), jax.jit(algorithm.init)(labels)
    assert step(jax.random.key(0), cramped)[1].overflow
    state, info = step(jax.random.key(0), grow(cramped, 32))
    assert not info.overflow
    np.testing.assert_array_equal(state.sizes[:24], 1)
