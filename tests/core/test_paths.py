"""The banded recursions against dense covariance matrices."""

import jax
import numpy as np
import pytest
from scipy import linalg

from tests.samplers import generative
from tests.samplers.generative import GAPS, Case


def prior_and_covariance(kind):
    """Four periods with a hole in the calendar, and an independent row of padding."""
    case = Case(shocks=True) if kind == "shocks" else Case(path=kind)
    prior = generative.make_prior(case, learned=False)
    target, state = generative.select(
        generative.simulate(case, prior, 1, np.random.default_rng(0)), 0
    )
    fields = case.structure.fields()
    if kind == "shocks":
        steps, state = GAPS[:4].cumsum(), state._replace(shock_variance=0.7, shock_persistence=-0.6)
        covariance = 0.7 * linalg.block_diag((-0.6) ** np.abs(steps[:, None] - steps), 1.0)
        return fields["shocks"].law(state, target), covariance
    variances = state.path_variance * prior.own["paths"].profile
    walk = np.minimum.outer(variances[:4].cumsum(), variances[:4].cumsum())
    covariance = (
        linalg.block_diag(walk, variances[4]) if kind == "random-walk" else np.diag(variances)
    )
    return fields["path"].law(state, target), covariance


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["independent", "random-walk", "shocks"])
def test_a_path_has_the_dense_prior_and_posterior(kind):
    prior, covariance = prior_and_covariance(kind)
    information, identity = np.array([2.0, 0.0, 0.3, 9.0, 0.0]), np.eye(5)

    @jax.jit
    def factors(prior):
        posterior = prior.observe(np.tile(information[:, None], 5))
        paths = prior.paths(identity)
        solved = posterior.solve(np.stack([identity, 2 * identity]))
        return paths, prior.innovations(paths), solved, posterior.noise(identity), posterior.pivots

    paths, innovations, solved, noise, pivots = map(np.asarray, factors(prior))
    expected = np.linalg.inv(np.linalg.inv(covariance) + np.diag(information))
    np.testing.assert_allclose(paths @ paths.T, covariance, atol=1e-12)
    np.testing.assert_allclose(innovations, identity, atol=1e-12)
    np.testing.assert_allclose(solved, [expected, 2 * expected], atol=1e-12)
    np.testing.assert_allclose(noise @ noise.T, expected, atol=1e-12)
    np.testing.assert_allclose(pivots.prod(0), 1 / np.linalg.det(expected))
