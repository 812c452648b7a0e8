"""The small heads that turn an encoder's features into depth and confidence."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate

LOG_DEPTH_LIMIT = 9.0
"""Depth stays within e^±9, so it is positive and finite even in half precision."""
_POWER_GAIN = 20.0
"""Adam moves each weight at one rate, and this one must keep up with the hundreds of a layer."""


class DepthHead(nn.Module):
    """Merges feature maps from coarse to fine, as a feature pyramid does, into depth.

    Args:
        position: add to each level where in the image it is, which a convolution cannot see.
    """

    def __init__(self, channels: Sequence[int], width: int, position: bool = False) -> None:
        super().__init__()
        self.lateral = nn.ModuleList(_normalised_conv(count, width, 1) for count in channels)
        self.merge = nn.ModuleList(_normalised_conv(width, width, 3) for _ in channels)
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
        log_depth = self.log_depth(interpolate(merged, size, mode="bilinear"))[:, 0]
        log_depth = log_depth.to(torch.promote_types(log_depth.dtype, torch.float32))
        return (LOG_DEPTH_LIMIT * torch.tanh(log_depth / LOG_DEPTH_LIMIT)).exp()

    def _lateral(self, features: Sequence[Tensor], level: int) -> Tensor:
        projected = self.lateral[level](features[level])
        if not hasattr(self, "position"):
            return projected
        # From −2 to 2, for about unit variance. Left and right are alike, as in a mirror.
        rows, columns = (
            4 * (torch.arange(cells, device=projected.device) + 0.5) / cells - 2
            for cells in projected.shape[-2:]
        )
        grid = torch.stack(torch.meshgrid(rows, columns.abs(), indexing="ij"))
        return projected + self.position(grid[None].to(projected.dtype))

    def is_untrained(self) -> bool:
        """Whether the last norm's bias, which any training moves, is still exactly zero."""
        return not self.get_parameter("merge.0.1.bias").any()


class ConfidenceHead(nn.Module):
    """1 / (v zᵖ), for a variance v that a second `DepthHead` predicts and a learnt power p.

    Features alone would have to learn for each scene that far points are the uncertain ones.
    """

    def __init__(self, channels: Sequence[int], width: int, position: bool = False) -> None:
        super().__init__()
        self.variance = DepthHead(channels, width, position)
        self.power = nn.Parameter(torch.zeros(()))

    def forward(self, features: Sequence[Tensor], depth: Tensor) -> Tensor:
        """Confidence [M, h, w] in depth [M, h, w], which is of the order of 1."""
        # At the features' resolution, which halves the cost.
        coarse = self.variance(features, features[0].shape[-2:]).log()
        log_variance = interpolate(coarse[:, None], depth.shape[-2:], mode="bilinear")[:, 0]
        log_depth = depth.detach().log().nan_to_num().clamp(-LOG_DEPTH_LIMIT, LOG_DEPTH_LIMIT)
        return (-log_variance - _POWER_GAIN * self.power * log_depth).exp()


def _normalised_conv(inputs: int, outputs: int, kernel: int) -> nn.Sequential:
    # GroupNorm keeps a frame's depth independent of the other frames in its batch.
    conv = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(conv, nn.GroupNorm(outputs // 8, outputs))
