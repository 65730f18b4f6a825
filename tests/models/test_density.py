import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions, handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_value, util
from numpyro.optim import Adam
from scipy import integrate, special, stats

from bgre_jax import InputError
from bgre_jax.estimation.diagnostics import ess_bulk
from bgre_jax.models import (
    CATALOGUE,
    Model,
    Prior,
    constrain,
    log_density,
    numpyro_model,
    parameters_of,
    posterior_mode,
    unconstrain,
    with_parameters,
)
from bgre_jax.models.density import resolve
from bgre_jax.parts.errors import student_log_cdf
from bgre_jax.samplers.driver import Settings, sample
from bgre_jax.samplers.regression import REGRESSION
from tests.models import panels
from tests.samplers import generative
from tests.samplers.generative import N_UNITS, WEIGHT, Case

pytestmark = pytest.mark.usefixtures("x64")

MODELS = {
    name: model
    for name, model in CATALOGUE.items()
    if getattr(model, "family", None) == "regression"
} | {
    "finite, unit slopes and variances": Model(groups=3, slopes="unit", variance="unit"),
    "table, student, no lags": Model(membership=pd.DataFrame(), errors="student", lags=0),
    "pitman-yor": Model(groups="pitman-yor"),
    "mfm": Model(groups="mfm"),
    "ordered, flat, shocks": Model(sampler="ordered", unit_effects="flat", period_effects="ar1"),
}
PRIORS = {
    "default": Prior(),
    "paper": Prior("paper"),
    "stated": Prior(slopes=(0.2, 0.5), variance=(3, 2), variance_floor=0.3, concentration=0.7),
}
RICH = Case(errors="skew-student", variance="unit", shocks=True, unit=1, volatility=1, grouped=2)


