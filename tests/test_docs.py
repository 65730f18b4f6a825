"""The manual runs as written, and the built wheel works away from the checkout."""

import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from bgre_jax.cli.app import app, run

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: CODE.findall(page.read_text(encoding="utf-8"))
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
MEASUREMENTS = ("accuracy.md", "performance.md", "replication.md")
"""Their commands take hours, so they are only parsed."""
OTHERS_DATA = {
    "cointegration.md": "gasoline.csv",
    "knowledge.md": "produc.csv",
    "switching.md": "bm_democracy_from1965.csv",
}


def commands(block):
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["bgre"]]


def test_the_commands_of_the_measurements_exist():
    for name in MEASUREMENTS:
        for _, block in PAGES[name]:
            for words in commands(block):
                app.parse_args(words, exit_on_error=False)
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    for module in re.findall(r"-m (benchmarks[.\w]*\w)", text):
        assert importlib.util.find_spec(module), module


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, blocks in PAGES.items() if "python" in dict(blocks)]
)
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
def test_a_page_runs_in_an_empty_folder(name, tmp_path, monkeypatch, request):
    if name in OTHERS_DATA:
        shutil.copy(request.getfixturevalue("shared") / "data/panels" / OTHERS_DATA[name], tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, block in PAGES[name]:
        if language == "python":
            exec(compile(block, name, "exec"), names)
        for words in commands(block) if language == "sh" else ():
            assert run(words) == 0, words
    assert names["bg"].__name__ == "bgre_jax"


@pytest.mark.slow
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
