"""Links and switching against the exact posterior of six units, or of six rows."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

from bgre_jax import partitions
from bgre_jax.core.state import State
from bgre_jax.families.smoothing.sampler import Constants, build_target
from bgre_jax.models.grouping import Links, link_arrays
from bgre_jax.models.problem import chains_of
from bgre_jax.partitions.dependent import Chains, Linked, Switching
from bgre_jax.partitions.ordered import OrderedSticks
from bgre_jax.partitions.table import Finite
from bgre_jax.parts.traits import FadingTraits
from tests.families.smoothing import test_sampler as smoothing
from tests.samplers import exact, generative
from tests.samplers.harness import BATCH, MOVES
from tests.samplers.test_enumeration import LIMIT, largest_z, panel

pytestmark = pytest.mark.slow

FIRST, SECOND, CHANCES = map(np.array, zip(*exact.PAIRS, strict=True))
TABLE = Links(FIRST, SECOND, logit(CHANCES))
SETS = Links(
    *TABLE[:3], np.array([0, 1, 0, 1, 0, 5]), logit(np.array([0.75, 0.9, 0.75, 0.9, 0.75, 0.5]))
)
SET_PAIRS = [(0, 2, 0.75), (0, 4, 0.75), (2, 4, 0.75), (1, 3, 0.9)]
BALANCE = [(*pair, expit(-np.log(3**3 * 9) / 10)) for pair in itertools.combinations(range(5), 2)]
"""The ten pairs share the loss of what the four within sets gain."""


def test_each_move_of_a_regression_heeds_the_links():
    target, states = panel(case := generative.Case())
    dependence = link_arrays(TABLE, np.arange(6), 6, 7)
    structure = replace(target.structure, partition=Linked(target.structure.partition))
    target = target._replace(
        structure=structure, prior=target.prior._replace(dependence=dependence)
    )
    labels = np.tile(dependence.admissible(states.labels[0]), (BATCH, 1))
    states = states._replace(labels=labels, sizes=generative.count_sizes(labels, case.capacity))
    for move, warmup in zip(MOVES, (150, 600, 100), strict=True):
        off = [name for name in MOVES if name != move]
        assert largest_z(target, states, warmup=warmup, draws=warmup, off=off) < LIMIT, move
    assert largest_z(target, states, broken=["labels"]) > LIMIT


@pytest.mark.parametrize(
    ("base", "n_named", "links", "pairs"),
    [
        (partitions.DirichletProcess(), 0, SETS, SET_PAIRS),
        (partitions.DirichletProcess(), 0, SETS._replace(is_balanced=True), SET_PAIRS + BALANCE),
        (Finite(), 3, TABLE, exact.PAIRS),
        (partitions.PitmanYor(0.4), 0, TABLE, exact.PAIRS),
        (OrderedSticks(), 0, TABLE, exact.PAIRS),
    ],
)
@pytest.mark.exhaustive_cases("base3-0-links3-pairs3", "base4-0-links4-pairs4")
def test_links_serve_other_priors_and_families(base, n_named, links, pairs):
    numbers = np.float64(smoothing.CONCENTRATION), np.float64(1), np.bool_(False), np.int32(n_named)
    prior = Constants(*numbers, link_arrays(links, np.arange(5), 6, 128))
    target = build_target(smoothing.RULES, smoothing.SHAPES, Linked(base), prior)
    smoothing.assert_exact(target, smoothing.exact_posterior(base, n_named, pairs))


def test_each_move_of_switching_units_samples_the_exact_posterior():
    """Three units have three, two and one rows, with gaps. Their first outcomes may be stale."""
    target, states = panel(generative.Case(traits=True), spread=1.5)
    rows = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 0]], bool)
    table, *by_row = chains_of(rows, np.array([0, 1, 4]))[0][:-1]
    dependence = Chains(table.clip(max=7), *(values[:7] for values in by_row))
    is_first = np.isinf(dependence.gaps) & target.data.active
    traits = type(target.data.traits)(*(values * is_first for values in target.data.traits))
    partition, parts = Switching(target.structure.partition), (FadingTraits(generative.N_LEVELS),)
    target = target._replace(
        structure=replace(target.structure, partition=partition, parts=parts),
        data=target.data._replace(traits=traits),
        prior=target.prior._replace(dependence=dependence),
    )
    flags = dict.fromkeys(["free", "is_settled"], np.ones((BATCH, 7), bool))
    shares = dict.fromkeys(["stickiness", "settled_share"], np.full(BATCH, 0.8))
    axes = states.axes | dict.fromkeys(flags, "unit") | dict.fromkeys(shares, "")
    states = State.of(dict(states) | flags | shares, axes)
    truth = exact.posterior(target)
    assert largest_z(target, states, truth=truth, warmup=100, draws=200) < LIMIT
    assert largest_z(target, states, truth=truth, warmup=150, off=["split_merge"]) < LIMIT
    for block in ("split_merge", "labels"):
        assert largest_z(target, states, truth=truth, broken=[block]) > LIMIT, block
