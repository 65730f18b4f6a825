import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bgre_jax._runtime import random as _random
from bgre_jax._runtime import random as intervals
from bgre_jax._runtime.random import fold_in, key_words, split

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 40_000


def draw(sampler, *arguments, seed=0):
    arrays = [np.full(SIZE, value, float) for value in arguments]
    return np.asarray(jax.jit(sampler)(key_words(seed), *arrays))


def assert_uniform(values):
    assert stats.kstest(np.ravel(values), "uniform").pvalue > 1e-4


def assert_independent(first, second):
    counts = np.histogram2d(np.ravel(first), np.ravel(second), 16, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_the_bits_are_the_published_splitmix64_sequence():
    stream = _random.Stream(jnp.uint64(1234567), offset=_random._GOLDEN)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert _random._bits(stream, (3,)).tolist() == expected


def test_neighbours_along_each_axis_are_independent():
    values = np.asarray(_random.uniform(key_words(0), (60, 60, 60)))
    assert 0 < values.min() < values.max() < 1
    assert_uniform(values)
    for axis in range(3):
        assert_independent(values.take(range(0, 60, 2), axis), values.take(range(1, 60, 2), axis))
    upper = np.triu_indices(60, 1)
    assert_independent(values[upper], values.swapaxes(0, 1)[upper])


def test_splits_folds_and_neighbouring_seeds_are_independent():
    def streams(seed):
        key = jnp.stack([seed, jnp.uint32(0)])
        first, second, third = split(key, 3)
        keys = [first, second, *split(third), *split(fold_in(key, 2))]
        keys += [fold_in(key, 0), fold_in(key, 1)]
        return [_random.uniform(key) for key in keys]

    values = jax.jit(jax.vmap(streams))(np.arange(SIZE, dtype=np.uint32))
    for index, stream in enumerate(map(np.asarray, values)):
        assert_independent(stream[::2], stream[1::2])
        for other in values[:index]:
            assert_independent(stream, other)


def test_no_two_parts_of_a_key_share_a_number():
    parts = [part for key in split(key_words(0), 6) for part in split(key, 4)]
    parts += split(key_words(0), 12)[6:]
    values = np.concatenate([np.ravel(_random._bits(part, (9, 9, 9))) for part in parts])
    assert len(np.unique(values)) == len(values)


def test_normal_draws_are_normal():
    assert_uniform(special.ndtr(_random.normal(key_words(0), (SIZE,))))


def test_a_draw_does_not_depend_on_the_shape_of_its_array():
    key = jax.random.key(3)
    for sampler in (
        lambda shape: _random.normal(key, shape),
        lambda shape: _random.log_gamma(key, jnp.full(shape, 0.7)),
    ):
        small, large = jax.jit(lambda sampler=sampler: (sampler((2, 5)), sampler((9, 64))))()
        np.testing.assert_allclose(small, large[:2, :5], rtol=1e-12)


def test_seeds_of_unlike_length_give_unlike_keys():
    assert len({tuple(key_words(*seeds)) for seeds in [(0,), (0, 0), (1,), (0, 1), (1, 0)]}) == 5


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="enable_x64"):
        split(key_words(0))


def test_categorical_draws_have_the_stated_odds():
    odds = np.array([0.0, 3.0, 0.0, 1.0, 0.05, 0.0])
    with np.errstate(divide="ignore"):
        log_odds = np.log(odds)[:, None] + np.full(SIZE, -900.0)
    drawn, log_total = jax.jit(_random.categorical)(key_words(0), log_odds)
    counts = np.bincount(drawn, minlength=6)
    assert not counts[odds == 0].any()
    assert stats.chisquare(counts[odds > 0], SIZE * odds[odds > 0] / odds.sum()).pvalue > 1e-4
    np.testing.assert_allclose(log_total, np.log(odds.sum()) - 900)


