"""Which bounds are inferred from an outcome's values, and which are not."""

import numpy as np
import pytest

from bgre_jax.models.outcomes import since_launch, support_of

RNG = np.random.default_rng(11)
TIME, SIZE, NOISE = np.arange(24), RNG.uniform(0.5, 2, (50, 1)), RNG.normal(size=(50, 24))
PRICES = np.exp((0.02 + 0.015 * NOISE).cumsum(1))
OPEN, AMOUNT = (-np.inf, np.inf), (0, np.inf)

BOUNDS = {
    "sales that wander": (80 * SIZE * np.exp(0.15 * NOISE.cumsum(1)), AMOUNT),
    "sales that decay": (80 * SIZE * np.exp(0.1 * NOISE - 0.15 * TIME), AMOUNT),
    "counts that dwindle": (RNG.poisson(SIZE * (50 - 2 * TIME)), AMOUNT),
    "shops that closed": ((40 + NOISE.cumsum(1)) * ((TIME < 23) | (SIZE > 0.9)), AMOUNT),
    "sales that halved": ((40 + NOISE.cumsum(1)) / (1 + (TIME > 21)), AMOUNT),
    "profits near 0": (SIZE * (54 - 2 * TIME) + 1.2 * NOISE, OPEN),
    "profits far from 0": (SIZE * (100 - 2 * TIME) + NOISE.cumsum(1), OPEN),
    "profits of six years": ((SIZE * (13 - 2 * TIME) + 0.3 * NOISE)[:, :6], OPEN),
    "profits that turned": (SIZE * (30 - 5 * (TIME - 18).clip(0)) + 0.5 * NOISE, OPEN),
    "noisy monthly profits": (70 - np.arange(120) / 2 + 3 * NOISE.reshape(10, 120), OPEN),
    "losses": (NOISE + 1, OPEN),
    "an index based on its last year": (100 * PRICES / PRICES[:, -1:], AMOUNT),
    "an index based on its first year": (100 * PRICES / PRICES[:, :1], AMOUNT),
    "a ratio on its way through 1": (0.97 * (TIME + 4 + NOISE) / (TIME + 4 + NOISE).max(), AMOUNT),
    "a share that often nears 1": (RNG.beta(1.5, 1, (50, 24)), (0, 1)),
    "a capacity": (np.minimum(70 + TIME + 5 * NOISE, 90), (0, 90)),
    "a minimum wage": (np.maximum(9 + NOISE, 8.5), (8.5, np.inf)),
    "a percentage that saturates": (100 / (1 + np.exp(1 - 0.2 * TIME + 0.3 * NOISE)), (0, 100)),
}


@pytest.mark.parametrize("name", BOUNDS)
@pytest.mark.parametrize("piece", [2**19, 100])
def test_a_bound_needs_evidence(name, piece, monkeypatch):
    monkeypatch.setattr("bgre_jax.models.outcomes._VALUES_AT_ONCE", piece)
    y, (floor, ceiling) = BOUNDS[name]
    found = support_of(y.astype(float), None)
    assert (set(found.floor), set(found.ceiling), set(found.direction)) == ({floor}, {ceiling}, {0})


@pytest.mark.parametrize("n_periods", [8, 24])
def test_a_slow_index_in_whole_numbers_lingers_at_its_base_but_has_no_ceiling(n_periods):
    prices = np.exp((0.006 + 0.002 * NOISE[:, :n_periods]).cumsum(1))
    y = (100 * prices / prices[:, -1:]).round()
    assert (y[:, -2] == 100).sum() > 10
    assert np.isinf(support_of(y, None).ceiling).all()


def test_a_unit_that_crosses_a_bound_is_free_of_it_and_many_lift_it_for_all():
    y = BOUNDS["sales that wander"][0].copy()
    y[0, 5] = -1
    assert support_of(y, None).floor.tolist() == [-np.inf] + [0] * 49
    y[:5, 5] = -1
    assert np.isinf(support_of(y, None).floor).all()


def test_stated_bounds_leave_nothing_to_infer():
    y = BOUNDS["a capacity"][0]
    for stated in (None, None), (-5, 120):
        assert np.isinf(support_of(y, stated)[:2]).all()


@pytest.mark.parametrize(
    ("y", "direction"),
    [
        (RNG.poisson(0.7, (50, 24)).cumsum(1), 1),
        (np.exp(0.7 * NOISE).cumsum(1), 1),
        (500 - RNG.gamma(1, 5, (50, 24)).cumsum(1), -1),
        (np.exp((0.05 + 0.03 * np.sin(TIME) + 0.004 * NOISE).cumsum(1)), 0),
        (RNG.poisson(3, (50, 4)).cumsum(1), 0),
    ],
    ids=["cases", "revenue", "a balance", "incomes that rose together", "three rises"],
)
def test_a_total_that_never_fell_is_held_at_its_last_value(y, direction):
    floor, ceiling, found = support_of(y.astype(float), None)
    assert (found == direction).all()
    assert ((floor == y[:, -1]).all(), (ceiling == y[:, -1]).all()) == (
        direction > 0,
        direction < 0,
    )


def test_zeros_before_a_launch_are_left_out_but_not_those_of_a_slow_seller():
    launches = RNG.choice([0, 3, 12, 23], (50, 1))
    launched = since_launch((launches <= TIME) * (30 + NOISE))
    np.testing.assert_array_equal(np.isnan(launched), launches > TIME)
    assert np.isnan(since_launch(1.0 * RNG.poisson(0.3 * SIZE, (50, 24)))).mean() < 0.01
