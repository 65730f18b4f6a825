import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.estimation import gmm as equations
from bgre_jax.estimation.gmm import estimate

KEYS = {"unit": "unit", "time": "time"}


def arrays(n_units=150, n_periods=8, rho=0.5, missing=0.0, seed=0, carry=0.0):
    """Stationary units, with a regressor that is correlated with their effects."""
    rng = np.random.default_rng(seed)
    effect, shape = rng.normal(size=(n_units, 1)), (n_units, n_periods + 30)
    x, noise = effect + rng.normal(size=shape), rng.normal(size=shape)
    noise = (noise + carry * np.roll(noise, 1, 1)) * rng.uniform(0.5, 1.5, (n_units, 1))
    y = effect + 0.7 * x + rng.normal(size=shape[1]) + noise
    for period in range(1, shape[1]):
        y[:, period] += rho * y[:, period - 1]
    y, x = y[:, 30:], x[:, 30:]
    y[rng.random(y.shape) < missing], x[rng.random(y.shape) < missing / 2] = np.nan, np.nan
    return y, x[..., None]


def frame(y, x):
    unit, time = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time + 2000, "y": y.ravel(), "x": x.ravel()})


class Textbook:
    """The estimator from whole matrices and explicit inverses, one equation at a time."""

    def __init__(self, y, x, lags=1, period_effects=True, max_lag=99, collapse=False):
        rows, left, right, instruments = [], [], [], []
        for i, t in np.ndindex(y.shape):
            if t <= lags or np.isnan([*y[i, t - lags - 1 : t + 1], *x[i, t - 1 : t + 1, 0]]).any():
                continue
            given = {"x": x[i, t, 0] - x[i, t - 1, 0]} | ({f"d{t}": 1} if period_effects else {})
            own = {f"{k}": y[i, t - k] - y[i, t - k - 1] for k in range(1, lags + 1)}
            deep = range(2, min(t, max_lag) + 1)
            rows.append((i, t))
            left.append(y[i, t] - y[i, t - 1])
            right.append(own | given)
            instruments.append(given | {f"{k},{collapse or t}": y[i, t - k] for k in deep})
        self.unit, self.time = np.array(rows).T
        self.y, self.x = np.array(left), pd.DataFrame(right).fillna(0).to_numpy()
        self.z = pd.DataFrame(instruments).dropna(axis=1, how="all").fillna(0).to_numpy()
        self.same = self.unit[:, None] == self.unit
        self.apart = self.time[:, None] - self.time
        band = self.same * (2 * (self.apart == 0) - (abs(self.apart) == 1))
        self.first_weight = np.linalg.inv(self.z.T @ band @ self.z)

    def solver(self, weight):
        left = self.x.T @ self.z @ weight @ self.z.T
        return np.linalg.solve(left @ self.x, left)

    def errors(self, coefficients):
        residuals = self.y - self.x @ coefficients
        return self.same * np.outer(residuals, residuals)

    def second_weight(self, first):
        return np.linalg.inv(self.z.T @ self.errors(first) @ self.z)

    def misfit(self, weight):
        moments = self.z.T @ (self.y - self.x @ self.solver(weight) @ self.y)
        return moments @ weight @ moments

    def serial(self, weight, covariance, order):
        solver = self.solver(weight)
        residuals, errors = self.y - self.x @ solver @ self.y, self.errors(solver @ self.y)
        earlier = (self.same & (self.apart == order)) @ residuals
        slope = earlier @ self.x
        variance = (earlier - 2 * slope @ solver) @ errors @ earlier + slope @ covariance @ slope
        return earlier @ residuals / np.sqrt(variance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": 2},
        {"period_effects": False},
        {"max_lag": 3},
        {"collapse": True},
        {"lags": 2, "collapse": True, "max_lag": 4, "period_effects": False},
    ],
    ids=str,
)
def test_both_steps_and_their_tests_match_the_textbook_formulas(options, monkeypatch):
    monkeypatch.setattr(equations, "_VALUES_AT_ONCE", 600)
    y, x = arrays(missing=0.08)
    book, shown = Textbook(y, x, **options), slice(options.get("lags", 1) + 1)
    solver = book.solver(book.first_weight)
    first = solver @ book.y
    robust, weight = solver @ book.errors(first) @ solver.T, book.second_weight(first)
    plain = np.linalg.inv(book.x.T @ book.z @ weight @ book.z.T @ book.x)
    # Windmeijer's derivative, by finite differences.
    ends = [
        [book.solver(book.second_weight(first + sign * step)) @ book.y for sign in (1, -1)]
        for step in 1e-5 * np.eye(len(first))
    ]
    derivative = np.array([(up - down) / 2e-5 for up, down in ends]).T
    corrected = (
        plain + derivative @ plain + plain @ derivative.T + derivative @ robust @ derivative.T
    )
    residuals, (n_rows, n_regressors) = book.y - book.x @ first, book.x.shape
    sargan = book.misfit(book.first_weight) * 2 * (n_rows - n_regressors) / (residuals @ residuals)

    expected = {1: (book.first_weight, robust, robust), 2: (weight, plain, corrected)}
    for steps, (used, uncorrected, covariance) in expected.items():
        found = estimate(y, x, steps=steps, **options)
        assert (found.n_rows, found.n_instruments) == book.z.shape
        assert found.coefficients == pytest.approx((book.solver(used) @ book.y)[shown], rel=1e-8)
        assert found.uncorrected == pytest.approx(uncorrected[shown, shown], rel=1e-7)
        assert found.covariance == pytest.approx(covariance[shown, shown], rel=1e-5)
        serial = [book.serial(used, covariance, order) for order in (1, 2)]
        assert [test.statistic for test in found.tests.values()] == pytest.approx(
            [sargan, book.misfit(weight), *serial], rel=1e-5
        )
        spare = book.z.shape[1] - n_regressors
        assert found.tests["hansen"].p_value == pytest.approx(
            stats.chi2.sf(book.misfit(weight), spare)
        )


