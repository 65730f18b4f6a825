"""Grouped smoothing, as users meet it."""

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.families.smoothing.forms import season_length
from bgre_jax.models.series import Series
from tests.families.smoothing.panels import MONTHS, fit, fitted_shops, long, settled, shops


def test_groups_are_found_by_how_they_move_and_put_in_words():
    result, _ = fitted_shops()
    groups = result.groups()
    assert (groups.groupby("group")["unit"].agg(lambda units: (units % 2).nunique()) == 1).all()
    steady, wandering = result.group_summary().loc[groups["group"][:2], "dynamics"]
    assert "steady level" in steady
    assert "highest as in Jul 2018" in steady
    assert "follows the latest value" in wandering
    assert "highest as in Dec 2018" in wandering
    assert {"persistence", "n_groups"} <= set(result.summary().index)


def test_forecasts_follow_season_and_regressors_and_are_calibrated():
    result, later = fitted_shops()
    frame = result.forecast(12, future=later, level=0.8).to_frame().merge(later)
    errors = np.log(frame["y"] / frame["median"])
    # The truth has 0.045 for a steady shop, and for the others 0.11 on average over the year.
    assert errors[frame["unit"] % 2 == 0].std() < 0.055
    assert errors[frame["unit"] % 2 == 1].std() < 0.13
    assert abs(errors[frame["promotion"] == 1].mean() - errors.mean()) < 0.03
    assert 0.7 < frame["y"].between(frame["lower"], frame["upper"]).mean() < 0.92
    first = result.forecast(1, future=later, level=0.8).to_frame()
    np.testing.assert_allclose(first["upper"], frame.loc[frame["horizon"] == 1, "upper"], rtol=1e-6)


def test_paths_have_the_marginals_and_hang_together_over_steps_and_units():
    result, later = fitted_shops()
    forecast = result.forecast(6, future=later)
    paths = forecast.sample(1000)["value"].to_numpy().reshape(60, 6, -1)
    assert (
        paths <= forecast.quantiles(0.8)["q0.8"].to_numpy().reshape(60, 6, 1)
    ).mean() == pytest.approx(0.8, abs=0.02)
    steady, wandering = (np.corrcoef(paths[unit, 4:])[0, 1] for unit in (0, 1))
    assert steady < 0.4 < 0.8 < wandering
    assert 0.08 < np.corrcoef(paths[:, 0])[np.triu_indices(60, 1)].mean() < 0.35


def test_a_new_unit_borrows_its_season_and_changes_no_other_forecast():
    result, later = fitted_shops()
    table = shops()
    new = table[(table["unit"] == 0) & (table["time"] >= MONTHS[41])].assign(unit=99)
    frame = result.forecast(12, future=pd.concat([later, new])).to_frame()
    pd.testing.assert_frame_equal(
        frame[:-12], result.forecast(12, future=later).to_frame(), atol=1e-6
    )
    assert np.abs(np.log(frame["median"][-12:].to_numpy() / new["y"][-12:])).mean() < 0.1


def test_tables_agree_with_the_data_and_a_saved_fit_is_the_same(tmp_path):
    result, later = fitted_shops()
    fitted = result.fitted()
    assert len(fitted) == 60 * 47
    assert np.abs(fitted["residual"] / fitted["observed"]).median() < 0.045
    slopes = result.coefficients()["mean"].xs("promotion", level="term")
    assert (slopes / fitted.groupby("unit")["observed"].median()).median() == pytest.approx(
        0.18, abs=0.03
    )
    assert np.isfinite(result.effects()).all().all()
    assert result.draws()["persistence"].mean() == pytest.approx(
        result.summary().at["persistence", "mean"]
    )
    assert "promotion" in str(bg.table([result]))
    result.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.notes == result.notes
    frames = (one.forecast(2, future=later).to_frame() for one in (loaded, result))
    pd.testing.assert_frame_equal(*frames, check_exact=True)


@pytest.mark.slow
def test_reports_and_arviz_take_it(tmp_path):
    result, later = fitted_shops()
    result.report(tmp_path / "fit.html", result.forecast(2, future=later))
    assert "steady level" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert np.isfinite(result.to_arviz(log_likelihood=True).log_likelihood["y"]).all()


