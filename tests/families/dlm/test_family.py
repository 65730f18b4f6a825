"""The dynamic linear model through `bg.fit`, on simulated panels whose truth is known."""

import functools

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.cli.flags import OptionFlags
from bgre_jax.families.dlm import family
from tests.families.smoothing.panels import fit, long

DAYS, HORIZON = pd.date_range("2021-01-01", "2023-12-31"), 28
FORMULA, DLM = "y ~ open + promotion + warmth + useless", bg.CATALOGUE["dlm"]
IS_ODD = np.arange(16)[:, None] % 2


def shops():
    """Odd shops are busy at weekends and gain most from a promotion, which costs a tenth the day
    after. Sales are U-shaped in warmth and double on 23 December. All shops share some noise."""
    rng, shape = np.random.default_rng(0), (16, len(DAYS))
    is_open, promotion = 1.0 * (rng.random(shape) > 0.04), 1.0 * (rng.random(shape) < 0.2)
    warmth, useless = rng.normal(size=(2, *shape))
    logs = np.where(IS_ODD, 0.4, -0.3) * (DAYS.day_of_week > 4) + 0.08 * warmth**2
    logs += np.where(IS_ODD, 0.4, 0.1) * promotion - 0.1 * np.roll(promotion, 1, 1)
    logs += np.log(2) * ((DAYS.month == 12) & (DAYS.day == 23))
    mean = is_open * 10 ** rng.uniform(2, 3, (16, 1)) * np.exp(logs)
    y = mean * np.exp(0.06 * rng.normal(size=shape) + 0.04 * rng.normal(size=len(DAYS)))
    y[:, 1:-40][rng.random((16, len(DAYS) - 41)) < 0.02] = np.nan
    useless[rng.random(shape) < 0.05] = np.nan
    columns = {"open": is_open, "promotion": promotion, "warmth": warmth, "useless": useless}
    table = long(y, DAYS, mean=mean, **columns)
    is_past = table["time"] < DAYS[-HORIZON]
    return table[is_past], table[~is_past].reset_index(drop=True)


@functools.cache
def fitted_shops():
    past, future = shops()
    fitted = fit(past, FORMULA, "auto")
    return fitted, fitted.forecast(HORIZON, future, level=0.8), future


def test_auto_forecasts_the_calendar_the_bend_and_the_closures():
    fitted, forecast, future = fitted_shops()
    assert fitted.weights.to_dict() == {"dlm": 1.0}
    assert not fitted.warnings
    table, is_open = forecast.to_frame(), future["open"] > 0
    assert (table.loc[~is_open, ["median", "lower", "upper"]] == 0).all(axis=None)
    errors = np.log(table["median"] / future["mean"])[is_open]
    assert errors.abs().mean() < 0.035
    assert abs(errors[future["time"] == "2023-12-23"].mean()) < 0.1
    assert abs(errors[future["warmth"].abs() > 1.5].mean()) < 0.04
    assert 0.72 < future["y"].between(table["lower"], table["upper"])[is_open].mean() < 0.9
    assert any("future rows a regressor is missing" in note for note in forecast.notes)


def test_notes_name_the_cycles_and_the_approximation():
    notes = " ".join(fitted_shops()[0].notes)
    assert "Found cycles of the week. These days stand out: 23 December" in notes
    assert "variational approximation" in notes


def test_the_total_is_as_wide_as_the_shared_shocks_make_it():
    _, forecast, future = fitted_shops()
    by_day = future.assign(square=future["mean"] ** 2).groupby("time")[["mean", "square"]].sum()
    truth = np.sqrt(0.06**2 * by_day["square"] + 0.04**2 * by_day["mean"] ** 2).to_numpy()
    assert np.median(forecast.aggregate().to_frame()["sd"] / truth) == pytest.approx(1.05, abs=0.2)


def test_groups_are_pure_and_are_described_by_their_patterns():
    fitted = fitted_shops()[0]
    is_odd = pd.Series(IS_ODD[:, 0]).groupby(fitted.groups()["group"]).mean()
    assert set(is_odd) == {0, 1}
    for odd, words in zip(is_odd, fitted.profiles()["dynamics"], strict=True):
        assert f"{'busy' if odd else 'quiet'} at weekends" in words
        assert f"{'strong' if odd else 'weak'} response to promotion" in words
        assert "useless" not in words