def test_the_first_stage_is_the_f_test_of_two_regressions():
    y, x = arrays(missing=0.08)
    book = Textbook(y, x)
    (n_rows, n_instruments), lag = book.z.shape, book.x[:, 0]
    short, long = (np.linalg.lstsq(columns, lag)[1][0] for columns in (book.x[:, 1:], book.z))
    expected = (
        (short - long) / (n_instruments - book.x.shape[1] + 1) / long * (n_rows - n_instruments)
    )
    assert estimate(y, x).first_stage_f == pytest.approx(expected)


def test_three_periods_give_anderson_and_hsiao_and_no_tests():
    y, _ = arrays(n_periods=3)
    found = estimate(y, period_effects=False)
    assert found.coefficients == pytest.approx([np.divide(*(y[:, 0] @ np.diff(y))[::-1])])
    assert np.isnan([test.statistic for test in found.tests.values()]).all()


def test_intervals_cover_and_the_tests_keep_their_size():
    fits = [estimate(*arrays(300, 6, missing=0.05, seed=seed), steps=2) for seed in range(100)]
    z = np.array([(f.coefficients - [0.5, 0.7]) / np.sqrt(f.covariance.diagonal()) for f in fits])
    assert ((abs(z) < 1.96).mean(0) >= 0.88).all()
    assert (z.std(0) > 0.8).all()
    for name in ("hansen", "ar2"):
        assert stats.kstest([fit.tests[name].p_value for fit in fits], "uniform").pvalue > 0.01


@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize(("factor", "shift"), [(1e120, 0), (1e-120, 0), (1, 1e8)])
def test_the_units_of_measure_and_the_level_do_not_matter(factor, shift, collapse):
    y, x = arrays()
    before = estimate(y, x, steps=2, collapse=collapse)
    after = estimate(y * factor + shift, x * 1e6, steps=2, collapse=collapse)
    assert after.coefficients == pytest.approx(
        before.coefficients * [1, factor / 1e6], rel=1e-5, abs=0
    )
    assert after.covariance[0, 0] == pytest.approx(before.covariance[0, 0], rel=1e-5)


def test_levels_far_apart_lose_no_instrument():
    y, x = arrays(500)
    found = estimate(y + 1e7 * np.random.default_rng(1).normal(size=(500, 1)), x)
    assert found.n_instruments == estimate(y, x).n_instruments
    assert found.coefficients == pytest.approx([0.5, 0.7], abs=0.1)


@pytest.mark.parametrize("options", [{}, {"collapse": True}, {"max_lag": 4}], ids=str)
def test_a_table_with_gaps_and_an_absent_year_gives_what_its_arrays_do(options):
    y, x = arrays(n_periods=11, missing=0.08)
    y[:, 5] = np.nan
    data = frame(y, x).dropna(subset="y").sample(frac=1, random_state=0)
    result = bg.gmm("y ~ x", data, **KEYS, steps=2, **options)
    expected, summary = estimate(y, x, steps=2, **options), result.summary(0.9)
    assert list(summary.index) == ["rho", "x"]
    assert summary["estimate"].to_numpy() == pytest.approx(expected.coefficients)
    assert summary["se"].to_numpy() ** 2 == pytest.approx(expected.uncorrected.diagonal())
    assert summary["se_windmeijer"].to_numpy() ** 2 == pytest.approx(np.diag(result.covariance()))
    margin = 1.644854 * np.sqrt(expected.covariance.diagonal())
    assert summary["upper"].to_numpy() == pytest.approx(expected.coefficients + margin)
    assert result.tests().loc["ar2", "statistic"] == pytest.approx(expected.tests["ar2"].statistic)
    assert result.n_rows == len(Textbook(y, x).y)


