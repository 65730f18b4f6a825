"""The interface of a part: one optional piece of the regression, such as heavy tails or a season.

Every part subclasses `Part`, which declares its parameters and Gibbs blocks. What a part does to
the model is told by the small protocols below. It takes on a role by defining that protocol's
methods, and the likelihood, the sampler and the forecasts find it with `all_of` or `one_of`.
"""

import enum
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.random import Key, Noise
from bgre_jax.core.data import Data, Hyperprior, Spread
from bgre_jax.core.distributions import Field, Number, PathPrior
from bgre_jax.core.state import AnyTarget, Block, State
from bgre_jax.core.terms import Context, Memory, Term


class Stage(enum.Enum):
    """Where in the sweep a part's block goes.

    Examples
    --------
    >>> bg.parts.Stage.COMPLETE.value
    'after the coefficients, where no parameter is stale'
    """

    COEFFICIENTS_OUT = "before the coefficients, with the leading ones integrated out"
    COMPLETE = "after the coefficients, where no parameter is stale"
    COMPONENTS = "before the labels, to redraw what the moves of whole groups integrated out"
    WEIGHTS_OUT = "after the labels, with the rows' weights integrated out"
    SCALES = "after the labels, to redraw the scales that those integrated out"


class Step(NamedTuple):
    """One transition of a field by period: to ``link * value + Normal(0, variance)``.

    Examples
    --------
    >>> random_walk = bg.parts.Step(link=1.0, variance=0.1)
    """

    link: Number
    variance: Number


class Part:
    """The base class of the regression's optional pieces. A subclass is a frozen dataclass.

    A term that is linear in its coefficients needs only `terms`, and ``columns`` if it is made from
    the past (`PastColumns`). Any other needs `fields`, with ``mean`` (`MeanTerm`) or
    ``log_variance`` (`VarianceTerm`). A `Constraint` holds the coefficients to a region. A part may
    read its own fields of the state, and no others.

    Attributes
    ----------
    is_linear
        Whether the errors stay normal and the outcome linear in its past, with any field by period
        added to the mean as it is. Forecasts are then exact, and otherwise they are simulated.
    reads_rows
        Whether it needs each row as observed, and not only a unit's sums of squares.
    overlaps_lags
        Whether its columns can stand in for the lags, so that ``rho`` has no meaning alone.
    shape
        Its fields that `bgre_jax.forecasting.Mixture` takes as the shape of the errors.
    fixes_variance
        Whether it fixes the variance of the errors at 1, as a probit does.
    cost
        Roughly what it adds to a sweep: seconds, and nanoseconds a row.

    Examples
    --------
    A response to the last outcome that levels off, with a strength of its own in each group:

    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Response(bg.parts.Part):
    ...     def terms(self, context):
    ...         return {"own": [bg.parts.Term("lag 1")]}
    ...
    ...     def fields(self):
    ...         return {"strength": bg.parts.Field(bg.parts.Normal(0.0, 1.0), axes="component")}
    ...
    ...     def mean(self, state, data):
    ...         return state.own("strength") * jnp.tanh(data.own[self.name][0])
    >>> bg.Model(parts=(Response(),))
    Model(parts=(Response(),))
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
        """Raise `InputError` if a `Model`'s other options do not suit the part."""

    def terms(self, context: Context) -> Mapping[str, list[Term]]:
        """Its columns by scope: ``"common"``, ``"grouped"``, ``"unit"`` or ``"own"``.

        The sampler draws the coefficients of the first three. The last go to ``data.own``, and
        the part's fields are left out if that list is empty.
        """
        return {}

    def first_memory(self, outcome: Array, regressors: Array) -> Any:
        """What it keeps in ``memory.own`` at first, given the (T, N) and (p, T, N) panel."""

    def remember(self, memory: Memory, outcome: Array, step: Array) -> Any:
        """Its entry of ``memory.own`` after a period's outcome, which may be NaN."""
        return memory.own[self.name]

    def constants(self, context: Context, data: Data) -> Any:
        """Any arrays that its priors take from the panel. They go to ``prior.own``."""

    def fields(self) -> dict[str, Field]:
        """Its parameters, each after those on which its prior depends."""
        return {}

    def enter(self, state: State, prior: Hyperprior) -> State:
        """A chain's first state, moved if need be to one that the part allows."""
        return state

    def blocks(self) -> dict[str, tuple[Stage, Block]] | None:
        """Its Gibbs blocks by name. With None, generic Metropolis and slice steps are used."""

    def redraw(self) -> Block | None:
        """A Gibbs block for its fields by unit, which also serves new units. None is Metropolis."""

    def motion(self, state: State, gap: Array) -> dict[str, Step]:
        """The transition of each field by period over `gap` periods. Others stay constant."""
        return {}

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        """Its rows in a summary, given the outcome's scale and the names of its own columns.

        By default these are its single numbers, and the mean over the units of each number by
        group. The draws are NumPy's arrays, or in a NumPyro model JAX's.
        """
        shares = draws.sizes / draws.sizes.sum(-1, keepdims=True)
        return {
            name: (draws[name] * shares).sum(-1) if field.axes else draws[name]
            for name, field in self.fields().items()
            if field.axes in ("", "component") and field.prior is not None
        }

    def fields_along(self, axes: str) -> list[str]:
        """The names of its fields that have these axes, alone or after an axis of columns."""
        fields = self.fields().items()
        return [name for name, one in fields if one.axes.removeprefix("column").strip() == axes]


