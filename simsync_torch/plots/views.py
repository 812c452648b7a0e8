"""Orthographic views of a scene whose world frame says nothing about which way is up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from simsync_torch.plots.style import DPI, MUTED, PANEL, TIME

Array = NDArray[np.float64]

_MAX_FRUSTA = 12
_NEAR_SHARE, _FARTHEST = 0.2, 4
_FRUSTUM = np.array([[0, 0, 0], [-4, -3, 7], [4, -3, 7], [4, 3, 7], [-4, 3, 7]]) / 7
_FRUSTUM_STROKE = [0, 1, 2, 0, 3, 4, 0, 2, 3, 4, 1]


def level_axes(poses: Array) -> Array:
    """Rows right, down and ahead, for cameras [N, 4, 4] that were held roughly upright.

    People tilt a camera but seldom roll it, so down is the direction most nearly normal to every
    x axis. The mean y axis decides where that leaves a choice.
    """
    sideways, mean_down = poses[:, :3, 0], poses[:, :3, 1].mean(0)
    scatter = sideways.T @ sideways / len(poses) - 0.05 * np.outer(mean_down, mean_down)
    down = np.linalg.eigh(scatter).eigenvectors[:, 0]
    down *= 1 if down @ mean_down >= 0 else -1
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


def draw_scene(
    axes: Axes, poses: Array, points: Array, colours: NDArray[np.uint8], seen_from: Array
) -> None:
    """A cloud [P, 3] and its cameras [N, 4, 4]. `seen_from` [P, 3] is each point's camera."""
    view = vantage(poses)
    view[1] *= -1  # The panel's y points up.

    # Surfaces seen from behind are left out, which opens a room like a doll's house.
    rays = points - seen_from
    distances = np.linalg.norm(rays, axis=1)
    near = foreground(distances)
    drawn = near & (rays @ view[2] >= -0.1 * distances)
    points, colours, centres = points[drawn] @ view.T, colours[drawn], poses[:, :3, 3] @ view.T
    bulk = np.percentile(points[:, :2], [4, 96], axis=0) if len(points) else centres[:, :2]
    frame_equally(axes, np.concatenate([bulk, centres[:, :2]]), margin=0.1)
    axes.set(xticks=[], yticks=[])
    _splat(axes, points, colours)

    width = float(np.ptp(axes.get_xlim()))
    shown = np.unique(np.linspace(0, len(poses) - 1, _MAX_FRUSTA).round().astype(int))
    corners = 0.028 * width * _FRUSTUM[_FRUSTUM_STROKE] @ poses[shown, :3, :3].mT
    strokes = list((corners @ view.T + centres[shown, None])[..., :2])
    tints = TIME(shown / max(len(poses) - 1, 1))
    axes.add_collection(LineCollection(strokes, colors="white", linewidths=2.4, alpha=0.7))
    axes.add_collection(LineCollection(strokes, colors=tints, linewidths=1))
    axes.plot(*centres[:, :2].T, color="white", linewidth=3.6, alpha=0.8, zorder=1.9)
    draw_path(axes, centres[:, :2])
    _draw_ruler(axes, width)
    if len(near) and near.mean() < 0.99:
        note = f"without the {1 - near.mean():.0%} beyond {distances[near].max():.3g}"
        axes.set_title(note, loc="right", size=10, color=MUTED, y=1.0, pad=7)


def _forwardness(poses: Array) -> float:
    """The share of the path that leads on along the line of sight: 1 for a drive."""
    steps = np.diff(poses[:, :3, 3], axis=0)
    length = np.linalg.norm(steps, axis=1).sum()
    return float(abs(np.sum(steps * poses[1:, :3, 2])) / length) if length else 0.0


def _splat(axes: Axes, points: Array, colours: NDArray[np.uint8]) -> None:
    """Paint the points from far to near: a scatter plot would take seconds."""
    width, height = (np.array(axes.bbox.size) * DPI / axes.figure.dpi).astype(int)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    cells = (points[:, :2] - [left, bottom]) / [right - left, top - bottom] * [width, height]
    dot = 2 if len(points) > 100_000 else 3 if len(points) > 4000 else 5
    shown = np.flatnonzero(((cells >= 0) & (cells < [width - dot, height - dot])).all(1))
    shown = shown[np.argsort(-points[shown, 2])]
    column, row = cells[shown].astype(int).T
    # Each pixel takes the highest rank, that is the nearest point, of the dots that cover it.
    ranks = np.zeros(height * width, int)
    for offset in (width * np.arange(dot)[:, None] + np.arange(dot)).ravel():
        np.maximum.at(ranks, row * width + column + offset, np.arange(1, len(shown) + 1))
    palette = np.vstack([np.round(255 * np.array(to_rgb(PANEL))), colours[shown]]).astype(np.uint8)
    picture = palette[ranks].reshape(height, width, 3)
    extent = left, right, bottom, top
    axes.imshow(picture, extent=extent, origin="lower", aspect="auto", interpolation="nearest")


def _draw_ruler(axes: Axes, width: float) -> None:
    decade = 10 ** np.floor(np.log10(width / 5))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 4.99)
    end = 0.03 + length / width
    axes.plot([0.03, end], [0.03, 0.03], color=MUTED, linewidth=2, transform=axes.transAxes)
    label = axes.text(end + 0.015, 0.03, f"{length:g}", color=MUTED, va="center")
    label.set(transform=axes.transAxes, bbox={"facecolor": PANEL, "linewidth": 0, "pad": 2})


def _turn(first: Array, second: Array, angle: float) -> tuple[Array, Array]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * first + sin * second, cos * second - sin * first
