"""`simsync batch` beside a shell loop, and whether it stays flat as the inputs grow."""

import csv
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.speed.harness import counts_cpu_time
from simsync_torch.synthetic.files import write_room_video

SIMSYNC = sys.executable, "-m", "simsync_torch"
WORKERS = 2
Row = tuple[str, str, str]


def beside_a_loop(scratch: Path, device: str, count: int = 40) -> Iterator[Row]:
    """Whole commands, by wall time and by CPU time. Without `--cpu-time` the loop has all cores."""
    scratch.mkdir()
    videos = [scratch / f"walk{seed}.mp4" for seed in range(count)]
    for seed, video in enumerate(videos):
        write_room_video(video, 8, seed=seed)
    flags = "--depth", "none", "--device", device

    def loop(some: list[Path]) -> None:
        for video in some:
            _call("run", video, "--out", scratch / "loop" / video.stem, *flags)

    # Half of the loop comes before the batch and half after, since the machine's speed drifts.
    start = _clocks()
    loop(videos[::2])
    before = _clocks()
    _call("batch", *videos, "--out", scratch / "batch", "--workers", WORKERS, *flags)
    batch = _clocks() - before
    loop(videos[1::2])
    looped = _clocks() - start - batch

    def poses(side: str, video: Path) -> np.ndarray:
        return np.loadtxt(scratch / side / video.stem / "trajectory.txt")

    difference = max(abs(poses("loop", video) - poses("batch", video)).max() for video in videos)
    yield (
        f"`simsync batch --workers {WORKERS}` on {count} videos of 8 frames, beside a shell loop",
        "2×, the same poses",
        f"{looped[0] / batch[0]:.2f}× faster ({batch[0]:.0f} s against {looped[0]:.0f} s); by CPU "
        f"time {looped[1] / batch[1]:.2f}× ({batch[1]:.0f} s against {looped[1]:.0f} s); "
        f"poses differ by at most {difference:.1g}",
    )


def growth(scratch: Path, device: str, counts: tuple[int, int] = (100, 1000)) -> Iterator[Row]:
    """The inputs are copies of one video of three small frames, and are really solved."""
    scratch.mkdir()
    write_room_video(video := scratch / "tiny.mp4", 3, size=(120, 160))
    few, many = (_measure(video, scratch / str(count), count, device) for count in counts)
    for name in few:
        yield (
            f"A batch of {counts[1]:,} tiny inputs beside {counts[0]:,}: {name}",
            "flat",
            f"{many[name] / few[name]:.2f}× ({many[name]:.3g} against {few[name]:.3g})",
        )


def _measure(video: Path, folder: Path, count: int, device: str) -> dict[str, float]:
    folder.mkdir()
    for number in range(count):
        shutil.copy(video, folder / f"{number}.mp4")
    flags = f"--workers={WORKERS}", f"--device={device}", "--depth=none", "--dense=none"
    command = [*SIMSYNC, "batch", str(folder / "*.mp4"), "--out", str(folder / "out"), *flags]
    start, own, worker, cpu = _clocks(), 0, 0, 0.0
    # Watched from outside: a process's own record of its peak includes that of its parent.
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as batch:
        while batch.poll() is None:
            with suppress(psutil.Error):
                own, cpu = max(own, batch.memory_info().rss), sum(batch.cpu_times()[:2])
                worker = max([worker, *(child.memory_info().rss for child in batch.children())])
            time.sleep(0.25)
    seconds, cpu_seconds = _clocks() - start
    with (folder / "out" / "summary.csv").open(encoding="utf-8-sig") as file:
        solved = sum(row["status"] == "solved" for row in csv.DictReader(file))
    if solved != count:
        raise RuntimeError(f"Only {solved} of {count} inputs were solved.")
    return {
        "seconds for each input": seconds / count,
        "CPU seconds for each input": cpu_seconds / count,
        "its own CPU milliseconds for each input": 1000 * cpu / count,
        "its own MiB": own / 2**20,
        "a worker's MiB": worker / 2**20,
    }


def _clocks() -> np.ndarray:
    """Wall time, and the CPU time of all descendants that have ended."""
    return np.array([time.perf_counter(), sum(os.times()[2:4])])


def _call(*arguments: object) -> None:
    # A limit on threads would hold back the loop more, since a batch divides the cores anyway.
    unlimited = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    allowed = os.environ if counts_cpu_time() else unlimited
    subprocess.run([*SIMSYNC, *map(str, arguments)], check=True, capture_output=True, env=allowed)
