"""Fused loops: a whole loop of Gibbs sweeps compiled into one function for the CPU.

XLA's CPU runtime dispatches each operation of a program separately, which takes longer than the
arithmetic of a small panel. XLA avoids that for loops of a few bytes, by putting them in a call
with the attribute ``xla_cpu_small_call``, for which it emits a single function. `fuse_loop` sets
that attribute on a loop of any size, through `jax.experimental.xla_metadata`. (XLA's threshold
for such loops cannot be set for one program, only for the whole process.)

A fused loop takes longer to compile, cannot call a library, and changes results only by rounding.
It may only ever cost speed, but XLA can abort the process on one that it cannot emit. So
`compile_fused` gives up, and the program is compiled as usual, on an untested release of JAX, on
an operation that is not known to be safe, and on any exception.
"""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import mlir

NEWEST_TESTED_JAX = (0, 12)
"""Raise this when the rest of ``tests/runtime/test_fusion.py`` passes on a new release."""

_SAFE_OPERATIONS = frozenset(
    """
    abs add and bitcast_convert broadcast_in_dim call case clamp compare concatenate constant
    convert cosine digamma divide dot_general dynamic_slice dynamic_update_slice erf_inv erfc
    exponential exponential_minus_one floor fma gather iota is_finite lgamma log log_plus_one
    maximum minimum multiply negate not or pad power reduce reduce_window remainder reshape return
    reverse rsqrt select shift_left shift_right_arithmetic shift_right_logical sign sine slice sqrt
    square subtract tanh transpose while xor
    """.split()  # noqa: SIM905
)

_fusing = contextvars.ContextVar("fusing", default=False)


def compile_fused(
    lower: Callable[[], jax.stages.Lowered], compile_: Callable[[jax.stages.Lowered], Any]
) -> Any:
    """Lower and compile a program with each `fuse_loop` fused, or return None if that fails."""
    if jax.__version_info__[:2] > NEWEST_TESTED_JAX:
        return None
    before = _fusing.set(True)
    try:
        # An error that is the program's own is raised again when it is compiled as usual.
        with contextlib.suppress(Exception):
            lowered = lower()
            if _fused_operations(lowered.as_text()) <= _SAFE_OPERATIONS:
                return compile_(lowered)
        return None
    finally:
        _fusing.reset(before)


def is_fusing() -> bool:
    """Whether `compile_fused` is tracing or lowering, so that a loop over scalars will be cheap."""
    return _fusing.get()


def fuse_loop(loop: Callable[[], Any]) -> Any:
    """Run `loop`, as a fused loop if the program is compiled by `compile_fused`."""
    if not is_fusing():
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    jaxpr = _without_library_calls(closed)

    # XLA aborts if its optimisations leave an argument of the marked call unused. So a second
    # call uses them all, a barrier hides those that are constants, and empty arrays stay out.
    def fused_loop(*arguments: Any) -> Any:
        given = iter(arguments)
        values = [next(given) if x.size else jnp.zeros(x.shape, x.dtype) for x in closed.consts]
        return opaque_call(lambda: core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr.jaxpr, values))())

    arguments = [jax.lax.optimization_barrier(x) for x in closed.consts if x.size]
    results = opaque_call(fused_loop, *arguments, xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def side_by_side(function: Callable[[Any], Any], batch: Any) -> Any:
    """Map over the first axis: in sequence when fusing, and otherwise by `jax.vmap`."""
    return jax.lax.map(function, batch) if is_fusing() else jax.vmap(function)(batch)


def opaque_call(function: Callable[..., Any], *arguments: Any, **attributes: str) -> Any:
    """Call `function` such that XLA does not inline it, with more XLA attributes on the call."""
    # Imported here, where a change in JAX's experimental package can only switch fusing off.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false", **attributes)


def _fused_operations(program: str) -> set[str]:
    """The operations in a StableHLO program's fused loops, and in all that those call."""
    functions = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)\n  }", program, re.DOTALL))
    if "main" not in functions:
        raise ValueError("the text of the program has an unknown form")
    operations, waiting = set[str](), [name for name in functions if "fused_loop" in name]
    while waiting:
        body = functions.pop(waiting.pop(), "")
        operations.update(re.findall(r'^ +(?:%[^=]+= )?"?\w+\.(\w+)', body, re.MULTILINE))
        waiting += re.findall(r"call @(\S+?)\(", body)
    return operations


def _without_library_calls(closed: Any) -> Any:
    """A closed jaxpr with log-gamma and digamma as plain arithmetic.

    From JAX 0.12 a CPU calls a library for these, and nearly every log density has one. Replacing
    them in the jaxpr also covers those in NumPyro's distributions and in a user's code.
    """

    @functools.cache
    def in_jaxpr(jaxpr: Any) -> Any:
        if not isinstance(jaxpr, core.Jaxpr):
            return jaxpr.replace(jaxpr=in_jaxpr(jaxpr.jaxpr))
        return jaxpr.replace(eqns=[*map(in_equation, jaxpr.eqns)])

    def in_equation(equation: Any) -> Any:
        if equation.primitive in (jax.lax.lgamma_p, jax.lax.digamma_p):
            return equation.replace(primitive=_expanded, params={"name": equation.primitive.name})
        return equation.replace(params={k: in_parameter(v) for k, v in equation.params.items()})

    def in_parameter(value: Any) -> Any:
        if type(value) is tuple:  # The branches of a `cond`.
            return tuple(map(in_parameter, value))
        return in_jaxpr(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else value

    return in_jaxpr(closed)


def _lower_expanded(_: Any, value: Any, *, name: str) -> list[Any]:
    from jax.extend.mlir.dialects import chlo

    return [getattr(chlo, name)(value)]


_expanded = core.Primitive("expanded_by_xla")
_expanded.def_abstract_eval(lambda value, name: value)
mlir.register_lowering(_expanded, _lower_expanded)
