"""Opening an input of any layout."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from simsync_torch.datasets.depth_folder import list_depth
from simsync_torch.datasets.layouts import LAYOUTS
from simsync_torch.datasets.listing import DepthListing, Listing
from simsync_torch.datasets.mask_folder import open_masks
from simsync_torch.datasets.reference import ReferenceFile
from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.io import limits
from simsync_torch.io.calibration import fit
from simsync_torch.io.calibration.intrinsics import Intrinsics, read_intrinsics
from simsync_torch.io.calibration.values import Calibration
from simsync_torch.io.depth.maps import DepthMaps, inspect_maps
from simsync_torch.io.images import IMAGE_SUFFIXES, read_header, read_image
from simsync_torch.io.names import exists, find, list_folder
from simsync_torch.io.orientation import Header
from simsync_torch.scene.recording import Frame, FrameError, Recording

if TYPE_CHECKING:
    from simsync_torch.io.video import Video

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
    masks: str | Path | None = None,
    guess_intrinsics: bool = False,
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
        masks: a folder of masks, or one image for all frames. Without it: a `masks/` beside them.
        guess_intrinsics: give a frame without intrinsics a usual camera, and do not refuse it.
    """
    source = Path(source)
    _check_arguments(source, depth_kind, depth_scale)
    selection = parse_frames(frames) if frames is not None else slice(None)
    given = read_intrinsics(intrinsics) if intrinsics is not None else None
    inverse = depth_kind == "inverse"

    layout = next(layout for layout in LAYOUTS if layout.recognises(source))
    listing = layout.list_frames(source, own_depth and depth is None, inverse)
    maps = listing.depth if depth is None else list_depth(Path(depth), listing.frames)
    if given is None:
        file = _find_file(listing, _INTRINSICS_FILES)
        given = read_intrinsics(file) if file else listing.known_camera
    chosen = listing.frames[selection]
    if not chosen:
        raise SimSyncError(
            f"`frames={frames}` selects none of the {len(listing.frames)} frames of {source}. "
            "Frames are counted from 0, and STOP is left out."
        )
    if listing.video is None:
        images = _open_files(source, chosen, given, guess_intrinsics)
    else:
        images = _open_video(
            listing.video, chosen, given, guess_intrinsics, may_thin=frames is None
        )

    chosen, depth_reader, notices = images.frames, None, [*listing.notices, *images.notices]
    if maps is not None:
        chosen = [_require_depth(frame, maps) for frame in chosen]
        _check_any_usable(source, chosen)
        depth_reader = DepthMaps(
            paths={f.index: path for f in chosen if (path := maps.paths[f.index])},
            orientations={i: header.orientation for i, header in images.headers.items()},
            inverse=inverse,
            integer_scale=depth_scale or listing.units_per_metre or maps.units_per_metre,
            float_scale=depth_scale or 1.0,
        )
        depth_reader, remarks = inspect_maps(depth_reader, chosen)
        notices += remarks
    mask_reader, remarks = open_masks(
        Path(masks) if masks else None, listing, chosen, images.headers
    )
    notices += remarks
    file, total = _find_file(listing, _REFERENCE_FILES), len(listing.frames)
    return Recording(
        source=source,
        image_root=listing.image_root,
        frames=tuple(chosen),
        notices=tuple(notices),
        total_frames=total,
        read_reference=listing.reference or (ReferenceFile(file, total) if file else None),
        read_image=images.read,
        read_depth=depth_reader,
        read_mask=mask_reader,
    )


def parse_frames(text: str) -> slice:
    """Read "START:STOP:STEP" as a Python slice, in which any part may be empty."""
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (2, 3) or (len(parts) == 3 and parts[2] is not None and parts[2] < 1):
        raise SimSyncError(
            f"`frames={text}` is not START:STOP:STEP with whole numbers and a positive step. "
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
    if depth_kind is not None:
        check_choice("depth_kind", depth_kind, ("metric", "relative", "inverse"))
    if depth_scale is not None and not (math.isfinite(depth_scale) and depth_scale > 0):
        raise SimSyncError(
            f"`depth_scale={depth_scale}` is not a positive number. Give the units per metre: "
            "1000 for millimetres."
        )


def _find_file(listing: Listing, names: tuple[str, ...]) -> Path | None:
    found = (find(list_folder(home)[0], names) for home in listing.homes)
    return next(filter(None, found), None)


@dataclass(frozen=True)
class _Images:
    """Frames with their cameras, their headers by `Frame.index`, and the way to their pixels."""

    frames: list[Frame]
    headers: dict[int, Header]
    read: Callable[[Frame], NDArray[np.uint8]]
    notices: list[str]


def _open_files(
    source: Path, frames: list[Frame], intrinsics: Intrinsics | None, guess: bool
) -> _Images:
    limits.check_frames(source, len(frames))
    checked, headers = [], {}
    for frame in frames:
        assert frame.path is not None
        try:
            headers[frame.index] = read_header(frame.path)
            checked.append(frame)
        except FrameError as error:
            checked.append(replace(frame, problem=str(error)))
    frames, notices = _fit_cameras(source, intrinsics, checked, headers, guess)
    return _Images(frames, headers, read_image, notices)


def _open_video(
    video: "Video", frames: list[Frame], intrinsics: Intrinsics | None, guess: bool, may_thin: bool
) -> _Images:
    from simsync_torch.datasets.thinning import thin
    from simsync_torch.io.video import VideoReader

    # The intrinsics are checked first, as thinning takes a while.
    (first,), notices = _fit_cameras(
        video.path, intrinsics, frames[:1], {frames[0].index: video.header}, guess
    )
    frames, thinned = thin(video, frames) if may_thin else (frames, [])
    limits.check_frames(video.path, len(frames))
    frames = [
        replace(first, name=frame.name, timestamp=frame.timestamp, index=frame.index)
        for frame in frames
    ]
    headers = {frame.index: video.header for frame in frames}
    return _Images(frames, headers, VideoReader(video, headers), thinned + notices)


def _fit_cameras(
    source: Path,
    intrinsics: Intrinsics | None,
    frames: list[Frame],
    headers: dict[int, Header],
    guess: bool,
) -> tuple[list[Frame], list[str]]:
    """A few images that the intrinsics do not fit are left out; most of them is an error."""
    _check_any_usable(source, frames)
    readable = [frame for frame in frames if frame.problem is None]
    found = [headers[frame.index] for frame in readable]
    if isinstance(intrinsics, Calibration):
        cameras, notices = fit.fit_shared(intrinsics, found)
    elif intrinsics is not None:
        cameras, notices = fit.fit_each(intrinsics, [f.name for f in readable], found)
    elif guess or any(header.focal_length for header in found):
        cameras, notices = fit.fit_exif(found, guess)
    else:
        raise SimSyncError(
            f"{source} comes with no intrinsics: there is no K.txt, and no focal length in EXIF. "
            "Give `intrinsics` as fx,fy,cx,cy in pixels, or as a file."
        )
    fitted, problems = {}, []
    for frame, header, camera in zip(readable, found, cameras, strict=True):
        if isinstance(camera, FrameError):
            problems.append(f"{frame.path or source}: {camera}")
            fitted[frame.index] = replace(frame, problem=problems[-1])
        else:
            fitted[frame.index] = replace(
                frame,
                camera=camera,
                rotated=bool(header.orientation),
                camera_origin="given" if intrinsics else "exif" if header.focal_length else "guess",
            )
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
