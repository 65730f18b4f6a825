"""File formats, tables in memory, damaged files and limits on size."""

import bz2
import gzip
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from bgre_jax import read_panel
from bgre_jax.panel import Panel
from bgre_jax.panel import messages as limits
from bgre_jax.panel.building import build_panel
from tests.panel.tables import FIRMS, YEARS, Y, assert_clean, build, clean, refused, saved

CSV = clean().to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)

DIALECTS = {
    "plain": CSV,
    "semicolons": clean().to_csv(index=False, sep=";"),
    "tabs": clean().to_csv(index=False, sep="\t"),
    "bars": clean().to_csv(index=False, sep="|"),
    "declared": "sep=;\n" + clean().to_csv(index=False, sep=";"),
    "decimal commas": clean().to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": clean().to_csv(index=False, decimal=","),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "windows-1252": CSV.encode("cp1252"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "quoted": clean().to_csv(index=False, quoting=1),
    "padded": CSV.replace(",", " , "),
    "padded quotes": clean().to_csv(index=False, quoting=1).replace(",", ", "),
    "blank rows": "\n" + CSV.replace("\n", "\n\n").replace("\nNA", "\n,,,\nNA"),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators below the header": f"{HEADER}\n" + BODY.replace("\n", ",,\n"),
    "index": clean().to_csv(),
    "index without a heading": clean().to_csv(index_label=False),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(CSV.encode()),
    "bzip2 with small blocks": bz2.compress(CSV.encode(), 1),
    "json records": clean().to_json(orient="records"),
    "json lines": clean().to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_read_the_same(tmp_path, dialect):
    assert_clean(build(saved(tmp_path, DIALECTS[dialect])))


def test_decimals_are_read_to_the_last_bit(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 20, 1000)
    frame = pd.DataFrame({"firm": np.arange(1000) // 4, "year": YEARS * 250, "y": values})
    panel = build(saved(tmp_path, frame.to_csv(index=False)), "y")
    np.testing.assert_array_equal(panel.y.ravel(), values)


def test_zip_of_one_table(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "download.zip", "w") as archive:
        archive.writestr("data.csv", CSV)
        archive.writestr("Metadata_Country.csv", "a,b\n")
    assert_clean(build(path))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.csv", CSV)
    with refused("one table", "more.csv"):
        build(path)


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
    "parquet": lambda frame, path: frame.set_index(["firm", "year"]).to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("packed", [False, True])
def test_binary_formats(tmp_path, suffix, packed):
    WRITERS[suffix](clean(), path := tmp_path / f"panel.{suffix}")
    if packed:
        path = saved(tmp_path, gzip.compress(path.read_bytes(), mtime=0), f"panel.{suffix}.gz")
    assert_clean(build(path))


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        ("xlsx", "python_calamine", "excel"),
        ("dta", "pyreadstat", "stata"),
        ("parquet", "pyarrow.parquet", "parquet"),
    ],
)
def test_absent_reader_names_its_extra(tmp_path, monkeypatch, suffix, module, extra):
    WRITERS[suffix](clean(), path := tmp_path / f"panel.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with refused(f"pip install 'bgre-jax[{extra}]'"):
        build(path)


TABLES = {
    "nullable": lambda: clean().convert_dtypes(),
    "arrow-backed": lambda: clean().convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: clean().astype(object),
    "categorical keys": lambda: clean().astype({"firm": "category", "year": "category"}),
    "categorical outcome": lambda: clean().astype({"y": "category"}),
    "float32": lambda: clean().astype({"year": "float32", "y": "float32", "x": "float32"}),
    "decimal": lambda: clean(y=[Decimal(str(value)) for value in Y.ravel()]),
    "numbers as text": lambda: clean().astype({"y": str, "x": str}),
    "index": lambda: clean().set_index(["firm", "year"]),
    "polars": lambda: pl.from_pandas(clean()).cast({"firm": pl.Categorical, "y": pl.Decimal(9, 2)}),
    "lazy polars": lambda: pl.from_pandas(clean()).lazy(),
    "arrow": lambda: pa.Table.from_pandas(clean()),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_in_memory(kind):
    table = TABLES[kind]()
    assert_clean(build(table))
    if isinstance(table, pd.DataFrame):
        pd.testing.assert_frame_equal(table, TABLES[kind]())


def test_multiindex_needs_no_names():
    assert_clean(build_panel("y ~ x", clean().set_index(["firm", "year"])))
    unnamed = clean().set_index(["firm", "year"]).rename_axis([None, None])
    assert build_panel("y", unnamed).unit_names == ("unit",)
    with refused("unit=", "time="):
        build_panel("y", clean())


def test_long_ids_with_nulls_keep_their_digits():
    ids = [10**17 + 1] * 4 + [10**17 + 2] * 4 + [None] * 4
    table = pl.from_pandas(clean()).with_columns(firm=pl.Series(ids))
    assert build(table).units.tolist() == [10**17 + 1, 10**17 + 2]
    with refused("as text"):
        build(clean(firm=np.repeat([1e17, 2e17, 3e17], 4)))


def test_stata_labels_missing_codes_and_quarters(tmp_path):
    frame = pd.DataFrame(
        {"firm": [1, 1, 2, 2, 3, 3], "year": [239, 240] * 3, "y": [1.5, "a", 2.5, 3.5, "z", 4.0]}
    ).assign(union=[0, 1, 1, 0, 0, 1])
    pyreadstat.write_dta(
        frame,
        path := tmp_path / "panel.dta",
        variable_value_labels={"firm": {1: "A", 2: "B", 3: "B"}, "union": {0: "no", 1: "yes"}},
        missing_user_values={"y": ["a", "z"]},
        variable_format={"year": "%tq"},
    )
    for data in (path, read_panel(path, unit="firm", time="year")):
        panel = build(data, "y ~ union")
        assert panel.units.tolist() == ["A", "B (2)", "B (3)"]
        assert panel.terms == ("union[T.yes]",)
        assert panel.periods([0, 2]).astype(str).tolist() == ["2019Q4", "2020Q2"]
        np.testing.assert_array_equal(panel.y, [[1.5, np.nan], [2.5, 3.5], [np.nan, 4]])
        np.testing.assert_array_equal(build(data, "union").y, [[0, 1], [1, 0], [0, 1]])


@pytest.mark.parametrize(("form", "label"), [("%tm", "1960-04"), ("%td", "1960-01-04")])
def test_stata_months_and_days(tmp_path, form, label):
    frame = clean(year=[0, 1, 2, 3] * 3)
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_format={"year": form})
    assert build(path).periods([3]).astype(str)[0] == label


def test_titles_and_source_lines(tmp_path):
    text = (
        f"Investment, by firm\nUpdated,2020-01-01\n\n{CSV}Total,,9,9\n\nSource: our books, 2020\n"
    )
    assert_clean(build(saved(tmp_path, text)), "2 title rows", "2 rows of remarks")
    assert_clean(build(saved(tmp_path, f"{CSV}\nIn millions, rounded\n")), "1 row of remarks")


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"firm": FIRMS, "about": "x", "by": "y"}).to_excel(book, sheet_name="Notes")
        clean().to_excel(book, sheet_name="Data", startrow=3, startcol=2, index=False)
    assert_clean(build(path), "'Data'")
    with pd.ExcelWriter(path, engine="openpyxl", mode="a") as book:
        clean(y=0.0).to_excel(book, sheet_name="Old", index=False)
    with refused("sheet=", "'Data', 'Old'"):
        build(path)
    assert_clean(build(path, sheet="Data"))
    assert_clean(build(path, sheet=1))
    with refused("no sheet 'data'"):
        build(path, sheet="data")


