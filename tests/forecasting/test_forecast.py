from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

from bgre_jax import InputError
from bgre_jax.forecasting import Forecast, Mixture, marginals
from bgre_jax.forecasting.mixture.functions import exponential_moments
from bgre_jax.forecasting.pool import learn_weights, pool
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.forecast_inputs import look_ahead

FIRMS = ["<b>\x1b", "a", "b", "c", "gone"]
LOC = np.array([[1.0, 1.1], [2.0, 2.2], [0.5, 0.4], [1.5, 1.0]])
SCALE = 0.3


class CommonShock(NamedTuple):
    """Outcomes of standard deviation SCALE, with a correlation of one half."""

    loc: np.ndarray = LOC
    df: float | None = None
    n_components: int = 1

    def components(self, rows):
        df = None if self.df is None else np.array([self.df])
        return Mixture(np.ones(1), self.loc[rows, :, None], np.full(1, SCALE), df)

    def paths(self, n, seed):
        rng = np.random.default_rng(seed)
        errors = rng.normal(size=(n, 1, 1)) + rng.normal(size=(n, *self.loc.shape))
        return self.loc + SCALE * errors / np.sqrt(2)


def table():
    rows = pd.MultiIndex.from_product([FIRMS, range(2000, 2006)], names=["firm", "year"])
    frame = rows.to_frame(index=False)
    frame["y"], frame["x"] = np.random.default_rng(0).lognormal(1, 0.4, (2, len(frame)))
    frame["sector"] = np.repeat(["west", "east", "west", None, "east"], 6)
    return frame[(frame.firm != "gone") | (frame.year < 2003)]


ACTUAL = table().query("year > 2003")
OUTCOMES = ACTUAL.y.to_numpy()


def forecast(formula="y", predictive=None, **options):
    panel = build_panel(formula, table().query("year <= 2003"), unit="firm", time="year", keep="x")
    forecast_inputs = look_ahead(panel, lags=1, columns=[], horizon=2)
    return Forecast(predictive or CommonShock(), forecast_inputs, **options)


def test_the_frame_and_quantiles_are_labelled_whatever_the_batches(monkeypatch):
    monkeypatch.setattr(marginals, "CHUNK", 6)
    made = forecast(level=0.9)
    frame, loc, half = made.to_frame(), LOC.ravel(), SCALE * stats.norm.ppf(0.95)
    assert list(frame) == ["firm", "year", "horizon", "mean", "median", "sd", "lower", "upper"]
    assert frame.iloc[2:4, :3].to_numpy().tolist() == [["a", 2004, 1], ["a", 2005, 2]]
    expected = [loc, loc, 0 * loc + SCALE, loc - half, loc + half]
    np.testing.assert_allclose(frame.iloc[:, 3:].T, expected, atol=1e-7)
    quantiles = made.quantiles([0.95, 0.05])
    np.testing.assert_allclose(quantiles[["q0.05", "q0.95"]], frame[["lower", "upper"]], atol=1e-7)
    assert made.skipped.firm.tolist() == ["gone"]
    pd.testing.assert_frame_equal(made.select("b").to_frame(), frame[4:6].reset_index(drop=True))


def test_a_table_asks_the_model_for_its_mixtures_once():
    asked = []

    class Counting(CommonShock):
        def components(self, rows):
            asked.append(rows.tolist())
            return super().components(rows)

    made = forecast(predictive=Counting())
    made.to_frame()
    found = made.evaluate(ACTUAL)
    assert asked == [[0, 1, 2, 3]] * 2
    np.testing.assert_allclose(found["point"], LOC.ravel())
    np.testing.assert_allclose(found["cdf"], stats.norm.cdf(OUTCOMES, LOC.ravel(), SCALE))


def test_samples_are_joint_and_seeded():
    made = forecast()
    draws = made.sample(3000, seed=1)
    wide = draws.pivot(index="draw", columns=["firm", "year"], values="value")
    np.testing.assert_allclose(wide.mean(), LOC.ravel(), atol=0.025)
    assert wide.corr().iloc[0, -1] == pytest.approx(0.5, abs=0.05)
    assert draws.equals(made.sample(3000, seed=1))
    assert not draws.equals(made.sample(3000, seed=2))


