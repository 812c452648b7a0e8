"""Looking through a camera: its frame as a pane just before the eye, with the scene behind it."""

import math

import numpy as np
import viser
from viser.transforms import SO3

from simsync_torch.geometry.camera import Camera
from simsync_torch.plots.render import Eye
from simsync_torch.plots.views import Array
from simsync_torch.viewer.pictures import Pixels

NEAR = 0.004  # On the stage: nothing nearer to the eye is drawn.
_PANE = 2 * NEAR
_MARGIN = 1.06
_CROSS = 0.03 * np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]])


def eye_of(pose: Array, camera: Camera) -> Eye:
    """Looks along the camera's axis, at a field that holds all of its image."""
    return Eye(pose, 1.0, _MARGIN * abs(_bounds(camera)).max(0))


def field_of_view(eye: Eye, aspect: float, *, whole: bool) -> float:
    """Vertical, in radians, for a window that shows the eye's `whole` field, or about as much."""
    wide, tall = eye.half_field
    return 2 * math.atan(max(tall, wide / aspect) if whole else 0.5 / eye.focal_length(aspect, 1))


def draw_pane(
    scene: viser.SceneApi, pose: Array, camera: Camera, layer: Pixels | None, *, marked: bool
) -> None:
    """The image [h, w, 4] of a camera on the stage. `marked` adds border and principal point."""
    (left, top), (right, bottom) = bounds = _PANE * _bounds(camera)
    wxyz = SO3.from_matrix(pose[:3, :3]).wxyz
    scene.add_frame("/pane", show_axes=False, wxyz=wxyz, position=pose[:3, 3])
    corners = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    strokes = np.concatenate([np.stack([corners, np.roll(corners, 1, 0)], 1), _PANE * _CROSS])
    scene.add_line_segments(
        "/pane/marks",
        0.99 * np.pad(strokes, ((0, 0), (0, 0), (0, 1)), constant_values=_PANE),
        (255, 255, 0),
        thickness=2,
        thickness_units="screen",
        visible=marked,
    )
    scene.add_image(
        "/pane/image",
        np.zeros((1, 1, 4), np.uint8) if layer is None else layer,
        right - left,
        bottom - top,
        format="png",
        position=np.append(bounds.mean(0), _PANE),
        cast_shadow=False,
        receive_shadow=False,
    )


def remove_pane(scene: viser.SceneApi) -> None:
    scene.remove_by_name("/pane")


def _bounds(camera: Camera) -> Array:
    """The image's top left and bottom right corners [2, 2], at z = 1."""
    corners = np.array([[0, 0], [camera.width, camera.height]]) - 0.5
    return (corners - [camera.cx, camera.cy]) / [camera.fx, camera.fy]
