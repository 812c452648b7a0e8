"""What an input holds, before any image is opened."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from simsync_torch.io.calibration.values import Intrinsics
from simsync_torch.io.depth.registration import DepthSensor
from simsync_torch.io.depth.saved import SavedDepth
from simsync_torch.io.names import absolute
from simsync_torch.scene.recording import Frame

if TYPE_CHECKING:
    from simsync_torch.datasets.memory import Arrays
    from simsync_torch.io.video import Video


@dataclass(frozen=True)
class DepthListing:
    """Each frame's depth map or None.

    Attributes:
        lack: what a frame without a map lacks, for its message.
        units_per_metre, float_units_per_metre: of integer maps and of float maps.
        confidences: each map's file of confidence levels, if there are any.
        sensor: the camera of maps that are not registered to the images.
        saved: the record of maps that simsync wrote, which holds whatever the input's kind.
    """

    paths: list[Path | None]
    lack: str
    units_per_metre: float = 1000.0
    float_units_per_metre: float = 1.0
    confidences: list[Path | None] = field(default_factory=list)
    sensor: DepthSensor | None = None
    saved: SavedDepth | None = None


@dataclass(frozen=True)
class Listing:
    """All frames of an input, as yet without cameras.

    Attributes:
        image_root: the folder that the frames' names are relative to; None for a video.
        homes: the folders in which intrinsics, masks and reference poses are looked for.
        depth: the depth maps that were asked for, if there are any.
        read_cameras: gives the input's own calibration. It is called only if the user gives none,
            who can so get past a damaged file.
        units_per_metre: the unit of integer depth maps, if the kind of input fixes it.
        reference: where the input's own reference poses are.
        video: the index of the frames, if they are a video's.
        masks: each frame's mask, if the input names them.
        arrays: the images themselves, if they are in no file.
    """

    frames: list[Frame]
    image_root: Path | None
    homes: list[Path]
    depth: DepthListing | None = None
    read_cameras: Callable[[], Intrinsics | None] = lambda: None
    notices: list[str] = field(default_factory=list)
    units_per_metre: float | None = None
    reference: Path | None = None
    video: "Video | None" = None
    masks: list[Path | None] = field(default_factory=list)
    arrays: "Arrays | None" = None


def name_frames(
    paths: Sequence[Path], times: Sequence[float] | None = None, root: Path | None = None
) -> tuple[list[Frame], Path]:
    """Frames for image files, and the folder from which they are named.

    That is the innermost one that holds all files and `root`, so that no name has a "..".
    Without `times`, a frame's time is its index.
    """
    whole = [absolute(path) for path in paths]
    folders = {path.parent for path in whole} | ({absolute(root)} if root else set())
    common = Path(os.path.commonpath(folders))
    frames = [
        Frame(name.relative_to(common).as_posix(), float(time), path=path, index=index)
        for index, (path, name, time) in enumerate(
            zip(paths, whole, times or range(len(paths)), strict=True)
        )
    ]
    return frames, common