def test_the_rows_of_terms_are_their_effects_on_the_outcome():
    (fitted, _, future), past = fitted_shops(), shops()[0].query("open > 0")
    summary, gain = fitted.summary(), np.where(past["unit"] % 2, 0.4, 0.1)
    truth = (past["mean"] * np.exp(-gain * past["promotion"]) * np.expm1(gain)).mean()
    assert summary.loc["promotion", "mean"] == pytest.approx(truth, rel=0.05)
    assert summary.loc["open", "mean"] == pytest.approx(past["mean"].mean(), rel=0.05)
    assert abs(summary.loc["useless", "mean"]) < 0.005 * past["mean"].mean()
    after = summary.loc["promotion (other periods)", "mean"]
    assert after == pytest.approx(-0.1 * past["mean"].mean(), rel=0.25)
    assert fitted.average_effects()["mean"].to_dict() == pytest.approx(
        summary["mean"][:4].to_dict()
    )
    by_unit = fitted.coefficients().xs("promotion", level="term")
    assert by_unit["mean"].mean() == pytest.approx(summary.loc["promotion", "mean"], rel=0.02)

    usual = future.assign(open=1.0, warmth=1.0, useless=0.0)
    on, off = (fitted.forecast(HORIZON, usual.assign(promotion=one)) for one in (1.0, 0.0))
    effect = on.difference(off).to_frame().query("horizon == 1")["mean"].mean()
    assert effect == pytest.approx(summary.loc["promotion", "mean"], rel=0.2)


@pytest.mark.slow
def test_a_discount_that_sells_only_when_it_is_advertised():
    rng, shape = np.random.default_rng(2), (32, 142)
    advert, discount = 1.0 * (rng.random(shape) < 0.3), rng.random(shape)
    mean = 100 + 60 * advert * discount
    table = long(mean + 3 * rng.normal(size=shape), mean=mean, advert=advert, discount=discount)
    is_past = table["time"] < table["time"].unique()[128]
    fitted, future = fit(table[is_past], "y ~ advert + discount", "dlm"), table[~is_past]
    errors = fitted.forecast(14, future).to_frame()["median"].to_numpy() - future["mean"]
    assert errors.abs().mean() < 1.5  # The best sum of two curves is off by 6.
    effects = fitted.average_effects()["mean"].to_dict()
    assert effects == pytest.approx({"advert": 30, "discount": 18}, rel=0.08)


def test_components_add_up_to_the_forecast():
    fitted, forecast, future = fitted_shops()
    table = fitted.components(HORIZON, future)
    assert table.loc[:, "level":].sum(axis=1).to_numpy() == pytest.approx(
        table["expected"].to_numpy()
    )
    ahead = table.query("horizon > 0").reset_index(drop=True)
    medians = forecast.to_frame()["median"].to_numpy()
    assert ahead["expected"].to_numpy() == pytest.approx(medians, rel=0.03, abs=1e-6)
    shares = ahead.loc[:, "level":].div(ahead["level"], axis=0)
    is_peak = ahead["time"] == "2023-12-23"
    assert (
        shares.loc[is_peak, "special days"].min() > 0.5 > shares.loc[~is_peak, "special days"].max()
    )
    assert fitted.components(units=3)["horizon"].max() == 0
    titles = [axes.get_title("left") for axes in fitted.plot("components", components=table).axes]
    assert {"level", "week", "promotion", "closed"} <= {*titles}


def test_a_new_unit_takes_its_calendar_from_the_group_that_it_joins():
    (fitted, _, future), past = fitted_shops(), shops()[0]
    own = future.query("unit == 1")
    new = pd.concat([past.query("unit == 1").tail(15), own]).assign(unit=99)
    table = fitted.forecast(HORIZON, pd.concat([future, new])).select(99).to_frame()
    errors = np.log(table["median"].to_numpy()[own["open"] > 0] / own.query("open > 0")["mean"])
    assert errors.abs().max() < 0.25


@pytest.mark.slow
def test_a_saved_fit_and_every_table_work(tmp_path):
    fitted, forecast, future = fitted_shops()
    fitted.save(tmp_path / "fit.nc")
    again = bg.load(tmp_path / "fit.nc")
    assert again.forecast(HORIZON, future, level=0.8).to_frame().equals(forecast.to_frame())
    rows = again.fitted()
    assert (rows["residual"].abs() / rows["observed"]).median() < 0.06
    assert (again.long_run().query("term == 'promotion'")["sd"] > 0).all()
    assert again.effects()["sd"].min() > 0
    assert "promotion" in again.to_arviz().posterior
    again.report(tmp_path / "fit.html", again.forecast(HORIZON, future))
    assert "No sampling was needed" in (tmp_path / "fit.html").read_text()


