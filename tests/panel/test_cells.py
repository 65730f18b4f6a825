"""Reading cells as numbers, missing values, categories and ids."""

import numpy as np
import pandas as pd
import pytest

from bgre_jax import read_panel
from tests.panel.tables import Y, assert_clean, build, clean, refused, saved


def with_cells(folder, *cells, **options):
    """The first values of a file whose outcome starts with these cells, and is otherwise whole."""
    frame = clean(y=[*cells, *range(len(cells), 12)]).drop(columns="x")
    panel = build(saved(folder, frame.to_csv(index=False)), "y", **options)
    return panel.y.ravel()[: len(cells)].tolist()


@pytest.mark.parametrize("cell", ["", ".", "..", "NA", "N/A", "#N/A", "NaN", "NULL", "-", " na "])
def test_missing_among_numbers(tmp_path, cell):
    assert np.isnan(with_cells(tmp_path, cell)[0])


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        *(("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1 234", 1234), ("1\u202f234,5", 1234.5)),
        *(("1,234,567", 1234567), ("1.234.567", 1234567), ("1'234.5", 1234.5), ("0,123", 0.123)),
        *(("1.2E+05", 120000), ("1,2E+05", 120000), ("$12", 12), ("-$12", -12), ("12 €", 12)),
        *(("(12)", -12), ("($1,200.50)", -1200.5), ("\u221212", -12), ("12-", -12), ("12%", 12)),
        *(("1.234", 1.234), ("-999", -999), ("12,34,567", 1234567), ("TRUE", 1)),
    ],
)
def test_numbers_as_written(tmp_path, cell, number):
    assert with_cells(tmp_path, cell) == [number]


def test_percent_is_noted():
    assert_clean(build(clean(y=[f"{value}%" for value in Y.ravel()])), "12% is read as 12")


def test_an_ambiguous_comma(tmp_path):
    with refused("'1,234'", "decimal="):
        with_cells(tmp_path, "1,234")
    assert with_cells(tmp_path, "1,234", decimal=",") == [1.234]
    assert with_cells(tmp_path, "1,234", decimal=".") == [1234]
    assert with_cells(tmp_path, "1,234", "2,5") == [1.234, 2.5]
    assert with_cells(tmp_path, "1,234", "2.5") == [1234, 2.5]


@pytest.mark.parametrize(("mark", "cell"), [(".", "1,234"), (",", "1.234")])
def test_another_column_settles_the_mark(tmp_path, mark, cell):
    text = clean(y=[cell, *map(str, range(11))]).to_csv(index=False, sep=";", decimal=mark)
    assert build(saved(tmp_path, text)).y[0, 0] == 1234


def test_a_column_of_decimals_settles_a_quoted_comma(tmp_path):
    frame = clean(y=["1,234", *map(str, range(11))], year=[2019.0, 2019.25, 2019.5, 2019.75] * 3)
    assert build(saved(tmp_path, frame.to_csv(index=False))).y[0, 0] == 1234


@pytest.mark.parametrize("cell", ["<5", "12.3 m", "1_000", "1,23,4", "#DIV/0!", "--5", "1.5.2"])
def test_text_among_numbers(tmp_path, cell):
    with refused("'y'", f"'{cell}' (line 2)", "na="):
        with_cells(tmp_path, cell)
    assert np.isnan(with_cells(tmp_path, cell, na=cell)[0])


