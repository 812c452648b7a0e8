"""`simsync-train tune` on the images alone of a room, scored against its depth sensor.

It learns from the first 140 frames of `hololens`, and is scored on the last 40. The maps that it is
held against are made from those 40 frames' own reference, which no network is told.
"""

import shutil
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.networks import depth_errors
from benchmarks.tables import Table
from simsync_torch import metrics
from simsync_torch.datasets.opening import open_recording
from simsync_training.tune.command import CHECKPOINT, tune

RECORDING, TRAINING_FRAMES, TEST_FRAMES = "hololens", 140, 40
ENCODER = "hf:facebook/dinov2-small"


def constant_errors(truth: Tensor) -> dict[str, float]:
    """The mean AbsRel of maps that never look at an image, from references [N, h, w]."""
    known = truth.where(truth > 0, torch.nan)
    shapes = known / known.flatten(1).nanmedian(1).values[:, None, None]
    usual = shapes.nanmedian(0).values.expand_as(truth)
    return {
        "flat": metrics.abs_rel(torch.ones_like(truth), truth).nanmean().item(),
        "flat, at each frame's best distance": sum(map(_least_flat_error, truth)) / len(truth),
        "each pixel's median over the test frames": metrics.abs_rel(usual, truth).nanmean().item(),
    }


def _least_flat_error(truth: Tensor) -> float:
    """Σ |c − z| / z is least at the median of z under the weights 1 / z."""
    z = truth[truth > 0].double().sort().values
    weights = z.reciprocal().cumsum(0)
    return (z[torch.searchsorted(weights, weights[-1] / 2)] / z - 1).abs().mean().item()


def run(data: Path, out: Path, flags: list[str]) -> tuple[Table, str]:
    test = open_recording(data / RECORDING, frames=f"-{TEST_FRAMES}:")
    (images := out / "images").mkdir(parents=True, exist_ok=True)
    for frame in open_recording(data / RECORDING, frames=f":{TRAINING_FRAMES}").frames:
        assert frame.path is not None
        shutil.copy2(frame.path, images)  # Away from their intrinsics, poses and depth.
    start = time.process_time()
    tune([str(images), f"--depth={ENCODER}", f"--out={out / 'tuned'}", *flags])
    minutes = (time.process_time() - start) / 60

    tuned, _ = depth_errors(test, out / "tuned" / CHECKPOINT)
    truth = torch.stack([torch.from_numpy(test.depth(i)) for i in range(len(test.frames))])
    table = Table(f"The last {TEST_FRAMES} frames", "Depth", "AbsRel, scaled", "Tuned over it")
    for name, error in {"tuned": tuned, **constant_errors(truth)}.items():
        table.add(name, error, tuned / error)
    return table, f"`tune` took {minutes:.1f} minutes of CPU time, less what {out} already held."


def main() -> int:
    parser = new_parser("tuning", __doc__)
    parser.epilog = "Any other flag is passed on to `tune`."
    args, flags = parser.parse_known_args()
    with explaining_errors(parser), redirect_stdout(sys.stderr):
        parts = run(args.data.resolve(), args.out.resolve(), flags)
    publish(args.out / "tuning.md", *parts)
    return 0


if __name__ == "__main__":
    sys.exit(main())
