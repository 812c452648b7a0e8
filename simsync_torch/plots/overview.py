"""overview.png: the verdict and its reasons, then cloud, trajectory, graph and scales."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from simsync_torch.plots import style, views
from simsync_torch.scene.cloud import stack_clouds
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import Cloud
from simsync_torch.scene.tracks import build_model
from simsync_torch.sync.solution import Certificate

_GRAPH_CELLS = 200  # More frames than this share cells, so that one edge stays visible.
_MOST_REASONS, _LINE_LETTERS, _LINE_INCHES = 5, 140, 0.26


def draw_overview(path: Path, scene: Reconstruction, cloud: Cloud) -> None:
    style.save(_overview(scene, cloud), path)


def overview_png(scene: Reconstruction) -> bytes:
    """The picture of a result that has not been written."""
    nothing = np.empty((0, 3))
    cloud = Cloud(nothing, nothing.astype(np.uint8), nothing)
    if scene.solved.any():
        cloud = stack_clouds(scene, build_model(scene))
    return style.as_png(_overview(scene, cloud))


def _overview(scene: Reconstruction, cloud: Cloud) -> Figure:
    poses = scene.poses[scene.solved]
    verdict, colour, lines = _verdict(scene)
    height = 9.4 + _LINE_INCHES * len(lines)
    name = Path(str(scene.settings.get("input", ""))).resolve().name
    figure = style.new_figure(name, _facts(scene), (16, height))
    _draw_verdict(figure, verdict, colour, lines)
    if len(poses):
        style.write(figure, 0.025, height - 0.16, _proof(scene.certificate), color=style.MUTED)

    def add(box: style.Box, title: str, x_label: str = "") -> Axes:
        """A panel in the 16 by 9 inches that lie above the footnote."""
        left, bottom, width, tall = box
        box = left, (9 * bottom + 0.1) / height, width, 9 * tall / height
        return style.add_panel(figure, box, title, x_label)

    panel = add((0.025, 0.06, 0.525, 0.77), "Cloud and cameras")
    above = add((0.592, 0.5, 0.1706, 0.33), "Trajectory from above")
    if len(poses):
        views.draw_scene(panel, poses, cloud.points, cloud.colours, cloud.seen_from)
        plan = poses[:, :3, 3] @ views.level_axes(poses)[[0, 2]].T
        views.draw_path(above, plan)
        views.frame_equally(above, plan)
    else:
        panel.set(xticks=[], yticks=[])
        above.set(xticks=[], yticks=[])
    _draw_graph(add((0.8, 0.5, 0.178, 0.33), "Graph", "frame"), scene)
    _draw_scales(add((0.592, 0.275, 0.386, 0.135), "Depth scale"), scene)
    support = add((0.592, 0.06, 0.386, 0.135), "Inlier matches", "frame")
    _draw_support(support, scene)
    return figure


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