# Roles that a user's part can take. R counts rows, N units, and K components.


@runtime_checkable
class PastColumns(Protocol):
    """A part that makes columns from a unit's past, for fitting and forecasting alike.

    Examples
    --------
    >>> class LastChange(bg.parts.Part):
    ...     def columns(self, memory, regressors, step):
    ...         return {"last change": memory.recent[0] - memory.recent[1]}
    """

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        """Raw columns by name, from the past, the period's regressors and its calendar step."""


@runtime_checkable
class MeanTerm(Protocol):
    """A part that adds to each row's mean. R counts a unit's rows, and N the units.

    Examples
    --------
    >>> class Decay(bg.parts.Part):
    ...     def mean(self, state, data):
    ...         return jnp.exp(-state.rate * data.own[self.name][0])
    """

    def mean(self, state: State, data: Data) -> Number:
        """What it adds to the (R, N) means."""


@runtime_checkable
class VarianceTerm(Protocol):
    """A part that adds to the log variance of the errors.

    Examples
    --------
    >>> class LevelVariance(bg.parts.Part):
    ...     def log_variance(self, state, data):
    ...         return state.elasticity * data.own[self.name][0]
    """

    def log_variance(self, state: State, data: Data) -> Values:
        """What it adds: (R, N) by row, or (N,) by unit."""


@runtime_checkable
class Constraint(Protocol):
    """A part that truncates the prior of ``state.common`` and ``state.group`` to a region.

    Examples
    --------
    >>> class PositiveRho(bg.parts.Part):
    ...     def margin(self, state, prior):
    ...         return state.common[:1]
    """

    def margin(self, state: State, prior: Hyperprior) -> Array:
        """(K,) by group, or (1,) for all: positive inside the region, and smooth at its edge."""


class Evidence(NamedTuple):
    """An inverse gamma prior, with the count and the sum of the squares that update it."""

    spread: Spread
    n_terms: Number
    squares: Number


@runtime_checkable
class ConjugateVariances(Protocol):
    """A part whose variances are drawn together with those of the base measure."""

    def evidence(self, state: State, data: Data, prior: Hyperprior) -> dict[str, Evidence]:
        """What updates each variance, by the name of its field."""


# Roles that the collapsed sampler treats specially. Only built-in parts take them.


@runtime_checkable
class GroupPaths(Protocol):
    """The part whose field ``path`` is marginalised together with the coefficients."""

    def path_prior(self, state: State, data: Data, prior: Hyperprior) -> PathPrior:
        """The normal prior of each group's path over the periods."""


