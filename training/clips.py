"""Short runs of frames, with their matches and references, and batches of them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from simsync_torch.errors import SimSyncWarning
from simsync_torch.matching.matches import Matches
from simsync_torch.record import Record
from simsync_torch.scene.recording import FrameError
from simsync_training.footage import Footage
from simsync_training.match_cache import MatchCache
from simsync_training.recent import Recent
from simsync_training.views import Size, View


class Window(NamedTuple):
    """Where a clip lies in the footage."""

    footage: int
    frames: range
    mirrored: bool = False


class Origin(NamedTuple):
    """What a clip was cut from."""

    source: str
    frame_names: list[str]


@dataclass(frozen=True)
class Clip:
    """N frames of one piece of footage."""

    name: str
    timestamps: list[float]
    views: list[View]
    true_poses: Tensor  # [N, 4, 4]
    matches: Matches
    origin: Origin | None = None

    def mirrored(self) -> "Clip":
        """The clip of the world reflected in the plane x = 0."""
        reflection = self.true_poses.new_tensor([-1, 1, 1, 1])
        last_column = reflection.new_tensor([self.views[0].image.shape[-1] - 1, 0])
        i, j = (
            last_column + reflection[:2] * pixels
            for pixels in (self.matches.keypoints_i, self.matches.keypoints_j)
        )
        return replace(
            self,
            views=[view.mirrored() for view in self.views],
            true_poses=reflection[:, None] * self.true_poses * reflection,
            matches=replace(self.matches, keypoints_i=i, keypoints_j=j),
        )


@dataclass(frozen=True)
class Batch(Record):
    """B clips, each padded to N frames by repeating its last."""

    names: list[str]
    timestamps: list[list[float]]  # without the padding
    digests: list[list[str]]  # of the images, with the padding
    images: Tensor  # [B, N, 3, H, W] uint8
    intrinsics: Tensor  # [B, N, 3, 3]
    true_depth: Tensor  # [B, N, H, W], 0 where there is none
    true_poses: Tensor  # [B, N, 4, 4], NaN where there is none
    num_frames: Tensor  # [B]
    matches: Matches
    masks: Tensor | None = None  # [B, N, H, W] bool
    origins: list[Origin | None] | None = None
    depth_weights: Tensor | None = None  # [B, N, H, W] the confidence of dense labels, else 1

    @staticmethod
    def collate(clips: Sequence[Clip]) -> "Batch":
        """Stack clips of any lengths."""
        lengths = [len(clip.views) for clip in clips]
        shape = len(clips), max(lengths)
        views = [clip.views[min(n, len(clip.views) - 1)] for clip in clips for n in range(shape[1])]
        poses = [clip.true_poses for clip in clips]
        masks = None
        if any(view.mask is not None for view in views):
            everywhere = torch.ones_like(views[0].depth, dtype=torch.bool)
            masks = torch.stack([everywhere if view.mask is None else view.mask for view in views])
        weights = None
        if any(view.depth_weights is not None for view in views):
            ones = torch.ones_like(views[0].depth)
            each = [ones if view.depth_weights is None else view.depth_weights for view in views]
            weights = torch.stack(each).unflatten(0, shape)
        digests = [view.digest for view in views]
        return Batch(
            names=[clip.name for clip in clips],
            timestamps=[clip.timestamps for clip in clips],
            digests=[digests[n : n + shape[1]] for n in range(0, len(views), shape[1])],
            images=torch.stack([view.image for view in views]).unflatten(0, shape),
            intrinsics=torch.stack([view.intrinsics for view in views]).unflatten(0, shape),
            true_depth=torch.stack([view.depth for view in views]).unflatten(0, shape),
            true_poses=pad_sequence(poses, batch_first=True, padding_value=torch.nan),
            num_frames=torch.tensor(lengths, device="cpu"),
            matches=Matches.stack([clip.matches for clip in clips]),
            masks=None if masks is None else masks.unflatten(0, shape),
            origins=[clip.origin for clip in clips],
            depth_weights=weights,
        )

    @property
    def present(self) -> Tensor:
        """[B, N], false for padding."""
        frames = torch.arange(self.images.shape[1], device=self.images.device)
        return frames < self.num_frames[:, None]


def sliding_windows(num_frames: int, length: int, steps: Sequence[int]) -> list[range]:
    """Every run of `length` frames at each step; or, if none fits, the longest at the least."""
    runs = [
        range(start, start + length * step, step)
        for step in steps
        for start in range(num_frames - (length - 1) * step)
    ]
    return list(dict.fromkeys(runs)) or [range(0, num_frames, min(steps))]


def tiling_windows(num_frames: int, length: int, step: int) -> list[range]:
    """Runs of `length` frames that cover each `step`th frame.

    Each starts on the last frame of the one before, so that no motion falls between two runs.
    """
    frames = range(0, num_frames, step)
    shared = min(1, length - 1)
    starts = range(0, max(1, len(frames) - shared), length - shared)
    return [frames[start : start + length] for start in starts]


class ClipDataset(Dataset[Clip]):
    """The clips at given windows. Frames that turn out to be unreadable are left out of them.

    Args:
        places: the number in the name of each piece's clips. By default its index.
    """

    def __init__(
        self,
        footage: Sequence[Footage],
        windows: Sequence[Window],
        *,
        size: Size,
        matches: MatchCache,
        max_gap: int,
        cached_frames: int,
        augment: Callable[[Clip], Clip] | None = None,
        places: Sequence[int] | None = None,
    ) -> None:
        self._places = places or range(len(footage))
        self.footage, self.windows = footage, windows
        self._size, self._matches, self._max_gap = size, matches, max_gap
        self._views: Recent[View | None] = Recent(cached_frames)
        self._augment = augment

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, index: int) -> Clip:
        number, frames, mirrored = self.windows[index]
        # Matches are those of the plain frames, and follow them through every change.
        clip = self.clip(number, frames)
        clip = clip.mirrored() if mirrored else clip
        return clip if self._augment is None else self._augment(clip)

    def clip(self, number: int, frames: Sequence[int]) -> Clip:
        """These frames of one piece of footage, as they are."""
        footage = self.footage[number]
        found = {
            frame: view
            for frame in frames
            if (view := self._views.get((number, frame), partial(self._read, footage, frame)))
        }
        name = f"{self._places[number]:03d}_{footage.name}_{frames[0]:06d}"
        if not found:
            origin = Origin(footage.source, [footage.frame_names[frames[0]]])
            return replace(self._blank(name, footage.timestamps[frames[0]]), origin=origin)
        views, poses = list(found.values()), footage.poses[list(found)]
        # Centred while still in float64: a reference may lie far from its origin.
        poses[:, :3, 3] -= poses[:, :3, 3].nanmean(0)
        timestamps = [footage.timestamps[frame] for frame in found]
        origin = Origin(footage.source, [footage.frame_names[frame] for frame in found])
        matches = self._matches.clip(views, self._max_gap)
        return Clip(name, timestamps, views, poses.float(), matches, origin)

    def _read(self, footage: Footage, frame: int) -> View | None:
        try:
            return footage.view(frame, self._size)
        except FrameError as error:
            warnings.warn(f"{error} The frame is left out.", SimSyncWarning, stacklevel=2)
            return None

    def _blank(self, name: str, timestamp: float) -> Clip:
        """One masked frame without references. Dropping the clip would put ranks out of step."""
        depth = torch.zeros(self._size, device="cpu")
        view = View(depth.byte().repeat(3, 1, 1), depth, torch.eye(3, device="cpu"), depth.bool())
        poses = depth.new_full((1, 4, 4), torch.nan)
        return Clip(name, [timestamp], [view], poses, self._matches.clip([view], self._max_gap))
