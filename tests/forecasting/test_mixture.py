import itertools

import jax
import numpy as np
import pytest
import scoringrules
from scipy import integrate, optimize, stats

from bgre_jax.forecasting import mixture as mx
from bgre_jax.forecasting.mixture import Mixture, components, fourier
from bgre_jax.forecasting.mixture.direct import Batch
from bgre_jax.forecasting.scores import METRICS, metrics


def normal(weight, loc, scale):
    weight = np.asarray(weight, float)
    return Mixture(weight / weight.sum(), np.asarray(loc, float), np.asarray(scale, float))


def posterior_like(seed, size=1000):
    rng = np.random.default_rng(seed)
    return normal(np.ones(size), rng.normal(3, 0.3, size), rng.lognormal(0, 0.4, size))


NORMAL = {
    "single": normal([1], [2], [3]),
    "two modes": normal([0.6, 0.4], [0, 5], [1, 0.5]),
    "far apart": normal([0.5, 0.46, 0.04], [0, 1e4, 1e6], [1, 2, 0.1]),
    "unequal": normal([0.3, 0.69, 0.01], [0.2, 0, 1], [1e-5, 1, 1e4]),
    "hidden basin": normal([0.02, 0.9502, 0.0298], [-500, 0, 700], [1, 1, 1]),
    "outer mode": normal([0.04, 0.92, 0.04], [-9, 0, 6], [0.3, 1, 0.3]),
    "posterior": posterior_like(0),
    "comb": normal(np.ones(1000), np.arange(1000) ** 1.3, np.full(1000, 0.05)),
}
HEAVY = Mixture(
    weight=np.array([0.3, 0.3, 0.2, 0.2]),
    loc=np.array([0.0, 1.0, -2.0, 0.5]),
    scale=np.array([1.0, 0.3, 2.0, 0.05]),
    df=np.array([2.1, 5.0, np.inf, 40.0]),
)
SKEWED = HEAVY._replace(skew=np.array([0.7, -2.0, 1.5, 20.0]))


def scipy_cdf(mixture, x):
    z = (np.asarray(x)[..., None] - mixture.loc) / mixture.scale
    return (
        stats.norm.cdf(z) if mixture.df is None else stats.t.cdf(z, mixture.df)
    ) @ mixture.weight


def scipy_logpdf(mixture, x):
    """Azzalini and Capitanio's form of the skew-Student density."""
    df = np.minimum(mixture.df, 1e13)
    skew = np.zeros_like(df) if mixture.skew is None else mixture.skew
    width = mixture.scale * np.hypot(1, skew)
    z = (x - mixture.loc) / width
    tilt = stats.t.logcdf(skew * z * np.sqrt((df + 1) / (df + z**2)), df + 1)
    return np.logaddexp.reduce(np.log(2 * mixture.weight / width) + stats.t.logpdf(z, df) + tilt)


def quad(function, low=-np.inf, high=np.inf):
    edges = np.unique(np.clip([-np.inf, -30, -3, 0, 0.5, 1, 3, 30, np.inf], low, high))
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(function, a, b, epsabs=1e-11, epsrel=1e-10)[0] for a, b in pieces)


