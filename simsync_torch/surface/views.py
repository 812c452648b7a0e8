"""A reconstruction's confirmed depth as pinhole views, kept on disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from simsync_torch.dense.spill import Spill
from simsync_torch.geometry.camera import Camera
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.surface.sky import blue_sky

Floats = NDArray[np.float32]

_MOST_PIXELS = 330_000  # VGA: a few such views already fill the cloud.
_WIDEST = np.tan(np.radians(65))  # Further from its axis, a pinhole spends all its pixels on a rim.
# A frame that has moved by less than this share of its depth, or turned by fewer radians, adds
# little to the one before.
_LEAST_STEP = 0.04
# Tangents of the angle at which a surface is seen. A road is steep over a broad band of pixels,
# up to 20 times the camera's height away; the blurred step at an object's edge, over a narrow one.
_STEEP, _STEEPEST, _BROAD = 6.0, 20.0, np.ones((7, 7), np.uint8)
_SPECK = 2e-4  # Of a map's pixels.
_SLOPE_WINDOW = 11, 11
_SAMPLES = 128
_ROW = 1024


@dataclass(frozen=True)
class Viewpoint:
    """A pinhole in the world, and a sample [S, 3] of the world points that it sees."""

    camera: Camera
    pose: NDArray[np.float64]  # [4, 4] camera to world
    samples: NDArray[np.float64]

    @property
    def half_field(self) -> tuple[float, float]:
        """The tangents of half the horizontal and vertical fields of view."""
        return self.camera.width / self.camera.fx / 2, self.camera.height / self.camera.fy / 2

    @property
    def distance(self) -> float:
        """To what it sees, as a median."""
        return float(np.median(np.linalg.norm(self.samples - self.pose[:3, 3], axis=1)))

    def lift(self, pixels: NDArray[np.intp], z: Floats) -> Floats:
        """The points [3, P] in the camera, of pixels that are counted row by row."""
        camera = self.camera
        rows, columns = np.divmod(pixels.astype(np.int32), camera.width)
        x = (columns.astype(np.float32) - camera.cx) / camera.fx
        return np.stack([x * z, (rows.astype(np.float32) - camera.cy) / camera.fy * z, z])

    def look_up(self, values: NDArray[Any], points: Floats, outside: float) -> NDArray[Any]:
        """A map [h, w, ...] at the pixels on which points [3, ...] of the camera fall."""
        camera, count = self.camera, points[0].size
        x, y, z = points.reshape(3, count)
        inverse = np.where(z > 0, 1 / np.maximum(z, np.float32(1e-20)), np.float32(np.nan))
        # OpenCV wants an image of places, with fewer than 2¹⁵ rows and columns.
        places = np.full((2, (count // _ROW + 1) * _ROW), -1, np.float32)
        places[0, :count] = x * inverse * camera.fx + camera.cx
        places[1, :count] = y * inverse * camera.fy + camera.cy
        columns, rows = np.fmin(np.fmax(places, -1), 2**14).reshape(2, -1, _ROW)
        found = cv2.remap(values, columns, rows, cv2.INTER_NEAREST, borderValue=(outside,) * 4)
        channels = values.shape[2:]
        return found.reshape(-1, *channels)[:count].reshape(points.shape[1:] + channels)


class DepthViews(Sequence[Viewpoint]):
    """Those of the dense frames that differ enough, each with its depth and its colours.

    Args:
        poses: [N, 4, 4] for all frames, solved or not.

    Attributes:
        needs_parallax: their depth is neither a sensor's, nor confirmed by key frames alone.
    """

    def __init__(
        self, scene: Reconstruction, poses: NDArray[np.float64], progress: Progress = silent
    ) -> None:
        self.needs_parallax = not has_sensor_depth(scene) and scene.settings.get("dense") != "quick"
        self._viewpoints: list[Viewpoint] = []
        self._surfaces, self._colours = Spill(), Spill()
        frames = scene.dense_frames
        for index in progress(frames, "Gathering depth", len(frames)):
            depth, confirmed = scene.depth_map(index), scene.confirmed(index)
            if depth is None or confirmed is None:
                continue
            depth = np.where(confirmed & np.isfinite(depth), depth, np.float32(0))
            if (depth > 0).any() and (index == frames[-1] or self._is_new(poses[index])):
                self._add(scene, index, poses[index], depth)

    def __len__(self) -> int:
        return len(self._viewpoints)

    def __iter__(self) -> Iterator[Viewpoint]:
        return iter(self._viewpoints)

    def __getitem__(self, index: int) -> Viewpoint:  # type: ignore[override]
        return self._viewpoints[index]

    def surface(self, index: int) -> Floats:
        """Its `surface_map`."""
        return self._surfaces[index]

    def colours(self, index: int) -> NDArray[np.uint8]:
        """[h, w, 3]"""
        return self._colours[index]

    def _is_new(self, pose: NDArray[np.float64]) -> bool:
        if not self._viewpoints:
            return True
        last = self._viewpoints[-1]
        moved = np.linalg.norm(pose[:3, 3] - last.pose[:3, 3]) / last.distance
        return bool(max(moved, np.linalg.norm(pose[:3, 2] - last.pose[:3, 2])) > _LEAST_STEP)

    def _add(
        self, scene: Reconstruction, index: int, pose: NDArray[np.float64], depth: Floats
    ) -> None:
        lens = scene.frames[index].camera
        assert lens is not None
        assert scene.recording is not None
        shrink = min(1, (_MOST_PIXELS / depth.size) ** 0.5)
        size = round(shrink * depth.shape[1]), round(shrink * depth.shape[0])
        pinhole = _covering_pinhole(lens.resized(*size))
        depth = cv2.resize(depth, size, interpolation=cv2.INTER_NEAREST_EXACT)
        image = cv2.resize(scene.recording.image(index), size, interpolation=cv2.INTER_AREA)
        depth[blue_sky(image, depth > 0)] = 0
        depth = without_streaks(np.nan_to_num(lens.undistort_map(depth, True, pinhole)), pinhole)
        if not len(known := np.flatnonzero(depth)):
            return
        self._surfaces[len(self)] = surface_map(depth, pinhole)
        self._colours[len(self)] = lens.undistort_map(image, True, pinhole)
        rows, columns = divmod(np.random.default_rng(0).choice(known, _SAMPLES), pinhole.width)
        samples = pinhole.lift(np.c_[columns, rows], depth[rows, columns])
        self._viewpoints.append(Viewpoint(pinhole, pose, samples @ pose[:3, :3].T + pose[:3, 3]))


def has_sensor_depth(scene: Reconstruction) -> bool:
    recording, kind = scene.recording, scene.settings.get("depth_kind")
    return recording is not None and recording.has_depth and kind == "metric"


def without_streaks(depth: Floats, camera: Camera) -> Floats:
    """A map [h, w] less its pixels on a step between surfaces, and the specks that are left."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    known = depth > 0
    farthest, nearest = cv2.dilate(depth, cross), cv2.erode(np.where(known, depth, np.inf), cross)
    slope = np.where(known, farthest - nearest, 0) * (camera.fx / 2)
    slanted = (slope > _STEEP / 2 * depth) | ~known
    broad = cv2.morphologyEx(slanted.view(np.uint8), cv2.MORPH_OPEN, _BROAD).view(bool)
    smooth = known & (slope < depth * np.where(broad, np.float32(_STEEPEST), np.float32(_STEEP)))
    _, labels, stats, _ = cv2.connectedComponentsWithStats(smooth.view(np.uint8), connectivity=4)
    large = stats[:, cv2.CC_STAT_AREA] >= _SPECK * depth.size
    return np.where(smooth & large[labels], depth, np.float32(0))


