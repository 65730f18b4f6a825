"""Executables on disk, private to the user, under a key of all that they were made from.

JAX's own persistent cache is switched on for the whole process, and is consulted only after a
program has been traced, which takes longer than a small fit. This one is keyed on the call, so a
hit needs no tracing, and it leaves the user's settings alone.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

from bgre_jax._runtime.files import atomic_write
from bgre_jax._runtime.source import imported_source

CACHE_BYTES = 2**30
"""The least recently used executables are deleted above this size."""

_KNOWN = {"bgre_jax", "builtins", "copyreg", "jax", "jaxlib", "numpy"}
"""The packages whose types may shape a stored program: their source or version is in its key."""


def cache_directory() -> Path | None:
    """The folder of compiled programs: ``BGRE_CACHE_DIR`` if set (empty for none)."""
    chosen = os.environ.get("BGRE_CACHE_DIR")
    if chosen is None:
        return platformdirs.user_cache_path("bgre-jax", appauthor=False)
    return Path(chosen) if chosen else None


def load_or_compile(
    function: Callable[..., Any], call: tuple, compile_: Callable[[], Any], devices: list
) -> Any:
    """The executable of a `call`: its static arguments, shapes and options."""
    # Whatever is wrong with the cache, it may cost only time.
    file = None
    with contextlib.suppress(Exception):
        if file := _cache_file(function, call, devices):
            return _load(file, devices)
    executable = compile_()
    with contextlib.suppress(Exception):
        # Tracing may have imported modules, so look again for any that changed.
        if file and _cache_file(function, call, devices):
            _store(file, executable)
    return executable


class _Origins(pickle.Pickler):
    """Finds the modules that define the classes and functions within a value."""

    def __init__(self, value: Any) -> None:
        super().__init__(io.BytesIO())
        self.modules = set[str]()
        self.dump(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType):
            self.modules.add(value.__module__)
        return NotImplemented


def _cache_file(function: Callable[..., Any], call: tuple, devices: list) -> Path | None:
    folder, modules = cache_directory(), _Origins(call).modules | {function.__module__}
    if folder is None or {module.partition(".")[0] for module in modules} - _KNOWN:
        return None
    sources, packages = imported_source(modules)
    versions = {name: _versions(name) for name in packages | {"jax", "jaxlib"}}
    settings = jax.default_matmul_precision.value, os.environ.get("XLA_FLAGS")
    key = [function.__qualname__, call, *map(sorted, (sources.items(), versions.items()))]
    digest = hashlib.sha256(repr([key, settings, *map(_machine, devices)]).encode())
    return folder / f"{digest.hexdigest()}.xla"


def _versions(package: str) -> list[str]:
    """The version that is installed, and the one in memory if that is another."""
    if package in sys.stdlib_module_names:
        return []
    installed = _installed(package) if package in sys.modules else _installed.__wrapped__(package)
    return sorted({installed, str(getattr(sys.modules.get(package), "__version__", installed))})


@functools.cache
def _installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


@functools.cache
def _machine(device: Any) -> str:
    """What machine code depends on. A home folder may be shared by unlike computers."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    backend = device.client.platform_version, device.device_kind, device.id
    return repr([platform.python_version(), backend, processor])


def _require_own(status: os.stat_result) -> None:
    """Refuse a file that others could have written, or a folder in which they could swap files."""
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("what others could have written is not trusted")


def _load(file: Path, devices: list) -> Any:
    _require_own(file.parent.stat())
    with file.open("rb") as stream:
        _require_own(os.fstat(stream.fileno()))
        content = stream.read()
    digest, payload = content[:32], content[32:]
    if hashlib.sha256(payload).digest() != digest:
        raise ValueError("damaged executable")
    with contextlib.suppress(OSError):
        file.touch()
    if b"lapack_" in payload:
        # JAX binds the LAPACK routines when it first lowers one, which a hit would skip.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    code, arguments, results = pickle.loads(payload)
    return serialize_executable.deserialize_and_load(
        code, arguments, results, backend=devices[0].client, execution_devices=devices
    )


def _store(file: Path, executable: Any) -> None:
    payload = pickle.dumps(serialize_executable.serialize(executable))
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _require_own(file.parent.stat())
    with atomic_write(file, private=True) as draft:
        draft.write(hashlib.sha256(payload).digest() + payload)
    room = CACHE_BYTES
    for stored in sorted(file.parent.glob("*.xla"), key=lambda path: -path.stat().st_mtime):
        room -= stored.stat().st_size
        if room < 0:
            stored.unlink()
