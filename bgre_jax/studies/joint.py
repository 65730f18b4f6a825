"""Geweke's (2004) joint distribution test of a regression's sweep against its own log density.

Parameters are drawn from the priors that the parts declare, and then outcomes given them. A check
by Stein's identity confirms that these pairs have the density that `log_density` gives. Each pair's
parameters are then a draw from the posterior given its outcomes, so a correct sweep leaves their
distribution unchanged.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.programs import QUICK_COMPILATION, compiled, precision
from bgre_jax.core import likelihood
from bgre_jax.core.data import HalfCauchySpread, Spread
from bgre_jax.core.moves import occupied_margin
from bgre_jax.core.part import Approximated, Constraint, MeanTerm, Part, all_of
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.models.catalogue import as_model
from bgre_jax.models.density import (
    constrain,
    log_density,
    parameter_fields,
    parameters_of,
    unconstrain,
)
from bgre_jax.models.mixture import density_of
from bgre_jax.models.numpyro_program import Rows
from bgre_jax.models.numpyro_sites import Layout
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import link_of
from bgre_jax.models.prior import Prior
from bgre_jax.models.problem import build_problem
from bgre_jax.models.series import Series
from bgre_jax.samplers.sampler import Sweep, check_sweep
from bgre_jax.samplers.sweep import gibbs

LIMIT = 4.5
"""The largest z-score allowed. A correct model exceeds it in fewer than one test in a hundred."""

PRIOR = Prior(rho=(0, 0.5), variance=(8, 60), concentration=(4, 8), variance_floor=0)
_N_COMPONENTS, _N_SWEEPS, _BATCH = 24, 3, 512
_MAX_UNMOVED_SHARE = 0.9
_LARGEST_COUNT = 1e7
"""Panels with larger counts are dropped. A choice by the outcomes alone keeps each posterior."""
_UNOPTIMISED = QUICK_COMPILATION | {"xla_backend_optimization_level": 0}
"""XLA's options for the test, which takes far longer to compile than to run."""


