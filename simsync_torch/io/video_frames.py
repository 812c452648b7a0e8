"""How a decoded video frame is meant to be shown: its shape, its rotation and its colours."""

from pathlib import Path
from typing import Any

import av
import numpy as np
from av.sidedata.sidedata import Type
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io import hdr, limits
from simsync_torch.io.orientation import Header, Orientation, Size
from simsync_torch.scene.recording import FrameError

_RECTILINEAR = 4  # The one of FFmpeg's spherical projections that is an ordinary view,
_FISHEYE = 5  # and the one that a calibration may describe.


def header_of(path: Path, stream: av.VideoStream, first: av.VideoFrame) -> Header:
    """The header of frames whose width is scaled to make their pixels square, as players do."""
    width = max(1, round(first.width * (stream.sample_aspect_ratio or 1)))
    limits.check_pixels(path, width, first.height)
    orientation, sphere = _orientation(first, path), first.side_data.get(Type.SPHERICAL)
    projection = None if sphere is None else int(np.frombuffer(bytes(sphere), np.int32, 1)[0])
    is_panorama = projection not in (None, _RECTILINEAR, _FISHEYE)
    return Header(
        orientation.turn_size((width, first.height)), orientation, is_panorama=is_panorama
    )


def convert(path: Path, frame: av.VideoFrame, size: Size, format: str) -> NDArray[Any]:
    """The frame in one of FFmpeg's pixel formats. HDR is tone-mapped if that is "rgb24"."""
    is_hdr = format == "rgb24" and frame.color_trc in hdr.CURVES
    try:
        # PyAV's own converter is kept between calls, and hangs in a forked process.
        converted = VideoReformatter().reformat(
            frame,
            *size,
            "rgb48le" if is_hdr else format,
            interpolation="BICUBIC" if size[0] > frame.width else None,
        )
    except (av.FFmpegError, OSError, ValueError) as error:
        raise FrameError(
            f"{path} has colours that cannot be converted to RGB ({frame.format.name}, colour "
            f"space {frame.colorspace}). Export it with the colours of BT.709 or BT.2020."
        ) from error
    pixels: NDArray[Any] = np.array(converted.to_ndarray())
    return hdr.tone_map(pixels, frame.color_trc, frame.color_primaries) if is_hdr else pixels


def _orientation(frame: av.VideoFrame, path: Path) -> Orientation:
    """The display matrix shows the stored pixel (x, y) at (a x + c y, b x + d y)."""
    matrix = frame.side_data.get(Type.DISPLAYMATRIX)
    if matrix is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(a) + abs(d) <= 0.01 * (abs(b) + abs(c)):
        return Orientation(transpose=bool(b or c), flip_x=c < 0, flip_y=b < 0)
    if abs(b) + abs(c) <= 0.01 * (abs(a) + abs(d)):
        return Orientation(flip_x=a < 0, flip_y=d < 0)
    raise SimSyncError(f"{path} is rotated by other than quarter turns. Export it upright.")
