"""Panels that start near their steady state, and what else tells a unit's group."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import bgre_jax as bg
from bgre_jax.models import prepare
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

KEYS = {"unit": "firm", "time": "year"}


def long_table(y, **by_unit):
    table = pd.DataFrame(y).rename_axis(index="firm", columns="year").stack().to_frame("y")
    return table.reset_index().join(pd.DataFrame(by_unit), on="firm")


def settled(levels, rho, n_periods, rng, sd=0.5):
    y = sd * rng.normal(size=(len(levels), n_periods))
    y[:, 0] /= np.sqrt(1 - rho**2) if rho < 1 else 1.0
    for period in range(1, n_periods):
        y[:, period] += rho * y[:, period - 1]
    return levels[:, None] + y


def fit_groups(table, **options):
    options = {"model": "ti-hetero", "chains": 4, "draws": 400, "warmup": 400} | options
    return quiet_fit("y", table, **options)


def assert_finds(fit, groups, rho):
    found = fit.summary(level=0.999).loc["rho"]
    assert found["lower"] < rho < found["upper"] < found["lower"] + 0.3
    assert found["r_hat"] < 1.03
    assert adjusted_rand_score(groups, fit.groups()["group"]) > 0.95


@pytest.mark.parametrize(("n_periods", "rho"), [(8, 0.7), (12, 0.6)])
def test_groups_that_start_at_their_steady_states_are_found(n_periods, rho):
    groups, rng = np.arange(100) % 3, np.random.default_rng(n_periods)
    y = settled((1 + 1.5 * groups) / (1 - rho), rho, n_periods, rng)
    assert_finds(fit_groups(long_table(y)), groups, rho)


def test_they_are_found_among_late_entrants_and_at_levels_of_unlike_sizes():
    groups, rng = np.arange(100) % 3, np.random.default_rng(1)
    y = settled(np.array([0.0, 8.0, 1e5])[groups], 0.5, 14, rng)
    y[np.arange(14) < rng.integers(7, size=(100, 1))] = np.nan
    assert_finds(fit_groups(long_table(y * 1e-4 - 3)), groups, 0.5)


@pytest.mark.parametrize("gap", [3.0, 300.0])
def test_random_walks_from_clustered_starts_keep_a_rho_near_one(gap):
    y = settled(gap * (np.arange(100) % 3), 1.0, 8, np.random.default_rng(2))
    assert fit_groups(long_table(y)).summary().at["rho", "mean"] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("tied", [100, 60])
def test_first_outcomes_that_are_tied_do_no_harm(tied):
    rng = np.random.default_rng(3)
    y = rng.normal(size=(100, 8))
    y[:tied, 0] = 0.0
    for period in range(1, 8):
        y[:, period] += 0.5 * y[:, period - 1]
    assert fit_groups(long_table(y)).summary().at["rho", "mean"] == pytest.approx(0.5, abs=0.1)


def test_columns_inform_the_groups_and_place_a_new_unit(tmp_path):
    groups, rng = np.arange(100) % 2, np.random.default_rng(4)
    size = np.where(np.arange(100) < 5, np.nan, 50 + 40 * groups + 10 * rng.normal(size=100))
    sector = np.where(rng.random(100) < 0.9, groups, 1 - groups) + 10
    table = long_table(groups[:, None] + rng.normal(size=(100, 5)), size=size, sector=sector)
    model = bg.Model(lags=0, variance="common", membership_by=["size", "C(sector)"])
    fit = fit_groups(table, model=model)
    by_outcomes = table.groupby("firm")["y"].mean() > 0.5
    assert adjusted_rand_score(groups, by_outcomes) < 0.7
    assert adjusted_rand_score(groups, fit.groups()["group"]) > 0.9
    assert "'size' is unknown for 5 units." in fit.notes

    new = {
        "firm": [200, 201, 202, 203],
        "size": [45, 95, np.nan, np.nan],
        "sector": [10, 11, 11, 99],
    }
    future = pd.DataFrame(new).assign(year=5)
    means = fit.forecast(future=future).to_frame()["mean"]
    np.testing.assert_allclose(means.tail(4), [0, 1, 0.9, 0.5], atol=0.2)
    fit.save(tmp_path / "fit.nc")
    assert bg.load(tmp_path / "fit.nc").forecast(future=future).to_frame()["mean"].equals(means)


def test_unit_means_take_the_bias_out_of_a_regressor_that_goes_with_the_effects():
    rng = np.random.default_rng(5)
    effect = rng.normal(size=400)
    x = effect[:, None] + rng.normal(size=(400, 30))
    y = effect[:, None] + x + rng.normal(size=x.shape)
    for period in range(1, 30):
        y[:, period] += 0.5 * y[:, period - 1]
    table = long_table(y[:, -7:], big=effect > 0).assign(x=x[:, -7:].ravel())
    model = bg.CATALOGUE["param"].replace(initial=True, unit_means=True)
    fit = quiet_fit("y ~ x", table, model=model, draws=400)
    found = fit.summary(level=0.999)
    for name, truth in {"rho": 0.5, "x": 1.0}.items():
        assert found.at[name, "lower"] < truth < found.at[name, "upper"] < truth + 0.15
    assert found.at["mean of x", "lower"] > 0

    future = fit.future_frame().assign(x=effect)
    errors = fit.forecast(future=future).to_frame()["mean"] - (2 * effect + 0.5 * y[:, -1])
    assert errors.std() < 0.35
    design = prepare("y ~ x + big", table, **KEYS, model=model).design
    assert design.common.names(design.past, ["x", "big"])[3:] == ["mean of x", "initial"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"membership_by": "industry"}, "industry"),
        ({"membership_by": "firm"}, "24 categories"),
        ({"membership_by": "country"}, "does not differ"),
        ({"membership_by": [1]}, "names of columns"),
        ({"membership_by": "sector", "groups": "none"}, "only one"),
        ({"unit_means": True, "unit_effects": "flat"}, "absorbs unit_means"),
    ],
)
def test_what_cannot_inform_the_groups_is_refused(options, message):
    with pytest.raises(bg.InputError, match=message):
        prepare(FORMULA, firms().assign(country="NZ"), **KEYS, model=bg.Model(**options))


def test_options_that_would_be_ignored_are_refused():
    with pytest.raises(bg.InputError, match="needs a regressor"):
        prepare("invest", firms(), **KEYS, model=bg.Model(unit_means=True))
    with pytest.raises(bg.InputError, match="first_outcome would be ignored"):
        prepare("invest", firms(), **KEYS, model="pooled", prior=bg.Prior(first_outcome=True))
