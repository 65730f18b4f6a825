"""The kinds of outcome: their options, how they are recognised, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.models.outcomes import recognise
from bgre_jax.panel.building import build_panel

Z = np.random.default_rng(0).normal(size=(60, 8))


def table_of(y):
    index = pd.MultiIndex.from_product([range(len(y)), range(2001, 2009)], names=["id", "year"])
    return pd.DataFrame({"y": np.ravel(y)}, index)


def censored(low, high, **more):
    return {"outcome": "censored", "bounds": (low, high), **more}


CASES = {
    "yes or no": (1.0 * (Z > 1), {"outcome": "binary"}),
    "true or false": (Z > 0, {"outcome": "binary"}),
    "sparse counts": (np.floor(np.exp(Z - 1)), {"outcome": "count"}),
    "counts without a zero": (np.round(40 + 6 * Z), {"outcome": "count"}),
    "sizes from one": (np.ceil(np.exp(Z)), {"outcome": "count", "bounds": (1, None)}),
    "a floor": (np.maximum(Z + 0.5, 0), censored(0, None)),
    "a ceiling": (np.minimum(30 + Z, 31), censored(None, 31)),
    "a share": (np.where(Z < -1.5, 0, 1 / (1 + np.exp(-1 - 1.5 * Z))), censored(0, 1)),
    "a ratio that ends near 1": (np.clip(0.4 + 0.18 * Z, 0, 0.97), censored(0, None)),
    "a rating": (np.round(3 + 1.4 * Z).clip(1, 5), censored(1, 5, step=1)),
    "quarters": (np.round(2 + 2 * Z).clip(0, 4) / 4, censored(0, 1, step=0.25)),
    "normal": (Z, {}),
    "positive": (np.exp(Z), {}),
    "rounded": (np.round(Z, 1), {}),
    "whole and negative": (np.round(5 * Z), {}),
    "large counts": (np.round(5000 + 300 * Z), {}),
    "small rates": (0.06 + 0.01 * Z, {}),
    "one still unit": (np.vstack([Z[1:], np.full(8, 9.0)]), {}),
    "constant": (0 * Z, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_an_outcome_is_recognised(name):
    y, options = CASES[name]
    assert recognise(build_panel("y", table_of(y))) == options


@pytest.mark.parametrize("units", [1e-3, 1.0, 1e5])
def test_a_long_tail_above_a_floor_gets_the_shift_that_made_it(units):
    options = recognise(build_panel("y", table_of(units * np.maximum(np.exp(3 + Z) - 10, 0))))
    assert options["bounds"] == (0, None)
    assert 4 < options["shift"] / units < 25


def test_a_log_of_counts_is_only_censored():
    assert recognise(build_panel("log1p(y)", table_of(np.floor(np.exp(Z))))) == censored(0, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "poisson"}, "outcome"),
        ({"outcome": "censored"}, "needs bounds"),
        ({"bounds": (0, 1)}, "Use outcome='censored'"),
        ({"outcome": "binary", "shift": 1}, "means nothing"),
        ({"outcome": "censored", "bounds": 0}, "a floor and a ceiling"),
        (censored(1, 0), "not below the ceiling"),
        (censored("0", None), "finite number"),
        (censored(np.nan, 1), "finite number"),
        (censored(None, 1, step=1), "count from a floor"),
        (censored(0, 1, step=0.3), "do not lead from 0 to 1"),
        (censored(0, 1, step=-1), "above 0"),
        (censored(0, None, shift=0), "shift above 0"),
        ({"outcome": "count", "bounds": (0.5, None)}, "whole number"),
        ({"outcome": "count", "errors": "student"}, "errors='normal'"),
        ({"outcome": "count", "unit_effects": "flat"}, "unit_effects='normal'"),
        ({"outcome": "binary", "volatility": True}, "sd 1"),
        ({"outcome": "binary", "family": "smoothing"}, "cannot fit a binary"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.Model(**options)


def test_an_infinite_bound_is_an_open_one():
    assert bg.Model(**censored(0, np.inf)) == bg.Model(outcome="censored", bounds=[0.0, None])


@pytest.mark.parametrize("name", ["ti-hetero", "auto"])
@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"outcome": "binary"}, 2),
        ({"outcome": "count"}, 0.5),
        ({"outcome": "count"}, -1),
        (censored(0, 1), 1.25),
        (censored(0, 1, step=0.5), 0.25),
    ],
)
def test_an_outcome_outside_the_stated_kind_is_refused_with_its_row(name, options, value):
    y = 1.0 * (Z > 0)
    y[7, 3] = value
    with pytest.raises(bg.InputError, match=f"in 1 row it is not: {value} for unit 7 in 2004"):
        bg.fit("y", table_of(y), model=bg.CATALOGUE[name].replace(**options))


def test_a_count_is_not_logged_and_a_probit_has_no_variance():
    with pytest.raises(bg.InputError, match="Take the log off"):
        bg.fit("log1p(y)", table_of(1.0 * (Z > 0)), model=bg.Model(outcome="count"))
    with pytest.raises(bg.InputError, match="not binary"):
        bg.fit(
            "y", table_of(Z > 0), model=bg.Model(outcome="binary"), prior=bg.Prior(variance=(2, 1))
        )
