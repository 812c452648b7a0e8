"""overview.png: the verdict and its reasons, the scene, then trajectory, graph and scales."""

import math
import textwrap
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.plots import style
from simsync_torch.plots.render import opening_view
from simsync_torch.plots.scene import draw_depth, draw_image, draw_perspective, draw_plan
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.surface.cloud import scene_cloud
from simsync_torch.surface.points import Cloud
from simsync_torch.sync.solution import Certificate

_GRAPH_CELLS = 200  # More frames than this share cells, so that one edge stays visible.
_MOST_REASONS, _LINE_LETTERS, _LINE_INCHES = 5, 140, 0.26
_SCENE_INCHES = 5.8


def draw_overview(path: Path, scene: Reconstruction, cloud: Cloud) -> None:
    style.save(_overview(scene, cloud), path)


def overview_png(scene: Reconstruction) -> bytes:
    """The picture of a result that has not been written."""
    return style.as_png(_overview(scene, scene_cloud(scene)))


def _overview(scene: Reconstruction, cloud: Cloud) -> Figure:
    poses = scene.poses[scene.solved]
    verdict, colour, lines = _verdict(scene)
    top = 1.8 + _LINE_INCHES * len(lines)
    lower = top + (_SCENE_INCHES + 0.6 if len(poses) else 0)
    name = Path(str(scene.settings.get("input", ""))).resolve().name
    figure = style.new_figure(name, _facts(scene), (16, lower + 3.7))
    _draw_verdict(figure, verdict, colour, lines)
    above = style.place_panel(figure, (0.7, lower, 4.7, 2.9), "From above")
    if len(poses):
        _draw_scene(figure, top, scene, cloud)
        draw_plan(above, poses, cloud)
        style.write(figure, 0.025, lower + 3.55, _proof(scene.certificate), color=style.MUTED)
    else:
        above.set(xticks=[], yticks=[])
    _draw_graph(style.place_panel(figure, (6.0, lower, 3.3, 2.9), "Graph", "frame"), scene)
    _draw_scales(style.place_panel(figure, (10.1, lower, 5.55, 1.15), "Depth scale"), scene)
    support = style.place_panel(figure, (10.1, lower + 1.75, 5.55, 1.15), "Inlier matches", "frame")
    _draw_support(support, scene)
    return figure


def _draw_scene(figure: Figure, top: float, scene: Reconstruction, cloud: Cloud) -> None:
    """The cloud from near one of the frames, and that frame with its depth."""
    frames = list(scene.dense_frames) or np.flatnonzero(scene.solved).tolist()
    cameras = [camera for i in frames if (camera := scene.frames[i].camera)]
    fields = np.array([(c.width / c.fx / 2, c.height / c.fy / 2) for c in cameras])
    row, eye = opening_view(scene.poses[frames], fields, cloud.points)
    index, image = frames[row], None
    with suppress(SimSyncError):  # The input may be gone by the time that a result is shown.
        image = scene.recording.image(index) if scene.recording else None
    box = 0.4, top, 15.25 if image is None else 9.3, _SCENE_INCHES
    title = f"{len(cloud):,} points, from behind frame {index}"
    panel = style.place_panel(figure, box, title if len(cloud) else "No point has a known depth")
    draw_perspective(panel, cloud, eye)
    if image is None:
        return
    aspect = image.shape[1] / image.shape[0]
    width = min(5.55, 2.65 * aspect) if aspect > 1 else min(2.7, _SCENE_INCHES * aspect)
    left, down = (10.1, top + width / aspect + 0.45) if aspect > 1 else (10.25 + width, top)
    size = width, width / aspect
    draw_image(style.place_panel(figure, (10.1, top, *size), f"Frame {index}"), image)
    if len(cloud):  # Otherwise the keypoints' depth is noise.
        draw_depth(style.place_panel(figure, (left, down, *size), "Its depth"), scene, index)


def _verdict(scene: Reconstruction) -> tuple[str, str, list[str]]:
    """The verdict, its colour, and the lines of its reasons."""
    reasons = list(scene.quality.reasons)
    if not scene.solved.any():
        first = {why: index for index, why in sorted(scene.reasons.items(), reverse=True)}
        verdict = "Nothing solved"
        reasons = [f"{scene.frames[i].name}: {scene.reasons[i]}" for i in sorted(first.values())]
    elif scene.quality.trusted:
        return (
            "Trusted",
            style.GREEN,
            ["The poses explain the images, and the images determine them."],
        )
    else:
        verdict = "Not trusted"
    if len(reasons) > _MOST_REASONS:
        reasons[_MOST_REASONS - 1 :] = [f"report.json has {len(reasons) - _MOST_REASONS + 1} more."]
    indents = ("•  ", "    ") if len(reasons) > 1 else ("", "")
    wrapper = textwrap.TextWrapper(_LINE_LETTERS, *indents, max_lines=4)
    return verdict, style.RED, [line for reason in reasons for line in wrapper.wrap(reason)] or [""]


