import jax
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit

LONG = {"draws": 2000, "thin": 1}
SECTORS = firms().groupby("firm")["sector"].first()


def least_squares(dummies):
    """Coefficients, their standard errors and the residuals, with these dummies."""
    table = firms()
    lagged = table.groupby("firm")[["invest", "value"]].shift().dropna()
    columns = np.c_[lagged, pd.get_dummies(dummies[lagged.index]).to_numpy(float)]
    outcome = table["invest"][lagged.index]
    estimate, (squares,), *_ = np.linalg.lstsq(columns, outcome)
    variances = np.diag(np.linalg.inv(columns.T @ columns)) * squares / np.subtract(*columns.shape)
    return estimate, np.sqrt(variances), outcome - columns @ estimate


def test_the_groups_and_coefficients_of_a_clear_panel_are_found():
    fit = fit_firms("ti-hetero")
    groups, summary = fit.groups(), fit.summary()
    assert list(groups) == ["firm", "group", "probability"]
    assert pd.crosstab(groups["group"].values, SECTORS.values).values.tolist() == [[12, 0], [0, 12]]
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]
    for name, truth in {"rho": 0.5, "lag(value)": 0.8}.items():
        assert abs(summary.at[name, "mean"] - truth) < 3 * summary.at[name, "sd"] < 0.12
    by_group = fit.group_summary()
    np.testing.assert_allclose(by_group[["effect", "sigma"]], [[0, 0.3], [4, 0.6]], atol=0.3)
    assert fit.n_groups().idxmax() == 2
    assert fit.n_groups().sum() == pytest.approx(1)
    together = fit.similarity(["firm 02", "firm 00", "firm 01"])
    assert together.at["firm 00", "firm 02"] > 0.8 > 0.01 > together.at["firm 00", "firm 01"]


@pytest.mark.parametrize("model", ["pooled", "flat"])
def test_models_without_groups_agree_with_least_squares(model):
    dummies = firms()["firm"] if model == "flat" else pd.Series(1, firms().index)
    estimate, errors, residuals = least_squares(dummies)
    fit = quiet_fit(FORMULA, firms(), model=model, **LONG)
    ours = fit.coefficients()
    first = ours.loc["firm 00"].loc[["rho", "lag(value)", "intercept"]]
    # The summary has every draw, where the table by unit has a thousand.
    first.iloc[:2] = fit.summary()[list(first)].iloc[:2]
    np.testing.assert_allclose((first["mean"] - estimate[:3]) / errors[:3], 0, atol=0.08)
    np.testing.assert_allclose(first["sd"], errors[:3], rtol=0.08)
    np.testing.assert_allclose(fit.fitted()["residual"], residuals, atol=0.05)


def test_known_groups_with_period_effects_agree_with_least_squares():
    table = firms()
    estimate, errors, _ = least_squares(table["sector"] + table["year"].astype(str))
    model = bg.Model(groups=bg.Column("sector"), effects="varying", variance="common")
    fit = quiet_fit(FORMULA, table, model=model, prior=bg.Prior(effects=(0, 100)), **LONG)
    effects = fit.effects()
    assert effects.index.tolist()[7:9] == [("retail", 2019), ("steel", 2012)]
    np.testing.assert_allclose((effects["mean"] - estimate[2:]) / errors[2:], 0, atol=0.12)
    np.testing.assert_allclose(effects["sd"], errors[2:], rtol=0.1)


@pytest.mark.parametrize("model", ["ti-hetero", pytest.param("auto", marks=pytest.mark.slow)])
def test_the_default_prior_does_not_depend_on_units_of_measure(model):
    table = firms()
    # Smoothing may take logs, so that for it zero has a meaning.
    shift = 0 if model == "auto" else 3e7
    moved = table.assign(invest=table["invest"] * 1e6 - shift, value=table["value"] / 1e3 + 2)
    fit, other = fit_firms(model), quiet_fit(FORMULA, moved, model=model)
    pd.testing.assert_frame_equal(fit.groups(), other.groups())
    columns = ["mean", "median", "lower", "upper"]
    restored = (other.forecast(1).to_frame()[columns] + shift) / 1e6
    np.testing.assert_allclose(restored, fit.forecast(1).to_frame()[columns], atol=1e-4)
    slopes = [one.summary().at["lag(value)", "mean"] for one in (fit, other)]
    assert slopes[1] == pytest.approx(slopes[0] * 1e9, rel=1e-5)


