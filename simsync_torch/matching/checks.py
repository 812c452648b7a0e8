"""Checks of what callers and their own matchers pass in."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.matching.descriptors import Indices


def check_fraction(name: str, value: float) -> float:
    """Return `value` as a float, if it lies in (0, 1]."""
    given: object = value
    if not isinstance(given, Real) or not 0 < value <= 1:
        raise SimSyncError(f"{name} is {value!r}. Pass a number above 0 and at most 1.")
    return float(value)


def check_image(image: Tensor) -> None:
    """Refuse anything but one RGB image [3, H, W], uint8 or float in [0, 1]."""
    if not isinstance(image, Tensor):
        raise SimSyncError(f"image is a {type(image).__name__}. Pass a tensor [3, H, W].")
    if image.ndim != 3 or image.shape[0] != 3 or image.numel() == 0:
        raise SimSyncError(
            f"image has shape {list(image.shape)}. Pass an RGB image, channels first: [3, H, W]."
        )
    if image.dtype == torch.uint8:
        return
    if not image.is_floating_point():
        raise SimSyncError(f"image has dtype {image.dtype}. Pass uint8, or floats in [0, 1].")
    low, high = torch.stack(image.detach().aminmax()).tolist()
    # The slack admits the overshoot of bicubic resizing and of added noise. NaN fails the test.
    if not (low >= -0.5 and high <= 1.5):
        raise SimSyncError(
            f"image has values from {low:g} to {high:g}, but floats must lie in [0, 1]. "
            "Divide by 255, or undo the normalisation."
        )


def check_images(images: Tensor, num_frames: int | Sequence[int] | Tensor | None) -> list[int]:
    """Refuse anything but [..., N, 3, H, W], and return the length of each clip."""
    if not isinstance(images, Tensor):
        raise SimSyncError(f"images is a {type(images).__name__}. Pass a tensor [N, 3, H, W].")
    if images.ndim not in (4, 5) or images.shape[-3] != 3 or images.numel() == 0:
        raise SimSyncError(
            f"images has shape {list(images.shape)}. "
            "Pass RGB frames, channels first: [N, 3, H, W] or [B, N, 3, H, W]."
        )
    clips, length = len(images) if images.ndim == 5 else 1, images.shape[-4]
    if not isinstance(num_frames, np.ndarray):
        check_argument("num_frames", num_frames, int | Sequence[int | Tensor] | Tensor | None)
    given = length if num_frames is None else num_frames
    lengths = np.asarray(given.tolist() if isinstance(given, Tensor) else given)
    if (
        lengths.dtype.kind not in "iu"
        or lengths.shape not in ((), (clips,))
        or not ((lengths >= 1) & (lengths <= length)).all()
    ):
        raise SimSyncError(
            f"num_frames is {lengths.tolist()} for images of shape {list(images.shape)}. "
            f"Pass a whole number from 1 to {length}, or one for each clip."
        )
    return np.broadcast_to(lengths, clips).tolist()


def check_masks(masks: Tensor, frames: tuple[int, ...]) -> Tensor:
    """[B, N, h, w] from masks [*frames, h, w] or [*frames, 1, h, w], or one [h, w] for all."""
    if not isinstance(masks, Tensor):
        raise SimSyncError(f"masks is a {type(masks).__name__}. Pass a tensor [..., N, h, w].")
    if masks.ndim == len(frames) + 3 and masks.shape[-3] == 1:
        masks = masks.squeeze(-3)
    if masks.ndim < 2 or masks.shape[:-2] not in ((), frames) or masks.numel() == 0:
        raise SimSyncError(
            f"masks has shape {list(masks.shape)}, but must be [{', '.join(map(str, frames))}, h, "
            "w]: one for each image, 0 where nothing may be used."
        )
    masks = masks.expand(*frames, *masks.shape[-2:])
    return masks if len(frames) == 2 else masks[None]


def check_matches(matches: Any, count_a: int, count_b: int) -> Indices:
    """Return what a matcher's `match` gave as an array, if it indexes the two frames' keypoints."""
    array = np.asarray(matches.detach().cpu() if isinstance(matches, Tensor) else matches)
    if array.size == 0:
        return np.empty((0, 2), np.int64)
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iu":
        raise SimSyncError(
            f"The matcher's match returned {array.dtype} of shape {list(array.shape)}. "
            "Return integer indices of shape [M, 2]."
        )
    if array.min() < 0 or (array >= (count_a, count_b)).any():
        raise SimSyncError(
            f"The matcher's match returned an index outside the frames' {count_a} and {count_b} "
            "keypoints. Leave unmatched keypoints out."
        )
    return array.astype(np.int64)
