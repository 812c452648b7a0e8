"""Turning stored pixels upright, and the camera with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simsync_torch.geometry.camera import Camera

Size = tuple[int, int]  # Width, height.

_ASPECT_TOLERANCE = 0.03  # Networks round their output size to a multiple of 14 or 32.


def same_shape(a: Size, b: Size) -> bool:
    """Whether two sizes have one aspect ratio, so that they may show the same view."""
    return abs(a[0] * b[1] / (a[1] * b[0]) - 1) <= max(_ASPECT_TOLERANCE, 1 / min(a))


@dataclass(frozen=True)
class Orientation:
    """One of the eight ways from stored to upright pixels: a transpose, then two flips."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    @classmethod
    def from_exif(cls, tag: object) -> "Orientation":
        """The orientation that an EXIF tag from 1 to 8 names; upright for anything else."""
        if not isinstance(tag, int) or not 1 <= tag <= 8:
            return cls()
        return cls(transpose=tag > 4, flip_x=tag in (2, 3, 6, 7), flip_y=tag in (3, 4, 7, 8))

    def __bool__(self) -> bool:
        return self.transpose or self.flip_x or self.flip_y

    @property
    def quarter_turns(self) -> int | None:
        """How often the stored pixels are turned clockwise; None if they are mirrored."""
        if self.transpose ^ self.flip_x ^ self.flip_y:
            return None
        return 2 * self.flip_y + self.transpose

    def inverse(self) -> "Orientation":
        """The way back from upright to stored pixels."""
        return Orientation(True, self.flip_y, self.flip_x) if self.transpose else self

    def turn_size(self, size: Size) -> Size:
        """The upright size of a stored size, and the other way round."""
        return (size[1], size[0]) if self.transpose else size

    def turn_array(self, stored: NDArray[Any]) -> NDArray[Any]:
        """The upright form of an array [h, w, ...]."""
        array = stored.swapaxes(0, 1) if self.transpose else stored
        return np.ascontiguousarray(array[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1])

    def turn_pixels(self, stored: NDArray[np.float64], size: Size) -> NDArray[np.float64]:
        """Where pixels [..., 2] of a stored image of `size` are in the upright one."""
        pixels = stored[..., ::-1] if self.transpose else stored
        mirrored = np.subtract(self.turn_size(size), 1) - pixels
        return np.where([self.flip_x, self.flip_y], mirrored, pixels)

    def turn_camera(self, stored: Camera) -> Camera:
        """The camera of the upright image, given that of the stored pixels."""
        width, height = self.turn_size((stored.width, stored.height))
        fx, fy, cx, cy = stored.fx, stored.fy, stored.cx, stored.cy
        k1, k2, p1, p2, *rest = stored.distortion or (0.0,) * 4
        if self.transpose:
            fx, fy, cx, cy, p1, p2 = fy, fx, cy, cx, p2, p1
        if self.flip_x:
            cx, p2 = width - 1 - cx, -p2
        if self.flip_y:
            cy, p1 = height - 1 - cy, -p1
        lens = stored.distortion if stored.fisheye else (k1, k2, p1, p2, *rest)
        return Camera(width, height, fx, fy, cx, cy, lens, stored.fisheye)


def turn_poses(poses: NDArray[np.float64], quarter_turns: ArrayLike) -> NDArray[np.float64]:
    """The poses [N, 4, 4], camera to world, of images that are turned clockwise so often [N]."""
    stored_from_turned = np.array([[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    turns = np.array([np.linalg.matrix_power(stored_from_turned, count) for count in range(4)])
    return np.asarray(poses @ turns[np.mod(quarter_turns, 4)])


@dataclass(frozen=True)
class Header:
    """What is known of an image without decoding it."""

    size: Size  # Upright.
    orientation: Orientation
    focal_length: float | None = None  # In pixels, from EXIF.
    has_alpha: bool = False
    is_panorama: bool = False  # By its own tag.
    exif_doubt: str | None = None  # Why EXIF's focal length is not believed.

    @property
    def stored_size(self) -> Size:
        """The size before the orientation is applied."""
        return self.orientation.turn_size(self.size)
