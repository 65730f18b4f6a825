"""Every output is replaced whole or not at all, and keeps its permissions."""

import contextlib
import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax._runtime.files import atomic_write
from bgre_jax.estimation.storage.archive import write_archive
from bgre_jax.panel.files.writing import write_table
from bgre_jax.studies.tables import Folder
from tests.estimation.small_fits import fit_firms

resource = pytest.importorskip("resource")
fcntl = pytest.importorskip("fcntl")

TABLE = pd.DataFrame({"firm": "é", "y": np.random.default_rng(0).normal(size=2000)})
WRITERS = {
    "fit.nc": lambda path: fit_firms("pooled").save(path),
    "run.nc": lambda path: write_archive(path, "checkpoint", TABLE.y.to_numpy(), compress=False),
    **{
        f"table.{kind}": lambda path: write_table(TABLE, path)
        for kind in ("csv", "xlsx", "parquet")
    },
}


@contextlib.contextmanager
def files_of_at_most(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def write(path, content=b"new"):
    with atomic_write(path) as draft:
        draft.write(content)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_a_write_that_fails_at_any_byte_leaves_the_old_file(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    old = path.read_bytes()
    for limit in (0, 1, 8192, len(old) // 2, len(old) - 20):
        with pytest.raises(bg.InputError, match="File too large"), files_of_at_most(limit):
            WRITERS[name](path)
        assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]


def test_a_study_that_cannot_keep_a_batch_keeps_the_others(tmp_path):
    folder = Folder(tmp_path, {})
    folder.keep("a", [1])
    with pytest.raises(bg.InputError, match="File too large"), files_of_at_most(10):
        folder.keep("b", list(range(99)))
    assert [file.name for file in (tmp_path / "batches").iterdir()] == ["a.json"]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_output_keeps_its_permissions(tmp_path, name, mode):
    (path := tmp_path / name).touch()
    path.chmod(mode)
    os.utime(path, (0, 0))
    WRITERS[name](path)
    assert path.stat().st_mode & 0o777 == mode
    assert path.stat().st_mtime > 0


def test_a_new_file_has_the_usual_permissions_and_a_link_stays_a_link(tmp_path):
    (usual := tmp_path / "usual").touch()
    (link := tmp_path / "link").symlink_to("new")
    write(link)
    assert link.is_symlink()
    assert (tmp_path / "new").stat().st_mode == usual.stat().st_mode


@pytest.mark.skipif(os.geteuid() != 0, reason="gives a file to another user")
def test_an_output_keeps_its_owner_and_group(tmp_path):
    (path := tmp_path / "out").touch()
    os.chown(path, 1234, 5678)
    write(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


KILLED = """
import os, signal, sys
from bgre_jax._runtime.files import atomic_write

with atomic_write(sys.argv[1]):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_the_next_write_deletes_a_killed_draft_but_not_one_in_use(tmp_path):
    (path := tmp_path / "out").touch(0o600)
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    (left,) = set(tmp_path.iterdir()) - {path}
    assert left.stat().st_mode & 0o777 == 0o600
    with atomic_write(path) as slower:
        write(path)
        slower.write(b"last")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"last"]


def test_a_disk_without_locks_is_written_to(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with atomic_write(tmp_path / "a"):
        write(tmp_path / "b")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a", "b"]
