"""No batch that reaches LAPACK on a CPU is large enough for jaxlib to share it out and hang."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bgre_jax._runtime import arrays, linear_algebra
from bgre_jax.estimation import gfe as search

pytestmark = pytest.mark.usefixtures("x64")

SHARED_OUT = 200_000
WORK = {
    "potrf": lambda rows, columns: rows**3 // 3,
    "getrf": lambda rows, columns: rows**3,
    "trsm": lambda rows, columns: rows**2 * columns,
}
"""What jaxlib 0.10.2 counts for one problem, from the shape of the matrix or right-hand sides."""


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def precisions(size, *batch):
    root = normal(size, size + 2, *batch)
    return np.einsum("ar...,br...->ab...", root, root)


def lowered(function, shapes, platform="cpu"):
    types = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(function).trace(*types).lower(lowering_platforms=(platform,)).as_text()


def assert_none_is_shared_out(text):
    calls = re.findall(r"@lapack_d(\w+)_ffi\(.* : \((.*)\) ->", text)
    assert len(calls) == text.count("@lapack_") > 0
    for name, operands in calls:
        shape = re.findall(r"tensor<([\dx]+)xf64>", operands)[1 if name == "trsm" else 0]
        *batch, rows, columns = map(int, shape.split("x"))
        work = WORK[name](rows, columns) if name in WORK else SHARED_OUT
        assert math.prod(batch) == 1 or math.prod(batch) * work < SHARED_OUT, (name, shape)


def solved(matrix, values):
    return arrays.solve(arrays.cholesky(matrix), values)


def loss(matrix, values):
    return jnp.sin(solved(matrix, values)).sum()


@pytest.mark.parametrize("function", [solved, jax.grad(loss, (0, 1))], ids=["value", "gradient"])
@pytest.mark.parametrize(
    ("matrix", "values"),
    [
        ((2, 300, 300), (2, 300)),
        ((4, 60, 60), (4, 60, 30)),
        ((4, 6, 6, 5000), (4, 6, 5000)),
        ((500, 10, 10, 7), (500, 10, 3, 7)),
        ((2, 10, 10, 1000), (2, 10, 1000)),
    ],
)
def test_factors_and_solves_of_a_batch_of_chains_are_not_shared_out(function, matrix, values):
    assert_none_is_shared_out(lowered(jax.vmap(function), [matrix, values]))


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (linear_algebra.qr_triangle, [(3, 500, 40, 10)]),
        (linear_algebra.pseudoinverse, [(8, 50, 50)]),
        (linear_algebra.solve_square, [(100, 20, 20), (100, 20)]),
    ],
)
def test_other_routines_agree_with_numpy_and_are_not_shared_out(function, shapes):
    assert_none_is_shared_out(lowered(jax.vmap(function), shapes))
    operands = [normal(*shape) for shape in shapes]
    expected = [function(*entries) for entries in zip(*operands, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(*operands), expected, atol=1e-9)


def test_a_search_from_many_starts_is_not_shared_out():
    def labels(columns, mask, slopes):
        problem = search.Problem(columns, mask, slopes, slopes, np.ones(3, bool), np.array(True))
        return search.search(problem, np.zeros(2, np.uint32), 0, 1, n_starts=64)

    assert_none_is_shared_out(lowered(labels, [(21, 30, 8), (30, 8), (20,)]))


@pytest.mark.parametrize(("platform", "size"), [("cpu", 8), ("cuda", 8), ("cuda", 300)])
def test_a_small_batch_stays_whole_and_so_does_any_on_an_accelerator(platform, size):
    text = lowered(jax.vmap(solved), [(4, size, size, 30), (4, size, 30)], platform)
    assert f"tensor<4x30x{size}x{size}xf64>" in text
    assert "while" not in text


@pytest.mark.parametrize(("axes", "n_units"), [((0, 0), 31), ((None, 0), 2), ((0, None), 2)])
def test_pieces_have_the_values_and_derivatives_of_the_whole(axes, n_units):
    def whole(matrix, values):
        factor = jax.lax.linalg.cholesky(jnp.moveaxis(matrix, 2, 0), symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), values.T[..., None])[..., 0].T

    batches = np.moveaxis(precisions(30, n_units, 3), 3, 0), normal(3, 30, n_units)
    point = tuple(one[0] if axis is None else one for one, axis in zip(batches, axes, strict=True))

    def results(function):
        mapped = jax.vmap(function, axes)
        slopes = jax.grad(lambda *operands: jnp.sin(mapped(*operands)).sum(), (0, 1))
        return jax.jit(lambda *at: (jax.jvp(mapped, at, at), jax.jvp(slopes, at, at)))(*point)

    for found, expected in zip(*map(jax.tree.leaves, map(results, [solved, whole])), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


def test_pieces_work_outside_a_compiled_program():
    matrices = precisions(40, 20)
    expected = np.linalg.cholesky(np.moveaxis(matrices, 2, 0))
    np.testing.assert_allclose(np.moveaxis(arrays.cholesky(matrices), 2, 0), expected, atol=1e-10)


WIDE_FIT = """
import os

# With two threads in the pool, two batches of chains at once are enough to block it.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import numpy as np
import pandas as pd

import bgre_jax as bg

names = [f"x{j}" for j in range(300)]
table = pd.DataFrame(np.random.default_rng(3).normal(size=(2100, 301)), columns=["y", *names])
table = table.assign(unit=np.arange(2100) // 21, time=np.arange(2100) % 21)
settings = dict(unit="unit", time="time", model="ti-hetero", draws=30, warmup=30, thin=1)
bg.fit("y ~ " + " + ".join(names), table, **settings)
print("finished")
"""


@pytest.mark.slow
def test_a_fit_with_hundreds_of_regressors_finishes():
    done = subprocess.run(
        [sys.executable, "-c", WIDE_FIT], capture_output=True, text=True, timeout=600, check=False
    )
    assert done.stdout.split()[-1:] == ["finished"], done.stderr