@pytest.mark.parametrize("far_down", [0, 300])
@pytest.mark.parametrize("line", ["Zed,2019,1.5", "Zed,2019,1,5,0.5", "Zed,2019,1,5,0,5,,7"])
def test_ragged_lines(tmp_path, line, far_down):
    filler = "".join(f"f{i},2019,1.5,0.5\n" for i in range(far_down))
    with refused(f"line {14 + far_down} has", line):
        build(saved(tmp_path, f"{CSV}{filler}{line}\n"))


@pytest.mark.parametrize(
    ("content", "name", "phrase"),
    [
        ("", "a.csv", "no rows"),
        (HEADER, "a.csv", "no rows"),
        (pickle.dumps({}), "a.csv", "Save it as CSV"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "a.rds", "Save it as CSV"),
        (b"$FL2@(#)", "a.sav", "Save it as CSV"),
        (b"PK\x03\x04 cut short", "a.xlsx", "Cannot read"),
        (gzip.compress(CSV.encode(), mtime=0)[:40], "a.csv.gz", "Cannot read"),
        (b"not parquet", "a.parquet", "Cannot read"),
        (CSV.replace("2.25", "2\0.25"), "a.csv", "NUL"),
        ("", "a.json", "no rows"),
        ('\n[{"y": 1},\n]', "a.json", "not valid JSON: reading stops in line"),
        ('\n// Sales\n[{"y": 1}]', "a.json", "line 2, at '// Sales"),
        ("[1, 2]", "a.json", "no JSON records"),
        (CSV.replace("y,x", "y,y"), "a.csv", "'y' occurs 2 times"),
        (CSV.replace("year", "years"), "a.csv", "Did you mean 'years'"),
        (CSV.replace("firm", "firms"), "a.csv", "Did you mean 'firms'"),
    ],
)
def test_unreadable_files(tmp_path, content, name, phrase):
    with refused(phrase):
        build(saved(tmp_path, content, name))