def test_scores_match_rows_by_unit_and_period():
    made, actual, error = forecast(), ACTUAL.iloc[:0:-1], (LOC.ravel() - OUTCOMES)[1:]
    crps, lps = scoringrules.crps_normal(error, 0.0, SCALE), stats.norm.logpdf(error, scale=SCALE)
    np.testing.assert_allclose(made.logpdf(actual).logpdf, lps)
    np.testing.assert_allclose(made.cdf(actual).cdf, stats.norm.cdf(-error, scale=SCALE), atol=1e-7)
    np.testing.assert_allclose(made.evaluate(actual).crps, crps, rtol=1e-7)
    found = made.score(actual)[["error", "lps", "crps", "n"]]
    np.testing.assert_allclose(found, [error.mean(), lps.mean(), crps.mean(), 7], rtol=1e-7)
    by = made.score(actual, by=["sector", "horizon"])
    assert by.n.tolist() == [1, 1, 1, 2, 1, 1]
    assert by.loc[("west", 2), "crps"] == pytest.approx(crps[[0, 4]].mean())
    assert made.score(actual, by="year").n.to_dict() == {2004: 3, 2005: 4}


@pytest.mark.parametrize(("formula", "offset"), [("log(y)", 0), ("log1p(y)", 1)])
def test_the_original_scale_is_lognormal(formula, offset):
    made = forecast(formula, scale="original")
    truth = stats.lognorm(SCALE, -offset, np.exp(LOC.ravel()))
    frame = made.to_frame()
    expected = [truth.mean(), truth.median(), truth.std()]
    np.testing.assert_allclose(frame[["mean", "median", "sd"]].T, expected, rtol=1e-7)
    np.testing.assert_allclose(truth.cdf(frame.upper) - truth.cdf(frame.lower), 0.95)
    np.testing.assert_allclose(truth.pdf(frame.upper), truth.pdf(frame.lower), rtol=1e-6)
    np.testing.assert_allclose(made.logpdf(ACTUAL).logpdf, truth.logpdf(OUTCOMES))
    np.testing.assert_allclose(made.cdf(ACTUAL).cdf, truth.cdf(OUTCOMES), atol=1e-7)
    grid = np.array([-1.5, 0.5, 4])
    np.testing.assert_allclose(made.density(grid).logpdf, truth.logpdf(grid[:, None]).T.ravel())
    crps = scoringrules.crps_lognormal(OUTCOMES + offset, LOC.ravel(), SCALE)
    expected = [crps.mean(), truth.logpdf(OUTCOMES).mean(), (truth.mean() - OUTCOMES).mean()]
    np.testing.assert_allclose(made.score(ACTUAL)[["crps", "lps", "error"]], expected, rtol=1e-6)
    np.testing.assert_allclose(made.history().observed, table().query("year <= 2003").y[:16])
    assert made.outcome == "y"


def test_student_errors_under_a_logarithm_have_no_moments():
    made = forecast("log(y)", CommonShock(df=5.0), scale="original")
    for shown in (made, made.aggregate(), made.aggregate("sector").select("west")):
        frame, score = shown.to_frame(), shown.score(ACTUAL)
        assert frame[["mean", "sd"]].isna().all(axis=None)
        assert (frame[["median", "lower", "upper"]] > 0).all(axis=None)
        assert score.index[score.isna()].tolist() == ["crps"]
        assert "Student" in shown.notes[-1]
    assert made.score(ACTUAL).error == pytest.approx((np.exp(LOC.ravel()) - OUTCOMES).mean())


def test_a_moment_that_one_draw_carries_is_withheld():
    scale = np.full((3, 500), 0.2)
    scale[1:, 0] = 2, 6
    mean, sd = exponential_moments(Mixture(np.full(500, 0.002), np.zeros((3, 500)), scale))
    assert np.isnan([mean, sd]).tolist() == [[False, False, True], [False, True, True]]


def test_exponential_moments_of_skewed_errors():
    mixture = Mixture(*np.array([[1.0], [0.3], [0.2], [np.inf], [-2.0]]))
    truth = stats.skewnorm(-2, 0.3, 0.2 * np.sqrt(5))
    first, second = (truth.expect(lambda x, k=k: np.exp(k * x), lb=-9, ub=9) for k in (1, 2))
    np.testing.assert_allclose(exponential_moments(mixture), [first, np.sqrt(second - first**2)])