def counted(n_units=32):
    """Two weekly shapes in 128 undated periods, of which 14 are to be forecast."""
    rng, is_odd = np.random.default_rng(1), np.arange(n_units)[:, None] % 2
    mean = 50 + 10 * np.where(is_odd, np.arange(142) % 7 == 2, np.arange(142) % 7 > 4)
    return long(mean[:, :128] + 2 * rng.normal(size=(n_units, 128))), mean[:, 128:].ravel()


@pytest.mark.slow
def test_gibbs_sampling_and_units_beyond_the_sample_forecast_as_the_variational_fit(monkeypatch):
    table, truth = counted()
    fits = [fit(table, model=DLM), fit(table, model=DLM.replace(groups="mfm"))]
    monkeypatch.setattr(family, "_MOST_EVIDENCE", 0)
    monkeypatch.setattr(family, "_MOST_GROUPS", 16)
    fits.append(fit(table, model=DLM))
    assert "means" in fits[1].estimate.posterior.draws.states
    for one in fits:
        assert "Found cycles of 7 periods." in one.notes
        assert np.abs(one.forecast(14).to_frame()["median"] - truth).mean() < 0.6
        assert (
            one.groups().groupby("group")["unit"].agg(lambda units: (units % 2).nunique()).max()
            == 1
        )


@pytest.mark.parametrize("order", [1, 2])
def test_intervals_hold_on_random_walks_of_the_level_and_of_the_slope(order):
    covered = []
    for seed in range(4):
        y = np.random.default_rng(seed).normal(size=(32, 142))
        y = 2000 + [10 * y.cumsum(1), y.cumsum(1).cumsum(1) / 3][order - 1]
        table = fit(long(y[:, :128], DAYS)).forecast(14, level=0.8).to_frame()
        covered.append(
            (table["lower"] < y[:, 128:].ravel()) & (y[:, 128:].ravel() < table["upper"])
        )
    assert np.mean(covered) == pytest.approx(0.8, abs=0.06)


@pytest.mark.slow
def test_auto_leaves_a_panel_without_a_calendar_to_the_members_that_do_better():
    rng = np.random.default_rng(2)
    y = np.exp(rng.uniform(0.005, 0.03, (32, 1)) * np.arange(128) + rng.normal(5, 0.03, (32, 128)))
    fitted = fit(long(y, DAYS), model="auto")
    assert "dlm" not in fitted.weights
    assert any("the dlm's errors were" in note for note in fitted.notes)


@pytest.mark.slow
def test_each_unit_keeps_the_holidays_of_its_own_country():
    days, rng = pd.date_range("2022-01-01", "2024-05-31"), np.random.default_rng(3)
    ascension = days.isin(pd.to_datetime(["2022-05-26", "2023-05-18", "2024-05-09"]))
    y = 100 * np.exp(0.05 * rng.normal(size=(16, len(days))) - 0.7 * IS_ODD * ascension)
    table = long(y, days, country=np.where(IS_ODD, "DE", "IT").repeat(len(days)))
    model = bg.CATALOGUE["auto"].replace(holidays=bg.Column("country"))
    fitted = fit(table[table["time"] < "2024-05-01"], model=model)
    medians = fitted.forecast(9).to_frame().query("horizon == 9")["median"].to_numpy()
    assert medians == pytest.approx(np.where(IS_ODD[:, 0], 50, 100), rel=0.12)
    assert "holidays" in fitted.components()


def test_options_have_flags_and_bad_ones_are_refused():
    flags = OptionFlags(season_length=[168, 24], holidays="column:land")
    model = flags.applied_to("auto").calendar
    assert (model.season, model.holidays) == ((24, 168), bg.Column("land"))
    with pytest.raises(bg.InputError, match="holidays is an option of the dlm only"):
        bg.Model(holidays="DE")
    with pytest.raises(bg.InputError, match="holidays must be a region's code"):
        DLM.replace(holidays=49)
    with pytest.raises(bg.InputError, match="season"):
        DLM.replace(season=(24, 1))
    with pytest.raises(bg.InputError, match="holidays need a time column of dates"):
        fit(counted()[0], model=DLM.replace(holidays="DE"))
    with pytest.raises(bg.InputError, match="needs values that are missing"):
        fitted_shops()[0].forecast(HORIZON + 1, fitted_shops()[2])
