"""The `Panel`: duplicate rows, side tables, windows, storage and the estimation sample."""

import json

import numpy as np
import pandas as pd
import pytest

from bgre_jax._runtime import checks as _memory
from bgre_jax.panel import Panel
from bgre_jax.panel.sample import select_sample
from tests.panel.tables import FIRMS, X, Y, assert_clean, build, clean, refused, saved

NAN = np.nan


def test_identical_rows_are_noted():
    assert_clean(build(pd.concat([clean(), clean().iloc[:2]])), "2 duplicate rows")


def test_conflicting_rows_name_the_column_that_tells_them_apart():
    frame = pd.concat([clean(purpose="work"), clean(purpose="play", y=Y.ravel() + 1)])
    with refused("'Acme' 2016", "'purpose'", "unit="):
        build(frame)
    panel = build(frame, unit=["firm", "purpose"])
    assert panel.units[:2].tolist() == [("Acme", "play"), ("Acme", "work")]
    assert panel.locate_units([("NA", "work"), ("NA", "rest")]).tolist() == [5, -1]


def test_rows_without_keys_are_noted(tmp_path):
    text = clean().to_csv(index=False) + ",2019,1,1\nAcme,,1,1\nOnly,NA,1,1\n"
    assert_clean(build(saved(tmp_path, text)), "3 rows of the data without a unit or a period")


def test_output_names_are_refused_as_keys():
    with refused("'group'", "Rename"):
        build(clean().rename(columns={"firm": "group"}), unit="group")


def test_memory_is_checked_before_it_is_taken(monkeypatch):
    monkeypatch.setattr(_memory, "machine_bytes", lambda: 100)
    with refused("3 units, 4 periods", "memory"):
        build(clean())


def test_labels_and_latest():
    frame = clean(sector=np.repeat(["a", None, "b"], 4), size=[1, 1, 2, NAN] + [3] * 8)
    frame.loc[0, "sector"] = None
    panel = build(frame, keep=["size"])
    assert panel.labels.columns.tolist() == ["sector"]
    assert panel.labels["sector"].fillna("?").tolist() == ["a", "?", "b"]
    latest, changed = panel.latest("size")
    assert (latest.to_dict(), changed) == (dict(zip(FIRMS, [2, 3, 3], strict=True)), 1)
    assert panel.window(0, 1).latest("size")[1] == 0
    with refused("no column 'sise'", "'size'"):
        panel.latest("sise")


def test_numbers_and_text_find_each_other_where_unambiguous():
    numbered = build(clean(firm=np.repeat([7, 8, 9], 4)))
    assert numbered.locate_units(["7", 9.0, "008", "x"]).tolist() == [0, 2, 1, -1]
    assert numbered.locate_units(["7", "007"]).tolist() == [0, -1]
    padded = build(clean(firm=np.repeat(["007", "08", "8"], 4)))
    assert padded.locate_units([7, 8]).tolist() == [0, 2]
    assert padded.locate_units(["7"]).tolist() == [-1]


def test_unit_tables(tmp_path):
    panel = build(clean())
    series = pd.Series({"NA": "b", "Acme": "a", "Zed": "c"}, name="club")
    frame = series.rename_axis("firm").reset_index()
    for source in (series, series.to_frame(), frame, saved(tmp_path, frame.to_csv(sep=";"))):
        table = panel.unit_table(source)
        assert table["club"].fillna("?").to_dict() == dict(zip(FIRMS, "a?b", strict=True))
        assert (table.attrs["listed"], table.attrs["unknown"]) == ((0, 2), ("Zed",))
    assert panel.unit_table(saved(tmp_path, "firm\nNA\n")).attrs["listed"] == (2,)
    with refused("twice"):
        panel.unit_table(pd.Series([1, 2], ["NA", "NA"]))
    with refused("no column 'firm'"):  # Row numbers are not ids.
        build(clean(firm=np.repeat([1, 2, 3], 4))).unit_table(pd.Series(list("abc")))


def test_outcomes_match_by_unit_and_period(tmp_path):
    actual = "year,x,firm\n2021,4,NA\n2020,3,Zed\n2020,2,Acme\n2019,0,Acme\n"
    expected = [[2, NAN], [NAN, NAN], [NAN, 4]]
    path = saved(tmp_path, actual)
    np.testing.assert_array_equal(build(clean(), "log(x)").outcomes(path, [4, 5]), np.log(expected))
    change = build(clean(), "diff(x)").outcomes(pd.read_csv(path).iloc[[2]], [4])
    assert change[0, 0] == 2 - X[0, -1]
    with refused("no column 'y' in `actual`"):
        build(clean()).outcomes(path, [4])


def test_a_window_learns_nothing_from_later_rows():
    frame, formula = clean(s=list("abac") * 3), "y ~ scale(x) + s"
    window, direct = (
        build(frame, formula).window(1, 2),
        build(frame.query("2016 < year < 2019"), formula),
    )
    assert window.terms == direct.terms == ("scale(x)", "s[T.b]")
    assert window.steps.tolist() == [1, 2]
    np.testing.assert_array_equal(window.x, direct.x)
    assert np.isnan(build(frame, "y ~ lag(x)").window(1, 2).x[:, 0]).all()
    with refused("No rows"):
        direct.window(7, 9)