def _draw_verdict(figure: Figure, verdict: str, colour: str, lines: list[str]) -> None:
    tall = 0.22 + _LINE_INCHES * len(lines)
    corner = 0.4, figure.get_figheight() - 1.08 - tall
    for width, alpha in (15.25, 0.09), (1.9, 1):
        band = Rectangle(corner, width, tall, color=colour, alpha=alpha, linewidth=0)
        band.set_transform(figure.dpi_scale_trans)
        figure.add_artist(band)
    style.write(figure, 0.0844, 1.39, verdict, ha="center", size=14, color="white", weight="bold")
    for row, line in enumerate(lines):
        style.write(figure, 0.154, 1.38 + row * _LINE_INCHES, line, size=12, color=style.INK)


def _facts(scene: Reconstruction) -> str:
    pairs = len(np.unique(scene.edges[scene.inliers.any(1)], axis=0))
    facts = [
        f"{scene.solved.sum():,} of {len(scene.solved):,} frames solved",
        f"{pairs:,} pair{'s' * (pairs != 1)}",
        f"{scene.inliers.sum():,} inlier matches",
    ]
    if scene.solved.any() and math.isfinite(error := scene.quality.median_reprojection_error_px):
        facts.append(f"median reprojection error {float(error):.2f} px")
    return "  ·  ".join(facts)


def _proof(certificate: Certificate) -> str:
    return (
        f"{'Certified' if certificate.certified else 'Not certified'} optimal for the matches and "
        f"depth that were lifted: cost {float(certificate.cost):.7g}, lower bound "
        f"{float(certificate.lower_bound):.7g}, gap {float(certificate.gap):.1e}"
    )


def _draw_graph(axes: Axes, scene: Reconstruction) -> None:
    """The adjacency matrix: darker for more inliers, red for an edge dropped as false."""
    count = len(scene.solved)
    per_cell = math.ceil(count / _GRAPH_CELLS)
    size, cells = math.ceil(count / per_cell), scene.edges // per_cell
    strength = np.zeros((size, size))
    np.maximum.at(strength, tuple(cells.T), scene.inliers.sum(1))
    strength = np.maximum(strength, strength.T)
    picture = colormaps["Blues"](0.3 + 0.7 * strength / max(strength.max(), 1))
    picture[strength == 0] = to_rgba(style.PANEL)
    rows, columns = cells[scene.false_edges].T
    picture[rows, columns] = picture[columns, rows] = to_rgba(style.RED)
    end = size * per_cell - 0.5
    axes.imshow(picture, extent=(-0.5, end, end, -0.5), aspect="auto", interpolation="nearest")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axes.grid(False)
    if len(rows):
        dropped = len(np.unique(scene.edges[scene.false_edges], axis=0))
        _note(axes, f"{dropped:,} false, dropped")


def _draw_scales(axes: Axes, scene: Reconstruction) -> None:
    scales = np.where(scene.solved, scene.scales, np.nan)
    axes.plot(scales, color=style.BLUE, linewidth=1.4, marker="o" if len(scales) <= 60 else "")
    # A floor on the range keeps round-off from looking like drift.
    low, high = np.nanmin([*scales, 0.99]), np.nanmax([*scales, 1.01])
    axes.set_ylim(low - 0.12 * (high - low), high + 0.12 * (high - low))
    _mark_unsolved(axes, scene.solved)


def _draw_support(axes: Axes, scene: Reconstruction) -> None:
    count = len(scene.solved)
    support = np.bincount(scene.edges.ravel(), scene.inliers.sum(1).repeat(2), count)
    borders = (np.arange(count + 1) - 0.5).repeat(2)[1:-1]
    axes.fill_between(borders, support.repeat(2), color=style.BLUE, alpha=0.55, linewidth=0)
    axes.set_ylim(0, 1.1 * max(support.max(), 1))
    _mark_unsolved(axes, scene.solved)
    if not scene.solved.all():
        _note(axes, f"{np.count_nonzero(~scene.solved):,} unsolved")


def _mark_unsolved(axes: Axes, solved: NDArray[np.bool_]) -> None:
    runs = np.flatnonzero(np.diff(~solved, prepend=False, append=False)).reshape(-1, 2)
    spans = [(start - 0.5, stop - start) for start, stop in runs]
    bottom, top = axes.get_ylim()
    axes.broken_barh(spans, (bottom, top - bottom), color=style.RED, alpha=0.18, linewidth=0.5)
    axes.set_xlim(-0.5, len(solved) - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))


def _note(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="right", size=10, color=style.RED, y=1.0, pad=7)
