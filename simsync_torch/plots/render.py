"""A cloud as a camera would see it, and a camera from which it can be recognised."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from simsync_torch.plots.views import Array, level_axes
from simsync_torch.surface.points import Cloud

_LARGEST_DOT = 9
_CANDIDATES, _SAMPLES, _RASTER = 40, 20_000, 24
_STRAYS = 10  # Of those samples: no wall.
_STEP_BACK = 0.3  # Of the distance to what the camera looks at.


@dataclass(frozen=True)
class Eye:
    """A place to look from."""

    pose: Array  # [4, 4] camera to world
    distance: float  # to what it looks at
    half_field: Array  # [2] the tangents of half the horizontal and vertical angles to be shown

    def focal_length(self, width: float, height: float) -> float:
        """In pixels, for a window that shows about as much of the scene, whatever its shape."""
        return float(np.sqrt(np.prod([width, height] / self.half_field)) / 2)

    def project(self, points: Array, width: float, height: float) -> tuple[Array, Array]:
        """The pixels [..., 2] and z [...] of world points. Pixels behind the eye are NaN."""
        local = (points - self.pose[:3, 3]) @ self.pose[:3, :3]
        z = np.where(local[..., 2] > 0.02 * self.distance, local[..., 2], np.nan)
        pixels = local[..., :2] * (self.focal_length(width, height) / z[..., None])
        return pixels + np.array([width, height]) / 2, z


def opening_view(poses: Array, half_fields: Array, points: Array) -> tuple[int, Eye]:
    """The camera that shows a cloud [P, 3] best, and a level view from a step behind and above it.

    People know a place from where they stood, and holes are smallest from there.

    Args:
        poses, half_fields: [N, 4, 4] and [N, 2], as in `Eye`.
    """
    sample = points[:: len(points) // _SAMPLES + 1]
    tried = np.unique(np.linspace(0, len(poses) - 1, _CANDIDATES).round().astype(int))
    scores, distances = zip(
        *(_appeal(poses[i], half_fields[i], sample) for i in tried), strict=True
    )
    best = int(np.argmax(scores))
    index, extent = int(tried[best]), float(np.linalg.norm(np.ptp(poses[:, :3, 3], axis=0)))
    distance = distances[best] or extent or 1.0
    _, own_down, ahead, centre = poses[index, :3].T
    down = level_axes(poses)[1]
    down = down if down @ own_down > 0.5 else own_down  # A drone looks straight down.
    back = -distance * (ahead + 0.35 * down)
    position = centre + _free_share(centre, _STEP_BACK * back, sample) * _STEP_BACK * back
    return index, looking_at(centre + distance * ahead, position, down, half_fields[index])


def looking_at(target: Array, position: Array, down: Array, half_field: Array) -> Eye:
    distance = float(np.linalg.norm(target - position))
    ahead = (target - position) / distance
    right = np.cross(down, ahead)
    right /= np.linalg.norm(right)
    pose = np.eye(4)
    pose[:3] = np.stack([right, np.cross(ahead, right), ahead, position], axis=1)
    return Eye(pose, distance, half_field)


def render(cloud: Cloud, eye: Eye, width: int, height: int, ground: Array) -> NDArray[np.uint8]:
    """[height, width, 3]. Surfaces seen from behind are left out, which opens a room."""
    pixels, z = eye.project(cloud.points, width, height)
    facing = np.einsum("pi,pi->p", cloud.points - cloud.seen_from, cloud.points - eye.pose[:3, 3])
    dots = 1.4 * cloud.widths * eye.focal_length(width, height) / z
    return splat(
        pixels, np.where(facing > 0, z, np.nan), dots, cloud.colours, (width, height), ground
    )


def splat(
    pixels: Array,
    z: Array,
    dots: Array,
    colours: NDArray[Any],
    size: tuple[int, int],
    ground: Array,
) -> NDArray[Any]:
    """Paint squares `dots` [P] pixels wide, the nearest on top. A scatter plot takes seconds."""
    (x, y), (width, height) = pixels.T, size
    shown = np.flatnonzero((x >= 0) & (x < width) & (y >= 0) & (y < height) & np.isfinite(z))
    shown = shown[np.argsort(-z[shown])]
    places = y[shown].astype(np.intp) * width + x[shown].astype(np.intp)
    sizes = np.ceil(dots[shown]).clip(1, _LARGEST_DOT).astype(np.uint8)
    # Each pixel takes the highest rank of the dots that cover it. Float32 counts to 16 million.
    ranks = np.zeros((height, width), np.float32)
    for dot in np.flatnonzero(np.bincount(sizes)):
        chosen, layer = np.flatnonzero(sizes == dot), np.zeros_like(ranks)
        np.maximum.at(layer.ravel(), places[chosen], (chosen + 1).astype(np.float32))
        ranks = np.maximum(ranks, cv2.dilate(layer, np.ones((dot, dot), np.uint8)))
    palette = np.concatenate([ground[None].astype(colours.dtype), colours.take(shown, 0)])
    return palette.take(ranks.astype(np.intp), 0)


def _appeal(pose: Array, half_field: Array, points: Array) -> tuple[float, float]:
    """A score for how full a camera's view is and how much it shows; and its median depth."""
    local = (points - pose[:3, 3]) @ pose[:3, :3]
    local = local[(abs(local[:, :2]) < half_field * local[:, 2:]).all(1)]
    if not len(local):
        return 0.0, 0.0
    cells = ((local[:, :2] / (half_field * local[:, 2:]) + 1) * (_RASTER / 2)).astype(int)
    places, nearest = cells @ [1, _RASTER + 1], np.full((_RASTER + 1) ** 2, np.inf)
    np.minimum.at(nearest, places, local[:, 2])
    visible = local[:, 2] < 1.3 * nearest[places]
    filled = nearest[np.isfinite(nearest)]
    return float(len(filled) ** 2 * visible.sum()), float(np.median(filled))


def _free_share(start: Array, step: Array, points: Array) -> float:
    """How much of a step can be taken before the wall of points [P, 3] that it would pass."""
    along = (points - start) @ step / (step @ step)
    aside = np.linalg.norm(points - start - along[:, None] * step, axis=1) / np.linalg.norm(step)
    met = np.sort(along[(along > 0) & (along < 1) & (aside < 0.5)])
    return 0.8 * float(met[_STRAYS]) if len(met) > _STRAYS else 1.0
