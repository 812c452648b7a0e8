"""What an input holds, before any image is opened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from simsync_torch.io.calibration.values import Calibration
from simsync_torch.scene.recording import Frame

if TYPE_CHECKING:
    from simsync_torch.io.video import Video


@dataclass(frozen=True)
class DepthListing:
    """Each frame's depth map or None, what a frame without one lacks, and the integers' unit."""

    paths: list[Path | None]
    lack: str
    units_per_metre: float = 1000.0


@dataclass(frozen=True)
class Listing:
    """All frames of an input, as yet without cameras.

    Attributes:
        image_root: the folder that the frames' names are relative to; None for a video.
        homes: the folders in which intrinsics and reference poses are looked for.
        depth: the depth maps that were asked for, if there are any.
        known_camera: the calibration to use where the user gives none.
        units_per_metre: the unit of integer depth maps, if the kind of input fixes it.
        reference: gives frames' poses [N, 4, 4]. By default they are looked for in `homes`.
        video: the index of the frames, if they are a video's.
        masks: each frame's mask, if the input names them; else they are looked for in `homes`.
    """

    frames: list[Frame]
    image_root: Path | None
    homes: list[Path]
    depth: DepthListing | None = None
    known_camera: Calibration | None = None
    notices: list[str] = field(default_factory=list)
    units_per_metre: float | None = None
    reference: Callable[[Sequence[Frame]], NDArray[np.float64]] | None = None
    video: "Video | None" = None
    masks: list[Path | None] = field(default_factory=list)