def test_text_far_down_a_column_of_decimals(tmp_path):
    frame = pd.DataFrame({"firm": np.arange(400) // 2, "year": [1, 2] * 200, "y": "1.5"})
    frame.loc[399, "y"] = "$2.5"
    assert build(saved(tmp_path, frame.to_csv(index=False)), "y").y[-1, -1] == 2.5


def test_given_missing_codes_match_as_numbers():
    frame = clean(y=[-999.0, *range(11)])
    for data in (frame, frame.astype({"y": str}), frame.astype({"y": "float32"})):
        assert np.isnan(build(data, na=[-999]).y[0, 0])


def test_a_regressor_with_stray_text_is_not_made_a_category():
    with refused("'x'", "'<5'", "C(x)"):
        build(clean(x=["<5", *map(str, range(11))]))
    with refused("'x'", "'0 kg'"):
        build(clean(x=[f"{weight} kg" for weight in range(12)]))


def test_only_columns_in_use_are_checked(tmp_path):
    frame = clean(junk=["<5", "1,234", np.inf] * 4, odd="1,234", lists=[[1]] * 12)
    assert_clean(build(frame))
    text = frame.to_csv(index=False).replace("junk", "odd")
    assert_clean(build(saved(tmp_path, text)))
    assert len(read_panel(frame.drop(columns=["y", "x"]), unit="firm", time="year")) == 12


def test_na_is_a_label_among_categories(tmp_path):
    frame = clean(region=["NA", "None", "EU", ""] * 3)
    panel = build(saved(tmp_path, frame.to_csv(index=False)), "y ~ region")
    assert panel.terms == ("region[T.NA]", "region[T.None]")
    np.testing.assert_array_equal(panel.x[0], [[1, 0], [0, 1], [0, 0], [np.nan, np.nan]])


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "001690"],
        ["1E5", "1e5", "100000"],
        ["1.0", "1.10", "1.1"],
        [str(123456789012345678 + k) for k in range(3)],
    ],
)
def test_ids_come_back_as_written(tmp_path, ids, suffix):
    frame, path = clean(firm=np.repeat(ids, 4)), tmp_path / f"panel.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    panel = build(path)
    assert sorted(panel.units) == sorted(ids)
    np.testing.assert_array_equal(panel.y[panel.locate_units(ids)], Y)


def test_natural_order_of_ids():
    for ids in ([10, 9, -1], ["10", "9", "-1"], ["f10", "f9", "f1"], [10.0, 9.0, 1.0]):
        np.testing.assert_array_equal(build(clean(firm=np.repeat(ids, 4))).y, Y[::-1])


def test_composed_and_decomposed_accents_are_one_id():
    frame = clean()
    frame.loc[4, "firm"] = "Co\u0302te d'Ivoire"
    assert_clean(build(frame))


def test_unusual_column_names():
    names = {"y": "GDP (current US$)", "x": "coût.total", "firm": "Country [code]"}
    frame = clean(**{"class": 1.0, "it's": 2.0}).rename(columns=names)
    panel = build(frame, "`GDP (current US$)` ~ coût.total + class + log(`it's`)", names["firm"])
    assert_clean(panel)
    assert panel.outcome == "GDP (current US$)"
    assert panel.terms == ("coût.total", "class", "log(`it's`)")


def test_read_panel_gives_the_long_table(tmp_path):
    frame = clean(code=np.repeat(["01", "02", "03"], 4), n=range(12))
    text = "A title\n" + frame.sample(frac=1, random_state=0).to_csv(index=False)
    long = read_panel(saved(tmp_path, text), unit="firm", time="year")
    pd.testing.assert_frame_equal(long, frame)
    assert_clean(build(long), "1 title row")


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"freq": "often"}, {"dayfirst": "yes"}])
def test_bad_options(option):
    with refused(f"{next(iter(option))}="):
        build(clean(), **option)


def test_lookalike_labels_are_noted_and_kept_apart():
    frame = clean(s=["east", "East", "east.", "west"] * 3)
    frame.loc[4, "firm"] = "Côte\u00a0d'Ivoire"
    assert len(build(frame, "y ~ s").terms) == 3
    assert_clean(build(frame, "y ~ x + s"), "look alike")
    frame.loc[0, "firm"] = "ACME"
    assert "'ACME', 'Acme' look alike" in build(frame).notes[0]


@pytest.mark.parametrize("marker", ["X", "(D)", "suppressed", "[c]", "*"])
def test_a_regressor_that_is_mostly_placeholders_is_not_made_a_category(marker):
    frame = clean(x=[marker] * 9 + ["0.5", "1.25", "7"])
    with refused(f"'{marker}'", "na="):
        build(frame)
    assert build(frame, na=marker).x[2, 1:, 0].tolist() == [0.5, 1.25, 7]


