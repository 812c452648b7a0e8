"""Running one measurement in a process of its own, so that its peak memory is its own too."""

import importlib
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

_CPU_TIME = "SIMSYNC_BENCHMARK_CPU_TIME"


@dataclass(frozen=True)
class Measurement:
    seconds: float
    note: str = ""  # accuracy, so that a fast wrong answer shows
    peak_gib: float = float("nan")  # of the whole process, its imports and inputs included
    process_seconds: float = float("nan")
    value: float = float("nan")  # a result that another measurement is held to


def use_cpu_time() -> None:
    """Give later measurements one thread, and count its CPU time: steadier on a busy machine."""
    for name in _CPU_TIME, "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ[name] = "1"


def isolated(
    work: str, *arguments: Any, limit: float = 900, source: Path | None = None
) -> Measurement:
    """Run "module.function" of this package. If it fails or exceeds `limit` seconds, give NaN.

    Args:
        source: a checkout whose `simsync_torch` is measured in place of this one.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_report, args=(sender, work, arguments, source))
    start = time.perf_counter()
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            process.kill()
            return Measurement(float("nan"), f"stopped after {limit:.0f} s")
        measurement: Measurement = receiver.recv()
    except EOFError:
        return Measurement(float("nan"), "failed")
    finally:
        process.join()
    if counts_cpu_time():
        return measurement
    return replace(measurement, process_seconds=time.perf_counter() - start)


def _report(sender: Connection, work: str, arguments: tuple[Any, ...], source: Path | None) -> None:
    if source is not None:
        sys.path.insert(0, str(source))
    module, function = work.split(".")
    measurement = getattr(importlib.import_module(f"{__package__}.{module}"), function)(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gib = peak / 2 ** (30 if sys.platform == "darwin" else 20)
    sender.send(replace(measurement, peak_gib=peak_gib, process_seconds=time.process_time()))


def counts_cpu_time() -> bool:
    return _CPU_TIME in os.environ


def clock() -> float:
    return time.process_time() if counts_cpu_time() else time.perf_counter()


def median_seconds(work: Callable[[], object], device: str = "cpu", budget: float = 2.0) -> float:
    """The median of as many runs as fit the budget. A quick first run only warms up."""

    def once() -> float:
        start = clock()
        work()
        if device != "cpu":
            sys.modules["torch"].accelerator.synchronize()
        return clock() - start

    if (first := once()) > 2 * budget:
        return first
    times = [once()]
    while sum(times) < budget:
        times.append(once())
    return statistics.median(times)
