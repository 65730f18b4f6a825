"""Names of months in other languages than English."""

import json

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from bgre_jax.panel import Panel
from tests.panel.tables import build, on_periods, refused

MONTHS = pd.date_range("2021-01-01", periods=18, freq="MS")
LANGUAGES = [
    "de",
    "de_AT",
    "fr",
    "es",
    "pt",
    "it",
    "nl",
    "sv",
    "da",
    "fi",
    "pl",
    "cs",
    "hr",
    "hu",
    "ro",
    "ru",
    "uk",
    "el",
    "tr",
    "id",
]


def written(language, form, months=MONTHS):
    return [format_date(month, form, language) for month in months]


@pytest.mark.parametrize("form", ["LLLL y", "MMM y", "d MMMM y", "long", "LLL-yy"])
@pytest.mark.parametrize("language", LANGUAGES)
def test_forecasts_continue_in_the_language(language, form):
    labels = written(language, form)
    arrays, meta = on_periods(labels[:14][::-1]).to_stored()
    panel = Panel.from_stored(arrays, json.loads(json.dumps(meta)))
    assert panel.season_length == 12
    assert panel.periods(range(18)).tolist() == [x.replace("\u202f", " ") for x in labels]
    assert (panel.step_of(labels[16]), panel.step_of("2022-03")) == (16, 14)


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
@pytest.mark.parametrize("language", ["de", "fr", "pl", "tr", "ru"])
def test_a_column_of_months(language, case):
    names = list(map(case, written(language, "LLLL")))
    frame = pd.DataFrame({"j": MONTHS.year, "m": names, "a": range(18), "b": range(1, 19)})
    panel = build(frame[:7][::-1], "y", time=["j", "m"])
    np.testing.assert_array_equal(panel.y, [range(7), range(1, 8)])
    assert panel.periods(range(18)).get_level_values("m").tolist() == names


@pytest.mark.parametrize("form", ["LLLL y", "MMM y", "LLL-yy", "'y_'LLLy"])
@pytest.mark.parametrize("language", ["de", "fr", "es", "nl"])
def test_months_across(language, form):
    values, labels = np.arange(36.0).reshape(2, 18), written(language, form)
    wide = pd.DataFrame(values, pd.Index(["a", "b"], name="firm"), labels)
    panel = build(wide.iloc[:, :14].assign(**{"Total 2021": 0}), "y")
    np.testing.assert_array_equal(panel.y, values[:, :14])
    assert panel.outcomes(wide[labels[14:15]], [14]).ravel().tolist() == [14, 32]


def test_the_other_months_settle_a_name_that_languages_share():
    assert on_periods(["rujan 2021", "listopad 2021"]).step_of("2021-10") == 1
    assert on_periods(["listopad 2021", "grudzień 2021"]).step_of("2021-11") == 0
    with refused("cannot be read as periods"):
        on_periods(["1 listopad 2020", "1 listopad 2021"])


def test_numbered_waves_are_not_months():
    assert on_periods(["per 10", "per 11", "per 12"]).periods([3])[0] == "per 13"
