"""Which frames are held out, and what each step sees of the others."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.errors import SimSyncError
from simsync_training.augmentation import recolour_image
from simsync_training.tune.labels import Frame, Labelled

HELD_OUT_SHARE = 0.1
MOST_HELD_OUT = 100
"""Of all inputs together, so that scoring stays quick."""
GAP = 2
"""Frames this near a held-out one show nearly the same, and are not trained on either."""
COLOUR_JITTER, MIN_CROP = 0.3, 0.6


@dataclass(frozen=True)
class Batch:
    """M frames."""

    images: Tensor  # [M, 3, H, W] uint8
    depth: Tensor  # [M, h, w], 0 where there is no label
    weights: Tensor  # [M, h, w]
    metric: Tensor  # [M] whether the depth is in metres


def split(inputs: Sequence[Labelled]) -> tuple[list[Frame], list[Frame]]:
    """The frames to train on, and those to score: a stretch from the middle of each input."""
    training, held_out = [], []
    for each in inputs:
        frames = each.frames
        count = max(1, round(HELD_OUT_SHARE * len(frames))) if len(frames) > 2 else 0
        start, gap = (len(frames) - count) // 2, min(GAP, len(frames) // 10)
        held_out += frames[start : start + count]
        training += frames[: start - gap] + frames[start + count + gap :]
    if not held_out:
        raise SimSyncError(
            "No input has three frames with labels, which it takes to train and to test. Labels "
            "need a camera that moves, not only turns, and a scene with texture."
        )
    return training, held_out[:: -(-len(held_out) // MOST_HELD_OUT)]


class Sampler:
    """A step's batch depends only on its number, so a resumed run sees what it would have seen.

    Args:
        variants: each frame comes in only so many forms, whose features can be kept.
        crop: also enlarge windows. That hides the focal length, on which depth in metres rests.
    """

    def __init__(
        self, frames: Sequence[Frame], size: int, variants: int | None, crop: bool, seed: int = 0
    ) -> None:
        self._frames, self._size, self._variants, self._crop = frames, size, variants, crop
        self._seed, self._alike = seed, defaultdict(list)
        for number, frame in enumerate(frames):
            self._alike[frame.shape].append(number)

    def __call__(self, step: int, rank: int, device: torch.device) -> Batch:
        random = np.random.default_rng([step, rank, self._seed])
        alike = self._alike[self._frames[int(random.integers(len(self._frames)))].shape]
        numbers = random.choice(alike, self._size, replace=len(alike) < self._size).tolist()
        variants = random.integers(self._variants or 2**62, size=self._size).tolist()
        frames = [self._frames[number] for number in numbers]
        seen = map(self._varied, numbers, variants)
        return _stack(frames, list(seen), device)

    def _varied(self, number: int, variant: int) -> tuple[np.ndarray, Tensor]:
        """Odd variants are mirrored, and all but the first two are cropped and recoloured."""
        (image, maps), random = (
            self._frames[number].read(),
            np.random.default_rng([number, variant]),
        )
        if variant > 1 and self._crop:
            share = random.uniform(MIN_CROP, 1)
            image, maps = enlarge(image, maps, random.uniform(0, 1 - share, 2), share)
        if variant > 1:
            image = recolour_image(image, COLOUR_JITTER * random.uniform(-1, 1, 6))
        return (image[:, ::-1], maps.flip(-1)) if variant % 2 else (image, maps)


def plain(frame: Frame, device: torch.device) -> Batch:
    """One frame as it is."""
    return _stack([frame], [frame.read()], device)


def enlarge(
    image: np.ndarray, maps: Tensor, corner: np.ndarray, share: float
) -> tuple[np.ndarray, Tensor]:
    """The same window of an image [H, W, 3] and of maps [C, h, w], each at its former size.

    Args:
        corner: the window's top and left, as shares of the sides.
    """
    size = np.array(maps.shape[1:])
    (top, left), (height, width) = (corner * size).astype(int), (share * size).astype(int)
    window = maps[None, :, top : top + height, left : left + width]
    # The maps' cells fix the window. With pixel centres at integers, x comes from (x + ½) s − ½.
    scale = np.array([width, height]) / size[::-1]
    shift = np.array([left, top]) / size[::-1] * image.shape[1::-1] + (scale - 1) / 2
    flags, border = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
    warp = np.c_[np.diag(scale), shift]
    image = cv2.warpAffine(image, warp, image.shape[1::-1], flags=flags, borderMode=border)
    return image, interpolate(window, maps.shape[1:], mode="nearest-exact")[0]


def _stack(
    frames: Sequence[Frame],
    seen: Sequence[tuple[np.ndarray, Tensor]],
    device: torch.device,
) -> Batch:
    images = torch.from_numpy(np.stack([image for image, _ in seen])).to(device).permute(0, 3, 1, 2)
    depth, weights = torch.stack([maps for _, maps in seen]).to(device).unbind(1)
    metric = torch.tensor([frame.metric for frame in frames], device=device)
    return Batch(images.contiguous(), depth, weights, metric)
