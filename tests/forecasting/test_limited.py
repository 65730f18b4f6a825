"""Mixtures with a link, against sums and integrals that are written out here."""

import numpy as np
import pytest
from scipy import integrate, stats

from bgre_jax.core.link import Link
from bgre_jax.forecasting import mixture as mx
from bgre_jax.forecasting.mixture.atoms import cdf_with_atoms
from bgre_jax.forecasting.mixture.functions import exponential_moments
from bgre_jax.forecasting.mixture.limited import latent_errors, log_mass

COUNTS = np.arange(200_000.0)
STEPPED = {
    "binary": (Link(0.0, 1.0, 1.0, is_binary=True), np.array([0.0, 1.0]), np.zeros(1)),
    "count": (Link(0.0, np.inf, 1.0, 1.0, 1e6), COUNTS, np.log(COUNTS[:-1] + 1.5)),
    "rating": (Link(1.0, 3.0, 0.5), np.arange(2, 7) / 2, np.arange(2, 6) / 2 + 0.25),
}
CENSORED = {
    "floor": (Link(0.0), lambda y: y),
    "both": (Link(-0.5, 2.0), lambda y: y),
    "log": (Link(0.0, shift=2.0, knee=1e6), lambda y: np.log(y + 2)),
    "knee": (
        Link(0.0, shift=2.0, knee=3.0),
        lambda y: np.log(y + 2) if y < 3 else np.log(5) + (y - 3) / 5,
    ),
}


def mixture_at(centre, link, seed=0):
    rng = np.random.default_rng(seed)
    loc, scale = centre + rng.normal(0, 0.7, 5), rng.uniform(0.15, 0.9, 5)
    return mx.Mixture(rng.dirichlet(np.ones(5)), loc, scale, link=link)


def latent_cdf(mixture, z):
    return stats.norm.cdf(np.asarray(z)[..., None], mixture.loc, mixture.scale) @ mixture.weight


@pytest.mark.parametrize("centre", [-2.5, 0.2, 1.5, 3.0, 5.0])
@pytest.mark.parametrize("kind", STEPPED)
def test_an_outcome_in_steps_has_the_figures_of_its_enumerated_masses(kind, centre):
    link, values, cuts = STEPPED[kind]
    mixture = mixture_at(centre, link)
    above = np.append(stats.norm.sf(cuts[:, None], *mixture[1:3]) @ mixture.weight, 0)
    cdf, masses, some = 1 - above, -np.diff(above, prepend=1), slice(40)
    mean = masses @ values
    expected = mean, np.sqrt(masses @ (values - mean) ** 2)
    np.testing.assert_allclose(mx.moments(mixture), expected, rtol=2e-3, atol=1e-7)
    np.testing.assert_allclose(mx.cdf(mixture, values[some]), cdf[some], atol=1e-9)
    np.testing.assert_allclose(mx.cdf(mixture, values[some] + 0.2), cdf[some], atol=1e-9)
    below = cdf_with_atoms(mixture, values[some], strict=True)
    np.testing.assert_allclose(below, (cdf - masses)[some], atol=1e-9)
    np.testing.assert_allclose(np.exp(mx.logpdf(mixture, values[some])), masses[some], atol=1e-12)
    assert (mx.logpdf(mixture, np.array([-1, values[0] + 0.2])) == -np.inf).all()
    levels = np.array([0.01, 0.3, 0.5, 0.9, 0.999])
    assert (mx.quantile(mixture, levels) == values[cdf.searchsorted(levels)]).all()

    pairs = 2 * (cdf * (1 - cdf))[:-1] @ np.diff(values)
    for outcome in (values[0], values[1], values[0] - 2, values[1] + 0.3, 57.0):
        expected = masses @ np.abs(values - outcome) - pairs / 2
        assert mx.crps(mixture, outcome) == pytest.approx(expected, rel=1e-4, abs=1e-9)

    for level in (0.5, 0.95):
        ends = cdf.searchsorted(cdf - masses + level)
        fits = ends < len(values)
        lower, upper = mx.interval(mixture, level)
        assert upper - lower == (values[ends[fits]] - values[fits]).min()
        assert masses[(lower <= values) & (values <= upper)].sum() >= level


