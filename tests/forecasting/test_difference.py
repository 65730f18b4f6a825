"""One scenario less another."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit
from tests.estimation.test_outcomes import fit_of, panel_of, rows_of
from tests.families.smoothing import panels
from tests.forecasting.test_lateness import late_firms
from tests.reports.looking import assert_tidy, says


def scenarios(fit, horizon=3, only=None, **options):
    """A lasting rise of 1 in `value`, for all firms or `only` one, and no rise."""
    future = fit.future_frame(horizon, options.get("behind", 0)).fillna(0.0)
    rise = (future["year"] > 2019) & ((future["firm"] == only) | (only is None))
    raised = future.assign(value=future["value"] + rise)
    return fit.forecast(horizon, raised, **options), fit.forecast(horizon, future, **options)


def effects(fit):
    """(draws, 3) The closed form. `value` enters with a lag, so the first step has no effect."""
    rho, slope = (fit.draws()[name].to_numpy() for name in ("rho", "lag(value)"))
    return np.column_stack([0 * slope, slope, slope * (1 + rho)])


def assert_summarises(rows, draws):
    """Some rows of a table have the moments and the 95% intervals of the columns of `draws`."""
    np.testing.assert_allclose(rows["mean"], draws.mean(0), 1e-9, 1e-12)
    np.testing.assert_allclose(rows["sd"], draws.std(0), 0.05, 1e-12)
    held = (rows["lower"].to_numpy() - 1e-9 <= draws) & (draws <= rows["upper"].to_numpy() + 1e-9)
    np.testing.assert_allclose(held.mean(0)[draws.std(0) > 0], 0.95, atol=0.015)


def test_a_linear_model_gives_the_closed_form():
    fit = fit_firms("ti-hetero")
    high, low = scenarios(fit)
    difference, exact = high.difference(low), effects(fit)
    frame = difference.to_frame()
    assert_summarises(frame[frame["firm"] == "firm 05"], exact)
    assert (frame.query("horizon == 1")[["mean", "median", "sd", "lower", "upper"]] == 0).all(
        axis=None
    )
    assert frame["sd"].max() < high.to_frame()["sd"].min() / 3

    own = difference.select("firm 05")
    pd.testing.assert_frame_equal(own.to_frame(), frame[15:18].reset_index(drop=True))
    quantiles = own.quantiles([0.1, 0.5, 0.9]).filter(like="q0").to_numpy()
    np.testing.assert_allclose(quantiles.T, np.quantile(exact, [0.1, 0.5, 0.9], axis=0), atol=0.01)
    bound = exact[:, 1].mean()
    chances = own.probability(above=bound)["probability"]
    np.testing.assert_allclose(chances, (exact > bound).mean(0), atol=0.025)
    assert own.probability(below=0)["probability"].tolist() == [0, 0, 0]
    for path in own.sample(20)["value"].to_numpy().reshape(3, -1).T:
        assert np.abs(exact - path).max(1).min() < 1e-9


def test_totals_are_the_same_before_or_after_the_difference():
    fit = fit_firms("ti-hetero")
    high, low = scenarios(fit)
    after = high.difference(low).aggregate("sector", cumulative=True).aggregate()
    before = (
        high.aggregate("sector")
        .aggregate(cumulative=True)
        .difference(low.aggregate(cumulative=True))
    )
    for totals in (after, before):
        assert_summarises(totals.to_frame(), 24 * effects(fit).cumsum(1))
    two = ["firm 03", "firm 08"]
    some = high.select(two).aggregate().difference(low.select(two).aggregate())
    assert_summarises(some.to_frame(), 2 * effects(fit))


def test_in_a_pool_each_member_is_set_against_itself():
    members = [fit_firms("ti-hetero"), fit_firms("pooled")]
    high, low = scenarios(bg.combine(members), only="firm 05")
    frame = high.difference(low).to_frame()
    assert_summarises(frame[frame["firm"] == "firm 05"], np.concatenate([*map(effects, members)]))
    assert (frame.loc[frame["firm"] != "firm 05", ["mean", "lower", "upper"]] == 0).all(axis=None)


def test_a_late_unit_keeps_its_errors_too():
    fit = quiet_fit(FORMULA, late_firms(), model="pooled")
    high, low = scenarios(fit, behind=2)
    frame = high.difference(low).to_frame()
    assert_summarises(frame[frame["firm"] == "firm 02"], effects(fit))


def test_on_the_original_scale_a_ratio_becomes_an_amount():
    fit = quiet_fit(
        "log(y) ~ lag(value)", firms().assign(y=lambda t: np.exp(t["invest"])), model="pooled"
    )
    high, low = scenarios(fit, scale="original")
    difference = high.difference(low)
    frame = difference.to_frame()
    np.testing.assert_allclose(frame["mean"], high.to_frame()["mean"] - low.to_frame()["mean"])
    draws = difference.sample(20).query("horizon == 2")["value"]
    ratios = 1 + draws / low.sample(20).query("horizon == 2")["value"]
    assert np.abs(np.log(ratios.to_numpy()[:, None]) - effects(fit)[:, 1]).min(1).max() < 1e-9
    assert difference.outcome == "y"
    assert difference.aggregate().to_frame()["mean"].sum() == pytest.approx(frame["mean"].sum())
    in_logs = scenarios(fit)
    pd.testing.assert_frame_equal(in_logs[0].in_own_units().to_frame(), high.to_frame())
    with pytest.raises(bg.InputError, match="not a total"):
        in_logs[0].difference(in_logs[1]).aggregate()
    with pytest.raises(bg.InputError, match="one scale"):
        high.difference(in_logs[1])


def test_without_a_mean_the_difference_has_none_unless_nothing_changed():
    model = bg.CATALOGUE["pooled"].replace(errors="student")
    fit = quiet_fit(
        "log(y) ~ lag(value)", firms().assign(y=lambda t: np.exp(t["invest"])), model=model
    )
    high, low = scenarios(fit, 2, scale="original")
    frame = high.difference(low).to_frame().set_index("horizon")
    assert (frame.loc[1, ["mean", "sd", "upper"]] == 0).all(axis=None)
    assert frame.loc[2, ["mean", "sd"]].isna().all(axis=None)
    assert (frame.loc[2, "lower"] > 0).all()


@pytest.mark.parametrize("kind", ["binary", "censored", "rounded", "count"])
def test_a_limited_outcome_never_falls_when_its_regressor_raises_it(kind):
    fit, future = fit_of(kind), panel_of(kind)[1].drop(columns="y")
    high, low = (fit.forecast(3, future.assign(x=future["x"] + rise)) for rise in (0.5, 0))
    difference = high.difference(low)
    frame, draws = difference.to_frame(), difference.sample(500)
    assert draws["value"].min() == 0
    assert (
        (draws["value"] % 1 == 0).all() == (frame["upper"] % 1 == 0).all() == (kind != "censored")
    )
    by_step = draws.groupby("horizon")["value"].mean()
    np.testing.assert_allclose(by_step, frame.groupby("horizon")["mean"].mean(), 0.05)
    if kind == "binary":  # A no turns into a yes with the difference of the two probits.
        lag = rows_of(kind).query("time == 6")["y"].to_numpy()[:, None]
        draws = fit.to_arviz(by_unit=True).posterior
        base = draws["unit_effect"].values[:, :, 0].ravel()
        rho, slope = (draws[name].values.ravel() for name in ("rho", "x"))
        index = base + rho * lag + slope * future.query("time == 7")["x"].to_numpy()[:, None]
        exact = (special.ndtr(index + slope / 2) - special.ndtr(index)).mean(1)
        chances = difference.probability(above=0).query("horizon == 1")["probability"]
        np.testing.assert_allclose(chances, exact, atol=0.025)


def test_smoothing_is_as_unsure_of_an_effect_as_of_its_slope():
    x = np.random.default_rng(1).normal(size=(40, 15))
    fit = panels.fit(panels.long(panels.settled() - 12 + 2 * x, x=x), "y ~ x")
    future = fit.future_frame().assign(x=x[:, -1])
    high, low = fit.forecast(1, future.assign(x=x[:, -1] + 1)), fit.forecast(1, future)
    frame, slopes = high.difference(low).to_frame(), fit.coefficients().xs("x", level="term")
    np.testing.assert_allclose(frame["mean"].mean(), slopes["mean"].mean(), atol=0.05)
    # The panel's slope is wrong for all units alike, so its error adds up in a total.
    total = high.difference(low).aggregate().to_frame()["sd"]
    np.testing.assert_allclose(total, 40 * fit.summary()["sd"]["x"], 0.25)
    assert frame["sd"].max() < low.to_frame()["sd"].min() / 3
    drawn = high.sample(2000).groupby("unit")["value"].std()
    np.testing.assert_allclose(drawn, high.to_frame()["sd"], 0.15)


def test_auto_finds_a_promotions_share_of_sales():
    fit, later = panels.fitted_shops()
    high, low = (fit.forecast(1, later.assign(promotion=value)) for value in (1.0, 0.0))
    total, base = (one.aggregate().to_frame().iloc[0] for one in (high.difference(low), low))
    assert total["lower"] < 0.2 * base["mean"] < total["upper"]
    assert total["sd"] < base["sd"] / 2


@pytest.mark.parametrize("kind", ["fan", "density"])
def test_its_plots_start_from_nothing(kind):
    high, low = scenarios(fit_firms("ti-hetero"))
    difference = high.difference(low)
    figure = difference.plot(kind, units="firm 05")
    for one in (figure, difference.plot(kind, by="sector")):
        assert_tidy(one)
        assert says(one, "of the difference in invest")
    (axes,) = figure.axes
    if kind == "fan":
        medians = difference.select("firm 05").to_frame()["median"]
        np.testing.assert_allclose(axes.lines[1].get_ydata(), [0, *medians])
    else:
        assert [sum(bars.datavalues) for bars in axes.containers] == pytest.approx(
            [1] * 3, abs=0.005
        )


def test_a_saved_copy_is_the_same_fit_and_no_other_is(tmp_path):
    fit = fit_firms("ti-hetero")
    fit.save(tmp_path / "fit.nc")
    high, low = scenarios(fit)
    copied = high.difference(scenarios(bg.load(tmp_path / "fit.nc"))[1])
    pd.testing.assert_frame_equal(copied.to_frame(), high.difference(low).to_frame())
    gappy = fit.future_frame(3).query("firm != 'firm 04'").fillna(0.0)
    for other, message in [
        (scenarios(quiet_fit(FORMULA, firms(), model="ti-hetero", seed=1))[1], "same fit.*seed"),
        (scenarios(fit, 2)[1], "different periods"),
        (fit.forecast(3, gappy), "Only one of the scenarios forecasts 'firm 04'"),
        (low.aggregate(), "totalled in different ways"),
        (copied, "already one scenario less another"),
        (low.to_frame(), "not be a DataFrame"),
    ]:
        with pytest.raises(bg.InputError, match=message):
            high.difference(other)
    for refused in (copied.history, lambda: copied.score(firms()), lambda: copied.density([0])):
        with pytest.raises(bg.InputError, match="A difference of scenarios does not have"):
            refused()
