"""Geweke's joint test, with many short chains in place of one long one.

Each chain starts from an exact draw of the parameters and the data. If a kernel leaves the
posterior invariant, the pair has the same distribution after any number of steps. The chains are
independent, so paired differences have plain standard errors.
"""

import jax
import numpy as np
import pytest
from scipy import stats

from bgre_jax.studies.joint import largest_score
from tests.samplers import generative
from tests.samplers.generative import N_UNITS, WEIGHT, Case, own
from tests.samplers.harness import (
    BATCH,
    FINITE,
    FOUR_MODELS,
    INFORMED,
    MOVES,
    ORDERED,
    TABLED,
    block_names,
    other_moves,
    sweeps,
)

LIMIT = 5.0
"""The largest z-score allowed among up to two thousand: a false alarm in a thousand tests."""

SKEWED = "skew, shocks, volatility, many columns, grouped slopes"
COMBINATIONS = {
    "ordered": ORDERED,
    "finite, random walk": FINITE,
    "table": TABLED,
    "traits, unit effects": INFORMED,
    SKEWED: Case(errors="skew-student", shocks=True, volatility=2, common=6, grouped=2),
    "random walk, unit slopes, unit variances, grouped ar": Case(
        path="random-walk", unit=2, variance="unit", grouped=2, common=0
    ),
    "finite, loadings, unit variances, volatility": Case(
        partition="finite", path="independent", grouped=3, variance="unit", volatility=1
    ),
    "table, student, unit variances, shocks": Case(
        partition="table", errors="student", variance="unit", shocks=True, traits=True
    ),
    "known, skew, unit variances, unit effects, shocks": Case(
        partition="known", errors="skew-student", variance="unit", unit=1, shocks=True
    ),
    "ordered, traits, student, varying, common variance": Case(
        ordered=True, traits=True, errors="student", path="independent", variance="common"
    ),
    "unit variances, loadings, traits": Case(variance="unit", grouped=3, traits=True),
    "skew, unit effects, varying, common variance": Case(
        errors="skew-student", unit=1, path="independent", variance="common"
    ),
}

slow = pytest.mark.slow


def statistics(state, target):
    """Quantities that do not depend on arbitrary labels, including some that involve the data."""
    labels, data = state.labels, target.data
    location, sd = generative.moments(state, data)
    noise = (data.outcome - location) / sd * WEIGHT
    group = own(state.group, labels)[..., 0]
    found = {
        "n_groups": (state.sizes > 0).sum(1),
        "size": own(state.sizes, labels)[:, [0, 5]],
        "together": labels[:, 0] == labels[:, 3],
        "weight": own(state.log_weights, labels)[:, 0],
        "variance": own(state.variance, labels)[:, [0, 5]],
        "group": group,
        "group distance": (group - state.group_mean) ** 2 / state.group_variance,
        "unit": state.unit[..., 0],
        "noise": np.column_stack([noise[:, 2, 5], noise.sum((1, 2)), (noise**2).sum((1, 2))]),
    }
    names = "concentration common common_variance group_mean group_variance unit_variance"
    names += " variance_scale volatility path_variance shock_variance shock_persistence"
    for name in [*names.split(), "df", "skew", "unit_df", "distrust"]:
        found[name] = state.get(name)
    if not target.structure.partition.can_grow:
        del found["concentration"]
    if data.known is not None:
        del found["n_groups"]
    if "path" in state:
        found["path"] = own(state.path, labels)[:, :4, 5]
    if "shocks" in state:
        found["shocks"] = state.shocks[:, :4]
    for name in ("row_precision", "row_skew"):
        if (values := state.get(name)) is not None:
            found[name] = np.column_stack([values[:, 2, 5], (values * WEIGHT).sum((1, 2))])
    if "unit_precision" in state:
        found["unit_precision"] = state.unit_precision[:, [0, 5]]
    if data.traits is not None:
        for name in ("trait_mean", "trait_variance", "trait_odds"):
            found[name] = own(getattr(state, name), labels)[..., 0]
        found["trait"] = np.abs(data.traits.numbers[..., 0] - found["trait_mean"])
        found["level"] = (data.traits.levels[..., 0] * found["trait_odds"]).sum(1)
    if "free" in state:
        found["free"] = state.free[:, :N_UNITS].sum(1)
        found["name"] = np.minimum(labels[:, [0, 3, 4]], 2)
    if "log_sticks" in state:
        found["label"] = np.column_stack([labels[:, 0], labels.max(1)])
        found["sticks"] = state.log_sticks[:, 1, :3]
    return {
        f"{name}[{index}]": column
        for name, values in found.items()
        if values is not None
        for index, column in enumerate(values.reshape(len(labels), -1).T)
    }


