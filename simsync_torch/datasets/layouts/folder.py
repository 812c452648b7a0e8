"""A folder of images, with depth maps in a folder beside it or mixed in with them."""

import os
from collections import Counter
from pathlib import Path

from simsync_torch.datasets.depth_folder import TUM_UNITS_PER_METRE, list_depth
from simsync_torch.datasets.layouts.tum import freiburg_camera
from simsync_torch.datasets.listing import DepthListing, Listing
from simsync_torch.errors import SimSyncError
from simsync_torch.io.depth.arrays import ARRAY_SUFFIXES
from simsync_torch.io.images import IMAGE_SUFFIXES, holds_one_deep_channel
from simsync_torch.io.names import (
    DEPTH_WORDS,
    SIDE_WORDS,
    absolute,
    find,
    list_folder,
    pair_by_name,
    stem_times,
    words,
)
from simsync_torch.scene.recording import Frame

_IMAGE_FOLDERS = ("images", "image", "rgb", "color", "colour", "frames", "imgs")
_DEPTH_FOLDERS = ("depth", "depths")
_INVERSE_FOLDERS = ("disparity", "inverse_depth")
_UNREAD_SUFFIXES = (
    ".heic",
    ".heif",
    ".avif",
    ".jxl",
    ".exr",
    ".dng",
    ".cr2",
    ".cr3",
    ".nef",
    ".arw",
)


def recognises(source: Path) -> bool:
    return source.is_dir()


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List the images in `source` or its `images` folder, in natural order."""
    folder = find(list_folder(source)[1], _IMAGE_FOLDERS) or source
    homes = [folder]
    if folder != source:
        homes.append(source)
    elif absolute(source).name.lower() in _IMAGE_FOLDERS:
        homes.append(Path(os.path.normpath(source / "..")))
    files, subfolders = list_folder(folder)
    paths, mixed_in = _split(files)
    unread = [path for path in files if path.suffix.lower() in _UNREAD_SUFFIXES]
    if not paths:
        raise _no_images(folder, unread, files, subfolders)

    times = stem_times(paths) or [float(index) for index in range(len(paths))]
    frames = [
        Frame(path.name, time, path=path, index=index)
        for index, (path, time) in enumerate(zip(paths, times, strict=True))
    ]
    notices = []
    if unread:
        notices.append(
            f"Left out {len(unread)} file(s) in a format that is not read, such as "
            f"{unread[0].name}. Convert them to JPEG or PNG to use them."
        )
    if folder != source and (beside := len(_split(list_folder(source)[0])[0])):
        notices.append(f"Read the images in {folder}, and not the {beside} beside that folder.")
    paired = pair_by_name(paths, mixed_in) if own_depth and mixed_in else []
    known = {*paths, *paired}
    if others := [f for f in files if f.suffix.lower() in IMAGE_SUFFIXES and f not in known]:
        notices.append(
            f"Left out {len(others)} file(s) named like a mask or a depth map, such as "
            f"{others[0].name}."
        )
    depth = None
    if own_depth:
        folders = [path for home in homes for path in list_folder(home)[1]]
        maps = find(folders, (_INVERSE_FOLDERS if inverse else ()) + _DEPTH_FOLDERS)
        if maps is not None:
            depth = list_depth(maps, frames)
        elif any(paired):
            depth = DepthListing(paired, f"no depth map of its name in {folder}")
        elif unused := find(folders, _INVERSE_FOLDERS):
            notices.append(f"{unused} is not used. To use it, pass `depth_kind='inverse'`.")
    # Frames taken out of a TUM sequence are named by their Unix time; holiday photos are not.
    from_tum = times[0] > 1e9 and not times[0].is_integer()
    camera = freiburg_camera(homes[-1]) if from_tum else None
    units_per_metre = TUM_UNITS_PER_METRE if camera else None
    return Listing(frames, folder, homes, depth, camera, notices, units_per_metre)


def _split(files: list[Path]) -> tuple[list[Path], list[Path]]:
    """Tell images from the depth maps and masks among them, by their names."""
    arrays = [path for path in files if path.suffix.lower() in ARRAY_SUFFIXES]
    pictures = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES]
    if not pictures:
        return [], arrays
    # A word that every name has says nothing of a file's role: "depth_test_001.jpg".
    names = {path: words(path) for path in pictures}
    shared = set.intersection(*names.values())
    stems = Counter(path.stem for path in pictures)
    array_stems = {path.stem for path in arrays}
    images: list[Path] = []
    maps: list[Path] = []
    for path in pictures:
        if names[path] & SIDE_WORDS - shared and len(names[path] - shared) <= 2:
            continue
        is_twin = stems[path.stem] > 1 and holds_one_deep_channel(path)
        (maps if is_twin or names[path] & DEPTH_WORDS - shared else images).append(path)
    # MiDaS writes a picture beside each array, named like it: "a-dpt_large.png" for "a.jpg".
    others = [path for path in images if path.stem not in array_stems]
    previews = {path.stem for path in pair_by_name(others, arrays) if path} if arrays else set()
    return [path for path in images if path.stem not in previews], arrays + maps


def _no_images(
    folder: Path, unread: list[Path], files: list[Path], subfolders: list[Path]
) -> SimSyncError:
    videos = [path for path in files if path.suffix.lower() in (".mp4", ".mov")]
    if unread:
        remedy = f"{unread[0].suffix} files are not read: convert them to JPEG or PNG."
    elif videos:
        remedy = f"For a video, give the file itself: {videos[0]}."
    elif subfolders:
        remedy = f"Subfolders are not searched: give one of them, such as {subfolders[0]}."
    else:
        remedy = "Give a folder of JPEG, PNG, TIFF or WebP files, a TUM sequence or a video."
    return SimSyncError(f"{folder} holds no images. {remedy}")
