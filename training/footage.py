"""Recordings and rendered rooms, as sequences of pinhole views of one size."""

import warnings
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from simsync_torch.annotations import check_arguments
from simsync_torch.datasets.opening import open_recording, parse_frames
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.conventions import Convention
from simsync_torch.io.formats.bal import is_bal
from simsync_torch.scene.recording import FrameError
from simsync_torch.synthetic.room import RoomWalk
from simsync_training.calibration import calibrated
from simsync_training.tune.labels import Frame, Labelled
from simsync_training.views import Size, View, fit_view

ROOM_PREFIX = "room:"
ROOM_FRAMES = 48
ROOM_SIZE = (240, 320)


@dataclass(frozen=True)
class Source:
    """An input with the options that `simsync run` would be given for it.

    Args:
        path: a TUM sequence, a folder of images or a video; or "room:SEED" for a rendered room.
        frames: "START:STOP:STEP", the part of it to use.
        intrinsics: "fx,fy,cx,cy" or a file, where the input does not give them. Without any,
            they are estimated from the images.
        depth: a folder of z-depth maps, in place of the input's own.
        depth_scale: their units per metre.
        own_depth: if false, the input's own depth maps are never read.
        masks: a folder of masks, or one for all frames, in place of the input's own.
        truth_convention: what the reference poses are, as for `simsync eval`. Without it, they
            must fit the images as camera to world in our axes.
    """

    path: str
    frames: str | None = None
    intrinsics: str | None = None
    depth: str | None = None
    depth_scale: float | None = None
    own_depth: bool = True
    masks: str | None = None
    truth_convention: str | None = None

    def __post_init__(self) -> None:
        check_arguments(Source, vars(self))
        vars(self).update({k: str(v) for k, v in vars(self).items() if isinstance(v, PathLike)})


class Footage(Protocol):
    """N frames, read one at a time."""

    name: str
    source: str  # as the user wrote it
    size: Size
    has_depth: bool
    timestamps: list[float]
    frame_names: list[str]
    poses: Tensor  # [N, 4, 4] camera to world, NaN where there is no reference
    convention: Convention | None  # that the reference was said to be in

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
        convention = Convention.parse(source.truth_convention)
        masks = None if source.masks is None else Path(source.masks).expanduser()
        recording = open_recording(
            path,
            intrinsics=source.intrinsics,
            frames=source.frames,
            depth=None if source.depth is None else Path(source.depth).expanduser(),
            depth_scale=source.depth_scale,
            own_depth=source.own_depth,
            masks=masks,
            guess_intrinsics=True,
        )
        for notice in recording.notices:
            rank_zero_info(notice)
        self._recording = recording = calibrated(recording, masks)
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
        self._labels: dict[int, Frame] = {}
        self.timestamps = [recording.frames[index].timestamp for index in indices]
        self.source = source.path
        self.frame_names = [recording.frames[index].name for index in indices]
        stored = torch.from_numpy(poses[list(indices)])
        self.poses = convention.convert(stored).where(stored.isfinite(), torch.nan)
        self.convention = None if source.truth_convention is None else convention

    def adopt(self, labelled: Labelled) -> None:
        """Take these labels for the depth. A frame that has none is one hole."""
        self._labels = {int(frame.file.stem): frame for frame in labelled.frames}
        self.has_depth = bool(self._labels)

    def view(self, index: int, size: Size) -> View:
        index, camera = self._usable[index]
        image = camera.undistort_map(self._recording.image(index), nearest=False)
        depth = weights = None
        if index in self._labels:
            maps = self._labels[index].read()[1].numpy()
            depth, weights = (camera.undistort_map(each, nearest=True) for each in maps)
        elif self._recording.has_depth:
            try:
                depth = camera.undistort_map(self._recording.depth(index), nearest=True)
            except FrameError as error:
                message = f"{error} The frame is used without depth."
                warnings.warn(message, SimSyncWarning, stacklevel=2)
        if (mask := self._recording.mask(index)) is not None:
            mask = camera.undistort_map(mask.astype(np.uint8), nearest=True) > 0
        view = fit_view(image, depth, camera.matrix, size, mask)
        if weights is None:
            return view
        return replace(view, depth_weights=fit_view(image, weights, camera.matrix, size).depth)


class RenderedFootage:
    """A walk through the rendered room of a seed."""

    convention: Convention | None = None

    def __init__(self, source: Source) -> None:
        seed = source.path.removeprefix(ROOM_PREFIX)
        if not seed.isdecimal() or source != Source(
            source.path, source.frames, own_depth=source.own_depth
        ):
            raise SimSyncError(
                f"{source.path} is not a rendered room. Write room:SEED with a whole number, and "
                "with no options but frames and own_depth."
            )
        frames = slice(None) if source.frames is None else parse_frames(source.frames)
        self._seed, self._length = int(seed), max(ROOM_FRAMES, frames.stop or 0)
        self._indices = list(range(self._length)[frames])
        if not self._indices:
            raise SimSyncError(f"frames {source.frames} selects none of {source.path}. Widen it.")
        self._walks: dict[Size, RoomWalk] = {}
        self.name, self.size, self.has_depth = f"room{seed}", ROOM_SIZE, source.own_depth
        self.timestamps = [float(index) for index in self._indices]
        self.source, self.frame_names = source.path, list(map(str, self._indices))
        self.poses = self._walk(ROOM_SIZE).poses[self._indices].double()

    def view(self, index: int, size: Size) -> View:
        walk = self._walk(size)
        image, depth = walk[self._indices[index]]
        return View(image, depth * self.has_depth, walk.intrinsics)

    def _walk(self, size: Size) -> RoomWalk:
        if size not in self._walks:
            self._walks[size] = RoomWalk(self._length, size=size, seed=self._seed)
        return self._walks[size]
