"""A fused loop changes results only by rounding, and what cannot be fused is compiled as usual."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import digamma, gammaln
from scipy import special

import bgre_jax as bg
from bgre_jax._runtime import fusion, programs
from bgre_jax._runtime.arrays import exp_of_negative, group_sum, log, materialize
from bgre_jax._runtime.programs import program
from bgre_jax.models import prepare
from bgre_jax.samplers import driver
from bgre_jax.samplers.driver import Settings, cpu_options, sample
from bgre_jax.samplers.regression import REGRESSION

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU fuses loops")

NEWEST_TESTED_JAX = fusion.NEWEST_TESTED_JAX


@pytest.fixture(autouse=True)
def _on_any_jax(monkeypatch):
    """Fuse on a new release too, since these tests decide whether it may."""
    monkeypatch.setattr(fusion, "NEWEST_TESTED_JAX", jax.__version_info__[:2])


def compile_fused(function, *arrays):
    def lower():
        return jax.jit(lambda *xs: fusion.fuse_loop(lambda: function(*xs))).lower(*arrays)

    return fusion.compile_fused(lower, lambda lowered: lowered.compile())


def fused(function, *arrays):
    """The function's result, and the text of its program."""
    compiled = compile_fused(function, *arrays)
    return compiled(*arrays), compiled.as_text()


def test_this_release_of_jax_has_been_tested():
    assert jax.__version_info__[:2] <= NEWEST_TESTED_JAX, "long runs are slow until it is raised"


@pytest.mark.parametrize("n_unused", [3, 0])
def test_a_loop_with_barriers_and_an_unused_value_becomes_one_call(x64, n_unused):
    def halve(values, unused):
        def step(_, both):
            return materialize(both[0] / 2) + 1, both[1]

        return jax.lax.fori_loop(0, 3, step, (values, unused))[0]

    values = np.arange(5000.0)
    found, text = fused(halve, values, np.ones(n_unused))
    np.testing.assert_array_equal(found, values / 8 + 1.75)
    entry = text[text.index("ENTRY") :]
    assert 'xla_cpu_small_call="true"' in entry
    assert " while(" not in entry


def test_a_fused_loop_takes_arguments_that_xla_finds_to_be_constant():
    traces = []

    @program(cpu_options=cpu_options(is_long=True))
    def nested(values):
        traces.append(fusion.is_fusing())
        steps = jnp.asarray(np.arange(5000.0))

        def outer(_, values):
            return fusion.fuse_loop(lambda: jax.lax.fori_loop(0, 3, lambda _, x: x + steps, values))

        return jax.lax.fori_loop(0, 2, outer, values)

    np.testing.assert_array_equal(nested(np.zeros(5000)), 6 * np.arange(5000))
    assert traces == [True]


def test_a_barrier_separates_operations_in_a_fused_loop(x64):
    def count_fusions(barrier):
        _, text = fused(lambda x: jnp.sqrt(barrier(x * x + 1)) + 2, np.arange(50.0))
        return text.count(" fusion(")

    assert count_fusions(materialize) > count_fusions(lambda x: x)


def test_special_functions_are_fused_inside_loops_and_branches(x64):
    @jax.jit
    def of(x):
        return jnp.array([gammaln(x), digamma(x), jax.lax.erfc(x), jax.lax.erf_inv(x / 9)])

    def loop(x):
        def step(count, total):
            return total + jax.lax.cond(count < 2, of, lambda x: 0 * of(x), x)

        return jax.lax.fori_loop(0, 3, step, jnp.zeros((4, len(x))))

    x = np.array([-2.5, -0.3, 1e-9, 0.7, 3.0, 8.5])
    found, text = fused(loop, x)
    exact = [special.gammaln(x), special.digamma(x), special.erfc(x), special.erfinv(x / 9)]
    np.testing.assert_allclose(found / 2, exact, rtol=1e-12)
    assert "custom-call" not in text


