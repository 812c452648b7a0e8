"""The small heads that turn an encoder's features into depth and confidence."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate

LOG_DEPTH_LIMIT = 9.0
"""Depth stays within e^±9, so it is positive and finite even in half precision."""


class DepthHead(nn.Module):
    """Merges feature maps from coarse to fine, as a feature pyramid does, into depth.

    Args:
        position: add to each level where in the image it is, which a convolution cannot see.
    """

    def __init__(self, channels: Sequence[int], width: int, position: bool = False) -> None:
        super().__init__()
        self.lateral = nn.ModuleList(normalised_conv(count, width, 1) for count in channels)
        self.merge = nn.ModuleList(normalised_conv(width, width, 3) for _ in channels)
        self.log_depth = nn.Conv2d(width, 1, 3, padding=1, padding_mode="replicate", bias=False)
        # Small, so that depth starts near 1 everywhere; not zero, so that gradients pass.
        nn.init.normal_(self.log_depth.weight, std=0.02 / math.sqrt(9 * width))
        if position:
            self.position = nn.Conv2d(2, width, 1)

    def forward(self, features: Sequence[Tensor], size: tuple[int, int]) -> Tensor:
        """Depth [M, *size] from feature maps [M, C, h, w], finest first."""
        merged = gelu(self.merge[-1](self._lateral(features, -1)))
        for level in reversed(range(len(features) - 1)):
            finer = self._lateral(features, level)
            coarser = interpolate(merged, finer.shape[-2:], mode="bilinear")
            merged = gelu(self.merge[level](finer + coarser))
        return positive_depth(self.log_depth(interpolate(merged, size, mode="bilinear"))[:, 0])

    def _lateral(self, features: Sequence[Tensor], level: int) -> Tensor:
        projected = self.lateral[level](features[level])
        if not hasattr(self, "position"):
            return projected
        return projected + self.position(coordinates(projected))

    def is_untrained(self) -> bool:
        """Whether the last norm's bias, which any training moves, is still exactly zero."""
        return not self.get_parameter("merge.0.1.bias").any()


class ConfidenceHead(DepthHead):
    """A second head, whose output is taken for a variance."""

    def forward(self, features: Sequence[Tensor], size: tuple[int, int]) -> Tensor:
        """Confidence [M, *size]. It is found at the features' resolution, at half the cost."""
        rows, columns = features[0].shape[-2:]
        variance = super().forward(features, (rows, columns))
        return 1 / interpolate(variance.log()[:, None], size, mode="bilinear")[:, 0].exp()


def positive_depth(log_depth: Tensor) -> Tensor:
    """Its exponential, in float32 at least, and within `LOG_DEPTH_LIMIT`."""
    log_depth = log_depth.to(torch.promote_types(log_depth.dtype, torch.float32))
    return (LOG_DEPTH_LIMIT * torch.tanh(log_depth / LOG_DEPTH_LIMIT)).exp()


def coordinates(maps: Tensor) -> Tensor:
    """[1, 2, h, w] from −2 to 2, for about unit variance. Left and right are alike."""
    rows, columns = (
        4 * (torch.arange(cells, device=maps.device) + 0.5) / cells - 2 for cells in maps.shape[-2:]
    )
    return torch.stack(torch.meshgrid(rows, columns.abs(), indexing="ij"))[None].to(maps.dtype)


def normalised_conv(inputs: int, outputs: int, kernel: int, dilation: int = 1) -> nn.Sequential:
    """With GroupNorm, which keeps a frame's depth independent of the others in its batch."""
    padding = dilation * (kernel // 2)
    conv = nn.Conv2d(inputs, outputs, kernel, padding=padding, dilation=dilation, bias=False)
    return nn.Sequential(conv, nn.GroupNorm(outputs // 8, outputs))
