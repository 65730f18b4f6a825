"""Tables with a row for each sale, and none for a day without sales."""

import numpy as np
import pandas as pd
import pytest

from bgre_jax import DataWarning, fit, read_panel
from bgre_jax.estimation.notes import absent_row_notes
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.forecast_inputs import look_ahead
from tests.panel.tables import build, clean, refused, saved

DAYS = pd.date_range("2024-05-01", periods=40)
ITEMS = ["jam", "oil", "rye", "tea"]
KEYS = {"unit": "item", "time": "day"}
SOLD = np.random.default_rng(3).poisson([[0.4], [0.9], [1.5], [6]], (4, 40))
SOLD[:, 0] = 2


def daily(sold=SOLD):
    keys = {"item": np.repeat(ITEMS, 40), "day": np.tile(DAYS, 4)}
    return pd.DataFrame(keys | {"y": sold.ravel()}).query("y > 0")


def till():
    """A row for each piece sold."""
    return daily().loc[lambda rows: rows.index.repeat(rows.y)].assign(y=1).reset_index(drop=True)


@pytest.mark.parametrize("value", [None, "y"])
def test_single_sales_are_summed_by_day(tmp_path, value):
    path = saved(tmp_path, till().sample(frac=1, random_state=0).to_csv(index=False))
    table = read_panel(path, **KEYS, value=value, repeated="sum", absent="zero")
    assert table.y.tolist() == SOLD.ravel().tolist()
    np.testing.assert_array_equal(build_panel("y", table).y, SOLD)
    np.testing.assert_array_equal(build(path, "y", **KEYS, repeated="sum", absent="zero").y, SOLD)


def test_times_of_sale_are_added_up_by_the_step_asked_for():
    sales = till()
    sales["day"] += pd.to_timedelta(np.random.default_rng(0).integers(8e4, size=len(sales)), "s")
    with refused("freq=", "repeated='sum'"):
        read_panel(sales, **KEYS)
    table = read_panel(sales, **KEYS, freq="D", repeated="sum", absent="zero")
    assert (table.y.tolist(), table.day[:40].tolist()) == (SOLD.ravel().tolist(), list(DAYS))
    months = build(sales, "y", **KEYS, freq="M", repeated="sum").y
    np.testing.assert_array_equal(months, np.add.reduceat(SOLD, [0, 31], axis=1))


def test_repeats_are_refused_or_noted_with_the_remedy():
    with refused("more than once", "repeated='sum'"):
        read_panel(till().assign(y=lambda rows: rows.index % 3), **KEYS)
    assert "repeated='sum'" in read_panel(till(), **KEYS).attrs["notes"][-1]


@pytest.mark.parametrize(("how", "first"), [("sum", 4), ("mean", 2)])
def test_only_the_outcome_is_added_up(how, first):
    sales = pd.DataFrame(
        {"item": list("aaabb"), "day": [1, 1, 2, 1, 1], "y": [1, 3, 5, np.nan, np.nan]}
    ).assign(price=[2, 3, 4, 5, 5], shelf=list("xxxzz"), clerk=list("pqppp"))
    table = read_panel(sales, **KEYS, value="y", repeated=how)
    np.testing.assert_array_equal(table.y, [first, 5, np.nan])
    assert (table.price.tolist(), table.shelf.tolist()) == ([2.5, 4, 5], list("xxz"))
    assert table.clerk.isna().tolist() == [True, False, False]
    panel = build(sales, "y ~ price", **KEYS, repeated=how)
    assert (panel.y[0, 0], panel.x[0, 0].tolist()) == (first, [2.5])


def test_zeros_run_from_a_units_first_row_to_the_tables_last_outcome():
    rows = [("a", day, 1.0) for day in range(1, 6)] + [("a", 6, np.nan), ("late", 3, 2.0)]
    rows += [("late", 5, np.nan), ("early", 1, 3.0)]
    panel = build(pd.DataFrame(rows, columns=["item", "day", "y"]), "y", **KEYS, absent="zero")
    expected = [[1] * 5, [3, 0, 0, 0, 0], [np.nan, np.nan, 2, 0, np.nan]]
    np.testing.assert_array_equal(panel.y, expected)
    assert "5 absent rows" in panel.notes[-1]


