"""How compiled code runs: in float64, and from a cache, whatever the user's settings."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from bgre_jax._runtime.cache import load_or_compile
from bgre_jax._runtime.cores import available_devices
from bgre_jax._runtime.kernels import with_kernels

P = ParamSpec("P")
R = TypeVar("R")
Options = Mapping[str, Any]

QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
"""For programs of many small loops, which XLA's older emitters compile twice as fast.

Those do not vectorise a loop that happens to work in place, which can cost a third of a long run.
"""


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """Compute in float64, with a fixed meaning of seeds, in this thread alone.

    A float64 array turns float32 at its first operation outside: hand back NumPy arrays.
    """
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.default_prng_impl("threefry2x32"),
    ):
        yield


def program(
    *,
    static: Sequence[str] = (),
    cpu_options: Options | Callable[..., Options] | None = None,
    sharded: bool = False,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Like `jax.jit`, but always in float64, and cached between processes.

    Inside another traced function the program is simply inlined.

    Parameters
    ----------
    static
        Names of the arguments that are part of the program's identity. Their ``repr`` must
        determine them. A program that holds a user's function or class is not stored on disk.
    cpu_options
        XLA options that apply when compiling for a CPU, or a function from the static arguments
        to them. They may change only speed, since any that XLA rejects is passed over. The
        option ``"kernels"`` is not XLA's, and asks for the program `with_kernels`.
    sharded
        Whether one program runs on all available devices, each with an equal share of the first
        axis of every array.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        executables: dict[Any, Any] = {}
        locks: dict[Any, threading.Lock] = {}

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            fixed = tuple((name, bound.arguments.pop(name)) for name in static)
            leaves, tree = jax.tree.flatten(dict(bound.arguments))
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                return function(*args, **kwargs)

            def flat(*arrays: Any) -> R:
                named: Callable[..., R] = function
                return named(**jax.tree.unflatten(tree, arrays), **dict(fixed))

            with precision():
                devices = available_devices()[: None if sharded else 1]
                identity = (fixed, tree, tuple(map(_signature, leaves)), tuple(devices))
                with locks.setdefault(identity, threading.Lock()):
                    if identity not in executables:
                        options = cpu_options if devices[0].platform == "cpu" else None
                        options = options(**dict(fixed)) if callable(options) else options
                        executables[identity] = load_or_compile(
                            function,
                            (*identity[:-1], options),
                            lambda: _build(flat, leaves, devices, {**(options or {})}),
                            devices,
                        )
                return executables[identity](*leaves)

        return call

    return decorate


def _build(
    function: Callable[..., Any], arrays: list, devices: list, options: dict[str, Any]
) -> jax.stages.Compiled:
    def lower() -> jax.stages.Lowered:
        # A new function each time, or JAX would hand back what it traced for a kernel.
        return _jit(lambda *values: function(*values), devices).lower(*arrays)

    compile_ = functools.partial(compiled, options=options)
    # XLA aborts on a kernel in a program that is shared out over devices.
    wants_kernels = options.pop("kernels", False) and len(devices) == 1
    return (wants_kernels and with_kernels(lower, compile_)) or compile_(lower())


def _jit(function: Callable[..., Any], devices: Sequence[jax.Device]) -> Any:
    if len(devices) == 1:
        return jax.jit(function)
    mesh, share = jax.sharding.Mesh(np.array(devices), "batch"), jax.sharding.PartitionSpec("batch")
    shared = jax.shard_map(function, mesh=mesh, in_specs=share, out_specs=share, check_vma=False)
    return jax.jit(shared, in_shardings=jax.sharding.NamedSharding(mesh, share))


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with those of the options that this XLA takes: they come and go between releases."""
    if not options:
        return lowered.compile()
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
    return compiled(lowered, {} if known == options else known)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _signature(leaf: Any) -> tuple[Any, ...]:
    """What `jax.typeof` tells, several times faster."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type
