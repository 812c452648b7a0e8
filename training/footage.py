"""Recordings and rendered rooms, as sequences of pinhole views of one size."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

import cv2
import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.datasets.opening import open_recording, parse_frames
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.io.formats.bal import is_bal
from simsync_torch.scene.recording import FrameError
from simsync_torch.synthetic.room import RoomWalk

ROOM_PREFIX = "room:"
ROOM_FRAMES = 48
ROOM_SIZE = (240, 320)

Size = tuple[int, int]
"""Height and width in pixels."""


@dataclass(frozen=True)
class Source:
    """An input with the options that `simsync run` would be given for it.

    Args:
        path: a TUM sequence, a folder of images or a video; or "room:SEED" for a rendered room.
        frames: "START:STOP:STEP", the part of it to use.
        intrinsics: "fx,fy,cx,cy" or a file, where the input does not give them.
        depth: a folder of z-depth maps, in place of the input's own.
        depth_scale: their units per metre.
        own_depth: if false, the input's own depth maps are never read.
    """

    path: str
    frames: str | None = None
    intrinsics: str | None = None
    depth: str | None = None
    depth_scale: float | None = None
    own_depth: bool = True


@dataclass(frozen=True)
class View:
    """One frame as a pinhole camera sees it."""

    image: Tensor  # [3, H, W] uint8
    depth: Tensor  # [H, W], 0 for holes
    intrinsics: Tensor  # [3, 3]

    @cached_property
    def digest(self) -> str:
        """Names the image by its content, for the caches."""
        pixels = self.image.numpy()
        return hashlib.sha256(str(pixels.shape).encode() + pixels.tobytes()).hexdigest()

    def mirrored(self) -> "View":
        """The view of the world reflected in the plane x = 0."""
        intrinsics = self.intrinsics.clone()
        intrinsics[0, 2] = self.image.shape[-1] - 1 - intrinsics[0, 2]
        return View(self.image.flip(-1), self.depth.flip(-1), intrinsics)


class Footage(Protocol):
    """N frames, read one at a time."""

    name: str
    size: Size
    has_depth: bool
    timestamps: list[float]
    poses: Tensor  # [N, 4, 4] camera to world, NaN where there is no reference

    def view(self, index: int, size: Size) -> View:
        """Raises `FrameError` if this one frame cannot be read."""
        ...


def open_footage(source: Source) -> Footage:
    """Open a source without reading its images."""
    return (
        RenderedFootage(source) if source.path.startswith(ROOM_PREFIX) else RecordedFootage(source)
    )


class RecordedFootage:
    """An input of `simsync run`, without the frames that are known to be unusable."""

    def __init__(self, source: Source) -> None:
        path = Path(source.path).expanduser()
        if is_bal(path):
            raise SimSyncError(
                f"{path} is a BAL file, which has no images for a depth network. Give a TUM "
                "sequence, a folder of images or a video."
            )
        self._recording = recording = open_recording(
            path,
            intrinsics=source.intrinsics,
            frames=source.frames,
            depth=None if source.depth is None else Path(source.depth).expanduser(),
            depth_scale=source.depth_scale,
            own_depth=source.own_depth,
        )
        for notice in recording.notices:
            rank_zero_info(notice)
        self._usable = [
            (index, frame.camera)
            for index, frame in enumerate(recording.frames)
            if frame.camera is not None and frame.problem is None
        ]
        if not self._usable:
            raise SimSyncError(f"{path} has no usable frame. `simsync run` reports why, for each.")
        if skipped := len(recording.frames) - len(self._usable):
            message = f"{path}: {skipped} unusable frames are left out. `simsync run` reports why."
            warnings.warn(message, SimSyncWarning, stacklevel=2)

        indices, cameras = zip(*self._usable, strict=True)
        poses = recording.reference_poses()
        if poses is None:
            poses = np.full((len(recording.frames), 4, 4), np.nan)
        self.name = path.stem if path.is_file() else path.resolve().name
        self.size = cameras[0].height, cameras[0].width
        self.has_depth = recording.has_depth
        self.timestamps = [recording.frames[index].timestamp for index in indices]
        self.poses = torch.from_numpy(poses[list(indices)])

    def view(self, index: int, size: Size) -> View:
        index, camera = self._usable[index]
        image = camera.undistort_map(self._recording.image(index), nearest=False)
        depth = None
        if self.has_depth:
            try:
                depth = camera.undistort_map(self._recording.depth(index), nearest=True)
            except FrameError as error:
                message = f"{error} The frame is used without depth."
                warnings.warn(message, SimSyncWarning, stacklevel=2)
        return fit_view(image, depth, camera.matrix, size)


class RenderedFootage:
    """A walk through the rendered room of a seed."""

    def __init__(self, source: Source) -> None:
        seed = source.path.removeprefix(ROOM_PREFIX)
        if not seed.isdecimal() or source.intrinsics or source.depth or source.depth_scale:
            raise SimSyncError(
                f"{source.path} is not a rendered room. Write room:SEED with a whole number, and "
                "without intrinsics, depth or depth_scale."
            )
        frames = slice(None) if source.frames is None else parse_frames(source.frames)
        self._seed, self._length = int(seed), max(ROOM_FRAMES, frames.stop or 0)
        self._indices = list(range(self._length)[frames])
        if not self._indices:
            raise SimSyncError(f"frames {source.frames} selects none of {source.path}. Widen it.")
        self._walks: dict[Size, RoomWalk] = {}
        self.name, self.size, self.has_depth = f"room{seed}", ROOM_SIZE, source.own_depth
        self.timestamps = [float(index) for index in self._indices]
        self.poses = self._walk(ROOM_SIZE).poses[self._indices].double()

    def view(self, index: int, size: Size) -> View:
        walk = self._walk(size)
        image, depth = walk[self._indices[index]]
        return View(image, depth * self.has_depth, walk.intrinsics)

    def _walk(self, size: Size) -> RoomWalk:
        if size not in self._walks:
            self._walks[size] = RoomWalk(self._length, size=size, seed=self._seed)
        return self._walks[size]


def fit_view(
    image: NDArray[np.uint8],
    depth: NDArray[np.float32] | None,
    intrinsics: NDArray[np.float64],
    size: Size,
) -> View:
    """Scale an image [H, W, 3] until it just covers `size`, and keep the middle.

    Cropping, unlike stretching, shows the network the shapes that it will meet at inference.
    `depth` covers the same field of view as the image, at any resolution.
    """
    original = np.array(image.shape[1::-1])
    wanted = np.array(size[::-1])
    scaled = np.rint(original * (wanted / original).max()).astype(int)
    left, top = corner = (scaled - wanted) // 2
    window = np.s_[top : top + size[0], left : left + size[1]]

    # With pixel centres at integers, x becomes (x + ½) · factor − ½ − corner.
    factors = scaled / original
    change = np.diag([*factors, 1.0])
    change[:2, 2] = (factors - 1) / 2 - corner

    smoothing = cv2.INTER_AREA if factors.min() < 1 else cv2.INTER_LINEAR
    colours = cv2.resize(image, scaled.tolist(), interpolation=smoothing)[window]
    if depth is None:
        z = np.zeros(size, np.float32)
    else:
        z = cv2.resize(depth, scaled.tolist(), interpolation=cv2.INTER_NEAREST_EXACT)[window]
    return View(
        torch.from_numpy(colours).permute(2, 0, 1).contiguous(),
        torch.from_numpy(z).contiguous(),
        torch.from_numpy(change @ intrinsics).float(),
    )