def compare(targets, before, after):
    """The largest z-score among the means, variances and covariances of ranks, and its name."""
    return largest_score(statistics(before, targets), statistics(after, targets))


def run(case, *, learned=True, batches=20, count=6, between=None, **switches):
    """Exact draws, and where `count` sweeps take them. `between` is a step to follow each sweep."""
    rng = np.random.default_rng(5)
    prior = generative.make_prior(case, learned=learned)
    targets, before = generative.simulate(case, prior, batches * BATCH, rng)
    ends, overflows = [], 0
    for start in range(0, batches * BATCH, BATCH):
        target, state = generative.select((targets, before), slice(start, start + BATCH))
        for _ in range(count):
            [(state, overflow)] = sweeps(target, state, 1, rng, **switches)
            state = state if between is None else between(state, prior, rng)
            overflows += overflow.sum()
        ends.append(state)
    assert overflows < 1e-3 * batches * BATCH * count
    return targets, before, jax.tree.map(lambda *parts: np.concatenate(parts), *ends)


def assert_invariant_and_moving(targets, before, after):
    score, name = compare(targets, before, after)
    assert score < LIMIT, name
    # A kernel that did nothing would be invariant too.
    start, end = statistics(before, targets), statistics(after, targets)
    for name, values in start.items():
        if (values != values[0]).any():
            assert stats.spearmanr(values, end[name]).statistic < 0.97, name


@pytest.mark.parametrize("learned", [True, False], ids=["learned prior", "fixed prior"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "ti-hetero")) for name in FOUR_MODELS]
)
@pytest.mark.exhaustive_cases(
    "ti-homo-learned prior", "ti-homo-fixed prior", "tv-homo-learned prior", "tv-homo-fixed prior"
)
def test_the_four_models_keep_their_posterior(name, learned):
    assert_invariant_and_moving(*run(FOUR_MODELS[name], learned=learned))


@slow
@pytest.mark.parametrize("name", COMBINATIONS)
@pytest.mark.exhaustive_cases(
    "finite, random walk",
    "skew*",
    "random walk*",
    "finite*",
    "table, student*",
    "known*",
    "ordered, traits*",
    "unit variances*",
)
def test_combinations_of_options_keep_their_posterior(name):
    assert_invariant_and_moving(*run(COMBINATIONS[name]))


@slow
@pytest.mark.parametrize(
    ("case", "off"),
    [
        (TABLED, ["labels", "split_merge"]),
        (TABLED, ["labels", "swap_names"]),
        (FOUR_MODELS["tv-hetero"], ["labels"]),
        (COMBINATIONS["unit variances, loadings, traits"], ["labels", "split_merge"]),
        (COMBINATIONS[SKEWED], ["labels", "split_merge"]),
    ],
    ids=["swap_names", "split_merge with a table", "split_merge", "fusion", "fusion with skew"],
)
@pytest.mark.exhaustive_cases("fusion with skew")
def test_a_move_keeps_the_posterior_without_the_label_step_to_hide_it(case, off):
    targets, before, after = run(case, count=10, off=off)
    assert (before.labels != after.labels).any(1).mean() > 0.2
    score, name = compare(targets, before, after)
    assert score < LIMIT, name


@slow
@pytest.mark.parametrize("block", [*MOVES, "coefficients", "variances"])
def test_the_joint_test_rejects_a_broken_block(block):
    off = other_moves(FOUR_MODELS["ti-hetero"], block) if block in MOVES else []
    assert compare(*run(FOUR_MODELS["ti-hetero"], broken=[block], off=off))[0] > LIMIT


