import re
import subprocess
import sys
from pathlib import Path

import pytest

from bgre_jax._runtime.programs import precision

SHARED = Path(__file__).parents[2] / "shared"


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Import ArviZ before the workers do, which would race to write its stamp of the day."""
    subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow tests that exhaustive.txt lists."""
    lines = Path(__file__).with_name("exhaustive.txt").read_text().splitlines()
    listed = [line.split("  ") for line in lines if line and not line.startswith("#")]
    for item in items:
        own = (pattern for file, pattern in listed if item.path == Path(__file__).parent / file)
        if item.get_closest_marker("slow") and any(re.search(one, item.name) for one in own):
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
    with precision():
        yield
