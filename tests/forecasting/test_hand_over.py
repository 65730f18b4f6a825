"""Revisions since an older forecast, Nixtla's tables, and the workbook of every level."""

import functools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from utilsforecast import losses
from utilsforecast.data import generate_series
from utilsforecast.evaluation import evaluate
from utilsforecast.plotting import plot_series
from utilsforecast.validation import validate_format

import bgre_jax as bg
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.files.writing import write_table
from bgre_jax.studies.backtests.baselines import BASELINES
from tests.estimation.small_fits import fit_daily

NIXTLA = {"shop": "unique_id", "day": "ds", "sales": "y"}


def naive(table, horizon=2, formula="y", scale="model", **keys):
    """A forecast that needs no sampling: each unit's last value."""
    return BASELINES["naive"](build_panel(formula, table, **keys), horizon, None, 0.95, scale)


@functools.cache
def two_plans():
    """Two forecasts, a week apart. In that week shop 4 doubled, and shop 9 did not report."""
    fit, _, later = fit_daily()
    week = later.query("day < '2024-05-27' and shop != 9")
    week = week.assign(sales=week["sales"] * np.where(week["shop"] == 4, 2, 1))
    return fit.forecast(14, later), fit.forecast(14, later, data=week)


def test_revisions_set_the_shared_periods_side_by_side_and_the_most_revised_first():
    old, new = two_plans()
    table = new.revisions(old)
    both = new.to_frame().merge(old.to_frame(), on=["shop", "day"], suffixes=("", "_old"))
    both = table.merge(both, on=["shop", "day", "horizon"], validate="1:1")
    assert len(table) == len(both) == 31 * 7
    np.testing.assert_allclose(both[["old_mean", "new_mean"]], both[["mean_old", "mean"]])
    np.testing.assert_allclose(both["change"], both["mean"] - both["mean_old"])
    np.testing.assert_allclose(
        both["total_change"], both.groupby("shop")["change"].transform("sum")
    )
    assert table["total_change"].abs().is_monotonic_decreasing
    assert table[["shop", "horizon"]].head(7).to_numpy().tolist() == [[4, h] for h in range(1, 8)]
    assert table.attrs["notes"] == ("Left out 1 unit only in the older forecast.",)
    assert old.revisions(new).attrs["notes"] == ("Left out 1 unit only in this forecast.",)
    edited = old.to_frame().assign(level="Unit").query("shop != 9").drop(10)
    assert new.revisions(edited).attrs["notes"] == (
        "Left out 1 row that the older forecast lacks.",
    )


@pytest.mark.parametrize("name", ["plan.csv", "plan.parquet", "plan.xlsx", "workbook.xlsx"])
def test_the_older_forecast_may_be_a_file_of_every_level(name, tmp_path):
    (old, new), path = two_plans(), tmp_path / name
    if name == "workbook.xlsx":
        old.to_excel(path, "region")
    else:
        write_table(old.hierarchy("region").sample(frac=1, random_state=0), path)
    for level, one in new.levels("region").items():
        expected = one.revisions(old.levels("region")[level])
        assert len(expected) == 7 * {"total": 1, "region": 3, "unit": 31}[level]
        pd.testing.assert_frame_equal(one.revisions(path), expected)


