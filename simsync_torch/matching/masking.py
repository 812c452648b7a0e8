"""Finding features only where a mask allows."""

from collections.abc import Callable

import cv2
import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.descriptors import as_floats
from simsync_torch.matching.features import Features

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
