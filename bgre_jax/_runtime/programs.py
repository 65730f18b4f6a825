"""Compiled programs: `jax.jit` in float64, their cache on disk, and the cores they may use.

`program` decorates every function that the package compiles, and leaves the user's JAX settings
alone. JAX's own persistent cache is a setting of the whole process, and is consulted only after
tracing, which takes longer than a small fit. Ours is keyed on the call and on the source code, so
a hit needs no tracing. ``docs/performance.md`` compares the two.
"""

import contextlib
import contextvars
import functools
import hashlib
import importlib.metadata
import inspect
import io
import math
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import platformdirs

from bgre_jax._runtime.checks import core_limit, machine_bytes
from bgre_jax._runtime.files import atomic_write
from bgre_jax._runtime.fusion import compile_fused
from bgre_jax._runtime.source import imported_source
from bgre_jax.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
Piece = TypeVar("Piece")
Options = Mapping[str, Any]

QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
"""Selects XLA's older code generator, if it has one, which compiles small loops twice as fast.

It does not vectorise a loop that works in place, which can cost a third of a long run.
"""

LIGHT_COMPILATION = QUICK_COMPILATION | {"xla_backend_optimization_level": 1}
"""Also skips LLVM's costlier passes, for a program that runs for less time than it compiles."""

CACHE_BYTES = 2**30
"""The least recently used executables are deleted above this size."""

_BYTES_PER_VALUE = 8 * 64
"""The memory to allow for each value of a block, with the intermediate arrays made from it."""

_KEYED_PACKAGES = {"bgre_jax", "builtins", "copyreg", "jax", "jaxlib", "numpy"}
"""The packages whose types may shape a stored program: their source or version is in its key."""

FORKED = (
    "JAX hangs in a forked process. Start the processes with 'spawn', as in "
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or use threads.'
)

_jobs_at_once = contextvars.ContextVar("jobs_at_once", default=1)
_first_process = functools.cache(os.getpid)
"""The ID of the process that first used JAX here. A fork inherits it, but not JAX's threads."""


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """Compute in float64 and with JAX's default random generator, in this thread alone.

    Outside the context, JAX's operations round a float64 array to float32, so return NumPy arrays.
    """
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.default_prng_impl("threefry2x32"),
    ):
        yield


