"""Recognising 360° panoramas, which no camera model of ours describes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simsync_torch.io.orientation import Header
from simsync_torch.scene.recording import Frame, FrameError

_SAMPLES = 3
_MIN_CONTRAST = 4.0  # Grey levels between columns that show different things.
_MAX_SEAM = 0.4  # Of that contrast. Neighbouring columns give about 0.1, and unrelated ones 1.
_MIN_DETAIL_CORRELATION = 0.5


def without_panoramas(
    frames: Sequence[Frame],
    headers: Mapping[int, Header],
    read: Callable[[Frame], NDArray[np.uint8]],
) -> list[Frame]:
    """Give a problem to frames that are tagged as panoramas, or that are 2:1 and wrap around."""
    sizes = {f.index: headers[f.index].size for f in frames if f.problem is None}
    wide = [f for f in frames if f.index in sizes and sizes[f.index][0] == 2 * sizes[f.index][1]]
    found = {index for index in sizes if headers[index].is_panorama}
    try:
        if wide and all(_wraps_around(read(f)) for f in wide[:: -(-len(wide) // _SAMPLES)]):
            found.update(frame.index for frame in wide)
    except FrameError:  # It is reported when the frame is used.
        pass
    return [
        replace(frame, problem=_problem(frame)) if frame.index in found else frame
        for frame in frames
    ]


def _problem(frame: Frame) -> str:
    return (
        f"{frame.path or frame.name} is a 360° panorama, not the view of a pinhole or fisheye "
        "camera. Cut perspective views from it first, as FFmpeg's v360 filter does."
    )


def _wraps_around(image: NDArray[np.uint8]) -> bool:
    """Whether the right edge continues into the left one, down to its detail."""
    step = image.shape[1] // 16
    left, right, inner_left, inner_right = image[:, [0, -1, step, -1 - step]].mean(axis=2).T
    contrast = min(abs(left - inner_left).mean(), abs(right - inner_right).mean())
    if contrast < _MIN_CONTRAST or abs(left - right).mean() > _MAX_SEAM * contrast:
        return False
    # A plain backdrop or a black border also has equal edges, but no detail to share.
    a, b = np.diff(left), np.diff(right)
    return bool(a @ b > _MIN_DETAIL_CORRELATION * np.sqrt((a @ a) * (b @ b)) and a @ a > len(a))
