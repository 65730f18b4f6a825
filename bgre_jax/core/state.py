"""The state of a Markov chain, and the Gibbs blocks that update it."""

import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, batch_max, by_unit
from bgre_jax._runtime.random import Key, jax_key
from bgre_jax._runtime.tracing import pad_to

ABSENT: Any = None
"""Stands for an array that a model does not have."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class State(Mapping[str, Values]):
    """A point in the posterior: an immutable mapping from names to arrays, and a JAX pytree.

    Each field is also an attribute, and ``_replace`` gives a copy with some fields changed. A field
    that is set to None leaves the mapping until it is set again. Every family has the first five
    fields below, the regression has the rest, and parts add their own. The names are provisional.

    Attributes
    ----------
    clock : ()
        The number of sweeps made so far.
    labels : (N,)
        Each unit's component. Padded units have 0, and are not counted in `sizes`.
    sizes : (K,)
        The number of units in each component.
    log_weights : (K,)
        Minus infinity for a component that holds no atom. Any weight that the components leave
        belongs to atoms too small to be proposed.
    concentration : ()
        The concentration of the prior on partitions.
    common, group, unit : (p,), (q, K), (r, N)
        The coefficients.
    variance : (K,)
        The variance of the errors, which is the same in all components if it is common.
    common_variance, group_mean, group_variance, unit_variance, variance_scale
        The parameters of the base measure.

    Examples
    --------
    >>> state = bg.samplers.gibbs(setup.target).init(np.arange(11) % 2)
    >>> print(state.sizes[:3], state.axes["group"], "shocks" in state)
    [6 5 0] column component False
    """

    _values: dict[str, Values]
    _axes: tuple[tuple[str, str], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, values: Mapping[str, Any], axes: Mapping[str, str]) -> Self:
        """A state with these fields. `axes` names each one's last axes, as in ``"row unit"``."""
        return cls(dict(values), tuple(sorted((name, axes[name]) for name in values)))

    def __getitem__(self, name: str) -> Values:
        if (values := self._values[name]) is None:
            raise KeyError(name)
        return values

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._axes if self._values[name] is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getattr__(self, name: str) -> Values:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(f"The state has no field {name!r}.")
        return self._values[name]

    def __repr__(self) -> str:
        return f"State({dict(self)})"

    def _replace(self, **changes: Any) -> Self:
        if unknown := changes.keys() - self._values.keys():
            raise ValueError(f"The state has no field {min(unknown)!r}.")
        return type(self)(self._values | changes, self._axes)

    @property
    def axes(self) -> dict[str, str]:
        """The names of each field's last axes."""
        return {name: axes for name, axes in self._axes if self._values[name] is not None}

    def along(self, *axes: str) -> dict[str, Values]:
        """The fields that have all of these axes."""
        return {name: self[name] for name, own in self.axes.items() if {*axes} <= {*own.split()}}

    def own(self, name: str) -> Values:
        """Each unit's value of a field by component, in a shape that broadcasts to (..., N)."""
        values = self[name]
        is_shared = values.shape[-1] == 1 or not self.axes[name].endswith("component")
        return values if is_shared else by_unit(values, self.labels)


def grow(state: State, capacity: int) -> State:
    """Give a state more empty components. The chain that goes on from it makes the same draws.

    Parameters
    ----------
    state
        One state or a batch, not traced.
    capacity
        The number of components that it is to have.

    Returns
    -------
    State
        The state with its fields by component padded.

    Examples
    --------
    >>> state = bg.samplers.gibbs(setup.target, capacity=8).init(np.arange(11) % 2)
    >>> bg.samplers.grow(state, 16).sizes.shape
    (16,)
    """
    if capacity == (size := state.sizes.shape[-1]):
        return state
    grown, fills = {}, {"sizes": 0, "log_weights": -np.inf}
    if np.max(state.get("labels", 0), initial=0) >= size:
        # Traced starting labels were beyond the capacity, so their units are not yet counted.
        fills["sizes"] = (np.expand_dims(state.labels, -1) == np.arange(size, capacity)).sum(-2)
    for name, values in state.along("component").items():
        grown[name] = pad_to(values, (capacity,))
        grown[name][..., size:] = fills.get(name, np.asarray(values)[..., :1])
    return state._replace(**grown)


# Gibbs blocks: their interface, their random keys and their schedules.


Function = TypeVar("Function", bound=Callable[..., Any])

_TAKE_STREAMS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class AnyTarget(Protocol):
    """Any family's posterior: a `NamedTuple` of a static structure, the data and the prior."""

    @property
    def structure(self) -> Any:
        """What changes a compiled program, including the ``partition``."""

    @property
    def data(self) -> Any:
        """The panel, including an (R, N) ``outcome`` and the (N,) ``active`` units."""

    @property
    def prior(self) -> Any:
        """The hyperparameters, as arrays."""


class Block(Protocol):
    """A Gibbs block: a pure function of the state that leaves the posterior invariant.

    It returns the new state, alone or with a `NamedTuple` of diagnostics. Scalar diagnostics are
    stored with the draws. If one named ``overflow`` is true, the driver adds components and repeats
    the sweep.

    Examples
    --------
    >>> def do_nothing(rng_key, state, target):
    ...     return state
    """

    def __call__(self, rng_key: Array, state: State, target: Any, /) -> Any:
        """Update the state."""


def takes_streams(block: Function) -> Function:
    """Mark a block as accepting the package's counter-based keys. Others get a JAX key.

    The mark is on this very function, and does not pass to one that wraps it.
    """
    _TAKE_STREAMS[id(block)] = block
    return block


def run_block(
    block: Block, rng_key: Key, state: State, target: AnyTarget
) -> tuple[dict[str, Values], Any]:
    """Run a block. Return the fields that it changed, and its diagnostics or None."""
    key: Any = rng_key if id(block) in _TAKE_STREAMS else jax_key(rng_key)
    result = block(key, state, target)
    after, info = (result, None) if isinstance(result, State) else result
    return {name: new for name, new in after.items() if new is not state.get(name)}, info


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
