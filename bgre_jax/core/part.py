"""What a term of the regression is."""

import enum
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.random import Key, Noise
from bgre_jax.core.data import Data, Hyperprior, Spread
from bgre_jax.core.distributions import Field, Number, PathPrior
from bgre_jax.core.state import AnyTarget, Block, State
from bgre_jax.core.terms import Context, Memory, Term


class Stage(enum.Enum):
    """Where in the sweep a part's block goes."""

    COEFFICIENTS_OUT = "before the coefficients, with the leading ones integrated out"
    COMPLETE = "after the coefficients, where no parameter is stale"
    COMPONENTS = "before the labels, to redraw what the moves of whole groups integrated out"
    WEIGHTS_OUT = "after the labels, with the rows' weights integrated out"
    SCALES = "after the labels, to redraw the scales that those integrated out"


class Step(NamedTuple):
    """A field by row moves on to ``link * value + Normal(0, variance)``."""

    link: Number
    variance: Number


class Offset(NamedTuple):
    """A part of the standardised error: a field with a normal prior around 0, times a column."""

    field: str
    sd: float
    column: Values


class Evidence(NamedTuple):
    """A variance's prior, and the count and sum of the squares that it governs."""

    spread: Spread
    n_terms: Number
    squares: Number


class Part:
    """A term of the regression: a frozen dataclass that subclasses this, and overrides what it has.

    Most terms need only `columns` and `terms`, if they are linear in their coefficients, or else
    `fields` and `mean`. `margin` holds coefficients to a region. Other methods may read the
    part's own fields, and no others.

    Attributes
    ----------
    is_linear
        Whether errors stay normal and the outcome linear in its past, with any field by row added
        to the mean as it is. Forecasts are then exact, and otherwise come from simulated paths.
    reads_rows
        Whether its fields need each row as it is, and not only a unit's sums of squares.
    overlaps_lags
        Whether its columns can stand in for the lags, so that ``rho`` has no meaning alone.
    shape
        Its fields that `bgre_jax.forecasting.Mixture` takes as the shape of the errors.
    fixes_variance
        Whether the errors' variance is 1.
    cost
        Roughly what it adds to a sweep: seconds, and nanoseconds a row.
    """

    is_linear: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = True
    overlaps_lags: ClassVar[bool] = False
    shape: ClassVar[tuple[str, ...]] = ()
    fixes_variance = False
    cost: ClassVar[tuple[float, float]] = 0.0, 0.0

    @property
    def name(self) -> str:
        """Its key in ``data.own``, ``prior.own`` and ``memory.own``."""
        return type(self).__name__.lower()

    def check(self, model: Any) -> None:
        """Raise `InputError` if a `Model`'s other options do not suit it."""

    # Columns.

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        """Raw columns by name, from the past, the period's regressors and its calendar step."""
        return {}

    def first_memory(self, outcome: Array, regressors: Array) -> Any:
        """What it knows of the units at first, given the panel as (T, N) and (p, T, N) arrays."""

    def remember(self, memory: Memory, outcome: Array, step: Array) -> Any:
        """The same after a period's outcome, which may be NaN."""
        return memory.own[self.name]

    def terms(self, context: Context) -> Mapping[str, list[Term]]:
        """Its columns by scope: ``"common"``, ``"grouped"``, ``"unit"``, or ``"own"``.

        The sampler draws the coefficients of the first three. The last go to ``data.own``, and
        the part's fields are left out if that list is empty.
        """
        return {}

    # Parameters.

    def constants(self, context: Context, data: Data) -> Any:
        """Arrays that its priors take from the panel."""

    def fields(self) -> dict[str, Field]:
        """Its parameters, each after those that its prior reads."""
        return {}

    def blocks(self) -> dict[str, tuple[Stage, Block]] | None:
        """Its Gibbs blocks by name. With None, `default_block` moves its fields."""

    def redraw(self) -> Block | None:
        """A block for its fields by unit given all others, which also serves new units.

        With None, Metropolis steps move each unit's apart.
        """

    def evidence(self, state: State, data: Data, prior: Hyperprior) -> dict[str, Evidence]:
        """Its variances that are drawn with those of the base measure."""
        return {}

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        """Its rows in a summary, given the outcome's scale and the names of its own columns.

        The draws are NumPy's arrays, or in a NumPyro model JAX's.
        """
        fields = self.fields().items()
        return {
            name: getattr(draws, name)
            for name, one in fields
            if not one.axes and one.prior is not None
        }

    def margin(self, state: State, prior: Hyperprior) -> Array:
        """(K,) or (1,) Positive where a group's coefficients are allowed, with a slope at the edge.

        It may read ``state.common`` and ``state.group``.
        """
        raise NotImplementedError

    def enter(self, state: State, prior: Hyperprior) -> State:
        """A chain's first state, moved to where its `margin` is positive."""
        return state

    # A row.

    def mean(self, state: State, data: Data) -> Number:
        """What it adds to the (R, N) means."""
        return 0.0

    def log_variance(self, state: State, data: Data) -> Values:
        """What it adds to the log variances: (R, N) by row, or (N,) by unit."""
        return jnp.zeros(())

    def motion(self, state: State, gap: Array) -> dict[str, Step]:
        """How its fields by row move over `gap` periods. Those left out are carried forward."""
        return {}

    # The following belong to at most one part of a model each.

    def path_prior(self, state: State, data: Data, prior: Hyperprior) -> PathPrior:
        """The prior of the field ``path``, which is integrated out with the coefficients."""
        raise NotImplementedError

    def weight(self, state: State) -> Values:
        """(R, N) The latent precisions of the standardised errors."""
        raise NotImplementedError

    def offset(self, state: State, data: Data) -> Offset:
        """The latent mean of the standardised errors. Its column has the errors' precision."""
        raise NotImplementedError

    def rescaled(self, state: State, ratio: Values) -> State:
        """The same offsets in the outcome's units, after the scales were divided by (N,) ratios."""
        raise NotImplementedError

    def log_traits(self, state: State, data: Data) -> Array:
        """(N,) The log density of what is fixed within each unit, under its fields by component."""
        raise NotImplementedError

    def heeded(self, state: State, data: Data) -> Data:
        """The data with only the traits that now bear on the groups."""
        return data

    def log_trait_evidence(self, members: Array, data: Data, prior: Hyperprior) -> Array:
        """(G,) The same for each of (G, N) sets of units, with those fields integrated out."""
        raise NotImplementedError

    def draw_components(self, rng_key: Key, state: State, target: AnyTarget) -> dict[str, Array]:
        """Those fields in every component, given the labels."""
        raise NotImplementedError

    def log_rows(self, error: Array, inverse: Array, data: Data) -> Array:
        """(R, N) The log likelihood with ``latent`` integrated out, from scaled errors."""
        raise NotImplementedError

    # Latent scales, integrated out.

    def log_marginal(self, squares: Array, n_terms: int, state: State, data: Data) -> Array:
        """(N,) The log kernel of (R, N) sums of `n_terms` squares, without its scales."""
        raise NotImplementedError

    def log_constant(self, n_terms: int, state: State, data: Data) -> Array:
        """What `log_marginal` leaves out, in all."""
        raise NotImplementedError

    def log_error(self, error: Array, state: State) -> Array:
        """The log density of standardised errors, with it and earlier parts integrated out."""
        raise NotImplementedError

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        """Give one unit's (H, S) simulated errors its shape. Later parts do so first."""
        return error


def has_fields(part: Part, axes: str) -> bool:
    """Whether a part has a field whose axes, but for any columns, are these."""
    return any(one.axes.removeprefix("column").strip() == axes for one in part.fields().values())


def having(parts: Iterable[Part], method: str) -> list[Part]:
    """The parts that override a method."""
    return [part for part in parts if getattr(type(part), method) is not getattr(Part, method)]


def owner(parts: Iterable[Part], method: str) -> Part | None:
    """The first part that overrides a method."""
    return next(iter(having(parts, method)), None)