@pytest.mark.parametrize(
    "unsafe", [jnp.sort, jax.lax.optimization_barrier, lambda x: x.at[x.astype(int)].add(1.0)]
)
def test_an_unsafe_operation_prevents_fusing_only_from_inside_the_loop(x64, unsafe):
    def loop(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jax.jit(unsafe)(x), x)

    def lower():
        return jax.jit(lambda x: unsafe(fusion.fuse_loop(lambda: 2 * x))).lower(np.ones(4))

    assert compile_fused(loop, np.ones(4)) is None
    assert fusion.compile_fused(lower, lambda lowered: lowered.compile())


def test_nothing_is_fused_on_an_untested_release(monkeypatch):
    monkeypatch.setattr(fusion, "NEWEST_TESTED_JAX", (0, 7))
    assert compile_fused(jnp.negative, np.ones(3)) is None


def test_a_program_runs_if_jax_has_lost_its_metadata_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)

    @program(cpu_options=cpu_options(is_long=True))
    def double(values):
        return fusion.fuse_loop(lambda: 2 * materialize(values))

    np.testing.assert_array_equal(double(np.arange(3.0)), [0, 2, 4])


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

    (found, slope), _ = fused(with_slope, values)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, exact(values), rtol=2e-15 if ours is log else 2e-13)
        expected = 1 / values if ours is log else exact(values)
    np.testing.assert_allclose(slope, expected, rtol=2e-13, atol=1e-307)


@pytest.mark.parametrize("rows", [(), (3,), (4, 5), (0,)])
def test_sums_by_label_in_a_batch(x64, rows):
    rng = np.random.default_rng(0)
    values, labels = rng.normal(size=(2, *rows, 37)), rng.integers(6, size=(2, 37), dtype=np.int32)
    found, _ = fused(jax.vmap(lambda *own: group_sum(*own, 7)), values, labels)
    expected = [own @ np.eye(7)[components] for own, components in zip(values, labels, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_program_that_needs_a_library_is_traced_again_unfused():
    traces = []

    @program(cpu_options=cpu_options(is_long=True))
    def factor(matrix):
        traces.append(fusion.is_fusing())
        return fusion.fuse_loop(lambda: jnp.linalg.cholesky(matrix))

    matrix = np.eye(8) + 1 / 3
    np.testing.assert_allclose(factor(matrix), np.linalg.cholesky(matrix))
    assert traces == [True, False]


@pytest.mark.slow
def test_a_fused_loop_makes_the_draws_of_the_usual_program(monkeypatch):
    panel = bg.simulate("dgp3", seed=1, n_units=40, n_periods=6)
    target = prepare("y", panel, unit="unit", time="time", model="tv-hetero").target
    settings, found = Settings(4, draws=100, warmup=60), []

    def watched(lower, compile_):
        found.append(fusion.compile_fused(lower, compile_))
        return found[-1]

    monkeypatch.setenv("BGRE_CACHE_DIR", "")
    monkeypatch.setattr(programs, "compile_fused", watched)
    (usual,) = sample(REGRESSION, [target], [[0]], settings)
    assert not found
    monkeypatch.setattr(driver, "_LONG_SECONDS", 0)
    (fast,) = sample(REGRESSION, [target], [[0]], settings)
    assert found
    assert all(found)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, 1e-7, 1e-9), fast, usual)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
@pytest.mark.parametrize("use", ["default", "study"])
def test_the_default_and_a_study_are_fused(use, monkeypatch):
    """XLA aborts the process on a loop that it cannot fuse, so every supported JAX runs these."""
    found = []

    def watched(lower, compile_):
        found.append(fusion.compile_fused(lower, compile_))
        return found[-1]

    monkeypatch.setenv("BGRE_CACHE_DIR", "")
    monkeypatch.setattr(programs, "compile_fused", watched)
    monkeypatch.setattr(driver, "_LONG_SECONDS", 0)
    if use == "study":
        one = {"designs": ["groups-stationary-0.3-40x6"], "models": ["ti-hetero"]}
        table = bg.study("stationary", **one, reps=20, draws=20, warmup=20)
    else:
        panel = bg.simulate("dgp1", seed=0, n_units=23, n_periods=13)
        table = bg.fit("y", panel, unit="unit", time="time", draws=50, warmup=50).summary()
    assert any(found)
    assert np.isfinite(table["value" if use == "study" else "mean"]).any()
