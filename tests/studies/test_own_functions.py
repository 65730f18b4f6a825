"""A researcher's own designs, estimators and metrics, and the comparators that a study can name."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax import studies
from bgre_jax.estimation.gmm import estimate as arellano_bond
from bgre_jax.studies import Estimate

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

SLOPES = np.array([2.0, -30.0])


def with_slopes(key):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    groups, x = np.repeat(["b", "a"], 20), rng.normal(size=(40, 12, 2)) * [1, 0.1]
    y = (groups == "a")[:, None] + x @ SLOPES + 0.1 * rng.normal(size=(40, 12))
    for period in range(1, 12):
        y[:, period] += 0.5 * y[:, period - 1]
    return bg.Simulation(y, x, groups, rho=0.5, slopes=SLOPES)


PANEL = with_slopes(jax.random.key(0))


def rows(models, design=lambda _: PANEL, reps=1, **options):
    found = bg.study(designs={"d": design}, models=models, reps=reps, average=False, **options)
    return found.set_index("estimator")


def test_an_estimators_metrics_match_their_formulas():
    def guess(key, sample):
        assert (sample.y.shape, sample.x.shape) == ((40, 11), (40, 12, 2))
        assert (sample.groups, sample.effects, sample.rho, sample.slopes) == (None,) * 4
        return Estimate(0.6, [1, -29], ["u"] * 15 + ["v"] * 25, sample.y[:, -1], 4.0)

    found, errors = rows([guess]).loc["guess"], PANEL.y[:, -2] - PANEL.y[:, -1]
    z = errors / 4
    crps = 4 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    expected = {"rho_bias": 0.1, "slope_bias": -1, "slope_2_bias": 1, "avg_k": 2}
    expected |= {"accuracy_group1": 1, "accuracy_group2": 0.75, "error": errors.mean()}
    expected |= {"lps": stats.norm(0, 4).logpdf(errors).mean(), "crps": crps.mean()}
    expected |= {"avg_length": 8 * 1.959964, "coverage": (np.abs(z) < 1.959964).mean()}
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


def test_a_function_that_can_be_traced_is_batched_with_the_same_result():
    calls = []

    def noisy(key, sample):
        calls.append(1)
        return Estimate(jnp.mean(sample.y) + jax.random.normal(key), mean=sample.y[:, -1])

    def plain(key, sample):
        return Estimate(np.mean(sample.y) + float(jax.random.normal(key)), mean=sample.y[:, -1])

    found = rows([noisy, plain], studies.design("dgp2", n_units=9, n_groups=3), 12)
    assert len(calls) == 2
    assert found["rho_bias"].nunique() >= 12
    assert (found["true_k"] == 3).all()
    np.testing.assert_allclose(*(found.loc[one, "rho_bias"] for one in ("noisy", "plain")))


def test_tracing_neither_freezes_numpys_draws_nor_hides_a_bad_index():
    rng = np.random.default_rng(0)
    assert rows({"m": lambda *_: Estimate(rng.normal())}, reps=4)["rho_bias"].nunique() == 4
    with pytest.warns(RuntimeWarning, match="IndexError"):
        rows({"m": lambda _, sample: Estimate(mean=sample.y[:, 11])})


def test_a_users_metrics_and_true_slopes_serve_every_estimator():
    metrics = {
        "rho_error": lambda estimate, truth: estimate.rho - truth.rho,
        "second": lambda estimate, truth: estimate.slopes[1] - truth.slopes[1],
        "mean_error": lambda estimate, truth: (estimate.mean - truth.y[:, -1]).mean(),
        "k": lambda estimate, _: len(set(estimate.groups)),
    }
    models = {"oracle": bg.Model(groups=bg.Column("group")), "gmm": "gmm", "gfe": "gfe-vns-true-k"}
    found = rows(models, with_slopes, 2, metrics=metrics)
    for mine, theirs in zip(metrics, ["rho_bias", "slope_2_bias", "error", "avg_k"], strict=True):
        np.testing.assert_allclose(found[mine], found[theirs], atol=1e-10)
    assert found.loc["gmm", "k"].isna().all()
    assert (found.loc[["oracle", "gfe"], "k"] == 2).all()
    # The errors have sd 0.1, and there are 400 rows of regressors with sds 1 and 0.1.
    np.testing.assert_allclose(found.loc["oracle", ["slope_std"]], 0.005, rtol=0.2)
    np.testing.assert_allclose(found.loc["oracle", ["slope_2_std"]], 0.05, rtol=0.2)
    assert (found[["slope_bias", "slope_2_bias"]].abs() < [0.03, 0.3]).all(axis=None)


def test_gmm_in_a_study_is_gmm_on_the_fitted_periods():
    fit = arellano_bond(PANEL.y[:, :-1], PANEL.x[:, :-1])
    found = rows(["gmm"]).iloc[0]
    assert found["rho_bias"] == pytest.approx(fit.coefficients[0] - 0.5)
    assert found["slope_2_std"] == pytest.approx(fit.covariance[2, 2] ** 0.5)


def test_standard_errors_give_the_metrics_of_a_built_in_estimator_and_all_have_one_rmse():
    def mine(key, sample):
        fit = arellano_bond(np.asarray(sample.y), np.asarray(sample.x)[:, :-1])
        (rho, *slopes), (rho_se, *errors) = fit.coefficients, np.diag(fit.covariance) ** 0.5
        return Estimate(rho, slopes, rho_se=rho_se, slopes_se=errors)

    models = {"mine": mine, "gmm": "gmm", "sure": lambda *_: Estimate(0.6, rho_se=0.05)}
    table = bg.study(designs={"d": with_slopes}, models=models, reps=5)
    table = table.set_index(["estimator", "metric"])[["value", "mc_se"]].sort_index()
    pd.testing.assert_frame_equal(table.loc["mine"], table.loc["gmm"])
    expected = {"rho_bias": 0.1, "rho_point_rmse": 0.1, "rho_std": 0.05, "rho_coverage": 0}
    assert table.loc["sure", "value"].to_dict() == pytest.approx(
        expected | {"rho_avg_length": 0.196}, rel=1e-4
    )
    squares = rows(["gmm"], with_slopes, 5)["slope_2_bias"] ** 2
    rmse = squares.mean() ** 0.5
    assert [*table.loc["gmm", "slope_2_point_rmse"]] == pytest.approx(
        [rmse, squares.sem() / rmse / 2]
    )


def test_a_named_study_reports_a_users_estimator_and_metric_on_any_executor():
    options = {"designs": ["dgp1"], "reps": 3, "metrics": {"twice": lambda e, _: 2 * e.rho}}
    with ThreadPoolExecutor(2) as threads:
        table = bg.study("main", models={"m": lambda *_: Estimate(1)}, executor=threads, **options)
    assert table.set_index("metric")["value"].to_dict() == pytest.approx(
        {"rho_bias": 0.3, "twice": 2, "rho_point_rmse": 0.3}
    )
    assert table["paper"].isna().all()


def test_a_design_at_the_papers_size_gives_the_papers_panels():
    options = {"models": {"m": lambda _, sample: Estimate(sample.y.sum())}, "reps": 2}
    pd.testing.assert_frame_equal(
        bg.study(designs={"dgp2": studies.design("dgp2")}, **options),
        bg.study(designs=["dgp2"], **options),
    )


def test_a_design_draws_its_model_from_a_traced_key(x64):
    panel = jax.jit(studies.design("dgp6", n_units=4000, n_periods=5, n_groups=2))(
        jax.random.key(0)
    )
    errors = np.asarray(panel.y[:, 1:] - 0.7 * panel.y[:, :-1]).reshape(2, -1)
    np.testing.assert_allclose([errors.mean(1), errors.std(1)], [[1, 2], [1.5, 0.75]], atol=0.04)


def test_a_folder_is_refused_once_a_users_function_has_changed(tmp_path):
    def run(rho=0.1, power=2):
        metrics = {"power": lambda estimate, _: estimate.rho**power} if power else None
        return rows({"m": lambda *_: Estimate(rho)}, metrics=metrics, out=tmp_path)

    pd.testing.assert_frame_equal(run(), run())
    for change in [{"rho": 0.2}, {"power": 3}, {"power": 0}]:
        with pytest.raises(bg.InputError, match="functions of yours"):
            run(**change)


def test_a_studys_sweep_and_thin_reach_the_sampler():
    def count_sweeps(blocks):
        return {"count": lambda _, state, __: state._replace(common=0 * state.common + state.clock)}

    options = {"models": ["pooled"], "reps": 1, "draws": 5, "warmup": 2, "sweep": count_sweeps}
    table = bg.study("main", designs=["dgp1"], thin=3, **options).set_index("metric")
    assert table.loc["rho_bias", "value"] == pytest.approx(np.mean([8, 11, 14, 17, 20]) - 0.7)


def test_a_fit_keeps_the_name_of_its_sweep(tmp_path):
    panel, options = bg.simulate("dgp1", seed=0), {"model": "pooled", "draws": 20, "warmup": 0}
    bg.fit("y", panel, unit="unit", time="time", sweep=dict, **options).save(tmp_path / "fit.nc")
    assert "pooled was sampled with your own sweep, dict." in bg.load(tmp_path / "fit.nc").notes


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (Estimate(rho=np.nan), "rho_bias is not finite"),
        (Estimate(mean=np.r_[np.nan, np.zeros(39)]), "forecast that is not finite"),
        (Estimate(mean=0, sd=0), "sd that is not a positive"),
        (Estimate(0.5, rho_se=-1), "standard error that is negative"),
    ],
)
def test_an_estimate_with_bad_values_fails_its_replication(estimate, message):
    with pytest.warns(RuntimeWarning, match=message):
        rows({"m": lambda *_: estimate})


@pytest.mark.parametrize(
    ("metric", "message"),
    [(lambda *_: 1 / 0, "'mine' raised ZeroDivision"), (lambda e, _: e.sd + 1, "No fit has a")],
)
def test_a_metric_without_values_is_warned_of(metric, message):
    with pytest.warns(RuntimeWarning, match=message):
        rows({"m": lambda *_: Estimate(0.5)}, metrics={"mine": metric})


@pytest.mark.parametrize(
    "metric",
    [lambda e, _: {}.get("weight") * e.rho, lambda *_: int("None of these")],
    ids=["its own None", "the word"],
)
def test_a_faulty_metric_is_reported_whatever_its_error_says(metric):
    with pytest.warns(RuntimeWarning, match=r"'mine' raised \w+Error.*None"):
        rows({"m": lambda *_: Estimate(0.5)}, metrics={"mine": metric})


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_metric_that_needs_an_absent_field_is_left_out_whatever_its_error_says():
    models = {"with": lambda *_: Estimate(0.5, [1, 2]), "without": lambda *_: Estimate(0.5)}
    found = rows(models, metrics={"mine": lambda estimate, _: np.asarray(estimate.slopes)[1]})
    assert found.loc["with", "mine"] == 2
    assert np.isnan(found.loc["without", "mine"])
    assert found.loc["without", "rho_bias"] == 0


@pytest.mark.parametrize(
    ("estimate", "options", "message"),
    [
        (0.5, {}, "Return bg.studies.Estimate"),
        (Estimate(), {}, "empty Estimate"),
        (Estimate(rho=[1, 2]), {}, "rho of shape"),
        (Estimate(slopes=[1, 2, 3]), {}, "2 regressor"),
        (Estimate(mean=np.zeros((40, 1))), {}, "each of the 40 units"),
        (Estimate(sd=1.0), {}, "no mean"),
        (Estimate(mean=0, rho_se=1.0), {}, "rho_se but no rho"),
        (Estimate(slopes=[1, 2], slopes_se=1.0), {}, "slopes_se of shape"),
        (Estimate(0.5), {"metrics": [len]}, "map names to functions"),
        (Estimate(0.5), {"metrics": {"crps": len}}, "another name"),
        (Estimate(0.5), {"metrics": {"all": lambda _, truth: truth.y}}, "Return one number"),
        (Estimate(0.5), {"sweep": dict}, "would be ignored"),
    ],
)
def test_bad_functions_are_refused(estimate, options, message):
    with pytest.raises(bg.InputError, match=message):
        rows({"m": lambda *_: estimate}, **options)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_printed_algorithm_has_the_excess_of_groups_of_an_independent_one():
    pytest.importorskip("numba")
    from benchmarks.speed import native

    panel = bg.simulate("dgp1", seed=1, n_units=40, n_periods=10)
    problem = native.Problem.of(panel, "ti-homo")
    printed, exact = (
        np.mean([native.run(name, problem, chain, 60_000)[5000:, 1] for chain in (0, 2, 3, 4)])
        for name in ("published", "collapsed")
    )
    model = bg.CATALOGUE["ti-homo"].replace(sampler="printed")
    options = {"model": model, "prior": problem.prior(), "draws": 4000, "thin": 8}
    fit = bg.fit("y", panel, unit="unit", time="time", **options)
    assert abs(fit.summary().loc["n_groups", "mean"] - printed) < (printed - exact) / 3
    assert any("not exact" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_study_warns_that_the_printed_algorithm_is_not_exact():
    with pytest.warns(RuntimeWarning, match="'tv-homo-printed'.*not exact"):
        rows(["tv-homo-printed"], lambda _: 1 / 0)
