"""The state of a Markov chain, and the Gibbs blocks that update it."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Protocol, Self, TypeAlias, TypeVar, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, batch_max, by_unit
from bgre_jax._runtime.random import Key, jax_key
from bgre_jax._runtime.tracing import pad_to

# --------------------------------------------------------------------------------------------------
# A point in a posterior: arrays that are found by name, and that know their axes.


Scalar: TypeAlias = Annotated[Values, ""]
ByColumn: TypeAlias = Annotated[Values, "column"]
ByComponent: TypeAlias = Annotated[Values, "component"]
ByUnit: TypeAlias = Annotated[Values, "unit"]
ByRowAndUnit: TypeAlias = Annotated[Values, "row unit"]

ABSENT: Any = None
"""What stands for an array that a model lacks."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Further:
    """The fields that `State` has no place of its own for, and axes that are not the usual."""

    values: dict[str, Values]
    axes: tuple[tuple[str, str], ...] = field(metadata={"static": True})


class _Usual(NamedTuple):
    clock: Scalar = ABSENT
    labels: ByUnit = ABSENT
    sizes: ByComponent = ABSENT
    log_weights: ByComponent = ABSENT
    concentration: Scalar = ABSENT
    common: ByColumn = ABSENT
    group: Annotated[Values, "column component"] = ABSENT
    unit: Annotated[Values, "column unit"] = ABSENT
    variance: ByComponent = ABSENT
    common_variance: ByColumn = ABSENT
    group_mean: ByColumn = ABSENT
    group_variance: ByColumn = ABSENT
    unit_variance: ByColumn = ABSENT
    variance_scale: Scalar = ABSENT
    volatility: ByColumn = ABSENT
    path: Annotated[Values, "row component"] = ABSENT
    path_variance: Scalar = ABSENT
    shocks: Annotated[Values, "row"] = ABSENT
    shock_variance: Scalar = ABSENT
    shock_persistence: Scalar = ABSENT
    row_precision: ByRowAndUnit = ABSENT
    df: Scalar = ABSENT
    row_skew: ByRowAndUnit = ABSENT
    skew: Scalar = ABSENT
    unit_precision: ByUnit = ABSENT
    unit_df: Scalar = ABSENT
    free: ByUnit = ABSENT
    distrust: Scalar = ABSENT
    log_sticks: Annotated[Values, "column component"] = ABSENT
    latent: ByRowAndUnit = ABSENT
    further: Further | None = None


_AXES = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(_Usual, include_extras=True).items()
    if name != "further"
}


class State(_Usual):
    """A point in the posterior. Any part's field is an attribute, and is set by ``_replace``.

    The fields below are the regression's own; each part describes those that it adds. A built-in
    part's field is None in a model without that part. The fields are provisional.

    Attributes
    ----------
    clock : ()
        Sweeps made so far.
    labels : (N,)
        Each unit's component. Padded units have component 0, and are not counted in `sizes`.
    sizes : (K,)
    log_weights : (K,)
        Minus infinity for a component that holds no atom. What the components leave of 1 belongs to
        atoms too small to be proposed.
    concentration : ()
    common, group, unit : (p,), (q, K), (r, N)
        The coefficients.
    variance : (K,)
        Equal in all components when the variance is common.
    common_variance, group_mean, group_variance, unit_variance, variance_scale
        The parameters of the base measure.
    """

    __slots__ = ()

    @classmethod
    def of(cls, values: Mapping[str, Values], axes: Mapping[str, str]) -> Self:
        """A state of any fields. `axes` names their last axes, as in ``"row unit"``."""
        further = {name: value for name, value in values.items() if name not in _AXES}
        unusual = sorted((name, axes[name]) for name in values if _AXES.get(name) != axes[name])
        usual: dict[str, Any] = {name: values.get(name) for name in _AXES}
        return cls(**usual, further=Further(further, tuple(unusual)) if unusual else None)

    def __getattr__(self, name: str) -> Values:
        if self.further is None or name not in self.further.values:
            raise AttributeError(f"The state has no field {name!r}.")
        return self.further.values[name]

    def _asdict(self) -> dict[str, Values]:
        usual: dict[str, Any] = dict(zip(_AXES, self, strict=False))
        return usual | (self.further.values if self.further else {})

    def _replace(self, **changes: Any) -> Self:
        if further := self.further:
            values = {name: changes.pop(name, old) for name, old in further.values.items()}
            changes["further"] = Further(values, further.axes)
        return super()._replace(**changes)

    @property
    def axes(self) -> dict[str, str]:
        """The last axes of each field that is present."""
        axes = _AXES | dict(self.further.axes if self.further else ())
        return {name: axes[name] for name, value in self._asdict().items() if value is not None}

    def along(self, *axes: str) -> dict[str, Values]:
        """The fields that have all of these axes."""
        found = self.axes.items()
        return {name: getattr(self, name) for name, own in found if {*axes} <= {*own.split()}}

    def own(self, name: str) -> Values:
        """Each unit's value of a field by component, in a shape that broadcasts to (..., N)."""
        values = getattr(self, name)
        is_spread = values.shape[-1] == 1 or not self.axes[name].endswith("component")
        return values if is_spread else by_unit(values, self.labels)


