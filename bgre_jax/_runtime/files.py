"""Atomic writes: a reader finds a file's old content or its new content, never a part."""

import contextlib
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from bgre_jax.errors import InputError

if sys.platform != "win32":
    import fcntl

_DRAFTS = f".{'[0-9a-f]' * 16}.draft*"


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file, the draft, which replaces `path` only if the block succeeds.

    The new file has the permissions of the old one, or with `private` is for its owner alone.
    A library that cannot recover from a failed write must make its bytes in memory first.
    """
    target = Path(path).expanduser().resolve()
    try:
        inherits = not private and target.exists()
        _delete_abandoned_drafts(target.parent)
        with _draft(target.parent, 0o600 if private or inherits else 0o666) as (name, draft):
            if inherits:
                _copy_permissions(target, name)
            yield draft
            draft.flush()
            os.fsync(draft.fileno())
            if sys.platform == "win32":
                draft.close()
            name.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before any long work is spent on its content."""
    target = Path(path).expanduser().resolve()
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is a folder or a device, not a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise _unwritable(path, error) from error


@contextlib.contextmanager
def _draft(folder: Path, mode: int) -> Iterator[tuple[Path, BinaryIO]]:
    """Open a new hidden file, locked while this process lives so that no one deletes it."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    while True:
        name = folder / f".{secrets.token_hex(8)}.draft"
        try:
            with os.fdopen(os.open(name, flags, mode), "wb") as draft:
                if sys.platform != "win32":
                    with contextlib.suppress(OSError):  # Some network disks have no locks.
                        fcntl.flock(draft, fcntl.LOCK_EX)
                if name.exists():  # Before it was locked, another writer may have deleted it.
                    yield name, draft
                    return
        finally:
            with contextlib.suppress(OSError):
                name.unlink()


def _delete_abandoned_drafts(folder: Path) -> None:
    for name in filter(Path.is_file, folder.glob(_DRAFTS)):
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                name.unlink()  # Windows refuses this while the file is open.
            else:
                with name.open("rb") as draft:
                    fcntl.flock(draft, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    name.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the group, owner, mode and access list of `old`, as far as that is allowed."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            status = old.stat()
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copystat(old, new)


def _unwritable(path: str | os.PathLike[str], error: OSError) -> InputError:
    return InputError(
        f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. "
        "Choose a file in a folder that exists, that you may write to and that has room."
    )
