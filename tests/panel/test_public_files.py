"""Third-party files, against readings that were made without this package."""

import numpy as np
import pytest

from bgre_jax import read_panel
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.sample import select_sample
from tests.panel.tables import build, refused

TOURISM = ["Region", "Purpose"]


@pytest.mark.parametrize(
    ("name", "unit", "time", "outcome", "shape", "n_values", "following"),
    [
        ("bm_democracy", "code", "year", "dem", (90, 7), 630, 2005),
        ("bm_democracy_from1965", "code", "year", "income", (90, 8), 713, 2005),
        ("cigar", "state", "year", "sales", (46, 30), 1380, 93),
        ("empluk", "firm", "year", "emp", (140, 9), 1031, 1985),
        ("gapminder", "country", "year", "lifeExp", (142, 12), 1704, 2012),
        ("gasoline", "country", "year", "lgaspcar", (18, 19), 342, 1979),
        ("german_health", "id", "year", "hhinc", (7293, 7), 27326, 1995),
        ("grunfeld", "firm", "year", "inv", (10, 20), 200, 1955),
        ("hansen_invest", "firm", "year", "inva", (565, 15), 8475, 1988),
        ("nlswork", "idcode", "year", "tenure", (4711, 15), 28534 - 433, 89),
        ("produc", "state", "year", "gsp", (48, 17), 816, 1987),
        ("tobinq", "cusip", "year", "ikn", (188, 35), 6580, 1986),
        ("tourism_quarterly", TOURISM, "Quarter", "Trips", (304, 80), 24320, "2018 Q1"),
        ("txhousing_monthly", "city", "date", "sales", (46, 187), 8602 - 568, "2015-08-01"),
        ("txhousing_monthly", "city", ["year", "month"], "listings", (46, 187), 7178, (2015, 8)),
    ],
)
def test_panels(shared, name, unit, time, outcome, shape, n_values, following):
    panel = build(shared / "data" / "panels" / f"{name}.csv", outcome, unit, time)
    assert (panel.y.shape, np.isfinite(panel.y).sum()) == (shape, n_values)
    assert all(note.startswith("The step between periods") for note in panel.notes)
    sample = select_sample(panel, lags=1)
    forecast_inputs = look_ahead(panel, lags=1, columns=sample.columns, horizon=1)
    assert panel.periods(forecast_inputs.steps).tolist() == [following]


RAW = {
    "API_NY.GDP.MKTP.CD_DS2_en_excel_v2.xls": (
        ("Country Code", "year", "value"),
        (252, 56),
        11215,
        ("USA", 2015, 17_946_996_000_000),
    ),
    "API_SP.DYN.LE00.IN_DS2_en_csv_v2.csv": (
        ("Country Code", "year", "value"),
        (253, 55),
        13253,
        ("ABW", 1960, 65.5693658536586),
    ),
    "gapdata001-1.xlsx": (
        ("Area", "year", "value"),
        (229, 223),
        15790,
        ("Zimbabwe", 2007, 469.7093),
    ),
    "life_expectancy_years.csv": (
        ("country", "year", "value"),
        (187, 301),
        56287,
        ("Afghanistan", 1800, 28.2),
    ),
    "nlswork.dta": (("idcode", "year", "ln_wage"), (4711, 15), 28534, (1, 70, 1.451214)),
    "smoking.dta": (("state", "year", "cigsale"), (39, 31), 1209, ("Alabama", 1970, 89.8)),
    "tourism.xlsx": (
        (TOURISM, "Quarter", "Trips"),
        (304, 80),
        24320,
        (("Adelaide", "Business"), "1998 Q1", 135.0777),
    ),
    "xtline1.dta": (("person", "day", "calories"), (3, 365), 1095, ("Tess", "2002-01-01", 3700)),
}


@pytest.mark.parametrize("name", RAW)
def test_raw_files(shared, name):
    (unit, time, outcome), shape, n_values, (one, period, value) = RAW[name]
    path = shared / "data" / "raw" / name
    panel = build(path, outcome, unit, time)
    assert (panel.y.shape, np.isfinite(panel.y).sum()) == (shape, n_values)
    cell = panel.y[panel.locate_units([one])[0], panel.steps == panel.step_of(period)]
    assert cell.item() == pytest.approx(value, rel=1e-6)
    again = build(read_panel(path, unit=unit, time=time), outcome, unit, time)
    np.testing.assert_array_equal(again.y, panel.y)
    assert again.notes == panel.notes


def test_missing_values_in_stata_files(shared):
    raw = shared / "data" / "raw"
    assert read_panel(raw / "nlswork.dta", unit="idcode", time="year").union.count() == 19238
    assert read_panel(raw / "smoking.dta", unit="state", time="year").beer.count() == 546


def test_tourism_refusals(shared):
    path = shared / "data" / "panels" / "tourism_quarterly.csv"
    with refused("'Purpose' tells them apart"):
        build(path, "Trips", "Region", "Quarter")
    with refused("1,547 rows", "log1p"):
        build(path, "log(Trips)", TOURISM, "Quarter")