@pytest.mark.parametrize("gap", [1e2, 1e3, 1e8])
@pytest.mark.parametrize("starts_at_level", [True, False])
def test_groups_whose_levels_dwarf_the_noise_are_found(gap, starts_at_level):
    rng, side = np.random.default_rng(1), np.arange(100) % 2
    y = rng.normal(size=(100, 11))
    for period in range(1, 11):
        y[:, period] += 0.7 * y[:, period - 1]
    y += gap * side[:, None] * (1 if starts_at_level else 1 - 0.7 ** np.arange(1, 12))
    table = pd.DataFrame(y).rename_axis(index="unit", columns="time").stack().to_frame("y")
    fit = quiet_fit("y", table, unit=None, time=None, model="ti-hetero", chains=4, warmup=500)
    np.testing.assert_array_equal(fit.groups()["group"], side + 1)
    assert fit.summary().at["rho", "mean"] == pytest.approx(0.7, abs=0.06)


def test_a_stated_prior_is_in_the_units_of_the_data():
    prior = bg.Prior(rho=(0.25, 1e-4), slopes=(3.0, 1e-4), effects=(7, 1e-4), variance=(1e7, 9e7))
    fit = quiet_fit(FORMULA, firms(), model="ti-hetero", prior=prior)
    means = fit.summary().loc[["rho", "lag(value)", "sigma"], "mean"]
    np.testing.assert_allclose(means, [0.25, 3, 3], rtol=2e-3)
    np.testing.assert_allclose(fit.effects()["mean"], 7, rtol=1e-3)
    assert "Normal(0.25, 0.0001)" in repr(fit)


def test_a_prior_that_would_be_ignored_is_refused():
    prior = bg.Prior(expected_groups=3)
    with pytest.raises(bg.InputError, match="expected_groups would be ignored"):
        quiet_fit(FORMULA, firms(), model="pooled", prior=prior)
    with pytest.raises(bg.InputError, match="expected_groups would be ignored"):
        bg.backtest(FORMULA, firms(), unit="firm", time="year", models=["pooled"], prior=prior)


def test_a_level_is_any_real_probability():
    fit = fit_firms("ti-hetero")
    pd.testing.assert_frame_equal(fit.summary(np.float32(0.5)), fit.summary(0.5))
    with pytest.raises(bg.InputError, match=r"give 0\.95"):
        fit.summary(95)


def test_future_frame_does_not_ask_for_a_dropped_regressor():
    table = firms().assign(twice=lambda table: 2 * table["value"])
    fit = quiet_fit(f"{FORMULA} + lag(twice)", table, model="ti-hetero")
    assert list(fit.future_frame(2)) == ["firm", "year", "value"]


def test_draws_depend_on_the_seed_and_not_on_the_order_of_rows():
    table, settings = firms().sample(frac=1, random_state=0), dict(jax.config.values)
    before = table.copy()
    summary = fit_firms("ti-hetero").summary()
    pd.testing.assert_frame_equal(quiet_fit(FORMULA, table, model="ti-hetero").summary(), summary)
    assert not quiet_fit(FORMULA, table, model="ti-hetero", seed=1).summary().equals(summary)
    pd.testing.assert_frame_equal(table, before)
    assert dict(jax.config.values) == settings


