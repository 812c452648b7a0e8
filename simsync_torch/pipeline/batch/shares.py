"""Dividing a machine's cores and GPUs among workers."""

import math
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

WORKER_BYTES = 2 << 30
"""The memory that the default number of workers leaves to each."""
_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    "OPENCV_FOR_THREADS_NUM",
)
_GPUS = "CUDA_VISIBLE_DEVICES"
_CONTAINER = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Share:
    """A worker's threads, the cores that it is held to, if any, and the one GPU that it sees."""

    threads: int
    cores: tuple[int, ...] = ()
    gpu: str | None = None

    def environment(self) -> dict[str, str]:
        limits = dict.fromkeys(_THREAD_LIMITS, str(self.threads))
        return limits if self.gpu is None else limits | {_GPUS: self.gpu}


def share_machine(workers: int | None, tasks: int, device: str) -> list[Share]:
    """By default a worker for each GPU, or else for each core that there is memory for."""
    cores = _cores()
    usable = max(1, math.ceil(min(len(cores), _container_limit("cpu.max"))))
    gpus = _gpus() if device == "cuda" else []
    if workers is None and device != "cpu":
        workers = len(gpus)
    elif workers is None:
        memory = min(psutil.virtual_memory().available, _container_limit("memory.max"))
        workers = min(usable, int(memory // WORKER_BYTES))
    count = max(1, min(workers, tasks))
    return [
        Share(
            threads=max(1, min(len(range(usable)[n::count]), _most_threads(usable))),
            # Strided, which keeps a core's hyperthreads together. A container with a quota shares
            # its cores with others, and so do workers that outnumber them: there none is held.
            cores=tuple(cores[n::count]) if count <= usable == len(cores) else (),
            gpu=gpus[n % len(gpus)] if gpus else None,
        )
        for n in range(count)
    ]


def _most_threads(default: int) -> int:
    """The user's own limit holds: threads that wait for a busy core slow a run many times."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() else default


def _cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _container_limit(name: str) -> float:
    """A cgroup's "BYTES" or "QUOTA PERIOD" as one number. Without a limit it says "max"."""
    with suppress(OSError, ValueError):
        amount, *period = map(int, (_CONTAINER / name).read_text().split())
        return amount / math.prod(period)
    return math.inf


def _gpus() -> list[str]:
    if _GPUS in os.environ:
        return [name.strip() for name in os.environ[_GPUS].split(",") if name.strip()]
    count = [sys.executable, "-P", "-c", "import torch; print(*range(torch.cuda.device_count()))"]
    return subprocess.run(count, capture_output=True, text=True, check=False).stdout.split()
