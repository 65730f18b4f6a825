"""The sweep against a simulator of the model, which shares no code with it (Geweke, 2004)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.core.state import State
from bgre_jax.families.cointegration.design import build_problem
from bgre_jax.families.cointegration.sampler import CorrectionSampler, fields
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.series import Series
from bgre_jax.samplers.sampler import compose
from bgre_jax.studies.joint import LIMIT, largest_score
from tests.samplers.harness import quickly_compiled

TRIALS, N_UNITS, N_COMPONENTS = 6000, 6, 24


def small_target():
    """Six units with holes, whose columns stay fixed. The priors have light tails."""
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, N_UNITS, 7)).cumsum(2)
    y[0, :2] = y[3, 5:] = np.nan
    prior, model = bg.Prior(concentration=(4, 6)), bg.CATALOGUE["cointegrated"]
    target = build_problem(Series(y, x[..., None], np.arange(7)), model, prior, Grouping())[0]
    distributions = {"spread": (-0.3, 0.7), "unit_sd": (-1.0, 0.6), "shock_sd": (-0.5, 0.6)}
    distributions |= {"variance_shape": (1.5, 0.4), "variance_scale": (0.3, 0.5)}
    distributions = {name: np.array(distribution) for name, distribution in distributions.items()}
    sds = np.append(0.4 * target.prior.sds[:-1], 1.0)
    data = jax.tree.map(lambda values: values[..., : N_UNITS + 1], target.data)._replace(
        mean_basis=target.data.mean_basis
    )
    prior = target.prior._replace(
        sds=sds, variance_floor=np.zeros(()), relation=np.array(0.4), **distributions
    )
    return target._replace(data=data, prior=prior)


def simulate(target, rng):
    prior, (width, n_rows, size) = target.prior, target.data.columns.shape
    found = {
        name: rng.lognormal(*getattr(prior, name), (TRIALS, *shape))
        for name, shape in [
            *(("spread", [N_COMPONENTS]), ("unit_sd", [2]), ("shock_sd", [])),
            *(("variance_shape", []), ("variance_scale", [])),
        ]
    }
    concentration = rng.gamma(prior.concentration_shape, 1 / prior.concentration_rate, TRIALS)
    labels, trials = np.zeros((TRIALS, size), np.int32), np.arange(TRIALS)
    for unit in range(1, N_UNITS):
        is_new = rng.random(TRIALS) < concentration / (concentration + unit)
        joined = labels[trials, rng.integers(unit, size=TRIALS)]
        labels[:, unit] = np.where(is_new, labels.max(1) + 1, joined)
    is_related = rng.random((TRIALS, N_COMPONENTS)) < prior.relation
    group = rng.normal(size=(TRIALS, width, N_COMPONENTS))
    group[:, -1] = stats.truncnorm.rvs(
        -2 / prior.sds[-1], 0, size=is_related.shape, random_state=rng
    )
    group *= prior.sds[:, None]
    group[:, -2:] *= is_related[:, None]
    shape, scale = found["variance_shape"][:, None], found["variance_scale"][:, None]
    variance = shape * scale / rng.gamma(shape, size=(TRIALS, size))
    unit = rng.normal(size=(TRIALS, 3, size))
    unit[:, :2] *= found["unit_sd"][..., None]
    unit[:, 2] *= np.take_along_axis(found["spread"], labels, 1) * np.sqrt(variance)
    shocks = found["shock_sd"][:, None] * rng.normal(size=(TRIALS, n_rows))
    found |= {"group": group, "is_related": is_related, "variance": variance, "unit": unit}
    found |= {"shocks": shocks, "labels": labels, "concentration": concentration}
    found |= {"clock": np.zeros(TRIALS, np.int32), "log_weights": np.zeros((TRIALS, N_COMPONENTS))}
    found["sizes"] = (labels[:, :N_UNITS, None] == np.arange(N_COMPONENTS)).sum(1, dtype=np.int32)
    axes = {
        "clock": "",
        "labels": "unit",
        "sizes": "component",
        "log_weights": "component",
        "concentration": "",
    }
    states = State.of(found, axes | {name: one.axes for name, one in fields(target).items()})
    noise = np.sqrt(variance)[:, None] * rng.normal(size=(TRIALS, n_rows, size))
    return states, (means(states, target) + noise) * target.data.weight


def means(states, target):
    own = np.take_along_axis(np.array(states.group), np.array(states.labels)[:, None], 2)
    own[:, :3] += states.unit
    return np.einsum("sqn,qrn->srn", own, target.data.columns) + states.shocks[..., None]


@quickly_compiled
def three_sweeps(target, states, outcomes, keys):
    def of_trial(state, outcome, keys):
        own = target._replace(data=target.data._replace(outcome=outcome))
        sweep = compose(CorrectionSampler().blocks(own), own).step

        def step(state, key):
            # This clock makes the splits and merges run in every sweep.
            return sweep(key, state._replace(clock=jnp.int32(-1)))[0], None

        return jax.lax.scan(step, state, keys)[0]

    return jax.vmap(of_trial)(states, outcomes, keys)


def statistics(states, outcomes, target):
    errors = (outcomes - means(states, target)) * target.data.weight
    errors /= np.sqrt(states.variance)[:, None]
    found = {
        "n_groups": (states.sizes > 0).sum(1),
        "size": states.sizes[np.arange(TRIALS), states.labels[:, 1]],
    }
    found |= {"squares": (errors**2).sum((1, 2)), "by period": (errors.sum(2) ** 2).sum(1)}
    found |= {"by unit": (errors.sum(1) ** 2).sum(1), "last": errors[:, 4, 1]}
    for name, values in sorted(states.along().items()):
        if name not in ("clock", "labels", "sizes", "log_weights"):
            last = states.axes[name].split()[-1:]
            index = {"component": (np.arange(TRIALS), ..., states.labels[:, 1]), "unit": (..., 1)}
            values = values[index.get("".join(last), ...)].reshape(TRIALS, -1)
            found |= {f"{name}[{at}]": one for at, one in enumerate(values.T[:8])}
    return found


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution_of_parameters_and_outcomes():
    target, rng = small_target(), np.random.default_rng(1)
    before, outcomes = simulate(target, rng)
    keys = rng.integers(2**32, size=(TRIALS, 3, 2), dtype=np.uint32)

    def score(**changes):
        believed = target._replace(prior=target.prior._replace(**changes))
        after = jax.tree.map(np.asarray, three_sweeps(believed, before, outcomes, keys))
        start, end = (statistics(states, outcomes, target) for states in (before, after))
        assert min((start[name] != end[name]).mean() for name in start) > 0.1
        return largest_score(start, end)

    assert (found := score())[0] < LIMIT, found
    assert score(relation=np.array(0.5))[0] > LIMIT
