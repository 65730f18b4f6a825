"""What the default chooses, and that it says so."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.estimation.convergence import thinning_for_forecasts
from bgre_jax.estimation.sampling import Plan
from bgre_jax.families import choice
from tests.families.smoothing.panels import fit, fitted_shops, long, settled


def test_a_regression_that_is_right_leads_and_one_wild_unit_is_set_apart():
    y = settled()
    result = fit(long(y), model="auto")
    assert result.weights.index[0] == "ti-hetero"
    assert result.weights.iloc[0] > 0.4
    assert "held out" in " ".join(result.notes)
    before = result.forecast().to_frame()[1:]
    for factor in 1e6, np.where(np.arange(15) == 9, 1e3, 1):
        changed = fit(long(np.vstack([y[0] * factor, y[1:]])), model="auto")
        assert changed.weights["ti-hetero"] > 0.4
        assert "leaves out 1 unit" in " ".join(changed.notes)
        after = changed.forecast().to_frame()[1:]
        assert (after["sd"] / before["sd"]).mean() == pytest.approx(1, abs=0.08)
        assert np.abs((after["mean"] - before["mean"]) / before["sd"]).mean() < 0.3


@pytest.fixture(scope="module")
def by_default():
    return bg.fit("y", long(settled()), unit="unit", time="time", chains=2)


def test_members_that_only_forecast_stop_early_with_a_long_runs_forecasts(by_default, tmp_path):
    full = bg.fit("y", long(settled()), unit="unit", time="time", chains=2, thin=1)
    for result, n_draws in (by_default, 256), (full, 2000):
        assert [len(member.draws()) for member in result.members.values()] == [n_draws] * 2
    brief, expected = (result.forecast(3).to_frame() for result in (by_default, full))
    for column in ("mean", "lower", "upper"):
        assert (abs(brief[column] - expected[column]) / expected["sd"]).max() < 0.1
    by_default.save(tmp_path / "fit.nc")
    for result in by_default, bg.load(tmp_path / "fit.nc"):
        assert result.converged
        # A member's own tables are held to the limits of tables, and the fit's get a full run.
        assert not result.members["ti-hetero"].converged
        assert Plan.of(result.estimates["ti-hetero"]) == Plan(chains=2)


def test_chains_whose_forecasts_differ_go_on_and_then_warn(by_default):
    estimate = by_default.estimates["ti-hetero"]
    draws = estimate.posterior.draws
    assert thinning_for_forecasts(estimate, 10) is None
    group = np.array(draws.states.group)
    group[0] += 0.3 * np.sqrt(np.median(draws.states.variance[draws.states.sizes > 0]))
    draws = draws._replace(states=draws.states._replace(group=group))
    apart = replace(estimate, posterior=estimate.posterior._replace(draws=draws))
    assert thinning_for_forecasts(apart, 10) == 4 * draws.thin
    assert not bg.Fit({"ti-hetero": apart}, inference=by_default.inference).converged


def test_a_member_that_gives_the_tables_is_sampled_in_full():
    table = long(settled() * np.where(np.arange(40) < 12, 1e4, 1)[:, None])
    result = fit(table, model="auto", draws=1000, warmup=1000)
    assert result.estimate is result.estimates["smoothing"]
    assert len(result.draws()) == 2000


def test_many_units_out_of_scale_rule_the_regression_out():
    result = fit(long(settled() * np.where(np.arange(40) < 12, 1e4, 1)[:, None]), model="auto")
    assert list(result.members) == ["smoothing"]
    assert "differ too much in size" in " ".join(result.notes)


def test_a_member_that_does_badly_gets_no_weight():
    rng = np.random.default_rng(0)
    y = (rng.normal(size=(40, 15)).cumsum(1) * 0.3 + rng.normal(size=(40, 1))).cumsum(1)
    result = fit(long(y), model="auto")
    assert result.weights.to_dict() == {"smoothing": 1.0}
    assert "held out" in " ".join(result.notes)
    assert list(fitted_shops()[0].members) == ["smoothing"]


@pytest.mark.slow
def test_a_sweep_goes_to_the_regression_which_then_describes_the_fit():
    y, seen = settled(), []
    y[:12] *= 1e4

    def sweep(blocks):
        seen.append(set(blocks))
        return blocks

    result = fit(long(y), model="auto", sweep=sweep)
    assert result.weights.to_dict() == {"ti-hetero": 0.0, "smoothing": 1.0}
    assert seen
    assert not any("parameter_sets" in names for names in seen)


@pytest.mark.slow
def test_studies_and_backtests_take_it():
    table = bg.study(designs=["dgp2"], models=["auto", "ti-hetero"], prior="default", reps=2)
    crps = table[table["metric"] == "crps"].set_index("estimator")["value"]
    assert crps["auto"] == pytest.approx(crps["ti-hetero"], rel=0.05)
    keys = {"unit": "unit", "time": "time", "chains": 2, "draws": 100, "warmup": 100}
    scores = bg.backtest("y", long(settled()), **keys, origins=2, horizon=2).scores
    means = scores.groupby("model")["crps"].mean()
    assert means["auto"] < means["naive"]


def test_the_terms_of_a_mixture_s_crps_are_those_of_the_integral():
    rng, grid = np.random.default_rng(0), np.linspace(-12, 12, 24_001)
    draws = rng.normal(0, 1, 200_000), rng.normal(1, 2, 200_000)
    first, second, gain = choice._energy(*draws, np.array(0.5))
    cdf = 0.3 * stats.norm.cdf(grid) + 0.7 * stats.norm.cdf(grid, 1, 2)
    exact = ((cdf - (grid >= 0.5)) ** 2).sum() * 1e-3
    assert 0.3 * first + 0.7 * second - 0.21 * gain == pytest.approx(exact, rel=0.01)
