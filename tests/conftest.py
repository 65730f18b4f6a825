import gc
import os
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"

# Most of the tests' time goes to tracing and compiling. These settings cut that, and change no
# result: each core has a worker already, no profiler needs source lines, and garbage is slight.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 20, 100)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Import ArviZ before the workers do, which would race to write its stamp of the day."""
    subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as exhaustive the cases whose ids match a pattern of ``exhaustive_cases``."""
    for item in items:
        for marker in item.iter_markers("exhaustive_cases"):
            if any(fnmatchcase(item.callspec.id, pattern) for pattern in marker.args):
                item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data and reference samplers, which is not distributed."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs third-party data and reference samplers that are not distributed")
    return SHARED


@pytest.fixture
def x64():
    """Run a test's own JAX code in float64, as the package's programs do."""
    from bgre_jax._runtime.programs import precision  # JAX must be imported after the settings.

    with precision():
        yield