def printed_concentration(state, prior, rng):
    """Escobar and West's update, given the highest label where it needs the number of groups."""
    rate = prior.concentration_rate - np.log(rng.beta(state.concentration + 1, N_UNITS))
    shape = prior.concentration_shape + state.labels.max(1)
    shape += rng.random(len(rate)) < shape / (shape + N_UNITS * rate)
    return state._replace(concentration=rng.gamma(shape) / rate)


@slow
def test_the_printed_concentration_update_is_rejected():
    chains = run(ORDERED, batches=8, count=1, off=["concentration"], between=printed_concentration)
    assert compare(*chains)[0] > LIMIT


def third_move(state, rng, *, jacobian, can_raise):
    """The paper's third label move, as printed or with either of its two corrections."""
    chains, top = np.arange(len(state.labels)), state.labels.max(1) + 1
    c = (rng.random(len(top)) * (top if can_raise else top - 1)).astype(int)
    c = np.minimum(c, state.sizes.shape[1] - 2)
    n_low, n_high = state.sizes[chains, c], state.sizes[chains, c + 1]
    beyond = state.concentration + N_UNITS - state.sizes.cumsum(1)[chains, c + 1]
    r1, r2 = (1 + beyond + n_high) / (beyond + n_high), (beyond + n_low) / (1 + beyond + n_low)
    left, left_next = np.exp(state.log_sticks[chains, 1, [c, c + 1]])
    low, taken_next = np.exp(state.log_sticks[chains, 0, [c, c + 1]])
    high, after = left * taken_next, left * left_next
    mean = (high * r1 + low * r2) / (low + high)
    low, high = high * r1 / mean, low * r2 / mean
    ratio = r1**n_high * r2**n_low / mean ** (n_low + n_high)

    order = np.tile(np.arange(state.sizes.shape[1]), (len(c), 1))
    order[chains, c], order[chains, c + 1] = c + 1, c
    labels = (own(order, state.labels) * WEIGHT.any(0)).astype(np.int32)
    log_sticks = state.log_sticks.copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        log_sticks[chains, :, c] = np.log([low, high + after]).T
        log_sticks[chains, :, c + 1] = np.log(np.array([high, after]) / (high + after)).T
        ratio *= r1 * r2 / mean**2 * left / (high + after) if jacobian else 1.0
    ratio *= top / (labels.max(1) + 1) if can_raise else top > 1
    reached = np.insert(log_sticks[:, 1, :-1].cumsum(1), 0, 0.0, axis=1)
    proposal = state._replace(
        labels=labels,
        log_sticks=log_sticks,
        log_weights=log_sticks[:, 0] + reached,
        **{name: own(getattr(state, name), order) for name in ("sizes", "group", "variance")},
    )
    accepted = (rng.random(len(c)) < ratio) & np.isfinite(log_sticks).all((1, 2))
    return jax.tree.map(lambda new, old: np.where(accepted, new.T, old.T).T, proposal, state)


@slow
@pytest.mark.parametrize("can_raise", [False, True])
@pytest.mark.parametrize("jacobian", [False, True])
def test_the_third_move_needs_both_corrections(jacobian, can_raise):
    rng = np.random.default_rng(6)
    prior = generative.make_prior(ORDERED, learned=False)
    targets, before = generative.simulate(ORDERED, prior, 8_000, rng)
    after = before
    for _ in range(10):
        after = third_move(after, rng, jacobian=jacobian, can_raise=can_raise)
    assert (compare(targets, before, after)[0] < LIMIT) == (jacobian and can_raise)


@slow
@pytest.mark.parametrize("move", ["swap_occupied", "swap_neighbours", "swap_and_reweight"])
def test_each_label_move_alone_keeps_the_posterior(move):
    prior = generative.make_prior(ORDERED, learned=False)
    names = block_names(generative.simulate(ORDERED, prior, 1, np.random.default_rng(0))[0])
    targets, before, after = run(ORDERED, batches=8, off=set(names) - {move})
    assert (before.labels != after.labels).any(1).mean() > 0.1
    score, name = compare(targets, before, after)
    assert score < LIMIT, name
