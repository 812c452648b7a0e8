"""The demo's picture: a walk's depth and cameras before and after fine-tuning, and the truth."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch import metrics
from simsync_torch.estimate import Estimate
from simsync_torch.geometry.lifting import unproject
from simsync_torch.geometry.transforms import Similarity
from simsync_torch.plots.style import BLUE, GREEN, INK, MUTED, PANEL, RED, new_figure
from simsync_torch.plots.views import level_axes
from simsync_torch.synthetic.room import Room

_SIZE = 16, 8.6
_SHOWN_FRAME = 4
_LEFT, _COLUMN, _GAP = 0.025, 0.2265, 0.0145


@dataclass(frozen=True)
class Trial:
    """One network's estimate of the walk, and its errors."""

    estimate: Estimate
    ate: float
    rotation_rpe_deg: float
    abs_rel: float


def draw_demo(room: Room, before: Trial, after: Trial, path: Path) -> None:
    """A column each for the images, the two trials and the truth. Everything is as estimated."""
    figure = new_figure(
        "Depth that learns from camera poses",
        "A small network is fine-tuned through the certifiable SIM-Sync layer, with no depth labels"
        f" of this room. Shown: another walk of {len(room.poses)} frames, unseen in training.",
        _SIZE,
    )
    _draw_matches(figure, room, after.estimate)
    for column, (title, colour, trial) in enumerate(
        [("Before", RED, before), ("After", BLUE, after)], start=1
    ):
        estimate = trial.estimate
        poses = metrics.align(estimate.poses, room.poses, estimate.solved)
        scales = estimate.scales * _extent(poses, estimate) / _extent(estimate.poses, estimate)
        depth = estimate.depth * scales[:, None, None]
        _draw_column(figure, column, title, colour, room, depth, poses, estimate.solved)
        _draw_figures(figure, column, colour, trial)
    everything = torch.ones_like(after.estimate.solved)
    _draw_column(figure, 3, "Truth", INK, room, room.depth, room.poses, everything)
    _caption(
        figure,
        3,
        "Above: one frame's depth.\nBelow: all frames' depth, stacked by their\n"
        "poses, and the cameras' path (dotted: true).",
    )

    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=figure.dpi)
    # A palette makes the file a third of the size.
    picture = Image.open(stream).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


def _extent(poses: Tensor, estimate: Estimate) -> Tensor:
    centres = poses[estimate.solved, :3, 3]
    spread: Tensor = (centres - centres.mean(0)).norm()
    return spread


def _left(column: int) -> float:
    return _LEFT + column * (_COLUMN + _GAP)


def _panel(figure: Figure, column: int, row: int, title: str = "", colour: str = INK) -> Axes:
    height = 0.75 * _COLUMN * _SIZE[0] / _SIZE[1]
    box = [(0.5, height), (0.135, 0.35)][row]
    axes = figure.add_axes((_left(column), box[0], _COLUMN, box[1]), facecolor=PANEL)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    axes.set_title(title, loc="left", size=16, color=colour, weight="bold", y=1.0, pad=8)
    return axes


def _caption(figure: Figure, column: int, text: str) -> None:
    figure.text(_left(column), 0.115, text, size=11.5, color=MUTED, va="top", linespacing=1.5)


def _draw_matches(figure: Figure, room: Room, estimate: Estimate) -> None:
    """The shown frame above the one it shares most inliers with, each with those keypoints."""
    matches = estimate.matches
    edge = int((estimate.inliers.sum(-1) * (matches.edges[:, 0] == _SHOWN_FRAME)).argmax())
    ends = [
        points[edge, estimate.inliers[edge]]
        for points in (matches.keypoints_i, matches.keypoints_j)
    ]
    for row, frame in enumerate(matches.edges[edge]):
        axes = _panel(figure, 0, row, "" if row else "Images")
        axes.imshow(room.images[frame].permute(1, 2, 0), interpolation="bilinear")
        if row:
            tracks = list(torch.stack(ends, dim=1).numpy())
            axes.add_collection(LineCollection(tracks, colors=INK, linewidths=2.4), autolim=False)
            axes.add_collection(LineCollection(tracks, colors="white", linewidths=1), autolim=False)
        axes.scatter(*ends[row].T, s=14, color="white", edgecolors=INK, linewidths=0.8, zorder=3)
    count = int(matches.weights.gt(0).sum())
    _caption(
        figure,
        0,
        f"{count:,} SIFT matches in {len(matches.edges)} pairs of frames\nare lifted to 3D by the network's depth.",
    )


