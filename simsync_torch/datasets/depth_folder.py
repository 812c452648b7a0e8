"""Finding each frame's depth map among the files of a folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath

from simsync_torch.datasets.listing import DepthListing
from simsync_torch.errors import SimSyncError
from simsync_torch.io.depth.arrays import ARRAY_SUFFIXES
from simsync_torch.io.depth.saved import SavedDepth, read_saved_depth
from simsync_torch.io.formats.trajectory import associate
from simsync_torch.io.images import IMAGE_SUFFIXES
from simsync_torch.io.names import find, list_folder, pair_by_name, pair_in_folder, stem_times
from simsync_torch.scene.recording import Frame

DEPTH_SUFFIXES = (*ARRAY_SUFFIXES, *IMAGE_SUFFIXES)
TUM_UNITS_PER_METRE = 5000.0
MAX_DEPTH_DELAY = 0.04  # Seconds: at 30 Hz, the next map stands in for one that was dropped.


def list_depth(folder: Path, frames: Sequence[Frame]) -> DepthListing:
    """Pair a folder's maps with all frames of an input, by name or else by time."""
    if not folder.is_dir():
        raise SimSyncError(f"`depth={folder}` is not a folder. Give a folder of depth maps.")
    if (saved := read_saved_depth(folder)) is None:
        return _list_any(folder, frames)
    return _list_saved(folder, frames, saved)


def _list_saved(folder: Path, frames: Sequence[Frame], saved: SavedDepth) -> DepthListing:
    """Our own maps bear their frames' names, a video's too, and only solved frames have one."""
    result, image = folder.resolve().parent, frames[0].path
    if saved.pixels == "undistorted" and not (image and image.resolve().is_relative_to(result)):
        raise SimSyncError(
            f"The maps in {folder} are undistorted, so they do not lie over these images. Give "
            f"{result} as the input, or save the maps again without `undistort`."
        )
    names = [PurePath(frame.name if frame.path else f"{frame.name}.jpg") for frame in frames]
    paths = pair_in_folder(names, folder, DEPTH_SUFFIXES)
    if not any(paths):
        paths = _list_any(folder, frames).paths
    units = saved.units_per_metre
    return DepthListing(paths, f"no depth map of its name in {folder}", units, units, saved=saved)


def _list_any(folder: Path, frames: Sequence[Frame]) -> DepthListing:
    maps = [path for path in list_folder(folder)[0] if path.suffix.lower() in DEPTH_SUFFIXES]
    names = [PurePath(frame.name) for frame in frames]
    if len({name.parent for name in names}) > 1 or not maps:  # Takes, each in its own subfolder.
        if any(paths := pair_in_folder(names, folder, DEPTH_SUFFIXES)):
            return DepthListing(paths, f"no depth map of its name in {folder}")
        if len({name.name for name in names}) < len(names):
            raise SimSyncError(
                f"{folder} has no depth map for {names[0]}. Put each take's maps in a subfolder "
                "of that take's name."
            )
    if not maps:
        raise SimSyncError(
            f"{folder} holds no depth maps. Save them as 16-bit PNG or TIFF, NPY, NPZ, PFM or EXR."
        )
    if frames[0].path is None:
        return _pair_with_video(folder, frames, maps)
    listing = DepthListing(pair_by_name(names, maps), f"no depth map of its name in {folder}")
    map_times = stem_times(maps)
    if None in listing.paths and map_times and not all(time.is_integer() for time in map_times):
        # The names are clock times, and the two cameras did not fire together.
        times = [frame.timestamp for frame in frames]
        if stem_times(names) or not all(time.is_integer() for time in times):
            listing = pair_by_time(times, map_times, maps, folder)
    if not any(listing.paths):
        raise SimSyncError(
            f"No depth map in {folder} has the name of an image: there is {maps[0].name}, and the "
            f"first image is {names[0].name}. Name each map after its image."
        )
    _check_numbering(folder, listing, maps)
    if (folder.resolve().parent / "depth.txt").is_file() and folder.resolve().name == "depth":
        return replace(listing, units_per_metre=TUM_UNITS_PER_METRE)
    return listing


def list_numbered_depth(scan: Path, numbers: Sequence[str]) -> DepthListing | None:
    """A scanner app's `depth/`, if it is not empty, with ARKit's levels of confidence."""
    names = [PurePath(number) for number in numbers]

    def listed(*folders: str) -> list[Path | None]:
        folder = find(list_folder(scan)[1], folders)
        return pair_in_folder(names, folder, DEPTH_SUFFIXES) if folder else []

    if not any(paths := listed("depth")):
        return None
    lack = f"no depth map of its number in {scan / 'depth'}"
    return DepthListing(paths, lack, confidences=listed("confidence", "conf"))


def pair_by_time(
    times: Sequence[float], map_times: Sequence[float], maps: Sequence[Path], where: Path
) -> DepthListing:
    """Give each frame the map nearest in time; a map may serve two frames."""
    paths: list[Path | None] = [None] * len(times)
    for frame, nearest in zip(*associate(times, map_times, MAX_DEPTH_DELAY), strict=True):
        paths[frame] = maps[nearest]
    if not any(paths):
        raise SimSyncError(
            f"No depth map in {where} is within {MAX_DEPTH_DELAY} s of an image: they start at "
            f"{min(map_times):.6f} and the images at {min(times):.6f}. Use one clock, in seconds."
        )
    return DepthListing(paths, f"no depth map within {MAX_DEPTH_DELAY} s in {where}")


def _check_numbering(folder: Path, listing: DepthListing, maps: list[Path]) -> None:
    """Images counted from 1 and maps from 0 would pair by name, each with its neighbour's."""
    paths = listing.paths
    shifted = paths == [*maps[1:], None] or paths == [None, *maps[:-1]]
    if shifted and all(path.stem[-1].isdigit() and "." not in path.stem for path in maps):
        raise SimSyncError(
            f"{folder} has one map for each image, but numbered from one higher or lower "
            f"({maps[0].name} to {maps[-1].name}). Give each map the number of its image."
        )


def _pair_with_video(folder: Path, frames: Sequence[Frame], maps: list[Path]) -> DepthListing:
    """Tools count a video's frames from 0 or from 1, so only the order can be trusted."""
    arrays = [path for path in maps if path.suffix.lower() in ARRAY_SUFFIXES]
    maps = arrays or maps
    if len(maps) != len(frames):
        raise SimSyncError(
            f"{folder} has {len(maps)} depth maps, but the video has {len(frames)} frames. Give "
            "one map for every frame, or save the frames as images named like the maps."
        )
    return DepthListing(list(maps), "no depth map")
