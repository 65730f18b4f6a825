"""Backtests: their scores, the absence of look-ahead, and the test of equal accuracy."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.studies.backtests.result import equal_accuracy

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

KEYS = {"unit": "unit", "time": "time"}
SHORT = {"draws": 60, "warmup": 60}


@pytest.fixture(scope="module")
def data():
    frame = bg.simulate("dgp2", seed=0)
    return frame.assign(x=np.random.default_rng(0).normal(size=len(frame)))


def run(data, formula="y", **options):
    return bg.backtest(formula, data, **KEYS, **{"models": ["ols"], **SHORT, **options})


@pytest.fixture(scope="module")
def result(data):
    return run(data, models=["ti-hetero", "ols"], origins=3, horizon=2)


def test_there_is_a_score_for_each_model_origin_and_horizon(result):
    keys = result.scores[["model", "origin", "horizon"]].to_numpy().tolist()
    models = ["ti-hetero", "ols", "naive"]
    assert keys == [[m, o, h] for m in models for o in (7, 8, 9) for h in (1, 2)]
    assert (result.scores["n"] == 100).all()
    assert (
        result.forecasts["time"] == result.forecasts["origin"] + result.forecasts["horizon"]
    ).all()


def test_each_fit_is_that_of_the_rows_up_to_its_origin(data, result):
    fit = bg.fit("y", data[data["time"] <= 8], **KEYS, model="ti-hetero", **SHORT)
    expected = fit.forecast(2).score(data[data["time"] > 8], by="horizon")
    found = result.scores.query("model == 'ti-hetero' and origin == 8").set_index("horizon")
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-9)
    np.testing.assert_allclose(found["avg_k"], fit.summary().loc["n_groups", "mean"])


def test_a_users_sweep_reaches_the_fits(data):
    def backwards(blocks):
        return dict(reversed(blocks.items()))

    options = {"models": ["pooled"], "origins": [8]}
    fit = bg.fit("y", data[data["time"] <= 8], **KEYS, model="pooled", sweep=backwards, **SHORT)
    own, usual = (run(data, **options, sweep=one).scores["crps"][0] for one in (backwards, None))
    assert own == pytest.approx(fit.forecast().score(data)["crps"])
    assert own != pytest.approx(usual)


def test_the_summary_ranks_by_skill(result):
    summary, crps = result.summary(), result.forecasts.groupby("model")["crps"].mean()
    assert summary.index[0] == "ti-hetero"
    np.testing.assert_allclose(summary["skill"], 1 - crps[summary.index] / crps["naive"])
    assert result.summary("lps").loc["ti-hetero", "skill"] > 0
    first = result.scores.query("horizon == 1").pivot(
        index="origin", columns="model", values="crps"
    )
    p_value = result.summary(by="horizon").loc[(1, "ti-hetero"), "p_value"]
    assert p_value == pytest.approx(stats.ttest_rel(first["ti-hetero"], first["naive"]).pvalue)


def test_fits_that_did_not_converge_are_recorded_and_warned_of(data):
    with pytest.warns(bg.ConvergenceWarning, match="1 fit did not converge"):
        found = run(data, models=["ti-hetero"], origins=1)
    assert found.scores["converged"].tolist() == [False, True]
    assert "'ti-hetero' at origin 10" in found.warnings[0]


def test_the_baselines_match_their_formulas(data):
    found = run(data, "y ~ lag(x, 2)", origins=[9], window=6, horizon=2).forecasts
    y, x = (data.pivot(index="unit", columns="time", values=name).to_numpy() for name in "yx")

    naive = found.query("model == 'naive' and horizon == 2")
    sd = np.sqrt(2 * np.mean(np.diff(y[:, 4:10]) ** 2))
    np.testing.assert_allclose(naive["pit"], stats.norm.cdf(y[:, 11], y[:, 9], sd), atol=1e-7)

    columns = np.column_stack([np.ones(400), y[:, 5:9].ravel(), x[:, 4:8].ravel()])
    (a, rho, slope), (squares,), *_ = np.linalg.lstsq(columns, y[:, 6:10].ravel())
    mean = a + rho * (a + rho * y[:, 9] + slope * x[:, 8]) + slope * x[:, 9]
    density = stats.norm.logpdf(y[:, 11], mean, np.sqrt(squares / 397 * (1 + rho**2)))
    np.testing.assert_allclose(found.query("model == 'ols' and horizon == 2")["logpdf"], density)


@pytest.mark.parametrize(
    ("formula", "model"), [("y", "ti-hetero"), ("center(y) ~ scale(lag(x)) + C(group)", "ols")]
)
def test_rows_outside_the_window_change_no_forecast(data, formula, model):
    outside = ~data["time"].between(2, 8)
    corrupted = data.assign(
        y=data["y"].mask(outside, 1e4 * data["x"]),
        x=data["x"].mask(outside, 1e6),
        group=data["group"].mask(outside, 9),
    )
    newcomer = data.query("unit == 1 and time > 8").assign(unit=0)
    clean, dirty = (
        run(frame, formula, models=[model], origins=[8], window=7).forecasts
        for frame in (data, pd.concat([corrupted, newcomer]))
    )
    columns = ["model", "unit", "mean"]
    pd.testing.assert_frame_equal(clean[columns], dirty[columns], check_exact=True)
    # The search for an interval's ends starts at the outcome, which moves their last digits.
    np.testing.assert_allclose(clean[["lower", "upper"]], dirty[["lower", "upper"]], atol=1e-7)
    assert not np.allclose(clean["observed"], dirty["observed"])


def test_later_regressors_are_used_only_on_request(data):
    data = data.assign(y=data["y"] + 10 * data["x"])
    for formula, horizon in [("y ~ x", 1), ("y ~ lag(x)", 2)]:
        with pytest.raises(bg.InputError, match=rf"lag\(x, {horizon}\).*known_ahead"):
            run(data, formula, horizon=horizon)
    found = run(data, "y ~ x + lag(x)", known_ahead="x")
    assert found.summary().loc["ols", "rmsfe"] < 1.5
    assert "later values of 'x'" in repr(found)


def test_all_models_are_scored_on_the_same_rows(data):
    holed = data.assign(x=data["x"].mask((data["unit"] <= 5) & (data["time"] == 10)))
    holed = holed[(holed["unit"] != 50) | (holed["time"] < 11)]
    found = run(holed, "y ~ lag(x)", origins=1)
    assert found.scores["n"].tolist() == [94, 94]
    assert "Left out 5 outcomes that only some models forecast." in found.notes


def test_labels_keep_their_types_and_stay_text(data):
    months = pd.period_range("2020-01", periods=12, freq="M")[data["time"]]
    frame = data.assign(
        year=months.year, month=months.month, site="a", unit=data["unit"].map("u{}".format)
    )
    found = bg.backtest(
        "y",
        frame,
        unit=["site", "unit"],
        time=["year", "month"],
        models={"<b>\x1b": "ols"},
        origins=[(2020, 9), (2020, 11)],
        horizon=2,
        baseline="<b>\x1b",
    )
    assert found.scores["origin"].tolist() == [(2020, 9), (2020, 9), (2020, 11)]
    assert "<b>" not in found._repr_html_()
    assert "\x1b" not in repr(found)


def test_the_original_scale_is_scored_in_the_outcome_s_own_units(data):
    data = data.assign(sales=np.exp(data["y"] / 10))
    options = {"models": ["ti-hetero"], "origins": [8], "horizon": 2}
    found = run(data, "log(sales)", scale="original", **options)
    fit = bg.fit("log(sales)", data[data["time"] <= 8], **KEYS, model="ti-hetero", **SHORT)
    expected = fit.forecast(2, scale="original").score(data, by="horizon")
    np.testing.assert_allclose(found.scores[expected.columns][:2], expected, rtol=1e-9)

    sales = data.pivot(index="unit", columns="time", values="sales").to_numpy()
    misses = np.abs(sales[:, 9:11] - sales[:, 8:9])
    scaled = misses / np.abs(np.diff(sales[:, :9])).mean(1, keepdims=True)
    summary = found.summary("mase")
    np.testing.assert_allclose(
        summary.loc["naive", ["mae", "mase"]], [misses.mean(), scaled.mean()]
    )
    assert summary.at["ti-hetero", "skill"] == pytest.approx(
        1 - expected["mase"].mean() / scaled.mean()
    )


def test_each_label_is_scored_and_ranked_by_its_own_rows(data):
    data = data.assign(side=np.where(data["unit"] % 3, "north", "south"))
    data["side"] = data["side"].mask(data["unit"] == 7)
    whole, found = (run(data, origins=3, horizon=2, by=by) for by in (None, "side"))
    pd.testing.assert_frame_equal(found.summary(), whole.summary())
    rows = whole.forecasts.merge(data[["unit", "side"]].drop_duplicates())
    keys = ["model", "origin", "horizon", "side"]
    expected = rows.groupby(keys, dropna=False)["crps"].mean()
    pd.testing.assert_series_equal(found.scores.set_index(keys)["crps"].sort_index(), expected)
    south = rows.query("side == 'south'").eval("miss = abs(median - observed)")
    mae = south.groupby("model")["miss"].mean()
    skill = found.summary("mae", by="side").loc[("south", "ols"), "skill"]
    assert skill == pytest.approx(1 - mae["ols"] / mae["naive"])
    with pytest.raises(bg.InputError, match="by must be"):
        whole.summary(by="side")


def test_executors_change_nothing(data, result):
    with ThreadPoolExecutor(3) as threads:
        found = run(data, models=["ti-hetero", "ols"], origins=3, horizon=2, executor=threads)
    pd.testing.assert_frame_equal(found.forecasts, result.forecasts)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        found = run(data, "y ~ lag(x)", executor=processes)
    pd.testing.assert_frame_equal(found.forecasts, run(data, "y ~ lag(x)").forecasts)


@pytest.mark.parametrize("horizon", [1, 2, 3])
def test_the_diebold_mariano_test_keeps_its_size_with_overlapping_forecasts(horizon):
    shocks = np.random.default_rng(0).normal(size=(3000, 12 + horizon - 1))
    overlapping = np.lib.stride_tricks.sliding_window_view(shocks, horizon, 1).sum(-1)
    assert 0.03 < np.mean([equal_accuracy(one, horizon) < 0.05 for one in overlapping]) < 0.08
    assert np.median([equal_accuracy(one + 3 * horizon, horizon) for one in overlapping]) < 0.05


def test_there_is_no_p_value_with_too_few_origins_or_no_difference():
    assert np.isnan(equal_accuracy(np.array([1.0]), 1))
    assert np.isnan(equal_accuracy(np.array([1.0, 2.0, 3.0]), 2))
    assert np.isnan(equal_accuracy(np.zeros(5), 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 11}, "room for 10 origins"),
        ({"origins": 0}, "origins must be"),
        ({"origins": []}, "list of last fitted periods"),
        ({"origins": [11]}, "cannot be an origin"),
        ({"window": 9}, "starts before the data"),
        ({"horizon": 0}, "horizon"),
        ({"models": []}, "empty"),
        ({"models": ["ols", "ols"]}, "twice"),
        ({"models": ["ti-hetro"]}, "Did you mean 'ti-hetero'"),
        ({"models": [("flat", "paper")]}, "label"),
        ({"models": {"deep": bg.Model(lags=8)}}, "For 'deep' at origin 6"),
        ({"baseline": "best"}, "must be one of"),
        ({"known_ahead": ["y"]}, "what is forecast"),
        ({"known_ahead": ["z"]}, "'z'"),
        ({"executor": 2}, "Executor"),
        ({"level": 95}, "probability"),
        ({"scale": "raw"}, '"model" or "original"'),
        ({"by": "x"}, "changes within"),
        ({"by": "grup"}, "Did you mean 'group'"),
        ({"by": "time"}, "already by origin and horizon"),
        ({"models": ["drift"], "window": 2}, "longer window"),
    ],
)
def test_bad_arguments_are_refused(data, options, message):
    with pytest.raises(bg.InputError, match=message):
        run(data, **options)


def test_totals_are_scored_by_level_over_the_units_that_have_outcomes():
    """Independent random walks, for which the naive forecast of every total is known."""
    y = 100 + np.random.default_rng(0).normal(size=(12, 20)).cumsum(1)
    y[0, -1] = np.nan
    index = pd.MultiIndex.from_product([range(12), range(20)], names=["shop", "week"])
    data = pd.DataFrame(
        {"y": y.ravel(), "brand": np.arange(12).repeat(20) % 3}, index
    ).reset_index()
    options = {"unit": "shop", "time": "week", "models": ["drift"], "origins": 2, "horizon": 2}
    result = bg.backtest("y", data, **options, totals=["brand"])
    counts = result.summary(by="level").xs("naive", level="model")["n"]
    assert list(counts.items()) == [
        *[("total", 4), ("brand", 12), ("total, whole horizon", 2), ("brand, whole horizon", 6)],
        *[("unit, whole horizon", 23), ("unit", 47)],
    ]
    last = result.totals.query("model == 'naive' and origin == 17").set_index("level")
    sd = np.sqrt(np.mean(np.diff(y[:, :18]) ** 2))
    whole = last.loc["total, whole horizon"]
    expected = [11, y[1:, 18:].sum(), 2 * y[1:, 17].sum()]
    assert whole[["units", "observed", "mean"]].tolist() == pytest.approx(expected)
    assert whole["upper"] - whole["lower"] == pytest.approx(3.92 * sd * np.sqrt(11 * 5), rel=0.05)
    assert last.loc["brand", "units"].tolist() == [3, 3, 4, 4, 4, 4]
    assert len(result.summary(by=["level", "horizon"])) == 18
    with pytest.raises(bg.InputError, match="scored only units"):
        bg.backtest("y", data, **options).summary(by="level")
    with pytest.raises(bg.InputError, match='scale="original"'):
        bg.backtest("log(y)", data, **options, totals=[])