def test_categories_with_a_few_numbers_stay_categories():
    panel = build(clean(x=["none of them", "many", "many", "1"] * 3))
    assert len(panel.terms) == 2
    assert "numbers and words" in panel.notes[0]
    assert len(build(clean(x=["1 b", "1 c", "2 b", "2 c"] * 3), "y ~ C(x)").terms) == 3


@pytest.mark.parametrize("flag", [" p", " bep", " e@C", " (r)", "[p]", " E", "*", "p"])
def test_flags_are_taken_off(tmp_path, flag):
    frame = clean(y=[f"{y}{flag * (at % 5 == 0)}" for at, y in enumerate(Y.ravel())])
    path = saved(tmp_path, frame.to_csv(index=False))
    assert_clean(build(path), "without its flags")
    assert read_panel(path, unit="firm", time="year").y.tolist() == Y.ravel().tolist()


def test_colons_are_missing_and_scales_are_not_flags(tmp_path):
    assert np.isnan(with_cells(tmp_path, ":", ": c", ": @C")).all()
    assert with_cells(tmp_path, "1.234,5 p", "2,5") == [1234.5, 2.5]
    for cell in ("1.2 bn", "3 k", "1.2 B"):
        with refused(cell):
            with_cells(tmp_path, cell)


def test_ids_come_back_as_a_table_in_memory_has_them():
    ids = ["Acme ", " Bolt", "Co\u0302te"]
    panel = build(clean(firm=np.repeat(ids, 4)))
    assert panel.units.tolist() == ids
    assert panel.locate_units(["Acme", "Bolt "]).tolist() == [0, 1]
    assert build(clean(firm=["a ", "a", "a ", "a ", *["b "] * 8]).iloc[:8]).units.tolist() == [
        *("a", "b "),
    ]


@pytest.mark.parametrize("part", [["", "x", ""], [np.nan, 7, np.nan]])
def test_a_blank_part_of_an_id_is_part_of_it(tmp_path, part):
    frame = clean(firm=np.repeat(["a", "a", "b"], 4), part=np.repeat(part, 4))
    for data in (frame, saved(tmp_path, frame.to_csv(index=False))):
        panel = build(data, unit=["firm", "part"])
        assert panel.notes == ()
        np.testing.assert_array_equal(panel.y, Y)
        np.testing.assert_array_equal(panel.outcomes(data, panel.steps), Y)


def test_ids_that_do_not_match_are_shown_with_their_types():
    panel = build(clean(firm=np.repeat(["01", "02", "03"], 4)))
    with refused("11, 12, 13 (numbers)", "'01', '02', '03' (text)"):
        panel.outcomes(clean(firm=np.repeat([11, 12, 13], 4)), [3], check_ids=True)


@pytest.mark.parametrize(
    "zero",
    [
        " $-   ",
        "$ -",
        " £\u2013 ",
        " -   € ",
        "€ \u2014",
        "R$ -",
        "- zł",
        "kr -",
        "CHF -.-",
        " -   ",
    ],
)
def test_accounts_write_zero_as_a_dash(tmp_path, zero):
    assert with_cells(tmp_path, " 1,200.50 ", zero, " (3.25)")[:3] == [1200.5, 0, -3.25]
    wide = pd.DataFrame({"firm": ["a", "b"], 2019: [zero, zero], 2020: [" 1.5 ", zero]})
    assert build(saved(tmp_path, wide.to_csv(index=False)), "y").y.tolist() == [[0, 1.5], [0, 0]]


def test_other_currencies_and_whole_amounts(tmp_path):
    cells = ["1 250,5 zł", "12,- Kč", "kr 7", "40,\u2013", "-3 Ft"]
    assert with_cells(tmp_path, *cells) == [1250.5, 12, 7, 40, -3]
    assert with_cells(tmp_path, " $1,200 ", " $- ", " $(310)") == [1200, 0, -310]
    assert with_cells(tmp_path, "Fr. 12.-", "$   1,000.5") == [12, 1000.5]
