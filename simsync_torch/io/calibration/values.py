"""Intrinsics as a user gave them, before they are fitted to an image."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsync_torch.errors import SimSyncError
from simsync_torch.io.orientation import Size

TYPED = "`intrinsics`"  # The origin of what was typed.

_MAX_SKEW = 2e-3  # Relative to fx: under a pixel across an ordinary image.
_FISHEYE = re.compile(r"fish.?eye|equidistant|\bequi\b|kannala|\bkb[48]\b", re.IGNORECASE)
_OTHER_MODELS = re.compile(
    r"equirect|omni|spher|f.?theta|inverse.?brown|thin.?prism|fish.?eye.?\d\d|equisolid",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Calibration:
    """Intrinsics with pixel centres at integers, and OpenCV's distortion.

    Attributes:
        origin: where they came from, for messages.
        size: the image size that they are for, if that was stated.
        ignores_orientation: whether they come from a tool that leaves images as they are stored.
        fisheye: whether `distortion` is k1 to k4 of the equidistant model.
    """

    origin: str
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    size: Size | None = None
    ignores_orientation: bool = False
    fisheye: bool = False

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, (self.fx, self.fy, self.cx, self.cy, *self.distortion))):
            raise SimSyncError(f"{self.origin}: the intrinsics are not finite. Correct them.")
        if min(self.fx, self.fy) <= 0 or not 0.5 <= self.fx / self.fy <= 2:
            raise SimSyncError(
                f"{self.origin}: fx={self.fx:g} and fy={self.fy:g} are not the focal lengths of a "
                "camera, which are positive and alike. The order is fx, fy, cx, cy, in pixels."
            )
        if any(self.distortion[8:]):
            raise unsupported_model(self.origin, "thin-prism or tilted")
        if self.size is not None and min(self.size) < 1:
            raise SimSyncError(f"{self.origin}: the image size is not positive. Correct it.")


Intrinsics = Calibration | dict[str, Calibration] | list[Calibration]
"""For all frames, for each by its name, or for each in order."""


def holds_many(entries: Sequence[Sequence[float]]) -> bool:
    """Whether each entry is a camera: one camera's second row never has four numbers above 1."""
    return len(entries) > 1 and all(sum(n > 1 for n in entry) >= 4 for entry in entries[:2])


def from_entries(origin: str, entries: Iterable[Sequence[float]]) -> list[Calibration]:
    """A camera from each frame's numbers. A fault names its frame; a notice will name the file."""
    cameras = (from_numbers(f"{origin}, frame {n}", entry) for n, entry in enumerate(entries))
    return [replace(camera, origin=origin) for camera in cameras]


def from_numbers(origin: str, numbers: Sequence[float]) -> Calibration:
    """Read fx, fy, cx, cy or a matrix, either perhaps followed by distortion coefficients."""
    count = len(numbers)
    # Every layout of a matrix has a zero among its first four numbers.
    if count == 4 or (count in (8, 9, 12) and min(numbers[:4]) > 1):
        fx, fy, cx, cy, *distortion = numbers
        if max(map(abs, distortion[2:4]), default=0) > 0.5 or max(distortion[:1], default=0) > 50:
            raise SimSyncError(
                f"{origin}: the numbers after fx, fy, cx, cy are not the distortion coefficients "
                "k1, k2, p1, p2. Give the intrinsics of one camera, and nothing else."
            )
        return Calibration(origin, fx, fy, cx, cy, tuple(distortion))
    if count in (9, 13, 14, 17):
        matrix, distortion = np.reshape(numbers[:9], (3, 3)), list(numbers[9:])
    elif count in (12, 16):
        padded, distortion = np.reshape(numbers, (-1, 4)), []
        if padded[:3, 3].any() or padded[3:, :3].any():
            raise SimSyncError(
                f"{origin}: the matrix has a translation, so it is a pose or a projection. "
                "Give the camera matrix [fx 0 cx; 0 fy cy; 0 0 1]."
            )
        matrix = padded[:3, :3]
    else:
        raise SimSyncError(
            f"{origin} holds {count} numbers. Give four (fx,fy,cx,cy), or a 3x3 or 4x4 matrix; "
            "or a file with those on one row for each frame."
        )
    if not matrix[:2, 2].any():
        matrix = matrix.T  # MATLAB's and Open3D's layout.
    (fx, skew, cx), (below, fy, cy), last_row = matrix.tolist()
    if below or not np.allclose(last_row, [0, 0, 1]):
        raise SimSyncError(
            f"{origin}: {matrix.tolist()} is not a camera matrix. Give [fx 0 cx; 0 fy cy; 0 0 1]."
        )
    if abs(skew) > _MAX_SKEW * abs(fx):
        raise SimSyncError(
            f"{origin}: the matrix has a skew of {skew:g}, which is not supported. "
            "Calibrate with the skew fixed at 0."
        )
    return Calibration(origin, fx, fy, cx, cy, tuple(distortion))


def names_fisheye(text: str) -> bool:
    """Whether `text` has one of the names of the equidistant model."""
    return _FISHEYE.search(text) is not None and not _OTHER_MODELS.search(text)


def as_fisheye(calibration: Calibration, coefficients: Sequence[float]) -> Calibration:
    """The same matrix behind an equidistant lens with the coefficients k1 to k4."""
    if any(coefficients[4:]):
        raise unsupported_model(calibration.origin, "a fisheye with more than k1 to k4")
    return replace(calibration, distortion=tuple(coefficients[:4]), fisheye=True)


def refuse_other_models(origin: str, text: str) -> None:
    """Stop if `text` names a lens model whose coefficients would be misread as OpenCV's."""
    if match := _OTHER_MODELS.search(text):
        raise unsupported_model(origin, match[0])


def unsupported_model(origin: str, model: str) -> SimSyncError:
    """The error for a lens that `Camera` cannot describe."""
    if "equirect" in model.lower():
        return SimSyncError(
            f"{origin}: the lens model ({model}) is that of a 360° panorama. Cut perspective views "
            "from the images first, and give their intrinsics."
        )
    return SimSyncError(
        f"{origin}: the lens model ({model}) is not supported, only a pinhole with radial and "
        "tangential distortion or an equidistant fisheye. Undistort the images first, and give "
        "their pinhole intrinsics."
    )
