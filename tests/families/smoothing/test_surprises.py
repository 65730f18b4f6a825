"""The default on data that invite a wrong guess: bounds, breaks, shared shocks and regressors."""

import functools
import pickle

import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.families.recalibration import SCORES
from bgre_jax.families.shocks import PeriodMeans, learn_shocks
from bgre_jax.families.smoothing.predictive import Branches
from tests.families.smoothing.panels import MONTHS, fit, long, settled

TIME = np.arange(15)


def noise(seed, n_periods=15):
    return np.random.default_rng(seed).normal(size=(40, n_periods))


def walks(seed=0):
    return 60 + 6 * noise(seed + 100, 1) + noise(seed).cumsum(1)


def auto(y, **options):
    return fit(long(y), model=bg.CATALOGUE["auto"].replace(**options))


def chance(forecast, **bounds):
    return forecast.probability(**bounds)["probability"].to_numpy()


def widths(forecast):
    return forecast.to_frame().eval("upper - lower").to_numpy()


@functools.cache
def plain():
    return auto(settled())


def test_an_index_rises_past_its_base():
    prices = np.exp((0.025 + 0.012 * noise(1)).cumsum(1))
    last = auto(prices / prices[:, -1:]).forecast(4).to_frame().query("horizon == 4")
    assert last["median"].mean() == pytest.approx(np.exp(0.1), abs=0.02)


@pytest.mark.parametrize("decimals", [0, 2])
def test_falling_profits_turn_into_losses(decimals):
    y = (95 - 6 * TIME + noise(2).cumsum(1) / 2).round(decimals)
    assert y.min() > 0
    assert chance(auto(y).forecast(4), below=0)[3::4].min() > 0.9


def test_sales_stay_positive_in_every_member_unless_stated_to_be_continuous():
    y = np.exp(0.4 * noise(3))
    result = auto(y)
    forecast, alone = result.forecast(3), result.members["ti-hetero"].forecast(3)
    assert result.weights["ti-hetero"] > 0.1
    assert chance(alone, below=0).mean() > 0.005
    assert chance(forecast, below=0).max() < 1e-8
    assert forecast.sample(500)["value"].min() >= 0
    means = [member.forecast(3).to_frame()["mean"] for member in result.members.values()]
    moved = forecast.to_frame()["mean"] / (result.weights @ np.array(means))
    assert moved.mean() == pytest.approx(1, abs=0.01)
    assert chance(auto(y, outcome="continuous").forecast(3), below=0).mean() > 0.001


@pytest.mark.slow
def test_a_true_ceiling_holds_until_it_is_lifted_or_passed():
    y = np.minimum(20 + 0.2 * TIME + noise(4), 22)
    result = auto(y)
    assert chance(result.forecast(3), above=22).max() == 0
    assert chance(auto(y, outcome="continuous").forecast(3), above=22).mean() > 0.05
    newer = long(np.column_stack([y, 25 + noise(5, 2)]))
    with pytest.warns(bg.DataWarning, match="fitted again on all the data, as continuous"):
        assert result.forecast(data=newer).to_frame()["median"].mean() > 23.5