def test_a_blank_label_and_a_crossed_level_are_matched(tmp_path):
    table = fit_daily()[1].assign(size=lambda rows: rows["shop"] // 20)
    table["region"] = table["region"].replace("n", None)
    old = naive(table, formula="sales", unit="shop", time="day")
    new = naive(table.assign(sales=table["sales"] + 1), formula="sales", unit="shop", time="day")
    old.to_excel(path := tmp_path / "plan.xlsx", by := ["region", ["region", "size"]])
    for one in new.levels(by).values():
        found = one.revisions(path)["change"]
        np.testing.assert_allclose(np.sort(found), np.sort(one.subjects.sizes.repeat(2)))


def test_forecasts_that_cannot_be_compared_are_refused():
    (old, new), keys = two_plans(), {"unit": "shop", "time": "day"}
    plan, past = old.to_frame(), fit_daily()[1]
    logs, undone = (naive(past, 2, "log(sales)", scale, **keys) for scale in ("model", "original"))
    for ours, older, message in [
        (new, old.aggregate("region"), "forecasts 'sales' by 'region', and this 'sales' by 'shop'"),
        (new, old.aggregate("shop", cumulative=True), "Running totals"),
        (new.aggregate(), plan, "several rows for"),
        (new.aggregate("region"), old.hierarchy(), "no column 'region'"),
        (new.aggregate("shop"), old.hierarchy().query("level == 'total'"), "no rows of the level"),
        (new, plan.query("horizon <= 7"), "share no period: `older` has 2024-05-20"),
        (new, plan.assign(shop=plan["shop"] + 100), "No id in `older`"),
        (new, plan.drop(columns="mean"), "no column 'mean'"),
        (new, plan.assign(mean="high"), "'high'"),
        (new, fit_daily()[0], "Cannot read `older` from a Fit"),
        (logs, undone, "same outcome, scale"),
        (logs, undone.to_frame(), 'seems to be on the original scale.*scale="original"'),
        (undone, logs.to_frame(), 'seems to be in logarithms.*scale="model"'),
    ]:
        with pytest.raises(bg.InputError, match=message):
            ours.revisions(older)


def test_utilsforecast_scores_and_plots_ours_beside_its_own():
    _, past, later = fit_daily()
    past, later = past.rename(columns=NIXTLA), later.rename(columns=NIXTLA)
    forecast = bg.fit("y ~ promotion", past).forecast(28, later.drop(columns="y"))
    table = forecast.to_nixtla(level=[95, 80])
    ends = ["BGRE-lo-80", "BGRE-hi-80", "BGRE-lo-95", "BGRE-hi-95"]
    assert list(table) == ["unique_id", "ds", "BGRE", *ends]
    quantiles = forecast.quantiles([0.1, 0.9, 0.025, 0.975]).iloc[:, 3:]
    np.testing.assert_allclose(table[ends], quantiles, rtol=1e-6)

    rival = naive(past, 28).to_nixtla(name="Naive")
    both = later[["unique_id", "ds", "y"]].merge(table).merge(rival)
    assert len(both) == 32 * 28
    metrics = [losses.mse, losses.coverage, losses.scaled_crps]
    scores = evaluate(both, metrics, level=[80, 95], agg_fn="mean").set_index("metric")
    assert scores.at["mse", "BGRE"] == pytest.approx(forecast.score(later)["rmsfe"] ** 2)
    assert scores.at["coverage_level80", "BGRE"] == pytest.approx(0.8, abs=0.07)
    assert scores.at["scaled_crps", "BGRE"] < 0.5 * scores.at["scaled_crps", "Naive"]
    axes = plot_series(past, table.merge(rival), ids=[3], level=[80]).axes[0]
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    np.testing.assert_array_equal(drawn["BGRE"][-28:], table.query("unique_id == 3")["BGRE"])
    assert (set(drawn), len(axes.collections)) == ({"y", "BGRE", "Naive"}, 2)


@pytest.mark.parametrize("engine", ["pandas", "polars"])
def test_a_table_that_utilsforecast_makes_is_read_as_it_is(engine):
    options = {"n_static_features": 1, "equal_ends": True, "min_length": 20, "max_length": 30}
    table = generate_series(3, engine=engine, **options)
    found = naive(table).to_nixtla(level=None)
    table = table if engine == "pandas" else table.to_pandas()
    last = table.groupby("unique_id", observed=True).last().reset_index()
    assert found["BGRE"].tolist()[::2] == pytest.approx(last["y"].tolist())
    assert len(found.merge(last.assign(ds=last["ds"] + pd.Timedelta(days=2)))) == 3
    assert list(bg.read_panel(table)) == list(table)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["2019-01-29", "2019-01-30", "2019-01-31"], pd.Timestamp("2019-02-01")),
        (["2019Q2", "2019Q3", "2019Q4"], pd.Timestamp("2020-01-01")),
        (pd.period_range("2019-01", periods=3, freq="M"), pd.Timestamp("2019-04-01")),
        (pd.date_range("2019-01-31", periods=3, freq="ME"), pd.Timestamp("2019-04-30")),
        (["2020-W51", "2020-W52", "2020-W53"], pd.Timestamp("2021-01-04")),
        ([f"2019-01-05T0{hour}:00+01:00" for hour in "123"], pd.Timestamp("2019-01-05 03:00Z")),
        ([45292, 45293, 45294], pd.Timestamp("2024-01-04")),
        ([2001, 2002, 2003], 2004),
    ],
)
def test_ds_is_a_timestamp_or_a_number_however_the_data_spell_it(times, following):
    table = pd.DataFrame({"ds": times, "unique_id": "a", "y": [1.0, 3.0, 2.0]})
    found = naive(table, 1).to_nixtla()
    validate_format(found, target_col="BGRE")
    assert found["ds"].tolist() == [following]


def test_units_that_end_apart_keep_their_own_periods():
    fit, _, later = fit_daily()
    week = later.query("day < '2024-05-27' and (shop != 9 or day < '2024-05-23')")
    own = fit.forecast(10, later, data=week, origin="own")
    assert own.to_nixtla()["ds"].equals(own.to_frame()["day"].rename("ds"))
    assert own.to_nixtla().query("unique_id == 9")["ds"].min() == pd.Timestamp("2024-05-23")
    shared = own.revisions(two_plans()[0]).groupby("shop").size()
    assert (shared[8], shared[9]) == (7, 10)


