"""Checkpoints: a fit's progress in a file, from which the same call resumes to the same draws.

The file holds hashes of all that determines the draws, so that one from another fit is refused.
"""

import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bgre_jax._runtime.files import check_writable
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import quoted
from bgre_jax.samplers.driver import Run
from bgre_jax.samplers.sampler import Draws, join

INTERVAL = 30.0
"""The least number of seconds between two writes while a model is being sampled."""
_WRITING_SHARE = 0.05
"""The largest share of a fit's time that those writes may take."""


class Checkpoint:
    """The draws of the finished members, and the sampler's state in the current one.

    The file at `path` is read if it exists, and with None nothing is stored. `identity` has all
    that determines the draws, under the names that an error uses if the file's values differ.
    """

    def __init__(self, path: str | os.PathLike[str] | None, identity: Mapping[str, Any]) -> None:
        self._path = path
        self.finished: dict[str, Draws] = {}
        self._run: Run | None = None
        if path is not None:
            check_writable(path)
            self._identity = {name: _digest(value) for name, value in identity.items()}
            if (file := Path(path).expanduser()).exists() and file.stat().st_size:
                self._read(path)

    def resume(self) -> Run | None:
        """The state of the first unfinished member's run, or None if it had not begun."""
        return self._run and _snapshot(self._run)

    @contextlib.contextmanager
    def watching(self) -> Iterator[Callable[[Run], None]]:
        """Yield a function for the driver's `watch`. Writes come at intervals and on Ctrl-C."""
        if self._path is None:
            yield lambda _: None
            return
        due = time.monotonic() + INTERVAL

        def watch(run: Run) -> None:
            nonlocal due
            self._run = _snapshot(run)
            if (start := time.monotonic()) >= due:
                self._write()
                due = max(start + INTERVAL, start + (time.monotonic() - start) / _WRITING_SHARE)

        try:
            yield watch
        except KeyboardInterrupt:
            if self._run is not None:
                with contextlib.suppress(InputError):
                    self._write()
            raise

    def finish(self, member: str, draws: Draws) -> None:
        """Store a finished member's draws, and discard the state of its run."""
        self.finished[member], self._run = draws, None
        self._write()

    def _write(self) -> None:
        if self._path is None:
            return
        from bgre_jax.estimation.storage.archive import write_archive

        if run := self._run:
            run = replace(run, records=[parts and [join(parts, axis=1)] for parts in run.records])
        stored = {"identity": self._identity, "finished": self.finished, "run": run}
        write_archive(self._path, "checkpoint", stored, compress=False)

    def _read(self, path: str | os.PathLike[str]) -> None:
        from bgre_jax.estimation.storage.archive import read_archive

        stored = read_archive(path, "checkpoint")
        theirs = stored["identity"]
        if differing := [name for name, own in self._identity.items() if theirs.get(name) != own]:
            raise InputError(
                f"The checkpoint {quoted(os.fspath(path))} is of another fit: it differs in "
                f"{', '.join(differing)}. Repeat the call that made it with the same version, "
                "choose another file, or delete this one to start afresh."
            )
        self.finished, self._run = stored["finished"], stored["run"]


def _snapshot(run: Run) -> Run:
    """Copy a run's lists, which the driver changes in place and may leave half changed."""
    return replace(run, states=list(run.states), records=[list(parts) for parts in run.records])


def _digest(value: Any) -> str:
    """A hash of nested tuples of arrays and of values that their ``repr`` determines."""
    if isinstance(value, tuple | list):
        content = "".join(map(_digest, value)).encode()
    elif isinstance(value, np.ndarray):
        content = repr(value.shape).encode() + hashlib.sha256(value.ravel().data).digest()
    else:
        content = ascii(value).encode()
    return hashlib.sha256(content).hexdigest()
