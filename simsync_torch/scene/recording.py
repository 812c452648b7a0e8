"""A recording: its frames and cameras, with images and depth maps read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.camera import Camera


class FrameError(SimSyncError):
    """One frame is missing or unusable; the rest of the recording may be fine."""


@dataclass(frozen=True)
class Frame:
    """One image of a recording.

    Attributes:
        name: the path relative to `Recording.image_root`, or "frame_000012" in a video.
        timestamp: the input's own time, else the file's stem, else `index`.
        camera: the camera of the upright image; None if the image is unusable.
        path: the image file; None in a video.
        rotated: whether the file's stored pixels are turned to make the upright image.
        problem: why the frame is already known to be unusable.
        index: the position in the whole input, before frames were selected.
        camera_origin: whether the camera was given, rests on EXIF's focal length, or is a guess.
        quarter_turns: how often the given calibration was turned clockwise to fit the image.
    """

    name: str
    timestamp: float
    camera: Camera | None = None
    path: Path | None = None
    rotated: bool = False
    problem: str | None = None
    index: int = 0
    camera_origin: Literal["given", "exif", "guess"] = "given"
    quarter_turns: int = 0


@dataclass(frozen=True)
class Recording:
    """The selected frames of an input. Thread-safe and picklable; it keeps no pixels.

    Attributes:
        source: the folder or video that was opened; None for images that came as a tensor.
        image_root: the folder that the frames' names are relative to; None for a video.
        notices: what was assumed or left out, as sentences for a summary.
        total_frames: how many frames the input has, selected or not.
    """

    source: Path | None
    image_root: Path | None
    frames: Sequence[Frame] = field(repr=False)
    notices: Sequence[str]
    total_frames: int
    read_reference: Callable[[Sequence[Frame]], NDArray[np.float64]] | None = field(repr=False)
    read_image: Callable[[Frame], NDArray[np.uint8]] = field(repr=False)
    read_depth: Callable[[Frame], NDArray[np.float32]] | None = field(repr=False)
    read_mask: Callable[[Frame], NDArray[np.bool_] | None] | None = field(default=None, repr=False)

    @property
    def has_depth(self) -> bool:
        """Whether the frames come with depth maps."""
        return self.read_depth is not None

    @property
    def has_masks(self) -> bool:
        """Whether any frame comes with a mask or an alpha channel."""
        return self.read_mask is not None

    def image(self, i: int) -> NDArray[np.uint8]:
        """The upright RGB image [H, W, 3] of `frames[i]`, or a `FrameError`."""
        return self.read_image(self._usable(i))

    def depth(self, i: int) -> NDArray[np.float32]:
        """The upright depth map [h, w] of `frames[i]`, or a `FrameError`.

        Depth is in metres with 0 for holes; inverse depth is as stored, with NaN for holes.
        """
        if self.read_depth is None:
            raise SimSyncError(
                f"{self.source or 'The input'} has no depth maps. Give a folder of them as `depth`."
            )
        return self.read_depth(self._usable(i))

    def mask(self, i: int) -> NDArray[np.bool_] | None:
        """The upright mask [h, w] of `frames[i]`, None if it has none, or a `FrameError`.

        It has any resolution, and is False where nothing may be used.
        """
        return None if self.read_mask is None else self.read_mask(self._usable(i))

    def reference_poses(self) -> NDArray[np.float64] | None:
        """The frames' reference poses [N, 4, 4], camera to world, NaN where there is none."""
        return None if self.read_reference is None else self.read_reference(self.frames)

    def _usable(self, i: int) -> Frame:
        frame = self.frames[i]
        if frame.problem is not None:
            raise FrameError(frame.problem)
        return frame
