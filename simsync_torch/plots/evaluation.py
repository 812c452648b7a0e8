"""eval.png: trajectories over their reference, and their errors frame by frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.plots import style, views


@dataclass(frozen=True)
class Comparison:
    """M poses, aligned to their reference."""

    frames: NDArray[np.int64]  # [M] their places in the trajectory
    poses: NDArray[np.float64]  # [M, 4, 4]
    true_poses: NDArray[np.float64]  # [M, 4, 4]
    true_positions_in_result: NDArray[np.float64]  # [M, 3] the reference, aligned the other way
    position_errors: NDArray[np.float64]  # [M]
    rotation_errors_deg: NDArray[np.float64]  # [M]


def draw_evaluation(path: Path, title: str, comparisons: Mapping[str, Comparison]) -> None:
    """Draw one or two trajectories, labelled by their keys."""
    true_poses = next(iter(comparisons.values())).true_poses
    subtitle = f"{len(true_poses):,} frames after similarity alignment, in the reference's unit"
    figure = style.new_figure(title, subtitle, size=(14, 7.5))
    plan = style.add_panel(figure, (0.05, 0.08, 0.43, 0.73), "Path, in its main plane")
    position = style.add_panel(figure, (0.545, 0.5, 0.43, 0.31), "Position error")
    rotation = style.add_panel(figure, (0.545, 0.08, 0.43, 0.31), "Rotation error (°)", "frame")

    centre = true_poses[:, :3, 3].mean(0)
    offsets = true_poses[:, :3, 3] - centre
    plane = np.linalg.eigh(offsets.T @ offsets).eigenvectors[:, [2, 1]]
    paths = [offsets @ plane]
    plan.plot(*paths[0].T, color=style.MUTED, alpha=0.45, linewidth=3.5, label="reference")
    for (name, each), colour in zip(comparisons.items(), (style.BLUE, style.AMBER), strict=False):
        paths.append((each.poses[:, :3, 3] - centre) @ plane)
        label = f"{name}: ATE {np.sqrt(np.mean(each.position_errors**2)):.3g}"
        plan.plot(*paths[-1].T, label=label, color=colour, linewidth=1.3)
        position.plot(each.frames, each.position_errors, color=colour, linewidth=1.3)
        rotation.plot(each.frames, each.rotation_errors_deg, color=colour, linewidth=1.3)
    views.frame_equally(plan, np.concatenate(paths))
    position.set_ylim(bottom=0)
    rotation.set_ylim(bottom=0)
    figure.legend(loc="upper right", bbox_to_anchor=(0.98, 0.98), frameon=False, fontsize=11)
    style.save(figure, path)
