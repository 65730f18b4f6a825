"""The Gibbs sampler against enumeration and a joint test, and its density against SciPy's."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import bgre_jax as bg
from bgre_jax.families import basic
from bgre_jax.families.dlm.density import density_target
from bgre_jax.families.dlm.sampler import DlmSampler, with_likelihoods
from bgre_jax.models.grouping import Grouping
from bgre_jax.samplers.driver import Settings, sample
from tests.samplers import exact

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(5, 3, 4)) * 0.7
INFORMATION, ESTIMATES = ROOTS @ ROOTS.mT, RNG.normal(size=(5, 3))
CENTRE, BETWEEN, CONCENTRATION = np.array([0.5, 0.0, -1.0]), np.eye(3) + 0.4, 0.8


def target_of(estimates, groups="dp", labels=(0,) * 5):
    """Each unit's data amount to a normal estimate of its group's mean, of precision A."""
    linear = (INFORMATION @ estimates[..., None])[..., 0]
    target, _ = basic.basic_target(linear, bg.Model(groups=groups), bg.Prior(), Grouping())
    fixed = target.prior._replace(
        concentration_shape=np.float64(CONCENTRATION),
        concentration_rate=np.float64(1),
        concentration_learned=np.bool_(False),
    )
    given = INFORMATION, np.array(labels), CENTRE, np.linalg.inv(BETWEEN)
    return with_likelihoods(target._replace(prior=fixed), *given)


def partition_prior(labels, groups="dp"):
    sizes = np.bincount(labels)
    if groups == 3:
        return special.perm(3, len(sizes)) * special.factorial(sizes).prod()
    discount = getattr(groups, "discount", 0.0)
    openings = CONCENTRATION + discount * np.arange(len(sizes))
    return openings.prod() * special.poch(1 - discount, sizes - 1).prod()


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["dp", 3, bg.partitions.PitmanYor(0.3)], ids=["dp", "3", "py"])
@pytest.mark.exhaustive_cases("py")
def test_partitions_are_drawn_as_often_as_enumeration_says(groups):
    support, chances = exact.labellings(5), []
    for labels in support:
        covariance = np.kron(labels[:, None] == labels, BETWEEN)
        for unit, information in enumerate(INFORMATION):
            own = slice(3 * unit, 3 * unit + 3)
            covariance[own, own] += np.linalg.inv(information)
        likelihood = stats.multivariate_normal(np.tile(CENTRE, 5), covariance).pdf(
            ESTIMATES.ravel()
        )
        chances.append(partition_prior(labels, groups) * likelihood)
    truth = np.array(chances) / sum(chances)

    (draws,) = sample(DlmSampler(), [target_of(ESTIMATES, groups)], [[0]], Settings(16, 1500, 100))
    visited = exact.canonical(draws.states.labels[..., :5].astype(int).reshape(-1, 5))
    found = (visited.reshape(16, -1, 1, 5) == support).all(-1).mean(1)
    errors, is_common = found.std(0, ddof=1) / 4, truth > 0.005
    assert np.abs((found.mean(0) - truth)[is_common] / errors[is_common]).max() < 4.5
    assert np.abs(found.mean(0) - truth).max() < 0.025


@pytest.mark.slow
def test_sweeps_keep_the_joint_distribution_of_labels_means_and_data():
    rng, support, n = np.random.default_rng(1), exact.labellings(5), 600
    chances = np.array([partition_prior(labels) for labels in support])
    chances /= chances.sum()
    labels = support[rng.choice(len(support), n, p=chances)]
    means = np.take_along_axis(
        rng.multivariate_normal(CENTRE, BETWEEN, (n, 5)), labels[..., None], 1
    )
    roots = np.linalg.cholesky(np.linalg.inv(INFORMATION))
    estimates = means + (roots @ rng.normal(size=(n, 5, 3, 1)))[..., 0]
    targets = [target_of(one, labels=own) for one, own in zip(estimates, labels, strict=True)]
    sampled = sample(DlmSampler(), targets, [[at] for at in range(n)], Settings(1, 1, 8))

    drawn = np.array([one.states.labels[0, 0, :5] for one in sampled], int)
    means = np.array(
        [one.states.means[0, 0, :3, own] for one, own in zip(sampled, drawn, strict=True)]
    )
    assert (exact.canonical(drawn) != labels).any(1).mean() > 0.3
    priors = (means[:, 0] - CENTRE) @ np.linalg.cholesky(np.linalg.inv(BETWEEN))
    errors = np.linalg.solve(roots, (estimates - means)[..., None])
    for scores in priors, errors:
        assert stats.kstest(scores.ravel(), "norm").pvalue > 0.001
    counts = np.bincount(exact.canonical(drawn).max(1).clip(0, 3))
    assert (
        stats.chisquare(counts, n * np.bincount(support.max(1).clip(0, 3), chances)).pvalue > 0.001
    )


def test_the_log_density_is_the_priors_times_the_likelihood(x64):
    target, found, expected = density_target(target_of(ESTIMATES), 3), [], []
    root, fraction = target.prior.own["root"], 1 - np.exp(-0.7 / CONCENTRATION)
    np.testing.assert_allclose(root @ root.T, BETWEEN)
    for deviations in np.random.default_rng(0).normal(size=(2, 3, 2)):
        parameters = {"deviations": deviations, "breaks": np.array([0.7])}
        found.append(jax.jit(bg.models.log_density)(parameters, target))
        means = CENTRE + (root @ deviations).T
        total = stats.multivariate_normal(CENTRE, BETWEEN).logpdf(means).sum()
        for estimate, information in zip(ESTIMATES, INFORMATION, strict=True):
            heights = stats.multivariate_normal(estimate, np.linalg.inv(information)).pdf(means)
            total += np.log(heights @ [fraction, 1 - fraction])
        expected.append(total)
    assert np.diff(found) == pytest.approx(np.diff(expected))
