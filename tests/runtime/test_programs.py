"""Programs compute in float64, and their cache can only save time."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bgre_jax
from bgre_jax._runtime import programs
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

MATRIX = np.eye(8) + 1 / 3


def new_program(traces):
    """The same program as a new process would have it. Each tracing is listed in `traces`."""

    def factor(matrix, *, power=1):
        traces.append(matrix.shape)
        return jax.numpy.linalg.cholesky(matrix) ** power

    factor.__module__ = programs.__name__  # Only the package's own programs are stored.
    return programs.program(static=["power"])(factor)


def count_traces(matrix=MATRIX, power=1):
    traces = []
    result = np.asarray(new_program(traces)(matrix, power=power))
    np.testing.assert_allclose(result, np.linalg.cholesky(matrix) ** power, rtol=1e-13)
    return len(traces)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BGRE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_new_process_runs_a_stored_program_that_uses_lapack(cache, request):
    assert count_traces() == 1
    (stored,) = cache.iterdir()
    assert b"lapack_" in stored.read_bytes() or jax.default_backend() != "cpu"
    script = "from tests.runtime.test_programs import count_traces; print(count_traces())"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=request.config.rootpath, capture_output=True, text=True
    )
    assert done.stdout == "0\n", done.stderr


def test_nothing_is_stored_beside_the_cache_of_jax_whose_executables_are_not_whole(cache, tmp_path):
    script = "from tests.runtime.test_programs import count_traces; print(count_traces())"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script], cwd=root, env=environment, check=True)
    assert not list(cache.glob("*"))


def test_shapes_and_static_arguments_make_a_new_program_and_values_do_not(cache):
    assert count_traces() == 1
    assert count_traces(2 * MATRIX) == 0
    assert count_traces(MATRIX[:4, :4]) == 1
    assert count_traces(power=2) == 1


ANSWER = """
from bgre_jax._runtime.programs import program

@program()
def answer(x):
    return x + {}
