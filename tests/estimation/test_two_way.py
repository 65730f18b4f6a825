"""The default's tables and scenarios: they come from one model, on demand, and hold the truth."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.estimation.inference import two_way_model
from bgre_jax.estimation.sampling import select
from bgre_jax.panel.building import build_panel
from bgre_jax.parts.controls import without_skew
from bgre_jax.studies.ordinary import DESIGNS, OrdinaryDesign

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

KEYS = {"unit": "unit", "time": "time"}
SAMPLING = {"chains": 2, "draws": 400, "warmup": 200, "thin": 1}
FORMULA, TERM = "log(sales) ~ log(price)", "log(price)"
TWO_WAY = bg.CATALOGUE["two-way"]


def stores():
    """A price elasticity of -2 at once and -4 in the long run, hidden by trends in both."""
    design = OrdinaryDesign(slope=-2.0, regressor="trending", trend=1.2, shock_sd=0.3)
    table = design.simulate(np.random.default_rng(7)).table
    logs = {"sales": np.exp(table.pop("y") / 20), "price": np.exp(table.pop("x") / 20)}
    return table.assign(**logs, manager=table["unit"].map("secret {}".format))


def scenarios(fit, horizon=1, **options):
    last = stores().groupby("unit")["price"].last()
    plan = fit.future_frame(horizon).assign(price=lambda rows: rows["unit"].map(last))
    plans = plan.assign(price=1.1 * plan["price"]), plan
    return [fit.forecast(horizon, one, **options) for one in plans]


@pytest.fixture(scope="module")
def untabled():
    """A fit of which no test asks a table, but through `fresh`."""
    return bg.fit(FORMULA, stores(), **KEYS, **SAMPLING)


@pytest.fixture(scope="module")
def fit(untabled):
    fresh = copy.deepcopy(untabled)
    fresh.summary()
    return fresh


def test_a_forecaster_never_samples_the_two_way_model(untabled, tmp_path):
    forecast = scenarios(untabled)[0]
    forecast.to_frame(), forecast.in_own_units().aggregate().to_frame(), pickle.dumps(forecast)
    untabled.notes, untabled.converged, untabled.weights, untabled.save(tmp_path / "fit.nc")
    assert list(untabled.sampled) == list(untabled.members)


def test_the_tables_hold_the_truth_where_the_papers_model_is_sure_of_something_else(fit):
    paper = bg.fit(FORMULA, stores(), **KEYS, **SAMPLING, model="ti-hetero")
    assert paper.summary().loc[TERM, "lower"] > -1.5
    assert any("'two-way'" in note for note in paper.notes)
    summary, long_run = fit.summary(0.99), fit.long_run(0.99).iloc[0]
    for row, truth in (summary.loc[TERM], -2), (summary.loc["rho"], 0.5), (long_run, -4):
        assert row["lower"] < truth < row["upper"]
    assert summary.loc[TERM, "sd"] < 0.1
    assert not any("contradict" in note or "stand in" in note for note in fit.notes)


def test_one_fit_tells_one_story(fit, tmp_path):
    slope, draws = fit.summary().loc[TERM], fit.draws()
    effects = fit.average_effects().loc[TERM]
    assert effects["measure"] == "elasticity"
    assert effects[["mean", "quoted", "quoted_lower"]].tolist() == pytest.approx(
        slope[["mean", "mean", "lower"]].tolist()
    )
    by_unit = fit.coefficients().xs(TERM, level="term")["mean"]
    assert by_unit.mean() == pytest.approx(slope["mean"], abs=0.01)
    ratio = (draws[TERM] + draws[f"lag({TERM})"]) / (1 - draws["rho"] - draws["rho_2"])
    assert fit.long_run()["median"].item() == pytest.approx(ratio.median())
    table = bg.table({"default": fit}, decimals=4).to_frame()
    assert list(table) == ["default"]
    assert f"{slope['mean']:.4f}" in table["default"].tolist()
    assert fit.to_arviz().posterior[TERM].mean().item() == pytest.approx(slope["mean"])

    raised, steady = scenarios(fit, horizon=2)
    effect = raised.difference(steady).to_frame().groupby("horizon")["mean"].mean() / np.log(1.1)
    second = draws[TERM] * (1 + draws["rho"]) + draws[f"lag({TERM})"]
    assert effect.tolist() == pytest.approx([slope["mean"], second.mean()], abs=0.02)


def test_an_effect_on_the_original_scale_is_that_percentage_of_the_other_forecast(fit):
    raised, steady = scenarios(fit, scale="original")
    effect = raised.difference(steady)
    shares = effect.to_frame()["mean"] / steady.to_frame()["mean"]
    slopes = fit.coefficients().xs(TERM, level="term")["mean"].to_numpy()
    assert shares.to_numpy() == pytest.approx(1.1**slopes - 1, abs=0.002)
    total = effect.aggregate().to_frame().iloc[0]
    assert total["mean"] == pytest.approx(effect.to_frame()["mean"].sum())
    assert total["lower"] < total["mean"] < total["upper"] < 0
    assert not steady.difference(steady).to_frame()[["mean", "lower", "upper"]].any(axis=None)


@pytest.mark.slow
def test_the_report_quotes_the_same_effects_and_no_others(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    effects = page.split('id="effects"')[1].split("</details>")[0]
    assert effects.count("elasticity</") == 2
    assert f"{-fit.summary().loc[TERM, 'mean']:.3f}"[:-1] in effects
    assert page.split('id="coefficients"')[1].split("</details>")[0].count("<table") == 1


def test_a_fit_gives_the_same_tables_whether_they_were_sampled_before_saving_or_after(
    fit, untabled, tmp_path
):
    for source, is_stored in (fit, True), (untabled, False):
        source.save(tmp_path / "fit.nc")
        for again in bg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(source)):
            assert ("two-way" in again.sampled) == is_stored
            pd.testing.assert_frame_equal(again.summary(), fit.summary())
    assert bg.combine([fit, fit.members["smoothing"]]).summary().equals(fit.summary())


def test_a_pickled_scenario_keeps_its_effect_and_no_unnamed_column(fit):
    raised, steady = scenarios(fit)
    sent = pickle.dumps(raised)
    assert b"secret" not in sent
    effects = (one.difference(steady).to_frame() for one in (raised, pickle.loads(sent)))
    pd.testing.assert_frame_equal(*effects)


@pytest.mark.slow
def test_a_unit_with_one_outcome_has_an_effect_though_the_model_has_two_lags(fit):
    rows = pd.DataFrame({"unit": 999, "time": [9, 10], "sales": [1.0, np.nan], "price": 1.0})
    last = stores().groupby("unit").last().reset_index()[["unit", "price"]].assign(time=10)
    plan = pd.concat([last, rows])
    raised = plan.assign(price=plan["price"] * np.where(plan["time"] == 10, np.e**0.1, 1))
    effect = fit.forecast(1, raised).difference(fit.forecast(1, plan)).select(999).to_frame()
    assert effect["mean"].item() == pytest.approx(fit.summary().loc[TERM, "mean"] / 10, abs=0.005)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_promotion_that_adds_a_fifth_is_found_in_shops_of_every_size():
    rng = np.random.default_rng(0)
    sizes, promotion = np.exp(rng.normal(4, 1.3, (200, 1))), 1.0 * (rng.random((200, 10)) < 0.3)
    sales = sizes * (1 + 0.2 * promotion) * (1 + 0.15 * rng.normal(size=promotion.shape))
    shops = stores().assign(sales=sales.ravel(), promotion=promotion.ravel())
    fit = bg.fit("sales ~ promotion", shops, **KEYS, **SAMPLING)
    slopes = fit.coefficients().xs("promotion", level="term")["mean"]
    assert np.median(slopes / sizes[slopes.index, 0]) == pytest.approx(0.2, abs=0.03)
    assert slopes.mean() == pytest.approx(fit.summary().loc["promotion", "mean"], rel=0.02)
    high, low = (fit.forecast(1, fit.future_frame().assign(promotion=on)) for on in (1.0, 0.0))
    total = high.difference(low).aggregate().to_frame().iloc[0]
    assert total["lower"] < 0.2 * sizes.sum() < total["upper"] < 1.3 * total["lower"]


def test_no_other_row_is_called_rho(fit):
    rows = fit.members["smoothing"].summary().index
    assert "persistence" in rows
    assert "rho" not in rows


def model_for(first):
    return two_way_model(first.panel, first.model, first.prior, first.selection)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, TWO_WAY),
        ({"lags": 3, "groups": 4}, TWO_WAY.replace(lags=3, groups=4)),
        ({"lags": 0}, TWO_WAY.replace(lags=0)),
        ({"season": 4}, TWO_WAY),
        ({"family": "smoothing", "season": True, "bounds": (None, None)}, TWO_WAY),
        ({"errors": "student"}, None),
        ({"switching": True}, None),
    ],
)
def test_the_users_options_carry_over_unless_they_choose_the_equation(fit, options, expected):
    assert model_for(replace(fit.estimate, model=bg.Model(**options))) == expected


def test_a_short_panel_has_one_lag_and_the_papers_prior_keeps_its_model(fit):
    first = replace(fit.estimate, model=bg.Model())
    assert model_for(replace(first, panel=first.panel.window(*first.panel.steps[[0, 2]]))).lags == 1
    assert model_for(replace(first, prior=bg.Prior("paper"))) is None


@pytest.mark.parametrize(
    ("family", "swing", "ratio", "is_used"),
    [
        *(("dlm", 0, 1, True), ("dlm", 1, 1, False), ("smoothing", 1, 1, True)),
        *(("smoothing", 0, 100, True), ("smoothing", 1, 100, False)),
    ],
)
def test_a_season_that_period_effects_cannot_hold_leaves_the_tables_to_its_model(
    fit, family, swing, ratio, is_used
):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=56)
    table = pd.MultiIndex.from_product([range(20), days], names=[*KEYS]).to_frame(index=False)
    usual = 10 + 4 * swing * (table["time"].dt.day_of_week > 4) + rng.normal(size=len(table))
    table = table.assign(y=usual * ratio ** (table["unit"] / 19), x=rng.normal(size=len(table)))
    panel, model = build_panel("y ~ x", table, **KEYS), bg.CATALOGUE[family]
    selection = select(panel, model, is_automatic=True)
    first = replace(fit.estimate, panel=panel, model=model, selection=selection)
    assert model_for(first) == (TWO_WAY if is_used else None)


def columns_of(formula, table):
    design = bg.models.prepare(formula, table, **KEYS, model="two-way").design
    return [[design.past.names[at] for at in one.source] for one in (design.common, design.unit)]


def test_controls_that_would_repeat_other_columns_are_left_out():
    table = stores().eval("size = unit % 7").eval("trend = time")
    common, own = columns_of("log(sales) ~ price + lag(price) + size + trend", table)
    assert common[6:] == [
        *("lag(regressor 2)", "mean of regressor 1", "mean of regressor 2"),
        *("start 1 of outcome", "start 2 of outcome", "start 1 of regressor 1"),
        "start 2 of regressor 1",
    ]
    assert own == ["one", "regressor 1", "regressor 2", "regressor 4"]
    assert columns_of("log(sales)", table)[1] == ["one"]


def test_a_late_unit_starts_from_its_own_first_values():
    table = stores().query("unit > 0 or time > 3")
    setup = bg.models.prepare("sales ~ price", table, **KEYS, model="two-way")
    common, own = setup.design.common, table.query("unit == 0")["price"].to_numpy()
    values = setup.target.data.common[:, 7, 0] * common.scale + common.centre[:, 0]
    found = dict(zip(common.names(setup.design.past, ["price"]), values, strict=True))
    names = "start 1 of price", "start 2 of price", "mean of price", "lag(price)"
    assert [found[name] for name in names] == pytest.approx([*own[:2], own[2:].mean(), own[-2]])


def test_skew_and_heavy_tails_are_removed_and_separate_modes_are_kept():
    from scipy import stats

    rng = np.random.default_rng(0)
    for values in rng.lognormal(size=400), rng.standard_t(3, 400), -rng.chisquare(6, 400):
        assert (
            stats.shapiro(values).pvalue < 1e-6 < 1e-3 < stats.shapiro(without_skew(values)).pvalue
        )
    mapped = without_skew(rng.normal(size=400) + 10 * (np.arange(400) < 100))
    assert mapped[:100].min() - mapped[100:].max() > mapped[100:].std()


@pytest.mark.parametrize(
    "options",
    [{"unit_effects": None}, {"initial": True}, {"effects": "varying", "period_effects": None}],
)
def test_controls_are_refused_where_they_mean_nothing(options):
    with pytest.raises(bg.InputError, match="controls"):
        TWO_WAY.replace(**options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sizes"), [("skewed", [200]), ("groups", [67, 67, 66])])
def test_groups_are_real(name, sizes):
    table = DESIGNS[name].simulate(np.random.default_rng(3)).table
    found = bg.fit("y ~ x", table, **KEYS, **SAMPLING).group_summary()["size"]
    assert found.tolist() == pytest.approx(sizes, abs=6)


@pytest.mark.slow
def test_the_study_tells_the_default_from_the_papers_model_and_resumes(tmp_path):
    options = {"designs": ["trends"], "models": ["auto", "ti-hetero"], "reps": 4, "out": tmp_path}
    table = bg.study("ordinary", **options)
    found = table.set_index(["metric", "estimator"])["value"]
    for metric in "slope_coverage", "difference_coverage":
        assert found[metric, "ti-hetero"] < 0.25 < 0.7 < found[metric, "auto"]
    next(tmp_path.glob("batches/*")).unlink()
    pd.testing.assert_frame_equal(bg.study("ordinary", **options), table)
    with pytest.raises(bg.InputError, match="Run it alone"):
        bg.study(["ordinary", "main"])


PANELS = {
    "cigar": ("log(sales) ~ log(price/cpi) + log(ndi/cpi)", "state"),
    "produc": ("log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", "state"),
    "gasoline": ("lgaspcar ~ lincomep + lrpmg + lcarpcap", "country"),
    "empluk": ("log(emp) ~ log(wage) + log(capital) + log(output)", "firm"),
}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PANELS)
def test_no_slope_is_surely_of_the_other_sign_than_with_fixed_effects(name, shared):
    formula, unit = PANELS[name]
    arguments = {"data": shared / "data" / "panels" / f"{name}.csv", "unit": unit, "time": "year"}
    theirs = bg.within(formula, **arguments, lags=1).summary()["estimate"]
    ours = bg.fit(formula, **arguments, **SAMPLING).summary().loc[theirs.index]
    assert (np.where(theirs > 0, ours["upper"], -ours["lower"]) > 0).all()
    if name == "cigar":
        assert ours["lower"].iloc[-1] > 0
