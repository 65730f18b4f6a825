"""The NumPyro model of a prepared panel, as NumPyro's own tools see it."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide, log_likelihood, util
from numpyro.optim import Adam
from scipy import special, stats

import bgre_jax as bg
from bgre_jax.models import log_density, numpyro_model, prepare
from bgre_jax.models.density import parameter_fields
from tests.estimation.small_fits import FORMULA, firms, fit_firms
from tests.models.test_density import at_random_sites, quickly

pytestmark = pytest.mark.usefixtures("x64")

slow = pytest.mark.slow


def table():
    """Far from standard units, with holes."""
    found = firms().assign(invest=lambda d: 500 + 40 * d["invest"], value=lambda d: d["value"] / 90)
    return found.assign(invest=found["invest"].mask(found.index % 31 == 5))


def setup_of(model="ti-hetero", prior="default", formula=FORMULA):
    return prepare(formula, table(), unit="firm", time="year", model=model, prior=prior)


def values_of(model, seed=0):
    def run():
        trace = handlers.trace(handlers.seed(model, seed)).get_trace()
        return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}

    return jax.tree.map(np.asarray, quickly(run))


@pytest.mark.parametrize(
    "model",
    [
        "ti-hetero",
        *(pytest.param(name, marks=slow) for name in ("adaptive", "correlated", "rw-hetero")),
    ],
)
def test_every_row_of_a_summary_is_a_site(model):
    assert {*fit_firms(model).summary().index} <= {*values_of(numpyro_model(setup_of(model)))}


@pytest.mark.parametrize(
    "model", ["ti-hetero", *(pytest.param(name, marks=slow) for name in ("param", "adaptive"))]
)
def test_a_prepared_target_keeps_its_plain_density(model):
    target = setup_of(model).target

    def both():
        expected, sites = at_random_sites(numpyro_model(target, truncation=3, centred=True))
        return expected, log_density(sites, target)

    np.testing.assert_allclose(*quickly(both), rtol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        "ti-hetero",
        *(pytest.param(one, marks=slow) for one in ("correlated", "rw-hetero", "adaptive")),
    ],
)
def test_the_form_without_a_funnel_has_that_density_times_its_jacobian(model):
    setup = setup_of(model)
    uncentred = numpyro_model(setup, truncation=3)

    def both():
        expected, sites = at_random_sites(uncentred)
        flat, unravel = jax.flatten_util.ravel_pytree(sites)

        def fields(flat):
            trace = handlers.trace(handlers.substitute(uncentred, unravel(flat))).get_trace()
            names = {*parameter_fields(setup.target), "breaks"} & {*trace}
            return {name: trace[name]["value"] for name in names}

        jacobian = jax.jacfwd(lambda x: jax.flatten_util.ravel_pytree(fields(x))[0])(flat)
        assert "group_raw" in sites
        return expected, log_density(fields(flat), setup.target) + jax.numpy.linalg.slogdet(
            jacobian
        )[1]

    np.testing.assert_allclose(*quickly(both), rtol=1e-9)


def mixture_by_hand(setup, sites):
    """(K,) weights, (K, 1, 1) sds and (K, n, T) means, from the table and the named sites."""
    wide = table().pivot(index="firm", columns="year")
    y, x = wide["invest"].to_numpy(), wide["value"].to_numpy()
    rest = sites["rho"] * y[:, :-1] + sites["lag(value)"] * x[:, :-1]
    is_used, design = ~np.isnan(rest + y[:, 1:]), setup.design
    effects = y[:, 1:][is_used].mean() - rest[is_used].mean() + design.scale * sites["group"][0]
    sds = design.scale * np.sqrt(sites["variance"])[:, None, None]
    return (
        np.exp(sites["log_weights"]),
        sds,
        np.where(is_used, rest, np.nan) + effects[:, None, None],
    )


def test_the_observed_site_is_each_units_mixture_in_the_datas_units():
    setup = setup_of(prior=bg.Prior(first_outcome=False, concentration=3.0, variance=(5, 4000)))
    model = numpyro_model(setup, truncation=3)
    sites = values_of(model)
    observed = sites.pop("outcome")
    weights, sds, means = mixture_by_hand(setup, sites)
    by_group = np.nansum(stats.norm.logpdf(observed, means, sds), 2)
    found = quickly(lambda: log_likelihood(model, sites, batch_ndims=0))
    assert list(found) == ["outcome"]
    np.testing.assert_allclose(found["outcome"], special.logsumexp(by_group, 0, weights[:, None]))

    moved = handlers.condition(model, {"outcome": observed + 7})
    by_group = np.nansum(stats.norm.logpdf(observed + 7, means, sds), 2)
    found = quickly(lambda: log_likelihood(moved, sites, batch_ndims=0))["outcome"]
    np.testing.assert_allclose(found, special.logsumexp(by_group, 0, weights[:, None]))

    many = jax.tree.map(lambda value: np.repeat(value[None], 2000, 0), sites)
    drawn = np.asarray(Predictive(model, many)(jax.random.key(1))["outcome"])
    np.testing.assert_array_equal(np.isnan(drawn[0]), np.isnan(observed))
    chances = np.tensordot(weights, stats.norm.cdf(drawn[:, 1, -1], means[:, 1, -1:], sds[:, 0]), 1)
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


def test_the_likelihood_of_a_unit_is_given_its_first_outcome():
    """Else it could not be compared with that of a model which leaves first outcomes out."""
    model = numpyro_model(setup_of(), truncation=1)
    sites = values_of(model)
    moved = sites | {"trait_mean_raw": sites["trait_mean_raw"] + 1}
    first, second = quickly(
        lambda: [log_likelihood(model, x, batch_ndims=0) for x in (sites, moved)]
    )
    np.testing.assert_allclose(first["outcome"], second["outcome"])


@pytest.mark.parametrize("centred", [False, True])
def test_a_prior_by_name_is_in_the_datas_units_and_leaves_the_others(centred):
    setup = setup_of()
    priors = {"rho": dist.Beta(80, 20), "sigma": dist.Uniform(30, 31)}
    model = numpyro_model(setup, centred=centred, priors=priors, truncation=2)
    drawn = jax.tree.map(np.asarray, Predictive(model, num_samples=500)(jax.random.key(0)))
    assert stats.kstest(drawn["rho"], stats.beta(80, 20).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(drawn["rho"], drawn["common"][:, 0])
    assert (
        stats.kstest(drawn["common"][:, 1], "norm", (0, drawn["common"][:, 1].std())).pvalue > 1e-3
    )
    assert drawn["sigma"] == pytest.approx(30.5, abs=0.5)
    assert setup.design.scale**2 * drawn["variance"] == pytest.approx(drawn["group_sigma"] ** 2)


@pytest.mark.parametrize("handler", [handlers.condition, handlers.do, handlers.substitute])
def test_a_handler_sets_a_coefficient_by_name(handler):
    setup = setup_of()
    for model in numpyro_model(setup), numpyro_model(setup, centred=True):
        sites = values_of(handler(model, data={"rho": 0.25, "lag(value)": 300.0}))
        slope = sites["common"][1] * setup.design.scale / setup.design.common.scale[1]
        assert [sites["common"][0], slope] == pytest.approx([0.25, 300.0])
    effects = np.arange(10.0)[None]
    sites = values_of(handlers.condition(numpyro_model(setup), {"group": effects}))
    np.testing.assert_array_equal(sites["group"], effects)


def test_a_coefficient_by_group_takes_a_prior_for_each_group():
    setup = setup_of("grouped-slopes")
    sites = values_of(numpyro_model(setup, priors={"rho": dist.Uniform(0.2, 0.3)}))
    assert sites["group_rho"] == pytest.approx(np.full(10, 0.25), abs=0.05)
    np.testing.assert_array_equal(sites["group"][1], sites["group_rho"])
    with pytest.raises(bg.InputError, match="Set 'group_rho'"):
        values_of(handlers.condition(numpyro_model(setup), {"rho": 0.5}))


def test_a_regressor_named_like_a_site_yields_to_it():
    data = table().rename(columns={"value": "group"})
    setup = prepare("invest ~ group", data, unit="firm", time="year")
    sites = values_of(numpyro_model(setup))
    assert (sites["group"].shape, sites["group (slope)"].shape) == ((1, 10), ())


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (["n_groups"], "'n_groups', which this model does not sample.*rho"),
        (["rho", "common"], "'rho' is part of 'common'"),
    ],
)
def test_a_prior_that_would_be_ignored_is_refused(priors, message):
    with pytest.raises(bg.InputError, match=message):
        values_of(numpyro_model(setup_of(), priors=dict.fromkeys(priors, dist.Normal())))


@slow
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["AutoNormal", "AutoLowRankMultivariateNormal", "AutoDelta"])
@pytest.mark.exhaustive
def test_an_autoguide_from_the_start_gives_a_fit_near_the_samplers(kind):
    setup = prepare(FORMULA, firms(), unit="firm", time="year")
    model = numpyro_model(setup, truncation=4)
    assert np.isfinite(util.initialize_model(jax.random.key(0), model)[0].potential_energy)
    guide = getattr(autoguide, kind)(model, init_loc_fn=model.start())
    result = SVI(model, guide, Adam(0.003), Trace_ELBO()).run(
        jax.random.key(0), 1500, progress_bar=False
    )
    draws = guide.sample_posterior(jax.random.key(1), result.params, sample_shape=(200,))
    ours, theirs = (
        fit.summary().iloc[:3] for fit in (fit_firms("ti-hetero"), bg.from_draws(setup, draws))
    )
    assert ((ours["mean"] - theirs["mean"]).abs() < ours["sd"]).all()


def test_a_pickled_setup_keeps_its_sites_by_name():
    copied = pickle.loads(pickle.dumps(setup_of()))
    assert {"rho", "lag(value)", "sigma"} <= {*values_of(numpyro_model(copied))}
    with pytest.raises(bg.InputError, match="whole result of prepare"):
        values_of(numpyro_model(copied.target, priors={"rho": dist.Beta(8, 2)}))
