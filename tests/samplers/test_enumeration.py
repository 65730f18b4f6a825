"""The chains' frequencies of partitions against the exact posterior of a panel of six units."""

import jax
import numpy as np
import pytest
from scipy import special

from bgre_jax.core.partition import with_labels
from tests.samplers import exact, generative
from tests.samplers.harness import (
    BATCH,
    FINITE,
    FOUR_MODELS,
    INFORMED,
    MIXTURE,
    MOVES,
    ORDERED,
    PITMAN_YOR,
    STATIONARY,
    TABLED,
    other_moves,
    sweeps,
)

LIMIT = 4.5
"""The largest z-score allowed. A right sampler exceeds it in about one test of a thousand."""

OTHER_PRIORS = {"pitman-yor": PITMAN_YOR, "mfm": MIXTURE, "stationary": STATIONARY}

slow = pytest.mark.slow


def panel(case, *, spread=1.0, **changes):
    """One fixed panel with two loose groups, and chains that start from one group."""
    rng = np.random.default_rng(0)
    prior = generative.make_prior(case, learned=False)._replace(**changes)
    targets, states = generative.simulate(case, prior, BATCH, rng)
    target = generative.select(targets, 0)
    noise, slope = np.random.default_rng(1).normal(size=(2, *generative.WEIGHT.shape))
    effects = spread * np.array([-0.7, -0.7, 0.9, 0.9, 0.1, -0.7, 0.0])
    if case.path is not None:
        effects = effects * np.array([[1.0], [0.2], [-0.8], [1.0], [0.0]])
    # A slope of 1.2 presses against a stationary prior's bound.
    steepness = 1.2 if case.stationary else 0.6
    outcome = effects + steepness * slope + noise * np.array([0.5, 0.5, 1.3, 1.3, 0.7, 0.5, 0.0])
    data = target.data._replace(common=(slope * generative.WEIGHT)[None])
    labels = np.zeros_like(states.labels)
    if case.traits:
        numbers = np.array(
            [[-0.9, -0.9, 0.7, 0.0, 1.1, -0.2, 0.0], [0.3, 0.0, -1.0, -0.4, 0.8, 1.2, 0.0]]
        )
        data = data._replace(
            traits=data.traits._replace(numbers=numbers, blur=0.2 * data.traits.known)
        )
    states = states._replace(
        labels=labels,
        common=states.common.clip(-0.9, 0.9) if case.stationary else states.common,
        sizes=generative.count_sizes(labels, case.capacity),
        unit=np.zeros_like(states.unit),
        **({"free": np.ones_like(states.free)} if "free" in states else {}),
    )
    return target._replace(data=generative.with_outcome(data, outcome, case)), states


def largest_z(target, states, *, truth=None, warmup=40, draws=100, **switches):
    """Compare the frequencies of partitions, pairs and counts, and the mean slope, with the truth.

    Standard errors come from independent chains, so they need no model of autocorrelation.
    """
    support, chances, slope = truth or exact.posterior(target)
    n_units = support.shape[1]
    n_named = int(target.prior.n_named) if target.data.membership is not None else 0
    powers = 10 ** np.arange(n_units)[::-1]
    visits, slopes = np.zeros((BATCH, len(support))), np.zeros(BATCH)
    rng, overflows = np.random.default_rng(2), 0
    run = sweeps(generative.repeat(target, BATCH), states, warmup + draws, rng, **switches)
    for count, (state, overflow) in enumerate(run):
        if count >= warmup:
            codes = exact.canonical(state.labels[:, :n_units], n_named) @ powers
            visits[np.arange(BATCH), np.searchsorted(support @ powers, codes)] += 1 / draws
            slopes += state.common[:, 0] / draws
            overflows += overflow.sum()
    assert overflows < 1e-3 * BATCH * draws
    assert not visits[:, chances == 0].any()

    first, second = np.triu_indices(n_units, 1)
    n_groups = np.array([len(set(labels)) for labels in support])
    events = np.column_stack(
        [
            np.eye(len(support)),
            support[:, first] == support[:, second],
            n_groups[:, None] == np.arange(1, n_units + 1),
            *(support == name for name in range(n_named)),
        ]
    )
    events = events[:, np.abs(chances @ events - 0.5) < 0.495]
    errors = np.column_stack([(visits - chances) @ events, slopes - slope])
    standard_errors = errors.std(0) / np.sqrt(BATCH)
    assert standard_errors.max() < 0.025, "too noisy to show anything"
    return np.abs(errors.mean(0) / np.maximum(standard_errors, 1e-12)).max()


def test_the_enumeration_lists_every_partition_once():
    support = exact.labellings(6)
    assert len(np.unique(support, axis=0)) == len(support) == 203
    np.testing.assert_array_equal(exact.canonical(9 - support), support)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "case", [FOUR_MODELS["ti-hetero"], FINITE, PITMAN_YOR, MIXTURE], ids=lambda case: case.partition
)
def test_the_probabilities_of_all_partitions_sum_to_one(case):
    target, states = panel(case)
    state, support = generative.select(states, 0), np.pad(exact.labellings(6), ((0, 0), (0, 1)))
    support = support[support.max(1) < (target.prior.n_named or 6)]
    log_probability = jax.jit(
        jax.vmap(
            lambda labels: case.structure.partition.log_probability(
                with_labels(state, labels, target), target
            )
        )
    )
    assert np.exp(log_probability(support)).sum() == pytest.approx(1.0, rel=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        *(pytest.param(case, id=name) for name, case in FOUR_MODELS.items()),
        pytest.param(ORDERED, id="ordered", marks=slow),
        pytest.param(FINITE, id="finite", marks=slow),
        pytest.param(TABLED, id="table", marks=slow),
        pytest.param(INFORMED, id="traits and unit effects", marks=slow),
        *(pytest.param(case, id=name, marks=slow) for name, case in OTHER_PRIORS.items()),
    ],
)
@pytest.mark.exhaustive_cases("ordered", "traits and unit effects")
def test_the_sweep_samples_the_exact_posterior(case):
    assert largest_z(*panel(case)) < LIMIT