def grow(state: State, capacity: int) -> State:
    """The same state, or batch of states, with more components. It leads to the same draws."""
    if capacity == (size := state.sizes.shape[-1]):
        return state
    grown, fills = {}, {"sizes": 0, "log_weights": -np.inf}
    for name, values in state.along("component").items():
        grown[name] = pad_to(values, (capacity,))
        grown[name][..., size:] = fills.get(name, np.asarray(values)[..., :1])
    return state._replace(**grown)


# --------------------------------------------------------------------------------------------------
# What a block is, how one is called, and how one is made occasional.


Function = TypeVar("Function", bound=Callable[..., Any])

_TAKE_STREAMS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class AnyTarget(Protocol):
    """Any family's posterior: a `NamedTuple` of static choices and of two trees of arrays."""

    @property
    def structure(self) -> Any:
        """What changes a compiled program, including the ``partition``."""

    @property
    def data(self) -> Any:
        """The panel, including an (R, N) ``outcome`` and the (N,) ``active`` units."""

    @property
    def prior(self) -> Any:
        """The prior's numbers."""


class Block(Protocol):
    """A pure function that leaves the posterior invariant.

    It returns the new state, alone or with a `NamedTuple` of diagnostics. Scalar diagnostics are
    stored with the draws. One named ``overflow`` makes the driver add components and replay.
    """

    def __call__(self, rng_key: Array, state: State, target: Any, /) -> Any:
        """Update the state."""


def takes_streams(block: Function) -> Function:
    """Declare that a block can take the package's cheap keys. Any other is given a JAX key.

    This holds for the very function, and not for one that wraps it or copies its attributes.
    """
    _TAKE_STREAMS[id(block)] = block
    return block


def run_block(
    block: Block, rng_key: Key, state: State, target: AnyTarget
) -> tuple[dict[str, Values], Any]:
    """The fields that a block changes, and its diagnostics or None."""
    key: Any = rng_key if id(block) in _TAKE_STREAMS else jax_key(rng_key)
    result = block(key, state, target)
    after, info = (result, None) if isinstance(result, State) else result
    old = state._asdict()
    return {name: new for name, new in after._asdict().items() if new is not old[name]}, info


def every(period: int, block: Block) -> Block:
    """A block that runs only in every `period`-th sweep. In the others its diagnostics are 0."""
    return when(lambda clock: (clock + 1) % period == 0, block)


def when(schedule: Callable[[Values], Values], block: Block) -> Block:
    """A block that runs only where `schedule` is true of the number of sweeps made so far."""

    @takes_streams
    def occasional(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, Any]:
        run = jax.jit(lambda: run_block(block, rng_key, state, target))
        changed, info = jax.eval_shape(run)
        skipped = (
            {name: getattr(state, name) for name in changed},
            jax.tree.map(jnp.zeros_like, info),
        )
        is_due = schedule(state.clock)

        def run_if_due() -> Any:
            return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), run(), skipped)

        # Under `vmap`, a `cond` on each chain's own flag would always run both branches.
        changed, info = jax.lax.cond(batch_max(is_due), run_if_due, lambda: skipped)
        return state._replace(**changed), info

    return occasional
