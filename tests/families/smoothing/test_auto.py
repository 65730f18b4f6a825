"""What the default chooses, and that it says so."""

import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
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
