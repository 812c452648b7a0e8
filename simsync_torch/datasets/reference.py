"""Reference poses in any layout's format, paired with an input's frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.datasets.layouts import POSE_FORMATS, layout_of
from simsync_torch.datasets.listing import Listing
from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.trajectory import Trajectory, associate, read_trajectory
from simsync_torch.io.names import exists, find_in, match_names
from simsync_torch.io.orientation import turn_poses
from simsync_torch.scene.recording import Frame

_MAX_POSE_DELAY = 0.02  # Seconds, as in the TUM benchmark's own tools.
_FILES = ("groundtruth.txt", "poses.txt")


def find_reference(listing: Listing) -> Path | None:
    """A trajectory file that lies with the images, else the layout's own reference."""
    own = listing.reference if listing.reference and exists(listing.reference) else None
    return find_in(listing.homes, _FILES) or own


def read_reference(path: Path, names: Sequence[str]) -> Trajectory:
    """Camera-to-world poses in our axes and in seconds, NaN where tracking was lost.

    Args:
        path: a file or a folder of poses, or an input that has such.
        names: the frames' names, which tell the camera of a rig that they are from.
    """
    if not exists(path):
        raise SimSyncError(f"{path} does not exist. Check the path.")
    for layout in POSE_FORMATS:
        if layout.holds_poses(path):
            return layout.read_poses(path, names)
    if not path.is_dir():
        return read_trajectory(path)
    try:
        own = find_reference(layout_of(path).list_frames(path, False, False))
    except SimSyncError:
        own = None
    if own is None or own == path:
        raise SimSyncError(
            f"{path} holds no reference poses. Give a trajectory file, a COLMAP model, a folder "
            "with one pose for each image, or a data set that has one of these."
        )
    return read_reference(own, names)


def pair_by_names(
    names: Sequence[str], listed: Sequence[str], path: Path
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Indices into the frames' `names`, ascending, and into the names `listed` in `path`."""
    if not (pairs := match_names(names, listed)):
        raise SimSyncError(
            f"No pose in {path} has the name of a frame: the first is for {listed[0]}, and the "
            f"first frame is {names[0]}. Check that it was made from the same image files."
        )
    return np.array(list(pairs)), np.array(list(pairs.values()))


@dataclass(frozen=True)
class ReferenceFile:
    """Pairs by name, else by time, else by position."""

    path: Path
    total_frames: int

    def __call__(self, frames: Sequence[Frame]) -> NDArray[np.float64]:
        names = [frame.name for frame in frames]
        reference = read_reference(self.path, names)
        if reference.names is not None:
            ours, theirs = pair_by_names(names, reference.names, self.path)
        elif reference.timestamps is not None:
            times = [frame.timestamp for frame in frames]
            ours, theirs = associate(times, reference.timestamps, _MAX_POSE_DELAY)
        elif len(reference.poses) == self.total_frames:
            ours, theirs = np.arange(len(frames)), np.array([frame.index for frame in frames])
        else:
            raise SimSyncError(
                f"{self.path} has {len(reference.poses)} poses and no timestamps, "
                f"but there are {self.total_frames} frames. Give one pose for each frame."
            )
        poses = np.full((len(frames), 4, 4), np.nan)
        poses[ours] = reference.poses[theirs]
        # A reference belongs to the camera that was calibrated, and turns with it.
        return turn_poses(poses, [frame.quarter_turns for frame in frames])
