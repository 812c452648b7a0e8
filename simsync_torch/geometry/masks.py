"""Masks: maps that cover an image at any resolution, and are 0 where nothing may be used."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, interpolate


def resize_masks(masks: Tensor, size: tuple[int, ...]) -> Tensor:
    """[..., h, w] to bool [..., *size]. A cell is usable only if all that it covers is."""
    hidden = (~(masks > 0)).float().reshape(-1, 1, *masks.shape[-2:])
    if hidden.shape[-2:] != size:
        larger = size[0] >= hidden.shape[-2] and size[1] >= hidden.shape[-1]
        if larger:
            hidden = interpolate(hidden, size, mode="nearest-exact")
        else:
            hidden = adaptive_max_pool2d(hidden, [size[0], size[1]])
    return (hidden == 0).view(*masks.shape[:-2], *size)


def sample_masks(
    masks: Tensor, frames: Tensor, pixels: Tensor, image_size: tuple[int, int]
) -> Tensor:
    """[B, E, K] the nearest values of [B, N, h, w] masks at pixels of the [B, E] frames."""
    column, row = (
        ((position.nan_to_num() + 0.5) * (cells / extent)).clamp(0, cells - 1).long()
        for position, cells, extent in zip(
            pixels.detach().unbind(-1), masks.shape[:-3:-1], image_size, strict=True
        )
    )
    items = torch.arange(len(masks), device=masks.device)[:, None, None]
    return masks[items, frames[..., None], row, column]