def test_small_and_large_counts_in_one_batch_get_their_own_intervals():
    link, centres = Link(0.0, step=1.0, shift=0.25, knee=1e6), np.array([6.0, -1.0, 5.0, 1.5])
    alone = [mixture_at(centre, link) for centre in centres]
    together = alone[0]._replace(loc=np.array([one.loc for one in alone]))
    for outcome in (np.nan, 3.0):
        expected = np.transpose([mx.assess(one, outcome, 0.8, False) for one in alone])
        np.testing.assert_allclose(mx.assess(together, outcome, 0.8, False), expected)
    np.testing.assert_array_equal(expected[3], mx.quantile(together, 0.5))


@pytest.mark.parametrize("centre", [-1.5, 0.4, 2.5])
@pytest.mark.parametrize("kind", CENSORED)
def test_a_censored_outcome_has_the_figures_of_its_integrated_distribution(kind, centre):
    link, latent = CENSORED[kind]
    mixture, low = mixture_at(centre, link, seed=1), link.low

    def cdf(y):
        return 0.0 if y < low else 1.0 if y >= link.high else float(latent_cdf(mixture, latent(y)))

    def integral(function, *points):
        edges = np.unique([low, 2, 3, 30, 300, 3e4, *points])
        return sum(integrate.quad(function, *edges[at : at + 2])[0] for at in range(len(edges) - 1))

    height = integral(lambda y: 1 - cdf(y))
    variance = integral(lambda y: 2 * (y - low) * (1 - cdf(y))) - height**2
    np.testing.assert_allclose(mx.moments(mixture), [low + height, variance**0.5], rtol=1e-5)
    assert np.exp(mx.logpdf(mixture, low)) == pytest.approx(cdf(low))
    density = (cdf(1.0 + 1e-5) - cdf(1.0 - 1e-5)) / 2e-5
    assert np.exp(mx.logpdf(mixture, 1.0)) == pytest.approx(density, rel=1e-4, abs=1e-10)
    assert mx.logpdf(mixture, low - 0.1) == -np.inf
    assert cdf_with_atoms(mixture, np.array(low), strict=True) == 0
    for outcome in (low, 1.0, 2.0, 4.0, low - 1):
        expected = integral(lambda y: (cdf(y) - (y >= outcome)) ** 2, outcome)  # noqa: B023
        assert mx.crps(mixture, outcome) == pytest.approx(expected, rel=1e-4, abs=1e-9)

    tails = np.linspace(1e-9, 0.1 - 1e-9, 2001)
    widths = mx.quantile(mixture, tails + 0.9) - mx.quantile(mixture, tails)
    lower, upper = mx.interval(mixture, 0.9)
    assert upper - lower <= widths.min() * (1 + 1e-5)
    assert cdf(upper) - cdf(lower - 1e-9) >= 0.9 - 1e-6


def test_undoing_a_log_keeps_the_atom():
    logged = mixture_at(0.3, Link(0.0))._replace(is_exact=np.ones(5, bool))
    plain = logged._replace(link=Link(0.0, shift=1.0))
    mean, sd = exponential_moments(logged)
    np.testing.assert_allclose([mean - 1, sd], mx.moments(plain))
    ends = mx.interval(logged, exponential=True)
    np.testing.assert_allclose(np.expm1(ends), mx.interval(plain), rtol=1e-6)
    assert mx.crps(logged, np.log(3), exponential=True) == pytest.approx(mx.crps(plain, 2.0))


def test_a_high_level_does_not_swamp_the_variance():
    mixture = mx.Mixture(np.ones(1), np.array([1e9]), np.array([0.5]), link=Link(0.0))
    np.testing.assert_allclose(mx.moments(mixture), [1e9, 0.5])


def test_masses_stay_exact_far_in_both_tails():
    found = log_mass(np.array([50.0, -np.inf]), np.array([np.inf, -50.0]))
    np.testing.assert_allclose(found, stats.norm.logsf(50))


def test_latent_errors_are_normal_under_the_true_distribution():
    rng, link = np.random.default_rng(0), STEPPED["count"][0]
    loc = rng.normal(size=20_000)
    errors = latent_errors(rng, link, link.observe(rng.normal(loc, 0.6)), loc, 0.6)
    assert stats.kstest(errors, "norm").pvalue > 0.01
