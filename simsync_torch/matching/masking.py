"""Finding features only where a mask allows."""

from collections.abc import Callable

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.descriptors import as_floats
from simsync_torch.matching.features import Features

_BLACK = 10  # of 255, above the noise of compression
_MARGIN = 0.008  # of the diagonal. Nearer to a mask's edge, a feature may be the edge's own.


def detect_masked(detect: Callable[[Tensor], Features], image: Tensor, mask: Tensor) -> Features:
    """The features of an image [3, H, W] under a mask [h, w], whatever the masked pixels show.

    They are painted over first, so that they use up none of the detector's features.
    """
    height, width = image.shape[1:]
    usable = resize_masks(mask.to(image.device), (height, width))
    if usable.all():
        return detect(image)
    sparse, seen = image[:, ::4, ::4].float(), usable[::4, ::4]
    mean = sparse.where(seen, 0).sum((1, 2), keepdim=True) / seen.sum().clamp_min(1)
    features = detect(image.where(usable, mean.to(image.dtype)))
    clearance = cv2.distanceTransform(usable.byte().cpu().numpy(), cv2.DIST_L2, 3)
    column, row = as_floats(features.keypoints).round().clip(0, (width - 1, height - 1)).T
    kept = clearance[row.astype(int), column.astype(int)] > _MARGIN * np.hypot(height, width)
    return features.select(torch.from_numpy(kept))


def without_black_bars(image: NDArray[np.uint8], mask: Tensor | None) -> Tensor | None:
    """The mask of an image [H, W, 3], which also hides the black bars that pad it."""
    if (inside := inside_black_bars(image)) is None:
        return mask
    return inside if mask is None else inside & resize_masks(mask, inside.shape)


def inside_black_bars(image: NDArray[np.uint8]) -> Tensor | None:
    """[H, W] false on the black bars that pad an image [H, W, 3]; None if it has none.

    A bar ends in an edge along its whole length, which the dark side of a picture does not.
    """
    rims = image[0, ::8], image[-1, ::8], image[::8, 0], image[::8, -1]
    if all(np.median(rim.max(1)) > _BLACK for rim in rims):
        return None
    spans = []
    for lines in image[:, ::8].max(2), image[::8].max(2).T:
        lit = np.flatnonzero(np.percentile(lines, 98, axis=1) > _BLACK)
        if len(lit) < 8:
            return None
        before, after = _bar(lines, lit[0]), _bar(lines[::-1], len(lines) - 1 - lit[-1])
        spans.append(slice(before, len(lines) - after))
    inside = np.zeros(image.shape[:2], bool)
    inside[spans[0], spans[1]] = True
    return None if inside.all() else torch.from_numpy(inside)


def _bar(lines: NDArray[np.uint8], first_lit: int) -> int:
    """How many lines a bar takes, if one ends here. Compression smears its edge over a block."""
    if first_lit <= 2:
        return 0
    bright = np.median(lines[first_lit : first_lit + 8], axis=1) > 2 * _BLACK
    return first_lit + int(bright.argmax()) + 1 if bright.any() else 0
