"""Run many recordings unattended, on this machine or a Ray cluster. Again: only what is missing."""

from __future__ import annotations

import glob
import os
import time
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from rich.console import Console

from simsync_torch.cli import run
from simsync_torch.cli.terminal import progress_bars, say
from simsync_torch.errors import SimSyncError, check_count
from simsync_torch.pipeline.batch.work import DEFAULT_TIMEOUT, Pool, Status, Work

if TYPE_CHECKING:
    from simsync_torch.pipeline.batch.batch import Batch
    from simsync_torch.pipeline.batch.ledger import Entry

SOME_WITHOUT_POSES, INTERRUPTED = 1, 130


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="each as for simsync run")
    run.add_options(parser)
    group = parser.add_argument_group("batch")
    group.add_argument("--list", type=Path, metavar="FILE", help="more inputs, one on each line")
    about = "inputs at once (default: one for each GPU, or else for each core)"
    group.add_argument("--workers", type=int, metavar="N", help=about)
    group.add_argument("--ray", metavar="ADDRESS", help="a Ray cluster's HOST:PORT, or auto")
    about = f"give up an input after so long without progress (default: {DEFAULT_TIMEOUT:g})"
    group.add_argument(
        "--timeout", type=float, default=DEFAULT_TIMEOUT, metavar="SECONDS", help=about
    )


def execute(args: Namespace, console: Console) -> int:
    from simsync_torch.pipeline.batch.batch import open_batch

    start, inputs, pool = time.perf_counter(), _inputs(args), _pool(args)
    if not args.timeout > 0:
        raise SimSyncError(f"timeout is {args.timeout:g}. Give a positive number of seconds.")
    work = Work(_options(args), str(Path.cwd()), args.timeout)
    with open_batch(inputs, args.out, work) as batch:
        done = len(batch.entries) - len(batch.waiting)
        try:
            _follow(batch, pool)
        except KeyboardInterrupt:
            say(console, f"Interrupted: {_counts(batch.entries)}. The same command does the rest.")
            return INTERRUPTED

    earlier = f" {done} had been done before." * (done > 0)
    say(console, f"{len(batch.entries)} input(s): {_counts(batch.entries)}.{earlier}")
    say(console, f"Wrote {args.out / 'summary.csv'} in {time.perf_counter() - start:.1f} s.")
    outcomes = [entry.outcome for entry in batch.entries]
    if any(outcome.status != "solved" for outcome in outcomes):
        return SOME_WITHOUT_POSES
    doubted = not all(outcome.certified and outcome.trusted for outcome in outcomes)
    return run.NOT_TRUSTED if args.strict and doubted else 0


def _inputs(args: Namespace) -> list[str]:
    from simsync_torch.io.formats.path_list import read_path_list

    inputs = []
    for text in filter(None, args.inputs):  # A pattern in quotes may match more than a shell can.
        found = [] if os.path.lexists(text) else glob.glob(text, recursive=True)  # noqa: PTH207
        inputs += sorted(found) or [text]
    inputs += read_path_list(args.list) if args.list else []
    # `simsync batch * --out results` names its own folder the second time.
    inputs = [text for text in inputs if os.path.realpath(text) != os.path.realpath(args.out)]
    if not inputs:
        raise SimSyncError("There are no inputs. Name some other than `out`, or give a `list`.")
    return inputs


def _options(args: Namespace) -> dict[str, Any]:
    """Those of `run` that were given: a flag that a later version adds then changes no stamp."""
    run.add_options(parser := ArgumentParser())
    names = {action.dest for action in parser._actions} - {"out", "strict"}
    return {k: v for k, v in vars(args).items() if k in names and v != parser.get_default(k)}


def _pool(args: Namespace) -> Pool:
    from simsync_torch.pipeline.batch.cluster import run_on_ray
    from simsync_torch.pipeline.batch.local import run_locally

    if args.workers is not None:
        check_count("workers", args.workers, 1)
    if args.ray is None:
        return partial(run_locally, workers=args.workers)
    return partial(run_on_ray, address=args.ray, workers=args.workers)


def _follow(batch: Batch, pool: Pool) -> None:
    """A line for each input as it ends, which also suits a log file, and a bar on a terminal."""
    total, errors = len(batch.waiting), Console(stderr=True)
    say(errors, f"{total} of {len(batch.entries)} input(s) to do.")
    with progress_bars(errors) as progress, closing(batch.run(pool)) as entries:
        for count, entry in enumerate(progress(entries, "Inputs", total), 1):
            outcome = entry.outcome
            frames = f" {outcome.solved} of {outcome.frames} frames" * (outcome.status == "solved")
            seconds = f" in {outcome.seconds:.1f} s" if outcome.seconds else ""
            line = f"[{count}/{total}] {entry.input}: {outcome.status}{frames}{seconds}."
            colour = None if outcome.trusted else "yellow" if frames else "red"
            say(errors, f"{line} {outcome.message}".rstrip(), colour)


def _counts(entries: list[Entry]) -> str:
    counts = Counter(entry.outcome.status for entry in entries)
    trusted = sum(bool(entry.outcome.trusted) for entry in entries)
    return ", ".join(
        f"{counts[status]} {status}" + f" ({trusted} trusted)" * (status == "solved")
        for status in get_args(Status)
        if counts[status]
    )
