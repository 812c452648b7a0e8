"""One warm process, watched from outside, and replaced when it crashes or hangs."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import IO, Any

import psutil

from simsync_torch.errors import SimSyncError
from simsync_torch.pipeline.batch.shares import Share
from simsync_torch.pipeline.batch.work import Finished, Outcome, Task, Work

IDLE_SECONDS = 120.0
"""A process that waits this long without computing is in a deadlock, or on a dead disk."""
_BUSY_CPU_SECONDS = 0.05  # More than sleeping threads use in that time.
_START_SECONDS = 600.0  # Imports from a network's disk can take minutes.
_STARTS = 3
_TICK_SECONDS, _GRACE_SECONDS = 0.2, 5.0
_LOG_BYTES = 1 << 16


class _Lost(Exception):
    """The process has died or hangs. The argument is the `Outcome` of its task."""


class Worker:
    """Runs tasks in a process of its own, which on Linux dies with the thread that started it.

    Args:
        stop: once this is set, `run` raises KeyboardInterrupt.
    """

    def __init__(self, work: Work, share: Share, stop: threading.Event | None = None) -> None:
        self.work, self.share, self._stop = work, share, stop or threading.Event()
        self._process: _Process | None = None

    def run(self, task: Task) -> Finished:
        """Whatever goes wrong with the task is its outcome. Only a failure to start is raised."""
        process, start = self._warm(), time.perf_counter()
        try:
            outcome = Outcome(**process.ask([task.source, task.folder])["outcome"])
        except _Lost as lost:
            outcome = lost.args[0]
        outcome = replace(outcome, seconds=round(time.perf_counter() - start, 2))
        # After an exception, too: it may have left a GPU or a library in any state.
        return task, outcome, self.close() if outcome.status in ("crashed", "hung") else ""

    def close(self) -> str:
        """End the process, and return what it printed during its last task."""
        process, self._process = self._process, None
        return process.end() if process else ""

    def _warm(self) -> "_Process":
        if self._process and self._process.is_alive():
            return self._process
        self.close()
        for _ in range(_STARTS):
            self._process = _Process(self.share, self.work.timeout, self._stop)
            try:
                order = vars(self.work) | {"cores": self.share.cores}
                answer = self._process.ask(order, least_patience=_START_SECONDS)
            except _Lost as lost:
                cause = f"{lost.args[0].message}\n{self.close()[-2000:]}"
                continue
            if "refused" in answer:
                raise SimSyncError(answer["refused"])
            return self._process
        raise SimSyncError(f"A worker failed to start {_STARTS} times. {cause}")


class _Process:
    def __init__(self, share: Share, timeout: float, stop: threading.Event) -> None:
        self._timeout, self._stop = timeout, stop
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-X", "faulthandler", "-m", f"{__package__}.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | path | share.environment(),
        )
        self._answers: SimpleQueue[dict[str, Any] | None] = SimpleQueue()
        threading.Thread(target=self._listen, args=[self._child.stdout], daemon=True).start()

    def is_alive(self) -> bool:
        return self._child.poll() is None

    def ask(self, question: object, least_patience: float = 0) -> dict[str, Any]:
        assert self._child.stdin is not None
        self._log.truncate(0)
        with suppress(OSError):  # If it is dead, that shows below.
            self._child.stdin.write(json.dumps(question).encode() + b"\n")
            self._child.stdin.flush()
        while not (answer := self._next_answer(max(self._timeout, least_patience))):
            pass
        return answer

    def end(self) -> str:
        assert self._child.stdin is not None
        self._child.terminate()  # It removes what is half written, and prints where it was.
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(_GRACE_SECONDS)
        self._child.kill()
        with suppress(subprocess.TimeoutExpired):  # Not even SIGKILL ends a wait for a dead disk.
            self._child.wait(_GRACE_SECONDS)
        with suppress(OSError):
            self._child.stdin.close()
        with self._log:
            return self._printed()

    def _next_answer(self, patience: float) -> dict[str, Any]:
        # Ticks are counted, not the clock read: a batch that was suspended has not hung.
        silent = idle = 0.0
        used = self._cpu_seconds()
        while silent < patience and idle < IDLE_SECONDS:
            if self._stop.is_set():
                raise KeyboardInterrupt
            with suppress(Empty):
                if (answer := self._answers.get(timeout=_TICK_SECONDS)) is None:
                    raise _Lost(Outcome("crashed", message=_cause_of_death(self._child.wait())))
                return answer
            silent, idle = silent + _TICK_SECONDS, idle + _TICK_SECONDS
            if (now := self._cpu_seconds(idle > IDLE_SECONDS / 2)) > used + _BUSY_CPU_SECONDS:
                used, idle = now, 0.0
        message = (
            f"No progress for {patience:g} s. If it is only slow, raise `timeout`."
            if silent >= patience
            else f"It waited for {IDLE_SECONDS:g} s without computing. Check the disks it uses."
        )
        raise _Lost(Outcome("hung", message=message))

    def _listen(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                with suppress(ValueError):  # Printed before the process could keep the pipe clean.
                    self._answers.put(json.loads(line))
        self._answers.put(None)

    def _cpu_seconds(self, with_children: bool = False) -> float:
        """It may wait for a process of its own, though finding those means reading all."""
        with suppress(psutil.Error):
            process = psutil.Process(self._child.pid)
            family = [process, *(process.children(recursive=True) if with_children else ())]
            return sum(sum(member.cpu_times()[:4]) for member in family)
        return 0.0

    def _printed(self) -> str:
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - _LOG_BYTES))
        return self._log.read().decode(errors="replace")


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return f"The worker ended with status {status}."
    if -status == signal.SIGKILL:
        return "The worker was killed, as when memory runs out. Try again with fewer `workers`."
    return f"The worker died of signal {-status}: {signal.strsignal(-status)}."
