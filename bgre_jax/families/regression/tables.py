"""The regression's draws by row, by unit and by group, in the data's units.

`unit_draws` gathers what some units need from the stored draws, and `row_distributions` evaluates
their rows' locations and scales. The functions after those implement the tables of `Family`.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from bgre_jax._runtime.programs import LIGHT_COMPILATION, block_values, program
from bgre_jax._runtime.tracing import as_array, is_traced, namespace, padded_size
from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.design import Design
from bgre_jax.core.likelihood import inverse_scale, row_mean
from bgre_jax.core.part import Part, one_of, with_group_parameters
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure
from bgre_jax.core.tiles import padded_rows
from bgre_jax.families import base
from bgre_jax.families.base import FittedRows, Groups, Parameters
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.models.density import named_values, part_values, slope_draws
from bgre_jax.models.problem import usable_rows
from bgre_jax.models.series import Series, columns_of
from bgre_jax.parts.controls import Controls, lag_name

Posterior: TypeAlias = base.Posterior[Structure, Design, Hyperprior]


def unit_draws(
    states: State,
    parts: Sequence[Part],
    units: np.ndarray,
    periods: np.ndarray,
    labels: np.ndarray | None = None,
) -> State:
    """Gather from S complete states the fields that M `units` need, in some fitted `periods`.

    A field by component becomes one by unit, holding the value of each unit's group. (S, M)
    `labels` place the units in other components than their own.
    """
    components = states.labels.take(units, 1) if labels is None else labels
    labels = namespace(components).asarray(components, np.int32)
    names = ["common", "group", "unit", "variance"]
    names += [name for part in parts for name in part.fields()]
    values, axes = {"labels": labels}, states.axes
    for name in names:
        if axes.get(name, "row unit") == "row unit":
            continue
        found, own = as_array(getattr(states, name)), axes[name].split()
        if "row" in own:
            found = found.take(periods, own.index("row") - len(own))
        if "component" in own:
            starts = np.arange(0, found.size, found.shape[-1]).reshape(*found.shape[:-1], 1)
            found = found.take(starts + labels.reshape(len(labels), *[1] * (found.ndim - 2), -1))
        values[name] = found.take(units, -1) if "unit" in own else found
    return State.of(values, {name: axes[name].replace("component", "unit") for name in values})


def shape_of(states: State, parts: Sequence[Part]) -> dict[str, np.ndarray]:
    """The arguments of `Mixture` that give the errors their shape, in each draw."""
    return {name: getattr(states, name) for part in parts for name in part.shape}


def row_distribution(state: State, data: Data, parts: Sequence[Part]) -> tuple[Array, Array]:
    """(R, M) The location and scale of some rows in one draw."""
    mean, inverse = row_mean(state, data, parts), inverse_scale(state, data, parts)
    return tuple(jax.numpy.broadcast_arrays(mean, 1 / inverse))  # type: ignore[return-value]


@program(static=["parts"], cpu_options=LIGHT_COMPILATION)
def row_distributions(draws: State, data: Data, *, parts: tuple[Part, ...]) -> tuple[Array, Array]:
    """(S, R, M) The `row_distribution` in each of some `unit_draws`."""
    return jax.vmap(lambda state: row_distribution(state, data, parts))(draws)


_VALUES_AT_ONCE, _DRAWS_AT_ONCE = 2**22, 32


def fitted_rows(posterior: Posterior, series: Series, states: State) -> Iterator[FittedRows]:
    """The distribution of each fitted row in each of some draws, in batches of units."""
    design, parts, n_draws = posterior.design, posterior.structure.row_parts, len(states.clock)
    raw, _ = columns_of(series, design)
    in_fit, periods = np.isin(series.steps, design.steps), np.arange(len(design.steps))
    raw, outcome = raw[:, in_fit], series.y.T[in_fit]
    usable, weight = usable_rows(raw, outcome, design.past).T, np.full(n_draws, 1 / n_draws)
    periods = np.resize(periods, padded_rows(len(periods), len(posterior.units)))
    for units in _batches(posterior, n_draws):
        padded, (unit, period) = _padded(units), np.nonzero(usable[units])
        data = design.columns(raw[:, periods][..., padded], periods)
        draws = unit_draws(states, parts, padded, periods)
        distributions = distributions_in_chunks(draws, data, parts)
        mean, scale = (design.scale * values[:, period, unit].T for values in distributions)
        mean += design.location + design.scale * design.centre[period, None]
        distribution = Mixture(weight, mean, scale, link=design.link, **shape_of(states, parts))
        unit, steps = units[unit], design.steps[period]
        yield FittedRows(posterior.units[unit], steps, outcome[period, unit], distribution)


def parameters(posterior: Posterior, regressors: list[str]) -> Parameters:
    """The rows of the summary. Rows from a user's parts are also checked for convergence."""
    structure, design, prior, units, draws = posterior
    values, names = named_values(
        structure, design, prior, draws.states, draws.unit_means["unit"], len(units), regressors
    )
    rows: list[str] = []
    for part in structure.parts:
        if not part.__module__.startswith("bgre_jax."):
            rows += part_values(part, design, prior, draws.states, regressors)
    past, used = design.past, {design.past.names[source] for source in design.common.source}
    slopes = enumerate(zip(names[past.lags :], regressors, strict=True))
    delayed = tuple((name, f"lag({term})") for at, (name, term) in slopes if lag_name(at) in used)
    return Parameters(
        values, names, past.overlaps_lags, past.lags, watched=(*rows,), delayed=delayed
    )


