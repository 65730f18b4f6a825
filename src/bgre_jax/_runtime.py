"""How compiled code runs: in float64, and from a cache of executables private to the user.

JAX's own persistent cache is switched on for the whole process, and is consulted only after a
program has been traced, which takes longer than a small fit. This one is keyed on the call, so a
hit needs no tracing, and it leaves the user's settings alone.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import platform
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from bgre_jax._files import atomic_write

P = ParamSpec("P")
R = TypeVar("R")
Options = Mapping[str, Any]

CACHE_BYTES = 2**30
"""The least recently used executables are deleted above this size."""

_IMPORT = re.compile(r"from (bgre_jax[\w.]*) import (\([^)]*\)|.*)")


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """Compute in float64, with a fixed meaning of seeds, in this thread alone.

    A float64 array turns float32 at its first operation outside: hand back NumPy arrays.
    """
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.default_prng_impl("threefry2x32"),
    ):
        yield


def program(
    *, static: Sequence[str] = (), cpu_options: Options | Callable[..., Options] | None = None
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Like `jax.jit`, but always in float64, and cached between processes.

    Inside another traced function the program is simply inlined.

    Parameters
    ----------
    static
        Names of the arguments that are part of the program's identity. Their ``repr`` must
        determine them. A program whose static arguments hold a function is not stored on disk.
    cpu_options
        XLA options that apply when compiling for a CPU, or a function from the static arguments
        to them.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        executables: dict[Any, Any] = {}
        locks: dict[Any, threading.Lock] = {}

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            fixed = tuple((name, bound.arguments.pop(name)) for name in static)
            leaves, tree = jax.tree.flatten(dict(bound.arguments))
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                return function(*args, **kwargs)

            def flat(*arrays: Any) -> R:
                named: Callable[..., R] = function
                return named(**jax.tree.unflatten(tree, arrays), **dict(fixed))

            with precision():
                device = jax.default_device.value or jax.devices()[0]
                identity = (fixed, tree, tuple(map(_signature, leaves)), device)
                with locks.setdefault(identity, threading.Lock()):
                    if identity not in executables:
                        options = cpu_options if device.platform == "cpu" else None
                        options = options(**dict(fixed)) if callable(options) else options
                        executables[identity] = _load_or_compile(
                            _cache_file(function, identity, device),
                            lambda: jax.jit(flat).lower(*leaves).compile(dict(options or {})),
                            device,
                        )
                return executables[identity](*leaves)

        return call

    return decorate


def _signature(leaf: Any) -> tuple[Any, ...]:
    """What `jax.typeof` tells, several times faster."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def cache_directory() -> Path | None:
    """The folder of compiled programs: ``BGRE_CACHE_DIR`` if set (empty for none)."""
    chosen = os.environ.get("BGRE_CACHE_DIR")
    if chosen is None:
        return platformdirs.user_cache_path("bgre-jax", appauthor=False)
    return Path(chosen) if chosen else None


def _cache_file(function: Callable[..., Any], identity: tuple, device: Any) -> Path | None:
    folder, description = cache_directory(), repr(identity)
    # A function's repr holds its address, and says nothing of what it computes.
    if folder is None or " at 0x" in description or not function.__module__.startswith("bgre_jax."):
        return None
    parts = [
        function.__qualname__,
        description,
        _source_digest(function.__module__),
        _machine(device),
    ]
    return folder / f"{hashlib.sha256(repr(parts).encode()).hexdigest()}.xla"


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module and of all that it imports from this package, directly or not."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in sources and (file := _source_file(name)):
            sources[name] = file.read_text(encoding="utf-8")
            for package, names in _IMPORT.findall(sources[name]):
                inner = (f"{package}.{word}" for word in re.findall(r"\w+", names))
                waiting += [found if _source_file(found) else package for found in inner]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


@functools.cache
def _source_file(module: str) -> Path | None:
    stem = Path(__file__).parents[1].joinpath(*module.split("."))
    return next(filter(Path.is_file, [stem.with_suffix(".py"), stem / "__init__.py"]), None)


@functools.cache
def _machine(device: Any) -> str:
    """What machine code depends on. A home folder may be shared by unlike computers."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return repr([versions, device.device_kind, processor, os.environ.get("XLA_FLAGS")])


def _load_or_compile(file: Path | None, compile_: Callable[[], Any], device: Any) -> Any:
    if file is None:
        return compile_()
    # Whatever is wrong with the cache, it may cost only time.
    with contextlib.suppress(Exception):
        return _load(file, device)
    executable = compile_()
    with contextlib.suppress(Exception):
        _store(file, executable)
    return executable


def _load(file: Path, device: Any) -> Any:
    status = file.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("an executable that others could have written is not trusted")
    content = file.read_bytes()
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
        code, arguments, results, backend=device.client, execution_devices=[device]
    )


def _store(file: Path, executable: Any) -> None:
    payload = pickle.dumps(serialize_executable.serialize(executable))
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with atomic_write(file) as draft:
        draft.touch()
        draft.chmod(0o600)
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
    room = CACHE_BYTES
    for stored in sorted(file.parent.glob("*.xla"), key=lambda path: -path.stat().st_mtime):
        room -= stored.stat().st_size
        if room < 0:
            stored.unlink()
