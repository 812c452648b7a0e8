"""A folder of images or of takes, with depth maps in a folder beside it or mixed in with them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from simsync_torch.datasets.depth_folder import TUM_UNITS_PER_METRE, list_depth
from simsync_torch.datasets.layouts.tum import freiburg_camera
from simsync_torch.datasets.listing import DepthListing, Listing, name_frames
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.intrinsics import INTRINSICS_FILES
from simsync_torch.io.decoding import read_text
from simsync_torch.io.depth.arrays import ARRAY_SUFFIXES
from simsync_torch.io.formats.report import INVENTORY
from simsync_torch.io.images import HEIF_SUFFIXES, IMAGE_SUFFIXES, holds_one_deep_channel
from simsync_torch.io.names import (
    DEPTH_WORDS,
    IMAGE_FOLDERS,
    SIDE_WORDS,
    absolute,
    exists,
    find,
    list_folder,
    pair_by_name,
    parent_of,
    stem_times,
    words,
)
from simsync_torch.scene.recording import Frame

_DEPTH_FOLDERS = ("depth", "depths")
_INVERSE_FOLDERS = ("disparity", "inverse_depth")
_NO_TAKE_WORDS = DEPTH_WORDS | SIDE_WORDS | {"depths", "masks", "sparse", "thumbs", "thumbnails"}
_MARKS_OF_AN_INPUT = (
    *INTRINSICS_FILES,
    *("rgb.txt", "traj.txt", "calib.txt", "times.txt", "odometry.csv", "trainsplit.txt"),
)
_TAKE_LEVELS = 2  # As in images/monday/left/.
_UNREAD_SUFFIXES = (".avif", ".jxl", ".dng", ".cr2", ".cr3", ".nef", ".arw")


def recognises(source: Path) -> bool:
    return source.is_dir()


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List the images in `source` or its `images` folder, or else in that folder's subfolders."""
    folder = find(list_folder(source)[1], IMAGE_FOLDERS) or source
    homes = [folder]
    if folder != source:
        homes.append(source)
    elif absolute(source).name.lower() in IMAGE_FOLDERS:
        homes.append(parent_of(source))
    takes = _takes(folder, _TAKE_LEVELS) or [folder]
    listing = list_takes(folder, takes, homes, own_depth, inverse)
    if folder != source and (beside := len(_split(list_folder(source)[0])[0])):
        listing.notices.append(
            f"Read the images in {folder}, and not the {beside} beside that folder."
        )
    return listing


def list_files(paths: Sequence[Path], own_depth: bool, inverse: bool) -> Listing:
    """List these images in this order. What lies beside them counts as it does for a folder."""
    seen: set[Path] = set()
    for path in paths:
        if not exists(path) or not path.is_file() or absolute(path) in seen:
            cause = "is there twice" if absolute(path) in seen else "is not a file"
            raise SimSyncError(f"input is a list of images, and {path} {cause}. Leave it out.")
        seen.add(absolute(path))
    frames, folder = name_frames(paths, stem_times(paths))
    homes = [folder, *[folder.parent] * (folder.name.lower() in IMAGE_FOLDERS)]
    return _with_surroundings(Listing(frames, folder, homes), own_depth, inverse)


def list_takes(
    folder: Path, takes: list[Path], homes: list[Path], own_depth: bool, inverse: bool
) -> Listing:
    """List the images of one take after another, each in natural order, named from `folder`."""
    files: list[Path] = []
    paths: list[Path] = []
    paired: list[Path | None] = []
    for take in takes:
        files += (here := list_folder(take)[0])
        images, mixed_in = _split(here)
        paths += images
        paired += pair_by_name(images, mixed_in) if own_depth and mixed_in else [None] * len(images)
    if not paths:
        raise _no_images(folder)

    times = stem_times(paths) or [float(index) for index in range(len(paths))]
    frames = [
        Frame(path.relative_to(folder).as_posix(), time, path=path, index=index)
        for index, (path, time) in enumerate(zip(paths, times, strict=True))
    ]
    notices = _left_out(files, {*paths, *paired})
    if len(takes) > 1:
        notices.append(f"Read {len(takes)} takes in {folder}, from {takes[0].name} on.")
    depth = DepthListing(paired, f"no depth map of its name in {folder}") if any(paired) else None
    listing = Listing(frames, folder, homes, depth, notices=notices)
    return _with_surroundings(listing, own_depth, inverse)


