"""Finding each frame's mask, under the names that COLMAP and Nerfstudio give them."""

from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath

from simsync_torch.datasets.listing import Listing
from simsync_torch.errors import SimSyncError
from simsync_torch.io.masks import MASK_SUFFIXES, Masks
from simsync_torch.io.names import find, list_folder, pair_in_folder
from simsync_torch.io.orientation import Header
from simsync_torch.scene.recording import Frame, FrameError

_FOLDERS = ("masks", "mask")
_SAMPLES = 4  # How many masks are looked at when a recording is opened.


def open_masks(
    given: Path | None, listing: Listing, frames: Sequence[Frame], headers: Mapping[int, Header]
) -> tuple[Masks | None, list[str]]:
    """The reader of the chosen `frames`' masks, if they have any, and notices."""
    usable = [frame for frame in frames if frame.problem is None]
    listed, notices = _list_masks(given, listing)
    paths = {f.index: path for f in usable if listed and (path := listed[f.index])}
    masks = Masks(paths, headers)
    if paths:
        _check_some(masks, [frame for frame in usable if frame.index in paths])
        notices.append(f"Masks from {next(iter(paths.values())).parent}.")
    if listed and (bare := [frame for frame in usable if frame.index not in paths]):
        notices.append(
            f"{len(bare)} of {len(usable)} frames have no mask and are used whole, such as "
            f"{bare[0].name}."
        )
    has_alpha = any(headers[frame.index].has_alpha for frame in usable)
    return masks if paths or has_alpha else None, notices


def _list_masks(given: Path | None, listing: Listing) -> tuple[list[Path | None], list[str]]:
    if given is not None:
        return _pair(given, listing.frames), []
    if any(listing.masks):
        return listing.masks, []
    found = (find(list_folder(home)[1], _FOLDERS) for home in listing.homes if home.is_dir())
    if (folder := next(filter(None, found), None)) is None:
        return [], []
    try:
        return _pair(folder, listing.frames), []
    except SimSyncError as error:  # Nobody asked for this folder, so it may be another input's.
        return [], [f"No masks are used. {error}"]


def _pair(folder: Path, frames: Sequence[Frame]) -> list[Path | None]:
    if folder.is_file() and folder.suffix.lower() in MASK_SUFFIXES:
        return [folder] * len(frames)
    if not folder.is_dir():
        raise SimSyncError(
            f"`masks={folder}` is not a folder. Give a folder of masks, or one for all frames."
        )
    files = [path for path in list_folder(folder)[0] if path.suffix.lower() in MASK_SUFFIXES]
    if [path.stem.lower() for path in files] == ["mask"]:  # Nerfstudio's mask for all frames.
        return [files[0]] * len(frames)
    is_video = frames[0].path is None
    if is_video and len(files) == len(frames):  # Tools count frames from 0 or from 1.
        return list(files)
    names = [PurePath(f"{frame.name}.jpg" if is_video else frame.name) for frame in frames]
    paths = pair_in_folder(names, folder, MASK_SUFFIXES, "mask")
    if is_video:  # Only the name that we give a frame says how it was counted.
        paths = [
            path if path and path.name.startswith(frame.name) else None
            for path, frame in zip(paths, frames, strict=True)
        ]
    if any(paths):
        return paths
    cause = (
        f"No mask in {folder} has the name of a frame: there is {files[0].name}" if files else ""
    )
    raise SimSyncError(
        f"{cause or f'{folder} holds no masks'}. Name the mask of the first frame {names[0]}.png "
        f"or {names[0].with_suffix('.png')}"
        + f", or give one for each of the video's {len(frames)} frames" * is_video
        + "."
    )


def _check_some(masks: Masks, frames: Sequence[Frame]) -> None:
    """Refuse masks that cannot be read or that leave nothing, before any work is done."""
    problems = []
    for frame in frames[:: -(-len(frames) // _SAMPLES)]:
        try:
            mask = masks(frame)
        except FrameError as error:
            problems.append(str(error))
            continue
        if mask is None or mask.any():
            return
        problems.append(
            f"{masks.paths[frame.index]} is all black, so it leaves nothing of its image. "
            "Make masks white where the scene is, and black where nothing may be used."
        )
    raise SimSyncError(problems[0])
