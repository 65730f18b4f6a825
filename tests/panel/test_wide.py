"""Reshaping wide tables to long."""

import numpy as np
import pandas as pd
import pytest

from bgre_jax import read_panel
from tests.panel.tables import FIRMS, YEARS, X, Y, assert_clean, build, clean, refused, saved


def across(values, heading="{}", **columns):
    block = pd.DataFrame(values, columns=[heading.format(year) for year in YEARS])
    return pd.concat([pd.DataFrame({"firm": FIRMS, **columns}), block], axis=1)


@pytest.mark.parametrize("heading", ["{}", "X{}", "{0} [YR{0}]", "y{}", "y_{}", "{}_y"])
def test_periods_across(tmp_path, heading):
    assert_clean(build(across(Y, heading), "y"))
    assert_clean(build(saved(tmp_path, across(Y, heading).to_csv(index=False)), "y"))


def test_quarters_across():
    wide = across(Y).set_axis(["firm", "2019Q3", "2019Q4", "2020Q1", "2020Q2"], axis=1)
    long = read_panel(wide, unit="firm", time="quarter", value="sales")
    assert long.iloc[2].to_dict() == {"firm": "Acme", "quarter": "2020Q1", "sales": 3.0}


def test_stubs(tmp_path):
    wide = across(Y, "y{}", sector=list("aab")).merge(across(X, "x_{}"))
    assert_clean(build(saved(tmp_path, wide.to_csv(index=False))), "1 other column")
    assert build(wide, "y ~ C(sector)").labels["sector"].tolist() == list("aab")
    assert read_panel(wide, unit="firm", time="year").columns.tolist() == list(clean())


def test_pivoted_frames():
    assert_clean(build(clean().pivot(index="firm", columns="year", values="y"), "y"))
    assert_clean(build(clean().pivot(index="year", columns="firm", values="y"), "y"))
    assert_clean(build(clean().pivot(index="firm", columns="year")))


def test_units_across(tmp_path):
    wide = pd.DataFrame(Y.T, columns=FIRMS).assign(year=YEARS, Gone=np.nan, remark="final")
    path = saved(tmp_path, wide.to_csv(index=False))
    assert_clean(build(path, "y"), "1 empty unit: 'Gone'", "1 other column")


def test_several_indicators(tmp_path):
    wide = pd.concat([across(Y, Series="y"), across(X, Series="x"), across(X, Series="z")])
    path = saved(tmp_path, wide.to_csv(index=False))
    assert_clean(build(path))
    assert read_panel(path, unit="firm", time="year").columns.tolist() == [*clean(), "z"]
    with refused("no column 'w'", "'z'"):
        build(path, "w")


def test_rows_told_apart_by_another_column():
    wide = pd.concat([across(Y, sex="f"), across(X, sex="m")])
    with refused("'sex'", "unit="):
        build(wide, "y")
    assert build(wide, "y", unit=["firm", "sex"]).y.shape == (6, 4)


def test_what_is_left_out_is_noted(tmp_path):
    wide = across(Y, region="west").assign(**{"2020": ".."})
    wide.loc[3] = pd.Series({"firm": "Gone"})
    panel = build(saved(tmp_path, wide.to_csv(index=False)), "y")
    assert_clean(panel, "1 empty unit: 'Gone'", "1 empty period: 2020", "'region'")


def test_text_and_repeats_in_a_wide_table(tmp_path):
    text = across(Y).to_csv(index=False)
    with refused("'<5' (line 3)"):
        build(saved(tmp_path, text.replace("11.25", "<5")), "y")
    with refused("'2018' occurs twice"):
        build(saved(tmp_path, text.replace("2017", "2018")), "y")


def test_a_blank_corner(tmp_path):
    wide = pd.DataFrame(Y, FIRMS, YEARS)
    for frame in (wide, wide.T):
        assert_clean(build(frame, "y") if frame is wide else build(frame.rename_axis("year"), "y"))
        assert_clean(build(saved(tmp_path, frame.to_csv()), "y"))
    with refused("no column 'company'"):
        read_panel(saved(tmp_path, clean().to_csv()), unit="company", time="period")


def test_totals_are_not_units():
    wide = pd.DataFrame([*Y, Y.sum(axis=0)], [*FIRMS, "Total"], YEARS)
    assert_clean(build(wide, "y"), "totals")
    assert_clean(build(wide.T.rename_axis("year"), "y"), "'Total'")


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("firm\\time", "{}"), ("freq,firm,unit\\TIME_PERIOD", "A,{},EUR"), ("firm,s\\year", "{},T")],
)
def test_packed_keys(tmp_path, heading, cell):
    wide = across(Y).assign(firm=list(map(cell.format, FIRMS))).rename(columns={"firm": heading})
    notes = ["other column"] * ("," in heading)
    assert_clean(build(saved(tmp_path, wide.to_csv(index=False, sep="\t")), "y"), *notes)
    assert_clean(build(wide, "y"), *notes)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_footer_of_labelled_lines(tmp_path, suffix):
    footer = [[], ["Compiled by", "An office"], ["Edition:", 2020], ["p", "provisional"]]
    for frame in (across(Y), clean()):
        rows = [list(frame), *frame.to_numpy().tolist(), *footer]
        if suffix == "csv":
            path = saved(tmp_path, "\n".join(",".join(map(str, row)) for row in rows))
        else:
            sheet = pd.DataFrame([dict(enumerate(row)) for row in rows])
            sheet.to_excel(path := tmp_path / "a.xlsx", header=False, index=False)
        assert_clean(build(path, "y"), "3 rows of remarks")


def test_the_columns_that_tell_rows_apart_are_named():
    parts = [(name, sex, age) for name in "yx" for sex in "fm" for age in ("old", "young")]
    wide = pd.concat(
        across(Y + at, Item=name, sex=sex, age=age) for at, (name, sex, age) in enumerate(parts)
    )
    with refused("column 'sex' with 'age' tells"):
        build(wide)
    with refused("column 'age' tells"):
        build(wide, unit=["firm", "sex"])
    with refused("column 'sex' tells"):
        build(pd.concat([across(Y, "y{}", sex="f"), across(X, "y{}", sex="m")]), "y")


@pytest.mark.parametrize("heading", ["d_{}", "Week {}", "t{}"])
def test_numbered_columns_are_periods(heading):
    wide = across(Y).set_axis(["firm", *map(heading.format, range(8, 12))], axis=1)
    panel = build(wide, "y")
    np.testing.assert_array_equal(panel.y, Y)
    assert panel.periods([4])[0] == 12
    assert read_panel(wide, unit="firm", time="day", value="y").y.tolist() == Y.ravel().tolist()
    later = pd.DataFrame({"firm": FIRMS, heading.format(12): [1, 2, 3]})
    assert panel.outcomes(later, [4]).ravel().tolist() == [1, 2, 3]
    with refused("no column 'date'"):
        build(clean(z1=1, z2=2, z3=3), time="date")
