"""Set up a private environment in ``.venv`` and run something in it. Needs only Python 3.11.

python run.py demo          forecast, backtest and report on bundled real data, and find groups
python run.py test [ARGS]   run the quick tests; ARGS go to pytest, as in ``-m slow``
python run.py check         lint, check types and imports, and build the manual
python run.py install       only install what the tests need

BGRE_VENV names another folder for the environment, and BGRE_CONSTRAINTS other versions.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("BGRE_VENV", ROOT / ".venv")).resolve()
CONSTRAINTS = os.environ.get("BGRE_CONSTRAINTS", "constraints.txt")
TOOLS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def call(tool: str, *arguments: str) -> None:
    """Run one of the environment's programs, and stop if it fails."""
    if code := subprocess.call([TOOLS / tool, *arguments], cwd=ROOT):
        sys.exit(code)


def install(extra: str) -> None:
    """Install the package with an extra, unless that was done since its requirements changed."""
    stated = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", CONSTRAINTS))
    stamp = ENVIRONMENT / f"installed-{extra}-{hashlib.sha256(stated).hexdigest()[:12]}"
    if stamp.exists():
        return
    print(f"Installing into {ENVIRONMENT}. This takes a few minutes, once.", file=sys.stderr)
    if not TOOLS.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    quietly = "--quiet", "--disable-pip-version-check"
    call("python", "-m", "pip", "install", *quietly, "-c", CONSTRAINTS, "-e", f".[{extra}]")
    stamp.touch()


def main(command: str = "", *arguments: str) -> None:
    """Run a command."""
    if command == "demo":
        install("excel")
        call("bgre", "demo", *arguments)
    elif command == "test":
        install("test")
        call(
            "pytest",
            "-n",
            "auto",
            "--maxprocesses=4",
            "--dist=loadfile",
            "-m",
            "not slow",
            *arguments,
        )
    elif command == "install":
        install("test")
    elif command == "check":
        install("dev")
        call("ruff", "check", ".")
        call("ruff", "format", "--check", ".")
        call("mypy")
        call("lint-imports")
        call("mkdocs", "build", "--strict", "--quiet")
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