@pytest.mark.parametrize("is_whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_running_total_never_falls(is_whole):
    moves = np.exp(1.2 * noise(6))
    y = 20 + (np.floor(moves) if is_whole else moves).cumsum(1)
    result = auto(y)
    forecast = result.forecast(3)
    assert (forecast.quantiles(0.001)["q0.001"] >= y[:, -1].repeat(3)).all()
    paths = forecast.sample(200)["value"].to_numpy().reshape(40, 3, -1)
    assert (np.diff(paths, axis=1) >= 0).all()
    assert any("never falls for 40 units" in note for note in result.notes)


def test_a_last_change_may_be_a_slip_or_last_and_lasts_more_if_shared():
    lasting = {}
    for n_units in 1, 40:
        y = walks()
        y[:n_units, -1] *= 0.3
        forecast = auto(y).forecast(2)
        lasting[n_units] = chance(forecast, below=0.6 * y[0, -2])[1]
        assert chance(forecast, above=0.85 * y[0, -2])[1] > 0.05
        first, second = forecast.sample(1000)["value"].to_numpy().reshape(80, -1)[:2]
        assert np.mean(second < 0.6 * y[0, -2]) == pytest.approx(lasting[n_units], abs=0.06)
        assert np.corrcoef(first, second)[0, 1] > 0.9
    assert 0.3 < lasting[1] < lasting[40] - 0.15
    assert 0.3 < chance(forecast.aggregate(), above=y[:, -1].sum())[0] < 0.8


def test_spikes_that_never_lasted_are_expected_to_pass():
    y = settled() * np.where(noise(7) > 1.6, 3, 1)
    y[0, -2:] = settled()[0, -2:] * [1, 3]
    forecast = fit(long(y)).forecast()
    assert chance(forecast, below=15)[0] > 0.8


def test_a_break_in_newer_data_is_not_undone():
    y = np.column_stack([settled(), settled()[:, -1]])
    y[0, -1] = 0
    forecast = plain().forecast(data=long(y))
    assert plain().weights["ti-hetero"] > 0.5
    assert chance(forecast, below=2)[0] > 0.2 < chance(forecast, above=8)[0]


@pytest.mark.parametrize(("factor", "age"), [(0, 2), (0, 9), (0.4, 3), (2.5, 2)])
def test_a_new_level_takes_the_season_with_it(factor, age):
    means = 200 * np.exp(0.3 * np.cos(np.arange(51) * np.pi / 6))
    y = means[:48] * np.exp(0.04 * noise(8, 48))
    y[:2, -age:] *= factor
    forecast = fit(long(y, MONTHS), model="auto").forecast(3).select([0])
    np.testing.assert_allclose(forecast.to_frame()["median"], factor * means[48:], 0.1)
    assert 0.02 < chance(forecast, above=0.8 * means[48], below=1.2 * means[48])[0] < 0.25


@pytest.mark.parametrize("change", ["giants", "launches"])
def test_units_that_would_sway_the_regression_are_left_to_smoothing(change, tmp_path):
    y = settled()
    y[:2] *= 1e4 if change == "giants" else TIME > 6
    result = auto(y)
    forecast = result.forecast(2)
    assert widths(forecast)[4:].mean() == pytest.approx(
        widths(plain().forecast(2))[4:].mean(), 0.06
    )
    np.testing.assert_allclose(forecast.to_frame()["median"][:4:2], y[:2, -6:].mean(1), 0.08)
    assert (widths(forecast)[:4] < 0.45 * y[:2, -1].repeat(2)).all()
    assert any("leaves out 2 units" in note for note in result.notes)
    result.report(tmp_path / "fit.html", forecast)
    assert "leaves out 2 units" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    result.save(tmp_path / "fit.nc")
    assert bg.load(tmp_path / "fit.nc").forecast(2).to_frame().equals(forecast.to_frame())


def test_the_variance_of_shared_shocks_has_its_textbook_posterior():
    """With so many units and periods the prior is forgotten, which leaves a scaled inverse chi²."""
    rng = np.random.default_rng(0)
    shared = rng.normal(0, 1, (30, 1))
    shared -= shared.mean()
    shocks = learn_shocks(PeriodMeans.of(shared + rng.normal(0, 0.5, (30, 5000))))
    exact = (shared**2).sum() / stats.chi2.isf((np.arange(32) + 0.5) / 32, 30)
    np.testing.assert_allclose(0.25 * shocks.shared / shocks.own, exact, rtol=0.03)
    draws = rng.choice(shocks.inflation, 10**6) * rng.normal(size=10**6)
    scores = np.array([-2.5, -1, 0.5, 2])
    np.testing.assert_allclose(
        shocks.quantiles(scores), np.quantile(draws, stats.norm.cdf(scores)), 0.01
    )


def test_the_quantiles_of_branches_are_those_of_their_mixture():
    means, weights = np.array([0.0, 3.0]), np.array([0.3, 0.7])
    found = Branches((means[:, None] + SCORES)[None, None], weights[None, None]).mixed()[0, 0]
    levels = stats.norm.cdf(found[:, None] - means) @ weights
    np.testing.assert_allclose(levels, stats.norm.cdf(SCORES), atol=0.015)


@pytest.mark.slow
def test_a_few_shared_shocks_are_neither_a_trend_nor_a_reason_to_be_sure():
    covered, carried, weights = [], [], []
    for seed in range(30):
        shared = np.random.default_rng([1, seed]).normal(size=7).cumsum()
        y = 3 * noise(seed + 100, 1) + shared + 0.7 * noise(seed, 7).cumsum(1)
        result = auto(y[:, :5])
        weights.append(result.weights.get("ti-hetero", 0.0))
        total = result.forecast(2, level=0.9).aggregate().to_frame()
        covered += [*((total["lower"] < y[:, 5:].sum(0)) & (y[:, 5:].sum(0) < total["upper"]))]
        carried.append([total["mean"][0] / 40 - y[:, 4].mean(), (shared[4] - shared[0]) / 4])
    # Only what the units do not share may tilt the weights, and here that favours neither by much.
    assert min(weights) > 0
    assert np.mean(np.abs(np.subtract(weights, 0.5))) < 0.15
    assert np.mean(covered) > 0.8
    assert np.polyfit(*np.transpose(carried)[::-1], 1)[0] < 0.65


def test_useless_regressors_neither_narrow_a_forecast_nor_hide_a_useful_one():
    x = np.random.default_rng(9).normal(size=(120, 40, 16))
    columns = {f"x{at}": values for at, values in enumerate(x)}
    table = long(np.pad(walks(), [(0, 0), (0, 1)], "edge") + 2 * x[0], **columns)
    few, many = (
        fit(table[table["time"] < 15], "y ~ " + " + ".join(names)).forecast(future=table)
        for names in (["x0"], columns)
    )
    assert 0.98 < widths(many).mean() / widths(few).mean() < 1.08
    assert np.abs(many.to_frame()["mean"] - few.to_frame()["mean"]).mean() < 0.2


def test_a_scenario_is_as_uncertain_as_it_is_large_and_one_far_out_is_named():
    x = 5 + 0.1 * noise(10)
    result = fit(long(walks() + 400 + 3 * x, x=x), "y ~ x")
    usual, near = (result.forecast(future=result.future_frame().assign(x=at)) for at in (5.0, 5.2))
    assert not near.notes
    with pytest.warns(bg.DataWarning, match="'x' is far outside .* it is 25 for unit 0"):
        far = result.forecast(future=result.future_frame().assign(x=25.0))
    small, large = (widths(one.difference(usual)).mean() for one in (near, far))
    assert large / small == pytest.approx(100, rel=0.25)
    assert widths(far).mean() == pytest.approx(np.hypot(large, widths(usual).mean()), rel=0.15)
    effect = far.difference(usual).to_frame()
    assert ((effect["lower"] < 60) & (effect["upper"] > 60)).mean() > 0.8


def test_one_unit_s_plan_in_other_units_is_named():
    x = 10 ** np.linspace(0, 4, 40)[:, None] * np.exp(0.1 * noise(11))
    result = fit(long(walks(), x=x), "y ~ x")
    plan = result.future_frame().assign(x=x[:, -1] * np.where(np.arange(40) == 3, 100, 1))
    with pytest.warns(bg.DataWarning, match="in 1 future row: .* for unit 3"):
        result.forecast(future=plan)


@pytest.mark.slow
@pytest.mark.parametrize("is_seasonal", [False, True])
def test_a_note_advises_average_effects_only_where_the_fit_has_them(is_seasonal):
    means = 4 + is_seasonal * 20 * (np.arange(48) % 12 == 0)
    result = fit(long(np.random.default_rng(0).poisson(means, (40, 48)), MONTHS), model="auto")
    assert "mean" in result.summary()  # Notes on coefficients come with the tables.
    assert ("average_effects()" in " ".join(result.notes)) == (not is_seasonal)
    assert ("ti-hetero" in result.members) == (not is_seasonal)


def test_a_pickled_forecast_holds_no_column_that_was_never_named():
    table = long(settled(), note=np.repeat([f"private {at}" for at in range(40)], 15))
    forecast = fit(table, model="auto").forecast()
    assert len(forecast.labels("note")) == 40
    assert b"private" not in (pickled := pickle.dumps(forecast))
    assert pickle.loads(pickled).to_frame().equals(forecast.to_frame())