def shortest_by_search(mixture, level, transform=lambda x: x):
    """Every lower end on a fine grid around every component."""
    chosen = slice(None, None, max(1, len(mixture.loc) // 8))
    x = mixture.loc[chosen, None] + mixture.scale[chosen, None] * np.sinh(np.linspace(-3, 3, 1500))
    x = np.sort(x.ravel())
    cdf = scipy_cdf(mixture, x)
    lower = x[cdf < 1 - level - 1e-9]
    upper = np.interp(cdf[: len(lower)] + level, cdf, x)
    best = lower[np.argmin(transform(upper) - transform(lower))]
    mass = scipy_cdf(mixture, best) + level
    end = optimize.brentq(lambda b: scipy_cdf(mixture, b) - mass, best, x[-1] + 1e3, xtol=1e-13)
    return transform(end) - transform(best)


@pytest.mark.parametrize("name", NORMAL)
def test_crps_agrees_with_the_closed_form(name):
    mixture = NORMAL[name]
    outcomes = np.array([-1e9, -40, 0.2, 2.5, 3e3, 1e7])
    expected = [scoringrules.crps_mixnorm(y, *mixture[1:3], mixture.weight) for y in outcomes]
    np.testing.assert_allclose(mx.crps(mixture, outcomes), expected, rtol=1e-6)


@pytest.mark.parametrize("mixture", [*NORMAL.values(), HEAVY], ids=[*NORMAL, "student"])
def test_quantiles_invert_the_distribution_function(mixture):
    probabilities = np.array([1e-6, 0.01, 0.3, 0.5, 0.975, 1 - 1e-6])
    quantiles = mx.quantile(mixture, probabilities)
    reached = scipy_cdf(mixture, quantiles)
    np.testing.assert_allclose(reached, probabilities, rtol=2e-6)
    np.testing.assert_allclose(1 - reached, 1 - probabilities, rtol=2e-6)
    np.testing.assert_allclose(mx.cdf(mixture, quantiles), reached, atol=1e-7)


@pytest.mark.parametrize("level", [0.48, 0.95])
@pytest.mark.parametrize("name", [name for name in NORMAL if name != "comb"] + ["student"])
def test_no_interval_of_the_same_mass_is_shorter(name, level):
    mixture = NORMAL.get(name, HEAVY)
    lower, upper = mx.interval(mixture, level)
    assert scipy_cdf(mixture, upper) - scipy_cdf(mixture, lower) == pytest.approx(level, abs=1e-7)
    assert upper - lower <= shortest_by_search(mixture, level) * (1 + 1e-6)


@pytest.mark.parametrize("mixture", [NORMAL["two modes"], NORMAL["posterior"], SKEWED])
def test_the_density_is_the_same_at_both_ends(mixture):
    lower, upper = mx.logpdf(mixture, np.array(mx.interval(mixture, 0.9)))
    assert lower == pytest.approx(upper, abs=2e-6)


@pytest.mark.parametrize("mixture", [HEAVY, SKEWED], ids=["student", "skewed"])
def test_heavy_tails_agree_with_quadrature(mixture):
    points = np.array([-1e7, -25.0, -1.0, 0.45, 2.0, 60.0, 1e12])
    expected = [scipy_logpdf(mixture, x) for x in points]
    np.testing.assert_allclose(mx.logpdf(mixture, points), expected, atol=1e-7)

    def density(x):
        return np.exp(scipy_logpdf(mixture, x))

    assert mx.cdf(mixture, 0.45) == pytest.approx(quad(density, high=0.45), abs=1e-7)
    assert mx.moments(mixture)[0] == pytest.approx(quad(lambda x: x * density(x)), abs=1e-7)

    # The distribution function by Simpson's rule, on a grid that has the outcome as a node.
    u = np.linspace(-12, 12, 6001)
    x, stretch = 2 + np.sinh(u), np.cosh(u)
    values = np.exp(scipy_logpdf(jax.tree.map(lambda a: a[:, None], mixture), x)) * stretch
    cdf = integrate.cumulative_simpson(values, x=u, initial=0)
    below = integrate.simpson((cdf**2 * stretch)[:3001], x=u[:3001])
    above = integrate.simpson(((1 - cdf) ** 2 * stretch)[3000:], x=u[3000:])
    assert mx.crps(mixture, 2.0) == pytest.approx(below + above, rel=1e-6)


def test_normal_components_may_lie_anywhere_among_heavy_ones():
    rng = np.random.default_rng(0)
    df = np.where(rng.random(45) < 0.7, np.inf, rng.uniform(3, 9, 45))
    mixture = posterior_like(1, 45)._replace(weight=rng.dirichlet(np.ones(45)), df=df)
    points = np.array([-40.0, 1.0, 3.2, 9.0])
    np.testing.assert_allclose(mx.cdf(mixture, points), scipy_cdf(mixture, points), atol=1e-8)
    expected = [scipy_logpdf(mixture, x) for x in points]
    np.testing.assert_allclose(mx.logpdf(mixture, points), expected, atol=1e-7)


def test_skewed_components_are_what_their_definition_draws():
    rng = np.random.default_rng(0)
    z0, z1 = rng.normal(size=(2, 400_000))
    draws = 1 + 2 * (-1.5 * np.abs(z0) + z1) / np.sqrt(rng.gamma(4.5, 1 / 4.5, len(z0)))
    mixture = Mixture(*np.array([[1.0], [1.0], [2.0], [9.0], [-1.5]]))
    np.testing.assert_allclose(mx.moments(mixture), [draws.mean(), draws.std()], atol=0.02)
    np.testing.assert_allclose(
        mx.cdf(mixture, np.quantile(draws, [0.1, 0.7])), [0.1, 0.7], atol=2e-3
    )


def test_log_density_is_finite_where_the_density_underflows():
    assert mx.logpdf(NORMAL["single"], 3e4) == pytest.approx(stats.norm.logpdf(3e4, 2, 3))
    skew_normal = Mixture(*np.array([[1.0], [0.0], [1.0], [np.inf], [3.0]]))
    expected = stats.skewnorm.logpdf(-200, 3, scale=np.sqrt(10))
    assert mx.logpdf(skew_normal, -200.0) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("spread", [0.05, 0.8, 3.0])
def test_the_exponential_has_the_lognormal_score_and_interval(spread):
    mixture = normal([1], [4], [spread])
    outcomes = np.array([-30, 3.9, 4.5, 40])
    expected = scoringrules.crps_lognormal(np.exp(outcomes), 4.0, spread)
    np.testing.assert_allclose(mx.crps(mixture, outcomes, exponential=True), expected, rtol=1e-6)
    lower, upper = mx.interval(mixture, 0.9, exponential=True)
    assert scipy_cdf(mixture, upper) - scipy_cdf(mixture, lower) == pytest.approx(0.9, abs=1e-7)
    assert np.exp(upper) - np.exp(lower) <= shortest_by_search(mixture, 0.9, np.exp) * (1 + 1e-6)


@pytest.mark.parametrize(("shift", "factor"), [(1e8, 1), (0, 1e-9), (-1e15, 1e7)])
def test_units_of_measure_change_nothing(shift, factor):
    mixture = NORMAL["posterior"]
    moved = mixture._replace(loc=shift + factor * mixture.loc, scale=factor * mixture.scale)
    lower, upper, crps = mx.assess(moved, shift + factor * 2.0, 0.95, False)[:3]
    found = np.array([lower - shift, upper - shift, crps, mx.moments(moved)[1]]) / factor
    expected = [*mx.assess(mixture, 2.0, 0.95, False)[:3], mx.moments(mixture)[1]]
    np.testing.assert_allclose(found, expected, atol=2e-7)


def test_rows_are_independent_across_blocks():
    base, shifts = NORMAL["posterior"], np.arange(1030.0).reshape(515, 2)
    many = base._replace(loc=base.loc + shifts[..., None])
    np.testing.assert_allclose(mx.quantile(many, 0.3), mx.quantile(base, 0.3) + shifts, atol=1e-8)
    np.testing.assert_allclose(mx.interval(many)[1], mx.interval(base)[1] + shifts, atol=1e-8)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("shaped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_direct_and_traced_methods_agree(shaped):
    rng, spread = np.random.default_rng(0), np.geomspace(0.01, 30, 100)[:, None]
    loc, scale = spread * rng.normal(size=(100, 24)), rng.lognormal(0, 0.3, (100, 24))
    mixture, outcome = normal(rng.random(24), loc, scale), rng.standard_cauchy(100) * 5
    if shaped:
        mixture = mixture._replace(df=np.resize([3, 8, np.inf], 24), skew=np.resize([0, -1.0], 24))
    level = np.array([[0.1], [0.95], [0.999]])

    def everything(mixture):
        lower, upper, crps, median = mx.assess(mixture, outcome, level, False)
        points = [mx.cdf(mixture, outcome), mx.logpdf(mixture, outcome), *mx.moments(mixture)]
        return upper - lower, lower, [crps, median, mx.quantile(mixture, level), *points]

    length, lower, rest = everything(mixture)
    traced_length, traced_lower, traced_rest = jax.jit(everything)(mixture)
    for ours, theirs in zip(rest, traced_rest, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-5)
    # Of two intervals of nearly one length, the traced method may take the longer.
    assert (length <= traced_length * (1 + 1e-6)).all()
    np.testing.assert_allclose(lower[:, :50], traced_lower[:, :50], atol=1e-5)


@pytest.mark.parametrize("exponential", [False, True])
@pytest.mark.parametrize("level", [0.1, 0.95, 0.999])
def test_the_fourier_series_agrees_with_the_curves_or_declines(level, exponential, monkeypatch):
    rng, spread = np.random.default_rng(0), np.geomspace(0.01, 30, 300)[:, None]
    loc, scale = spread * rng.normal(size=(300, 24)), rng.lognormal(0, 0.3, (300, 24))
    mixture, outcome = normal(rng.random(24), loc, scale), rng.standard_cauchy(300) * 5
    if exponential:
        mixture, outcome = normal(mixture.weight, 0.3 * loc, 0.3 * scale), outcome.clip(-40, 40)
    series, solved = fourier.assess, []

    def declining(*arguments):
        found = series(*arguments)
        solved.extend(~np.isnan(found[0]))
        return found * np.nan

    def assessed():
        lower, upper, *rest = mx.assess(mixture, outcome, level, exponential)
        # The exponential's lower end may be all but zero, where its logarithm is ill determined.
        return np.exp(lower - upper) if exponential else lower, upper, *rest

    both = assessed()
    monkeypatch.setattr(fourier, "assess", declining)
    np.testing.assert_allclose(both, assessed(), 1e-7, 1e-6)
    assert all(solved[:100])
    assert not all(solved)


def test_many_quantiles_share_a_few_sums_over_the_components(monkeypatch):
    distribution, points = Batch.distribution, []

    def counted(batch, rows, x):
        points.extend(x)
        return distribution(batch, rows, x)

    monkeypatch.setattr(Batch, "distribution", counted)
    mixture, probabilities = NORMAL["posterior"], np.arange(1, 1000) / 1000
    reached = scipy_cdf(mixture, mx.quantile(mixture, probabilities))
    np.testing.assert_allclose(reached, probabilities, atol=1e-7)
    assert len(points) < len(probabilities) / 10


def test_arguments_may_be_given_by_name():
    assert mx.logpdf(mixture=SKEWED, x=1.0) == mx.logpdf(SKEWED, 1.0)
    assert mx.cdf(SKEWED, x=1.0) == mx.cdf(SKEWED, 1.0)
    assert mx.quantile(SKEWED, probability=0.3) == mx.quantile(SKEWED, 0.3)


def test_direct_calls_compile_nothing():
    with jax.no_tracing():
        found = [*mx.assess(SKEWED, 1.0, 0.9, False), *mx.moments(SKEWED), mx.logpdf(SKEWED, 1.0)]
    assert all(isinstance(value, np.ndarray | np.float64) for value in found)


def test_threads_change_no_number(monkeypatch):
    base, shifts = NORMAL["posterior"], np.arange(200.0)[:, None]
    many = base._replace(loc=base.loc * (1 + shifts / 20))
    results = []
    for cores in (1, 3):
        monkeypatch.setattr("os.sched_getaffinity", lambda _, n=cores: range(n), raising=False)
        results.append([*mx.assess(many, 2.0, 0.9, False)[:3], mx.quantile(many, 0.3)])
    np.testing.assert_array_equal(*results)


def test_a_nan_parameter_gives_nan_without_hanging():
    broken = normal([0.5, 0.5], [np.nan, 0], [1, 1])
    assert np.isnan([*mx.assess(broken, 0.0, 0.95, False)[:3], mx.quantile(broken, 0.5)]).all()


@pytest.mark.usefixtures("x64")
def test_metrics_of_a_batch_of_panels_under_jit():
    rng = np.random.default_rng(1)
    loc, outcome = rng.normal(size=(2, 3, 70))
    outcome[0, :5] = np.nan

    def score(loc, outcome):
        copies = loc[:, None] * np.ones(100)
        return metrics(Mixture(np.full(100, 0.01), copies, np.full(100, 0.7)), outcome, 0.9)

    found = jax.jit(jax.vmap(score))(loc, outcome)
    error, half = (loc - outcome)[0, 5:], 0.7 * stats.norm.ppf(0.95)
    expected = [
        *[np.sqrt(np.mean(error**2)), error.mean(), error.std(), 2 * half],
        *[np.mean(np.abs(error) < half), stats.norm.logpdf(error, scale=0.7).mean()],
        *[scoringrules.crps_normal(error, 0.0, 0.7).mean(), 65],
    ]
    np.testing.assert_allclose([found[name][0] for name in METRICS], expected, rtol=1e-7)


def test_the_tabulated_normal_is_scipys():
    x = np.append(np.random.default_rng(0).uniform(-10, 10, 100_000), [-np.inf, np.inf, np.nan])
    found = components.distribution(x, None)[0]
    np.testing.assert_allclose(found, stats.norm.cdf(x), rtol=0, atol=2e-15)
    np.testing.assert_allclose(found[x > -7], stats.norm.cdf(x[x > -7]), rtol=1e-9)


def test_quantiles_of_kernels_are_right_in_spikes_gaps_and_tails():
    rng, levels = np.random.default_rng(0), np.array([1e-9, 1e-4, 0.1, 0.3, 0.5, 0.9, 1 - 1e-6])
    loc = (rng.standard_t(2, (300, 32)) + rng.normal(size=(300, 1))).clip(0)
    scale = np.where(loc > 0, np.geomspace(1e-3, 3, 300)[:, None], 1e-7)
    weight = rng.dirichlet(np.ones(32))
    found = mx.quantile(Mixture(weight, loc, scale), levels[:, None])
    errors = stats.norm.cdf(found[..., None], loc, scale) @ weight - levels[:, None]
    assert (abs(errors.T) < 2e-7 * np.minimum(levels, 1 - levels) + 3e-15).all()