def joint_test(
    model: Part | Model | str,
    *,
    sweep: Sweep | None = None,
    stationary: bool = False,
    n_regressors: int = 1,
    trials: int = 4096,
    seed: int = 0,
) -> pd.DataFrame:
    """Check that a part, a prior on partitions or a sweep samples the model that it declares.

    This is Geweke's (2004) joint distribution test. It draws many panels of six units from the
    model, runs a few sweeps on each, and takes a minute or two.

    Parameters
    ----------
    model
        A regression, or a part to test in ``ti-hetero``. Its priors must be proper.
    sweep
        A function that changes the model's blocks, as for `bgre_jax.fit`.
    stationary
        Whether the prior requires stationary dynamics, as in `bgre_jax.Prior`.
    n_regressors
        The number of regressors in the simulated panels.
    trials
        The number of panels, at least 512. More can detect smaller errors.
    seed
        The seed of the simulations and the sweeps.

    Returns
    -------
    pandas.DataFrame
        A row for each check, with its worst ``quantity``, that quantity's ``score``, and whether it
        ``passed``. ``density`` fails if a prior's density is not that of its draws, and
        ``invariance`` if a block is wrong; their scores are z-scores. The score of ``movement`` is
        the share of trials in which a field did not move.

    Examples
    --------
    ``bg.studies.joint_test(MyPart())["passed"].all()`` tests a part of your own. A model with an
    improper prior cannot be simulated, and is refused at once:

    >>> bg.studies.joint_test(bg.Model(unit_effects="flat"))
    Traceback (most recent call last):
        ...
    bgre_jax.errors.InputError: joint_test needs one regression with proper priors, ...
    """
    check_sweep(sweep)
    rows = _tiny_panel(model, stationary, check_whole("n_regressors", n_regressors, 0, 20))
    template = rows.target
    n_batches = -(-check_whole("trials", trials, _BATCH, 10**7) // _BATCH)

    def trial(key: Array) -> tuple[Array, tuple[dict[str, Array], ...]]:
        key_draw, key_sweeps = jax.random.split(key)
        before, target = _simulate(key_draw, rows)

        def step(state: State, key: Array) -> tuple[State, None]:
            # This clock makes occasional blocks run in every sweep.
            return gibbs(target, sweep).step(key, state._replace(clock=jnp.int32(-1)))[0], None

        after = jax.lax.scan(step, before, jax.random.split(key_sweeps, _N_SWEEPS))[0]
        is_bounded = all_of(target.structure.parts, Constraint)
        is_allowed = (occupied_margin(before, target) > 0).all() if is_bounded else jnp.array(True)
        if all_of(target.structure.parts, Approximated):
            is_allowed &= target.data.limits[0].max() < _LARGEST_COUNT
        ends = (_statistics(state, target, template) for state in (before, after))
        return is_allowed, (_stein_terms(before, target, template), *ends)

    with precision():
        keys = jax.random.split(jax.random.key(check_whole("seed", seed, 0)), (n_batches, _BATCH))
        batch = compiled(jax.jit(jax.vmap(trial)).lower(keys[0]), _UNOPTIMISED)
        kept, found = jax.tree.map(lambda *batches: np.concatenate(batches), *map(batch, keys))
    if kept.sum() < _BATCH / 2:
        raise InputError(f"Only {kept.sum()} trials met the parts' margins. Raise trials.")
    return _check_table(*(_columns(arrays, kept) for arrays in found))


def largest_score(start: Mapping[str, Any], end: Mapping[str, Any]) -> tuple[float, str]:
    """The largest z-score of a change from `start` to `end`, and the quantity that has it.

    The quantities are the mean ranks of the paired draws, and the mean products of two ranks.
    """
    values = np.array([list(start.values()), list(end.values())], float).swapaxes(0, 1)
    if (has_nan := np.isnan(values).any((1, 2))).any():
        return np.inf, [*start][has_nan.argmax()]
    ranks = stats.rankdata(values.reshape(len(start), -1), axis=1).reshape(values.shape)
    ranks = np.concatenate([ranks / ranks[0].size - 0.5, np.ones((1, *values.shape[1:]))])
    first, last, size = ranks[:, 0], ranks[:, 1], values.shape[2]
    mean = (last @ last.T - first @ first.T) / size
    square = last**2 @ last.T**2 + first**2 @ first.T**2 - 2 * (first * last) @ (first * last).T
    scores = np.abs(mean) / np.sqrt((np.abs(square / size - mean**2) + 1e-14) / size)
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    names = [*start, "1"]
    return scores.max(), f"{names[row]} * {names[column]}"


def _check_table(stein: pd.DataFrame, start: pd.DataFrame, end: pd.DataFrame) -> pd.DataFrame:
    scores = (stein.mean(skipna=False).abs() / stein.sem()).fillna(np.inf)
    staying = (start == end).mean()[start.nunique() > 1]
    rows = {
        "density": (scores.max(), scores.idxmax()) if len(scores) else (0.0, ""),
        "invariance": largest_score(dict(start), dict(end)),
        "movement": (staying.max(), staying.idxmax()),
    }
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="check"), ["score", "quantity"])
    return table.assign(passed=table["score"] < [LIMIT, LIMIT, _MAX_UNMOVED_SHARE])


def _columns(arrays: Mapping[str, np.ndarray], kept: np.ndarray) -> pd.DataFrame:
    """A table of the `kept` trials, with a column for each entry of each array."""
    by_entry = {name: values[kept].reshape(kept.sum(), -1).T for name, values in arrays.items()}
    return pd.DataFrame(
        {
            f"{name}[{at}]": one
            for name, entries in by_entry.items()
            for at, one in enumerate(entries)
        }
    )


def _tiny_panel(given: Part | Model | str, stationary: bool, n_regressors: int) -> Rows:
    """A panel of six units with missing rows, and a prior whose variances have light tails.

    Only outcomes are redrawn in a trial; the columns, lags included, stay fixed.
    """
    model = Model(parts=(given,)) if isinstance(given, Part) else as_model(given)
    if (
        not isinstance(model, Model)
        or model.family != "regression"
        or model.partition in ("table", "known", "kmeans")
        or model.membership_by
        or model.links is not None
        or model.switching
        or model.unit_effects == "flat"
    ):
        raise InputError(
            "joint_test needs one regression with proper priors, and with no known groups, "
            "membership, links or switching. Test your part as in bg.Model(parts=(part,))."
        )
    rng, n_periods = np.random.default_rng(0), 9 + model.lags
    x, y = rng.normal(size=(6, n_periods, n_regressors)), rng.normal(size=(6, n_periods))
    for period in range(1, n_periods):
        y[:, period] += 0.5 * y[:, period - 1] + np.arange(6) % 2 * 4 - 2
    y[::5, :2] = y[:, 4] = np.nan
    if link := link_of(model, np.ones(1)):
        y = link.observe(y / 3 + np.nan_to_num(link.latent(np.array(link.low)), neginf=0.0))
    series, prior = Series(y, x, np.arange(n_periods), 2), replace(PRIOR, stationary=stationary)
    prior = replace(prior, variance=(3, 0.6)) if link and link.is_count else prior
    target = (problem := build_problem(series, model, prior, keep_rows=True)).target

    def light_tailed(spread: Any) -> Any:
        if not isinstance(spread, Spread) or isinstance(spread, HalfCauchySpread):
            return spread
        value = np.minimum(spread.value, 0.3)
        return Spread(value, 8 + 0 * value, 7 * value + (value == 0), spread.learned)

    hyperprior = jax.tree.map(
        light_tailed, target.prior, is_leaf=lambda node: isinstance(node, Spread)
    )
    return Rows.of(target._replace(prior=hyperprior), problem)