def test_ids_are_joined_and_a_logarithm_is_undone():
    past = fit_daily()[1]
    forecast = naive(past, 1, "log(sales)", unit=["region", "shop"], time="day")
    table, undone = forecast.to_nixtla(50), forecast.in_own_units()
    assert table["unique_id"].tolist()[:2] == ["n/3", "n/6"]
    np.testing.assert_allclose(table["BGRE"], undone.to_frame()["mean"])
    assert undone.aggregate("region").to_nixtla()["unique_id"].tolist() == ["n", "s", "w"]
    assert undone.aggregate().to_nixtla()["unique_id"].tolist() == ["total"]
    for options, message in [({"level": 0.8}, "give 80"), ({"name": "ds"}, "cannot name")]:
        with pytest.raises(bg.InputError, match=message):
            forecast.to_nixtla(**options)


def test_nixtlas_names_are_assumed_only_where_they_are_columns():
    wide = fit_daily()[1].pivot(index="day", columns="shop", values="sales").reset_index()
    for keys in {}, {"time": "day"}:
        with pytest.raises(bg.InputError, match="The columns are 'day', '1'"):
            bg.read_panel(wide, **keys)


def test_one_workbook_holds_every_level(tmp_path):
    (old, new), path = two_plans(), tmp_path / "plan.xlsx"
    new.to_excel(path, "region", older=old)
    book = pd.read_excel(path, sheet_name=None, engine="calamine")
    levels = ["total", "region", "unit"]
    assert list(book) == ["whole horizon", *levels, "revisions", "skipped", "notes"]
    for name in levels:
        rows = new.hierarchy("region").query("level == @name").reset_index(drop=True)
        pd.testing.assert_frame_equal(book[name], rows[list(book[name])], check_dtype=False)
    assert list(book["region"])[:2] == ["region", "day"]
    assert book["region"].groupby("region")["missing"].max().to_dict() == {"n": 1, "s": 0, "w": 0}
    sums = book["whole horizon"]
    assert sums["level"].value_counts()[levels].tolist() == [1, 3, 31]
    np.testing.assert_allclose(sums.groupby("level")["mean"].sum(), new.to_frame()["mean"].sum())
    pd.testing.assert_frame_equal(book["revisions"], new.revisions(old), check_dtype=False)
    assert book["skipped"]["shop"].tolist() == [9]
    assert "27 May 2024 \u2013 9 Jun 2024" in book["notes"]["note"][0]
    sheet = openpyxl.load_workbook(path)["total"]
    assert (sheet.freeze_panes, sheet["A2"].number_format) == ("A2", "yyyy-mm-dd")
    assert sheet.column_dimensions["A"].width > len("2024-05-27")
    with pytest.raises(bg.InputError, match=r"End its name in \.xlsx"):
        new.to_excel(tmp_path / "plan.csv")


@pytest.mark.parametrize("kind", ["amount", "count", "logarithm", "difference"])
def test_the_whole_horizon_is_the_last_running_total(kind, tmp_path):
    fit, past, later = fit_daily()
    if kind == "count":
        counts = past.assign(sales=past["sales"] // 8000)
        fit = bg.fit("sales ~ promotion", counts, unit="shop", time="day")
    forecast = fit.forecast(3, later)
    if kind == "logarithm":
        forecast = naive(past, 3, "log1p(sales)", unit="shop", time="day")
    if kind == "difference":
        forecast = fit.forecast(3, later.assign(promotion=1)).difference(forecast)
    forecast = forecast.select([1, 2, 4])
    forecast.to_excel(tmp_path / "plan.xlsx", "region")
    running = forecast.in_own_units().hierarchy("region", cumulative=True).query("horizon == 3")
    sums = pd.read_excel(tmp_path / "plan.xlsx", engine="calamine")
    numbers = ["mean", "median", "sd", "lower", "upper", "units"]
    np.testing.assert_allclose(sums[numbers], running[numbers], 1e-3)


def test_any_column_can_name_a_sheet_and_its_labels_stay_text(tmp_path):
    names = ["Notes", "History", "a/b: [c]?" * 5, "a/b: [c]?" * 6]
    table = fit_daily()[1].assign(**dict.fromkeys(names, "=1+1"))
    naive(table, 1, "sales", unit="shop", time="day").to_excel(tmp_path / "plan.xlsx", names)
    sheets = openpyxl.load_workbook(tmp_path / "plan.xlsx").worksheets[1:5]
    assert [sheet["A1"].value for sheet in sheets] == names
    assert {(sheet["A2"].value, sheet["A2"].data_type) for sheet in sheets} == {("=1+1", "s")}