def test_totals_keep_the_dependence_between_units():
    total = forecast().aggregate()
    frame, mean, sd = total.to_frame(), LOC.sum(0), SCALE * np.sqrt(4 + 12 / 2)
    assert list(frame)[:2] == ["year", "horizon"]
    np.testing.assert_allclose(frame["mean"], mean)
    np.testing.assert_allclose(frame.sd, sd, rtol=0.04)
    np.testing.assert_allclose(frame.upper - frame.lower, 3.92 * sd, rtol=0.04)
    near = ACTUAL.assign(y=LOC.ravel() + 0.1)
    assert total.score(near).crps == pytest.approx(scoringrules.crps_normal(0.4, 0.0, sd), rel=0.05)
    np.testing.assert_allclose(total.logpdf(near).logpdf, stats.norm.logpdf(0.4, 0, sd), atol=0.1)
    assert total.score(ACTUAL[1:]).n == 1
    assert total.sample(2000).groupby("year").value.std().tolist() == pytest.approx(
        [sd] * 2, rel=0.06
    )
    assert total.notes[-1] == "Totals leave out 1 skipped unit."


def test_totals_by_a_label_on_the_original_scale():
    units = forecast("log1p(y)", scale="original")
    totals = units.aggregate("sector")
    frame = totals.to_frame()
    assert frame.sector.fillna("none").tolist() == ["east"] * 2 + ["west"] * 2 + ["none"] * 2
    np.testing.assert_allclose(frame["median"][:2], np.expm1(LOC[1]), rtol=0.03)
    observed = OUTCOMES.reshape(4, 2)
    np.testing.assert_allclose(totals.evaluate(ACTUAL).observed[2:4], observed[0] + observed[2])
    overall = units.to_frame().groupby("year")["mean"].sum()
    np.testing.assert_allclose(totals.aggregate().to_frame()["mean"], overall)
    assert totals.score(ACTUAL, by="sector").n.tolist() == [2, 2, 2]


@pytest.mark.parametrize(("formula", "back"), [("y", np.array), ("log1p(y)", np.expm1)])
def test_mae_and_mase_are_errors_of_the_median(formula, back):
    made, past = forecast(formula, scale="original"), table().query("year <= 2003").y[:16]
    misses = np.abs(back(LOC) - OUTCOMES.reshape(4, 2))
    scaled = misses / np.abs(np.diff(past.to_numpy().reshape(4, 4))).mean(1, keepdims=True)
    np.testing.assert_allclose(made.score(ACTUAL)[["mae", "mase"]], [misses.mean(), scaled.mean()])
    np.testing.assert_allclose(made.score(ACTUAL, by="horizon").mase, scaled.mean(0))


def test_mase_is_scaled_by_seasonal_changes_and_leaves_out_units_that_have_none():
    quarters = pd.period_range("2020Q1", periods=9, freq="Q")
    y = [
        [1, 5, 2, 7, 2, 8, np.nan, 9, 3, 4, 6],  # A year apart, it changed by 1, 3, 2 and 1.
        [4, 4, 4, 4, 4, 4, 4, 4, 4, 9, 9],
        [*[np.nan] * 7, 1, 2, 3, 4],
        [0, 0, 0, 0, 2, 2, 2, 2, 4, 2.5, 4],
    ]
    rows = pd.MultiIndex.from_product([range(4), [*quarters, quarters[-1] + 1, quarters[-1] + 2]])
    frame = pd.Series(np.ravel(y), rows.rename(["firm", "quarter"]), name="y").reset_index()
    panel = build_panel("y", frame[frame.quarter <= quarters[-1]], unit="firm", time="quarter")
    made = Forecast(CommonShock(), look_ahead(panel, lags=1, columns=[], horizon=2))
    by_firm = made.score(frame, by="firm")
    np.testing.assert_allclose(by_firm.mae, [3.95, 6.9, 3.05, 2])
    np.testing.assert_allclose(by_firm.mase, [3.95 / 1.75, np.nan, np.nan, 1])
    assert made.score(frame).mase == pytest.approx((3.95 / 1.75 + 1) / 2)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("y", stats.norm(LOC.ravel(), SCALE)),
        ("log1p(y)", stats.lognorm(SCALE, -1, np.exp(LOC.ravel()))),
    ],
)
@pytest.mark.parametrize("bounds", [(1.2, None), (None, 2), (0.8, 1.7), (-3, None), (None, -3)])
def test_probabilities_are_those_of_the_distribution(formula, truth, bounds):
    found = forecast(formula, scale="original").probability(*bounds)
    assert list(found) == ["firm", "year", "horizon", "probability"]
    expected = truth.cdf(bounds[1] or np.inf) - truth.cdf(bounds[0] or -np.inf)
    np.testing.assert_allclose(found.probability, expected, atol=1e-7)