def test_what_is_not_a_file_or_table(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with refused("no file"):
            build(path)
    with refused("Give a path"):
        build([1, 2, 3])


@pytest.mark.parametrize(("limit", "most"), [("FILE_BYTES", 200), ("ROWS", 5), ("UNITS", 2)])
def test_size_limits(tmp_path, monkeypatch, limit, most):
    monkeypatch.setattr(limits, limit, getattr(limits, limit)._replace(most=most))
    with refused(f"the limit is {most}"):
        build(saved(tmp_path, gzip.compress(CSV.encode(), mtime=0)))


def test_common_formulas_load_no_slow_library(tmp_path):
    script = f"""
import sys, bgre_jax.panel
assert "pandas" not in sys.modules
from bgre_jax.panel.building import build_panel
build_panel("y ~ lag(log(x)) + C(firm)", {str(saved(tmp_path, CSV))!r}, unit="firm", time="year")
assert not {{"jax", "formulaic", "scipy"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_arrow_files_keep_periods_and_long_ids(tmp_path, suffix):
    ids = pd.array([10**17 + 1] * 4 + [10**17 + 2] * 4 + [None] * 4)
    frame = clean(firm=ids, year=list(pd.period_range("2019Q1", periods=4, freq="Q")) * 3)
    path = tmp_path / f"panel.{suffix}"
    getattr(frame.assign(note="a", n=1).set_index("year"), f"to_{suffix}")(path)
    panel = build(path)
    assert panel.units.tolist() == [10**17 + 1, 10**17 + 2]
    assert panel.periods([4])[0] == pd.Period("2020Q1")
    assert Panel.from_stored(*panel.to_stored()).labels.equals(panel.labels)


def test_merged_cells_apply_to_every_row(tmp_path):
    frame = clean(sector=np.repeat(["s", "s", "t"], 4)).set_index(["sector", "firm", "year"])
    frame.to_excel(path := tmp_path / "merged.xlsx", startrow=2, startcol=1)
    assert_clean(build(path))
    assert build(path).labels.sector.tolist() == ["s", "s", "t"]


def test_long_ids_with_a_null_in_files_without_pandas_types(tmp_path):
    ids = [10**17 + 1] * 4 + [10**17 + 2] * 7 + [None]
    table = pl.DataFrame({"firm": ids, "year": [*YEARS, *range(2016, 2024)], "y": Y.ravel()})
    table.write_ipc(tmp_path / "a.feather")
    table.write_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        panel = build(path, "y")
        assert panel.units.tolist() == [10**17 + 1, 10**17 + 2]
        assert "1 row" in panel.notes[0]


@pytest.mark.parametrize("by", [["year"], ["firm"], ["firm", "year"]])
def test_a_folder_of_parts(tmp_path, by):
    clean().to_parquet(tmp_path / "table", partition_cols=by)
    (tmp_path / "table" / "_SUCCESS").touch()
    assert_clean(build(tmp_path / "table"))
    clean(firm=np.repeat(["007", "7", "8"], 4)).to_parquet(tmp_path / "ids", partition_cols=by)
    assert build(tmp_path / "ids").units.tolist() == ["007", "7", "8"]


def test_stata_leap_seconds(tmp_path):
    days = pd.date_range("2016-12-30", periods=4)  # The 27th came at the end of that year.
    counts = (days - pd.Timestamp("1960")).total_seconds() * 1000 + [26e3, 26e3, 27e3, 27e3]
    frame = clean(year=np.tile(counts, 3))
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_format={"year": "%tC"})
    assert build(path).periods(range(5)).tolist() == [*days, pd.Timestamp("2017-01-03")]


@pytest.mark.parametrize(
    ("write", "name", "form"),
    [
        *((pyreadstat.write_dta, "a.dta", form) for form in ("%td", "%tm", "%tc")),
        (pyreadstat.write_xport, "a.xpt", "DATE9."),
    ],
)
def test_only_dates_in_use_are_checked(tmp_path, write, name, form):
    write(clean(until=9e15), path := tmp_path / name, variable_format={"until": form})
    assert_clean(build(path))
    with refused("'until'", "not dates"):
        build(path, time="until")


@pytest.mark.parametrize(
    "form", ["MONYY7.", "YYQ6.", "YYMMN6.", "WORDDATE18.", "DDMMYYS10.", "DTMONYY7.", "E8601DT19."]
)
def test_sas_date_formats(tmp_path, form):
    days = (pd.date_range("2019-04-01", periods=4, freq="QS") - pd.Timestamp("1960")).days
    frame = clean(year=np.tile(days, 3) * (86_400.0 if "DT" in form else 1.0))
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", variable_format={"year": form})
    assert pd.Timestamp(build(path).periods([4])[0]) == pd.Timestamp("2020-04-01")


def test_a_row_of_totals_that_sums_the_years_too(tmp_path):
    assert_clean(build(saved(tmp_path, f"{CSV}Total,{3 * sum(YEARS)},9,9\n")), "1 row of remarks")
    assert len(build(saved(tmp_path, f"{CSV}Total,2019,9,9\n")).units) == 4
