"""The whole fit against an independent Polya-urn sampler, and against itself from other starts."""

import numpy as np
import pytest

import bgre_jax as bg
from benchmarks.speed import native
from bgre_jax.core.target import initial_state
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.models import prepare
from bgre_jax.samplers.driver import Run, Settings, sample
from bgre_jax.samplers.regression import REGRESSION

pytestmark = pytest.mark.slow


def assert_same_mean(first, second):
    """Within Monte Carlo error. The figures show when pytest is given -rP."""
    error = np.hypot(*(draws.std() / np.sqrt(ess_bulk(draws)) for draws in (first, second)))
    print(first.mean(), second.mean(), error)
    assert abs(first.mean() - second.mean()) <= 3.5 * error


@pytest.mark.parametrize(
    ("model", "design"),
    [("ti-homo", "dgp1"), ("ti-hetero", "dgp2"), ("tv-homo", "dgp4"), ("tv-hetero", "dgp4")],
)
@pytest.mark.exhaustive_cases("ti-homo-dgp1", "tv-homo-dgp4", "tv-hetero-dgp4")
def test_rho_and_the_number_of_groups_agree_with_the_collapsed_sampler(model, design):
    panel = bg.simulate(design, seed=2, n_periods=10)
    problem = native.Problem.of(panel, model)
    theirs = np.array(
        [native.run("collapsed", problem, chain, 22_000)[2000:] for chain in range(4)]
    )
    keys = {"unit": "unit", "time": "time", "model": model, "prior": problem.prior()}
    ours = bg.fit("y", panel, **keys, draws=5000, thin=8).estimate.parameters.draws
    for index, name in enumerate(["rho", "n_groups"]):
        first, second = ours[name], theirs[..., index]
        assert_same_mean(first, second)
        assert_same_mean((first - second.mean()) ** 2, (second - second.mean()) ** 2)


@pytest.mark.parametrize("model", ["tv-homo", "tv-hetero"])
@pytest.mark.exhaustive_cases("tv-homo")
def test_chains_from_one_group_and_from_twenty_agree_on_design_3(model):
    panel = bg.simulate("dgp3", seed=0, n_periods=10)
    target = prepare("y", panel, unit="unit", time="time", model=model, prior="paper").target
    starts = [np.zeros(100, int)] * 2 + [np.arange(100) % 20] * 2
    # Entering at the second half of the warm-up passes over the restart of trailing chains.
    run = Run([initial_state(target, labels, capacity=32) for labels in starts], stage=1, thin=8)
    (draws,) = sample(REGRESSION, [target], [[0]], Settings(4, 2000, 1000), resume=run)
    for values in (draws.states.common[..., 0], (draws.states.sizes > 0).sum(-1)):
        assert_same_mean(values[:2], values[2:])
        assert r_hat(values) < 1.01