def test_running_totals_keep_the_dependence_between_steps():
    own, overall = forecast().aggregate("firm", True), forecast().aggregate(cumulative=True)
    for total, mean, n in (own, LOC.cumsum(1), [1, 2] * 4), (overall, LOC.sum(0).cumsum(), [4, 8]):
        frame, sd = total.to_frame(), SCALE * np.sqrt((n + np.square(n)) / 2)
        np.testing.assert_allclose(frame["mean"], mean.ravel())
        np.testing.assert_allclose(frame.sd, sd, rtol=0.04)
        expected = stats.norm.sf(4.3, mean.ravel(), sd)
        np.testing.assert_allclose(total.probability(above=4.3).probability, expected, atol=0.025)
    np.testing.assert_allclose(own.evaluate(ACTUAL).observed, ACTUAL.groupby("firm").y.cumsum())
    assert own.score(ACTUAL[1:]).n == 6
    for again in own.aggregate(), own.aggregate(cumulative=True):
        np.testing.assert_allclose(again.to_frame()["mean"], LOC.sum(0).cumsum())
        np.testing.assert_allclose(again.to_frame().sd, overall.to_frame().sd, rtol=0.05)
    assert "1 running total," in repr(overall)


def test_running_totals_on_the_original_scale_are_sums_of_the_draws():
    total = forecast("log1p(y)", scale="original").aggregate(cumulative=True)
    draws = np.expm1(CommonShock().paths(100_000, 7)).sum(1).cumsum(1)
    np.testing.assert_allclose(total.to_frame()["mean"], draws.mean(0), rtol=0.005)
    found = total.quantiles([0.1, 0.9])[["q0.1", "q0.9"]].T
    np.testing.assert_allclose(found, np.quantile(draws, [0.1, 0.9], 0), rtol=0.03)
    np.testing.assert_allclose(
        total.evaluate(ACTUAL).observed, OUTCOMES.reshape(4, 2).sum(0).cumsum()
    )


