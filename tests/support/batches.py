"""`simsync batch` with a cheap job, whose input is a text file that says what to do.

As a script, this is the `simsync` command with that job.
"""

import csv
import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import psutil

from simsync_torch.cli import batch as command
from simsync_torch.cli.main import main
from simsync_torch.errors import SimSyncError
from simsync_torch.export.folder import staged_output
from simsync_torch.pipeline.batch.work import Outcome, Work


def prepare(options):
    if options.get("solver") == "mistyped":
        raise SimSyncError("solver is 'mistyped'.")
    return partial(obey, options)


def obey(options, source, folder, progress):
    if not source.exists():
        raise SimSyncError(f"{source} does not exist.")
    order = source.read_text() if source.is_file() else ""
    with Path("started.txt").open("a") as log:
        print(ascii(source.name), os.getpid(), os.environ.get("NODE"), file=log)
    print("Libraries print, too.", flush=True)
    match order:
        case "bad":
            raise SimSyncError("=This is no video.")
        case "bug":
            raise IndexError("off by one")
        case "segfault":
            ctypes.string_at(0)
        case "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        case "greedy":
            bytearray(1 << 60)
        case "spin":
            while True:
                pass
        case "delegate":
            busy = "import time\nend = time.time() + 1.5\nwhile time.time() < end: pass"
            subprocess.run([sys.executable, "-c", busy], check=True)
        case "slow":
            for _ in progress(range(15), "Working", 15):
                time.sleep(0.1)
    with staged_output(folder) as stage:
        while order == "wait" and not Path("go").exists():
            time.sleep(0.02)
        cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else None
        report = {"source": str(source), "options": options, "pid": os.getpid(), "cores": cores}
        names = "OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES", "NODE"
        report |= {name: os.environ.get(name) for name in names}
        (stage / "report.json").write_text(json.dumps(report))
        (stage / "trajectory.txt").write_text(order)
    if order == "blank":
        return Outcome("unsolved", 8, 0, False, False)
    return Outcome("solved", 8, 7, True, order != "doubtful")


def batch(*arguments):
    """Run the command into out/, and return its status."""
    with mock.patch.object(command, "Work", partial(Work, job="support.batches:prepare")):
        return main(["batch", "--out", "out", *map(str, arguments)])


def environment():
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def start_batch(*arguments, **options):
    """The same in a process of its own."""
    program = [sys.executable, "-m", "support.batches", *map(str, arguments)]
    options = {"env": environment(), "stdout": subprocess.PIPE, "text": True} | options
    return subprocess.Popen(program, stderr=subprocess.STDOUT, **options)


def write_inputs(**orders):
    for name, order in orders.items():
        Path(f"{name}.mp4").write_text(order)
    return [f"{name}.mp4" for name in orders]


def summary():
    with Path("out/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def statuses():
    return {row["folder"]: row["status"] for row in summary()}


def report(folder):
    return json.loads(Path("out", folder, "report.json").read_text())


def starts():
    """[name, process, node] for each input that has been begun."""
    log = Path("started.txt")
    lines = log.read_text().splitlines() if log.exists() else []
    return [line.replace("'", "").rsplit(" ", 2) for line in lines]


def begun():
    """The inputs that were begun since the last call."""
    names = sorted(name for name, *_ in starts())
    Path("started.txt").unlink(missing_ok=True)
    return names


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)


if __name__ == "__main__":
    raise SystemExit(batch(*sys.argv[1:]))
