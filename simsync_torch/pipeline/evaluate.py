"""Compare a written result with reference poses."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch import metrics
from simsync_torch.datasets.reference import pair_by_names, read_reference
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.export import folder
from simsync_torch.geometry.conventions import Convention, reference_doubts
from simsync_torch.io.formats.report import read_report, write_report
from simsync_torch.io.formats.trajectory import Trajectory, associate, read_trajectory
from simsync_torch.io.orientation import turn_poses
from simsync_torch.pipeline.evaluate_depth import DepthEvaluation, evaluate_depth
from simsync_torch.plots.evaluation import Comparison, draw_evaluation

SCORES = "eval.json"
PICTURE = "eval.png"
OVERLAY = "eval_reference.json"

Pairs = tuple[NDArray[np.int64], NDArray[np.int64]]


@dataclass(frozen=True)
class Scores:
    """One trajectory's errors. Lengths are in the reference's unit."""

    frames: int
    compared: int
    ate: float
    ate_paper_alignment: float
    rpe_translation: float
    rpe_rotation_deg: float
    mean_rotation_error_deg: float


@dataclass(frozen=True)
class Evaluation:
    truth: Path
    scores: dict[str, Scores]  # by the trajectory's file name
    comparisons: dict[str, Comparison]
    convention: Convention
    doubts: list[str]  # about the reference
    depth: DepthEvaluation | None = None

    def overlays(self) -> dict[str, dict[str, Any]]:
        """For each trajectory, what the viewer draws of the reference."""
        return {
            name: {
                "name": self.truth.name,
                "rows": each.frames,
                "positions": each.true_positions_in_result,
                "errors": each.position_errors,
                "doubts": self.doubts,
            }
            for name, each in self.comparisons.items()
        }


@dataclass(frozen=True)
class _Frames:
    """What the report says of the solved frames, in the order of the trajectory."""

    names: list[str]
    indices: NDArray[np.int64]
    turns: NDArray[np.int64]
    input_count: int


def evaluate(
    result: Path,
    truth: Path,
    *,
    max_time_difference: float = 0.01,
    truth_convention: str | None = None,
    truth_depth: Path | None = None,
    depth_scale: float | None = None,
) -> Evaluation:
    """Score the trajectory in the folder `result`, and the polished one if it is there.

    Warns if the reference fits another convention far better, or has lost its precision.

    Args:
        truth_depth: a folder of reference maps, to score the saved depth against.
        depth_scale: their units per unit of the reference poses.
    """
    convention = Convention.parse(truth_convention)
    if not (result / folder.TRAJECTORY).is_file():
        raise SimSyncError(
            f"{result} holds no {folder.TRAJECTORY}. Give the folder that `simsync run` wrote; "
            "a run that solves nothing writes no trajectory."
        )
    if not max_time_difference >= 0:
        raise SimSyncError(f"`max_time_difference` is {max_time_difference}. Give seconds, ≥ 0.")
    if depth_scale is not None and truth_depth is None:
        raise SimSyncError("`depth_scale` is the unit of `truth_depth`. Give both, or neither.")
    frames = _solved_frames(result)
    reference = read_reference(truth, frames.names if frames else [""])
    scores, comparisons, doubts = {}, {}, []
    for name in (folder.TRAJECTORY, folder.POLISHED_TRAJECTORY):
        if not (result / name).exists():
            continue
        estimate = read_trajectory(result / name)
        listed = frames if frames and len(frames.names) == len(estimate.poses) else None
        if reference.timestamps is None or estimate.timestamps is None:
            ours, theirs = _pair_without_times(result / name, listed, truth, reference)
        else:
            times = estimate.timestamps, reference.timestamps
            ours, theirs = _pair_by_time(*times, truth, max_time_difference)
        known = np.isfinite(reference.poses[theirs]).all((1, 2))
        ours, theirs = ours[known], theirs[known]
        if len(ours) < 2:
            raise SimSyncError(
                f"{truth} has a pose for {len(ours)} of the frames in {result / name}, and an "
                "error needs two. Check that it belongs to this recording."
            )
        stored = torch.from_numpy(reference.poses[theirs])
        turns = listed.turns[ours] if listed else 0
        if name == folder.TRAJECTORY:
            unturned = torch.from_numpy(turn_poses(estimate.poses[ours], -turns))
            doubts = reference_doubts(unturned, stored, stated=convention)
        true_poses = turn_poses(convention.convert(stored).numpy(), turns)
        scores[name], comparisons[name] = _compare(estimate, ours, true_poses)
    depth = None
    if truth_depth is not None:
        scale = comparisons[folder.TRAJECTORY].scale
        depth = evaluate_depth(result, truth_depth, scale, depth_scale)
        doubts += depth.doubts
    for doubt in doubts:
        warnings.warn(doubt, SimSyncWarning, stacklevel=2)
    return Evaluation(truth, scores, comparisons, convention, doubts, depth)


def write_evaluation(evaluation: Evaluation, result: Path) -> None:
    """Add the scores, their picture and the viewer's overlay to the result."""
    report = {
        "truth": evaluation.truth.resolve(),
        "truth_convention": str(evaluation.convention),
        "warnings": evaluation.doubts,
        **vars(evaluation.scores[folder.TRAJECTORY]),
    }
    if polished := evaluation.scores.get(folder.POLISHED_TRAJECTORY):
        report["polished"] = vars(polished)
    if depth := evaluation.depth:
        report["depth"] = vars(depth.scores)
    with folder.staged_output(result, replace=False) as stage:
        write_report(stage / SCORES, report)
        write_report(stage / OVERLAY, evaluation.overlays())
        title = f"{result.resolve().name} against {evaluation.truth.name}"
        maps = depth.comparison if depth else None
        draw_evaluation(stage / PICTURE, title, evaluation.comparisons, maps)


