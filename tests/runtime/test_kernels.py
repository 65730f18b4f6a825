"""A kernel changes results only by rounding, and what cannot be one is compiled as usual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bgre_jax as bg
from bgre_jax._runtime import kernels, programs
from bgre_jax._runtime.arrays import exp_of_negative, group_sum, log, materialize
from bgre_jax._runtime.programs import program
from bgre_jax.models import prepare
from bgre_jax.samplers import driver as batches
from bgre_jax.samplers.driver import Settings, cpu_options, sample
from bgre_jax.samplers.regression import REGRESSION

pytestmark = pytest.mark.skipif(
    jax.__version_info__[:2] not in kernels._RELEASES or jax.default_backend() != "cpu",
    reason="kernels are made only for a CPU, and with some releases of JAX",
)


def as_kernel(function, *arrays):
    """The function's result, and the text of its program."""

    def lower():
        return jax.jit(lambda *xs: kernels.one_kernel(lambda: function(*xs))).lower(*arrays)

    compiled = kernels.with_kernels(lower, lambda lowered: lowered.compile())
    return compiled(*arrays), compiled.as_text()


def test_a_loop_with_barriers_and_an_unused_value_becomes_one_call(x64):
    def halve(values, unused):
        def step(_, both):
            return materialize(both[0] / 2) + 1, both[1]

        return jax.lax.fori_loop(0, 3, step, (values, unused))[0]

    values = np.arange(5000.0)
    found, text = as_kernel(halve, values, np.ones(3))
    np.testing.assert_array_equal(found, values / 8 + 1.75)
    entry = text[text.index("ENTRY") :]
    assert 'xla_cpu_small_call="true"' in entry
    assert " while(" not in entry


@pytest.mark.parametrize(
    ("ours", "exact", "values"),
    [
        (log, np.log, np.r_[np.geomspace(1e-307, 1e308, 999), 1 + np.geomspace(1e-16, 1, 99)]),
        (log, np.log, np.r_[1 - np.geomspace(1e-16, 0.9, 99), 1, 0, -0.0, -1, np.inf, np.nan]),
        (exp_of_negative, np.exp, -np.r_[np.geomspace(1e-20, 707, 9999), 0, 1e9, np.inf, np.nan]),
    ],
)
def test_a_series_gives_the_function_and_its_slope(x64, ours, exact, values):
    def with_slope(values):
        return jax.jvp(ours, (values,), (jnp.ones_like(values),))

    (found, slope), _ = as_kernel(with_slope, values)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, exact(values), rtol=2e-15 if ours is log else 2e-13)
        expected = 1 / values if ours is log else exact(values)
    np.testing.assert_allclose(slope, expected, rtol=2e-13, atol=1e-307)


@pytest.mark.parametrize("rows", [(), (3,), (4, 5), (0,)])
def test_sums_by_label_in_a_batch(x64, rows):
    rng = np.random.default_rng(0)
    values, labels = rng.normal(size=(2, *rows, 37)), rng.integers(6, size=(2, 37), dtype=np.int32)
    found, _ = as_kernel(jax.vmap(lambda *own: group_sum(*own, 7)), values, labels)
    expected = [own @ np.eye(7)[components] for own, components in zip(values, labels, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_program_that_needs_a_library_is_traced_again_without_a_kernel():
    traces = []

    @program(cpu_options=cpu_options(is_long=True))
    def factor(matrix):
        traces.append(kernels.for_kernel())
        return kernels.one_kernel(lambda: jnp.linalg.cholesky(matrix))

    matrix = np.eye(8) + 1 / 3
    np.testing.assert_allclose(factor(matrix), np.linalg.cholesky(matrix))
    assert traces == [True, False]


@pytest.mark.slow
def test_a_kernel_makes_the_draws_of_the_usual_program(monkeypatch):
    panel = bg.simulate("dgp3", seed=1, n_units=40, n_periods=6)
    target = prepare("y", panel, unit="unit", time="time", model="tv-hetero").target
    settings, found = Settings(4, draws=100, warmup=60), []

    def watched(lower, compile_):
        found.append(kernels.with_kernels(lower, compile_))
        return found[-1]

    monkeypatch.setenv("BGRE_CACHE_DIR", "")
    monkeypatch.setattr(programs, "with_kernels", watched)
    (usual,) = sample(REGRESSION, [target], [[0]], settings)
    assert not found
    monkeypatch.setattr(batches, "_LONG_SECONDS", 0)
    (fast,) = sample(REGRESSION, [target], [[0]], settings)
    assert found
    assert all(found)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, 1e-7, 1e-9), fast, usual)