def test_other_columns_of_added_rows():
    sales = daily().assign(
        floor=lambda rows: rows.item.map(ITEMS.index),
        aisle=lambda rows: rows.item.str[0],
        holiday=lambda rows: 1 * (rows.day.dt.day == 9),
        price=lambda rows: rows.index + 1.0,
    )
    table = read_panel(sales, **KEYS, value="y", absent="zero")
    assert table.floor.tolist() == np.repeat(range(4), 40).tolist()
    assert table.aisle.tolist() == np.repeat(list("jort"), 40).tolist()
    assert table.holiday.tolist() == np.tile(DAYS.day == 9, 4).tolist()
    assert table.price.tolist() == sales.price.reindex(range(160)).ffill().tolist()
    unnamed = read_panel(sales, **KEYS, absent="zero")
    assert unnamed[["y", "floor"]].equals(table[["y", "floor"]])
    with refused("'price'", "value='y'"):
        build_panel("y ~ price", unnamed)


def test_slow_sellers_still_have_a_daily_calendar():
    sold = np.zeros((4, 40), int)
    sold[np.arange(40) % 4, np.arange(40)] = sold[:, 0] = 1
    np.testing.assert_array_equal(build(daily(sold), "y", **KEYS, absent="zero").y, sold)


def test_later_tables_are_read_as_the_data_were():
    sales = till()
    past = read_panel(sales[sales.day < DAYS[30]], **KEYS, repeated="sum", absent="zero")
    panel = Panel.from_stored(*build_panel("y", past.drop(index=5)).to_stored())
    assert np.isnan(panel.y[0, 5])
    later = sales[(sales.day >= DAYS[30]) & (sales.item != "oil")]
    expected = SOLD[:, 30:] * np.array([[1], [0], [1], [1]])
    np.testing.assert_array_equal(panel.outcomes(later, range(30, 40)), expected)
    forecast_inputs = look_ahead(panel, lags=1, columns=[], horizon=1, data=later)
    np.testing.assert_array_equal(
        forecast_inputs.panel.y[:, 6:], np.hstack([SOLD[:, 6:30], expected])
    )
    with refused("no outcome for any unit"):
        panel.outcomes(later.assign(item="other"), [30], check_ids=True)
    revised = look_ahead(panel, lags=1, columns=[], horizon=1, data=sales[sales.item == "tea"])
    np.testing.assert_array_equal(revised.panel.y[:, 6:30], SOLD[:, 6:30])


def test_future_is_neither_summed_nor_filled():
    panel = build(
        daily().assign(x=lambda r: r.index), "y ~ x", **KEYS, absent="zero", repeated="sum"
    )
    plan = pd.DataFrame({"item": ["jam", "tea"], "day": DAYS[-1] + DAYS.freq, "x": [1, 2]})
    assert look_ahead(panel, lags=1, columns=[0], horizon=1, future=plan).units.tolist() == [0, 3]
    with refused("more than once"):
        look_ahead(panel, lags=1, columns=[0], horizon=1, future=plan.assign(item="jam"))


def test_blank_cells_of_a_wide_table_are_absent_rows():
    wide = daily().pivot(index="item", columns="day", values="y")
    np.testing.assert_array_equal(build(wide, "y", **KEYS, absent="zero").y, SOLD)


def test_absent_rows_that_may_be_zeros_are_pointed_out():
    (note,) = absent_row_notes(build(daily(), "y", **KEYS))
    assert "zeros" in note
    assert "absent='zero'" in note
    assert absent_row_notes(build(daily().assign(y=lambda rows: rows.y * 2.45), "y", **KEYS))
    assert not absent_row_notes(build(daily(), "y", **KEYS, absent="zero"))
    with_zeros = read_panel(daily(), **KEYS, absent="zero").sample(frac=0.8, random_state=0)
    assert not absent_row_notes(build(pd.DataFrame(with_zeros.to_dict()), "y", **KEYS))
    for yearly in (np.arange(12) + 0.5, [1, *range(30, 41)]):
        assert not absent_row_notes(build(clean(y=yearly).drop(index=[6]), "y"))


@pytest.mark.filterwarnings("error::bgre_jax.DataWarning")
def test_fit_warns_of_absent_rows_before_sampling():
    with pytest.raises(DataWarning, match="absent='zero'"):
        fit("y", daily(), **KEYS)


@pytest.mark.parametrize("option", [{"absent": "nan"}, {"repeated": "last"}])
def test_unknown_choices(option):
    with refused(f"{next(iter(option))}=", "Use '"):
        read_panel(daily(), **KEYS, **option)
