"""One frame as a pinhole camera of a given size sees it."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.masks import resize_masks

Size = tuple[int, int]
"""Height and width in pixels."""


@dataclass(frozen=True)
class View:
    """One frame as a pinhole camera sees it."""

    image: Tensor  # [3, H, W] uint8
    depth: Tensor  # [H, W], 0 for holes
    intrinsics: Tensor  # [3, 3]
    mask: Tensor | None = None  # [H, W] bool, false where nothing may be used
    depth_weights: Tensor | None = None  # [H, W] in [0, 1], where the depth is our own label

    @cached_property
    def digest(self) -> str:
        """Names the image by its content, for the caches."""
        return _digest(self.image)

    @cached_property
    def masked_digest(self) -> str:
        """Names the image and its mask."""
        return self.digest if self.mask is None else self.digest + _digest(self.mask)

    def mirrored(self) -> "View":
        """The view of the world reflected in the plane x = 0."""
        intrinsics = self.intrinsics.clone()
        intrinsics[0, 2] = self.image.shape[-1] - 1 - intrinsics[0, 2]
        mask, weights = (x if x is None else x.flip(-1) for x in (self.mask, self.depth_weights))
        return View(self.image.flip(-1), self.depth.flip(-1), intrinsics, mask, weights)


def fit_view(
    image: NDArray[np.uint8],
    depth: NDArray[np.float32] | None,
    intrinsics: NDArray[np.float64],
    size: Size,
    mask: NDArray[np.bool_] | None = None,
) -> View:
    """Scale an image [H, W, 3] until it just covers `size`, and keep the middle.

    Cropping, unlike stretching, shows the network the shapes that it will meet at inference.
    `depth` and `mask` cover the same field of view as the image, at any resolution.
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
    usable = None
    if mask is not None:
        usable = resize_masks(torch.from_numpy(mask.copy()), (int(scaled[1]), int(scaled[0])))
        usable = usable[window].contiguous()
        z = np.where(usable.numpy(), z, np.float32(0))
    return View(
        torch.from_numpy(colours).permute(2, 0, 1).contiguous(),
        torch.from_numpy(z).contiguous(),
        torch.from_numpy(change @ intrinsics).float(),
        usable,
    )


def _digest(pixels: Tensor) -> str:
    return hashlib.sha256(str(tuple(pixels.shape)).encode() + pixels.numpy().tobytes()).hexdigest()
