"""Moving images and keypoints between the original size and a working size."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from simsync_torch.matching.checks import check_image
from simsync_torch.matching.features import Features

SMALLEST_SIDE = 32  # DISK halves the image four times, and normalises over what is left


def fit_within(size: tuple[int, int], longest: int) -> tuple[int, int]:
    """Shrink (height, width) until neither exceeds `longest`."""
    factor = min(1.0, longest / max(size))
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))


def resize_image(image: Tensor, size: tuple[int, int]) -> Tensor:
    """Turn [3, H, W], uint8 or float, into [1, 3, h, w] float32 in [0, 1]."""
    batch = image.detach()[None].float() / (255 if image.dtype == torch.uint8 else 1)
    if batch.shape[-2:] != size:
        batch = F.interpolate(batch, size, mode="bilinear", antialias=True)
    return batch.clamp(0, 1)


def rescale_pixels(pixels: Tensor, source: tuple[int, int], target: tuple[int, int]) -> Tensor:
    """Move [K, 2] pixels between two sizes (height, width) of one image: (x + ½) W′/W − ½."""
    factor = pixels.new_tensor([target[1] / source[1], target[0] / source[0]])
    return (pixels + 0.5) * factor - 0.5


def detect_resized(
    detect: Callable[[Tensor], tuple[Tensor, Tensor]],
    image: Tensor,
    max_size: int,
    device: torch.device | None,
) -> Features:
    """The features of an image, by a detector from [1, 3, h, w] to keypoints and descriptors."""
    check_image(image)
    image = image.to(device or image.device)
    size = image.shape[1], image.shape[2]
    small = fit_within(size, max_size)
    if min(small) < SMALLEST_SIDE:
        nothing = image.new_zeros(0, 128, dtype=torch.float32)
        return Features(nothing[:, :2], nothing, size)
    keypoints, descriptors = detect(resize_image(image, small))
    return Features(rescale_pixels(keypoints, small, size), descriptors, size)
