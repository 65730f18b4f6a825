"""Forecasts from fits, against closed forms and against simulated paths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit


def test_a_known_process_is_forecast_by_its_closed_form():
    """The prior pins every parameter, so this is the textbook AR(2) forecast."""
    prior = bg.Prior(
        rho=([0.5, 0.3], 1e-7), slopes=(2.0, 1e-7), effects=(1.0, 1e-7), variance=(1e12, 4e12)
    )
    model = bg.CATALOGUE["pooled"].replace(lags=2)
    fit = quiet_fit(FORMULA, firms(), model=model, prior=prior)
    future = fit.future_frame(3).assign(value=1.5)
    frame = fit.forecast(3, future=future, level=0.9).to_frame().query("firm == 'firm 03'")

    own = firms().query("firm == 'firm 03'")
    path = own["invest"].tolist()
    for value in (own["value"].iloc[-1], 1.5, 1.5):
        path.append(1 + 0.5 * path[-1] + 0.3 * path[-2] + 2 * value)
    sd = 2 * np.sqrt(np.cumsum([1, 0.5**2, (0.5**2 + 0.3) ** 2]))
    assert frame["year"].tolist() == [2020, 2021, 2022]
    np.testing.assert_allclose(frame["mean"], path[-3:], rtol=1e-5)
    np.testing.assert_allclose(frame["sd"], sd, rtol=1e-5)
    np.testing.assert_allclose(frame["upper"], path[-3:] + stats.norm.ppf(0.95) * sd, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["rw-hetero", bg.Model(period_effects="ar1", ar="group", variance="unit"), "adaptive"]
)
def test_marginal_forecasts_agree_with_joint_paths(model):
    fit = fit_firms(model)
    newer = firms().query("year == 2019").assign(year=2020)
    future = pd.concat([newer.assign(year=year) for year in (2021, 2022)])
    forecast = fit.forecast(3, future=future, data=newer)
    paths = forecast.sample(8000, seed=1).pivot(
        index="draw", columns=["firm", "year"], values="value"
    )
    quantiles = forecast.quantiles([0.05, 0.5, 0.95]).set_index(["firm", "year"])
    for probability in (0.05, 0.5, 0.95):
        below = (paths < quantiles[f"q{probability}"]).mean()
        np.testing.assert_allclose(below.groupby("year").mean(), probability, atol=0.02)
    # Units of one group share its steps, and all share a shock.
    assert paths["firm 00", 2023].corr(paths["firm 02", 2023]) > 0.05


@pytest.mark.slow
def test_long_paths_of_the_adaptive_model_do_not_blow_up():
    fit = fit_firms("adaptive")
    frame = fit.forecast(40, future=fit.future_frame(40).assign(value=0.0)).to_frame()
    assert frame[["mean", "lower", "upper"]].abs().max().max() < 5 * firms()["invest"].abs().max()


def test_a_new_unit_takes_its_group_from_its_history_or_else_from_the_weights():
    fit, twin = fit_firms("ti-hetero"), firms().query("firm == 'firm 01'")
    future = pd.concat([twin.assign(firm="twin"), twin.tail(1).assign(firm="stranger")])
    frame = fit.forecast(future=future).to_frame().set_index("firm")
    known, with_history, without = (frame.loc[name] for name in ("firm 01", "twin", "stranger"))
    assert with_history["mean"] == pytest.approx(known["mean"], abs=0.05)
    assert with_history["sd"] == pytest.approx(known["sd"], rel=0.05)
    # The two groups are of one size, and their effects are 4 apart.
    assert without["mean"] == pytest.approx(known["mean"] - 2, abs=0.5)
    assert 1.8 < without["sd"] < 3.2

    skipped = fit_firms("flat").forecast(future=future).skipped
    assert set(skipped["firm"]) == {"twin", "stranger"}


def test_newer_data_move_the_origin_without_a_new_fit():
    fit = fit_firms("ti-hetero")
    last = firms().query("year == 2019")
    usual = fit.forecast().to_frame()
    later = fit.forecast(data=last.assign(year=2020, invest=last["invest"] + 1)).to_frame()
    assert set(later["year"]) == {2021}
    np.testing.assert_allclose(later["mean"] - usual["mean"], fit.summary().at["rho", "mean"])
