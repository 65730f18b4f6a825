"""The command as a process: its imports, pipes and signals."""

import os
import signal
import subprocess
import sys
import textwrap
import time

import pytest

from tests.estimation.small_fits import firms

BGRE = [sys.executable, "-m", "bgre_jax"]
HUNG = 120
"""Seconds after which a process is taken never to end."""

posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and pipes")


@pytest.mark.parametrize("arguments", [["--help"], ["forecast", "--help"], ["study", "--help"]])
def test_help_imports_neither_jax_nor_pandas(arguments):
    command = [sys.executable, "-X", "importtime", *BGRE[1:], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage" in done.stdout
    assert "cyclopts" in imported
    assert not imported & {"jax", "pandas", "numpy"}


@posix
def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*BGRE, "models"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@posix
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_standard_output_that_is_cut_short_is_an_error(tmp_path, unbuffered):
    script = (
        "import resource; from bgre_jax.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); main(['models'])"
    )
    with (tmp_path / "out.csv").open("w") as out:
        done = subprocess.run(
            [sys.executable, "-B", "-c", script],
            stdout=out,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert done.returncode == 2
    assert done.stderr.startswith(b"Error: Cannot write to standard output")


def assert_stops_quietly(process):
    process.send_signal(signal.SIGINT)
    try:
        out, err = process.communicate(timeout=HUNG)
    finally:
        process.kill()
    assert (process.returncode, out, err) == (130, "", "Interrupted.\n")


def start(command, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **pipes, **options)


@posix
@pytest.mark.parametrize(
    "work",
    [
        # Like a compilation, this call releases the interpreter and does not heed signals.
        "compile_for_ever()",
        "ThreadPoolExecutor().submit(compile_for_ever).result()",
        "type('Dropped', (), {'__del__': lambda _: wait()})(); time.sleep(9999)",
        "with writing(), atomic_write('out.csv') as draft: draft.write(b'half'); wait()",
    ],
)
def test_ctrl_c_ends_whatever_is_going_on(tmp_path, work):
    script = f"""
        import hashlib, threading, time
        from concurrent.futures import ThreadPoolExecutor
        from bgre_jax._runtime.files import atomic_write
        from bgre_jax.cli.process import stoppable, writing

        def announce():
            threading.Timer(0.2, print, ["ready"], dict(flush=True)).start()

        def wait():
            announce()
            time.sleep(9999)

        def compile_for_ever():
            announce()
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

        def work():
            {work}

        stoppable(work)
    """
    process = start([sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path)
    assert process.stdout.readline() == "ready\n"
    assert_stops_quietly(process)
    assert not list(tmp_path.iterdir())


@posix
def test_ctrl_c_while_sampling_leaves_only_a_checkpoint(tmp_path, keys):
    from bgre_jax.estimation.storage.archive import read_archive

    firms().to_csv(tmp_path / "firms.csv", index=False)
    script = (
        "from bgre_jax.estimation.storage import checkpoint; checkpoint.INTERVAL = 0;"
        "from bgre_jax.cli import main; main()"
    )
    flags = "--model=pooled --chains=2 --thin=1000 --warmup=9999999 --checkpoint=run.nc --out=o.csv"
    command = [sys.executable, "-c", script, "fit", "firms.csv", *keys, *flags.split()]
    process = start(command, cwd=tmp_path)
    while not (tmp_path / "run.nc").exists() and process.poll() is None:
        time.sleep(0.1)
    assert_stops_quietly(process)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["firms.csv", "run.nc"]
    assert read_archive(tmp_path / "run.nc", "checkpoint")["run"].done > 0
