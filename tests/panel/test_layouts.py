"""Headers of two rows, titles above them, and rows of codes below them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bgre_jax import read_panel
from tests.panel.tables import FIRMS, YEARS, X, Y, assert_clean, build, clean, refused, saved

SHOPS = ["east", "north", "west"]
PARTS = {
    "quarters": (["Q1", "Q2", "Q3", "Q4"], "2022Q1"),
    "numbers": ([1, 2, 3, 4], "2022Q1"),
    "roman": (["I", "II", "III", "IV"], "2022Q1"),
    "ordinals": (["1st quarter", "2nd quarter", "3rd quarter", "4th quarter"], "2022Q1"),
    "german quarters": ([f"{k}. Quartal" for k in (1, 2, 3, 4)], "2022Q1"),
    "french quarters": (["T1", "T2", "T3", "T4"], "2022Q1"),
    "ranges": (["Jan-Mar", "Apr-Jun", "Jul-Sep", "Oct-Dec"], "2022Q1"),
    "halves": (["H1", "H2"], "2022H1"),
    "months": (pd.date_range("2020", periods=12, freq="MS").strftime("%b").tolist(), "2022-01"),
    "numbered months": (list(range(1, 13)), "2022-01"),
    "german months": (
        ["Jan", "Feb", "Mrz", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"],
        "2022-01",
    ),
}


def page(folder, rows, suffix="csv", sep=","):
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(path := folder / "page.xlsx")
        return path
    path = saved(folder, "".join(sep.join(map(str, row)) + "\n" for row in rows))
    return pd.read_csv(path) if suffix == "frame" else path


def stacked(parts, repeat=False):
    """The years 2020 and 2021, their parts, and whole values that could pass for parts."""
    years = [year if repeat or not at else "" for year in (2020, 2021) for at in range(len(parts))]
    return years, parts * 2, np.random.default_rng(1).integers(1, 13, (3, len(years)))


def assert_holds(panel, values, following):
    assert panel.units.tolist() == SHOPS
    np.testing.assert_array_equal(panel.y, values)
    assert panel.step_of(following) == values.shape[1]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "frame"])
@pytest.mark.parametrize("name", PARTS)
def test_years_over_their_parts(tmp_path, name, suffix):
    years, parts, values = stacked(PARTS[name][0])
    rows = [["firm", *years], ["", *parts], *([s, *v] for s, v in zip(SHOPS, values, strict=True))]
    assert_holds(build(page(tmp_path, rows, suffix), "y"), values, PARTS[name][1])


@pytest.mark.parametrize("corner", [("firm", ""), ("", "firm"), ("", ""), ("year", "firm")])
@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("title", [[], [["Sales"]]])
def test_any_arrangement_of_two_rows(tmp_path, corner, repeat, order, title):
    years, parts, values = stacked(PARTS["quarters"][0], repeat)
    header = [[name, *row] for name, row in zip(corner, [years, parts][::order], strict=True)]
    rows = [*title, *header, *([s, *v] for s, v in zip(SHOPS, values, strict=True))]
    panel = build(page(tmp_path, rows), "y")
    assert_holds(panel, values, "2022Q1")
    assert len(panel.notes) == len(title)


def test_part_years_totals_and_a_short_row_of_years(tmp_path):
    text = "firm,2020,,,2021\n,Q3,Q4,Total,Q1,Q2\n" + "".join(
        f"{shop},{k},2,{k + 2},3,4\n" for k, shop in enumerate(SHOPS)
    )
    panel = build(saved(tmp_path, text), "y")
    assert_holds(panel, np.array([[k, 2, 3, 4] for k in range(3)]), "2021Q3")
    assert "'Total 2020'" in panel.notes[0]


def test_years_with_variables(tmp_path):
    by_variable = [["firm", "y", "", "", "", "x", "", "", ""], ["", *YEARS, *YEARS]]
    by_year = [["firm", *(cell for year in YEARS for cell in (year, ""))], ["", *"yx" * 4]]
    for header, values in [(by_variable, np.hstack([Y, X])), (by_year, np.dstack([Y, X]))]:
        body = [[firm, *row.ravel()] for firm, row in zip(FIRMS, values, strict=True)]
        assert_clean(build(page(tmp_path, header + body)))


def test_numbers_without_a_heading_are_not_dropped(tmp_path):
    with refused("Column 3", "no heading"):
        build(saved(tmp_path, "firm,2020,,2021,\na,1.5,2.5,3.5,4.5\nb,2.5,3.5,4.5,5.5\n"), "y")


def test_years_that_stand_over_a_later_part_are_refused(tmp_path):
    text = "firm,,2020,,,,2021,,\n,Q1,Q2,Q3,Q4,Q1,Q2,Q3,Q4\n" + "a,1,2,3,4,5,6,7,8\n" * 2
    with refused("no heading"):
        build(saved(tmp_path, text), "y")


def test_a_first_row_of_data_is_not_a_header(tmp_path):
    panel = build(saved(tmp_path, "year,1,2,3\n2019,,,\n2020,4,5,6\n2021,7,8,9\n"), "y")
    assert panel.y.tolist() == [[4, 7], [5, 8], [6, 9]]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "frame"])
@pytest.mark.parametrize("name", ["quarters", "roman", "german months"])
def test_a_year_written_once_beside_its_parts(tmp_path, name, suffix):
    (years, parts, values), following = stacked(PARTS[name][0]), PARTS[name][1]
    across = [list(row) for row in zip(years, parts, *values, strict=True)]
    path = page(tmp_path, [["year", "part", *SHOPS], *across], suffix)
    assert_holds(build(path, "y", time=["year", "part"]), values, following)
    assert_holds(build(path, "y"), values, following)
    long = [
        ["" if at else shop, years[at], parts[at], value]
        for shop, row in zip(SHOPS, values, strict=True)
        for at, value in enumerate(row)
    ]
    path = page(tmp_path, [["firm", "year", "part", "y"], *long], suffix)
    assert_holds(build(path, "y", time=["year", "part"]), values, following)


@pytest.mark.parametrize("own_row", [False, True])
@pytest.mark.parametrize("name", ["quarters", "german months"])
def test_a_year_written_once_above_its_parts(tmp_path, name, own_row):
    years, parts, values = stacked(PARTS[name][0])
    rows = [["year", *SHOPS]]
    for year, part, *cells in zip(years, parts, *values, strict=True):
        rows += [[year, "", "", ""]] * bool(year and own_row)
        rows.append([part if own_row else f"{year} {part}", *cells])
    assert_holds(build(page(tmp_path, rows), "y"), values, PARTS[name][1])


@pytest.mark.parametrize("name", ["quarters", "roman", "months", "german months"])
def test_years_down_and_their_parts_across(tmp_path, name):
    parts, following = PARTS[name]
    values = stacked(parts)[2]
    rows = [
        [shop, year, *half, sum(half)]
        for shop, row in zip(SHOPS, values, strict=True)
        for year, half in zip((2020, 2021), np.split(row, 2), strict=True)
    ]
    path = page(tmp_path, [["firm", "year", *parts, "Total"], *rows])
    assert_holds(build(path, "y", time=["year", "part"]), values, following)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_two_levels_of_columns_as_pandas_saves_them(tmp_path, suffix):
    _, parts, values = stacked(PARTS["quarters"][0])
    columns = pd.MultiIndex.from_product([[2020, 2021], parts[:4]], names=["year", "quarter"])
    frame, path = pd.DataFrame(values, pd.Index(SHOPS, name="firm"), columns), tmp_path / "a"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path := path.with_suffix(f".{suffix}"))
    assert_holds(build(path, "y", time="period"), values, "2022Q1")


def test_a_long_table_that_lacks_its_month_is_not_reshaped():
    with refused("no column 'month'"):
        build(clean(q1=1.0, q2=2.0), "y", time=["year", "month"])


def test_fiscal_years_over_calendar_months_are_refused(tmp_path):
    text = "firm,2020,,,,2021,,,\n" + ",Nov,Dec,Jan,Feb" * 2 + "\n" + "a,1,2,3,4,5,6,7,8\n" * 2
    with refused("no heading"):
        build(saved(tmp_path, text), "y")


def test_unnamed_columns_of_years_and_parts(tmp_path):
    years, parts, values = stacked(PARTS["quarters"][0])
    rows = [["", "", *SHOPS], *zip(years, parts, *values, strict=True)]
    assert_holds(build(page(tmp_path, rows), "y"), values, "2022Q1")


@pytest.mark.parametrize("sep", [";", "\t", "|", ","])
@pytest.mark.parametrize(
    "title", ["Output, prices, jobs", "Output, by firm, year", "A, b, c, d, e, f, g; in 1,000"]
)
@pytest.mark.parametrize("layout", ["long", "periods across", "units across"])
def test_titles_with_commas(tmp_path, sep, title, layout):
    wide = pd.DataFrame(Y, FIRMS, YEARS)
    frame = {"long": clean().set_index("firm"), "periods across": wide, "units across": wide.T}
    table = frame[layout].to_csv(sep=sep, decimal="." if sep == "," else ",")
    assert_clean(build(saved(tmp_path, f"Table 2\n{title}\n{table}"), "y"), "2 title rows")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "frame"])
@pytest.mark.parametrize(
    "codes",
    [
        [["Transform:", 5, 5, 2]],
        [["factors", 1, 0, 1], ["transform", 5, 5, 2]],
        [["Unit", "EUR m", "%", "2015=100"]],
        [["", "tonnes", "tonnes", "tonnes"]],
        [["YYYY", "", "", ""]],
        [["(1)", "(2)", "(3)", "(4)"]],
        [[1, 2, 3, 4]],
        [["v1", "v2", "v3", "v4"]],
    ],
)
def test_codes_under_the_header(tmp_path, codes, suffix):
    across = [["year", *FIRMS], *codes, *zip(YEARS, *Y, strict=True)]
    long = [list(clean()), *codes, *clean().to_numpy().tolist()]
    for rows in (across, long):
        panel = build(page(tmp_path, rows, suffix), "y")
        np.testing.assert_array_equal(panel.y, Y[: len(panel.y)])
        assert len(panel.y) == 3 - (suffix == "frame" and rows is long)  # pandas blanks NA.
        assert "of codes or units" in panel.notes[0]


@pytest.mark.parametrize("codes", [["Code:", 1, 2, 3, 4], ["Unit", *["EUR"] * 4], ["", *"ABCD"]])
def test_codes_under_periods_across(tmp_path, codes):
    rows = [["firm", *YEARS], codes, *([f, *row] for f, row in zip(FIRMS, Y, strict=True))]
    assert_clean(build(page(tmp_path, rows), "y"), "1 row of codes")


def test_a_mistyped_first_period_is_not_a_row_of_codes(tmp_path):
    with refused("'soon' (line 2)"):
        build(saved(tmp_path, clean(year=["soon", *(YEARS * 3)[1:]]).to_csv(index=False)))


CODE_PAGES = [
    ("cp1250", ["Chełm", "Elbląg", "Słupsk", "Toruń"]),
    ("cp1250", ["Děčín", "Plzeň", "Přerov", "Třebíč"]),
    ("cp1251", ["Казань", "Пермь", "Тверь"]),
    ("cp1252", ["A Coruña", "Cádiz", "León", "Málaga"]),
    ("cp1252", ["Besançon", "Nîmes", "Orléans", "Sète"]),
    ("cp1253", ["Αθήνα", "Λάρισα", "Πάτρα"]),
    ("cp1254", ["Eskişehir", "Muğla", "Çorum", "İzmir"]),
    ("cp932", ["さいたま", "名古屋", "札幌", "東京"]),
    ("cp949", ["대구", "부산", "서울", "인천"]),
    ("gb18030", ["上海", "北京", "广州", "重庆"]),
]


def towns_text(towns, n_years=8):
    rows = (f"{t};{1000 + year};{year * 1.37:.2f}\n" for t in towns for year in range(n_years))
    return "town;year;y\n" + "".join(rows)


@pytest.mark.parametrize("n_years", [8, 900])
@pytest.mark.parametrize(("encoding", "towns"), CODE_PAGES)
def test_code_pages(tmp_path, encoding, towns, n_years):
    path = saved(tmp_path, towns_text(towns, n_years).encode(encoding))
    assert build(path, "y", "town").units.tolist() == towns


def test_a_stated_encoding(tmp_path):
    towns = ["Klaipėda", "Šiauliai"]
    path = saved(tmp_path, towns_text(towns).encode("cp1257"))
    table = read_panel(path, unit="town", time="year", encoding="cp1257")
    assert (table.town.unique().tolist(), table.attrs["notes"]) == (towns, ())
    for wrong in ("utf-8", "baltic-ish"):
        with refused("Cannot read", "encoding="):
            read_panel(path, unit="town", time="year", encoding=wrong)