@runtime_checkable
class SharedPath(Protocol):
    """The part whose field ``shocks`` adds one amount to all the rows of a period."""

    def shock_prior(self, state: State, data: Data) -> PathPrior:
        """The normal prior of that field."""

    def absorbed(self, state: State, data: Data) -> Array:
        """(p, R) What the shocks can take over of each common column: its shrunken period means."""


@runtime_checkable
class ErrorDistribution(Protocol):
    """A part that changes the shape of the errors. Each builds on the earlier ones."""

    def log_error(self, error: Array, state: State) -> Array:
        """The log density of standardised errors, with its latent variables marginalised."""

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        """Give one unit's (H, S) simulated errors this shape. Later parts are applied first."""


@runtime_checkable
class RowWeights(Protocol):
    """The part that gives each row's error a latent precision."""

    def weight(self, state: State) -> Values:
        """(R, N) The precisions of the standardised errors."""


@runtime_checkable
class ScaleMixture(Protocol):
    """A part with latent scales, which the label step can marginalise."""

    def log_marginal(self, squares: Array, n_terms: int, state: State, data: Data) -> Array:
        """(N,) The log likelihood of (R, N) sums of `n_terms` squares, up to a constant."""

    def log_constant(self, n_terms: int, state: State, data: Data) -> Array:
        """That constant, summed over the units."""


class Offset(NamedTuple):
    """A term of the standardised error: a field with a normal prior around 0, times a column."""

    field: str
    sd: float
    column: Values


@runtime_checkable
class RowOffsets(Protocol):
    """The part that gives each row's error a latent mean."""

    def offset(self, state: State, data: Data) -> Offset:
        """The mean of the standardised errors. Its column has the errors' precision."""

    def rescaled(self, state: State, ratio: Values) -> State:
        """Keep the offsets in the outcome's units when the scales are divided by (N,) ratios."""


@runtime_checkable
class ObservationModel(Protocol):
    """The part that gives the likelihood of a count, or of a probit's or a Tobit's outcome."""

    def log_rows(self, error: Array, inverse: Array, data: Data) -> Array:
        """(R, N) The log likelihood with ``latent`` marginalised, from the scaled errors."""


@runtime_checkable
class Approximated(Protocol):
    """An observation model with no latent normal outcome. Proposals come from an approximation."""

    def approximation(self, state: State, target: Any) -> tuple[State, Any]:
        """The state and the target of a normal regression with nearly the same posterior."""

    def log_rows_given_scale(self, error: Array, inverse: Array, data: Data) -> Array:
        """(R, N) `ObservationModel.log_rows`, without the terms that only the scale changes."""


@runtime_checkable
class ClusteringCovariates(Protocol):
    """The part that models ``data.traits``: what is fixed within a unit and informs its group."""

    def log_traits(self, state: State, data: Data) -> Array:
        """(N,) The log density of each unit's clustering covariates in its group."""

    def log_trait_evidence(self, members: Array, state: State, target: AnyTarget) -> Array:
        """(G,) The log marginal likelihood of the covariates of each of (G, N) sets of units."""

    def draw_components(self, rng_key: Key, state: State, target: AnyTarget) -> dict[str, Array]:
        """Draw the parameters of the covariates' distribution in every component, given labels."""


def all_of(parts: Iterable[Part], role: Any) -> list[Any]:
    """The parts that implement a protocol."""
    return [part for part in parts if isinstance(part, role)]


def one_of(parts: Iterable[Part], role: Any) -> Any:
    """The first part that implements a protocol, or None."""
    return next(iter(all_of(parts, role)), None)


def with_group_parameters(parts: Iterable[Part]) -> list[Part]:
    """The parts with fields by group that the sampler has no conjugate draw for: a user's."""
    candidates = (part for part in parts if not isinstance(part, ClusteringCovariates))
    return [part for part in candidates if part.fields_along("component")]
