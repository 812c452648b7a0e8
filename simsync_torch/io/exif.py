"""The focal length that a photo's EXIF data gives, and whether to believe it."""

import math
from typing import NamedTuple

from PIL import ExifTags, Image

from simsync_torch.io.orientation import Size

_FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
_MM_PER_RESOLUTION_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_SENSOR_WIDTHS_MM = 4.0, 70.0  # From the smallest compact cameras to medium format.
# Sensors below Four Thirds have small pixels. One with large pixels, behind a lens that sees less
# than 45°, is likelier a large sensor of which the resized photo's width counts only a part.
_LARGE_SENSOR_MM = 17.0
_SMALL_PIXEL_MM = 0.0025
_LONG_LENS = 1.2


class FocalLength(NamedTuple):
    """In pixels; or the `doubt` for which the tags were not believed."""

    pixels: float | None = None
    doubt: str | None = None


def focal_length(exif: Image.Exif, size: Size) -> FocalLength:
    """From the 35 mm equivalent, else from the focal plane's resolution."""
    tag, side, doubt = ExifTags.Base, max(size), None
    try:
        tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
        if equivalent_mm := float(tags.get(tag.FocalLengthIn35mmFilm, 0)):
            focal = equivalent_mm / _FULL_FRAME_DIAGONAL_MM * math.hypot(*size)
        else:
            unit_mm = _MM_PER_RESOLUTION_UNIT[tags.get(tag.FocalPlaneResolutionUnit, 2)]
            pixel_mm = unit_mm / float(tags[tag.FocalPlaneXResolution])
            taken = max(tags.get(tag.ExifImageWidth, 0), tags.get(tag.ExifImageHeight, 0))
            sensor_mm = (taken or side) * pixel_mm
            focal = float(tags[tag.FocalLength]) / sensor_mm * side
            doubt = _doubt(sensor_mm, pixel_mm, focal / side)
    except (KeyError, TypeError, ValueError, ZeroDivisionError, SyntaxError, OSError):
        return FocalLength()
    if not 0.1 < focal / side < 100:
        return FocalLength()
    return FocalLength(doubt=doubt) if doubt else FocalLength(focal)


def _doubt(sensor_mm: float, pixel_mm: float, focal_in_sides: float) -> str | None:
    """Some editors rewrite the image's width when they resize it, and keep the resolution."""
    exists = _SENSOR_WIDTHS_MM[0] <= sensor_mm <= _SENSOR_WIDTHS_MM[1]
    coarse = sensor_mm < _LARGE_SENSOR_MM and pixel_mm > _SMALL_PIXEL_MM
    if exists and not (coarse and focal_in_sides > _LONG_LENS):
        return None
    view_deg = math.degrees(2 * math.atan2(0.5, focal_in_sides))
    return (
        f"EXIF implies a sensor {sensor_mm:.1f} mm wide and a view of {view_deg:.0f}°, as after "
        "resizing in an editor"
    )
