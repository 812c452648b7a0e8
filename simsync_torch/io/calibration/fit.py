"""Giving each image its camera, and catching intrinsics that are not for it."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import NamedTuple

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.calibration.values import TYPED, Calibration
from simsync_torch.io.decoding import spellings
from simsync_torch.io.orientation import Header, Orientation, Size
from simsync_torch.scene.recording import FrameError

# The principal point's distance from the image centre, as a share of the side. Real lenses stay
# within about 0.04; intrinsics for twice or half the resolution give 0.25 or more.
_OFFSET_WARNED = 0.07
_OFFSET_REFUSED = 0.15
_MIN_FOCAL_LENGTH = 0.1  # Of the longer side: a field of view of 157°.
USUAL_FOCAL_LENGTH = 0.85  # A field of view of 61°, between a phone's and a camera's.

_CLOCKWISE = Orientation.from_exif(6)  # What a phone that is held upright does to its sensor.


class Fit(NamedTuple):
    """An image's camera, and how the calibration was turned to give it."""

    camera: Camera
    turn: Orientation = Orientation()


Fitted = list[Fit | FrameError]


def fit_shared(calibration: Calibration, headers: Sequence[Header]) -> tuple[Fitted, list[str]]:
    """Fit one calibration to all images.

    It describes the upright images, unless it comes from COLMAP or fits some image only as that
    is stored. Then it describes the stored pixels, wherever it fits them. An image that it fits
    only when turned is taken to have been turned upright, and saved without its tag.

    Returns:
        Each image's camera or why it has none, and notices.
    """
    size = calibration.size or _likeliest_size(calibration, headers)
    camera = _camera(calibration, size)
    if _offset(calibration, size) > _OFFSET_REFUSED:
        message = (
            f"{calibration.origin}: the principal point ({camera.cx:g}, {camera.cy:g}) is far from "
            f"the centre of the stated size, {_format(size)}. Unless that is a crop, correct it."
        )
        warnings.warn(message, SimSyncWarning, stacklevel=2)
    prefer_stored = calibration.ignores_orientation or any(
        _describes_stored(camera, header, prefer_stored=False) for header in headers
    )
    sizes = {size, *(header.size for header in headers)}
    fits = {h: _fit(camera, h, prefer_stored, calibration, sizes) for h in set(headers)}
    fitted = [fits[header] for header in headers]
    good = {header for header, fit in fits.items() if isinstance(fit, Fit)}
    lens = ", for a fisheye lens" * calibration.fisheye
    notices = (
        [f"Intrinsics from {calibration.origin}{lens}."] if calibration.origin != TYPED else []
    )
    if scaled := sorted({h.size for h in good if size not in (h.size, h.size[::-1])}):
        listed = ", ".join(map(_format, scaled[:4]))
        notices.append(f"The intrinsics were scaled from {_format(size)} for images of {listed}.")
    if untagged := sorted({h.size for h in good if _lost_its_tag(camera, h, sizes)}):
        notices.append(
            f"The intrinsics are for {_format(size)}, so images of {_format(untagged[0])} are "
            "taken to have been turned: clockwise from landscape to portrait, as phones do it."
        )
    if turned := [header for header in good if header.orientation]:
        stored = any(_describes_stored(camera, header, prefer_stored) for header in turned)
        meaning = "the pixels as stored, and turned with them" if stored else "the upright images"
        notices.append(f"Images were turned upright; the intrinsics are taken to be for {meaning}.")
    return fitted, notices


def fit_each(
    calibrations: dict[str, Calibration], names: Sequence[str], headers: Sequence[Header]
) -> tuple[Fitted, list[str]]:
    """Fit each image's own calibration, found by its name or else its file name."""
    by_name = {name: entry for key, entry in calibrations.items() for name in spellings(key)}
    uses = Counter(PurePosixPath(name).name for name in by_name)
    by_file = {
        PurePosixPath(n).name: e for n, e in by_name.items() if uses[PurePosixPath(n).name] == 1
    }
    origin = next((entry.origin for entry in calibrations.values()), TYPED)
    fitted: Fitted = []
    notices: dict[str, None] = {}
    with warnings.catch_warnings(record=True, action="always") as doubts:
        for name, header in zip(names, headers, strict=True):
            if calibration := by_name.get(name) or by_file.get(PurePosixPath(name).name):
                cameras, remarks = fit_shared(calibration, [header])
                fitted += cameras
                notices |= dict.fromkeys(remarks)
            else:
                lack = f"{origin} has no camera for it. Check the images' names."
                fitted.append(FrameError(lack))
    for doubt in doubts[:1]:  # The others say the same of other numbers.
        warnings.warn(doubt.message, stacklevel=2)
    return fitted, list(notices)