def test_awkward_series_get_sane_forecasts_and_harm_no_other():
    y = settled()
    plain = fit(long(y)).forecast(5).to_frame()
    y[0], y[1], y[2], y[3, :-1], y[4, 3:12] = 7.0, 0.0, -y[2], np.nan, np.nan
    y[5], y[6], y[7, 8], y[8] = np.arange(15) % 5 == 1, y[6] * 1e9, 1e9, y[8] * 1e-9
    frame = fit(long(y)).forecast(5).to_frame()
    assert np.isfinite(frame).all().all()
    first = frame[frame["horizon"] == 1].set_index("unit")
    np.testing.assert_allclose(first["median"][[0, 1]], [7, 0], atol=0.2)
    np.testing.assert_allclose(
        first["median"][[2, 3, 4, 6, 7, 8]], y[[2, 3, 4, 6, 7, 8], -1], rtol=0.2
    )
    assert (frame.loc[frame["unit"].isin([1, 5]), "lower"] >= 0).all()
    assert (first["sd"] / first["median"])[[6, 7, 8]].max() < 0.3
    others = frame["unit"] > 8
    assert (frame["sd"] / plain["sd"])[others].mean() == pytest.approx(1, abs=0.15)
    assert np.abs((frame["mean"] - plain["mean"]) / plain["sd"])[others].mean() < 0.15


def test_means_of_a_logged_outcome_are_finite_and_near_its_medians():
    y = np.exp(0.3 * np.random.default_rng(0).standard_t(3, (40, 15)).cumsum(1))
    frame = fit(long(y), "log(y)").forecast(8, scale="original").to_frame()
    assert np.isfinite(frame[["mean", "sd"]]).all().all()
    assert (frame["mean"] / frame["median"]).median() < 3


@pytest.mark.parametrize("length", [1, 4, 7, 12, 24, 52])
def test_the_season_of_bare_counts_of_periods_is_found(length):
    rng, steps = np.random.default_rng(length), np.arange(200)
    y = rng.normal(size=(20, 200)) + 0.3 * rng.normal(size=(20, 200)).cumsum(1)
    y += 2 * np.sin(2 * np.pi * steps / length + rng.random((20, 1)))
    assert season_length(Series(y, np.zeros((20, 200, 0)), steps), True) == length


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"groups": "none"},
        {"groups": 2},
        {"groups": bg.Column("kind")},
        {"membership": bg.Column("kind")},
    ],
)
@pytest.mark.exhaustive_cases("options1", "options2")
def test_every_prior_on_partitions_tells_noise_from_walks(options):
    noise, kind = np.random.default_rng(0).normal(size=(40, 15)), np.arange(40)[:, None] % 2
    y = np.where(kind, noise.cumsum(1), noise)
    result = fit(long(y, kind=kind + 0 * y), model=bg.CATALOGUE["smoothing"].replace(**options))
    means = result.forecast(3).to_frame()["mean"][::3].to_numpy()
    assert np.corrcoef(means[1::2], y[1::2, -1])[0, 1] > 0.9
    if options != {"groups": "none"}:
        assert np.abs(means[::2]).mean() < 0.5


def test_options_and_priors_of_the_regression_are_refused():
    with pytest.raises(bg.InputError, match="errors is an option of the regression"):
        bg.CATALOGUE["smoothing"].replace(errors="student")
    with pytest.raises(bg.InputError, match="rho would be ignored"):
        fit(long(settled()), prior=bg.Prior(rho=(0.5, 0.1)))


@pytest.mark.parametrize("formula", ["y", "log1p(y)"])
def test_no_sales_at_all_is_a_value_of_its_own(formula):
    rng = np.random.default_rng(0)
    table = long(rng.poisson(rng.uniform(0.1, 1, (40, 1)), (40, 17)).astype(float))
    table.loc[14, "y"] = np.nan
    result = fit(table[table["time"] < 15], formula)
    units = result.forecast(2, level=0.9, scale="original", behind=1)
    assert units.score(table[table["y"] == 0])["coverage"] == 1
    for forecast in units, units.take(np.arange(4)).aggregate("unit", cumulative=True):
        draws = forecast.sample(4000)["value"].to_numpy().reshape(-1, 4000)
        frame, none = forecast.to_frame(), (draws == 0).mean(1)
        np.testing.assert_allclose(forecast.probability(0)["probability"], 1 - none, atol=0.07)
        assert forecast.probability(below=0)["probability"].max() < 1e-9
        assert (none > 0.15).any()
        assert (frame["lower"][none > 0.15] == 0).all()
        assert (forecast.quantiles(0.05)["q0.05"][none > 0.15] == 0).all()


def test_a_lasting_promotion_adds_its_fifth_at_once():
    result, _ = fitted_shops()
    (row,) = result.long_run().to_dict("records")
    usual = result.fitted().groupby("unit")["observed"].median().mean()
    assert row["term"] == "promotion"
    assert row["lower"] < row["mean"] < row["upper"]
    assert row["mean"] / usual == pytest.approx(0.19, abs=0.03)


def test_a_group_s_level_does_not_jump_when_a_member_enters():
    y = settled()
    y[0] = np.where(np.arange(15) < 8, np.nan, y[0] + 1000)
    effects = fit(long(y)).effects()["mean"]
    assert effects.groupby("group").diff().abs().max() < 2
