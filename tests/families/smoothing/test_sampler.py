"""The sampler against the exact posterior of five units, and the filter against plain loops."""

import numpy as np
import pytest
from scipy import special, stats

from bgre_jax import partitions
from bgre_jax.families.smoothing import filter as recursion
from bgre_jax.families.smoothing.filter import ParameterSets
from bgre_jax.families.smoothing.sampler import Constants, SmoothingSampler, build_target
from bgre_jax.partitions.ordered import OrderedSticks
from bgre_jax.partitions.table import Finite
from bgre_jax.samplers.driver import Settings, sample
from tests.samplers import exact

RULES = np.random.default_rng(0).normal(size=(5, 19)) * 1.5
SHAPES = np.random.default_rng(1).normal(size=(5, 2))
CONCENTRATION, CHAINS = 0.8, 32


def exact_posterior(partition, n_named, pairs=()):
    """Each partition's probability, and the chance that the first unit uses each parameter set."""
    support, chances, sets = exact.labellings(5), [], []
    for labels in support:
        sizes = np.bincount(labels)
        chance = CONCENTRATION ** len(sizes) * special.factorial(sizes - 1).prod()
        if isinstance(partition, partitions.PitmanYor):
            openings = CONCENTRATION + partition.discount * np.arange(len(sizes))
            chance = openings.prod() * special.poch(1 - partition.discount, sizes - 1).prod()
        if isinstance(partition, partitions.MixtureOfFiniteMixtures):
            counts = np.arange(1, 40)
            seatings = special.perm(counts, len(sizes)) / special.poch(counts, 5)
            chance = stats.poisson.pmf(counts - 1, CONCENTRATION) @ seatings
            chance *= special.factorial(sizes).prod()
        if n_named:
            chance = special.perm(n_named, len(sizes)) * special.factorial(sizes).prod()
        for group in range(len(sizes)):
            for table in RULES, SHAPES:
                chance *= np.exp(table[labels == group].sum(0)).mean()
        chances.append(chance * exact.link_factor(pairs, labels))
        sets.append(special.softmax(RULES[labels == 0].sum(0)))
    chances = np.array(chances) / sum(chances)
    return support, chances, chances @ sets


def only_splits(blocks):
    return {name: blocks[name] for name in ("split_merge", "parameter_sets")}


@pytest.mark.parametrize(
    ("partition", "n_named", "sweep"),
    [
        (partitions.DirichletProcess(), 0, None),
        pytest.param(partitions.DirichletProcess(), 0, only_splits, marks=pytest.mark.slow),
        pytest.param(OrderedSticks(), 0, None, marks=pytest.mark.slow),
        pytest.param(partitions.PitmanYor(0.4), 0, None, marks=pytest.mark.slow),
        pytest.param(partitions.MixtureOfFiniteMixtures(), 0, None, marks=pytest.mark.slow),
        pytest.param(Finite(), 3, None, marks=pytest.mark.slow),
    ],
)
@pytest.mark.exhaustive_cases("partition2-0-None", "partition3-0-None", "partition4-0-None")
def test_partitions_and_sets_are_drawn_as_often_as_enumeration_says(partition, n_named, sweep):
    prior = Constants(np.float64(CONCENTRATION), np.float64(1), np.bool_(False), np.int32(n_named))
    target = build_target(RULES, SHAPES, partition, prior)
    assert_exact(target, exact_posterior(partition, n_named), sweep)


def assert_exact(target, posterior, sweep=None):
    (draws,) = sample(SmoothingSampler(), [target], [[0]], Settings(CHAINS, 800, 100), sweep=sweep)
    support, chances, first_set = posterior
    labels = draws.states.labels[..., :5].astype(int)
    visited = exact.canonical(labels.reshape(-1, 5)).reshape(CHAINS, -1, 1, 5)
    drawn = np.take_along_axis(draws.states.parameter_set, labels[..., :1], -1)
    found = np.concatenate([(visited == support).all(-1), drawn == np.arange(19)], -1).mean(1)
    truth = np.append(chances, first_set)
    errors = found.std(0, ddof=1) / np.sqrt(CHAINS)
    is_common = truth > 0.003
    assert np.abs((found.mean(0) - truth)[is_common] / errors[is_common]).max() < 4.5
    assert np.abs(found.mean(0) - truth).max() < 0.02


def test_a_plain_set_is_simple_exponential_smoothing_that_skips_gaps():
    z = np.random.default_rng(0).normal(size=14).cumsum()
    z[[0, 6, 7]] = np.nan
    level, scale, seen, total = z[1], 1.0, 1, 0.0
    for value in z[2:]:
        total *= recursion.FORGETTING
        if not np.isnan(value):
            total += stats.t.logpdf(value, recursion.DF, level, scale)
            scale += max(0.2, 1 / (seen + 2)) * (abs(value - level) - scale)
            level += max(0.4, 1 / (seen + 1)) * (value - level)
            seen += 1

    settings = dict.fromkeys(ParameterSets._fields, 0.0)
    settings |= {
        "level_gain": 0.4,
        "rho": 1.0,
        "prior_cycles": 1e12,
        "scale_gain": 0.2,
        "limit": 99.0,
    }
    sets = ParameterSets(**{name: np.full(512, value) for name, value in settings.items()})
    sets = sets._replace(break_size=np.inf)
    both = np.tile(z[:, None, None], 2)
    is_scored = np.arange(14)[:, None, None] > 1
    inputs = recursion.Inputs(
        both, np.where(is_scored, 0 * both, np.nan), np.zeros((1, 1, 2)), np.zeros((1, 2))
    )
    np.testing.assert_allclose(recursion.log_likelihoods(sets, inputs), total, rtol=1e-6)


def test_a_break_moves_the_level_but_starts_no_trend():
    settings = dict.fromkeys(ParameterSets._fields, 0.0) | {
        "level_gain": 1.0,
        "rho": 1.0,
        "limit": 20.0,
    }
    settings |= {"prior_cycles": 1e12, "trend_gain": 0.5, "damping": 0.9}
    sets = ParameterSets(**{name: np.full(128, value) for name, value in settings.items()})
    z = np.tile(np.append(np.tile([0.5, -0.5], 20), 20)[:, None, None], 2)
    inputs = recursion.Inputs(z, 0 * z, np.zeros((1, 1, 2)), np.zeros((1, 2)))
    for break_size, slope in (8.0, 0), (np.inf, 10):
        ((_, track, _),) = recursion.filter_states(sets._replace(break_size=break_size), inputs)
        np.testing.assert_allclose(track.level[-1], 20)
        np.testing.assert_allclose(track.slope[-1], slope, atol=0.5)
