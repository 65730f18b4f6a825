"""Prompt and quiet handling of Ctrl-C, whatever the process is doing.

Python handles a signal only between the main thread's bytecodes, and at exit it waits for other
threads. A compilation can delay either for many seconds, so a watchdog thread exits without them.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

INTERRUPTED = 128 + signal.SIGINT

_PATIENCE = 1.5
"""Seconds to wait for the main thread to come back from compiled code."""
_writing = threading.Lock()


def stoppable(work: Callable[[], int]) -> int:
    """Run `work` in the main thread, and return its exit status. Ctrl-C ends the process."""
    noticed = threading.Event()

    def interrupt(*_: Any) -> NoReturn:
        noticed.set()
        raise KeyboardInterrupt

    def interrupt_again(unraisable: Any) -> None:
        """Python drops an interrupt that lands in a finaliser or in JAX's collector hook."""
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            noticed.clear()
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        else:
            sys.__unraisablehook__(unraisable)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = interrupt_again
    _watch_main_thread(noticed)
    try:
        status = work()
    except BaseException:
        # A library that is interrupted while it is imported may raise anything.
        if not noticed.is_set():
            raise
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if noticed.is_set():
        _leave()
    return status


@contextlib.contextmanager
def writing() -> Iterator[None]:
    """Keep the watchdog from exiting during a write, so that no temporary file is left behind."""
    with _writing:
        yield


def _watch_main_thread(noticed: threading.Event) -> None:
    """End the process from another thread if the main one does not act on a signal."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while True:
            if receiver.recv(1)[0] == signal.SIGINT and not noticed.wait(_PATIENCE):
                with _writing:
                    _leave()

    threading.Thread(target=watch, daemon=True).start()


def _leave() -> NoReturn:
    with contextlib.suppress(OSError):
        # A progress bar may have hidden the cursor.
        os.write(2, b"\x1b[?25h\n" * os.isatty(2) + b"Interrupted.\n")
    os._exit(INTERRUPTED)