@slow
@pytest.mark.parametrize(
    "case",
    [*FOUR_MODELS.values(), FINITE, INFORMED, *OTHER_PRIORS.values()],
    ids=[*FOUR_MODELS, "finite", "traits and unit effects", *OTHER_PRIORS],
)
@pytest.mark.exhaustive_cases(
    "ti-homo", "tv-hetero", "finite", "traits and unit effects", "pitman-yor", "mfm", "stationary"
)
def test_splits_and_merges_alone_sample_the_exact_posterior(case):
    assert largest_z(*panel(case), warmup=150, off=other_moves(case, "split_merge")) < LIMIT


@slow
@pytest.mark.parametrize(
    "case",
    [FOUR_MODELS["ti-homo"], FOUR_MODELS["ti-hetero"], INFORMED, PITMAN_YOR, MIXTURE],
    ids=["ti-homo", "ti-hetero", "traits and unit effects", "pitman-yor", "mfm"],
)
@pytest.mark.exhaustive_cases("ti-hetero", "traits and unit effects", "pitman-yor", "mfm")
def test_divisions_and_fusions_alone_sample_the_exact_posterior(case):
    off = other_moves(case, "divide_fuse")
    assert largest_z(*panel(case), warmup=400, draws=400, off=off) < LIMIT


@slow
@pytest.mark.parametrize(
    ("case", "off"),
    [
        (FOUR_MODELS["ti-hetero"], ["split_merge", "divide_fuse"]),
        (TABLED, ["split_merge", "swap_names"]),
        (ORDERED, ["swap_occupied", "swap_neighbours", "swap_and_reweight"]),
        (PITMAN_YOR, ["split_merge", "divide_fuse"]),
        (MIXTURE, ["split_merge", "divide_fuse"]),
    ],
    ids=["dp", "table", "ordered", "pitman-yor", "mfm"],
)
@pytest.mark.exhaustive_cases("table", "ordered", "pitman-yor", "mfm")
def test_the_label_step_alone_samples_the_exact_posterior(case, off):
    assert largest_z(*panel(case), warmup=150, off=off) < LIMIT


@slow
@pytest.mark.exhaustive
def test_splits_find_groups_that_single_moves_do_not():
    case = FOUR_MODELS["tv-hetero"]
    usual = generative.make_prior(case, learned=False).own["paths"]
    wide = usual._replace(spread=usual.spread._replace(value=np.array(400.0)))
    target, states = panel(case, spread=12.0, own={"paths": wide})
    support, chances, _ = exact.posterior(target)
    assert chances[support[:, 0] != support[:, 2]].sum() > 0.99

    def share_apart(**switches):
        rng = np.random.default_rng(3)
        *_, (last, _) = sweeps(generative.repeat(target, BATCH), states, 25, rng, **switches)
        return (last.labels[:, 0] != last.labels[:, 2]).mean()

    assert share_apart() > 0.95
    assert share_apart(off=["split_merge"]) < 0.5


@slow
@pytest.mark.parametrize("block", [*MOVES, "coefficients", "variances"])
def test_enumeration_rejects_a_broken_block(block):
    assert largest_z(*panel(FOUR_MODELS["ti-hetero"]), broken=[block]) > LIMIT


def flat_panel(**changes):
    prior = generative.make_prior(INFORMED, learned=False)
    flat, zero = np.array([np.inf]), np.zeros(1)
    with np.errstate(invalid="ignore"):
        return panel(
            INFORMED,
            unit=prior.unit._replace(value=flat),
            group=prior.group._replace(value=zero),
            **changes,
        )


@slow
@pytest.mark.exhaustive
def test_flat_unit_effects_sample_the_exact_posterior():
    assert largest_z(*flat_panel()) < LIMIT


@slow
@pytest.mark.exhaustive
def test_flat_unit_effects_give_the_within_regression():
    """With one group and a diffuse slope, the posterior is the textbook normal inverse gamma."""
    common = generative.make_prior(INFORMED, learned=False).common
    target, states = flat_panel(
        common=common._replace(value=np.array([1e10])), variance_floor=np.float64(1e-12)
    )
    labels = np.zeros_like(states.labels)
    states = states._replace(labels=labels, sizes=generative.count_sizes(labels, INFORMED.capacity))
    run = sweeps(
        generative.repeat(target, BATCH),
        states,
        60,
        np.random.default_rng(4),
        off=MOVES,
    )
    draws = [state for state, _ in run][10:]

    rows, units = np.nonzero(generative.WEIGHT)
    design = np.column_stack([target.data.common[0, rows, units], np.eye(6)[units]])
    outcome = target.data.outcome[rows, units] - target.prior.group_mean[0]
    estimates, squares = np.linalg.lstsq(design, outcome)[:2]
    shape = target.prior.variance_shape + (len(rows) - 7) / 2
    scale = target.prior.variance_scale + squares[0] / 2
    variances = scale / (shape - 1) * np.diag(np.linalg.inv(design.T @ design))

    errors = np.array([np.hstack([draw.common, draw.unit[:, 0, :6]]) for draw in draws]) - estimates
    logs = np.log([draw.variance[:, :1] for draw in draws]) - np.log(scale) + special.digamma(shape)
    by_chain = np.concatenate([errors, errors**2 - variances, logs], 2).mean(0)
    assert np.abs(by_chain.mean(0) / by_chain.std(0)).max() * np.sqrt(BATCH) < LIMIT