def test_a_period_with_one_equation_changes_nothing():
    y, x = arrays()
    y[1:, -1] = np.nan
    without = estimate(y[:, :-1], x[:, :-1], steps=2)
    assert estimate(y, x, steps=2).covariance == pytest.approx(without.covariance)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"n_units": 40, "n_periods": 12}, "66 instruments are many for 40 units"),
        ({"rho": 0.9, "n_units": 100}, "instruments are weak"),
        ({"n_units": 12, "n_periods": 4}, "rest on 12 units"),
        ({"n_units": 1000, "carry": 0.6}, "serially correlated"),
        ({"n_units": 1000, "carry": 0.6}, "Hansen test rejects"),
    ],
)
def test_signs_of_unreliable_estimates_are_noted(design, words):
    assert words in repr(bg.gmm("y ~ x", frame(*arrays(**design)), **KEYS))


def test_a_sound_estimate_has_no_note():
    assert bg.gmm("y ~ x", frame(*arrays(1000, 6, rho=0.3)), **KEYS).notes == ()


def test_a_term_that_differencing_removes_is_dropped_with_a_note():
    data = frame(*arrays()).assign(size=lambda d: d["unit"] % 7, trend=lambda d: d["time"])
    result = bg.gmm("y ~ x + size + trend", data, **KEYS)
    assert list(result.summary().index) == ["rho", "x"]
    assert "Dropped 'size', 'trend'" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("formula", "design", "options", "words"),
    [
        ("y", {"n_periods": 2}, {}, "needs the outcome in 3 periods running"),
        ("y", {"n_units": 2}, {}, "of 2 units cannot give"),
        ("y", {"n_units": 20}, {"steps": 2}, "no weights for a second step"),
        ("y", {"n_units": 5, "n_periods": 300}, {}, "limit of 4,000. Use fewer instruments"),
        ("y ~ x:lag(y)", {}, {}, "not strictly exogenous"),
        ("y", {}, {"steps": 3}, "steps must be"),
        ("y", {}, {"lags": 0}, "lags=0 must be"),
        ("y", {}, {"lags": 2, "max_lag": 2}, "max_lag must be a whole number of at least 3"),
        ("y", {}, {"period_effects": "ar1"}, "True or False"),
    ],
)
def test_refusals(formula, design, options, words):
    with pytest.raises(bg.InputError, match=words):
        bg.gmm(formula, frame(*arrays(**design)), **KEYS, **options)


def test_what_is_not_identified_is_named():
    y, x = arrays(n_periods=9)
    y[:, 4] = np.nan
    across_the_gap = frame(y, x).assign(step=lambda d: (d["time"] > 2004) * d["unit"] % 3)
    with pytest.raises(bg.InputError, match="'step' is not identified"):
        bg.gmm("y ~ x + step", across_the_gap, **KEYS)
    with pytest.raises(bg.InputError, match="lag 1 of the outcome is not identified"):
        estimate(np.c_[np.zeros(len(y)), y[:, :2]])
    with pytest.raises(bg.InputError, match="lag 1 of the outcome is not identified"):
        estimate(y[:, :1] + np.arange(6.0) ** 2 / 7)
    with pytest.raises(bg.InputError, match="must have shape"):
        estimate(y, x[..., 0])


def test_memory_does_not_grow_with_rows_times_instruments():
    y, x = arrays(4000, 25)
    tracemalloc.start()
    found = estimate(y, x, steps=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * found.n_rows * found.n_instruments / 5


def test_it_loads_no_jax():
    code = (
        "import sys, bgre_jax as bg; data = bg.load_example('grunfeld');"
        "bg.table([bg.gmm('invest', data, unit='firm', time='year')]);"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("column", "steps"), [("a1", 1), ("a2", 2), ("b", 2)])
def test_table_4_of_arellano_and_bond(shared, column, steps):
    published = pd.read_csv(shared / "data/published/ab_table4.csv").query("column == @column")
    terms = [
        f"lag(log({name[4:]}), {lag})" if lag else f"log({name[4:]})"
        for name, lag in zip(published["variable"][2:], published["lag"][2:], strict=True)
    ]
    formula, data = f"log(emp) ~ {' + '.join(terms)}", shared / "data/panels/empluk.csv"
    result = bg.gmm(formula, data, unit="firm", time="year", lags=2, steps=steps)
    found = result.summary()[["estimate", "se"]]
    np.testing.assert_allclose(found, published[["coef", "se"]], atol=1e-6, rtol=0)
    n_instruments, hansen = (38, 30.112) if column == "b" else (41, 31.381)
    assert (result.n_units, result.n_rows, result.n_instruments) == (140, 611, n_instruments)
    assert result.tests().loc["hansen", "statistic"] == pytest.approx(hansen, abs=1e-3)
