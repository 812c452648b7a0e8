"""eval.png: trajectories over their reference, and their errors frame by frame; then depth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from simsync_torch.plots import style, views

_POSES_INCHES, _CURVES_INCHES, _MAP_INCHES, _ROW_MARGIN_INCHES = 7.5, 2.9, 4.1, 1.3
_ERROR_RANGE = 0.25  # That of δ₁.
# Its middle is not white, which would pass for a hole.
_SIGNED = LinearSegmentedColormap.from_list("signed", [style.RED, "#e6dfa8", style.BLUE])


@dataclass(frozen=True)
class Comparison:
    """M poses, aligned to their reference."""

    frames: NDArray[np.int64]  # [M] their places in the trajectory
    poses: NDArray[np.float64]  # [M, 4, 4]
    scale: float  # of the alignment: the reference's units in one of the result's
    true_poses: NDArray[np.float64]  # [M, 4, 4]
    true_positions_in_result: NDArray[np.float64]  # [M, 3] the reference, aligned the other way
    position_errors: NDArray[np.float64]  # [M]
    rotation_errors_deg: NDArray[np.float64]  # [M]


@dataclass(frozen=True)
class DepthExample:
    """One frame's maps in the reference's unit, with 0 for holes."""

    title: str
    depth: NDArray[np.float32]  # [h, w]
    true_depth: NDArray[np.float32]  # [H, W]
    ratio: NDArray[np.float32]  # [H, W] of the two, NaN for holes


@dataclass(frozen=True)
class DepthComparison:
    """The depth of M frames against its reference."""

    scores: Mapping[str, float]  # of all together
    frames: NDArray[np.int64]  # [M] their places in the input
    abs_rel: NDArray[np.float64]  # [M]
    median_rel: NDArray[np.float64]  # [M]
    cover: NDArray[np.float64]  # [M]
    examples: Sequence[DepthExample]


def draw_evaluation(
    path: Path,
    title: str,
    comparisons: Mapping[str, Comparison],
    depth: DepthComparison | None = None,
) -> None:
    """Draw one or two trajectories, labelled by their keys, and under them the depth's errors."""
    true_poses = next(iter(comparisons.values())).true_poses
    subtitle = f"{len(true_poses):,} frames after similarity alignment, in the reference's unit"
    below = _CURVES_INCHES + sum(map(_row_inches, depth.examples)) if depth else 0
    figure = style.new_figure(title, subtitle, size=(14, _POSES_INCHES + below))
    plan = style.place_panel(figure, (0.7, 1.4, 6, 5.5), "Path, in its main plane")
    position = style.place_panel(figure, (7.65, 1.4, 6, 2.35), "Position error")
    rotation = style.place_panel(
        figure, (7.65, 4.55, 6, 2.35), "Rotation error (°)", "solved frame"
    )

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
    figure.legend(loc="upper right", frameon=False, fontsize=11, borderaxespad=1.2)
    if depth:
        _draw_depth(figure, depth)
    style.save(figure, path)


def _draw_depth(figure: Figure, depth: DepthComparison) -> None:
    top, scores = _POSES_INCHES + 0.3, depth.scores
    title = f"Depth: AbsRel {scores['abs_rel']:.3f}, median {scores['median_rel']:.3f}"
    title += f", δ₁ {scores['delta1']:.3f}"
    errors = style.place_panel(figure, (0.7, top, 6, 1.9), title, "frame")
    errors.plot(depth.frames, depth.abs_rel, color=style.BLUE, linewidth=1.3, label="AbsRel")
    errors.plot(depth.frames, depth.median_rel, color=style.GREEN, linewidth=1.3, label="median")
    errors.legend(frameon=False, fontsize=9, ncols=2)
    errors.set_ylim(bottom=0)
    cover = style.place_panel(figure, (7.65, top, 6, 1.9), f"Cover: {scores['cover']:.1%}", "frame")
    cover.plot(depth.frames, depth.cover, color=style.BLUE, linewidth=1.3)
    cover.set_ylim(0, 1.03)

    top = _POSES_INCHES + _CURVES_INCHES
    for example in depth.examples:
        style.write(figure, 0.05, top + 0.25, example.title, size=12, color=style.MUTED)
        size = _MAP_INCHES, _row_inches(example) - _ROW_MARGIN_INCHES
        ours, theirs, error = (
            style.place_panel(figure, (0.7 + 4.425 * column, top + 0.65, *size), name)
            for column, name in enumerate(("Depth", "Reference", "Too near, or too far"))
        )
        truth = example.true_depth
        nearest = _nearest_known(truth > 0)
        style.add_key(ours, style.show_depth(ours, example.depth, truth))
        style.add_key(theirs, style.show_depth(theirs, truth[nearest], truth))
        limits = {"vmin": -_ERROR_RANGE, "vmax": _ERROR_RANGE}
        shown = style.show_map(error, example.ratio[nearest] - 1, cmap=_SIGNED, **limits)
        style.add_key(error, shown, "{x:+.0%}")
        top += _row_inches(example)


def _row_inches(example: DepthExample) -> float:
    height, width = example.true_depth.shape
    return _MAP_INCHES * min(height / width, 1) + _ROW_MARGIN_INCHES


def _nearest_known(known: NDArray[np.bool_]) -> tuple[NDArray[np.int64], ...]:
    """An index that grows a lidar's single pixels until they survive the picture's shrinking."""
    distance, nearest = distance_transform_edt(~known, return_indices=True)
    reach = known.shape[1] / (_MAP_INCHES * style.DPI) * (known.mean() < 0.25)
    return tuple(np.where(distance <= reach, nearest, np.indices(known.shape)))
