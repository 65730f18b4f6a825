"""The source code that a compiled program was made from, for the key of its cache.

The package imports this module first, to note the state of each file before any is loaded.
"""

import functools
import re
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def _stamp(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


_AT_IMPORT = {file: _stamp(file) for file in _PACKAGE.rglob("*.py*") if file.suffix != ".pyc"}


def imported_source(modules: Iterable[str]) -> tuple[dict[str, str], set[str]]:
    """The text of some modules and of all they import from this package, and the other packages.

    Raises
    ------
    OSError
        If a file has changed since the package was imported, so that the code in memory may be
        either version.
    """
    sources: dict[str, str] = {}
    others, waiting = set[str](), list(modules)
    while waiting:
        if not (file := _file(name := waiting.pop())):
            others.add(name.partition(".")[0])
        elif name not in sources:
            sources[name], imported = _read(file, name)
            if _stamp(file) != _AT_IMPORT[file]:
                raise OSError(f"{file} has changed")
            waiting += imported
    return sources, others


@functools.cache
def _read(file: Path, module: str) -> tuple[str, list[str]]:
    """A file's text, and the modules that it names, also inside functions."""
    text, imported = file.read_text(encoding="utf-8"), []
    for package, names, whole in _IMPORT.findall(text):
        package = (module + package).rstrip(".") if package.startswith(".") else package
        inner = (f"{package}.{word}" for word in re.findall(r"\w+", names))
        imported += [whole] if whole else [found if _file(found) else package for found in inner]
    return text, imported


@functools.cache
def _file(module: str) -> Path | None:
    """The source file of a module of this package: for a lazily importing package, its stub."""
    stem = _PACKAGE.parent.joinpath(*module.split("."))
    choices = stem.with_suffix(".py"), stem / "__init__.pyi", stem / "__init__.py"
    return next((file for file in choices if file in _AT_IMPORT), None)
