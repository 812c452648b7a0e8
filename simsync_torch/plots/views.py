"""Orthographic views of a scene whose world frame says nothing about which way is up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from simsync_torch.plots.style import TIME

Array = NDArray[np.float64]

_NEAR_SHARE, _FARTHEST = 0.2, 4


def level_axes(poses: Array) -> Array:
    """Rows right, down and ahead, for cameras [N, 4, 4] that were held roughly upright.

    People tilt a camera but seldom roll it, so down is the direction most nearly normal to every
    x axis. Where that leaves a choice, it is that of the y axes, unless they turn over or the path
    fills a plane. A drone that looks straight down does one or both.
    """
    sideways, (_, mean_down, mean_ahead) = poses[:, :3, 0], poses[:, :3, :3].mean(0).T
    choice = np.cov(poses[:, :3, 1].T, bias=True) - np.outer(mean_down, mean_down)
    (thin, narrow, long), spread = np.linalg.eigh(np.cov(poses[:, :3, 3].T, bias=True))
    choice += 2 * (narrow - thin) / (long or 1) * spread[:, 1:] @ spread[:, 1:].T
    down = np.linalg.eigh(sideways.T @ sideways / len(poses) + 0.05 * choice).eigenvectors[:, 0]
    down *= 1 if down @ (mean_down + 0.1 * mean_ahead) >= 0 else -1
    right = sideways.mean(0) + 1e-3 * sideways[0]
    right -= (right @ down) * down
    right /= max(float(np.linalg.norm(right)), 1e-12)
    return np.stack([right, down, np.cross(right, down)])


def turned(level: Array, *, yaw_deg: float, pitch_deg: float) -> Array:
    """The axes of a viewer who turns right by the yaw, then looks down by the pitch."""
    (right, down, ahead), (yaw, pitch) = level, np.radians([yaw_deg, pitch_deg])
    ahead, right = _turn(ahead, right, yaw)
    ahead, down = _turn(ahead, down, pitch)
    return np.stack([right, down, ahead])


def vantage(poses: Array, steepest_deg: float = 90) -> Array:
    """The axes right, down and ahead of a good view on the cameras [N, 4, 4] and what they see."""
    level = level_axes(poses)
    # Cameras that look one way are shown from behind, and those that look all round from above.
    agreement = np.linalg.norm(poses[:, :3, 2].mean(0))
    tilt = np.degrees(np.arcsin(np.clip(poses[:, :3, 2].mean(0) @ level[1], -1, 1)))
    # A street is seen along its length and from higher up, or its sides would hide it.
    forwardness = _forwardness(poses)
    pitch = max(65 - 60 * agreement**2, tilt - 20, 5 + 20 * forwardness)
    return turned(level, yaw_deg=-35 + 23 * forwardness, pitch_deg=min(pitch, steepest_deg))


def foreground(distances: Array) -> NDArray[np.bool_]:
    """Which points a view should frame, given their distances [P] from their cameras.

    Sky and capped depth can be most of a cloud, so the measure is taken from its nearest part.
    """
    return distances <= (_FARTHEST * np.quantile(distances, _NEAR_SHARE) if len(distances) else 0)


def draw_path(axes: Axes, path: Array, width: float = 1.8) -> None:
    """A line through [N, 2] points, coloured by time, with a ring at its start."""
    colours = TIME(np.linspace(0, 1, len(path)))
    steps = list(np.stack([path[:-1], path[1:]], axis=1))
    axes.add_collection(LineCollection(steps, colors=colours, linewidths=width, capstyle="round"))
    axes.plot(*path[0], "o", color="white", markeredgecolor=colours[0], markeredgewidth=2)


def frame_equally(axes: Axes, points: Array, margin: float = 0.08) -> None:
    """Set limits around [M, 2] points, with one unit equally long on both axes."""
    low, high = points.min(0), points.max(0)
    size = np.array(axes.bbox.size)
    half = size / 2 * (1 + 2 * margin) * (((high - low) / size).max() or 1 / size.max())
    half = np.maximum(half, 1e-9 * np.abs(points).max() * size / size.max())
    low, high = (low + high) / 2 - half, (low + high) / 2 + half
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _forwardness(poses: Array) -> float:
    """The share of the path that leads on along the line of sight: 1 for a drive."""
    steps = np.diff(poses[:, :3, 3], axis=0)
    length = np.linalg.norm(steps, axis=1).sum()
    return float(abs(np.sum(steps * poses[1:, :3, 2])) / length) if length else 0.0


def _turn(first: Array, second: Array, angle: float) -> tuple[Array, Array]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * first + sin * second, cos * second - sin * first
