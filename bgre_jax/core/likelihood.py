"""A row's mean, scale and latent variables, and each unit's likelihood in each group."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    cholesky,
    combine,
    cross,
    log_diagonal,
    materialize,
    solve,
    sum_over,
)
from bgre_jax._runtime.programs import available_devices
from bgre_jax._runtime.tracing import padded_size
from bgre_jax.core.data import Data
from bgre_jax.core.distributions import LOG_TWO_PI, NEVER, Field, Normal, Number
from bgre_jax.core.part import Part, having, owner
from bgre_jax.core.state import AnyTarget, State
from bgre_jax.core.target import Target

# --------------------------------------------------------------------------------------------------
# Passing over a large panel a few units at a time, so that intermediate arrays stay in cache.
#
# A computation is written once, as stages on a tile. A small panel is one tile, and each stage runs
# once. On a large one, each pass repeats the stages before it, which is faster than storing them.


Value = TypeVar("Value")
Other = TypeVar("Other")
Cut = Callable[[Any], Any]
"""Gives a tile's share of some arrays whose last axis is the unit."""

_TILE_CELLS = 8000
_LEAST_TILES = 4


def tile_width(n_rows: int) -> int:
    """The units in a tile. Rows that lie a power of two apart would evict each other."""
    return 16 * (max(_TILE_CELLS // n_rows // 16, 8) | 1)


def padded_rows(n_periods: int, n_units: int) -> int:
    """The length of the axis of rows, which is padded more finely in a large panel."""
    return padded_size(n_periods, 2, per_doubling=4 if n_units < 1000 else 16)


def padded_units(n_rows: int, n_units: int) -> int:
    """The length of the axis of units. Where padding costs more than compiling, there is little."""
    width = tile_width(n_rows)
    if n_units < _LEAST_TILES * width:
        size = padded_size(n_units, 16)
        return size if size % 128 else size + 8
    return width * padded_size(-(-n_units // width), 1, per_doubling=16)


@dataclass(frozen=True)
class Tiled(Generic[Value]):
    """A value for each of `count` tiles of `width` units, which `of` computes when it is needed."""

    of: Callable[[Cut], Value]
    count: int
    width: int

    def map(self, stage: Callable[[Value], Other]) -> "Tiled[Other]":
        """What a further stage makes of each tile's value."""
        if self.count > 1:
            return Tiled(lambda cut: stage(self.of(cut)), self.count, self.width)
        value = stage(self.of(_whole))
        return Tiled(lambda _: value, 1, self.width)

    def stored(self) -> "Tiled[Value]":
        """The same arrays by unit, computed once for many passes."""
        whole = self.join(_whole)
        return Tiled(lambda cut: cut(whole), self.count, self.width)

    def sum(self, stage: Callable[[Value], Other]) -> Other:
        """The sum over tiles of the arrays that `stage` gives."""
        return self.run(lambda value: (stage(value), None))[0]

    def join(self, stage: Callable[[Value], Other]) -> Other:
        """The arrays by unit that `stage` gives, for all units."""
        return self.run(lambda value: (None, stage(value)))[1]

    def run(self, stage: Callable[..., tuple[Any, Any]], *by_unit: Any) -> tuple[Any, Any]:
        """One pass. `stage` also takes its share of `by_unit`. It gives what to sum and to join."""
        if self.count == 1:
            return stage(self.of(_whole), *by_unit)

        @jax.jit
        def on_tile(start: Array) -> tuple[Any, Any]:
            def cut(arrays: Any) -> Any:
                return jax.tree.map(
                    lambda x: jax.lax.dynamic_slice_in_dim(x, start, self.width, -1), arrays
                )

            return stage(self.of(cut), *cut(by_unit))

        def visit(index: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
            start = jnp.uint32(index * self.width)
            sums, parts = on_tile(start)
            return jax.tree.map(jnp.add, so_far[0], sums), jax.tree.map(
                lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, start, -1),
                so_far[1],
                parts,
            )

        sums, parts = jax.eval_shape(on_tile, jnp.uint32(0))
        size = self.count * self.width
        joined = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), parts)
        return jax.lax.fori_loop(0, self.count, visit, (jax.tree.map(jnp.zeros_like, sums), joined))


def in_tiles(of: Callable[[Cut], Value], n_rows: int, n_units: int) -> Tiled[Value]:
    """What `of` takes from a panel of this shape. It has several tiles only by `padded_units`."""
    width = tile_width(n_rows)
    # An accelerator does best with all units at once.
    if n_units % width or available_devices()[0].platform != "cpu":
        width = n_units
    return Tiled(of, n_units // width, width)


def tiled(stage: Callable[[State, Any], Value], state: State, target: AnyTarget) -> Tiled[Value]:
    """The first stage, which sees the state and the target with only a tile's units."""
    tiles = in_tiles(partial(restricted, state, target), *target.data.outcome.shape)
    return tiles.map(lambda tile: stage(*tile))


def restricted(state: State, target: Any, cut: Cut) -> tuple[State, Any]:
    """The state and the target with some of the units. The data say what is `not_by_unit`."""
    shared = {name: getattr(target.data, name) for name in target.data.not_by_unit}
    data = cut(target.data._replace(**dict.fromkeys(shared)))._replace(**shared)
    return state._replace(**cut(state.along("unit"))), target._replace(data=data)


def _whole(arrays: Value) -> Value:
    return arrays


# --------------------------------------------------------------------------------------------------
# A row's mean, scale and latent variables, and each unit's likelihood in each group.


# --------------------------------------------------------------------------------------------------
# A row's mean, scale and latent variables, and each unit's likelihood in each group.


def row_mean(
    state: State, data: Data, parts: Sequence[Part], without: Collection[str] = ()
) -> Array:
    """(R, N) The mean of each row: the one place where it is written.

    `without` leaves out some of ``"common"``, ``"group"``, ``"unit"`` and the parts, by name.
    """
    terms: dict[str, Callable[[], Number]] = {
        "common": lambda: combine(data.common, state.common),
        **{part.name: functools.partial(part.mean, state, data) for part in parts},
        "group": lambda: combine(data.grouped, materialize(state.own("group"))),
        "unit": lambda: combine(data.unit, state.unit),
    }
    return jnp.asarray(sum(term() for name, term in terms.items() if name not in without))


def inverse_scale(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """(R, N) One over each row's error scale, and 0 for a row that does not count."""
    by_group = state._replace(variance=jax.lax.rsqrt(state.variance)).own("variance")
    return _relative_inverse_scale(state, data, parts) * materialize(by_group)


def _relative_inverse_scale(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """The group's error scale over the row's."""
    ratio = jnp.ones(()) if data.weight is None else jnp.asarray(data.weight)
    for part in having(parts, "log_variance"):
        factor = jnp.exp(-part.log_variance(state, data) / 2)
        ratio *= factor if factor.ndim == 2 else materialize(factor)
    return ratio


def total_log_variance(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """(N,) What the parts add to the log variance, summed over each unit's observations."""
    total = jnp.zeros(len(data.n_rows))
    for part in having(parts, "log_variance"):
        added = part.log_variance(state, data)
        total += (data.weight * added).sum(0) if added.ndim == 2 else data.n_rows * added
    return total


def residual(state: State, target: Target, without: Collection[str] = ()) -> Array:
    """(R, N) The outcome, or the latent one if the state has that, less its `row_mean`."""
    mean = row_mean(state, target.data, target.structure.parts, without)
    return jnp.subtract(target.data.outcome if state.latent is None else state.latent, mean)


def scaled_error(state: State, target: Target) -> Array:
    """(R, N) The error over its scale."""
    inverse = inverse_scale(state, target.data, target.structure.parts)
    return inverse * materialize(residual(state, target))


def offset(state: State, target: Target) -> Number:
    """(R, N) The part of a standardised error that a latent variable explains."""
    if not (part := owner(target.structure.parts, "offset")):
        return 0.0
    name, _, column = part.offset(state, target.data)
    return getattr(state, name) * column


def whitener(state: State, target: Target) -> Number:
    """(R, N) What gives a standardised error, less its offset, a variance of 1."""
    part = owner(target.structure.parts, "weight")
    return jnp.sqrt(part.weight(state)) if part else 1.0


def row_squares(error: Array, state: State, target: Target) -> Array:
    """(R, N) The sum of the `n_squares` squares that a row's weight scales."""
    squares = (error - offset(state, target)) ** 2
    part = owner(target.structure.parts, "offset")
    return squares + part.offset(state, target.data).column ** 2 if part else squares


def n_squares(target: Target) -> int:
    """The latent normal terms in a row: its noise, and that of any offset."""
    return 1 + len(having(target.structure.parts, "offset"))


def unit_squares(state: State, target: Target) -> tuple[Array, Values]:
    """(N,) Each unit's sum of squared standard normal terms that its scale divides, and count."""

    def of_tile(state: State, target: Target) -> Array:
        error = scaled_error(state, target)
        if part := owner(target.structure.parts, "weight"):
            return combine(row_squares(error, state, target), part.weight(state))
        return combine(error, error)

    return tiled(of_tile, state, target).join(materialize), n_squares(target) * target.data.n_rows


def rescaled(state: State, target: Target, ratio: Values) -> State:
    """The state with any offsets as they were, after the scales were divided by (N,) ratios."""
    part = owner(target.structure.parts, "offset")
    return part.rescaled(state, ratio) if part else state


def margin(state: State, target: Target) -> Array:
    """(K,) or (1,) The least of the parts' margins. There must be one."""
    found = (part.margin(state, target.prior) for part in having(target.structure.parts, "margin"))
    return functools.reduce(jnp.minimum, found)


def log_allowed(state: State, target: Target) -> Number:
    """(N,) 0 if a unit's group has coefficients that the parts allow."""
    if not having(target.structure.parts, "margin"):
        return 0.0
    logs = jnp.where(margin(state, target) > 0, 0.0, NEVER)
    return logs if len(logs) == 1 else logs[state.labels]


def log_traits(state: State, target: Target) -> Number:
    """(N,) The log density of what is fixed within each unit, in its group."""
    part = owner(target.structure.parts, "log_traits")
    return part.log_traits(state, target.data) if part else 0.0


def log_odds_of_traits(members: Values, second: Array, state: State, target: Target) -> Number:
    """What the traits add to the log odds of a group's (N,) `members` being two groups."""
    if not (part := owner(target.structure.parts, "log_traits")):
        return 0.0
    sets = materialize(jnp.stack([members & ~second, second, members]))
    first, other, whole = part.log_trait_evidence(
        sets, part.heeded(state, target.data), target.prior
    )
    return first + other - whole


class UnitFit(NamedTuple):
    """Each unit's regression of some whitened columns on its own, under their normal prior.

    Attributes
    ----------
    coefficients : (r, d, N)
    factor : (r, r, N)
        The Cholesky factor of the coefficients' precision.
    rows : (d, R + r, N)
        The residuals, then the prior's. These rows are independent with unit variance once the
        unit's coefficients are integrated out.
    """

    coefficients: Array
    factor: Array
    rows: Array


def fit_units(own: Array, columns: Array, prior_variance: Values) -> UnitFit:
    """Regress (d, R, N) columns on each unit's (r, R, N) own columns."""
    information = cross(own, own)
    precision = 1 / prior_variance[:, None]
    # A flat prior gives a padded unit no distribution at all: any proper one will do.
    unseen = (precision == 0) & (jnp.diagonal(information, axis1=0, axis2=1).T == 0)
    factor = cholesky(add_diagonal(information, precision + unseen))
    coefficients = solve(factor, cross(own, columns))
    residuals = columns - combine(own[:, None], coefficients[:, :, None])
    prior_rows = coefficients.swapaxes(0, 1) * jnp.sqrt(precision)
    return UnitFit(coefficients, factor, jnp.concatenate([residuals, prior_rows], axis=1))


def fit_own_columns(error: Array, inverse: Array, state: State, target: Target) -> UnitFit:
    """Regress (R, N) errors that still hold the units' terms, given their inverse scales."""
    latent = whitener(state, target)
    noise = (error * inverse - offset(state, target)) * latent
    return fit_units(target.data.unit * inverse * latent, noise[None], state.unit_variance)


ComponentLikelihood = Callable[[Mapping[str, Values]], Array]
"""From k groups' `component_parameters` to each unit's (k, N) log likelihood."""


def component_parameters(state: State, target: Target) -> dict[str, Values]:
    """The fields that tell one group from another."""
    fields = target.structure.fields()
    return {name: values for name, values in state.along("component").items() if name in fields}


def component_likelihood(
    state: State, target: Target, *, with_traits: bool = True
) -> ComponentLikelihood:
    """The log likelihood of each unit in any groups, up to a constant for each unit.

    One kind of latent variable is integrated out, and the others are conditioned on: the unit's
    coefficients if it has any, and else the scales of the first part that can.
    """
    data, parts = target.data, target.structure.parts
    marginal, conditioned = _integrated(target)
    by_group = {"group", *(part.name for part in having(parts, "path_prior"))}
    others = {"common", "unit", *(part.name for part in parts)} - by_group
    relative = _relative_inverse_scale(state, data, conditioned)
    relative, shared = materialize((relative, residual(state, target, {"unit", *by_group})))

    def in_component(parameters: Mapping[str, Values]) -> Array:
        component = state._replace(**{name: one[..., None] for name, one in parameters.items()})
        inverse = relative * materialize(jax.lax.rsqrt(parameters["variance"]))
        error = shared - row_mean(component, data, parts, without=others)
        if len(data.unit):
            fit = fit_own_columns(error, inverse, state, target)
            kernel = -combine(fit.rows[0], fit.rows[0]) / 2 - log_diagonal(fit.factor)
        elif marginal:
            squares = row_squares(error * inverse, state, target)
            kernel = marginal.log_marginal(squares, n_squares(target), state, data)
        else:
            noise = error * inverse
            kernel = -materialize(combine(noise, noise)) / 2
        kernel += log_allowed(component, target) + (
            log_traits(component, target) if with_traits else 0.0
        )
        return kernel - data.n_rows * materialize(jnp.log(parameters["variance"]) / 2)

    return jax.vmap(in_component, in_axes=-1)


def omitted_log_likelihood(state: State, target: Target) -> Array:
    """The total that `component_likelihood` leaves out, but for a constant that the data fix."""
    data, (marginal, conditioned) = target.data, _integrated(target)
    total = -total_log_variance(state, data, conditioned).sum() / 2
    if marginal:
        return total + marginal.log_constant(n_squares(target), state, data)
    variance = jnp.where(jnp.isinf(state.unit_variance), 1.0, state.unit_variance)
    total -= len(data.active) * jnp.log(variance).sum() / 2
    if part := owner(conditioned, "weight"):
        total += (data.weight * jnp.log(part.weight(state))).sum() / 2
    return total


def _integrated(target: Target) -> tuple[Part | None, list[Part]]:
    """The part whose scales the label step integrates out, and the others."""
    parts = target.structure.parts
    marginal = None if len(target.data.unit) else owner(parts, "log_marginal")
    return marginal, [part for part in parts if part is not marginal]


# --------------------------------------------------------------------------------------------------
# The log likelihood of a state, and the map from unbounded numbers to its fields.


def log_likelihood(state: State, target: Target) -> Array:
    """(N,) Each unit's, with the rows' latent variables integrated out unless the state has any."""
    data, parts = target.data, target.structure.parts
    error, shaping = scaled_error(state, target), having(parts, "log_error")
    rest = log_traits(state, target) + log_allowed(state, target)
    if (part := owner(parts, "log_rows")) and state.latent is None:
        inverse = inverse_scale(state, data, parts)
        return sum_over(part.log_rows(error, inverse, data), 0) + rest
    if shaping and not state.along("row", "unit"):
        rows = shaping[-1].log_error(error, state)
    else:
        distribution = Normal(offset(state, target), whitener(state, target) ** -2)
        rows = distribution.log_density(error)
    # A row may stand for several observations, so their constants are counted apart.
    constants = data.n_rows * (jnp.log(state.own("variance")) + LOG_TWO_PI)
    constants += total_log_variance(state, data, parts)
    return (data.weight * (rows + LOG_TWO_PI / 2)).sum(0) - constants / 2 + rest


class Bounds(NamedTuple):
    """The support of a field, and the map to it from the whole line."""

    low: Number
    high: float

    @classmethod
    def of(cls, field: Field, target: Target) -> "Bounds":
        """A field's bounds."""
        return cls(*field.bounds(target))

    def forward(self, x: Values) -> tuple[Values, Array]:
        """The bounded value, and the log Jacobian."""
        if math.isfinite(self.high):
            logs = jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x) + jnp.log(self.high - self.low)
            return self.low + (self.high - self.low) * jax.nn.sigmoid(x), logs.sum()
        return (x, jnp.zeros(())) if self._is_whole else (self.low + jnp.exp(x), jnp.sum(x))

    def inverse(self, y: Values) -> Values:
        """The unbounded value."""
        if math.isfinite(self.high):
            return jnp.log((y - self.low) / (self.high - y))
        return y if self._is_whole else jnp.log(y - self.low)

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.low, float) and math.isinf(self.low)


def bounded(
    position: Mapping[str, Values], bounds: Mapping[str, Bounds]
) -> tuple[dict[str, Values], Array]:
    """Unbounded numbers moved into their bounds, and the log Jacobian."""
    moved = {name: bounds[name].forward(x) for name, x in position.items()}
    log_jacobian = sum((log for _, log in moved.values()), jnp.zeros(()))
    return {name: value for name, (value, _) in moved.items()}, log_jacobian