def test_raw_rows():
    panel = build(clean(s=list("abac") * 3), "y ~ x + s")
    expected = clean(s=list("abac") * 3).query("year == 2019").reset_index(drop=True)
    pd.testing.assert_frame_equal(panel.raw_rows(3, 3), expected)


@pytest.mark.parametrize(
    "ids",
    [
        [3, 1, 2],
        [0.5, 1.5, 2.5],
        ["a/b", "nul\0", "\N{SNOWMAN}"],
        [1, "b", 2.5],
        list(pd.date_range("2019", periods=3, tz="Asia/Tokyo")),
    ],
)
def test_stored_panels_come_back_exactly(ids):
    frame = clean(firm=pd.Series(ids).repeat(4).array, s=list("abac") * 3, part="p", flag=True)
    frame = frame.assign(founded=pd.Timestamp("1990-01-01"), note=["n"] * 4 + [None] * 8, n=3)
    panel = build(frame, "y ~ poly(x, 2) * s + bs(x, 4) + cr(x, 3)", ["firm", "part"], na=-9)
    arrays, meta = panel.to_stored()
    assert all(array.dtype.kind in "iuf" for array in arrays.values())
    again = Panel.from_stored(arrays, json.loads(json.dumps(meta, allow_nan=False)))
    np.testing.assert_array_equal(again.x, panel.x)
    pd.testing.assert_frame_equal(again.labels, panel.labels)
    pd.testing.assert_frame_equal(again.raw_rows(0, 3), panel.raw_rows(0, 3))
    assert (again.terms, again.options) == (panel.terms, panel.options)


def test_a_stored_formula_is_checked_again():
    arrays, meta = build(clean()).to_stored()
    with refused("not allowed"):
        Panel.from_stored(arrays, meta | {"formula": "y ~ eval('1')"})
    with refused("damaged"):
        Panel.from_stored({}, meta)


def longer(**columns):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"firm": np.arange(60) // 6, "year": np.arange(60) % 6})
    return frame.assign(y=rng.normal(size=60), x=rng.normal(size=60)).assign(**columns)


def test_rows_lost_are_counted_by_cause():
    frame = longer().drop(index=[2, *range(55, 60)])
    frame.loc[8, "y"] = frame.loc[15, "x"] = NAN
    sample = select_sample(build(frame), lags=1)
    assert sample.rows[:3].astype(int).tolist() == [[0, 1, 0, 0, 1, 1]] * 2 + [[0, 1, 1, 0, 1, 1]]
    for phrase in (
        "1 row with a missing outcome",
        "2 rows after a gap",
        "1 row with a missing reg",
    ):
        assert phrase in sample.notes[0]
    assert "1 unit too short" in sample.notes[1]
    assert select_sample(build(longer(), "y ~ lag(x, 2)"), lags=1).notes == ()


@pytest.mark.parametrize("lags", [0, 1, 2, 3])
def test_usable_rows_against_a_loop(lags):
    frame = longer(year=np.tile([0, 1, 2, 3, 5, 6], 10)).sample(52, random_state=0)
    panel, present = build(frame), set(zip(frame.firm, frame.year, strict=True))
    expected = [
        [all((unit, step - k) in present for k in range(lags + 1)) for step in panel.steps]
        for unit in panel.units
    ]
    assert select_sample(panel, lags=lags).rows.tolist() == expected


def test_refused_samples():
    with refused("at least 2"):
        select_sample(build(longer().iloc[:7]), lags=1)
    with refused("at least 2"):
        select_sample(build(longer()), lags=6)
    with refused("the limit is 2,000"):
        select_sample(build(longer()), lags=2001)
    for y in (3.0, np.arange(60) // 6):
        with refused("constant"):
            select_sample(build(longer(y=y)), lags=1)
    with refused("Rescale"):
        select_sample(build(longer(x=lambda f: f.x * 1e200)), lags=1)
    assert select_sample(build(longer(y=lambda f: f.y * (f.firm > 0))), lags=1).rows[0].any()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_redundant_regressors_are_dropped_at_any_scale(scale):
    frame = longer(
        one=scale, twice=lambda f: (2 * f.x + 5) * scale, near=lambda f: f.x + 1e-4 * f.x**2
    )
    sample = select_sample(build(frame, "y ~ one + x + twice + near + lag(y)"), lags=1)
    assert sample.columns.tolist() == [1, 3]
    assert "'one': constant" in sample.notes[0]
    assert "'twice', 'lag(y)': collinear" in sample.notes[1]


@pytest.mark.parametrize(
    ("units", "periods", "kept"),
    [(0, 0, [0, 1, 2, 3]), (1, 0, [0, 2, 3]), (0, 1, [0, 1, 3]), (1, 1, [0])],
)
def test_effects_absorb_fixed_regressors(units, periods, kept):
    frame = longer(
        size=lambda f: f.firm**2, rate=lambda f: f.year**2, age=lambda f: f.year - f.firm
    )
    panel = build(frame.sample(45, random_state=1), "y ~ x + size + rate + age")
    sample = select_sample(panel, lags=0, absorb_units=units, absorb_periods=periods)
    assert sample.columns.tolist() == kept
