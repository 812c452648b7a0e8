"""The worker's process. It reads lines of JSON, and answers with lines of JSON.

The first line is its order, and each further one a task. An answer is a heartbeat `{}`,
`{"ready": true}`, `{"refused": message}` or `{"outcome": {...}}`.
"""

import ctypes
import gc
import json
import os
import pkgutil
import re
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from simsync_torch.errors import SimSyncError
from simsync_torch.pipeline.batch.work import Outcome
from simsync_torch.progress import Progress

T = TypeVar("T")

_HEARTBEAT_SECONDS = 0.1
_PR_SET_PDEATHSIG = 1
_MESSAGE_LENGTH = 500
_NO_MEMORY = re.compile("out of memory|can't allocate memory|Insufficient memory")  # Torch, OpenCV.


class _Channel:
    """Standard output, kept from libraries: what they print goes to standard error."""

    def __init__(self) -> None:
        self._pipe, self._last = os.dup(1), 0.0
        os.dup2(2, 1)

    def send(self, **answer: Any) -> None:
        self._last = time.monotonic()
        os.write(self._pipe, json.dumps(answer).encode() + b"\n")

    def progress(self, items: Iterable[T], description: str, total: int) -> Iterator[T]:
        for item in items:
            if time.monotonic() - self._last > _HEARTBEAT_SECONDS:
                self.send()
            yield item


def serve() -> None:
    channel, order = _Channel(), json.loads(sys.stdin.readline())
    _settle(order["cores"])
    channel.send()  # Raises if the batch died before this process was tied to it.
    with suppress(OSError):  # A cluster's node may lack it, and needs it only for relative paths.
        os.chdir(order["directory"])
    gc.disable()
    try:
        job = pkgutil.resolve_name(order["job"])(order["options"])
    except SimSyncError as error:
        channel.send(refused=str(error))
        return
    gc.freeze()  # PyTorch's own objects need never be scanned.
    gc.enable()
    channel.send(ready=True)
    for line in sys.stdin:
        source, folder = map(Path, json.loads(line))
        channel.send(outcome=asdict(_attempt(job, source, folder, channel.progress)))
        gc.collect()


def _settle(cores: list[int]) -> None:
    # Ctrl-C reaches every process of a terminal. The batch decides, and then sends SIGTERM.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(OSError):  # When memory runs out, the kernel is to take us, not the batch.
            Path("/proc/self/oom_score_adj").write_text("1000")
        if cores:
            os.sched_setaffinity(0, cores)


def _attempt(
    job: Callable[[Path, Path, Progress], Outcome], source: Path, folder: Path, progress: Progress
) -> Outcome:
    try:
        return job(source, folder, progress)
    except SimSyncError as error:
        return Outcome("failed", message=str(error))
    except Exception as error:
        traceback.print_exc()
        message = f"{type(error).__name__}: {error}"[:_MESSAGE_LENGTH]
        if isinstance(error, MemoryError) or _NO_MEMORY.search(message):
            message = f"Out of memory. Try again with fewer `workers`. {message}"
        return Outcome("crashed", message=message)


if __name__ == "__main__":
    serve()