def program(
    *,
    static: Sequence[str] = (),
    cpu_options: Options | Callable[..., Options] | None = None,
    sharded: bool = False,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Like `jax.jit`, but always in float64, and cached between processes.

    Inside another traced function the program is simply inlined.

    Parameters
    ----------
    static
        Names of the arguments that are part of the program's identity. Their ``repr`` must
        determine them. A program that holds a user's function or class is not stored on disk.
    cpu_options
        XLA options that apply when compiling for a CPU, or a function from the static arguments
        to them. They may change only speed, since any that XLA rejects is dropped. The
        option ``"fuse"`` is ours, and asks for `compile_fused`.
    sharded
        Whether one program runs on all available devices, each with an equal share of the first
        axis of every array.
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
                devices = available_devices()[: None if sharded else 1]
                identity = (fixed, tree, tuple(map(_signature, leaves)), tuple(devices))
                with locks.setdefault(identity, threading.Lock()):
                    if identity not in executables:
                        options = cpu_options if devices[0].platform == "cpu" else None
                        options = options(**dict(fixed)) if callable(options) else options
                        executables[identity] = load_or_compile(
                            function,
                            (*identity[:-1], options),
                            lambda: _build(flat, leaves, devices, {**(options or {})}),
                            devices,
                        )
                return executables[identity](*leaves)

        return call

    return decorate


def _build(
    function: Callable[..., Any], arrays: list, devices: list, options: dict[str, Any]
) -> jax.stages.Compiled:
    def lower() -> jax.stages.Lowered:
        # A new function each time, or JAX would reuse the trace of a failed attempt at fusing.
        return _jit(lambda *values: function(*values), devices).lower(*arrays)

    compile_ = functools.partial(compiled, options=options)
    # XLA aborts on a fused loop in a program that is sharded over devices.
    fuses = options.pop("fuse", False) and len(devices) == 1
    return (fuses and compile_fused(lower, compile_)) or compile_(lower())


def _jit(function: Callable[..., Any], devices: Sequence[jax.Device]) -> Any:
    if len(devices) == 1:
        return jax.jit(function)
    mesh, share = jax.sharding.Mesh(np.array(devices), "batch"), jax.sharding.PartitionSpec("batch")
    shared = jax.shard_map(function, mesh=mesh, in_specs=share, out_specs=share, check_vma=False)
    return jax.jit(shared, in_shardings=jax.sharding.NamedSharding(mesh, share))


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with those of the options that this XLA takes: they come and go between releases."""
    if not options:
        return lowered.compile()
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
    return compiled(lowered, {} if known == options else known)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _signature(leaf: Any) -> tuple[Any, ...]:
    """The shape, dtype and weak type, found several times faster than by `jax.typeof`."""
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


def load_or_compile(
    function: Callable[..., Any], call: tuple, compile_: Callable[[], Any], devices: list
) -> Any:
    """Load the executable for a `call` (static arguments, shapes and options), or compile it."""
    # A missing, damaged or unwritable cache must cost only time, so every error is ignored.
    file = None
    with contextlib.suppress(Exception):
        if file := _cache_file(function, call, devices):
            return _load(file, devices)
    executable = compile_()
    with contextlib.suppress(Exception):
        # Tracing may have imported modules, so look again for any that changed.
        # An executable that may have come from JAX's own cache cannot be serialised whole.
        is_whole = not jax.config.values["jax_compilation_cache_dir"]
        if file and is_whole and _cache_file(function, call, devices):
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
    """A file named by a hash of all that the executable depends on, or None if that is unknown."""
    folder, modules = cache_directory(), _Origins(call).modules | {function.__module__}
    if folder is None or {module.partition(".")[0] for module in modules} - _KEYED_PACKAGES:
        return None
    sources, packages = imported_source(modules)
    versions = {name: _versions(name) for name in packages | {"jax", "jaxlib"}}
    settings = jax.default_matmul_precision.value, os.environ.get("XLA_FLAGS")
    key = [function.__qualname__, call, *map(sorted, (sources.items(), versions.items()))]
    digest = hashlib.sha256(repr([key, settings, *map(_machine, devices)]).encode())
    return folder / f"{digest.hexdigest()}.xla"


def _versions(package: str) -> list[str]:
    """The installed version, and the imported one if it differs."""
    if package in sys.stdlib_module_names:
        return []
    installed = _installed(package) if package in sys.modules else _installed.__wrapped__(package)
    # Some packages compute `__version__` on demand only to warn that it is deprecated.
    attributes = getattr(sys.modules.get(package), "__dict__", {})
    return sorted({installed, str(attributes.get("__version__", installed))})


@functools.cache
def _installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


@functools.cache
def _machine(device: Any) -> str:
    """What machine code depends on, since different computers may share a home folder."""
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
    # Imported here, where a change in JAX's experimental package can only disable the cache.
    from jax.experimental import serialize_executable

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
        # JAX binds the LAPACK routines when it first lowers one, which a cache hit would skip.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    code, arguments, results = pickle.loads(payload)
    return serialize_executable.deserialize_and_load(
        code, arguments, results, backend=devices[0].client, execution_devices=devices
    )


def _store(file: Path, executable: Any) -> None:
    from jax.experimental import serialize_executable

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


def available_cores() -> int:
    """The number of cores that this job may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, core_limit())) // _jobs_at_once.get())


def available_devices() -> list[jax.Device]:
    """The device that `jax.default_device` names, or else all of this process."""
    if _first_process() != os.getpid():
        raise InputError(FORKED)
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    return jax.local_devices() if chosen is None else [chosen]


def accelerator_bytes() -> int | None:
    """The memory that JAX may use on each available device, or None if they are CPUs."""
    return _own_bytes(available_devices()[0])


def block_values(on_cpu: int) -> int:
    """How many values one block of work should hold, given the number that suits a CPU's cache.

    An accelerator does best with the fewest calls, so its blocks are as large as memory allows.
    """
    if (own := accelerator_bytes()) is None:
        return on_cpu
    return max(min(own, machine_bytes()) // _BYTES_PER_VALUE, on_cpu)


def _own_bytes(device: jax.Device) -> int | None:
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit") or machine_bytes()


@contextlib.contextmanager
def share_of_cores(jobs: int) -> Iterator[None]:
    """Keep this thread's work to one of `jobs` equal parts of the cores."""
    before = _jobs_at_once.set(jobs)
    try:
        yield
    finally:
        _jobs_at_once.reset(before)


def on_this_device(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap `function` to keep this thread's default device and share of cores in another thread."""
    chosen, jobs = jax.default_device.value, _jobs_at_once.get()

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_device(chosen), share_of_cores(jobs):
            return function(*args, **kwargs)

    return call


def on_cores(function: Callable[[Piece], R], pieces: Sequence[Piece]) -> list[R]:
    """Map over `pieces` in threads, which pays if `function` releases the GIL."""
    workers = min(available_cores(), len(pieces))
    if workers < 2:
        return [*map(function, pieces)]
    with ThreadPoolExecutor(workers) as pool:
        return [*pool.map(on_this_device(function), pieces)]