def _simulate(key: Array, rows: Rows) -> tuple[State, Target]:
    """Draw a state from the prior, and a target whose outcomes are drawn given that state."""
    target = rows.target
    key_prior, key_labels, key_rows, key_traits = jax.random.split(key, 4)
    state, data = Layout(target, _N_COMPONENTS).draw(key_prior), target.data
    state = density_of(target).complete(key_labels, state, target, None)
    state, outcomes = rows.draw(key_rows, state)
    data = rows.with_outcomes(outcomes).data
    if (traits := data.traits) is not None:
        key_levels = jax.random.fold_in(key_traits, 1)
        noise = jax.random.normal(key_traits, traits.known.shape)
        numbers = state.own("trait_mean") + jnp.sqrt(state.own("trait_variance")) * noise
        # Continuous draws have no repeated values, so they need no jitter.
        drawn = traits._replace(numbers=traits.known * numbers, blur=0 * traits.blur)
        if n_levels := len(traits.levels):  # A binary first outcome is categorical.
            level = jax.random.categorical(key_levels, jnp.log(state.own("trait_odds")), 0)
            drawn = drawn._replace(levels=jax.nn.one_hot(level, n_levels, axis=0) * data.active)
        data = data._replace(traits=drawn)
    target = target._replace(data=data)
    for name, field in target.structure.fields().items():
        if field.is_latent and field.prior is None:
            state = state._replace(**{name: field.starting_value(target, _N_COMPONENTS)})
    return state, target


def _first_entries(values: Mapping[str, Any], state: State, template: Target) -> dict[str, Array]:
    """A few entries of each field, at the first unit's last row and in its group.

    They do not depend on how the groups are numbered.
    """
    row = np.flatnonzero(template.data.weight[:, 0])[-1]
    found = {}
    for name, value in values.items():
        columns = slice(None, None, 1 if len(jnp.atleast_1d(value)) <= 3 else 4)
        index = {"column": columns, "row": row, "unit": 0, "component": state.labels[0]}
        found[name] = jnp.ravel(value[tuple(index[axis] for axis in state.axes[name].split())])
    return found


def _statistics(state: State, target: Target, template: Target) -> dict[str, Array]:
    """The test functions whose distribution a sweep must preserve."""
    error = likelihood.scaled_error(state, target)
    found = {
        "n_groups": (state.sizes > 0).sum(),
        "errors": error.sum(),
        "squares": (error**2).sum(),
    }
    for part in all_of(target.structure.parts, MeanTerm):
        # A block that overfits the rows leaves too little residual along its own term.
        term = jnp.where(target.data.weight > 0, part.mean(state, target.data), 0.0)
        found[f"error along {part.name}"] = (error * term).sum() ** 2 / ((term**2).sum() + 1e-12)
    values = {name: getattr(state, name) for name in parameter_fields(target)}
    return _first_entries(values, state, template) | found


def _stein_terms(state: State, target: Target, template: Target) -> dict[str, Array]:
    r"""Terms :math:`f \, \partial \log p + f'`, whose mean is 0 by Stein's identity.

    Here :math:`f(x) = \sin(x + 1)`, for entries x of the unconstrained parameters.
    """

    def log_joint(position: dict[str, Any]) -> Array:
        parameters, log_jacobian = constrain(position, target)
        return log_density(parameters, target, state.labels) + log_jacobian

    position = unconstrain(parameters_of(state, target), target)
    position.pop("latent", None)  # Its density is truncated, so it is integrated out.

    slopes, parts = jax.grad(log_joint)(position), target.structure.parts
    # The identity does not hold for coefficients whose density a constraint truncates.
    names = [] if all_of(parts, Constraint) else ["common"]
    names += [name for part in parts for name in part.fields()]
    terms = {
        name: jnp.sin(position[name] + 1) * slopes[name] + jnp.cos(position[name] + 1)
        for name in names
        if name in position
    }
    return _first_entries(terms, state, template)