def quickly(function):
    """Evaluate as one unoptimised program, which compiles faster than its operations one by one."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})()


def at_random_sites(model):
    """NumPyro's log density at a random point of the model's support, and that point."""
    rng, sites = np.random.default_rng(0), {}

    def fill(site):
        if site["type"] != "sample" or site["is_observed"]:
            return None
        bijection = distributions.biject_to(site["fn"].support)
        sites[site["name"]] = bijection(0.5 * rng.normal(size=site["fn"].shape()))
        return sites[site["name"]]

    return util.log_density(handlers.substitute(model, substitute_fn=fill), (), {}, {})[0], sites


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        pytest.param(name, prior, marks=[pytest.mark.slow] * (name != "ti-hetero"))
        for name, prior in [
            *((name, "default") for name in MODELS),
            *((name, "paper") for name in ("ti-hetero", "tv-hetero", "param")),
            *((name, "stated") for name in ("grouped-slopes", "finite, unit slopes and variances")),
        ]
    ],
)
@pytest.mark.exhaustive_cases(
    "ti-homo-default",
    "tv-homo-default",
    "tv-hetero-default",
    "two-step-default",
    "pooled-default",
    "param-default",
    "param-paper",
)
def test_the_numpyro_and_jax_densities_agree(name, prior):
    series, groups = panels.simulate(holes=True)
    table = np.where(np.arange(24)[:, None] % 7 == 0, 0.0, np.eye(2)[groups] * 0.5 + [0.5, 0.0])
    extra = {"kmeans": {"known": groups}, "table": {"membership": table}}
    target = panels.target_of(
        series, MODELS[name], PRIORS[prior], **extra.get(MODELS[name].partition, {})
    )

    def both(labels):
        expected, sites = at_random_sites(
            numpyro_model(target, centred=True, truncation=3, labels=labels)
        )
        return expected, log_density(sites, target, labels)

    choices = [None] if target.data.known is not None else [None, 2 * groups]
    expected, found = np.transpose(quickly(lambda: [both(labels) for labels in choices]))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def draw(case, **changes):
    prior = generative.make_prior(case, learned=True)._replace(**changes)
    return generative.simulate(case, prior, 1, np.random.default_rng(1))


def test_the_likelihood_is_that_of_the_simulator():
    targets, states = draw(RICH)
    target, state = generative.select((targets, states), 0)
    location, sd = (values[0] for values in generative.moments(states, targets.data))
    moved = target._replace(data=target.data._replace(outcome=target.data.outcome * 0.5))
    expected, found = [], []
    for each in (target, moved):
        expected.append((stats.norm.logpdf(each.data.outcome, location, sd) * WEIGHT).sum())
        found.append(jax.jit(log_density)(parameters_of(state, each), each, state.labels))
    assert found[1] - found[0] == pytest.approx(expected[1] - expected[0], rel=1e-10)


def test_the_latent_variables_of_a_row_integrate_to_the_skewed_density():
    target, state = generative.select(draw(RICH), 0)
    only = np.zeros_like(WEIGHT)
    only[2, 0] = 1.0
    data = target.data._replace(weight=only, n_rows=only.sum(0))
    target = target._replace(data=data)
    given = parameters_of(state._replace(df=np.array(5.0), skew=np.array(-0.8)), target)
    marginal = {name: value for name, value in given.items() if not name.startswith("row_")}
    level = jax.jit(log_density)(marginal, target, state.labels)

    def density(root, offset):
        latent = {"row_precision": root**2 + 0 * only, "row_skew": offset / root + 0 * only}
        return 2 * jax.numpy.exp(log_density(given | latent, target, state.labels) - level)

    nodes, weights = np.polynomial.legendre.leggauss(120)
    grid = jax.jit(jax.vmap(jax.vmap(density, (None, 0)), (0, None)))(2 * nodes + 2, 5 * nodes + 5)
    assert 10 * weights @ grid @ weights == pytest.approx(1.0, rel=1e-6)


def test_summing_out_the_labels_is_a_sum_over_labellings():
    tabled = Case(partition="table", path="random-walk")
    target, state = generative.select(draw(tabled), 0)
    parameters = parameters_of(state, target) | {"breaks": np.array([0.4, 1.1])}
    parameters |= {name: parameters[name][..., :3] for name in ("group", "variance", "path")}
    parameters |= {"concentration": 0.8, "distrust": 0.2}
    labellings = np.indices((3,) * N_UNITS).reshape(N_UNITS, -1).T
    joint = jax.jit(jax.vmap(lambda labels: log_density(parameters, target, labels)))(labellings)
    assert jax.jit(log_density)(parameters, target) == pytest.approx(
        special.logsumexp(joint), rel=1e-12
    )


@pytest.mark.parametrize(
    ("partition", "shapes"), [("finite", [1, 1, 1]), ("table", [1, 1, 0.7]), ("dp", [1, 0.7])]
)
def test_breaks_give_dirichlet_weights(partition, shapes):
    target, state = generative.select(draw(Case(partition=partition)), 0)
    breaks = np.random.default_rng(2).exponential(size=(5_000, len(shapes) - 1))
    broken = jax.vmap(target.structure.partition.broken_weights, (0, None, None))
    weights = np.exp(jax.jit(broken)(breaks, state._replace(concentration=0.7), target))
    np.testing.assert_allclose(weights.sum(1), 1.0)
    for column, shape in zip(weights.T, shapes, strict=True):
        assert stats.kstest(column, stats.beta(shape, sum(shapes) - shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("df", [3.0, 4.7, 30.0, 2000.0])
def test_the_student_cdf_and_its_slopes(df):
    x = np.array([-25.0, -8.0, -1.0, -1e-3, 0.0, 0.4, 3.0, 12.0])
    np.testing.assert_allclose(
        jax.jit(student_log_cdf)(x, df), stats.t.logcdf(x, df), rtol=1e-7, atol=1e-9
    )
    by_x, by_df = jax.jit(jax.vmap(jax.grad(student_log_cdf, (0, 1)), (0, None)))(x, df)
    hazard = np.exp(stats.t.logpdf(x, df) - stats.t.logcdf(x, df))
    np.testing.assert_allclose(by_x, hazard, rtol=1e-6)
    change = (stats.t.logcdf(x, df * 1.0001) - stats.t.logcdf(x, df * 0.9999)) / (2e-4 * df)
    np.testing.assert_allclose(by_df, change, rtol=1e-5, atol=1e-8)


def test_the_prior_of_a_floored_variance_has_mass_one():
    target, state = generative.select(draw(Case(variance="common")), 0)
    parameters = parameters_of(state, target)
    del parameters["variance"]
    rest = jax.jit(resolve)(parameters, target)[1]
    density = jax.jit(lambda x: resolve(parameters | {"variance": x}, target)[1] - rest)
    assert integrate.quad(lambda x: np.exp(density(x)), 0.3, np.inf)[0] == pytest.approx(1.0)
    assert density(0.29) == -np.inf


def test_parameters_go_to_unbounded_numbers_and_back_into_a_state():
    target, state = generative.select(draw(dataclasses.replace(RICH, partition="table")), 0)
    parameters = parameters_of(state._replace(row_skew=state.row_skew + 0.1), target)
    parameters |= {"distrust": np.array(0.2), "breaks": np.ones(15)}
    position = jax.jit(unconstrain)(parameters, target)
    restored, log_jacobian = jax.jit(constrain)(position, target)
    total = jax.grad(lambda x: sum(v.sum() for v in constrain(x, target)[0].values()))
    slopes = jax.jit(total)(position)
    assert log_jacobian == pytest.approx(sum(np.log(slope).sum() for slope in slopes.values()))
    for name, value in parameters.items():
        np.testing.assert_allclose(restored[name], value)

    moved = with_parameters(state, {"skew": 0.25, "breaks": np.ones(15)}, target)
    assert moved.skew == 0.25
    assert moved.group is state.group
    rest = 1 + state.concentration  # The second named group, and the process.
    assert moved.log_weights[0] == pytest.approx(np.log(-np.expm1(-1 / rest)))


def test_a_state_keeps_what_the_prior_fixes():
    prior = generative.make_prior(Case(variance="common"), learned=False)
    drawn = generative.simulate(Case(variance="common"), prior, 1, np.random.default_rng(0))
    target, state = generative.select(drawn, 0)
    moved = with_parameters(state, {"group_mean": np.ones(1), "variance": np.full(1, 2.0)}, target)
    np.testing.assert_array_equal(moved.group_mean, prior.group_mean)
    np.testing.assert_array_equal(moved.variance, np.full(len(moved.sizes), 2.0))


def test_a_site_takes_the_prior_that_a_user_states():
    target = panels.target_of(panels.simulate()[0], Model())
    distribution = distributions.Laplace(0.1, 0.3)
    changed, sites = quickly(
        lambda: at_random_sites(
            numpyro_model(target, centred=True, priors={"common": distribution})
        )
    )
    usual = stats.norm(target.prior.common_mean, np.sqrt(target.prior.common.value))
    gain = stats.laplace.logpdf(sites["common"], 0.1, 0.3) - usual.logpdf(sites["common"])
    assert changed - jax.jit(log_density)(sites, target) == pytest.approx(gain.sum())


def test_mistakes_are_refused_by_name():
    plain, state = generative.select(draw(Case()), 0)
    parameters = parameters_of(state, plain)
    with pytest.raises(InputError, match="'breaks'"):
        log_density(parameters, plain)
    with pytest.raises(InputError, match="'rho'"):
        log_density(parameters | {"rho": 0.5}, plain, state.labels)
    with pytest.raises(InputError, match="lack 'variance'"):
        log_density({k: v for k, v in parameters.items() if k != "variance"}, plain, state.labels)
    with pytest.raises(InputError, match=r"'rho'.*common"):
        jax.eval_shape(
            handlers.seed(
                numpyro_model(plain, centred=True, priors={"rho": distributions.Normal()}), 0
            )
        )
    with pytest.raises(InputError, match="truncation"):
        numpyro_model(plain, centred=True, truncation=2, labels=np.arange(N_UNITS))


@pytest.mark.slow
def test_nuts_and_svi_agree_with_gibbs():
    series, _ = panels.simulate(12, 7, effects=(-0.6, 0.6))
    # A learned base measure makes a funnel, in which NUTS gives too few effective draws to judge.
    prior = Prior(effects=(0.0, 0.7), variance=(4.0, 1.5), concentration=0.5)
    target = panels.target_of(series, Model(), prior)
    [gibbs] = sample(REGRESSION, [target], [[0]], Settings(chains=2, draws=8_000, warmup=500))
    model = numpyro_model(target, centred=True, truncation=7)
    nuts = MCMC(
        NUTS(model, max_tree_depth=6), num_warmup=500, num_samples=2_500, progress_bar=False
    )
    nuts.run(jax.random.key(0))
    sites = jax.tree.map(np.asarray, nuts.get_samples(group_by_chain=True))

    labels, chances = gibbs.states.labels.astype(int), sites["probabilities"]
    pairs = {
        "rho": (gibbs.states.common[..., 0], sites["common"][..., 0]),
        "rho squared": (gibbs.states.common[..., 0] ** 2, sites["common"][..., 0] ** 2),
        "slope": (gibbs.states.common[..., 1], sites["common"][..., 1]),
        "variance": (
            np.take_along_axis(gibbs.states.variance, labels[..., :1], -1)[..., 0],
            (sites["variance"] * chances[..., 0]).sum(-1),
        ),
        "together": (labels[..., 0] == labels[..., 2], (chances[..., 0] * chances[..., 2]).sum(-1)),
        "effect": (
            np.take_along_axis(gibbs.states.group[:, :, 0], labels[..., :1], -1)[..., 0],
            (sites["group"][:, :, 0] * chances[..., 0]).sum(-1),
        ),
    }
    for name, (first, second) in pairs.items():
        error = np.sqrt(sum(draws.var() / ess_bulk(draws * 1.0) for draws in (first, second)))
        assert abs(first.mean() - second.mean()) < 4 * error < 0.6 * first.std(), name

    start = init_to_value(values=posterior_mode(target, truncation=7).parameters)
    guide = autoguide.AutoNormal(model, init_loc_fn=start)
    result = SVI(model, guide, Adam(0.01), Trace_ELBO()).run(
        jax.random.key(1), 1_500, progress_bar=False
    )
    common = gibbs.states.common.reshape(-1, 2)
    assert (np.abs(guide.median(result.params)["common"] - common.mean(0)) < common.std(0)).all()
