"""Units with no history, and units that have long been at 0."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.lifecycle import adapted_plans, dormant_plans, find_analogues, is_dormant
from tests.estimation.small_fits import firms, fit_firms, quiet_fit
from tests.families.smoothing.panels import MONTHS, fit, long

BRAND, STORE = np.divmod(np.arange(60), 15)
IS_NEW = STORE == BRAND


def goods():
    """Four brands in 15 stores, with seasons by brand and an elasticity of -2.

    A unit's log size is its brand's plus its store's, and noise with an sd of 0.2.
    """
    rng = np.random.default_rng(0)
    sizes = 3 + BRAND + 0.7 * np.sin(STORE * 2) + rng.normal(0, 0.2, 60)
    season = 0.4 * np.cos((np.arange(60) - 3 * BRAND[:, None]) * np.pi / 6)
    price = rng.uniform(0.8, 1.2, (60, 60))
    y = np.exp(sizes[:, None] + season + rng.normal(0, 0.05, (60, 60))) / price**2
    y[-1, 24:] = 0
    labels = {"brand": BRAND, "store": STORE, "colour": rng.choice(["red", "blue"], 60)}
    return long(y, MONTHS, price=price, **{name: one.repeat(60) for name, one in labels.items()})


@functools.cache
def fitted_goods():
    table = goods()
    is_past = table["time"] < MONTHS[48]
    past = table[is_past & ~IS_NEW[table["unit"]]]
    return fit(past, "y ~ log(price)", "auto"), table[~is_past]


def new_rows(table):
    return table[IS_NEW[table["unit"]]]


def test_a_launch_takes_its_size_season_and_response_from_its_labels():
    result, later = fitted_goods()
    forecast = result.forecast(12, later, level=0.9)
    assert forecast.skipped.empty
    assert "4 new units (0, 16, 32 and 1 more)" in (note := " ".join(forecast.notes))
    assert "the same 'brand', 'store'." in note
    found = new_rows(forecast.evaluate(later))
    errors = np.log(found["observed"] / found["median"]).to_numpy().reshape(4, 12)
    assert np.abs(errors.mean(1)).max() < 0.5
    assert errors.std(1).max() < 0.1  # The season and the prices each have an sd over 0.2.
    widths = np.log(found["upper"] / found["lower"])
    assert widths.mean() == pytest.approx(2 * 1.645 * 0.24, rel=0.3)
    others = result.forecast(12, later[~IS_NEW[later["unit"]]], level=0.9).to_frame()
    pd.testing.assert_frame_equal(forecast.select(others["unit"].unique()).to_frame(), others)


def test_a_launch_s_paths_agree_with_its_marginals_and_count_in_totals():
    result, later = fitted_goods()
    forecast = result.forecast(12, later)
    some = forecast.select([0, 16])
    draws = some.sample(2000)["value"].to_numpy().reshape(24, -1)
    np.testing.assert_allclose(draws.mean(1), some.to_frame()["mean"], rtol=0.03)
    below = draws < some.quantiles(0.8)[["q0.8"]].to_numpy()
    assert below.mean() == pytest.approx(0.8, abs=0.025)
    assert np.corrcoef(draws[0], draws[11])[0, 1] > 0.7  # Its size is the same in every month.
    total = forecast.hierarchy().iloc[0]
    assert total[["units", "missing"]].tolist() == [60, 0]


def test_a_report_and_a_scenario_take_in_launches(tmp_path):
    result, later = fitted_goods()
    dearer = later.assign(price=later["price"] * np.where(later["unit"] == 0, 1.1, 1))
    usual, other = (result.forecast(3, one) for one in (later, dearer))
    effect = other.difference(usual).to_frame().groupby("unit")["mean"].sum()
    assert -0.25 < effect[0] / usual.select(0).to_frame()["mean"].sum() < -0.08
    assert effect[1:].abs().max() < 0.05 * abs(effect[0])
    result.report(tmp_path / "plan.html", usual, by="brand")
    assert "4 new units" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_a_new_store_s_goods_share_the_doubt_about_it_and_start_with_their_rows():
    result, later = fitted_goods()
    opening = new_rows(later).query("time >= @MONTHS[50]").assign(store=99)
    forecast = result.forecast(12, pd.concat([later[~IS_NEW[later["unit"]]], opening]))
    some = forecast.select([0, 16])
    frame, draws = some.to_frame(), some.sample(1000)["value"].to_numpy().reshape(2, 12, -1)
    assert not frame.query("horizon <= 2")[["median", "upper"]].any(axis=None)
    assert not draws[:, :2].any()
    assert np.corrcoef(np.log(draws[:, 5]))[0, 1] > 0.6


def test_a_launch_follows_the_units_that_are_named():
    result, later = fitted_goods()
    plan = later[~IS_NEW[later["unit"]]]
    plan = pd.concat([plan.query("unit < 59"), plan.query("unit == 2").assign(unit=59)])
    forecast = result.forecast(12, plan, like={100: 1, 101: [1, 2], 59: 2})
    means = forecast.to_frame().pivot(index="horizon", columns="unit", values="mean")
    np.testing.assert_allclose(means[100], means[1], rtol=0.02)
    assert means[101].mean() == pytest.approx(means[[1, 2]].mean(axis=None), rel=0.06)
    np.testing.assert_allclose(means[59], means[2], rtol=0.02)
    ratios = forecast.to_frame().eval("sd / mean").groupby(forecast.to_frame()["unit"]).mean()
    assert ratios[101] > ratios[100] > 2 * ratios[1]
    assert pickle.loads(pickle.dumps(forecast)).to_frame().equals(forecast.to_frame())


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (["a"], "must map"),
        ({100: 200}, "resembles 200, which is no unit"),
        ({100: []}, "resembles nothing"),
        ({100: 59}, "59, which cannot serve"),
        ({100: 101, 101: 1}, "101, which cannot serve"),
    ],
)
def test_refusals(like, message):
    result, later = fitted_goods()
    with pytest.raises(bg.InputError, match=message):
        result.forecast(12, later, like=like)


def test_a_unit_long_at_zero_ignores_its_price():
    result, later = fitted_goods()
    cheap = later.assign(price=later["price"].where(later["unit"] != 59, 0.05))
    usual, found = (result.forecast(12, one).select(59) for one in (later, cheap))
    pd.testing.assert_frame_equal(found.to_frame(), usual.to_frame())
    assert found.to_frame()["mean"].mean() < 0.1 * goods().query("unit == 59")["y"][:24].mean()
    assert "Ignored the planned regressors of 1 unit" in " ".join(found.notes)


@pytest.mark.parametrize("model", ["ti-hetero", bg.Model(lags=0)], ids=["one lag", "none"])
def test_a_regression_launches_a_unit_among_those_of_its_sector(model):
    formula, table = "invest ~ lag(value)", firms()
    result = fit_firms(model) if model == "ti-hetero" else quiet_fit(formula, table, model=model)
    future = pd.DataFrame({"firm": ["new 1", "new 2"], "year": 2020, "sector": ["retail", "steel"]})
    forecast = result.forecast(future=future)
    frame = forecast.to_frame().merge(forecast.labels("sector"))
    old, new = frame[:24].groupby("sector")["mean"], frame[24:]
    np.testing.assert_allclose(new["mean"], old.mean(), atol=0.6)
    assert (new["sd"].to_numpy() > 0.7 * old.std()).all()
    draws = forecast.select("new 2").sample(2000)["value"]
    assert [draws.mean(), draws.std()] == pytest.approx(new[["mean", "sd"]].iloc[1].tolist(), 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", bg.Model(outcome="count")], ids=["rounded", "binomial"])
def test_a_launch_of_counts_is_a_count(model):
    kind = np.arange(40) % 2
    y = np.random.default_rng(0).poisson(np.where(kind, 6, 0.5)[:, None], (40, 15))
    result = fit(long(y, kind=kind.repeat(15)), model=model)
    future = pd.DataFrame({"unit": [40, 41], "time": 15, "kind": [0, 1]})
    new = result.forecast(future=future).select([40, 41])
    frame, draws = new.to_frame(), new.sample(2000)["value"].to_numpy().reshape(2, -1)
    assert not (draws % 1).any()
    assert not (frame[["median", "lower", "upper"]] % 1).any(axis=None)
    np.testing.assert_allclose(frame["mean"], [0.5, 6], rtol=0.3)
    np.testing.assert_allclose(frame[["mean", "sd"]].T, [draws.mean(1), draws.std(1)], rtol=0.12)


def test_a_launch_of_a_yes_or_no_has_the_chance_of_its_like():
    kind = np.arange(40) % 2
    y = np.random.default_rng(0).random((40, 15)) < np.where(kind, 0.8, 0.1)[:, None]
    future = pd.DataFrame({"unit": [40, 41], "time": 15, "kind": [0, 1]})
    new = fit(long(1.0 * y, kind=kind.repeat(15)), model="auto").forecast(1, future)
    new = new.select([40, 41])
    np.testing.assert_allclose(new.to_frame()["mean"], [0.1, 0.8], atol=0.1)
    assert set(new.sample(100)["value"]) == {0, 1}


def panel_of(y, formula="y", **columns):
    return build_panel(formula, long(y, **columns), unit="unit", time="time")


def test_the_sizes_of_hidden_units_fall_in_their_intervals():
    """Three crossed labels, of which a number acts smoothly and one not at all."""
    rng = np.random.default_rng(1)
    brand, useless, area = (
        rng.integers(40, size=1500),
        rng.integers(30, size=1500),
        rng.random(1500),
    )
    sizes = rng.normal(size=40)[brand] + 2 * area + rng.normal(0, 0.3, 1500)
    y = np.exp(sizes[:, None] + rng.normal(0, 0.01, (1500, 8)))
    y[:1000] = np.nan
    labels = {"brand": brand, "useless": useless, "area": area}
    panel = panel_of(y, **{name: one.repeat(8) for name, one in labels.items()})
    found, used = find_analogues(panel, np.arange(1000), np.arange(1000, 1500), {})
    assert used == ["brand", "area"]
    errors = sizes[:1000] - found.centre
    assert errors.std() < 0.35
    sds = np.hypot(np.hypot.reduce(found.doubts, 1), np.ptp(found.residuals[:, [8, 16]], 1) / 2)
    assert np.mean(np.abs(errors) < 1.2816 * sds) == pytest.approx(0.8, abs=0.04)


def test_a_plan_is_read_on_the_analogue_s_own_range():
    past, ahead = np.tile([[[1.0], [2.0], [3.0]]], (3, 1, 1)), np.full((3, 2, 1), 2.0)
    plans = np.array([[0.5, 2.5], [10, 11], [np.nan, 1]])[..., None]
    assert adapted_plans(plans, ahead, past)[..., 0].tolist() == [[1, 2.5], [1.5, 2.5], [2, 1]]


def test_zeros_are_dormancy_only_if_neither_chance_nor_a_closure_explains_them():
    y, is_open = np.full((6, 40), 5.0), np.ones((6, 40))
    y[0, 25:] = y[1, 35:] = y[2] = 0
    y[3] = np.isin(np.arange(40), [0, 9, 18, 29]) * 2
    y[4, 25:] = is_open[4, 25:] = 0
    price = np.linspace(1, 2, 40) + np.zeros((6, 1))
    panel = panel_of(y, "y ~ price + open", price=price, open=is_open)
    assert is_dormant(panel).tolist() == [True, False, True, False, True, False]
    plans = dormant_plans(panel, np.arange(6), np.tile([0.1, 1.0], (6, 2, 1)), [0, 1])
    assert plans[:, 0, 0].tolist() == [price[0, 32], 0.1, price[0, 20], 0.1, 0.1, 0.1]
    assert not is_dormant(panel_of(np.sign(y))).any()
