"""The demo's picture: a walk's depth and cameras before and after fine-tuning, and adjusted."""

import textwrap
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.geometry.lifting import unproject
from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.geometry.transforms import Similarity, rigid
from simsync_torch.model.estimate import Estimate
from simsync_torch.plots.style import BLUE, GREEN, INK, MUTED, PANEL, RED, new_figure, save
from simsync_torch.plots.views import Array, level_axes
from simsync_torch.synthetic.room import Room

_SIZE = 17, 8.2
_SHOWN_FRAME = 4
_LEFT, _COLUMN, _GAP = 0.025, 0.182, 0.01
_TITLES, _ROWS = 0.826, (0.435, 0.14)  # Heights, as shares of the figure.


@dataclass(frozen=True)
class Trial:
    """One network's estimate of the walk, and its errors."""

    estimate: Estimate
    depth: Tensor  # [N, h, w] in the unit of the poses
    ate: float
    rotation_rpe_deg: float
    abs_rel: float


def draw_demo(room: Room, trials: tuple[Trial, Trial, Trial], path: Path) -> None:
    """A column each for the images, the three trials and the truth. Everything is as estimated."""
    figure = new_figure(
        "Depth that learns from camera poses",
        "A network that was taught too flat a depth is fine-tuned through the SIM-Sync layer, with "
        f"no depth labels. Adjustment and dense depth do the rest. Shown: {len(room.poses)} unseen "
        "frames.",
        _SIZE,
    )
    _draw_matches(figure, room, trials[1].estimate)
    plan = _Plan(room)
    looks = ("Before", RED), ("After", BLUE), ("Adjusted", GREEN)
    for column, ((title, colour), trial) in enumerate(zip(looks, trials, strict=True), start=1):
        _draw_verdict(figure, column, trial.estimate)
        depth, poses = _in_true_frame(trial, room)
        _draw_column(figure, column, title, colour, room, plan, depth, poses, trial.estimate.solved)
        _draw_figures(figure, column, colour, trial)
    everything = torch.ones(len(room.poses), dtype=torch.bool)
    _draw_column(figure, 4, "Truth", INK, room, plan, room.depth, room.poses, everything)
    _caption(
        figure,
        4,
        "Above: one frame's depth. Below: all frames' depth, stacked, and the path (dotted: true).",
    )

    save(figure, path)


def _in_true_frame(trial: Trial, room: Room) -> tuple[Tensor, Tensor]:
    """Depth and poses, all moved by one similarity so that the room is upright and true to size.

    It is fitted to orientations and depth, since a bad path says little about either.
    """
    solved, depth, poses = trial.estimate.solved, trial.depth, trial.estimate.poses
    rotations, centres = poses[:, :3, :3], poses[:, :3, 3]
    turn = nearest_rotation((room.poses[:, :3, :3] @ rotations.mT)[solved].sum(0))
    scale = room.depth[solved].median() / depth[solved].median()
    centres = scale * centres @ turn.T
    offset = (room.poses[:, :3, 3] - centres)[solved].mean(0)
    return scale * depth, rigid(turn @ rotations, centres + offset)


def _left(column: int) -> float:
    return _LEFT + column * (_COLUMN + _GAP)


def _panel(figure: Figure, column: int, row: int, title: str = "", colour: str = INK) -> Axes:
    height = 0.75 * _COLUMN * _SIZE[0] / _SIZE[1]
    axes = figure.add_axes((_left(column), _ROWS[row], _COLUMN, height), facecolor=PANEL)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    figure.text(_left(column), _TITLES, title, size=16, color=colour, weight="bold")
    return axes


def _caption(figure: Figure, column: int, text: str, colour: str = MUTED) -> None:
    text = textwrap.fill(text, 37, max_lines=3, placeholder="…")
    figure.text(_left(column), _TITLES - 0.022, text, size=10.5, color=colour, va="top")


def _draw_matches(figure: Figure, room: Room, estimate: Estimate) -> None:
    """The shown frame above the one it shares most inliers with, each with those keypoints."""
    matches = estimate.matches
    edge = int((estimate.inliers.sum(-1) * (matches.edges[:, 0] == _SHOWN_FRAME)).argmax())
    ends = [
        points[edge, estimate.inliers[edge]]
        for points in (matches.keypoints_i, matches.keypoints_j)
    ]
    ends = [points[::3] for points in ends]  # all of them would hide the room
    for row, frame in enumerate(matches.edges[edge]):
        axes = _panel(figure, 0, row, "" if row else "Images")
        axes.imshow(room.images[frame].permute(1, 2, 0).numpy(), interpolation="bilinear")
        if row:
            tracks = list(torch.stack(ends, dim=1).numpy())
            axes.add_collection(LineCollection(tracks, colors=INK, linewidths=2.4), autolim=False)
            axes.add_collection(LineCollection(tracks, colors="white", linewidths=1), autolim=False)
        x, y = ends[row].numpy().T
        axes.scatter(x, y, s=14, color="white", edgecolors=INK, linewidths=0.8, zorder=3)
    count = int(matches.weights.gt(0).sum())
    _caption(
        figure,
        0,
        f"{count:,} SIFT matches in {len(matches.edges)} pairs of frames "
        "are lifted to 3D by the network's depth.",
    )


