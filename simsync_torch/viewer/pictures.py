"""A frame's photo and depth, read when they are asked for."""

import os
from contextlib import suppress
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.depth.maps import read_map
from simsync_torch.io.images import read_image
from simsync_torch.plots.render import splat
from simsync_torch.plots.views import Array
from simsync_torch.scene.recording import Frame
from simsync_torch.viewer.contents import Shot

Pixels = NDArray[np.uint8]

SIZE = 960
_TURBO = colormaps["turbo_r"](np.linspace(0, 1, 256), bytes=True)
_CLEAR = np.zeros(4, np.uint8)


def picture(shot: Shot, size: int = SIZE) -> Pixels | None:
    """A frame's image, at most `size` wide and high, if its file still fits its camera."""
    if shot.image is None or not os.path.isfile(shot.image):  # noqa: PTH113 (it never raises)
        return None
    try:
        if shot.place_in_video is None:
            camera = None if shot.pose is None else shot.camera
            pixels = read_image(Frame(shot.name, 0.0, camera, shot.image))
        else:
            one = f"{shot.place_in_video}:{shot.place_in_video + 1}"
            video = open_recording(shot.image, frames=one, own_depth=False, guess_intrinsics=True)
            pixels = video.image(0)
    except SimSyncError:
        return None
    image = Image.fromarray(pixels)
    image.thumbnail((size, size))
    return np.asarray(image)


def photo_layer(image: Pixels, camera: Camera) -> Pixels:
    """[h, w, 4] without the lens's distortion, and clear where the lens saw nothing."""
    return camera.undistort_map(np.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=255), False)


def depth_layer(shot: Shot, pose: Array, points: Array) -> Pixels:
    """[h, w, 4], red where near: the frame's saved map, or else the depth of the cloud [P, 3]."""
    shrink = min(1, SIZE / 2 / max(shot.camera.width, shot.camera.height))
    size = round(shrink * shot.camera.width), round(shrink * shot.camera.height)
    if shot.depth is not None:
        with suppress(OSError, SimSyncError):
            depth = Image.fromarray(shot.turn.turn_array(read_map(shot.depth)))
            small = np.asarray(depth.resize(size, Image.Resampling.NEAREST))
            return _coloured(np.nan_to_num(shot.camera.undistort_map(small, True)))
    pinhole = replace(shot.camera, distortion=(), fisheye=False).resized(*size)
    local = (points - pose[:3, 3]) @ pose[:3, :3]
    local = local[local[:, 2] > 0]
    pixels, z = local / local[:, 2:] @ pinhole.matrix[:2].T + 0.5, local[:, 2]
    return _coloured(splat(pixels, z, np.full(len(z), 3), z, size, np.zeros(())))


def _coloured(depth: NDArray[np.floating]) -> Pixels:
    """On a log scale, clear for 0."""
    known = depth > 0
    logs = np.log(depth, where=known, out=np.zeros_like(depth))
    near, far = np.percentile(logs[known], [1, 99]) if known.any() else (0, 1)
    levels = (255 * (logs - near) / max(far - near, 0.02)).clip(0, 255).astype(np.uint8)
    return np.where(known[..., None], _TURBO[levels], _CLEAR)
