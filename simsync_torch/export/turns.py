"""Sharing a folder with other processes, and being stopped by them."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK = ".simsync-lock"
_WAIT_SECONDS = 0.05


class _Terminated(KeyboardInterrupt):
    pass


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Let SIGTERM unwind the block as Ctrl-C does. Uncaught in there, it then ends the process.

    A program that handles the signal itself keeps its handler.
    """

    def interrupt(*_: object) -> None:
        raise _Terminated

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except _Terminated:
        signal.raise_signal(signal.SIGTERM)
        raise  # The first process of a container does not die of a signal.


@contextmanager
def turn_at(folder: Path) -> Iterator[None]:
    """Wait until no other process or thread is in such a block. The folder is made if need be.

    The system releases the lock of a process that is killed. Its file is there only meanwhile.
    """
    path = folder / LOCK
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            if _try_lock(file.fileno()) and _still_named(file.fileno(), path):
                try:
                    yield
                finally:
                    with suppress(OSError):  # Windows removes no file that is open.
                        path.unlink()
                return
        time.sleep(_WAIT_SECONDS)


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Any other error is of a file system that has no locks.
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def _still_named(descriptor: int, path: Path) -> bool:
    """The lock's last holder may have removed the file between our opening and locking it."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
