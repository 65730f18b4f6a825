"""Parsing and evaluating formulas, and refusing what is not on the allow-list."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

from bgre_jax import read_panel
from bgre_jax.panel import Panel
from tests.panel.tables import X, Y, build, clean, refused

NAN = np.nan


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    keys = {"firm": np.arange(120) // 6, "year": np.arange(120) % 6}
    numbers = {name: rng.lognormal(size=120) for name in "yab"}
    return pd.DataFrame(keys | numbers | {s: rng.choice(list("pqr"), 120) for s in "st"})


@pytest.mark.parametrize(
    "side",
    [
        *("a + b + a", "a * b", "(a + b + s)**2 - b", "a / b", "log(a) + I(a / b) + {a + 1}"),
        *("C(s)", "s * t", "s:t", "a:s", "a * s", "s / a", "C(year) + np.exp(b)"),
        *(
            "center(a) + scale(b) + standardize(a)",
            "poly(a, 3)",
            "poly(a, 2):s",
            "bs(a, df=5)",
            "I(a > 1)",
        ),
    ],
)
def test_columns_agree_with_formulaic(frame, side):
    panel = build(frame, f"y ~ {side}")
    expected = formulaic.model_matrix(side, frame).drop(columns="Intercept").astype(float)
    ours = panel.x.reshape(120, -1)
    assert ours.shape == expected.shape
    for column in expected.to_numpy().T:
        assert np.abs(ours - column[:, None]).max(axis=0).min() < 1e-10


def test_names_and_base_category(frame):
    assert build(frame, "y ~ a*C(s, base='q')").terms[:3] == (
        *("a", "C(s, base='q')[T.p]", "C(s, base='q')[T.r]"),
    )
    assert build(frame, "y ~ C(s, Treatment(reference='r'))").terms[-1].endswith("[T.q]")
    with refused("no category 'z'"):
        build(frame, "y ~ C(s, base='z')")


def test_lags_go_by_the_calendar_within_a_unit():
    panel = build(clean().drop(index=5), "y ~ lag(x) + lag(lag(x)) + lag(x, k=2) + diff(x)")
    np.testing.assert_array_equal(panel.x[1, :, 0], [NAN, 0.9, NAN, 0.4])
    np.testing.assert_array_equal(panel.x[1, :, 1], [NAN, NAN, 0.9, NAN])
    np.testing.assert_array_equal(panel.x[..., 1], panel.x[..., 2])
    np.testing.assert_allclose(panel.x[0, 1:, 3], np.diff(X[0]))
    no_2017 = build(clean().query("year != 2017"), "y ~ lag(x) + lag(lag(x))")
    np.testing.assert_array_equal(no_2017.x[0], [[NAN, NAN], [NAN, 0.5], [0.7, NAN]])


def test_functions_that_libraries_get_wrong():
    frame = clean(x=[NAN, *X.ravel()[1:]], s=[None, *"ab" * 5, "a"])
    x = build(frame, "y ~ exp10(x) + I(x^2) + scale(x) + I(x > 0) + I(s == 'a') + sqrt(x)").x
    assert np.isnan(x[0, 0]).all()
    known = X.ravel()[1:]
    scaled = (0.1 - known.mean()) / known.std(ddof=1)
    np.testing.assert_allclose(x[0, 1], [10**0.1, 0.01, scaled, 1, 1, 0.1**0.5])


@pytest.mark.parametrize(
    ("left", "transform"),
    [("x", None), ("log(x)", "log"), ("np.log1p(x)", "log1p"), ("log(x + 1)", "other")],
)
def test_transform_of_the_outcome(left, transform):
    assert build(clean(), left).transform == transform


def test_left_side_is_arithmetic():
    np.testing.assert_array_equal(build(clean(), "y / x ~ lag(x)").y, Y / X)


@pytest.mark.parametrize(
    "term",
    [
        *("__import__('os')", "open('{}', 'w')", "I(open('{}', 'w'))", "x.__class__.mro()"),
        *("center(open('{}', 'w'))", "lag(x, open('{}', 'w'))", "np.save('{}', x)", "I(x[0])"),
        *("I(lambda: 1)", "I([c for c in x])", "I((z := x))", "log(*x)", "log(**x)", "I(f'x')"),
        *("I(x if x else x)", "log(x).real", "I('a' * 9)", "log(x)(x)", "exp(x, out=x)"),
    ],
)
def test_only_allowed_expressions(tmp_path, term):
    target = tmp_path / "written.npy"
    for formula in (f"y ~ {term}", f"{term} ~ x"):
        with refused():
            build(clean(), formula.format(target))
    assert not target.exists()


@pytest.mark.parametrize(
    ("formula", "phrase"),
    [
        *(("", "one outcome"), ("~ x", "one outcome"), ("y ~", "one outcome")),
        *(("y ~ x ~ x", "one outcome"), ("y + x ~ 1", "I(a + b)"), ("y ~ x +", "fit together")),
        *(("y ~ log(x", "not closed"), ("y ~ `x", "unmatched"), ("y ~ x | firm", "'|'")),
        *(("y ~ 0 + x", "intercept"), ("y ~ x - 1", "intercept"), ("y ~ x x", "fit together")),
        *(("y ~ lag(x, -1)", "at least 0"), ("y ~ lag(x, 1.5)", "whole number")),
        *(("y ~ log(y)", "same period"), ("y ~ xx", "Did you mean 'x'"), ("year", "time column")),
        *(("y ~ log(firm)", "numbers"), ("y ~ poly(x, 12)", "distinct"), (None, "must be text")),
        ("y ~ lag(x, 2001)", "the limit is 2,000"),
        ("y ~ " + "I(" * 51 + "x" + ")" * 51, "the limit is 50"),
        ("y ~ x" + " " * 20_000, "the limit is 20,000"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)), "regressor columns"),
        ("y ~ I(" + "+".join("x" * 500) + ")", "column first"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refused_formulas(formula, phrase):
    with refused(phrase):
        build(clean(), formula)


def test_brackets_up_to_the_limit():
    assert build(clean(), "y ~ " + "abs(" * 50 + "x" + ")" * 50).x.shape == (3, 4, 1)


def test_too_many_categories():
    frame = pd.DataFrame({"firm": np.arange(4400) // 2, "year": [1, 2] * 2200, "y": 1.0})
    with refused("2,199", "the limit is 2,000"):
        build(frame, "y ~ C(firm)")


def test_logs_and_infinities_are_refused():
    with refused("log(y)", "1 row", "('NA', 2016)", "log1p(y)"):
        build(clean(), "log(y)")
    with refused("x is infinite in 2 rows"):
        build(clean(x=[np.inf, -np.inf, *range(10)]))
    with refused("infinite", "1 row"):
        build(clean(x=range(12)), "y ~ I(1 / x)")
    with refused("zero or less"):  # Used only in the forecast, but refused before the fit.
        build(clean(x=range(11, -1, -1)), "y ~ lag(log(x))")
    with refused("overflows"):
        build(clean(x=1e200, z=1e200), "y ~ x:z")


@pytest.mark.parametrize("term", ["x^2", "x**3", "(x)^2", "x*x", "x:x", "log(x)^2"])
def test_a_power_that_adds_nothing_is_pointed_out(term):
    (note,) = build(clean(), f"y ~ x + {term}").notes
    assert ("I(log(x)^2)" if "log" in term else "I(x^2)") in note


def test_only_what_has_no_effect_is_pointed_out(frame):
    assert build(frame, "y ~ (a + b)^2 + (a + s) * (a + t) - b").notes == ()
    assert "I(a - b)" in build(frame, "y ~ a - b").notes[0]


def test_a_declared_order_of_categories_holds(tmp_path):
    order, sizes = ["small", "medium", "large"], ["large", "small", "medium"] * 4
    ordered = clean(size=pd.Categorical(sizes, ["tiny", *order], ordered=True))
    ordered.to_parquet(tmp_path / "a.parquet")
    ordered.to_stata(tmp_path / "a.dta", version=118)
    enum = pl.from_pandas(clean()).with_columns(size=pl.Series(sizes, dtype=pl.Enum(order)))
    long = read_panel(ordered, unit="firm", time="year")
    for data in (
        ordered,
        clean(size=pd.Categorical(sizes, order)),
        enum,
        long,
        *tmp_path.iterdir(),
    ):
        panel = build(data, "y ~ C(size)")
        for one in (panel, Panel.from_stored(*panel.to_stored()).window(0, 2)):
            assert one.terms == ("C(size)[T.medium]", "C(size)[T.large]")


def test_deep_nesting_takes_no_exponential_time():
    values = np.random.default_rng(2).integers(-9, 9, (2, 45))
    frame = pd.DataFrame({"firm": np.arange(90) // 45, "year": np.arange(90) % 45, "y": 1.0})
    frame["x"] = values.ravel()
    panel = build(frame, "y ~ " + "diff(" * 40 + "x" + ")" * 40)
    np.testing.assert_array_equal(panel.x[:, 40:, 0], np.diff(values, 40))
    panel = build(frame, "y ~ " + "center(" * 40 + "x" + ")" * 40)
    np.testing.assert_allclose(panel.x[..., 0], values - values.mean())


def test_too_many_terms_meet_one_limit(frame):
    names = [f"x{k}" for k in range(25)]
    for side in ("*".join(names), f"({'+'.join(names)})**7", f"({'+'.join(names)})**3"):
        with refused("regressor columns: the limit is 2,000."):
            build(frame, f"y ~ {side}")
    assert build(frame, "y ~ (a + b + year)**20").x.shape[2] == 7
