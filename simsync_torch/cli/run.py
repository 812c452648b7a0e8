"""Find the camera poses of a recording, certify them, and judge them."""

from __future__ import annotations

import gc
import shlex
import sys
import time
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console

from simsync_torch.cli.terminal import progress_bars, say

if TYPE_CHECKING:
    from simsync_torch.scene.reconstruction import Reconstruction

NOTHING_SOLVED, NOT_TRUSTED = 1, 3
MOST_REASONS, MOST_NAMES = 8, 3

# Flag: (type, metavar, help). Defaults and checks stay with the stages.
_FLAGS: dict[str, dict[str, tuple[Any, str, str]]] = {
    "input": {
        "--intrinsics": (str, "fx,fy,cx,cy|FILE", "default: K.txt, the data set's, or estimated"),
        "--masks": (str, "FOLDER", "0 where nothing may be used (default: masks/ or alpha)"),
        "--frames": (str, "START:STOP:STEP", "the frames to use, as a Python slice"),
    },
    "depth": {
        "--depth": (
            str,
            "FOLDER|CHECKPOINT|timm:NAME|hf:ID|none",
            "default: the input's own maps, else Depth Anything V2 Small where it is needed",
        ),
        "--depth-kind": (str, "metric|relative|inverse", "default: metric, or the network's own"),
        "--depth-scale": (
            float,
            "UNITS_PER_METRE",
            "default: 5000 for TUM, 1000 for other integer maps, 1 for float maps",
        ),
        "--drop-farthest": (float, "SHARE", "ignore this share of each map (default: 0)"),
        "--refine": (int, "STEPS", "refine the depth (default: only inverse depth; 0 for never)"),
    },
    "matching": {
        "--graph": (str, "auto|neighbours|exhaustive|FILE", "the pairs to match (default: auto)"),
        "--matcher": (str, "sift|kornia-sift|disk-lightglue|xfeat[:WEIGHTS]", "default: sift"),
        "--rank-by": (str, "timm:NAME", "rank matches by this encoder's features"),
        "--max-matches": (int, "COUNT", "the most matches a pair (default: 400, or 1000)"),
        "--robust": (str, "teaser|gnc|gnc-global|none", "outlier rejection (default: teaser)"),
    },
    "solving": {
        "--scale": (str, "staged|free|fixed", "how depth scales are found (default: staged)"),
        "--scale-weight": (float, "LAMBDA", "the paper's regulariser; implies --scale free"),
        "--solver": (str, "lowrank|cvxpylayers|mosek|clarabel|scs", "default: lowrank"),
        "--device": (str, "DEVICE", "cpu, cuda, cuda:1, ... (default: cpu)"),
    },
}


def add_arguments(parser: ArgumentParser) -> None:
    about = "a folder of images, a video, a data set or scan, or a BAL file"
    parser.add_argument("input", type=Path, metavar="INPUT", help=about)
    add_options(parser)


def add_options(parser: ArgumentParser) -> None:
    """The flags, which `simsync batch` takes too."""
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where results go")
    parser.add_argument("--polish", action="store_true", help="add a bundle adjustment by pycolmap")
    parser.add_argument("--undistort", action="store_true", help="write centred pinhole images")
    parser.add_argument("--save-depth", action="store_true", help="write each frame's depth map")
    parser.add_argument("--mesh", action="store_true", help="write a coloured mesh")
    about = "dense depth for no, key or all frames (default: quick; full for --save-depth, --mesh)"
    parser.add_argument("--dense", metavar="none|quick|full", help=about)
    about = "the paper's method: poses from the depth as it is given"
    parser.add_argument("--no-adjust", dest="adjust", action="store_false", help=about)
    about = f"exit with status {NOT_TRUSTED} unless the result is certified and trusted"
    parser.add_argument("--strict", action="store_true", help=about)
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for flag, (kind, metavar, about) in flags.items():
            group.add_argument(flag, type=kind, metavar=metavar, default=SUPPRESS, help=about)


def execute(args: Namespace, console: Console) -> int:
    start = time.perf_counter()
    with _long_lived():
        from simsync_torch.pipeline.reconstruct import reconstruct

    options = {key: value for key, value in vars(args).items() if key not in ("command", "strict")}
    with progress_bars() as progress:
        result = reconstruct(**options, progress=progress)
        notices = result.save(args.out)

    _summarise(result._scene, console)
    for notice in (*result.notices, *notices):
        say(console, f"Note: {notice}", "yellow")
    say(console, f"Wrote {args.out} in {time.perf_counter() - start:.1f} s.")
    if result.solved.any():
        say(console, f"To look at it: simsync view {shlex.quote(str(args.out))}")
    if args.strict and not (result.certificate.certified and result.quality.trusted):
        return NOT_TRUSTED
    return 0 if result.solved.any() else NOTHING_SOLVED


@contextmanager
def _long_lived() -> Iterator[None]:
    """Spare the collector what is made here. Scanning PyTorch's objects slows a short run."""
    if "torch" in sys.modules or not gc.isenabled():  # The process is a caller's, and not ours.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _summarise(result: Reconstruction, console: Console) -> None:
    solved, total, certificate = result.solved.sum(), len(result.frames), result.certificate
    if solved:
        pairs, matches = result.inliers.any(1).sum(), result.inliers.sum()
        say(
            console,
            f"Solved {solved} of {total} frames, from {matches:,} matches in {pairs:,} pairs.",
        )
        figures = (
            f"cost {certificate.cost:.6g}, lower bound {certificate.lower_bound:.6g}, "
            f"gap {certificate.gap:.1e}"
        )
        if certificate.certified:
            say(console, f"Certified optimal for the depth that was lifted: {figures}.")
        else:
            say(console, f"Not certified, so better poses may exist: {figures}.", "yellow")
        if result.quality.trusted:
            error = result.quality.median_reprojection_error_px
            verdict = (
                f"Trusted: the images determine the poses, and reproject {error:.2f} pixels off."
            )
            say(console, verdict, "green")
        for reason in result.quality.reasons:
            say(console, f"Not trusted. {reason}", "red")
    else:
        say(
            console,
            f"None of the {total} frame(s) could be solved: that takes two that match.",
            "red",
        )
    if dropped := result.false_edges.sum():
        say(console, f"Dropped {dropped} pair(s) that the rest of the graph contradicts.")

    left_out = defaultdict(list)
    for index, reason in sorted(result.reasons.items()):
        left_out[reason].append(result.frames[index].name)
    for reason, names in list(left_out.items())[:MOST_REASONS]:
        more = f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)
        say(console, f"Left out {', '.join(names[:MOST_NAMES])}{more}: {reason}")
    if left_out:
        say(
            console, f"report.json lists all {len(result.reasons)} frame(s) left out, with reasons."
        )
