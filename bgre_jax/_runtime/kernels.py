"""Compiling a whole loop of small operations into one function for the CPU.

XLA's runtime starts each operation by itself, which takes longer than the arithmetic of a small
panel. It can also emit a call with all that is inside it as one kernel, but by itself does so
only for loops of a few bytes. Here a lowered program is marked to ask for that.

A kernel takes longer to compile, cannot call a library, and changes results only by rounding.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func, mhlo, stablehlo

_RELEASES = ((0, 10), (0, 11))
"""The marks are no public interface of XLA, so they are used only with the JAX that was tried."""
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
_PLAIN = frozenset(
    """
    abs add and bitcast_convert broadcast_in_dim call case clamp compare concatenate constant
    convert cosine digamma divide dot_general dynamic_slice dynamic_update_slice erf_inv erfc
    exponential exponential_minus_one floor gather iota is_finite lgamma log log_plus_one maximum
    minimum multiply negate not optimization_barrier or pad power reduce reduce_window remainder
    reshape return reverse rsqrt select shift_left shift_right_arithmetic shift_right_logical sign
    sine slice sqrt square subtract tanh transpose while xor
    """.split()  # noqa: SIM905
)
"""The operations that a kernel is known to take. XLA may abort on another."""

_is_wanted = contextvars.ContextVar("is_wanted", default=False)


def for_kernel() -> bool:
    """Whether what is being traced is for a kernel, where a loop over scalars costs little."""
    return _is_wanted.get()


def one_kernel(function: Callable[[], Any]) -> Any:
    """The function's result, from one kernel if the program is compiled `with_kernels`."""

    def as_one_kernel() -> Any:
        return function()

    return jax.jit(as_one_kernel)() if for_kernel() else function()


def side_by_side(function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply a function along the first axis: in turn for a kernel, and otherwise by `vmap`."""
    return jax.lax.map(function, batch) if for_kernel() else jax.vmap(function)(batch)


def with_kernels(
    lower: Callable[[], jax.stages.Lowered], compile_: Callable[[jax.stages.Lowered], Any]
) -> Any:
    """A program in which each `one_kernel` is one, or None if that cannot be."""
    if jax.__version_info__[:2] not in _RELEASES:
        return None
    before = _is_wanted.set(True)
    try:
        with contextlib.suppress(NotImplementedError, jax.errors.JaxRuntimeError):
            lowered = lower()
            return compile_(lowered) if _mark_all(lowered.compiler_ir("stablehlo")) else None
        return None
    finally:
        _is_wanted.reset(before)


def _mark_all(module: Any) -> bool:
    """Mark the kernels in place, unless one of them is not plain."""
    functions = {one.attributes["sym_name"].value: one for one in module.body.operations}
    bodies = {name: [*_within(function)] for name, function in functions.items()}

    @functools.cache
    def is_plain(name: str) -> bool:
        return not name or all(
            one.name.partition(".")[2] in _PLAIN and is_plain(_callee(one)) for one in bodies[name]
        )

    names = [name for name in functions if "as_one_kernel" in name]
    if not all(map(is_plain, names)):
        return False
    operations = [one for body in bodies.values() for one in body]
    calls = [one for one in operations if _callee(one) in names]
    barriers = [one for one in operations if one.name == "stablehlo.optimization_barrier"]
    with module.context, module.operation.location:
        for name in names:
            _take_tuple(functions[name])
        for call in calls:
            _mark(call)
        for barrier in barriers:
            _replace_barrier(barrier)
    return True


def _take_tuple(function: Any) -> None:
    """XLA aborts on a kernel that has an unused argument, but not on an unused element."""
    block, kind = function.entry_block, ir.TupleType.get_tuple(function.type.inputs)
    whole = block.add_argument(kind, function.location)
    with ir.InsertionPoint.at_block_begin(block):
        for at in range(len(function.type.inputs)):
            block.arguments[0].replace_all_uses_with(stablehlo.get_tuple_element(whole, at))
            block.erase_argument(0)
    signature = ir.FunctionType.get([kind], function.type.results)
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    function.attributes["arg_attrs"] = ir.ArrayAttr.get([ir.DictAttr.get({})])


def _mark(call: Any) -> None:
    with ir.InsertionPoint(call):
        whole = stablehlo.tuple([*call.operands])
        marked = func.CallOp([one.type for one in call.results], _callee(call), [whole])
    marks: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in _MARKS.items()}
    marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    _replace(call, marked.results)


def _replace_barrier(barrier: Any) -> None:
    """A kernel cannot hold a barrier. A wait for nothing also stops fusion, and costs nothing."""
    with ir.InsertionPoint(barrier):
        waits = [mhlo.add_dependency(one, mhlo.create_token()) for one in barrier.operands]
    _replace(barrier, waits)


def _replace(operation: Any, values: Any) -> None:
    for old, new in zip(operation.results, values, strict=True):
        old.replace_all_uses_with(new)
    operation.erase()


def _callee(operation: Any) -> str:
    return operation.attributes["callee"].value if operation.name == "func.call" else ""


def _within(operation: Any) -> Iterator[Any]:
    for region in operation.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield inner.operation
                yield from _within(inner.operation)
