"""A joint test of any model's sweep against the model's own log density.

Parameters are drawn from the priors that the parts declare, and outcomes from their rows. Stein's
identity shows that these pairs have the density that `log_density` gives. A sweep that leaves the
posterior invariant then leaves their distribution as it is (Geweke, 2004).
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from bgre_jax._compiled.programs import QUICK_COMPILATION, precision
from bgre_jax.core import likelihood
from bgre_jax.core.data import Spread
from bgre_jax.core.part import having
from bgre_jax.core.partition import with_labels
from bgre_jax.models import Prior, constrain, log_density, parameters_of, unconstrain
from bgre_jax.models.numpyro_form import sample_sites
from bgre_jax.samplers import gibbs
from tests.models import panels
from tests.samplers.test_invariance import largest_score

PRIOR = Prior(rho=(0, 0.5), variance=(8, 60), concentration=0.5, variance_floor=0)
N_SLOTS, N_SWEEPS, BATCH, N_BATCHES = 16, 3, 512, 8
UNOPTIMISED = QUICK_COMPILATION | {"xla_backend_optimization_level": 0}
"""These programs take far longer to compile than to run."""


def tiny_target(model):
    """Six units with holes. The columns stay fixed, and learned variances get light tails."""
    target = panels.target_of(panels.simulate(6, 10, holes=True)[0], model, PRIOR)

    def tamed(spread):
        if not isinstance(spread, Spread):
            return spread
        value = np.minimum(spread.value, 0.3)
        return Spread(value, 8 + 0 * value, 7 * value + (value == 0), spread.learned)

    prior = jax.tree.map(tamed, target.prior, is_leaf=lambda node: isinstance(node, Spread))
    weight = target.data.weight * target.data.active
    data = target.data._replace(weight=weight, n_rows=weight.sum(0))
    return target._replace(prior=prior, data=data)


def simulate(key, target):
    key_prior, key_labels, key_noise, key_traits = jax.random.split(key, 4)
    state = handlers.seed(sample_sites, key_prior)(target, N_SLOTS, {}, latent=True)
    state = state._replace(variance=state.variance * jnp.ones(N_SLOTS))
    labels = jax.random.categorical(key_labels, state.log_weights, shape=state.labels.shape)
    state = with_labels(state, labels.astype(jnp.int32), target)
    data, parts = target.data, target.structure.parts
    noise = jax.random.normal(key_noise, data.weight.shape) / likelihood.whitener(state, target)
    error = (likelihood.offset(state, target) + noise) / likelihood.inverse_scale(
        state, data, parts
    )
    outcome = jnp.where(data.weight > 0, likelihood.row_mean(state, data, parts) + error, 0.0)
    if (traits := data.traits) is not None:
        noise = jnp.sqrt(state.own("trait_variance")) * jax.random.normal(
            key_traits, traits.known.shape
        )
        numbers = traits.known * (state.own("trait_mean") + noise)
        data = data._replace(traits=traits._replace(numbers=numbers))
    return state, target._replace(data=data._replace(outcome=outcome))


def first_entries(values, state, target):
    """Of each field, the first unit's last row in a few columns: these do not depend on labels."""
    row = np.flatnonzero(target.data.weight[:, 0])[-1]
    index = {"column": slice(None, None, 4), "row": row, "unit": 0, "slot": state.labels[0]}
    return {
        name: jnp.ravel(value[tuple(index[axis] for axis in state.axes[name].split())])
        for name, value in values.items()
    }


def stein_terms(state, target, shape):
    """For f = sin of each unbounded entry, f times the log density's slope, plus f's: of mean 0."""

    def log_joint(position):
        parameters, log_jacobian = constrain(position, target)
        return log_density(parameters, target, state.labels) + log_jacobian

    position = unconstrain(parameters_of(state, target), target)
    terms = jax.tree.map(
        lambda x, slope: jnp.sin(x + 1) * slope + jnp.cos(x + 1),
        position,
        jax.grad(log_joint)(position),
    )
    own = [name for part in target.structure.parts for name in part.fields() if name in terms]
    return first_entries({name: terms[name] for name in ["common", *own]}, state, shape)


def run(model):
    """The largest z-scores, each with its name: of Stein's identity, and of the sweeps' change."""
    shape = tiny_target(model)

    def statistics(state, target):
        error = likelihood.scaled_error(state, target)
        overall = {
            "n_groups": (state.sizes > 0).sum(),
            "errors": error.sum(),
            "squares": (error**2).sum(),
        }
        for part in having(target.structure.parts, "mean"):
            # A block that trusts the rows too much leaves too little error along its own term.
            term = jnp.where(target.data.weight > 0, part.mean(state, target.data), 0.0)
            along = (error * term).sum() ** 2 / ((term**2).sum() + 1e-12)
            overall[f"error along {part.name}"] = along
        return first_entries(parameters_of(state, target), state, shape) | overall

    def trial(key):
        key_draw, key_sweeps = jax.random.split(key)
        before, target = simulate(key_draw, shape)

        def sweep(state, key):  # The clock makes occasional blocks run in every sweep.
            return gibbs(target).step(key, state._replace(clock=jnp.int32(-1)))[0], None

        after = jax.lax.scan(sweep, before, jax.random.split(key_sweeps, N_SWEEPS))[0]
        return stein_terms(before, target, shape), *(
            statistics(one, target) for one in (before, after)
        )

    with precision():
        keys = jax.random.split(jax.random.key(0), (N_BATCHES, BATCH))
        trials = jax.jit(jax.vmap(trial), compiler_options=UNOPTIMISED)
        found = jax.tree.map(lambda *batches: np.stack(batches), *map(trials, keys))
    stein, start, end = (
        {
            f"{name}[{at}]": column
            for name, values in arrays.items()
            for at, column in enumerate(np.asarray(values).reshape(N_BATCHES * BATCH, -1).T)
        }
        for arrays in found
    )
    stuck = [
        name for name in start if np.ptp(start[name]) and (start[name] == end[name]).mean() > 0.9
    ]
    assert not stuck
    size = np.sqrt(N_BATCHES * BATCH)
    scores = [(abs(terms.mean()) / terms.std() * size, name) for name, terms in stein.items()]
    assert np.isfinite([score for score, _ in scores]).all()
    return max(scores), largest_score(start, end)
