"""Does a network learn, from one drive's images and poses, depth that holds on another drive?

    python -m benchmarks.drive --data ../shared/data --out DIR

A head on an ImageNet encoder is trained on kitti_00, whose last frames are held out to choose the
checkpoint: with the triangulation and pose losses (after.ckpt), with triangulation alone
(without_layer.ckpt), and without any poses (without_poses.ckpt). Each is scored on kitti_06: its
depth against stereo, and the layer's poses from that depth, unadjusted and with fixed scales.
"""

import json
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch

from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.networks import depth_errors, train
from benchmarks.tables import Table
from simsync_torch import metrics, reconstruct
from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.scene.recording import Recording

TRAINING, EVALUATION = "kitti_00", "kitti_06"
TRAINING_FRAMES, HELD_OUT_FRAMES = ":170", "175:"
STEREO_UNITS_PER_METRE = 256
RUNS = {
    "after": ("metric.yaml",),
    "without_layer": ("metric.yaml", "--model.pose_weight=0", "--model.confidence=false"),
    "without_poses": ("video.yaml", "--model.position=true"),
}
COLUMNS = {
    "checkpoint": ("Checkpoint", "{}"),
    "abs_rel": ("AbsRel, scaled", "{:.3f}"),
    "abs_rel_unscaled": ("Unscaled", "{:.3f}"),
    "solved": ("Solved", "{}"),
    "ate_m": ("ATE (m)", "{:.2f}"),
    "rpe_deg": ("RPE (°)", "{:.2f}"),
}


def score(recording: Recording, checkpoint: Path, metric: bool) -> dict[str, Any]:
    """The errors of a network's depth, and of the poses that the layer finds from it."""
    if (truth := recording.reference_poses()) is None:
        raise SimSyncError(f"{recording.source} has no poses.txt to score against.")
    result = reconstruct(
        recording.source, depth=checkpoint, adjust=False, scale="fixed", dense="none"
    )
    trajectories = result.poses, torch.from_numpy(truth), result.solved
    scaled, unscaled = depth_errors(recording, checkpoint)
    return {
        "checkpoint": checkpoint.name,
        "abs_rel": scaled,
        "abs_rel_unscaled": unscaled if metric else None,
        "solved": int(result.solved.sum()),
        "ate_m": metrics.ate(*trajectories).item(),
        "rpe_deg": metrics.rpe(*trajectories)[1].item(),
    }


def run(data: Path, out: Path, seed: int) -> list[dict[str, Any]]:
    """Train and score the three networks."""
    stereo = {"depth": data / EVALUATION / "stereo", "depth_scale": STEREO_UNITS_PER_METRE}
    evaluation = open_recording(data / EVALUATION, **stereo)  # type: ignore[arg-type]
    camera = open_recording(data / TRAINING).frames[0].camera
    assert camera is not None
    training, held_out = (
        [{"path": str(data / TRAINING), "frames": frames, "own_depth": False}]
        for frames in (TRAINING_FRAMES, HELD_OUT_FRAMES)
    )
    shared = [
        f"--seed_everything={seed}",
        f"--data.val={json.dumps(held_out)}",
        f"--data.image_size=[{camera.height},{camera.width}]",  # Matches need the whole size.
    ]
    rows = []
    for name, (config, *options) in RUNS.items():
        checkpoint = train(config, training, out / f"{name}.ckpt", *shared, *options)
        rows.append(score(evaluation, checkpoint, metric=config == "metric.yaml"))
        print(rows[-1], flush=True)
    return rows


def main() -> int:
    parser = new_parser("drive", __doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the training")
    args = parser.parse_args()
    started = time.process_time()
    with explaining_errors(parser), redirect_stdout(sys.stderr):
        rows = run(args.data.resolve(), args.out.resolve(), args.seed)
    seconds = time.process_time() - started
    results = {"format_version": 1, "cpu_seconds": seconds, "rows": rows}
    (args.out / "results.json").write_text(json.dumps(results, indent=2) + "\n")

    table = Table(EVALUATION, *(title for title, _ in COLUMNS.values()))
    for row in rows:
        table.add(
            *("" if row[k] is None else form.format(row[k]) for k, (_, form) in COLUMNS.items())
        )
    publish(args.out / "drive.md", table, f"{seconds / 60:.1f} minutes of CPU time in all.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