def group_parameters(
    posterior: Posterior, groups: Groups, regressors: list[str]
) -> dict[str, np.ndarray]:
    """(S, G) Each group's effect and error sd, and its other parameters that differ by group."""
    design, (states, _, matches) = posterior.design, groups
    varying = with_group_parameters(posterior.structure.parts)
    own = unit_draws(states, varying, np.zeros(0, int), np.zeros(1, int), matches)
    nothing = {scope: np.zeros(len(getattr(design, scope).source)) for scope in ("common", "unit")}
    slopes = slope_draws(design, group=np.swapaxes(own.group, 0, 1), **nothing)
    named = zip(parameters(posterior, regressors).coefficients, slopes, strict=True)
    scalars = [name for name in own if states.axes[name] == "component"]
    return {
        "effect": group_effects(posterior, groups).mean(2),
        "sigma": np.sqrt(own.variance) * design.scale,
        **{name: values for name, values in named if np.ndim(values)},
        **{name: own[name] for name in scalars if name != "variance"},
    }


def group_effects(posterior: Posterior, groups: Groups) -> np.ndarray:
    """(S, G, T) Each group's effect, plus the period's shock and its members' mean flat effect."""
    (states, members, matches), scale = groups, posterior.design.scale
    no_units = {name: np.zeros_like(one[..., :1]) for name, one in states.along("unit").items()}
    some = _padded(np.arange(n_groups := matches.shape[1]))
    effects = _intercepts(posterior, states._replace(**no_units), 0 * some, labels=matches[:, some])
    effects = effects[..., :n_groups].swapaxes(1, 2)
    if np.isinf(posterior.prior.unit.value[:1]).any():
        flat = groups.member_means(np.asarray(states.unit[:, 0, : len(members)]))
        effects = effects + scale * flat[..., None]
    return effects


def unit_coefficients(posterior: Posterior, states: State, units: np.ndarray) -> np.ndarray:
    """(S, n, terms) Some units' intercepts in the last period, then their lags and slopes."""
    own = unit_draws(states, (), units, np.zeros(0, int))
    group, unit = np.swapaxes(own.group, 0, 1), np.swapaxes(own.unit, 0, 1)
    common = np.transpose(own.common)[..., None]
    slopes = slope_draws(posterior.design, common=common, group=group, unit=unit)
    if part := one_of(posterior.structure.parts, Controls):
        for at, gain in part.size_effects(posterior.design, posterior.prior, own.common, units):
            slopes[at] = slopes[at] + gain
    intercept = _intercepts(posterior, states, _padded(units), slice(-1, None))[:, 0, : len(units)]
    return np.stack(np.broadcast_arrays(intercept, *slopes), -1)


def mean_effects(posterior: Posterior, states: State) -> np.ndarray:
    """(T,) The posterior mean of the units' mean intercept, in each fitted period."""
    totals = (
        _intercepts(posterior, states, _padded(units))[..., : len(units)].sum(2).mean(0)
        for units in _batches(posterior, len(states.clock))
    )
    return functools.reduce(operator.add, totals) / len(posterior.units)


def _intercepts(
    posterior: Posterior,
    states: State,
    units: np.ndarray,
    span: slice = slice(None),
    labels: np.ndarray | None = None,
) -> np.ndarray:
    """(S, T, M) The mean of some units' rows where the lags and regressors are 0."""
    design, parts = posterior.design, posterior.structure.row_parts
    periods = np.arange(len(design.steps))[span]
    draws = unit_draws(states, parts, units, periods, labels)
    mean = distributions_in_chunks(draws, at_zero(design, periods), parts)[0]
    return design.location + design.scale * (design.centre[periods, None] + mean)


def distributions_in_chunks(draws: State, data: Data, parts: tuple[Part, ...]) -> np.ndarray:
    """(2, S, R, M) The `row_distributions`, in chunks of one size so as to compile only once."""
    if is_traced(draws):
        return jax.numpy.stack(row_distributions(draws, data, parts=parts))  # type: ignore[return-value]
    n_draws = len(draws.labels)
    order = np.resize(np.arange(n_draws), (-(-n_draws // _DRAWS_AT_ONCE), _DRAWS_AT_ONCE))
    chunks = (jax.tree.map(operator.itemgetter(some), draws) for some in order)
    found = [row_distributions(one, data, parts=parts) for one in chunks]
    return np.concatenate(found, 1)[:, :n_draws]


def at_zero(design: Design, periods: np.ndarray) -> Data:
    """The columns with the outcome's past and the regressors at 0, and others at their centres."""
    past = design.past
    raw = np.full((len(past.names), len(periods), 1), np.nan)
    raw[0], raw[1 : past.n_basic] = 1.0, 0.0
    levels = [at for at, name in enumerate(past.names) if 0 < at <= past.lags or name == "initial"]
    is_level = np.isin(np.arange(len(raw)), levels)[:, None, None]
    raw = namespace(design).where(is_level, -design.location / design.scale, raw)
    return Data(**design.map(lambda one: one.of(raw, periods) * np.isinf(one.high)[:, None, None]))


def _batches(posterior: Posterior, n_draws: int) -> list[np.ndarray]:
    """Split the fitted units into batches that fit easily in memory."""
    size = max(block_values(_VALUES_AT_ONCE) // (n_draws * len(posterior.design.steps)), 1)
    return np.split(np.arange(len(posterior.units)), range(size, len(posterior.units), size))


def _padded(units: np.ndarray) -> np.ndarray:
    """The units, repeated to one of a few sizes, so that few programs are compiled."""
    return np.resize(units, padded_size(len(units), 16, per_doubling=2))