def _draw_column(
    figure: Figure,
    column: int,
    title: str,
    colour: str,
    room: Room,
    plan: "_Plan",
    depth: Tensor,
    poses: Tensor,
    solved: Tensor,
) -> None:
    """Depth [N, h, w] in metres, and poses [N, 4, 4] in the true world frame."""
    depth = interpolate(depth[:, None], room.depth.shape[-2:], mode="bilinear")[:, 0]
    shown, true = depth[_SHOWN_FRAME], room.depth[_SHOWN_FRAME]
    _panel(figure, column, 0, title, colour).imshow(
        (shown * true.median() / shown.median()).log().numpy(),
        cmap=colormaps["Spectral"],
        vmin=float(true.min().log()),
        vmax=float(true.max().log()),
    )

    points, colours = _stack(room, depth, poses, solved)
    axes = _panel(figure, column, 1)
    half = 0.68 * plan.length * np.array(axes.bbox.size) / axes.bbox.height
    _draw_cloud(axes, plan(points), colours, half)
    true_path, path = (plan(p[:, :3, 3].numpy()) for p in (room.poses, poses[solved]))
    axes.plot(*path.T, color="white", linewidth=6.5, solid_capstyle="round")
    axes.plot(*path.T, color=colour, linewidth=3, solid_capstyle="round")
    x, y = true_path.T
    axes.scatter(x, y, s=7, color=INK, edgecolors="white", linewidths=0.4, zorder=3)
    axes.set(xlim=(-half[0], half[0]), ylim=(-half[1], half[1]))


class _Plan:
    """The true room from above, centred and square with the page."""

    def __init__(self, room: Room) -> None:
        right, _, ahead = level_axes(room.poses.double().numpy())
        floor = np.stack([right, ahead], axis=1)
        points, _ = _stack(
            room, room.depth, room.poses, torch.ones(len(room.poses), dtype=torch.bool)
        )
        self._centre, sides, angle_deg = cv2.minAreaRect((points[::7] @ floor).astype(np.float32))
        angle = np.radians(angle_deg + 90 * (sides[0] < sides[1]))
        self._turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        self._floor, self.length = floor, min(sides)

    def __call__(self, points: Array) -> Array:
        """[P, 3] in the world to [P, 2] on the page."""
        return np.asarray((points @ self._floor - self._centre) @ self._turn)


def _stack(room: Room, depth: Tensor, poses: Tensor, solved: Tensor) -> tuple[Array, Array]:
    """The solved frames' depth as [P, 3] points in the world, and their colours in [0, 1]."""
    height, width = depth.shape[-2:]
    pixels = torch.cartesian_prod(torch.arange(0, height, 2), torch.arange(0, width, 2))
    rows, columns = pixels.T
    local = unproject(pixels.flip(1).float(), depth[:, rows, columns], room.intrinsics[None])
    points = Similarity.from_poses(poses, torch.ones(len(poses)))(local)[solved]
    colours = room.images[solved][:, :, rows, columns].mT / 255
    return points.flatten(0, 1).double().numpy(), colours.flatten(0, 1).numpy()


def _draw_figures(figure: Figure, column: int, colour: str, trial: Trial) -> None:
    figures = {
        "position": f"{100 * trial.ate:.{int(trial.ate < 0.1)}f} cm",
        "rotation": f"{trial.rotation_rpe_deg:.2f}°",
        "depth": f"{trial.abs_rel:.1%}",
    }
    for offset, (name, value) in zip((0, 0.36, 0.71), figures.items(), strict=True):
        x = _left(column) + offset * _COLUMN
        figure.text(x, 0.098, value, size=16, color=colour, weight="bold")
        figure.text(x, 0.072, f"{name} error", size=9.5, color=MUTED)
    certificate = trial.estimate.certificate
    proof = f"{'certified' if certificate.certified else 'not certified'} optimal for this depth"
    figure.text(_left(column), 0.028, proof, size=10.5, color=MUTED)


def _draw_verdict(figure: Figure, column: int, estimate: Estimate) -> None:
    quality = estimate.quality
    verdict, tint = ("trusted", GREEN) if quality.trusted else ("not trusted", RED)
    badge = {"boxstyle": "round,pad=0.35", "facecolor": tint, "linewidth": 0}
    right = _left(column) + _COLUMN - 0.004
    figure.text(right, _TITLES + 0.003, verdict, ha="right", size=12, color="white", bbox=badge)
    why = f"Matches reproject {float(quality.median_reprojection_error_px):.2f} pixels off"
    if quality.reasons:  # There is room for the first symptom alone.
        why = quality.reasons[0].split(". ")[0].rpartition(": ")[2].split(", and ")[0].rstrip(".")
    _caption(figure, column, f"{why[0].upper()}{why[1:]}.", INK)


def _draw_cloud(axes: Axes, points: Array, colours: Array, half: Array) -> None:
    """Each cell shows the mean colour of the [P, 2] points in it. `half` is the panel's reach."""
    width, height = shape = (0.5 * np.array(axes.bbox.size)).astype(int)
    cells = np.floor((points / half + 1) / 2 * shape).astype(int)
    inside = ((cells >= 0) & (cells < shape)).all(1)
    count, *sums = (
        np.bincount(cells[inside] @ [1, width], weights, width * height).reshape(height, width)
        for weights in (None, *colours[inside].T)
    )
    picture = np.dstack([*(sums / count.clip(1)), count / 1.5]).clip(0, 1)
    extent = -half[0], half[0], -half[1], half[1]
    axes.imshow(picture, extent=extent, origin="lower", aspect="auto", interpolation="bilinear")