def fit_exif(headers: Sequence[Header], guess: bool) -> tuple[Fitted, list[str]]:
    """Centred cameras with each photo's own focal length, or with `guess` a usual one."""
    fitted: Fitted = []
    for header in headers:
        width, height = header.size
        if focal := header.focal_length or guess * USUAL_FOCAL_LENGTH * max(width, height):
            centre = (width - 1) / 2, (height - 1) / 2
            fitted.append(Fit(Camera(width, height, focal, focal, *centre)))
        else:
            cause = header.exif_doubt or "it has no focal length in its EXIF data"
            fitted.append(FrameError(f"{cause}. Give `intrinsics`."))
    doubts = [header.exif_doubt for header in headers if header.exif_doubt]
    notices = [f"{doubt}, so its focal length is not used." for doubt in doubts[:1]]
    lengths = sorted({round(header.focal_length) for header in headers if header.focal_length})
    if not lengths:
        return fitted, notices
    span = f"{lengths[0]}" + f" to {lengths[-1]}" * (len(lengths) > 1)
    if guess:
        return fitted, [*notices, f"EXIF gives a focal length of {span} pixels."]
    return fitted, [
        *notices,
        f"No intrinsics were given, so the focal length is taken from EXIF ({span} pixels). "
        "It may be a few per cent off; a calibration as `intrinsics` is more accurate.",
    ]


def stretch(calibration: Calibration, coded: Size, shown: Size) -> Calibration:
    """The calibration of a video's frames as shown, if it was made from their non-square pixels."""
    c, widening = calibration, shown[0] / coded[0] * coded[1] / shown[1]
    by_focal_lengths = abs(math.log(c.fy / c.fx / widening)) < abs(math.log(c.fy / c.fx))
    if coded == shown or not (c.size == coded if c.size else by_focal_lengths):
        return calibration
    camera = _camera(c, coded).resized(*shown)
    return replace(c, fx=camera.fx, fy=camera.fy, cx=camera.cx, cy=camera.cy, size=shown)


def is_centred(calibration: Calibration, size: Size) -> bool:
    """Whether the principal point is as near the centre of such an image as a real lens has it."""
    return _offset(calibration, size) <= _OFFSET_WARNED


def _format(size: Size) -> str:
    return f"{size[0]}x{size[1]}"


def _offset(calibration: Calibration, size: Size) -> float:
    centre = calibration.cx, calibration.cy
    return max(abs((c + 0.5) / side - 0.5) for c, side in zip(centre, size, strict=True))


def _likeliest_size(calibration: Calibration, headers: Sequence[Header]) -> Size:
    """The image size that a calibration without one is for, judged by its principal point."""
    counts = Counter(size for header in headers for size in (header.size, header.stored_size))
    size = min(
        counts, key=lambda size: (max(_offset(calibration, size), _OFFSET_WARNED), -counts[size])
    )
    if (
        size[0] < size[1]
        and not is_centred(calibration, size)
        and is_centred(calibration, size[::-1])
    ):
        size = size[::-1]  # Every image was turned to portrait.
    offset = _offset(calibration, size)
    finding = (
        f"{calibration.origin}: the principal point ({calibration.cx:g}, {calibration.cy:g}) is "
        f"far from the centre of the {_format(size)} images, so the intrinsics seem to be for "
        "another size. Give fx,fy,cx,cy in these images' pixels, or state the size that they are "
        'for in a JSON file with "fx", "fy", "cx", "cy", "width" and "height".'
    )
    if offset > _OFFSET_REFUSED:
        raise SimSyncError(finding)
    if offset > _OFFSET_WARNED:
        warnings.warn(finding, SimSyncWarning, stacklevel=2)
    return size


def _camera(calibration: Calibration, size: Size) -> Camera:
    c = calibration
    if min(c.fx, c.fy) < _MIN_FOCAL_LENGTH * max(size):
        raise SimSyncError(
            f"{c.origin}: a focal length of {c.fx:g} is too short for {_format(size)} images. "
            "Give it in pixels, not in millimetres or as a share of the width."
        )
    return Camera(*size, c.fx, c.fy, c.cx, c.cy, c.distortion, c.fisheye)


def _is_resized(camera: Camera, size: Size) -> bool:
    """Whether `size` is the camera's times one factor, but for rounding each side."""
    sx, sy = size[0] / camera.width, size[1] / camera.height
    return abs(sx - sy) <= max(1, sx) / min(camera.width, camera.height)


def _describes_stored(camera: Camera, header: Header, prefer_stored: bool) -> bool:
    fits_upright = _is_resized(camera, header.size)
    return _is_resized(camera, header.stored_size) and (prefer_stored or not fits_upright)


def _lost_its_tag(camera: Camera, header: Header, sizes: set[Size]) -> bool:
    """A crop may also have the turned shape, but hardly the very size of another image."""
    turned = header.size[::-1]
    fits = _is_resized(camera, header.size) or _is_resized(camera, header.stored_size)
    return not fits and turned in sizes and _is_resized(camera, turned)


def _fit(
    camera: Camera, header: Header, prefer_stored: bool, calibration: Calibration, sizes: set[Size]
) -> Fit | FrameError:
    turn = header.orientation if _describes_stored(camera, header, prefer_stored) else Orientation()
    if _lost_its_tag(camera, header, sizes):
        turn = _CLOCKWISE if camera.width > camera.height else _CLOCKWISE.inverse()
    size = turn.turn_size(header.size)
    if not _is_resized(camera, size):
        return FrameError(
            f"it is {_format(header.size)}, but the intrinsics from {calibration.origin} are for "
            f"{camera.width}x{camera.height}, which has another shape. Give intrinsics for this "
            "size, or a COLMAP model with a camera for each image."
        )
    same = size == (camera.width, camera.height)
    return Fit(turn.turn_camera(camera if same else camera.resized(*size)), turn)
