"""The overview's pictures of the scene: in perspective, from above, and one frame's depth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgb
from numpy.typing import NDArray
from PIL import Image

from simsync_torch.plots import style, views
from simsync_torch.plots.render import Eye, render, splat
from simsync_torch.plots.views import Array
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.surface.points import Cloud

_PLAN_POINTS = 200_000


def draw_perspective(axes: Axes, cloud: Cloud, eye: Eye) -> None:
    width, height = map(round, axes.bbox.size)
    picture = render(cloud, eye, width, height, 255 * np.array(to_rgb(style.INK)))
    axes.imshow(picture, aspect="auto", interpolation="nearest")
    axes.set(xticks=[], yticks=[])


def draw_plan(axes: Axes, poses: Array, cloud: Cloud) -> None:
    """The path of the cameras [N, 4, 4] over the cloud, less its distant points and any ceiling."""
    level = views.level_axes(poses)[[0, 2, 1]]
    cloud = cloud[:: len(cloud) // _PLAN_POINTS + 1]
    rays = cloud.points - cloud.seen_from
    distances = np.linalg.norm(rays, axis=1)
    cloud = cloud[views.foreground(distances) & (rays @ level[2] > -0.15 * distances)]
    points, path = cloud.points @ level.T, poses[:, :3, 3] @ level[:2].T
    bulk = np.percentile(points[:, :2], [2, 98], axis=0) if len(points) else path
    views.frame_equally(axes, np.concatenate([bulk, path]))

    width, height = map(round, axes.bbox.size)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    pixels = (points[:, :2] - [left, bottom]) * (width / (right - left))
    dots = np.full(len(points), 1 if len(points) > 50_000 else 2)
    ground = 255 * np.array(to_rgb(style.PANEL))
    picture = splat(pixels, points[:, 2], dots, cloud.colours, (width, height), ground)
    axes.imshow(picture, extent=(left, right, bottom, top), origin="lower", aspect="auto")
    axes.plot(*path.T, color="white", linewidth=3.6, alpha=0.8, zorder=1.9)
    views.draw_path(axes, path)
    axes.grid(False)


def draw_image(axes: Axes, image: NDArray[np.uint8]) -> None:
    small = Image.fromarray(image)
    small.thumbnail((axes.bbox.width, axes.bbox.height))
    style.show_map(axes, np.asarray(small))


def draw_depth(axes: Axes, scene: Reconstruction, index: int) -> None:
    """A solved frame's dense map, or else the depth of its keypoints."""
    camera, view = scene.frames[index].camera, scene.views[index]
    assert camera is not None
    depth = scene.depth_map(index) if index in scene.dense_frames else None
    if depth is not None and (depth > 0).any():
        shown = style.show_depth(axes, depth)
        shown.set_extent((0, camera.width, camera.height, 0))
        style.add_key(axes, shown)
        return
    axes.set(xlim=(0, camera.width), ylim=(camera.height, 0), xticks=[], yticks=[])
    axes.set_aspect("equal", anchor="N")
    if (known := view.depth > 0).any():
        z = scene.scales[index] * view.depth[known]
        norm = LogNorm(*np.percentile(z, [1, 99]) * [0.99, 1.01])
        x, y = view.keypoints[known].T
        style.add_key(axes, axes.scatter(x, y, 5, z, cmap="turbo_r", norm=norm))
