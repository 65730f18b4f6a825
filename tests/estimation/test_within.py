"""The within estimator against dummies and linearmodels, and the classical long-run effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.estimation.classical import Coefficients
from bgre_jax.panel.building import build_panel
from tests.estimation.small_fits import quiet_fit

KEYS = {"unit": "firm", "time": "year"}
FORMULA = "invest ~ value + capital"


def with_holes():
    data = bg.load_example("grunfeld")
    return data[np.random.default_rng(0).random(len(data)) > 0.15]


def with_lag(data):
    before = data.assign(year=data["year"] + 1, rho=data["invest"])[["firm", "year", "rho"]]
    return data.merge(before)


def by_dummies(data, terms, period_effects):
    """Least squares with every dummy written out, and the clustered sandwich."""
    dummies = pd.get_dummies(data[["firm", "year"][: 1 + period_effects]].astype(str))
    x = np.column_stack([data[terms], dummies]).astype(float)
    inverse = np.linalg.pinv(x, 1e-12)
    residuals = data["invest"].to_numpy() - x @ inverse @ data["invest"].to_numpy()
    scores = pd.DataFrame((inverse * residuals).T).groupby(data["firm"].to_numpy()).sum()
    n, g = len(data), len(scores)
    factor = g / (g - 1) * (n - 1) / (n - (np.linalg.matrix_rank(x) - g + 1))
    errors = np.sqrt(factor * (scores**2).sum())
    return (inverse @ data["invest"].to_numpy())[: len(terms)], errors[: len(terms)]


@pytest.mark.parametrize("period_effects", [True, False])
@pytest.mark.parametrize("lags", [0, 1])
def test_it_is_least_squares_with_dummies(lags, period_effects):
    found = bg.within(FORMULA, with_holes(), **KEYS, lags=lags, period_effects=period_effects)
    rows, table = with_lag(with_holes()) if lags else with_holes(), found.summary(0.9)
    values, errors = by_dummies(rows, list(table.index), period_effects)
    assert found.n_rows == len(rows)
    np.testing.assert_allclose(table["estimate"], values, rtol=1e-8)
    np.testing.assert_allclose(table["se"], errors, rtol=1e-8)
    np.testing.assert_allclose(table["upper"], values + stats.t.ppf(0.95, 10) * errors, rtol=1e-8)


def test_units_in_separate_eras_lose_a_period_effect_for_each():
    data = bg.load_example("grunfeld")
    data = data[(data["year"] < 1945) == data["firm"].isin(data["firm"].unique()[:5])]
    table = bg.within(FORMULA, data, **KEYS).summary()
    expected = np.transpose(by_dummies(data, ["value", "capital"], True))
    np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=1e-8)


@pytest.mark.parametrize("period_effects", [True, False])
def test_it_agrees_with_linearmodels(period_effects):
    linearmodels = pytest.importorskip("linearmodels", reason="it comes with the extra 'dev'")
    rows = with_lag(with_holes()).set_index(["firm", "year"])
    model = linearmodels.PanelOLS(
        rows["invest"],
        rows[["rho", "value", "capital"]],
        entity_effects=True,
        time_effects=period_effects,
    )
    plain = {"debiased": False, "auto_df": False, "count_effects": False}
    theirs = model.fit(cov_type="clustered", cluster_entity=True, **plain)
    ours = bg.within(FORMULA, with_holes(), **KEYS, lags=1, period_effects=period_effects)
    n, k = len(rows), 3 + (rows.index.unique("year").size if period_effects else 1)
    np.testing.assert_allclose(ours.summary()["estimate"], theirs.params, rtol=1e-8)
    np.testing.assert_allclose(ours.covariance(), theirs.cov * 11 / 10 * (n - 1) / (n - k), 1e-7)


def test_a_unit_with_one_row_and_the_datas_units_change_nothing():
    data = with_holes()
    expected = bg.within(FORMULA, data, **KEYS).summary()
    more = pd.concat([data, data[:1].assign(firm="once")])
    found = bg.within(FORMULA, more.assign(value=1e6 * more["value"] + 1e12), **KEYS)
    np.testing.assert_allclose(found.summary().mul([1e6, 1], axis=0), expected, rtol=1e-7)
    assert "Left out 1 row alone in a unit or a period." in found.notes


def test_it_warns_of_nickells_bias_only_with_the_outcomes_past():
    data = with_holes().query("year < 1942")
    for formula, lags in (FORMULA, 0), (FORMULA, 1), ("invest ~ lag(invest)", 0):
        notes = " ".join(bg.within(formula, data, **KEYS, lags=lags).notes)
        assert ("Nickell" in notes) == (lags or "lag" in formula)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("invest", {}, "no coefficient to estimate"),
        ("invest ~ cycle", {}, "absorbed.*needs period_effects=False"),
        ("cycle", {"lags": 1}, "not identified"),
        (FORMULA, {"period_effects": "ar1"}, "True or False"),
        (FORMULA, {"lags": -1}, "lags"),
        (FORMULA, {"lags": 19}, "too few"),
    ],
)
def test_what_cannot_be_estimated_is_refused(formula, options, message):
    data = bg.load_example("grunfeld").assign(cycle=lambda rows: np.sin(rows["year"]))
    with pytest.raises(bg.InputError, match=message):
        bg.within(formula, data, **KEYS, **options)


def test_it_joins_a_table_and_a_study_and_holds_no_other_column():
    result = bg.within(FORMULA, with_holes().assign(owner="a private name"), **KEYS)
    assert bg.table([result]).to_frame().loc["units"].tolist() == ["11"]
    assert b"a private name" not in pickle.dumps(result)
    table = bg.study(designs=["dgp1"], models=["within", "gmm"], reps=8)
    bias = table.query("metric == 'rho_bias'").set_index("estimator")["value"]
    assert bias["within"] < min(bias["gmm"], 0)


def simulated(slope, trend, seed=0, n_units=200, n_periods=7):
    """Two groups with rho of 0.5. The outcome and the regressor may share a trend."""
    rng, time = np.random.default_rng(seed), np.arange(-20, n_periods)
    x = rng.normal(size=(n_units, len(time))) + trend * time
    y = np.arange(n_units)[:, None] % 2 * 3 + slope * x + rng.normal(size=x.shape) + trend * time
    for period in range(1, len(time)):
        y[:, period] += 0.5 * y[:, period - 1]
    index = pd.MultiIndex.from_product([range(n_units), time], names=["firm", "year"])
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()}, index).query("year >= 0").reset_index()


@pytest.mark.parametrize(("slope", "trend"), [(0.0, 0.5), (1.0, 0.0)])
def test_a_fit_says_when_fixed_effects_contradict_it_and_not_for_their_own_bias(slope, trend):
    formula, data = "y ~ x + lag(x)", simulated(slope, trend)
    notes = " ".join(quiet_fit(formula, data, model="ti-hetero").notes)
    assert ("fixed effects contradict this model: 'x' is" in notes) == bool(trend)
    assert ("contradict" in notes) == bool(trend)
    table = bg.within(formula, data, **KEYS, lags=1).summary(0.999)
    assert table.at["x", "lower"] < slope < table.at["x", "upper"]
    # Without the trend, Nickell's bias makes the lag of x seem to matter, though it does not.
    assert trend or table.at["lag(x)", "lower"] > 0


ESTIMATORS = {
    "within": lambda *given: bg.within(*given, **KEYS, lags=2),
    "gmm": lambda *given: bg.gmm(*given, **KEYS, lags=2, max_lag=4, collapse=True),
    "gfe": lambda *given: bg.gfe(*given, **KEYS, lags=2, groups=1),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_long_run_effect_is_the_ratio_of_the_sums_of_lags(name):
    data = bg.load_example("grunfeld")
    result = ESTIMATORS[name]("log(invest) ~ log(value) + lag(log(value)) + log(capital)", data)
    values, covariance = result.summary()["estimate"].to_numpy(), result.covariance().to_numpy()
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), result.summary().iloc[:, 1])

    def ratios(b):
        return np.array([b[2] + b[3], b[4]]) / (1 - b[0] - b[1])

    slopes = np.array([ratios(values + 1e-20j * step).imag * 1e20 for step in np.eye(5)])
    table = result.long_run()
    assert table["term"].tolist() == ["log(value)", "log(capital)"]
    np.testing.assert_allclose(table["estimate"], ratios(values))
    np.testing.assert_allclose(table["se"] ** 2, (slopes.T @ covariance @ slopes).diagonal())


def long_run_of(values, covariance):
    panel = build_panel("invest ~ value", with_holes(), **KEYS)
    return Coefficients(np.array(values), np.array(covariance), panel, np.arange(1)).long_run(0.95)


def test_an_intervals_ends_are_the_effects_that_a_test_just_rejects():
    covariance = [[0.06**2, -0.004], [-0.004, 0.1**2]]
    table = long_run_of([0.8, 0.5], covariance)
    for effect in table.loc[0, ["lower", "upper"]]:
        weights = np.array([effect, 1.0])
        score = (0.5 - effect * (1 - 0.8)) / np.sqrt(weights @ covariance @ weights)
        assert abs(score) == pytest.approx(stats.norm.ppf(0.975))
    assert table.at[0, "lower"] < 2.5 < table.at[0, "upper"]
    assert not table.attrs["notes"]


def test_a_rho_that_may_be_one_leaves_the_interval_open_and_an_explosive_one_has_no_effect():
    covariance = np.diag([0.05**2, 0.1**2])
    near, vague = long_run_of([0.95, 0.5], covariance), long_run_of([0.95, 0.01], covariance)
    assert 0 < near.at[0, "lower"] < 10 < near.at[0, "upper"] == np.inf
    assert long_run_of([0.95, -0.5], covariance).loc[0, ["lower", "upper"]].tolist() == [
        -np.inf,
        pytest.approx(-near.at[0, "lower"]),
    ]
    assert vague.loc[0, ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "may be 1" in near.attrs["notes"][0]
    explosive = long_run_of([1.2, 0.5], covariance)
    assert explosive.iloc[0, 1:].isna().all()
    assert "not stationary" in explosive.attrs["notes"][0]


def test_a_notebook_reads_neither_markup_nor_mathematics_in_names():
    data = with_holes().rename(columns={"value": "<b>$", "capital": "US$"})
    shown = bg.within("invest ~ `<b>$` + `US$`", data, **KEYS)._repr_html_()
    assert "<b>" not in shown
    assert shown.startswith("<div class='tex2jax_ignore mathjax_ignore'>")
