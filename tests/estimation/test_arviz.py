import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.samplers.draws import large_fields
from tests.estimation.small_fits import FORMULA, firms, fit_firms

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az


@pytest.fixture(scope="module")
def grouped():
    return fit_firms("ti-hetero")


def test_arviz_summarises_the_same_draws(grouped):
    theirs, ours = az.summary(grouped.to_arviz(), round_to="none"), grouped.summary()
    assert list(theirs.index) == list(ours.index)
    np.testing.assert_allclose(theirs["mean"].astype(float), ours["mean"], rtol=1e-9)
    assert float(theirs.loc["rho", "ess_bulk"]) == pytest.approx(ours.loc["rho", "ess_bulk"], 0.01)


def test_rows_carry_the_users_labels(grouped):
    data, fitted = grouped.to_arviz(), grouped.fitted()
    assert data.posterior["n_groups"].dims == data.sample_stats["sweep"].dims == ("chain", "draw")
    observed = data.observed_data["invest"]
    assert observed["firm"].values.tolist() == fitted["firm"].tolist()
    assert observed["year"].values.tolist() == fitted["year"].tolist()
    np.testing.assert_array_equal(observed, fitted["observed"])


def test_log_likelihood_is_the_regressions_density():
    fit = fit_firms("pooled")
    data, table = fit.to_arviz(log_likelihood=True), firms()
    lagged = table.groupby("firm")[["invest", "value"]].shift().dropna()
    outcome = table["invest"][lagged.index].to_numpy()
    for chain, draw in [(0, 0), (1, 17)]:
        point = data.posterior.isel(chain=chain, draw=draw)
        found = data.log_likelihood["invest"].values[chain, draw]
        rest = outcome - lagged.to_numpy() @ [float(point["rho"]), float(point["lag(value)"])]
        # The intercept is not among the variables: the first two rows' densities settle it.
        sigma = float(point["sigma"])
        intercept = rest[:2].mean() + sigma**2 * (found[0] - found[1]) / (rest[0] - rest[1])
        np.testing.assert_allclose(found, stats.norm.logpdf(rest, intercept, sigma), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_prefers_groups_where_there_are_some(grouped):
    fits = {"pooled": fit_firms("pooled"), "grouped": grouped}
    exported = {name: fit.to_arviz(log_likelihood=True) for name, fit in fits.items()}
    assert az.loo(exported["grouped"]).n_data_points == len(grouped.fitted())
    assert az.compare(exported).index[0] == "grouped"


def test_traces_are_drawn(grouped):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    az.plot_trace(grouped.to_arviz(), var_names=["rho", "n_groups"])
    drawn = [line.get_ydata() for axes in plt.gcf().axes for line in axes.lines]
    plt.close("all")
    first_chain = grouped.to_arviz().posterior["rho"].values[0]
    assert any(np.array_equal(values, first_chain) for values in drawn)


def test_posterior_is_thinned_to_the_draws_that_have_groups(grouped):
    estimate = grouped.estimate
    draws = estimate.posterior.draws
    large = large_fields(draws.states)
    kept = {name: values[:, ::7] for name, values in large.items() if values is not None}
    sparse = draws._replace(states=draws.states._replace(**kept), stride=7)
    fit = bg.Fit({"sparse": replace(estimate, posterior=estimate.posterior._replace(draws=sparse))})
    whole, thinned = grouped.to_arviz(True), fit.to_arviz(True)
    for group, name in [("posterior", "rho"), ("log_likelihood", "invest")]:
        np.testing.assert_allclose(thinned[group][name], whole[group][name][:, ::7], rtol=1e-12)
    assert fit.to_arviz().posterior["rho"].shape == whole.posterior["rho"].shape


def test_a_name_with_a_slash_can_be_written(tmp_path):
    data = fit_firms(
        "pooled", formula=FORMULA.replace("lag(value)", "lag(I(value / 2))")
    ).to_arviz()
    data.to_netcdf(str(tmp_path / "draws.nc"), engine="h5netcdf")
    names = list(az.from_netcdf(str(tmp_path / "draws.nc")).posterior.data_vars)
    assert names == list(data.posterior.data_vars)
    assert "÷" in names[1]