def test_printing_keeps_labels_as_text():
    made = forecast()
    assert repr(made).startswith("Forecast of y: 4 units, 2 steps ahead, 95% intervals\n")
    assert "<b>\\x1b" in repr(made)
    assert "&lt;b&gt;" in made._repr_html_()
    assert "<b>" not in made._repr_html_()
    assert "1 total," in repr(made.aggregate())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: forecast(level=95), "give 0.95"),
        (lambda: forecast(scale="raw"), '"model" or "original"'),
        (lambda: forecast("sqrt(y)", scale="original"), "undoes only"),
        (lambda: forecast("log(y)").aggregate(), 'scale="original"'),
        (lambda: forecast().aggregate("sektor"), "Did you mean 'sector'"),
        (lambda: forecast().aggregate("x"), "changes within"),
        (lambda: forecast().aggregate(3), "name of a column"),
        (lambda: forecast().aggregate().score(ACTUAL, by="sector"), "these totals"),
        (lambda: forecast().aggregate("sector", "x"), "as one list"),
        (lambda: forecast().probability(), "needs a bound"),
        (lambda: forecast().probability(above="high"), "not a number"),
        (lambda: forecast().probability(below=np.nan), "not a number"),
        (lambda: forecast().probability(2, 1), "Make above the smaller"),
        (lambda: forecast().quantiles([0.5, 1]), "not a probability"),
        (lambda: forecast().quantiles([]), "not a probability"),
        (lambda: forecast().sample(0), "whole number"),
        (lambda: forecast().sample(5, seed=-1), "whole number"),
        (lambda: forecast().sample(10**12), "GB of memory"),
        (lambda: forecast().density(["a"]), "finite numbers"),
        (lambda: forecast().select(["a", "gone"]), "no forecast for 'gone'"),
        (lambda: forecast().score(table().query("year < 2002")), "no outcome in 2004, 2005"),
        (lambda: pool([CommonShock()] * 2, [1, -1]), "none negative"),
        (lambda: pool([CommonShock()] * 2, "ab"), "one number for each"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_pool_mixes_densities_and_whole_paths():
    members = [CommonShock(), CommonShock(LOC + 10, df=4.0), CommonShock(LOC - 10)]
    pooled = pool(members, [3, 1, 0])
    error = OUTCOMES - LOC.ravel()
    expected = 0.75 * stats.norm.pdf(error, 0, SCALE) + 0.25 * stats.t.pdf(error, 4, 10, SCALE)
    found = forecast(predictive=pooled).logpdf(ACTUAL).logpdf
    np.testing.assert_allclose(found, np.log(expected), atol=1e-7)
    high = pooled.paths(4000, 0) > 6
    assert (high == high[:, :1, :1]).all()
    assert high[:2000].mean() == pytest.approx(0.25, abs=0.03)


def test_learned_weights_approach_the_truth_and_are_shrunk():
    rng = np.random.default_rng(0)
    outcomes = rng.normal(size=4000) + 3 * (rng.random(4000) < 0.2)
    members = [Mixture(np.ones(1), np.array([loc]), np.ones(1)) for loc in (0.0, 3.0, 40.0)]
    np.testing.assert_allclose(learn_weights(members, outcomes, 0), [0.8, 0.2, 0], atol=0.02)
    assert learn_weights(members, outcomes)[2] == pytest.approx(1 / 9, abs=1e-3)
    np.testing.assert_allclose(learn_weights(members, np.full(3, np.nan)), 1 / 3)


def test_a_total_says_how_many_units_it_lacks():
    made = forecast()
    assert made.aggregate().to_frame()["missing"].tolist() == [1, 1]
    sectors = made.aggregate("sector")
    assert sectors.to_frame()["missing"].tolist() == [1, 1, 0, 0, 0, 0]
    assert sectors.select("east").aggregate().to_frame()["missing"].tolist() == [1, 1]
    for whole in made, sectors.select("west"), made.select(["a", "b"]).aggregate():
        assert "missing" not in whole.to_frame()


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_hierarchy_stacks_levels_whose_means_add_up(cumulative):
    made = forecast("log1p(y)", scale="original")
    found = made.hierarchy(["sector", "firm"], cumulative)
    assert list(found)[:5] == ["level", "sector", "firm", "year", "horizon"]
    first = found[found["horizon"] == 1]
    assert first["level"].tolist() == ["total", *["sector"] * 3, *["unit"] * 4]
    assert first["units"].tolist() == [4, 1, 2, 1, 1, 1, 1, 1]
    assert first["missing"].tolist() == [1, 1, 0, 0, 0, 0, 0, 0]
    assert first["sector"].tolist()[4:7] == ["west", "east", "west"]
    means = np.expm1(LOC + SCALE**2 / 2).sum(0)
    sums = found.groupby(["level", "horizon"])["mean"].sum().unstack()
    np.testing.assert_allclose(sums, [means.cumsum() if cumulative else means] * 3)
    alone = made.aggregate("sector", cumulative).to_frame()
    np.testing.assert_allclose(found.query("level == 'sector'")["upper"], alone["upper"])


def test_a_sum_over_the_whole_horizon_is_the_last_running_total():
    made = forecast("log1p(y)", scale="original")
    whole = made.levels("sector", whole_horizon=True)["sector, whole horizon"]
    running = made.aggregate("sector", cumulative=True)
    for table in (lambda one: one.to_frame()), (lambda one: one.evaluate(ACTUAL).iloc[:, :-1]):
        pd.testing.assert_frame_equal(table(whole), table(running)[1::2].reset_index(drop=True))


def test_a_hierarchy_draws_once_for_all_its_levels():
    asked = []

    class Counting(CommonShock):
        def paths(self, n, seed):
            asked.append(n)
            return super().paths(n, seed)

    forecast(predictive=Counting()).hierarchy("sector", cumulative=True)
    assert asked == [4000]
    with pytest.raises(InputError, match="totals already"):
        forecast().aggregate("sector").hierarchy()
    with pytest.raises(InputError, match="named like a level"):
        forecast().hierarchy("total")