"""


def test_source_that_changes_while_a_process_runs_leaves_no_stale_program(cache, tmp_path):
    shutil.copytree(bgre_jax.__path__[0], tmp_path / "bgre_jax")
    (module := tmp_path / "bgre_jax" / "answer.py").write_text(ANSWER.format(1))

    def answer(meanwhile="pass"):
        script = f"from bgre_jax.answer import answer; {meanwhile}; print(answer(0))"
        command = [sys.executable, "-B", "-c", script]
        return int(subprocess.check_output(command, cwd=tmp_path))

    assert answer(f"open({str(module)!r}, 'w').write({ANSWER.format(2)!r})") == 1
    assert answer() == 2
    assert len(list(cache.iterdir())) == 1
    module.write_text(ANSWER.format(3))
    assert answer() == 3


@pytest.mark.parametrize("package", ["blackjax", "optax", "numpy"])
def test_another_version_of_a_traced_package_makes_a_new_program(cache, monkeypatch, package):
    def traces():
        found = []

        def double(x):
            found.append(x)
            return 2 * x

        double.__module__ = "bgre_jax.samplers.regression"
        assert programs.program()(double)(1).item() == 2
        return len(found)

    assert traces() == 1
    library = pytest.importorskip(package)
    assert traces() == 0
    monkeypatch.setattr(library, "__version__", "0.0.1")
    assert traces() == 1


@dataclasses.dataclass(frozen=True)
class Power:
    exponent: int

    def __rpow__(self, base):
        return base**self.exponent


def test_a_program_that_holds_a_users_class_is_not_stored(cache):
    def square(x, *, power):
        return power.__rpow__(x)

    square.__module__ = programs.__name__
    assert programs.program(static=["power"])(square)(3, power=Power(2)) == 9
    assert not cache.exists()


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda whole: whole[:-100], lambda whole: whole[:99] + b"??" + whole[101:]],
)
def test_a_damaged_program_is_compiled_and_stored_again(cache, damage):
    count_traces()
    (stored,) = cache.iterdir()
    stored.write_bytes(damage(stored.read_bytes()))
    assert [count_traces(), count_traces()] == [1, 0]


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")
def test_a_program_that_others_could_have_written_is_not_run(cache):
    count_traces()
    (stored,) = cache.iterdir()
    assert cache.stat().st_mode & 0o077 == stored.stat().st_mode & 0o077 == 0
    stored.chmod(0o666)
    assert [count_traces(), count_traces()] == [1, 0]


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")
@pytest.mark.parametrize("fault", ["group", "world", "owner"])
def test_a_folder_that_others_could_change_is_neither_read_nor_written(cache, monkeypatch, fault):
    def foreign(path, **options):
        status = usual(path, **options)
        if path != cache:
            return status
        return os.stat_result((*status[:4], status.st_uid + 1, *status[5:]))

    assert [count_traces(), count_traces()] == [1, 0]
    stored, usual = list(cache.iterdir()), type(cache).stat
    if fault == "owner":  # Only root could give the folder away.
        monkeypatch.setattr(type(cache), "stat", foreign)
    else:
        cache.chmod(0o770 if fault == "group" else 0o1777)
    assert [count_traces(), count_traces(power=2)] == [1, 1]
    assert list(cache.iterdir()) == stored


def test_a_read_only_cache_is_still_read(cache, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("read-only file system")

    count_traces()
    # Permissions alone would not stop a test that runs as root.
    for method in ("touch", "replace", "mkdir", "unlink"):
        monkeypatch.setattr(type(cache), method, refuse)
    assert count_traces() == 0
    assert [count_traces(power=3), count_traces(power=3)] == [1, 1]


def test_a_cache_that_cannot_exist_or_is_switched_off_costs_only_time(cache, monkeypatch):
    cache.write_text("a file is in the way")
    assert [count_traces(), count_traces()] == [1, 1]
    monkeypatch.setenv("BGRE_CACHE_DIR", "")
    assert [count_traces(), count_traces()] == [1, 1]


def test_the_least_recently_used_program_is_dropped(cache, monkeypatch):
    count_traces(power=2)
    (old,) = cache.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr("bgre_jax._runtime.programs.CACHE_BYTES", 1.5 * old.stat().st_size)
    count_traces(power=3)
    assert not old.exists()
    assert count_traces(power=3) == 0


def test_fitting_leaves_the_users_settings_alone():
    before = dict(jax.config.values)
    quiet_fit(FORMULA, firms(), model="pooled").forecast().to_frame()
    assert dict(jax.config.values) == before
    assert jax.numpy.ones(1).dtype == np.float32


def test_the_users_settings_do_not_change_the_draws():
    usual = quiet_fit(FORMULA, firms(), model="pooled").summary()
    with (
        jax.threefry_partitionable(False),
        jax.default_prng_impl("rbg"),
        jax.default_device(jax.default_backend()),
    ):
        assert quiet_fit(FORMULA, firms(), model="pooled").summary().equals(usual)


def test_options_that_the_compiler_rejects_are_passed_over(cache, monkeypatch):
    compile_, used = jax.stages.Lowered.compile, []

    def watched(lowered, options=None):
        used.append(options)
        return compile_(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", watched)
    good = {"xla_backend_optimization_level": 0}
    options = {"xla_of_the_past": True, "xla_cpu_prefer_vector_width": "wide"} | good
    with jax.default_device("cpu"):
        assert programs.program(cpu_options=options)(lambda x: 2 * x)(4).item() == 8
    assert used[-1] == good


ON_A_DEVICE = """
import multiprocessing, jax, bgre_jax as bg
from bgre_jax._runtime import programs
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

def fit():
    try:
        quiet_fit(FORMULA, firms(), model="pooled").forecast().to_frame()
    except bg.InputError as error:
        return str(error)

load, used = programs.load_or_compile, set()
programs.load_or_compile = lambda *call: used.add(call[-1][0].id) or load(*call)
with jax.default_device(jax.devices()[1]):
    fit()
    used.update(programs.on_cores(lambda _: programs.available_devices()[0].id, "ab"))
print(used)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(fit).get(60))
"""


@pytest.mark.skipif(os.name != "posix", reason="forks")
def test_a_fit_keeps_to_the_default_device_and_is_refused_after_a_fork(request):
    done = subprocess.run(
        [sys.executable, "-c", ON_A_DEVICE],
        cwd=request.config.rootpath,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith("{1}\n"), done.stderr
    assert "'spawn'" in done.stdout, done.stderr
