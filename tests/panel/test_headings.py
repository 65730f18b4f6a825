"""Headings that differ from the names asked for in case, spaces or underscores."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bgre_jax import read_panel
from tests.panel.tables import FIRMS, YEARS, X, Y, assert_clean, build, clean, refused, saved

SHOUTED = clean().rename(columns=str.upper)
TOOK = "took column 'FIRM' for 'firm', 'YEAR' for 'year', 'Y' for 'y', 'X' for 'x'."


@pytest.mark.parametrize(
    "content",
    [
        SHOUTED.to_csv(index=False),
        SHOUTED.to_csv(index=False, sep=";", decimal=","),
        SHOUTED.to_json(orient="records"),
    ],
)
def test_another_case_is_taken_with_a_note(tmp_path, content):
    panel = build(saved(tmp_path, content))
    assert_clean(panel, TOOK)
    assert (panel.unit_names, panel.time_names, panel.terms) == (("firm",), ("year",), ("x",))


def test_tables_in_memory_are_left_as_they_were():
    for table in (SHOUTED, SHOUTED.set_index(["FIRM", "YEAR"]), SHOUTED.rename(index=str)):
        before = table.copy()
        assert_clean(build(table), TOOK)
        pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("heading", ["Net Sales", " net  sales ", "NET_SALES"])
def test_spaces_and_underscores(heading):
    assert_clean(build(clean().rename(columns={"y": heading}), "net_sales"), "for 'net_sales'")


def test_titles_totals_and_sheets_are_still_told_from_the_table(tmp_path):
    text = f"Y,by,firm\n\n{SHOUTED.to_csv(index=False)}Total,,9,9\n"
    assert_clean(build(saved(tmp_path, text)), TOOK, "1 title row", "1 row of remarks")
    with pd.ExcelWriter(path := tmp_path / "book.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"firm": FIRMS, "y": "a", "x": "b"}).to_excel(book, sheet_name="Notes")
        SHOUTED.to_excel(book, sheet_name="Data", index=False)
    assert_clean(build(path), TOOK, "'Data'")


def test_stata_labels_follow_their_column(tmp_path):
    labels = {"X": {0: "no", 1: "yes"}, "YEAR": {year: f"wave {year}" for year in YEARS}}
    frame = SHOUTED.assign(X=[0, 1, 1] * 4)
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_value_labels=labels)
    panel = build(path, "x")
    assert panel.periods(panel.steps).tolist() == YEARS
    np.testing.assert_array_equal(panel.y.ravel(), frame["X"])


def test_an_exact_name_comes_first(tmp_path):
    assert_clean(build(clean(Y=0.0)))
    labelled = f"Firm,Year,Y,X\n{clean().to_csv(index=False)}"
    assert_clean(build(saved(tmp_path, labelled)), "1 title row")


def test_a_match_that_could_go_two_ways_is_refused():
    with refused("no column 'sales'", "'Sales'", "'SALES'"):
        build(clean(Sales=Y.ravel(), SALES=X.ravel()), "sales")
    with refused("no column 'X'"):
        build(clean(), "y ~ x + X")
    with refused("no column 'a_b'"):
        build(clean(A_B=X.ravel()), "y ~ a_b + A_b")


def test_wide_tables():
    stubs = SHOUTED.pivot(index="FIRM", columns="YEAR").reset_index()
    assert_clean(build(stubs), "'FIRM' for 'firm'", "'Y' for 'y', 'X' for 'x'")
    units_across = pd.DataFrame(Y.T, columns=["X", "Y", "Z"]).assign(Year=YEARS)
    panel = build(units_across, "y")
    assert panel.units.tolist() == ["X", "Y", "Z"]
    np.testing.assert_array_equal(panel.y, Y)


def test_a_year_column_does_not_hide_periods_across():
    wide = pd.DataFrame(Y, columns=YEARS).assign(firm=FIRMS, Year=[1901, 1950, 1987])
    assert_clean(build(wide, "y"), "1 other column of the wide table: 'Year'")
    long = SHOUTED.assign(staff2010=1, staff2015=2)
    assert_clean(build(long), TOOK)
    assert read_panel(long, unit="firm", time="year")["Y"].tolist() == Y.ravel().tolist()


def test_other_tables_are_matched_too():
    panel = build(clean())
    np.testing.assert_array_equal(panel.outcomes(SHOUTED, panel.steps), Y)
    groups = panel.unit_table(pd.DataFrame({"Firm": FIRMS[::-1], "group": [3, 2, 1]}))
    assert groups["group"].tolist() == [1, 2, 3]
    assert list(read_panel(SHOUTED, unit="firm", time="year")) == ["firm", "year", "Y", "X"]
