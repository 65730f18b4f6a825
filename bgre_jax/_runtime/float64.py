"""The float64 wrapper: a function of a key that users can transform whatever their JAX settings.

Tracing under `jax.enable_x64` is not enough, since a user's `jax.jit` lowers the program after that
context has ended. And `jax.shard_map` refuses a loop whose initial value is the same on all
devices. So the user's transformations see one primitive, whose body is traced as it is lowered.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from bgre_jax._runtime.programs import precision
from bgre_jax.errors import InputError

Scalars = Callable[[Array], dict[str, Array]]


def in_float64(function: Scalars) -> Scalars:
    """Wrap a function to compute in float64, and to return floats in the caller's precision."""
    with precision():
        kinds = jax.eval_shape(function, jax.eval_shape(jax.random.key, 0))

    def packed(words: Array) -> Array:
        found = function(jax.random.wrap_key_data(words))
        return jnp.array([found[name] for name in kinds], float)

    def call(key: Array) -> dict[str, Array]:
        words = jax.random.key_data(key)
        if words.shape != (2,):
            raise InputError("Give one key from jax.random.key. For many, use jax.vmap.")
        row = _call.bind(words, packed=packed, size=len(kinds), dtype=jnp.result_type(float))
        return {
            name: row[at] != 0 if kind.dtype == bool else row[at]
            for at, (name, kind) in enumerate(kinds.items())
        }

    return jax.jit(call)


def _shape(words: Any, *, size: int, dtype: np.dtype, **_: Any) -> Any:
    return words.update(shape=(*words.shape[:-1], size), dtype=dtype)


def _batch(arguments: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    return _call.bind(jnp.moveaxis(arguments[0], axes[0], 0), **options), 0


def _lower(context: Any, words: Any, *, packed: Callable, dtype: np.dtype, **_: Any) -> Any:
    def rows(words: Array) -> Array:
        return jnp.vectorize(packed, signature="(w)->(n)")(words).astype(dtype)

    ins, outs = (
        [jax.core.ShapedArray(one.shape, one.dtype) for one in avals]
        for avals in (context.avals_in, context.avals_out)
    )
    with precision():
        return mlir.lower_fun(rows, False)(context.replace(avals_in=ins, avals_out=outs), words)


def _without_jit(words: Array, **options: Any) -> Array:
    with jax.disable_jit(False):
        return jax.jit(lambda words: _call.bind(words, **options))(words)


_call = Primitive("in_float64")
_call.def_impl(_without_jit)
_call.def_abstract_eval(_shape)
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, _lower)
