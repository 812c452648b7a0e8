"""Reference poses in a trajectory file, paired with an input's frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.trajectory import associate, read_trajectory
from simsync_torch.scene.recording import Frame

_MAX_POSE_DELAY = 0.02  # Seconds, as in the TUM benchmark's own tools.


@dataclass(frozen=True)
class ReferenceFile:
    """Pairs by time, or by position where the file has no times."""

    path: Path
    total_frames: int

    def __call__(self, frames: Sequence[Frame]) -> NDArray[np.float64]:
        reference = read_trajectory(self.path)
        if reference.timestamps is None:
            if len(reference.poses) != self.total_frames:
                raise SimSyncError(
                    f"{self.path} has {len(reference.poses)} poses and no timestamps, "
                    f"but there are {self.total_frames} frames. Give one pose for each frame."
                )
            return reference.poses[[frame.index for frame in frames]]
        times = [frame.timestamp for frame in frames]
        ours, theirs = associate(times, reference.timestamps, _MAX_POSE_DELAY)
        poses = np.full((len(times), 4, 4), np.nan)
        poses[ours] = reference.poses[theirs]
        return poses
