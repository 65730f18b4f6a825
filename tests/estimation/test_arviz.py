import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.samplers.sampler import large_fields
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit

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


def test_predictive_draws_follow_the_distribution_of_the_log_likelihood():
    data = fit_firms("pooled").to_arviz(predictive=True)
    lagged = firms().groupby("firm")[["invest", "value"]].shift().dropna().to_numpy()
    posterior, drawn = data.posterior, data.posterior_predictive["invest"]
    assert drawn["firm"].values.tolist() == data.observed_data["firm"].values.tolist()
    mean = (
        posterior["unit_effect"].values[..., :1]
        + posterior["unit_coefficient"].values[..., 0, :] @ lagged.T
    )
    errors = (drawn.values - mean) / posterior["sigma"].values[..., None]
    assert stats.kstest(errors.ravel(), "norm").pvalue > 1e-3


def test_units_carry_the_users_labels_and_the_tables_means(grouped):
    posterior, table = grouped.to_arviz(by_unit=True).posterior, grouped.coefficients()["mean"]
    firm = table.index[-1][0]
    own = posterior.sel(firm=firm).mean(["chain", "draw"])
    assert float(own["unit_effect"]) == pytest.approx(table[firm, "intercept"])
    assert float(own["unit_coefficient"].sel(term="lag(value)")) == pytest.approx(
        table[firm, "lag(value)"]
    )


def test_the_prior_is_that_which_was_stated():
    stated = bg.Prior(rho=(0.8, 0.3), slopes=(2, 5), variance=(3, 2), stationary=True)
    data = quiet_fit(FORMULA, firms(), model="pooled", prior=stated).to_arviz(prior=True)
    distributions = {
        "rho": stats.truncnorm(-6, 2 / 3, 0.8, 0.3).cdf,
        "lag(value)": stats.norm(2, 5).cdf,
        "sigma": lambda sigma: stats.invgamma(3, scale=2).cdf(sigma**2),
    }
    for name, cdf in distributions.items():
        assert stats.kstest(data.prior[name].values.ravel(), cdf).pvalue > 1e-3, name
    for name, distribution in {"rho": stats.norm(0.8, 0.3), "lag(value)": stats.norm(2, 5)}.items():
        np.testing.assert_allclose(data.log_prior[name], distribution.logpdf(data.posterior[name]))
    gap = data.log_prior["variance"] - stats.invgamma(3, scale=2).logpdf(
        data.posterior["sigma"] ** 2
    )
    assert float(gap.std()) < 1e-9
    assert data.prior_predictive["invest"].shape == (1, 500, data.observed_data["invest"].size)


def test_a_pool_says_which_member_it_gives(grouped):
    attrs = bg.combine({"mine": grouped, "plain": fit_firms("pooled")}).to_arviz().posterior.attrs
    assert (attrs["member"], attrs["pool"]) == ("mine", "mine 0.50, plain 0.50")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("flat", {"prior": True}, "Flat unit"),
        ("smoothing", {"log_likelihood": "unit"}, "Only a regression"),
        ("flat", {"log_likelihood": "units"}, "Did you mean 'unit'"),
    ],
)
def test_what_a_model_cannot_export_is_refused(model, options, message):
    with pytest.raises(bg.InputError, match=message):
        fit_firms(model).to_arviz(**options)


def test_what_memory_cannot_hold_is_refused_with_its_size(grouped, monkeypatch):
    monkeypatch.setattr("bgre_jax._runtime.checks.machine_bytes", lambda: 10**5)
    with pytest.raises(bg.InputError, match=r"Exporting 192 rows .* [MG]B"):
        grouped.to_arviz(predictive=True)
