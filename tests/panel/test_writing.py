"""Writing result tables."""

import io
import sys

import openpyxl
import pandas as pd
import pytest

from bgre_jax.panel.files.writing import check_table_path, csv_text, write_table
from bgre_jax.panel.messages import printable
from tests.panel.tables import refused

LABELS = ["=1+1", "{=A1}", "@SUM(A1)", "-2+3", "+x", "-5", "007", "a\rb", "https://example.org"]
TABLE = pd.DataFrame({"firm": LABELS, "=mean": -1 / 3})


def test_csv_marks_formulas_as_text(tmp_path):
    write_table(TABLE, path := tmp_path / "out.csv")
    assert path.read_bytes().decode() == csv_text(TABLE)
    read = pd.read_csv(io.StringIO(csv_text(TABLE)))
    assert read.firm.tolist() == ["'=1+1", "{=A1}", "'@SUM(A1)", "'-2+3", "'+x", *LABELS[5:]]
    assert read["'=mean"].eq(-1 / 3).all()
    assert TABLE.firm.tolist() == LABELS


def test_workbooks_hold_labels_as_text(tmp_path):
    table = TABLE.assign(id=10**17 + 1, period=pd.Period("2019Q1"))
    table["day"] = pd.Timestamp("2019-01-01", tz="Asia/Tokyo")
    write_table(table, path := tmp_path / "out.XLSX")
    sheet = openpyxl.load_workbook(path).active
    assert not any(cell.data_type == "f" or cell.hyperlink for row in sheet for cell in row)
    assert [cell.value for cell in sheet["A"][1:8]] == LABELS[:7]
    assert [cell.value for cell in sheet[2][2:]] == [
        str(10**17 + 1),
        "2019Q1",
        pd.Timestamp("2019"),
    ]


def test_parquet_is_exact_and_keeps_a_named_index(tmp_path):
    write_table(TABLE.set_index("firm"), path := tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(path), TABLE)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.xlsx").write_text("old")
    with refused("a sheet holds"):
        write_table(pd.DataFrame({"a": range(2**20)}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "phrase"),
    [("out.doc", ".csv"), ("absent/out.csv", "Cannot write"), ("out.xlsx", "bgre-jax[excel]")],
)
def test_paths_are_checked(tmp_path, monkeypatch, name, phrase):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with refused(phrase):
        check_table_path(tmp_path / name)


def test_printable():
    assert printable("é\x1b[31m\n\u202e\x9b") == r"é\x1b[31m\n\u202e\x9b"
