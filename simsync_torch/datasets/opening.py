"""Opening an input of any layout."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeGuard

from simsync_torch.datasets import memory
from simsync_torch.datasets.cameras import (
    Images,
    check_any_usable,
    name_rows,
    open_arrays,
    open_files,
    open_video,
)
from simsync_torch.datasets.depth_folder import list_depth
from simsync_torch.datasets.layouts import layout_of
from simsync_torch.datasets.layouts.folder import list_files
from simsync_torch.datasets.listing import DepthListing, Listing
from simsync_torch.datasets.mask_folder import open_masks
from simsync_torch.datasets.memory import Arrays
from simsync_torch.datasets.reference import ReferenceFile, find_reference
from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.io.calibration.intrinsics import INTRINSICS_FILES, read_intrinsics
from simsync_torch.io.depth.maps import DepthMaps, inspect_maps
from simsync_torch.io.images import IMAGE_SUFFIXES
from simsync_torch.io.names import exists, find_in
from simsync_torch.scene.recording import Frame, Recording

IN_MEMORY = Path("input")
"""What messages and reports call images that came as a tensor."""
_PACKED = {
    ".zip": "Unpack it, and give the folder.",
    ".r3d": 'Export it from Record3D as "EXR + JPG sequence", and give that folder.',
    ".sens": "Export it with ScanNet's SensReader, and give that folder.",
}


def open_recording(
    source: str | Path | Sequence[Path] | Arrays,
    *,
    intrinsics: str | Path | Arrays | None = None,
    frames: str | None = None,
    depth: str | Path | Arrays | None = None,
    depth_kind: str | None = None,
    depth_scale: float | None = None,
    own_depth: bool = True,
    masks: str | Path | Arrays | None = None,
    guess_intrinsics: bool = False,
) -> Recording:
    """List an input's frames and give each its camera, from the images' headers alone.

    Cameras, depth and masks may also be tensors, with an entry for each frame or each chosen one.

    Args:
        source: a folder of images or one that holds `images/`, a data set or a video; a list of
            image files; or the images themselves.
        intrinsics: "fx,fy,cx,cy", or a file with one camera or a row for each frame. Without it:
            a `K.txt` beside the images, else the data set's own, else the focal length in EXIF.
        frames: "START:STOP:STEP", as a Python slice. Without it, a long video is thinned.
        depth: a folder of depth maps, in place of the input's own.
        depth_kind: "metric" (the default), "relative" or "inverse".
        depth_scale: units per metre; by default the data set's, else 1000, or 1 for float maps.
        own_depth: whether to use the input's own depth maps.
        masks: a folder of masks, or one image for all frames. Without it: a `masks/` beside them.
        guess_intrinsics: give a frame without intrinsics a usual camera, and do not refuse it.
    """
    _check_depth_options(depth_kind, depth_scale)
    selection = parse_frames(frames) if frames is not None else slice(None)
    given = read_intrinsics(intrinsics) if _is_named(intrinsics) else None
    inverse = depth_kind == "inverse"

    place, listing = _list(source, own_depth and depth is None, inverse)
    maps = list_depth(Path(depth), listing.frames) if _is_named(depth) else listing.depth
    chosen, total = listing.frames[selection], len(listing.frames)
    if not chosen:
        raise SimSyncError(
            f"`frames={frames}` selects none of the {total} frames of {place}. "
            "Frames are counted from 0, and STOP is left out."
        )
    if _is_held(intrinsics):
        given = memory.name_cameras(intrinsics, chosen, total)
    elif given is None:
        file = find_in(listing.homes, INTRINSICS_FILES)
        given = read_intrinsics(file) if file else listing.read_cameras()
    if isinstance(given, list):
        given = name_rows(given, listing.frames, chosen)
    if listing.arrays is not None:
        images = open_arrays(place, listing.arrays, chosen, given, guess_intrinsics)
    elif listing.video is None:
        images = open_files(place, chosen, given, guess_intrinsics)
    else:
        images = open_video(listing.video, chosen, given, guess_intrinsics, may_thin=frames is None)

    chosen, notices = images.frames, [*listing.notices, *images.notices]
    depth_reader: Callable[[Frame], Any] | None = None
    if _is_held(depth):
        depth_reader = memory.hold_depth(depth, chosen, total, inverse, depth_scale)
    elif maps is not None:
        chosen = [_require_depth(frame, maps) for frame in chosen]
        check_any_usable(place, chosen)
        usual = None if maps.saved else listing.units_per_metre
        maps = replace(
            maps,
            units_per_metre=depth_scale or usual or maps.units_per_metre,
            float_units_per_metre=depth_scale or maps.float_units_per_metre,
        )
        depth_reader, remarks = inspect_maps(_depth_reader(maps, images, inverse), chosen)
        notices += remarks
    mask_reader: Callable[[Frame], Any] | None
    if _is_held(masks):
        mask_reader = memory.hold_masks(masks, chosen, total)
    else:
        folder = Path(masks) if _is_named(masks) and masks else None
        mask_reader, remarks = open_masks(folder, listing, chosen, images.headers)
        notices += remarks
    # A reference may pair with a folder's images by their order, which a list need not keep.
    reference = find_reference(listing) if _is_named(source) else None
    return Recording(
        source=place if listing.arrays is None else None,
        image_root=listing.image_root,
        frames=tuple(chosen),
        notices=tuple(notices),
        total_frames=total,
        read_reference=ReferenceFile(reference, total) if reference else None,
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


def _is_named(value: object) -> TypeGuard[str | Path]:
    return isinstance(value, str | os.PathLike)


def _is_held(value: object) -> TypeGuard[Arrays]:
    return value is not None and not _is_named(value)


def _list(source: Any, own_depth: bool, inverse: bool) -> tuple[Path, Listing]:
    """Where an input lies, and what it holds."""
    if _is_named(source):
        _check_source(path := Path(source))
        return path, layout_of(path).list_frames(path, own_depth, inverse)
    if isinstance(source, Sequence) and source and _is_named(source[0]):
        listing = list_files(list(map(Path, source)), own_depth, inverse)
        return listing.homes[0], listing
    return IN_MEMORY, Listing(memory.name_images(source), None, [], arrays=source)


def _check_source(source: Path) -> None:
    if not exists(source):
        raise SimSyncError(f"{source} does not exist. Check the path.")
    if not source.is_dir() and (not source.is_file() or source.suffix.lower() in IMAGE_SUFFIXES):
        raise SimSyncError(f"{source} is not a folder or a video. Give the folder of the images.")
    if source.is_file() and source.suffix.lower() in (".txt", ".csv", ".bz2"):
        raise SimSyncError(
            f"{source} is text, not a video or a folder of images. For a TUM sequence, give its "
            "folder. A BAL file must start with its numbers of cameras, points and observations."
        )
    if source.is_file() and (remedy := _PACKED.get(source.suffix.lower())):
        raise SimSyncError(f"{source} is an archive. {remedy}")


def _check_depth_options(depth_kind: str | None, depth_scale: float | None) -> None:
    if depth_kind is not None:
        check_choice("depth_kind", depth_kind, ("metric", "relative", "inverse"))
    if depth_scale is not None and not (math.isfinite(depth_scale) and depth_scale > 0):
        raise SimSyncError(
            f"`depth_scale={depth_scale}` is not a positive number. Give the units per metre: "
            "1000 for millimetres."
        )


def _depth_reader(maps: DepthListing, images: Images, inverse: bool) -> DepthMaps:
    def chosen(paths: list[Path | None]) -> dict[int, Path]:
        return {index: path for index in images.headers if paths and (path := paths[index])}

    return DepthMaps(
        paths=chosen(maps.paths),
        orientations={index: header.orientation for index, header in images.headers.items()},
        inverse=inverse,
        integer_scale=maps.units_per_metre,
        float_scale=maps.float_units_per_metre,
        as_stored=maps.saved is not None and maps.saved.pixels == "stored",
        confidences=chosen(maps.confidences),
        sensor=maps.sensor,
    )


def _require_depth(frame: Frame, maps: DepthListing) -> Frame:
    if frame.problem is None and maps.paths[frame.index] is None:
        return replace(frame, problem=f"{frame.name} has {maps.lack}.")
    return frame
