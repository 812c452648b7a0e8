"""Accuracy of `simsync run` with its defaults on real recordings, beside COLMAP's global mapper.

python -m benchmarks.accuracy --data ../shared/data --out runs/accuracy
"""

import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.colmap import global_poses
from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.recordings import RUNS, Run
from benchmarks.tables import Table
from simsync_torch import metrics, reconstruct
from simsync_torch.datasets.opening import open_recording
from simsync_torch.export.folder import REPORT, TRAJECTORY
from simsync_torch.io.formats.report import write_report
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.pipeline.evaluate import evaluate, write_evaluation

OURS = "Solved", "Verdict", "ATE", "Target", "Rotation (°)", "Size", "Focal length", "Time (s)"
THEIRS = "COLMAP: solved", "ATE", "Time (s)"
NOTE = (
    "ATE is in the reference's unit. Size is our path's over the reference's, where depth is "
    "metric; focal length is the estimate over the calibrated one, where it was not given."
)


def measure(run: Run, data: Path, out: Path, adjust: bool) -> list[object]:
    """Do what `simsync run` and `simsync eval` do, and return the cells of `OURS`."""
    source, start = run.source(data, out), time.perf_counter()
    result = reconstruct(source, adjust=adjust, dense="none", **run.options(data))
    result.save(out / "result")
    seconds = time.perf_counter() - start
    solved = f"{result.solved.sum()} of {len(result.solved)}"
    if not result.solved.any():
        return [solved, "-", "-", run.target, "-", "-", "-", seconds]

    verdict = "certified" if result.certificate.certified else "NOT certified"
    verdict += f", {'trusted' if result.quality.trusted else 'NOT trusted'}"
    if not run.truth(data).exists():
        error = _from_positions(run, data, result.poses.numpy(), result.solved.numpy())
        return [solved, verdict, error, "-" if error == "-" else run.target, *"---", seconds]

    evaluation = evaluate(out / "result", run.truth(data))
    write_evaluation(evaluation, out / "result")
    scores, compared = evaluation.scores[TRAJECTORY], evaluation.comparisons[TRAJECTORY]
    ours = result.poses[result.solved][compared.frames, :3, 3].numpy()
    size = np.sqrt(ours.var(0).sum() / compared.true_poses[:, :3, 3].var(0).sum())
    focal = result.intrinsics[result.solved][0, 0, 0].item() / _pinhole(run, data)[0]
    return [
        solved,
        verdict,
        scores.ate,
        f"{run.target:g}{'' if scores.ate <= run.target else ' MISSED'}",
        scores.mean_rotation_error_deg,
        "-" if run.depth == "none" or run.depth_kind else f"{size:.3f}",
        "-" if run.calibrated else f"{focal:.3f}",
        seconds,
    ]


@cache
def measure_colmap(run: Run, data: Path, out: Path) -> list[object]:
    """The cells of `THEIRS`. The poses are written as a result of ours, to be scored as one."""
    frames = open_recording(data / run.recording, own_depth=False, guess_intrinsics=True).frames
    pinhole, start = _pinhole(run, data) if run.calibrated else None, time.perf_counter()
    poses = global_poses(run.images(data), pinhole, run.video, out)
    seconds = time.perf_counter() - start
    found = [frame for frame in frames if Path(frame.name).name in poses]
    if len(found) < 3:
        return [len(found), "-", seconds]
    matrices = np.array([poses[Path(frame.name).name] for frame in found])
    if not run.truth(data).exists():
        whole, solved = np.zeros((len(frames), 4, 4)), np.array([f in found for f in frames])
        whole[solved] = matrices
        return [len(found), _from_positions(run, data, whole, solved), seconds]
    write_trajectory(out / TRAJECTORY, [frame.timestamp for frame in found], matrices)
    listed = [{"name": frame.name, "index": frame.index, "solved": True} for frame in found]
    write_report(out / REPORT, {"frames": listed, "input_frames": len(frames)})
    return [len(found), evaluate(out, run.truth(data)).scores[TRAJECTORY].ate, seconds]


def _from_positions(
    run: Run, data: Path, poses: NDArray[np.floating], solved: NDArray[np.bool_]
) -> float | str:
    """The ATE against a recording's `positions.txt`, such as a drone's GPS, if it has that."""
    if not (path := data / run.recording / "positions.txt").exists():
        return "-"
    truth = np.tile(np.eye(4), (len(poses), 1, 1))
    truth[:, :3, 3] = np.loadtxt(path)
    return float(metrics.ate(*(torch.from_numpy(x[solved]).double() for x in (poses, truth))))


def _pinhole(run: Run, data: Path) -> list[float]:
    camera = open_recording(data / run.recording, own_depth=False).frames[0].camera
    assert camera is not None
    return [camera.fx, camera.fy, camera.cx, camera.cy]


def main(argv: list[str] | None = None) -> None:
    parser = new_parser("accuracy", __doc__)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS), metavar="RUN")
    parser.add_argument("--no-adjust", action="store_true", help="the paper's method")
    parser.add_argument("--no-colmap", action="store_true", help="it takes most of the time")
    args = parser.parse_args(argv)

    table = Table("Accuracy", "Recording", "Given", *OURS, *THEIRS * (not args.no_colmap))
    for name in args.runs:
        run = RUNS[name]
        with explaining_errors(parser):
            cells = measure(run, args.data, args.out / name, not args.no_adjust)
            if not args.no_colmap:  # It takes no depth, so runs that differ in that share it.
                plain = Run(run.recording, "", 0, calibrated=run.calibrated, video=run.video)
                folder = args.out / f"colmap-{run.recording}{'-alone' * (not run.calibrated)}"
                cells += measure_colmap(plain, args.data, folder)
        table.add(run.recording, run.given, *cells)
    publish(args.out / "accuracy.md", table, NOTE)


if __name__ == "__main__":
    main()
