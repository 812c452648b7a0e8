"""Does training through the layer improve poses and depth?

    python -m benchmarks.finetune --data ../shared/data --out DIR

A network learns depth from three other scenes (before.ckpt). It is then fine-tuned on
freiburg1_xyz_train without depth labels: on reference poses (after.ckpt), and on no labels at all
(self_supervised.ckpt). Each is scored by `simsync run --no-adjust` on freiburg1_xyz, which shows
the same desk but shares no frame with the training set.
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
from simsync_torch import metrics
from simsync_torch.cli.main import main as simsync
from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.trajectory import associate, read_trajectory
from simsync_torch.scene.recording import Recording
from simsync_torch.stages.refine import DEFAULT_STEPS

PRETRAINING = ("hololens", "freiburg3_cabinet", "freiburg3_notexture")
FINE_TUNING = "freiburg1_xyz_train"
EVALUATION = "freiburg1_xyz"
COLUMNS = {
    "checkpoint": ("Checkpoint", "{}"),
    "refine": ("--refine", "{}"),
    "solved": ("Solved", "{}"),
    "certified": ("Certified", "{}"),
    "ate_m": ("ATE (m)", "{:.4f}"),
    "rpe_deg": ("RPE (°)", "{:.3f}"),
    "abs_rel": ("AbsRel", "{:.4f}"),
}


def pose_errors(recording: Recording, checkpoint: Path, refine: int) -> dict[str, Any]:
    """Score the trajectory that `simsync run` finds with this network."""
    out = checkpoint.parent / "evaluation" / f"{checkpoint.stem}_refine{refine}"
    options = [f"--depth={checkpoint}", f"--refine={refine}", "--no-adjust", f"--out={out}"]
    if simsync(["run", str(recording.source), "--dense=none", *options]) != 0:
        raise SimSyncError(f"simsync run found no poses with {checkpoint}. It printed why, above.")
    estimate = read_trajectory(out / "trajectory.txt")
    assert recording.source is not None
    truth = read_trajectory(recording.source / "groundtruth.txt")
    assert estimate.timestamps is not None and truth.timestamps is not None
    own, reference = associate(estimate.timestamps, truth.timestamps, 0.01)
    poses = torch.from_numpy(estimate.poses[own]), torch.from_numpy(truth.poses[reference])
    return {
        "solved": len(estimate.poses),
        "certified": json.loads((out / "report.json").read_text())["certificate"]["certified"],
        "ate_m": metrics.ate(*poses).item(),
        "rpe_deg": metrics.rpe(*poses)[1].item(),
    }


def run(data: Path, out: Path) -> list[dict[str, Any]]:
    """Train the three networks and score each, without and with refinement."""
    for name in (*PRETRAINING, FINE_TUNING):
        open_recording(data / name)  # Fail now, and not after minutes of training.
    recording = open_recording(data / EVALUATION)

    before = train("depth.yaml", [str(data / name) for name in PRETRAINING], out / "before.ckpt")
    desk = [{"path": str(data / FINE_TUNING), "own_depth": False}]
    start = f"--model.depth={before}"
    after = train("poses.yaml", desk, out / "after.ckpt", start)
    unlabelled = train("self_supervised.yaml", desk, out / "self_supervised.ckpt", start)

    rows = []
    for checkpoint in (before, after, unlabelled):
        abs_rel, _ = depth_errors(recording, checkpoint)
        for refine in (0, DEFAULT_STEPS):
            errors = pose_errors(recording, checkpoint, refine)
            rows.append(
                {"checkpoint": checkpoint.name, "refine": refine, **errors, "abs_rel": abs_rel}
            )
    return rows


def main() -> int:
    parser = new_parser("finetune", __doc__)
    args = parser.parse_args()
    started = time.monotonic()
    with explaining_errors(parser), redirect_stdout(sys.stderr):
        rows = run(args.data.resolve(), args.out.resolve())
    seconds = time.monotonic() - started
    results = {"format_version": 1, "seconds": seconds, "rows": rows}
    (args.out / "results.json").write_text(json.dumps(results, indent=2) + "\n")

    caption = f"AbsRel is of the network's unrefined depth. {seconds / 60:.1f} minutes in all."
    table = Table(EVALUATION, *(title for title, _ in COLUMNS.values()))
    for row in rows:
        table.add(*(form.format(row[key]) for key, (_, form) in COLUMNS.items()))
    publish(args.out / "finetune.md", table, caption)
    return 0


if __name__ == "__main__":
    sys.exit(main())