def _draw_column(
    figure: Figure,
    column: int,
    title: str,
    colour: str,
    room: Room,
    depth: Tensor,
    poses: Tensor,
    solved: Tensor,
) -> None:
    """Depth [N, h, w] in metres, and poses [N, 4, 4] in the true world frame."""
    depth = interpolate(depth[:, None], room.depth.shape[-2:], mode="bilinear")[:, 0]
    shown, true = depth[_SHOWN_FRAME], room.depth[_SHOWN_FRAME]
    _panel(figure, column, 0, title, colour).imshow(
        (shown * true.median() / shown.median()).log(),
        cmap="Spectral",
        vmin=float(true.min().log()),
        vmax=float(true.max().log()),
    )

    right, down, ahead = level_axes(room.poses.double().numpy())
    view = np.stack([right, ahead, down])
    height, width = depth.shape[-2:]
    pixels = torch.cartesian_prod(torch.arange(0, height, 2), torch.arange(0, width, 2))
    rows, columns = pixels.T
    local = unproject(pixels.flip(1).float(), depth[:, rows, columns], room.intrinsics[None])
    points = Similarity.from_poses(poses, torch.ones(len(poses)))(local)[solved]
    colours = room.images[solved][:, :, rows, columns].mT

    axes = _panel(figure, column, 1)
    true_path, path = (p[:, :3, 3].numpy() @ view[:2].T for p in (room.poses, poses[solved]))
    half = 3.7 * np.array(axes.bbox.size) / axes.bbox.height
    low, high = true_path.mean(0) - half, true_path.mean(0) + half
    _draw_cloud(
        axes, points.flatten(0, 1).numpy() @ view.T, colours.flatten(0, 1).numpy(), low, high
    )
    axes.plot(*path.T, color="white", linewidth=6, solid_capstyle="round")
    axes.plot(*path.T, color=colour, linewidth=2.6, solid_capstyle="round")
    axes.plot(
        *true_path.T, ".", color=INK, markersize=5, markeredgecolor="white", markeredgewidth=0.6
    )
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _draw_figures(figure: Figure, column: int, colour: str, trial: Trial) -> None:
    figures = {
        "position": f"{100 * trial.ate:.1f} cm",
        "rotation": f"{trial.rotation_rpe_deg:.2f}°",
        "depth": f"{trial.abs_rel:.1%}",
    }
    for offset, (name, value) in zip((0, 0.39, 0.73), figures.items(), strict=True):
        x = _left(column) + offset * _COLUMN
        figure.text(x, 0.088, value, size=18, color=colour, weight="bold")
        figure.text(x, 0.06, f"{name} error", size=10.5, color=MUTED)
    certificate = trial.estimate.certificate
    verdict, tint = (
        ("✓ poses certified optimal", GREEN) if certificate.certified else ("not certified", RED)
    )
    figure.text(
        _left(column), 0.02, f"{verdict}, gap {float(certificate.gap):.0e}", size=11.5, color=tint
    )


def _draw_cloud(
    axes: Axes, points: np.ndarray, colours: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Each pixel shows the mean colour of the [P, 3] points in it, the fainter the fewer."""
    bins = (np.array(axes.bbox.size) * 0.75).astype(int)
    span = np.stack([low, high], axis=1)
    count, *sums = (
        np.histogram2d(*points[:, :2].T, bins, span, weights=weights)[0].T
        for weights in (None, *colours.T / 255)
    )
    picture = np.dstack([*(sums / count.clip(1)), (count / 3).clip(0, 1)]).clip(0, 1)
    axes.imshow(picture, extent=(*span[0], *span[1]), origin="lower", aspect="auto")
