"""Further priors on partitions, a user's own, and the stationary prior, as users meet them."""

import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax import partitions
from bgre_jax.estimation.long_run import is_stationary
from bgre_jax.partitions.table import Finite
from bgre_jax.parts.coefficients import stationary_margin
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

KEYS = {"unit": "firm", "time": "year"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "groups",
    ["pitman-yor", "mfm", partitions.PitmanYor(0.4)],
    ids=str,
)
@pytest.mark.exhaustive_cases("pitman-yor", "PitmanYor(discount=0.4)")
def test_the_prior_has_the_expected_groups_that_it_was_asked_for(groups, tmp_path):
    fit = quiet_fit(
        FORMULA, firms(), model=bg.Model(groups=groups), prior=bg.Prior(expected_groups=7)
    )
    counts = fit.to_arviz(prior=True).prior["n_groups"].values
    assert abs(counts.mean() - 7) < 4 * counts.std() / np.sqrt(counts.size)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame())


@dataclass(frozen=True)
class Generous(partitions.DirichletProcess):
    usual_concentration = 400.0, 100.0


def test_a_users_prior_on_partitions_is_fitted_and_asked_for_on_loading(tmp_path):
    fit = quiet_fit(FORMULA, firms(), model=bg.Model(groups=Generous(), family="smoothing"))
    assert fit.summary().at["concentration", "mean"] == pytest.approx(4, rel=0.1)
    fit.save(tmp_path / "fit.nc")
    assert bg.load(tmp_path / "fit.nc").model.groups == Generous()
    script = "import sys, bgre_jax as bg; bg.load(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "fit.nc"], capture_output=True)
    assert b"InputError: The fit has a prior on partitions 'Generous'" in done.stderr


@pytest.mark.parametrize(
    ("options", "prior", "message"),
    [
        ({"groups": Finite()}, {}, "needs named groups"),
        ({"groups": partitions.PitmanYor}, {}, "groups, if not a number"),
        ({"groups": "mfm", "sampler": "ordered"}, {}, "needs groups='dp'"),
        ({"groups": "pitman-yor"}, {"expected_groups": 2}, "expects at least 2.43 groups"),
        ({"lags": 0}, {"stationary": True}, "stationary would be ignored"),
        ({}, {"stationary": 1}, "True or False"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, prior, message):
    with pytest.raises(bg.InputError, match=message):
        bg.models.prepare(
            FORMULA, firms(), **KEYS, model=bg.Model(**options), prior=bg.Prior(**prior)
        )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("lags", [1, 2, 3, 6])
def test_the_margin_is_positive_where_the_roots_say_so(lags):
    rho = np.random.default_rng(0).normal(size=(lags, 2000)) * 1.3 / lags**0.7
    settles = [np.abs(np.roots([1, *-one])).max() < 1 for one in rho.T]
    assert 0.05 < np.mean(settles) < 0.95
    np.testing.assert_array_equal(jax.jit(stationary_margin)(rho) > 0, settles)


def explosive(rhos, n_units=60, n_periods=12):
    y = np.random.default_rng(0).normal(size=(n_units, n_periods))
    for period in range(1, n_periods):
        y[:, period] += np.resize(rhos, n_units) * y[:, period - 1]
    wide = pd.DataFrame(1e3 * y).rename_axis(index="firm", columns="year")
    return wide.stack().reset_index(name="y")


def test_data_far_outside_give_the_tail_of_the_posterior_and_a_note():
    """With a known variance, the posterior of rho is a normal, cut some 20 sds from its mean."""
    data, variance = explosive([1.15]), (1e7, 1e13)
    fit = quiet_fit(
        "y", data, model="pooled", prior=bg.Prior(stationary=True, variance=variance), draws=2000
    )
    lag = data.groupby("firm")["y"].shift().dropna()
    precision = ((lag - lag.mean()) ** 2).sum() / 1e6
    mean = ((lag - lag.mean()) @ data["y"][lag.index] / 1e6 + 1) / (precision + 1)
    sd = (precision + 1) ** -0.5
    assert (mean - 1) / sd > 10
    exact, rho = stats.truncnorm(-np.inf, (1 - mean) / sd, mean, sd), fit.summary().loc["rho"]
    assert abs(rho["mean"] - exact.mean()) < 4 * exact.std() / np.sqrt(rho["ess_bulk"])
    assert rho["ess_bulk"] > 500
    assert any("press rho against 1" in note for note in fit.notes)


@pytest.mark.slow
def test_every_group_is_stationary_and_a_settled_one_is_left_alone():
    model, prior = bg.Model(ar="group", lags=2), bg.Prior(stationary=True, rho=(1.5, 1.0))
    fit = quiet_fit("y", explosive([1.2, 0.2]), model=model, prior=prior, draws=1000)
    rho = fit.to_arviz(by_unit=True).posterior["unit_coefficient"].values
    assert is_stationary(rho).all()
    assert np.median(rho.sum(-1).mean((0, 1))[1::2]) == pytest.approx(0.2, abs=0.15)
