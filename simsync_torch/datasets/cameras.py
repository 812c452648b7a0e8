"""Giving the chosen frames of an input their cameras, from the images' headers alone."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from simsync_torch.datasets.memory import Arrays, hold_images
from simsync_torch.datasets.panoramas import without_panoramas
from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.io.calibration import fit
from simsync_torch.io.calibration.values import Calibration
from simsync_torch.io.images import read_header, read_image
from simsync_torch.io.orientation import Header
from simsync_torch.scene.recording import Frame, FrameError

if TYPE_CHECKING:
    from simsync_torch.io.video import Video

Named = Calibration | dict[str, Calibration] | None
"""Intrinsics for all frames, or for each by its name."""


@dataclass(frozen=True)
class Images:
    """Frames with their cameras, their headers by `Frame.index`, and the way to their pixels."""

    frames: list[Frame]
    headers: dict[int, Header]
    read: Callable[[Frame], NDArray[np.uint8]]
    notices: list[str]


def name_rows(
    rows: list[Calibration], frames: list[Frame], chosen: list[Frame]
) -> dict[str, Calibration]:
    """From a camera for each of the input's `frames`, or for each `chosen` one."""
    for named in frames, chosen:
        if len(named) == len(rows):
            return {frame.name: row for frame, row in zip(named, rows, strict=True)}
    fewer = f" or of the {len(chosen)} that `frames` selects" * (len(chosen) < len(frames))
    raise SimSyncError(
        f"{rows[0].origin} holds {len(rows)} cameras. Give one for all frames, or one for each "
        f"of the input's {len(frames)}{fewer}."
    )


def open_files(source: Path, frames: list[Frame], intrinsics: Named, guess: bool) -> Images:
    limits.check_frames(source, len(frames))
    checked, headers = [], {}
    for frame in frames:
        assert frame.path is not None
        try:
            headers[frame.index] = read_header(frame.path)
            checked.append(frame)
        except FrameError as error:
            checked.append(replace(frame, problem=str(error)))
    checked = without_panoramas(checked, headers, read_image)
    frames, notices = _fit_cameras(source, intrinsics, checked, headers, guess)
    return Images(frames, headers, read_image, notices)


def open_video(
    video: "Video", frames: list[Frame], intrinsics: Named, guess: bool, may_thin: bool
) -> Images:
    from simsync_torch.datasets.thinning import thin
    from simsync_torch.io.video import VideoReader

    sizes = video.coded_size, video.header.stored_size
    if isinstance(intrinsics, Calibration):
        intrinsics = fit.stretch(intrinsics, *sizes)
    elif intrinsics is not None:
        intrinsics = {name: fit.stretch(each, *sizes) for name, each in intrinsics.items()}
    # A few frames are checked first, as thinning takes a while.
    some = frames[:: -(-len(frames) // 3)]
    headers = {frame.index: video.header for frame in some}
    some = without_panoramas(some, headers, VideoReader(video, ()))
    with warnings.catch_warnings(action="ignore"):  # They are given once, below.
        _fit_cameras(video.path, intrinsics, some, headers, guess)

    frames, thinned = thin(video, frames) if may_thin else (frames, [])
    limits.check_frames(video.path, len(frames))
    headers = {frame.index: video.header for frame in frames}
    frames, notices = _fit_cameras(video.path, intrinsics, frames, headers, guess)
    return Images(frames, headers, VideoReader(video, headers), thinned + notices)


def open_arrays(
    source: Path, images: Arrays, frames: list[Frame], intrinsics: Named, guess: bool
) -> Images:
    limits.check_frames(source, len(frames))
    read, headers = hold_images(images, frames)
    frames, notices = _fit_cameras(source, intrinsics, frames, headers, guess)
    return Images(frames, headers, read, notices)


def check_any_usable(source: Path, frames: list[Frame]) -> None:
    if all(frame.problem is not None for frame in frames):
        raise SimSyncError(f"No frame of {source} can be used. The first: {frames[0].problem}")


def _fit_cameras(
    source: Path,
    intrinsics: Named,
    frames: list[Frame],
    headers: dict[int, Header],
    guess: bool,
) -> tuple[list[Frame], list[str]]:
    """A few images that the intrinsics do not fit are left out; most of them is an error."""
    check_any_usable(source, frames)
    readable = [frame for frame in frames if frame.problem is None]
    found = [headers[frame.index] for frame in readable]
    if isinstance(intrinsics, Calibration):
        fits, notices = fit.fit_shared(intrinsics, found)
    elif intrinsics is not None:
        fits, notices = fit.fit_each(intrinsics, [f.name for f in readable], found)
    elif guess or any(header.focal_length or header.exif_doubt for header in found):
        fits, notices = fit.fit_exif(found, guess)
    else:
        raise SimSyncError(
            f"{source} comes with no intrinsics: there is no K.txt, and no focal length in EXIF. "
            "Give `intrinsics` as fx,fy,cx,cy in pixels, or as a file."
        )
    fitted, problems = {}, []
    for frame, header, result in zip(readable, found, fits, strict=True):
        if isinstance(result, FrameError):
            problems.append(f"{frame.path or source}: {result}")
            fitted[frame.index] = replace(frame, problem=problems[-1])
            continue
        fitted[frame.index] = replace(
            frame,
            camera=result.camera,
            rotated=bool(header.orientation),
            camera_origin="given" if intrinsics else "exif" if header.focal_length else "guess",
            quarter_turns=result.turn.quarter_turns or 0,
        )
    if 2 * len(problems) >= len(readable):
        raise SimSyncError(problems[0])
    return [fitted.get(frame.index, frame) for frame in frames], notices
