import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.estimation.outliers import find_outliers, outlier_notes
from bgre_jax.panel.building import build_panel

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOTHING = [[], [], []]


def settled(n_units=40, n_periods=8, seed=0):
    rng = np.random.default_rng(seed)
    y = 1 + 1.5 * (np.arange(n_units) % 3)[:, None] + rng.normal(0, 0.5, (n_units, n_periods + 30))
    for period in range(1, y.shape[1]):
        y[:, period] += 0.7 * y[:, period - 1]
    return y[:, 30:]


def found(values):
    return [part.tolist() for part in find_outliers(values)]


def frame(y, **others):
    unit, time = np.indices(y.shape).reshape(2, -1)
    columns = {name: values.ravel() for name, values in ({"y": y} | others).items()}
    return pd.DataFrame({"firm": [f"F{i:02}" for i in unit], "year": time + 2001} | columns)


@pytest.mark.parametrize("shape", [(6, 8), (40, 8), (60, 2), (60, 3), (3000, 5), (3, 100)])
@pytest.mark.parametrize("factor", [10, -100, 1e4, 1e9, 1e300])
def test_one_cell_is_found_wherever_it_is(shape, factor):
    assert found(settled(*shape)) == NOTHING
    for period in range(min(shape[1], 8)):
        y = settled(*shape)
        y[2, period] *= factor
        assert found(y) == [[], [], [[2, period]]]


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e-100, 0), (-1e100, 0), (1, 1e9)])
def test_wild_values_do_not_hide_each_other_on_any_scale(factor, shift):
    y = settled(n_periods=12)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[3, 4], y[8, 0], y[20, 5:7] = 1e12, -999, 1e5
    y[11] *= 1000
    assert found(y * factor + shift) == [[11], [], [[3, 4], [20, 5], [20, 6], [8, 0]]]


@pytest.mark.parametrize("factor", [100, 1e3, 1e6, 1e-3])
def test_units_in_other_units_of_measure(factor):
    y = settled()
    y[[7, 30]] *= factor
    assert found(y) == [[7, 30], [], []]


def test_a_period_in_other_units_and_a_unit_that_changes_them():
    y = settled()
    y[:, 5] *= 1000
    assert found(y) == [[], [5], []]
    y = settled()
    y[9, 5:] *= 1000
    assert found(y)[2][0] == [9, 5]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.standard_t(4, (100, 10)).cumsum(1),
        lambda rng: np.exp(
            1.5 * rng.normal(size=(100, 1)) + rng.normal(0, 0.1, (100, 10)).cumsum(1)
        ),
        lambda rng: rng.poisson(rng.lognormal(-1, 1, (100, 1)), (100, 10)).astype(float),
        lambda rng: rng.gamma(1, 5, (100, 10)) * (rng.random((100, 10)) < 0.1),
        lambda rng: (rng.random((100, 10)) < 0.005).cumsum(1).astype(float),
        lambda rng: rng.normal(size=(100, 10)) - 8 * (np.arange(10) == 6),
    ],
    ids=["student", "sizes", "counts", "intermittent", "rare events", "recession"],
)
def test_heavy_tails_are_seldom_a_fault(draw):
    rng = np.random.default_rng(0)
    assert sum(found(draw(rng)) != NOTHING for _ in range(100)) <= 5


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1), (30, 5)])
@pytest.mark.parametrize("value", [0.0, 3.0, np.nan])
def test_a_panel_with_nothing_to_compare_is_quiet(shape, value):
    assert found(np.full(shape, value)) == found(settled(*shape)) == NOTHING


def test_notes_name_the_unit_and_period_in_the_outcome_and_the_regressors():
    y, x, dummy = settled(), settled(seed=1), np.zeros((40, 8))
    y[4, 3], x[9], dummy[0, 0] = 1e4, x[9] * 1e6, 1
    data = frame(y, x=x, dummy=dummy)
    cell, unit = outlier_notes(build_panel("y ~ x + dummy", data, unit="firm", time="year"))
    assert "'y' jumps far more in 1 cell" in cell
    assert "10000 for unit 'F04' in 2004" in cell
    assert "'x' is on another scale in 1 unit than in all the others: 'F09'" in unit
    assert cell in bg.gmm("y", data, unit="firm", time="year").notes


@pytest.mark.parametrize(
    ("name", "unit", "time"),
    [
        ("bm_democracy", "code", "year"),
        ("cigar", "state", "year"),
        ("empluk", "firm", "year"),
        ("gapminder", "country", "year"),
        ("gasoline", "country", "year"),
        ("german_health", "id", "year"),
        ("grunfeld", "firm", "year"),
        ("hansen_invest", "firm", "year"),
        ("nlswork", "idcode", "year"),
        ("produc", "state", "year"),
        ("tobinq", "cusip", "year"),
        ("tourism_quarterly", ["Region", "Purpose"], "Quarter"),
        ("txhousing_monthly", "city", ["year", "month"]),
    ],
)
def test_public_panels_pass_but_for_a_debt_of_nine_times_assets(shared, name, unit, time):
    data = pd.read_csv(shared / "data" / "panels" / f"{name}.csv")
    wide = data.pivot(index=unit, columns=time).select_dtypes("number").sort_index(axis=1)
    noted = [one for one in wide.columns.unique(0) if found(wide[one].to_numpy(float)) != NOTHING]
    assert noted == ["debta"] * (name == "hansen_invest")
