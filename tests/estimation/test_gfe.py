import itertools

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.estimation.gfe import estimate, given_groups, standard_errors

TRUTH = np.repeat([0, 1, 2], [14, 10, 6])
KEYS = {"unit": "unit", "time": "time"}
QUICK = {**KEYS, "starts": 8, "jumps": 10}


def panel():
    """Three groups, two lags and a regressor, with gaps and a unit that is seen once."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 30, 12))
    effects = rng.normal(0, 3, (3, 12))
    for t in range(2, 12):
        y[:, t] += effects[TRUTH, t] + 0.5 * y[:, t - 1] - 0.2 * y[:, t - 2] + x[:, t - 1]
    unit, time = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"unit": unit + 1, "time": time, "y": y.ravel(), "x": x.ravel()})
    frame.loc[(unit % 4 == 0) & (time == unit % 7), "y"] = np.nan
    return pd.concat([frame, pd.DataFrame({"unit": [0], "time": 11, "y": 1.0, "x": 1.0})])


@pytest.fixture(scope="module")
def result():
    return bg.gfe("y ~ lag(x)", panel(), groups=3, lags=2, **QUICK)


def test_estimates_and_errors_are_those_of_a_regression_on_dummies(result):
    assert result.groups().group.tolist() == (TRUTH + 1).tolist()
    rows = panel().merge(result.groups())
    past = rows.groupby("unit")
    rows = rows.assign(y1=past.y.shift(1), y2=past.y.shift(2), x=past.x.shift(1)).dropna()
    design = np.column_stack(
        [rows[["y1", "y2", "x"]], pd.get_dummies(100 * rows.group + rows.time)]
    )
    bread = np.linalg.inv(design.T @ design)
    expected = bread @ design.T @ rows.y.to_numpy()
    residuals = rows.y.to_numpy() - design @ expected
    scores = (
        pd.DataFrame(design * residuals[:, None]).groupby(rows.unit.to_numpy()).sum().to_numpy()
    )
    (n, k), meat = design.shape, scores.T @ scores
    errors = np.sqrt(np.diag(bread @ meat @ bread) * 30 / 29 * (n - 1) / (n - k))

    found = pd.concat([result.summary(), result.effects()])
    assert result.summary().index.tolist() == ["rho", "rho_2", "lag(x)"]
    assert result.effects().time.tolist() == [*range(2, 12)] * 3
    assert result.objective == pytest.approx(residuals @ residuals)
    np.testing.assert_allclose(found.estimate, expected)
    np.testing.assert_allclose(found.std_error, errors)
    np.testing.assert_allclose(found.upper - found.lower, 2 * 1.959964 * errors, rtol=1e-6)


def test_forecasts_carry_the_last_effect_forward(result):
    future = result.future_frame(2).fillna({"x": 2.0})
    forecast = result.forecast(2, future)
    rho, rho_2, beta = result.summary().estimate
    effect = result.effects().query("group == 3").estimate.iloc[-1]
    before, last = panel().query("unit == 30").tail(2).itertuples()
    first = effect + rho * last.y + rho_2 * before.y + beta * last.x
    second = effect + rho * first + rho_2 * last.y + beta * 2
    frame = forecast.to_frame().tail(2)
    np.testing.assert_allclose(frame["mean"], [first, second])
    np.testing.assert_allclose(frame.sd / frame.sd.iloc[0], [1, np.hypot(1, rho)])
    assert frame.sd.iloc[0] == pytest.approx(1, abs=0.1)
    draws = forecast.select(30).sample(5000).groupby("horizon").value
    np.testing.assert_allclose(draws.agg(["mean", "std"]), frame[["mean", "sd"]], atol=0.05)
    assert forecast.skipped.unit.tolist() == [0]
    assert "3 groups, 30 units" in repr(result)


@pytest.mark.parametrize("algorithm", ["iterative", "vns"])
def test_the_search_finds_the_best_of_all_partitions(algorithm):
    rng = np.random.default_rng(1)
    y, x = rng.normal(size=(8, 4)), rng.normal(size=(8, 4, 1))
    y[[0, 3, 5], [1, 2, 0]] = np.nan
    partitions = (np.array([0, *rest]) for rest in itertools.product(range(3), repeat=7))
    best = min(given_groups(y, x, g).objective for g in partitions if len(set(g)) == 3)
    assert estimate(y, x, [3], algorithm=algorithm)[0].objective == pytest.approx(best)


def test_a_model_of_effects_alone_is_k_means():
    y = np.array([[0.0, 0], [0, 2], [9, 9], [9, 7], [30, 30]])
    x = np.zeros((5, 2, 0))
    (fit,) = estimate(y, x, [3])
    assert (fit.groups.tolist(), fit.objective) == ([0, 0, 1, 1, 2], 4)
    assert np.isnan(standard_errors(y, x, fit)[0]).all(1).tolist() == [False, False, True]


def test_a_regressor_that_the_groups_absorb_has_no_standard_error():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(30, 4)), rng.normal(size=(30, 4, 2))
    x[..., 1] = 0.1 * TRUTH[:, None]
    covariance = standard_errors(y, x, given_groups(y, x, TRUTH))[1]
    assert np.isnan(covariance.diagonal()).tolist() == [False, True]


def test_units_of_measure_change_nothing(result):
    moved = panel().assign(y=lambda rows: 1e9 + 50 * rows.y, x=lambda rows: 1e-9 * rows.x)
    other = bg.gfe("y ~ lag(x)", moved, groups=3, lags=2, **QUICK)
    assert other.groups().equals(result.groups())
    np.testing.assert_allclose(other.summary().T / [1, 1, 50e9], result.summary().T, rtol=1e-6)


def test_criteria_choose_the_groups(result):
    chosen = bg.gfe("y ~ lag(x)", panel(), groups="aic", lags=2, max_groups=5, **QUICK)
    assert chosen.n_groups == chosen.criteria.bic.idxmin() == 3
    n = int(repr(result).split(" rows")[0].split()[-1])
    variance = chosen.criteria.objective[[3, 5]] / (n - 5 * 10 - 30 - 3)
    expected = result.objective + variance * np.array([2 * 3 * 37, (30 + 30 + 3) * np.log(n)])
    np.testing.assert_allclose(chosen.criteria.loc[3, ["aic", "bic"]], expected / n)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "dp"}, '"aic" or "bic"'),
        ({"groups": 0}, "at least 1"),
        ({"groups": 30}, "Use fewer groups"),
        ({"groups": "bic", "lags": 11}, "too few for BIC"),
        ({"groups": 2, "algorithm": "em"}, '"vns" or "iterative"'),
        ({"groups": 2, "algorithm": "iterative", "jumps": 3}, "no `jumps`"),
        ({"groups": 2, "starts": 0}, "starts must be a whole number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.gfe("y", panel(), **KEYS, **options)


@pytest.mark.slow
@pytest.mark.parametrize("groups", range(1, 16))
@pytest.mark.exhaustive_cases("[124-79]", "1[0-245]")
def test_it_reaches_the_published_objectives(shared, groups):
    published = pd.read_csv(shared / "data/published/bm_objectives.csv").iloc[groups - 1]
    data, formula = shared / "data/panels/bm_democracy.csv", "dem ~ lag_dem + lag_income"
    found = bg.gfe(formula, data, unit="code", time="year", groups=groups, lags=0)
    assert found.objective < published.objective + 0.001
    if groups <= 10:
        np.testing.assert_allclose(found.summary().estimate, published.iloc[2:], atol=0.001)
