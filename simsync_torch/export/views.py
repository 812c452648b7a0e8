"""A model as other cameras see it: centred pinholes, or the images' pixels as they are stored."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.camera import Camera
from simsync_torch.io.orientation import Orientation, turn_poses
from simsync_torch.scene.sparse import SparseModel

_MAX_HALF_VIEW = np.tan(np.radians(60))  # Of a fisheye: further out, a pinhole stretches too much.
_SHRINK = 0.995
_BORDER_SAMPLES = 65


def centred_pinhole(camera: Camera) -> Camera:
    """The largest centred pinhole of the same focal lengths that sees only what `camera` saw."""
    centre, focal = np.array([camera.cx, camera.cy]), np.array([camera.fx, camera.fy])
    last = np.array([camera.width, camera.height]) - 1
    ends = np.array([[0, camera.cy], [last[0], camera.cy], [camera.cx, 0], [camera.cx, last[1]]])
    reach = abs(camera.undistort(ends) - centre)[range(4), [0, 0, 1, 1]].reshape(2, 2).min(axis=1)
    limit = _MAX_HALF_VIEW * focal
    half = np.fmin(reach, limit) if camera.fisheye else np.where(np.isnan(reach), limit, reach)
    side = np.linspace(-1, 1, _BORDER_SAMPLES)
    square = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    border = square[abs(square).max(axis=1) == 1]
    while half.max() > 1 and not _sees(camera, centre + half * border):
        half = half * _SHRINK
    width, height = (int(2 * length + 1e-6) + 1 for length in half)
    return Camera(width, height, camera.fx, camera.fy, (width - 1) / 2, (height - 1) / 2)


def undistorted(model: SparseModel) -> SparseModel:
    """The model of the images that `centred_pinhole` takes, less what is outside them."""
    pinholes = {camera: centred_pinhole(camera) for camera in set(model.cameras)}
    pixels, inside = np.empty_like(model.pixels), np.empty(len(model.pixels), bool)
    for camera, seen in zip(model.cameras, model.observations_by_frame(), strict=True):
        new = pinholes[camera]
        from_centre = camera.undistort(model.pixels[seen]) - [camera.cx, camera.cy]
        pixels[seen] = from_centre + np.array([new.cx, new.cy])
        inside[seen] = (2 * abs(from_centre) <= [new.width, new.height]).all(axis=1)
    cameras = [pinholes[camera] for camera in model.cameras]
    return replace(model, cameras=cameras, pixels=pixels).select(inside)


def turned(model: SparseModel, turns: Sequence[Orientation]) -> SparseModel:
    """The model of the images after each is turned, without mirroring."""
    pixels = np.empty_like(model.pixels)
    for camera, turn, seen in zip(model.cameras, turns, model.observations_by_frame(), strict=True):
        pixels[seen] = turn.turn_pixels(model.pixels[seen], (camera.width, camera.height))
    return replace(
        model,
        cameras=[turn.turn_camera(c) for turn, c in zip(turns, model.cameras, strict=True)],
        poses=turn_poses(model.poses, [turn.quarter_turns or 0 for turn in turns]),
        pixels=pixels,
    )


def _sees(camera: Camera, pinhole: NDArray[np.float64]) -> bool:
    """Whether all these pinhole pixels are in the image, short of where the lens folds back."""
    seen = camera.distort(pinhole)
    inside = (seen > -1e-6) & (seen < np.array([camera.width, camera.height]) - 1 + 1e-6)
    return bool(inside.all() and (abs(camera.undistort(seen) - pinhole) < 0.01).all())