def test_categories_may_arrive_in_rounds_of_which_some_are_empty():
    odds = np.array([[0.0, 0.0], [0.2, 0.0], [0.0, 0.0], [3.0, 1.0], [0.0, 0.05]])
    with np.errstate(divide="ignore"):
        log_odds = np.log(odds)[..., None] + np.full(SIZE, 900.0)
    choice, positions = _random.Choice.empty(SIZE), np.arange(SIZE, dtype=np.uint32)
    for count, key in enumerate(split(key_words(0), len(odds))):
        choice = choice.among(key, positions, np.int32([0, 1]) + 2 * count, log_odds[count])
    counts, odds = np.bincount(choice.drawn, minlength=odds.size), odds.ravel()
    assert not counts[odds == 0].any()
    assert stats.chisquare(counts[odds > 0], SIZE * odds[odds > 0] / odds.sum()).pvalue > 1e-4
    np.testing.assert_allclose(choice.top + np.log(choice.total), np.log(odds.sum()) + 900)


@pytest.mark.parametrize("mean", [9.0, 0.0, -3.0, -20.0, -36.9, -37.1, -1e3])
def test_positive_normal_draws(mean):
    values = draw(_random.positive_normal, mean)
    assert_uniform(np.exp(special.log_ndtr(mean - values) - special.log_ndtr(mean)))


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1.0, 2.5, 1e6])
def test_log_gamma_draws(shape):
    assert_uniform(stats.loggamma.cdf(draw(_random.log_gamma, shape), shape))


@pytest.mark.parametrize(
    ("shape", "bound"),
    [
        *[(0.4, np.inf), (0.4, 0.2), (0.4, 1e-8), (0.1, 1e-3), (0.1, 1e-40), (0.16, 1e-25)],
        *[(1.0, 0.59), (1.0, 0.61), (7.0, np.inf), (7.0, 6.0), (7.0, 1e-3)],
        *[(1e4, 9_970.0), (1e4, 9_950.0), (1e4, 20.0)],
    ],
)
def test_truncated_gamma_draws(shape, bound):
    values = draw(_random.truncated_gamma, shape, bound)
    assert 0 < values.min() <= values.max() <= bound
    if (mass := special.gammainc(shape, bound)) > 0:
        assert_uniform(special.gammainc(shape, values) / mass)
    else:
        logs = [
            shape * np.log(x) - x + np.log(special.hyp1f1(1, shape + 1, x)) for x in (values, bound)
        ]
        assert_uniform(np.exp(logs[0] - logs[1]))


def test_an_accelerator_makes_the_same_gamma_draws_without_a_loop(monkeypatch):
    shapes = jnp.array([0.1, 0.4, 1.0, 1.0, 7.0, 7.0, 1e4, 1e4, np.nan])
    bounds = jnp.array([0.026, 0.2, 0.59, 0.61, np.inf, 1e-3, 9_960.5, 9_959.5, 1.0])

    def draws(key):
        return _random.truncated_gamma(key, shapes, bounds), _random.log_gamma(key, shapes[:-1])

    keys = jax.random.split(jax.random.key(0), 500)
    expected = jax.jit(jax.vmap(draws))(keys)
    monkeypatch.setattr(_random, "accelerator_bytes", lambda: 2**34)
    lowered = jax.jit(jax.vmap(draws)).lower(keys)
    assert "while" not in lowered.as_text()
    for found, wanted in zip(lowered.compile()(keys), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_an_undefined_shape_gives_an_undefined_draw():
    assert np.isnan(draw(_random.truncated_gamma, np.nan, 1.0)).all()


@pytest.mark.parametrize(
    "ends", [(-1e12, 0.3), (2.0, 1e12), (-0.2, 0.1), (9.0, 9.1), (-1e12, -25.0)]
)
def test_a_normal_on_an_interval_has_its_mass_and_distribution(ends, x64):
    lower, upper = (jnp.full(20_000, end) for end in ends)
    draws = jax.jit(intervals.normal_between)(key_words(0), lower, upper)
    assert_uniform(stats.truncnorm(*ends).cdf(draws))
    chance, far = intervals.mass(lower[0], upper[0])
    expected = stats.norm.logpdf(draws[0]) - stats.truncnorm(*ends).logpdf(draws[0])
    assert np.log(chance) + far == pytest.approx(expected)