def surface_map(depth: Floats, camera: Camera) -> Floats:
    """[h, w, 2] z, and how far its tangent plane passes from the camera; NaN where z is 0."""
    depth = np.where(depth > 0, depth, np.float32(np.nan))
    return cv2.merge([depth, 1 / np.sqrt((tangent_planes(depth, camera) ** 2).sum(0))])


def tangent_planes(depth: Floats, camera: Camera) -> Floats:
    """For each pixel of z [h, w], NaN in holes, the n [3, h, w] of its plane n · p = 1.

    On that plane the inverse depth is n · (x, y, 1), so its slopes are those of n.
    """
    inverse = 1 / depth

    def slope(axis: int, focal: float) -> Floats:
        steps = np.gradient(inverse, axis=axis) * focal
        known = np.isfinite(steps)
        share = cv2.blur(known.astype(np.float32), _SLOPE_WINDOW).clip(min=1e-3)
        return cv2.blur(np.where(known, steps, 0), _SLOPE_WINDOW) / share

    along_x, along_y = slope(1, camera.fx), slope(0, camera.fy)
    x = (np.arange(camera.width, dtype=np.float32) - camera.cx) / camera.fx
    y = (np.arange(camera.height, dtype=np.float32)[:, None] - camera.cy) / camera.fy
    return np.stack([along_x, along_y, inverse - along_x * x - along_y * y])


@lru_cache(8)
def _covering_pinhole(lens: Camera) -> Camera:
    """A pinhole that sees what the lens does, with at most twice its pixels."""
    focal, centre = np.array([lens.fx, lens.fy]), np.array([lens.cx, lens.cy])
    if not lens.distortion:
        return Camera(lens.width, lens.height, *focal.tolist(), *centre.tolist())
    grid = np.mgrid[0 : lens.width - 1 : 17j, 0 : lens.height - 1 : 17j].reshape(2, -1).T
    rays = ((lens.undistort(grid) - centre) / focal).clip(-_WIDEST, _WIDEST)
    low, high = np.nanmin(rays, axis=0), np.nanmax(rays, axis=0)
    focal *= min(1, np.sqrt(2 * lens.width * lens.height / np.prod(focal * (high - low))))
    width, height = (np.floor(focal * (high - low)).astype(int) + 1).tolist()
    return Camera(width, height, *focal.tolist(), *(-focal * low).tolist())