def _with_surroundings(listing: Listing, own_depth: bool, inverse: bool) -> Listing:
    """Add a folder of depth maps beside the images, and the camera that their names tell."""
    frames, homes, depth, notices = listing.frames, listing.homes, listing.depth, listing.notices
    if own_depth and (maps := find_depth_folder(homes, inverse)):
        depth = list_depth(maps, frames)
    elif own_depth and depth is None and (unused := find_depth_folder(homes, inverse=True)):
        notices.append(f"{unused} is not used. To use it, pass `depth_kind='inverse'`.")
    # Frames taken out of a TUM sequence are named by their Unix time; holiday photos are not.
    from_tum = frames[0].timestamp > 1e9 and not frames[0].timestamp.is_integer()
    camera = freiburg_camera(homes[-1]) if from_tum else None
    units_per_metre = TUM_UNITS_PER_METRE if camera else None
    return replace(
        listing, depth=depth, read_cameras=lambda: camera, units_per_metre=units_per_metre
    )


def list_images(folder: Path) -> list[Path]:
    """The images in one folder, in natural order. There is at least one."""
    if not (images := _split(list_folder(folder)[0])[0]):
        raise _no_images(folder)
    return images


def find_depth_folder(homes: list[Path], inverse: bool) -> Path | None:
    folders = [path for home in homes if home.is_dir() for path in list_folder(home)[1]]
    return find(folders, (_INVERSE_FOLDERS if inverse else ()) + _DEPTH_FOLDERS)


def has_result_beside_images(source: Path) -> bool:
    """Whether the model in `source` is an earlier run's estimate for the user's own images."""
    inventory = source / INVENTORY
    return (
        inventory.is_file()
        and find(list_folder(source)[1], IMAGE_FOLDERS) is not None
        and '"images/' not in read_text(inventory)
    )


def _takes(folder: Path, levels: int) -> list[Path]:
    """The folder if it holds images, else those of its subfolders that do."""
    files, subfolders = list_folder(folder)
    if any(path.suffix.lower() in IMAGE_SUFFIXES for path in files):
        return [folder]
    takes = []
    for take in subfolders if levels else []:
        inner_files, inner_folders = list_folder(take)
        if words(take) & _NO_TAKE_WORDS or find(inner_files, [INVENTORY]):
            continue
        if find(inner_files, _MARKS_OF_AN_INPUT) or find(
            inner_folders, IMAGE_FOLDERS + _DEPTH_FOLDERS
        ):
            raise SimSyncError(
                f"{folder} holds no images, but inputs with files of their own. Give one of them, "
                f"such as {take}."
            )
        takes += _takes(take, levels - 1)
    return takes


def _left_out(files: list[Path], used: set[Path | None]) -> list[str]:
    notices = []
    if unread := [path for path in files if path.suffix.lower() in _UNREAD_SUFFIXES]:
        notices.append(
            f"Left out {len(unread)} file(s) in a format that is not read, such as "
            f"{unread[0].name}. Convert them to JPEG or PNG to use them."
        )
    if others := [f for f in files if f.suffix.lower() in IMAGE_SUFFIXES and f not in used]:
        notices.append(
            f"Left out {len(others)} file(s) named like a mask, a depth map or a copy, such as "
            f"{others[0].name}."
        )
    return notices


def _split(files: list[Path]) -> tuple[list[Path], list[Path]]:
    """Tell images from the depth maps and masks among them, by their names."""
    arrays = [path for path in files if path.suffix.lower() in ARRAY_SUFFIXES]
    pictures = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES]
    # A phone's photos are often copied twice: as they are, and converted.
    converted = {path.stem for path in pictures if path.suffix.lower() in (".jpg", ".jpeg")}
    pictures = [
        p for p in pictures if p.suffix.lower() not in HEIF_SUFFIXES or p.stem not in converted
    ]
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


def _no_images(folder: Path) -> SimSyncError:
    files = list_folder(folder)[0]
    unread = [path for path in files if path.suffix.lower() in (*_UNREAD_SUFFIXES, ".exr")]
    videos = [path for path in files if path.suffix.lower() in (".mp4", ".mov")]
    if unread:
        remedy = f"{unread[0].suffix} images are not read: convert them to JPEG or PNG."
    elif videos:
        remedy = f"For a video, give the file itself: {videos[0]}."
    elif any(path.suffix == ".sens" for path in files):
        remedy = "Export the .sens file with ScanNet's SensReader first."
    else:
        remedy = "Give a folder of JPEG, PNG, HEIC, TIFF or WebP files, a data set or a video."
    return SimSyncError(f"{folder} holds no images. {remedy}")
