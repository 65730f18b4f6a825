"""The negative binomial and its mixtures, against SciPy and sums that are written out here."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from bgre_jax.core import negative_binomial
from bgre_jax.core.link import Link
from bgre_jax.forecasting import mixture as mx
from bgre_jax.forecasting.mixture.atoms import cdf_with_atoms
from bgre_jax.forecasting.mixture.functions import draw_each
from bgre_jax.forecasting.mixture.limited import latent_errors

FLOOR = 2
LINK = Link(FLOOR, np.inf, 1.0, 1.0, 1e9, is_count=True)


def test_probabilities_keep_their_digits_up_to_the_poisson_limit():
    counts, means = np.array([0, 1, 7, 300, 20_000.0])[:, None], np.array([0.01, 5, 20_000])
    for size in 0.02, 1.0, 40.0:
        found = negative_binomial.log_chance(counts, np.log(means), size)
        expected = stats.nbinom.logpmf(counts, size, size / (size + means))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
    found = negative_binomial.log_chance(counts[:3], np.log(5), 1e8)
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts[:3], 5), atol=1e-6)


def test_a_score_gives_the_poisson_quantile(x64):
    means, counts = np.array([0.05, 4, 29.9, 30, 500])[:, None], np.arange(700.0)
    levels = stats.poisson.cdf(counts, means)
    is_clear = stats.poisson.pmf(counts, means) > 2e-5
    is_clear &= stats.poisson.pmf(counts + 1, means) > 2e-5
    for side in 0, 1:
        scores = special.ndtri(np.where(is_clear, levels + (2 * side - 1) * 1e-5, 0.5))
        found = jax.jit(negative_binomial.poisson_quantile)(means + 0 * scores, scores)
        assert (found == counts + side)[is_clear].all()


@pytest.mark.parametrize(
    ("mean", "dispersion"), [(0.1, 1e-8), (3, 0.5), (60, 3.0), (480, 1e-4), (9000, 0.02)]
)
def test_a_mixture_agrees_with_sums_over_its_counts(mean, dispersion):
    rng, counts = np.random.default_rng(0), np.arange(40_000)
    means, sizes = mean * rng.uniform(0.8, 1.2, 5), rng.uniform(0.7, 1, 5) / dispersion
    mixture = mx.Mixture(rng.dirichlet(np.ones(5)), np.log(means), sizes**-0.5, link=LINK)
    chances = stats.nbinom.pmf(counts[:, None], sizes, sizes / (sizes + means)) @ mixture.weight
    values, cdf = counts + FLOOR, chances.cumsum()
    centre = chances @ values
    expected = centre, np.sqrt(chances @ (values - centre) ** 2)
    np.testing.assert_allclose(mx.moments(mixture), expected, rtol=1e-5)

    levels = np.array([1e-4, 0.1, 0.5, 0.95, 0.9999])
    at, slack = np.searchsorted(cdf, levels), 1e-4 * mean
    np.testing.assert_allclose(mx.quantile(mixture, levels), values[at], atol=slack + (mean > 50))
    np.testing.assert_allclose(mx.logpdf(mixture, values[at]), np.log(chances[at]), atol=1e-6)
    np.testing.assert_allclose(mx.cdf(mixture, values[at] + 0.5), cdf[at], atol=1e-6)
    below = cdf_with_atoms(mixture, 1.0 * values[at], strict=True)
    np.testing.assert_allclose(below, (cdf - chances)[at], atol=1e-6)
    assert np.isneginf(mx.logpdf(mixture, [FLOOR - 1, FLOOR + 0.5])).all()

    for outcome in 0, values[at[1]], values[at[3]] + 0.5:
        share = (outcome - values).clip(0, 1)
        score = share @ cdf**2 + (1 - share) @ (1 - cdf) ** 2 + max(FLOOR - outcome, 0)
        assert mx.crps(mixture, outcome) == pytest.approx(score, rel=1e-3)
    lower, upper = np.array(mx.interval(mixture, 0.9), int) - FLOOR
    widths = (np.searchsorted(cdf, cdf - chances + 0.9) - counts)[cdf - chances < 0.1]
    assert chances[lower : upper + 1].sum() > 0.8999
    assert upper - lower == pytest.approx(widths.min(), rel=1e-3)


def test_draws_have_normal_quantile_residuals(x64):
    rng, loc = np.random.default_rng(0), np.linspace(-2, 8, 300_000)
    scale = np.resize([1e-4, 0.5, 2.0], len(loc))
    arguments = np.exp(loc), scale**-2, rng.normal(size=len(loc))
    traced = FLOOR + np.asarray(jax.jit(negative_binomial.draw)(jax.random.key(0), *arguments))
    for y in traced, draw_each(rng, mx.Mixture(np.ones(1), loc, scale, link=LINK)):
        assert stats.kstest(latent_errors(rng, LINK, y, loc, scale), "norm").pvalue > 0.01