def read_overlay(result: Path, trajectory: str) -> dict[str, Any] | None:
    """One of the `overlays` of the folder's evaluation, if it has had one."""
    if (result / OVERLAY).exists():
        return read_report(result / OVERLAY)[trajectory]
    if (result / SCORES).exists():  # The first release kept only the reference's path.
        truth = Path(read_report(result / SCORES)["truth"])
        return evaluate(result, truth).overlays()[trajectory]
    return None


def _pair_by_time(
    times: NDArray[np.float64], true_times: NDArray[np.float64], truth: Path, tolerance: float
) -> Pairs:
    """Each pose of the shorter trajectory with the nearest of the longer, as evo pairs them."""
    if len(times) <= len(true_times):
        ours, theirs = associate(times, true_times, tolerance)
    else:
        theirs, ours = associate(true_times, times, tolerance)
    if not len(ours):
        raise SimSyncError(
            f"No timestamp in {truth} ({true_times.min():.3f} to {true_times.max():.3f}) is within "
            f"{tolerance:g} s of the result's ({times.min():.3f} to {times.max():.3f}). Raise "
            "`max_time_difference`, or give poses without timestamps, one for each input frame."
        )
    return ours, theirs


def _solved_frames(result: Path) -> _Frames | None:
    """None if the report does not list them, which only a reference with times can do without."""
    try:
        report = read_report(result / folder.REPORT)
        solved = [frame for frame in report["frames"] if frame["solved"]]
        indices, count = np.array([int(f["index"]) for f in solved]), int(report["input_frames"])
        turns = np.array([int(frame.get("quarter_turns", 0)) for frame in solved])
        frames = _Frames([str(frame["name"]) for frame in solved], indices, turns, count)
        return frames if 0 <= indices.min() <= indices.max() < count else None
    except (SimSyncError, KeyError, TypeError, ValueError):
        return None


def _pair_without_times(
    path: Path, frames: _Frames | None, truth: Path, reference: Trajectory
) -> Pairs:
    """Each solved frame with the reference of its name, or at its place in the whole input."""
    if frames is None:
        read_report(report_path := path.with_name(folder.REPORT))  # Which may know the cause.
        raise SimSyncError(
            f"{report_path} does not list the frames of {path}. Repeat `simsync run`, or give "
            "reference poses with timestamps."
        )
    if reference.names is not None:
        return pair_by_names(frames.names, reference.names, truth)
    count, indices = frames.input_count, frames.indices
    if len(reference.poses) != count:
        raise SimSyncError(
            f"{truth} holds {len(reference.poses)} poses without timestamps, but the input had "
            f"{count} frames. Give one pose for each frame of the whole input, also those that "
            "`frames` left out, or use the TUM format, which has timestamps."
        )
    return np.arange(len(indices)), indices


def _compare(
    estimate: Trajectory, rows: NDArray[np.int64], true_poses: NDArray[np.float64]
) -> tuple[Scores, Comparison]:
    pair = torch.from_numpy(estimate.poses[rows]), torch.from_numpy(true_poses)
    translation, rotation = metrics.rpe(*pair)
    scores = Scores(
        frames=len(estimate.poses),
        compared=len(rows),
        ate=metrics.ate(*pair).item(),
        ate_paper_alignment=metrics.ate(*pair, alignment="paper").item(),
        rpe_translation=translation.item(),
        rpe_rotation_deg=rotation.item(),
        mean_rotation_error_deg=metrics.rotation_error_deg(*pair).item(),
    )
    aligned = metrics.align(*pair)
    before, after = (poses[:, :3, 3].std(0).norm() for poses in (pair[0], aligned))
    return scores, Comparison(
        frames=rows,
        poses=aligned.numpy(),
        scale=(after / before).item(),
        true_poses=true_poses,
        true_positions_in_result=metrics.align(*pair[::-1])[:, :3, 3].numpy(),
        position_errors=metrics.position_errors(*pair).numpy(),
        rotation_errors_deg=metrics.rotation_errors_deg(*pair).numpy(),
    )
