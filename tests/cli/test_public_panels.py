"""Every public panel forecasts from the command line, or is refused for a stated cause."""

import re

import numpy as np
import pytest

pytestmark = pytest.mark.slow

QUICK = ["--model=pooled", "--chains=2", "--draws=50", "--warmup=50"]

FORECASTS = {  # The unit and time columns, the formula, and the period that is forecast.
    "bm_democracy": ("code", "year", "dem", "2005"),
    "bm_democracy_from1965": ("code", "year", "dem ~ lag(income)", "2005"),
    "cigar": ("state", "year", "log(sales) ~ lag(log(price))", "93"),
    "empluk": ("firm", "year", "log(emp) ~ lag(wage)", "1985"),
    "gapminder": ("country", "year", "lifeExp ~ lag(log(gdpPercap))", "2012"),
    "gasoline": ("country", "year", "lgaspcar ~ lag(lincomep)", "1979"),
    "german_health": ("id", "year", "log1p(hhinc)", "1995"),
    "grunfeld": ("firm", "year", "inv ~ lag(value)", "1955"),
    "hansen_invest": ("firm", "year", "inva ~ lag(vala) + lag(cfa) + lag(debta)", "1988"),
    "nlswork": ("idcode", "year", "ln_wage ~ lag(tenure)", "89"),
    "produc": ("state", "year", "log(gsp) ~ lag(unemp) + C(region)", "1987"),
    "tobinq": ("cusip", "year", "ikn ~ lag(qn)", "1986"),
    "tourism_quarterly": ("Region Purpose", "Quarter", "log1p(Trips)", "2018 Q1"),
    "txhousing_monthly": ("city", "date", "log(sales)", "2015-08-01"),
}


def forecast(bgre, shared, name, units, time, formula):
    keys = [f"--unit={unit}" for unit in units.split()]
    file = shared / "data" / "panels" / f"{name}.csv"
    return bgre("forecast", file, *keys, "--time", time, "--formula", formula, *QUICK)


def test_no_panel_is_left_out(shared):
    assert {path.stem for path in (shared / "data" / "panels").iterdir()} == set(FORECASTS)


@pytest.mark.parametrize("name", FORECASTS)
@pytest.mark.exhaustive_cases(
    "bm_democracy", "gasoline", "german_health", "grunfeld", "hansen_invest", "produc", "tobinq"
)
def test_a_panel_forecasts(bgre, shared, name):
    units, time, formula, period = FORECASTS[name]
    table = forecast(bgre, shared, name, units, time, formula).table(dtype={time: str})
    assert set(table[time]) == {period}
    assert np.isfinite(table[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert ((table["lower"] < table["median"]) & (table["median"] < table["upper"])).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("tourism_quarterly", "Region", "Quarter", "Trips"), "Purpose"),
        (("tourism_quarterly", "Region Purpose", "Quarter", "log(Trips)"), "1,547.*log1p"),
        (("grunfeld", "firm", "year", "inv ~ value"), r"'value' in 1955.*lag\(value\)"),
    ],
)
def test_a_panel_is_refused(bgre, shared, no_sampling, arguments, cause):
    assert re.search(cause, forecast(bgre, shared, *arguments).refusal())
