"""The examples in models/ and samplers/ run, and give the right answers."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

ROOT = Path(__file__).parents[1]


def run(name, **options):
    return runpy.run_path(str(ROOT / name))["main"](**options)


@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
def test_nuts_forecasts_as_gibbs_does_until_its_prior_is_changed():
    forecasts = run("models/changed_prior.py").forecasts.groupby("model")
    gibbs, nuts, sceptic = (
        forecasts.get_group(name)[["mean", "lower", "upper"]].to_numpy()
        for name in ("gibbs", "nuts", "sceptic")
    )
    widths = np.diff(gibbs[:, 1:])
    assert np.abs((nuts - gibbs) / widths).max() < 0.05 < np.abs((sceptic - gibbs) / widths).max()


@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
def test_the_dlm_forecasts_as_usual_under_nuts_until_its_groups_are_held_alike():
    scores = run("models/dlm_prior.py").scores.groupby("model")["crps"].mean()
    assert scores["learned spread"] == pytest.approx(scores["dlm"], rel=0.03)
    assert scores["sceptic"] > 1.1 * scores["dlm"]


@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning", "ignore:Estimated shape")
def test_a_likelihood_of_ones_own_keeps_its_parameter_skews_forecasts_and_wins_by_loo():
    found = run("models/own_likelihood.py")
    for name in "asymmetry", "rho":
        assert found["summary"].loc[name, "lower"] < 0.5 < found["summary"].loc[name, "upper"]
    lower, median, upper = found["forecast"][["lower", "median", "upper"]].to_numpy().T
    assert (upper - median > 1.3 * (median - lower)).all()
    assert [*found["by row"].index] == [*found["by unit"].index] == ["own", "normal"]


def test_variational_draws_make_a_fit():
    rho = run("models/variational.py").summary().loc["rho"]
    assert rho["lower"] < 0.7 < rho["upper"] < rho["lower"] + 0.25


def test_a_threshold_part_finds_what_the_linear_model_misses():
    linear, threshold = (row for _, row in run("models/threshold.py").iterrows())
    assert abs(threshold["rho_bias"]) < 0.1 < 0.3 < abs(linear["rho_bias"])
    assert threshold["crps"] < 0.95 * linear["crps"]


@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
@pytest.mark.exhaustive
def test_only_the_mixture_of_finite_mixtures_grows_sure_of_the_number_of_groups():
    three = run("models/group_counts.py", sizes=(60, 3000))["three"].unstack()
    assert three.at["mfm", 60] < 0.8 < 0.9 < three.at["mfm", 3000]
    assert three.at["pitman-yor", 3000] < three.at["dp", 3000] < 0.9


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_arviz_workflow_finds_a_sound_fit_and_a_dogmatic_prior():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    found = run("samplers/arviz_workflow.py")
    assert len(plt.get_fignums()) >= 3
    plt.close("all")
    assert found["within the prior's range"] == 1
    assert found["within the 80% intervals"] == pytest.approx(0.8, abs=0.06)
    assert found["ranking"] == ["ti-hetero", "pooled"]
    assert found["sensitivity"]["default"] < 0.05 < found["sensitivity"]["dogmatic"]


def test_composed_chains_agree_from_unlike_starts():
    found = run("samplers/compose.py")
    assert found["rho"] == pytest.approx([0.7, 0.7], abs=0.05)
    assert np.ptp(found["rho"]) < 0.01
    assert np.ptp(found["n_groups"]) < 1 < min(found["n_groups"]) - 2


def test_a_nuts_block_gives_the_same_posterior_and_forecasts():
    fits = run("samplers/nuts_block.py").values()
    default, nuts = (fit.summary().loc[["rho", "n_groups"]] for fit in fits)
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (default, nuts)))
    assert (default["mean"] != nuts["mean"]).any()
    assert ((default["mean"] - nuts["mean"]).abs() < 4 * error).all()

    default, nuts = (fit.forecast().to_frame() for fit in fits)
    assert ((default["mean"] - nuts["mean"]).abs() < 0.15 * default["sd"]).all()
    np.testing.assert_allclose(nuts["sd"], default["sd"], rtol=0.1)