def test_short_chains_warn_and_slow_ones_are_run_longer():
    keys = {"unit": "firm", "time": "year", "model": "ti-hetero"}
    with pytest.warns(bg.ConvergenceWarning, match="too few effective draws"):
        assert not bg.fit(FORMULA, firms(), **keys, draws=20).converged
    keys = {"unit": "unit", "time": "time", "model": "ti-hetero", "draws": 200}
    panel = bg.simulate("dgp2", seed=1)
    with pytest.warns(bg.ConvergenceWarning):
        assert not bg.fit("y", panel, **keys, thin=1).converged
    longer = bg.fit("y", panel, **keys)
    assert longer.converged
    assert not longer.notes


@pytest.mark.slow
@pytest.mark.parametrize("case", ["right", "partial", "too few", "too many", "wrong"])
def test_a_membership_table_guides_the_groups_without_binding_them(case):
    table = pd.get_dummies(SECTORS).astype(float).assign(coal=0.0)
    if case == "partial":
        table = table.iloc[:8]
    elif case == "too few":
        table = table.assign(retail=1.0, steel=0.0)
    elif case == "too many":
        table.iloc[0:8:2] = [0.0, 0.0, 1.0]
    elif case == "wrong":
        table.iloc[:4] = table.iloc[[1, 0, 3, 2]].to_numpy()
    fit = quiet_fit(FORMULA, firms(), model=bg.Model(membership=table), draws=1000, thin=1)
    groups = fit.groups().set_index("firm")["group"]
    assert SECTORS.groupby(groups).nunique().eq(1).all()
    if case == "too few":
        assert set(groups) == {"retail", "new-1"}
    elif case != "too many":
        assert groups.tolist() == SECTORS.tolist()
    if case != "too many":
        assert (fit.summary().at["distrust", "mean"] > 0.18) == (case in ("too few", "wrong"))


@pytest.mark.slow
def test_two_step_and_slopes_by_group_and_by_unit():
    assert fit_firms("two-step").groups()["group"].tolist() == [1, 2] * 12
    table = firms()
    tilt = np.where(table["sector"] == "steel", 2.0, 0.0)
    table["invest"] = 5 * tilt + (1 + tilt) * table["value"] + np.cos(np.arange(216) ** 2) / 5
    for slopes in ("group", "unit"):
        fit = quiet_fit("invest ~ value", table, model=bg.Model(lags=0, slopes=slopes))
        found = fit.coefficients().xs("value", level="term")["mean"]
        np.testing.assert_allclose(found, [1, 3] * 12, atol=0.25)
        assert fit.summary().at["value", "mean"] == pytest.approx(2, abs=0.06)
        assert ("value" in fit.group_summary()) == (slopes == "group")


def test_a_pool_is_the_mixture_of_its_members():
    table = firms()
    train, actual = table[table["year"] < 2019], table[table["year"] == 2019]
    fits = {name: quiet_fit(FORMULA, train, model=name) for name in ("ti-hetero", "pooled")}
    pool = bg.combine(fits, {"pooled": 1, "ti-hetero": 3})
    assert pool.weights.to_dict() == {"ti-hetero": 0.75, "pooled": 0.25}
    densities = [np.exp(one.forecast().logpdf(actual)["logpdf"]) for one in (pool, *fits.values())]
    np.testing.assert_allclose(densities[0], 0.75 * densities[1] + 0.25 * densities[2], rtol=1e-9)
    assert bg.combine(fits, "learned").weights["ti-hetero"] > 0.6
    with pytest.raises(bg.InputError, match="periods"):
        bg.combine([fits["pooled"], fit_firms("pooled")])
    with pytest.raises(bg.InputError, match="weight for each"):
        bg.combine(fits, {"pooled": 1})


@pytest.mark.parametrize(
    "options",
    [{"chains": 0}, {"draws": 1.5}, {"warmup": -1}, {"thin": 0}, {"seed": -1}, {"model": "best"}],
)
def test_wrong_settings_are_refused(options):
    with pytest.raises(bg.InputError, match=next(iter(options))):
        quiet_fit(FORMULA, firms(), **options)
