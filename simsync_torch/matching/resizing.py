"""Moving images and keypoints between the original size and a working size."""

import torch
from torch import Tensor
from torch.nn import functional as F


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
