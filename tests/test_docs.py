"""The manual's Python runs as written, and the built wheel works away from the checkout."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if CODE.search(page.read_text(encoding="utf-8"))
]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
def test_a_page_runs_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in CODE.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert names["bg"].__name__ == "bgre_jax"


def test_the_wheel_holds_the_whole_package_and_runs_its_demo(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--quiet", "-w", tmp_path, ROOT]
    subprocess.run(build, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    files = [path for path in (ROOT / "bgre_jax").rglob("*.*") if "__pycache__" not in path.parts]
    assert [path for path in files if not (tmp_path / path.relative_to(ROOT)).exists()] == []

    code = "import bgre_jax.cli as cli; print(cli.__file__); cli.main()"
    demo = subprocess.run(
        [sys.executable, "-c", code, "demo"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert demo.stdout.startswith(str(tmp_path))
    assert "crps" in demo.stdout
