"""Signs, before any solve, that a batch's cameras or depth are not what they should be."""

import torch
from torch import Tensor

LEAST_FOCAL_LENGTH = 0.1  # of the longer side: a field of view of 157°


def short_focal_length(intrinsics: Tensor, image_size: Tensor) -> Tensor:
    """[B] from [B, N, 3, 3] and [B, N, 2]: some focal length is too short to be in pixels."""
    focal = intrinsics.diagonal(dim1=-2, dim2=-1)[..., :2].amin(-1)
    return (focal < LEAST_FOCAL_LENGTH * image_size.amax(-1)).any(1)


def off_centre(intrinsics: Tensor, image_size: Tensor) -> Tensor:
    """[B] the principal point's mean distance from the centre, as a share of the side.

    It is that along the axis where it is less: resizing moves it along both.
    """
    return ((intrinsics[..., :2, 2] + 0.5) / image_size - 0.5).abs().amin(-1).mean(1)


def is_flat(maps: Tensor) -> Tensor:
    """[...] for [..., h, w] depth: the map is constant, or all holes."""
    maps = maps.detach().nan_to_num(0, 0, 0).flatten(-2)
    nearest = maps.where(maps > 0, torch.inf).amin(-1)
    return maps.amax(-1) <= nearest * (1 + 1e-5)
