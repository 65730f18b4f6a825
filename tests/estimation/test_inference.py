"""Draws, long-run effects, effects at the means, and the notes that qualify a fit."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bgre_jax as bg
from bgre_jax.estimation import convergence as counts
from bgre_jax.estimation import sampling
from bgre_jax.estimation.convergence import COUNT_LIMITS, Shortfall
from bgre_jax.estimation.long_run import is_stationary, long_run_effects
from bgre_jax.estimation.notes import dynamics_notes
from bgre_jax.estimation.report import convergence_summary
from bgre_jax.families.base import Parameters
from bgre_jax.panel.building import build_panel
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit

KEYS = {"unit": "firm", "time": "year"}


def effects_of(formula, *draws, groups=None):
    panel = build_panel(formula, firms().assign(size=lambda d: d["value"] ** 2), **KEYS)
    values = np.stack(np.broadcast_arrays(*draws), -1).reshape(-1, len(groups or "1"), len(draws))
    names = groups and pd.Index(groups)
    return long_run_effects(values, panel, np.arange(len(panel.terms)), names, 0.9)


def test_draws_are_those_of_the_summary_in_order():
    fit = fit_firms("ti-hetero")
    draws, summary = fit.draws(), fit.summary()
    assert list(draws) == list(summary.index)
    np.testing.assert_allclose(draws.mean(), summary["mean"])
    assert draws.index.names == ["chain", "draw"]
    assert draws.at[(1, 7), "rho"] == fit.estimate.parameters.draws["rho"][1, 7]


def test_long_run_effects_are_the_ratio_in_each_draw():
    fit = fit_firms("ti-hetero")
    ratio = fit.draws().eval("`lag(value)` / (1 - rho)")
    (row,) = fit.long_run(0.8).to_numpy().tolist()
    assert list(fit.long_run()) == ["term", "mean", "sd", "lower", "upper", "median"]
    assert row[0] == "lag(value)"
    assert row[1:] == pytest.approx([ratio.mean(), ratio.std(), *ratio.quantile([0.1, 0.9, 0.5])])
    assert row[3] < 0.8 / (1 - 0.5) < row[4] + 0.1


def test_a_terms_lags_are_summed_as_running_the_equation_on_does():
    formula = "invest ~ log(size) + value + lag(log(size)) + log(lag(size, 2)) + lag(value):size"
    table = effects_of(formula, 1.2, -0.4, 0.3, 2.0, 0.5, -0.1, 1.0)
    y = [0.0, 0.0]
    for _ in range(200):
        y.append(1.2 * y[-1] - 0.4 * y[-2] + 0.3 + 0.5 - 0.1)
    assert list(table["term"]) == ["log(size)", "value", "lag(value):size"]
    assert list(table["mean"]) == pytest.approx([y[-1], 10, 5])


def test_near_a_unit_root_there_is_no_mean_and_the_interval_may_be_open():
    noise = special.ndtri((np.arange(4000)[:, None] + 0.5) / 4000)
    rho = [0.5, 0.92, 0.99] + 0.02 * noise
    table = effects_of("invest ~ value", rho, -1.0, groups=["far", "near", "on"]).set_index("group")
    assert table["mean"].isna().tolist() == table["sd"].isna().tolist() == [False, True, True]
    assert list(table["median"]) == pytest.approx([-2, -12.5, -100], rel=0.001)
    assert np.isfinite(table.loc["near", ["lower", "upper"]].astype(float)).all()
    assert table.at["on", "lower"] == -np.inf
    assert table.at["on", "upper"] == pytest.approx(-1 / (0.01 + 1.645 * 0.02), rel=0.001)
    assert "in group 'near', 'on'" in table.attrs["notes"][0]


@pytest.mark.parametrize("lags", [1, 2, 4])
def test_stationarity_is_that_of_the_roots(lags):
    rho = np.random.default_rng(0).normal(0, 0.7, (300, lags))
    assert list(is_stationary(rho)) == [abs(np.roots([1, *-one])).max() < 1 for one in rho]


@pytest.mark.parametrize(
    ("formula", "words"), [("invest", "no regressors"), ("invest ~ lag(invest, 2)", "own past")]
)
def test_long_run_effects_that_have_no_meaning_are_refused(formula, words):
    with pytest.raises(bg.InputError, match=words):
        effects_of(formula, 0.5, 0.1)


@pytest.mark.parametrize("model", ["grouped-slopes", "correlated"])
def test_effects_at_the_means_do_not_depend_on_where_zero_is(model):
    fit = fit_firms(model)
    moved = quiet_fit(
        FORMULA, firms().eval("value = value + 100\ninvest = invest + 50"), model=model
    )
    before, after = fit.group_summary().head(2), moved.group_summary().head(2)
    np.testing.assert_allclose(after["effect_at_means"], before["effect_at_means"] + 50, atol=0.2)
    assert (abs(after["effect"] - before["effect"]) > 10).all()
    by_period = fit.effects(at="means")["mean"].groupby("group").mean().head(2)
    np.testing.assert_allclose(by_period, before["effect_at_means"])


def test_effects_at_the_means_and_long_run_effects_use_each_groups_slopes():
    fit, table = fit_firms("grouped-slopes"), firms()
    groups, means = (
        fit.group_summary().head(2),
        table.query("year < 2019")[["invest", "value"]].mean(),
    )
    expected = groups["effect"] + groups[["rho", "lag(value)"]].to_numpy() @ means
    np.testing.assert_allclose(groups["effect_at_means"], expected)
    found = fit.long_run().set_index("group").head(2)
    np.testing.assert_allclose(found["mean"], groups["lag(value)"] / (1 - groups["rho"]), rtol=0.02)


def test_a_family_that_is_no_regression_has_draws_and_a_column_but_no_ratios():
    estimate = dataclasses.replace(fit_firms("ti-hetero").estimate)
    draws = {name: estimate.parameters.draws[name] for name in ("rho", "n_groups")}
    vars(estimate)["parameters"] = Parameters(draws, ["rho"])
    fit = bg.Fit({"other": estimate})
    assert fit.draws().shape == (200, 2)
    assert list(bg.table(fit).to_frame().index[:3]) == ["rho", "", "outcome"]
    assert "effect_at_means" not in fit.group_summary()
    with pytest.raises(bg.InputError, match="not a ratio of coefficients"):
        fit.long_run()
    with pytest.raises(bg.InputError, match="no one equation in levels"):
        fit.effects(at="means")


def test_an_explosive_fit_says_so_and_has_no_finite_long_run():
    growing = firms().assign(
        invest=lambda d: (d["value"] / 10 + d.index // 9 + 5) * 1.2 ** (d.index % 9)
    )
    fit = quiet_fit(FORMULA, growing, model="pooled")
    assert "explosive: rho is 1.2" in fit.notes[-1]
    assert "bg.gmm" in fit.notes[-1]
    with pytest.warns(bg.DataWarning, match="In 100% of the draws the outcome is not stationary"):
        assert np.isinf(fit.long_run()["median"]).all()


@pytest.mark.parametrize(("rho", "spread", "is_noted"), [(0.4, 5.0, True), (1.0, 0.0, False)])
def test_levels_that_pass_for_a_random_walk_are_told_from_one(rho, spread, is_noted):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(9, 60))
    for period in range(1, len(y)):
        y[period] += rho * y[period - 1]
    y = pd.DataFrame(y + spread * rng.normal(size=60)).rename_axis(index="year", columns="firm")
    fit = quiet_fit("y", y.unstack().reset_index(name="y"), model="pooled")
    assert fit.summary().loc["rho", "mean"] > 0.9
    assert any("lasting differences" in note for note in fit.notes) == is_noted


def test_a_first_lag_above_1_is_judged_by_the_sum_of_the_lags():
    estimate = dataclasses.replace(fit_firms("pooled").estimate)
    draws = {"rho": np.full((2, 100), 1.2), "rho_2": np.full((2, 100), -0.3)}
    vars(estimate)["parameters"] = Parameters(draws, [*draws], n_lags=2)
    (note,) = dynamics_notes(estimate)
    assert "rho + rho_2 is 0.900, and 0% of the draws are explosive" in note


def test_flat_effects_note_their_bias_under_their_name_in_a_pool():
    assert fit_firms("ti-hetero").notes == ()
    (note,) = bg.combine([fit_firms("ti-hetero"), fit_firms("flat")]).notes
    assert note.startswith("flat: With a free effect for each unit and 8 fitted periods")
    assert "Nickell" in note


def test_a_floor_that_sets_some_variances_is_noted_in_the_units_of_the_data():
    data = firms()
    data.loc[data["firm"] < "firm 06", "invest"] = 3.0
    fit = quiet_fit("invest", data, model="ti-hetero", prior=bg.Prior(variance_floor=0.004))
    (note,) = (note for note in fit.notes if "floor" in note)
    assert "floor of 0.004, not the data, sets the error variance of about 6 of 24 units" in note
    assert any("floor" in note for note in quiet_fit(FORMULA, data, model="ti-hetero").notes)
    assert not any("floor" in note for note in quiet_fit(FORMULA, firms(), model="ti-hetero").notes)


def test_a_wild_cell_is_named_before_sampling_and_stays_among_the_notes(monkeypatch):
    data = firms()
    data.loc[31, "invest"] = 1e4
    with pytest.warns(bg.DataWarning, match="10000 for unit 'firm 03' in 2015"):
        assert "'firm 03' in 2015" in quiet_fit(FORMULA, data, model="pooled").notes[0]
    monkeypatch.setattr(sampling, "sample", lambda *_, **__: 1 / 0)
    with pytest.warns(bg.DataWarning, match="'firm 03' in 2015"), pytest.raises(ZeroDivisionError):
        quiet_fit(FORMULA, data)


def test_the_count_of_groups_alone_is_a_note_only_if_the_chains_fit_alike(monkeypatch):
    estimate, missed = (
        fit_firms("ti-hetero").estimate,
        [Shortfall("n_groups", 1.3, 20, COUNT_LIMITS)],
    )
    monkeypatch.setattr(counts, "shortfalls", lambda _: missed)
    fit = bg.Fit({"ti-hetero": estimate})
    assert fit.converged
    assert "number of groups has not converged (n_groups: R-hat 1.30" in fit.notes[0]
    assert fit.notes[0] in convergence_summary(fit).meaning

    missed.append(Shortfall("sigma", 1.5, 7, counts.OTHER_LIMITS))
    assert "disagree (R-hat: sigma 1.5" in bg.Fit({"ti-hetero": estimate}).warnings[0]
    missed.pop()

    # In one chain the first firm is stuck with the second, which is of the other sector.
    draws = estimate.posterior.draws
    labels = np.array(draws.states.labels)
    labels[1, :, 0] = labels[1, :, 1]
    draws = draws._replace(states=draws.states._replace(labels=labels))
    stuck = dataclasses.replace(estimate, posterior=estimate.posterior._replace(draws=draws))
    assert "disagree (R-hat: n_groups" in bg.Fit({"ti-hetero": stuck}).warnings[0]

    missed.append(Shortfall("rho", 1.0, 20, COUNT_LIMITS))
    assert not bg.Fit({"ti-hetero": estimate}).converged


def test_the_printed_fit_explains_a_count_above_that_of_the_table():
    estimate = dataclasses.replace(fit_firms("ti-hetero").estimate)
    assert "The table of groups" not in repr(bg.Fit({"ti-hetero": estimate}))
    estimate.parameters.draws["n_groups"] = np.resize(np.arange(4, 12), (2, 100))
    assert "has 2 groups, while n_groups is 4 to 11" in repr(bg.Fit({"ti-hetero": estimate}))


def test_fits_pools_and_grouped_fixed_effects_stand_side_by_side():
    fit, gfe = fit_firms("ti-hetero"), bg.gfe(FORMULA, firms(), **KEYS, groups=1)
    pool = bg.combine([fit, fit_firms("flat")], [3, 1])
    cells = bg.table({"Pool": pool, "GFE": gfe}, decimals=5).to_frame()
    assert list(cells) == ["Pool: ti-hetero", "Pool: flat", "GFE"]
    assert cells.iloc[:2, 0].tolist() == "{:.5f} ({:.5f})".format(*fit.summary().iloc[0]).split()
    assert cells.iloc[:2, 2].tolist() == "{:.5f} ({:.5f})".format(*gfe.summary().iloc[0]).split()
    assert cells.loc[["rows", "groups", "weight"]].to_numpy().tolist() == [
        ["192", "192", "192"],
        ["2", "", "1"],
        ["0.75", "0.25", ""],
    ]
