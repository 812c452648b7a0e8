"""Opening an input: a TUM sequence, a folder of images or a video."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io import camera_fit, limits, tum
from simsync_torch.io.bal import is_bal
from simsync_torch.io.calibration import Calibration
from simsync_torch.io.depth_folder import TUM_UNITS_PER_METRE, list_depth
from simsync_torch.io.depth_maps import DepthMaps, inspect_maps
from simsync_torch.io.image_folder import list_images
from simsync_torch.io.images import IMAGE_SUFFIXES, read_header, read_image
from simsync_torch.io.intrinsics import Intrinsics, read_intrinsics
from simsync_torch.io.listing import DepthListing, Listing
from simsync_torch.io.names import exists, find, list_folder
from simsync_torch.io.orientation import Header
from simsync_torch.io.recording import Frame, FrameError, Recording

__all__ = ["is_bal", "open_recording", "parse_frames"]

_INTRINSICS_FILES = (
    *("k.txt", "intrinsics.txt", "camera-intrinsics.txt"),
    *("intrinsics.json", "intrinsics.yaml", "intrinsics.yml"),
)
_REFERENCE_FILES = ("groundtruth.txt", "poses.txt")


def open_recording(
    source: str | Path,
    *,
    intrinsics: str | Path | None = None,
    frames: str | None = None,
    depth: str | Path | None = None,
    depth_kind: str | None = None,
    depth_scale: float | None = None,
    own_depth: bool = True,
) -> Recording:
    """List an input's frames and give each its camera, from the images' headers alone.

    Args:
        source: a TUM sequence, a folder of images or one that holds `images/`, or a video.
        intrinsics: "fx,fy,cx,cy" or a file. Without it: a `K.txt` beside the images, else the
            Freiburg camera that the folder names, else the focal length in EXIF.
        frames: "START:STOP:STEP", as a Python slice. Without it, a long video is thinned.
        depth: a folder of depth maps, in place of the input's own.
        depth_kind: "metric" (the default), "relative" or "inverse".
        depth_scale: units per metre; by default 5000 for TUM, else 1000, and 1 for float maps.
        own_depth: whether to use the input's own depth maps.
    """
    source = Path(source)
    _check_arguments(source, depth_kind, depth_scale)
    selection = parse_frames(frames) if frames is not None else slice(None)
    given = read_intrinsics(intrinsics) if intrinsics is not None else None
    inverse, own_depth = depth_kind == "inverse", own_depth and depth is None

    video = index = None
    if not source.is_dir():
        from simsync_torch.io.video import index_video  # PyAV is slow to import.

        video = index_video(source)
        listing = Listing(video.frames(), None, [source.parent])
        if video.missing:
            listing.notices.append(f"{source} is truncated: {video.missing} frames are missing.")
    elif index := tum.find_index(source):
        listing = tum.list_sequence(index, own_depth)
    else:
        listing = list_images(source, own_depth, inverse)
    maps = listing.depth if depth is None else list_depth(Path(depth), listing.frames)
    if index and maps:
        maps = replace(maps, units_per_metre=TUM_UNITS_PER_METRE)
    if given is None:
        file = _find_file(listing, _INTRINSICS_FILES)
        given = read_intrinsics(file) if file else listing.known_camera

    notices = list(listing.notices)
    chosen = listing.frames[selection]
    if not chosen:
        raise SimSyncError(
            f"--frames {frames} selects none of the {len(listing.frames)} frames of {source}. "
            "Frames are counted from 0, and STOP is left out."
        )
    image_reader: Callable[[Frame], NDArray[np.uint8]] = read_image
    if video is None:
        limits.check_frames(source, len(chosen))
        chosen, headers = _read_headers(chosen)
        chosen, remarks = _fit_cameras(source, given, chosen, headers)
    else:
        from simsync_torch.io.thinning import thin
        from simsync_torch.io.video import VideoReader

        (first,), remarks = _fit_cameras(source, given, chosen[:1], {chosen[0].index: video.header})
        if frames is None:
            chosen, thinned = thin(video, chosen)
            notices += thinned
        limits.check_frames(source, len(chosen))
        chosen = [replace(frame, camera=first.camera, rotated=first.rotated) for frame in chosen]
        headers = {frame.index: video.header for frame in chosen}
        image_reader = VideoReader(video, headers)
    notices += remarks

    depth_reader = None
    if maps is not None:
        chosen = [_require_depth(frame, maps) for frame in chosen]
        _check_any_usable(source, chosen)
        depth_reader = DepthMaps(
            paths={f.index: path for f in chosen if (path := maps.paths[f.index])},
            orientations={i: header.orientation for i, header in headers.items()},
            inverse=inverse,
            integer_scale=depth_scale or maps.units_per_metre,
            float_scale=depth_scale or 1.0,
        )
        depth_reader, remarks = inspect_maps(depth_reader, chosen)
        notices += remarks
    return Recording(
        source=source,
        image_root=listing.image_root,
        frames=tuple(chosen),
        notices=tuple(notices),
        total_frames=len(listing.frames),
        reference_file=_find_file(listing, _REFERENCE_FILES),
        read_image=image_reader,
        read_depth=depth_reader,
    )


def parse_frames(text: str) -> slice:
    """Read "START:STOP:STEP" as a Python slice, in which any part may be empty."""
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (2, 3) or (len(parts) == 3 and parts[2] is not None and parts[2] < 1):
        raise SimSyncError(
            f"--frames {text} is not START:STOP:STEP with whole numbers and a positive step. "
            "Write :50 for the first 50 frames, or ::5 for every fifth."
        )
    return slice(*parts)


def _check_arguments(source: Path, depth_kind: str | None, depth_scale: float | None) -> None:
    if not exists(source):
        raise SimSyncError(f"{source} does not exist. Check the path.")
    if not source.is_dir() and (not source.is_file() or source.suffix.lower() in IMAGE_SUFFIXES):
        raise SimSyncError(f"{source} is not a folder or a video. Give the folder of the images.")
    if source.is_file() and source.suffix.lower() in (".txt", ".csv", ".bz2"):
        raise SimSyncError(
            f"{source} is text, not a video or a folder of images. For a TUM sequence, give its "
            "folder. A BAL file must start with its numbers of cameras, points and observations."
        )
    if depth_kind not in (None, "metric", "relative", "inverse"):
        raise SimSyncError(
            f"--depth-kind {depth_kind} is unknown. Use metric, relative or inverse."
        )
    if depth_scale is not None and not (math.isfinite(depth_scale) and depth_scale > 0):
        raise SimSyncError(
            f"--depth-scale {depth_scale} is not a positive number. Give the units per metre: "
            "1000 for millimetres."
        )


def _find_file(listing: Listing, names: tuple[str, ...]) -> Path | None:
    found = (find(list_folder(home)[0], names) for home in listing.homes)
    return next(filter(None, found), None)


def _read_headers(frames: list[Frame]) -> tuple[list[Frame], dict[int, Header]]:
    checked, headers = [], {}
    for frame in frames:
        assert frame.path is not None
        try:
            headers[frame.index] = read_header(frame.path)
            checked.append(frame)
        except FrameError as error:
            checked.append(replace(frame, problem=str(error)))
    return checked, headers


def _fit_cameras(
    source: Path, intrinsics: Intrinsics | None, frames: list[Frame], headers: dict[int, Header]
) -> tuple[list[Frame], list[str]]:
    """A few images that the intrinsics do not fit are left out; most of them is an error."""
    _check_any_usable(source, frames)
    readable = [frame for frame in frames if frame.problem is None]
    found = [headers[frame.index] for frame in readable]
    if isinstance(intrinsics, Calibration):
        cameras, notices = camera_fit.fit_shared(intrinsics, found)
    elif intrinsics is not None:
        cameras, notices = camera_fit.fit_each(intrinsics, [f.name for f in readable], found)
    elif any(header.focal_length for header in found):
        cameras, notices = camera_fit.fit_exif(found)
    else:
        raise SimSyncError(
            f"{source} comes with no intrinsics: there is no K.txt, and no focal length in EXIF. "
            "Pass --intrinsics fx,fy,cx,cy (in pixels) or --intrinsics FILE."
        )
    fitted, problems = {}, []
    for frame, header, camera in zip(readable, found, cameras, strict=True):
        if isinstance(camera, FrameError):
            problems.append(f"{frame.path or source}: {camera}")
            fitted[frame.index] = replace(frame, problem=problems[-1])
        else:
            fitted[frame.index] = replace(frame, camera=camera, rotated=bool(header.orientation))
    if 2 * len(problems) >= len(readable):
        raise SimSyncError(problems[0])
    return [fitted.get(frame.index, frame) for frame in frames], notices


def _require_depth(frame: Frame, maps: DepthListing) -> Frame:
    if frame.problem is None and maps.paths[frame.index] is None:
        return replace(frame, problem=f"{frame.name} has {maps.lack}.")
    return frame


def _check_any_usable(source: Path, frames: list[Frame]) -> None:
    if all(frame.problem is not None for frame in frames):
        raise SimSyncError(f"No frame of {source} can be used. The first: {frames[0].problem}")
