"""The decoder that gives sharp depth: a U-Net's way up, with skips from the encoder and the image.

A transformer's tokens say what is where to within 14 pixels, and a CNN's deep features to within
32. A small stem on the image itself supplies the edges.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate

from simsync_torch.depth.head import coordinates, normalised_conv, positive_depth

STEM_WIDTHS = {2: 16, 4: 32, 8: 48}
"""By stride. The channels halve as the pixels grow fourfold, so all stages cost about the same."""
WIDTH = 64


class Decoder(nn.Module):
    """From an image and an encoder's feature maps to depth at half the image's size.

    Args:
        channels, strides: of the encoder's levels, finest first.
        position: tell the coarsest stage where in the image each cell is.
    """

    def __init__(self, channels: Sequence[int], strides: Sequence[int], position: bool) -> None:
        super().__init__()
        widths = list(STEM_WIDTHS.values())
        self.stem = nn.ModuleList(map(_halving, [3, *widths], widths))
        self.strides = [*STEM_WIDTHS, *strides]
        self.order = sorted(set(self.strides), reverse=True)
        width = {stride: WIDTH if stride >= 8 else 8 * stride for stride in self.order}
        self.lateral = nn.ModuleList(
            normalised_conv(count, width[stride], 1)
            for count, stride in zip([*widths, *channels], self.strides, strict=True)
        )
        stages = list(width.values())
        self.narrow = nn.ModuleList(map(nn.Conv2d, stages, stages[1:], [1] * len(stages)))
        self.blocks = nn.ModuleList(map(_Residual, stages))
        self.context = _Residual(stages[0], dilation=2)
        self.log_depth = nn.Conv2d(stages[-1], 1, 3, padding=1, padding_mode="replicate")
        # Small, so that depth starts near 1 everywhere; not zero, so that gradients pass.
        nn.init.normal_(self.log_depth.weight, std=0.01 / math.sqrt(9 * stages[-1]))
        nn.init.zeros_(self.get_parameter("log_depth.bias"))
        if position:
            self.position = nn.Conv2d(2, stages[0], 1)

    def forward(self, image: Tensor, features: Sequence[Tensor]) -> Tensor:
        """Depth [M, H/2, W/2] from a normalised image [M, 3, H, W] and its [M, C, h, w]."""
        skips = []
        for halve in self.stem:
            skips.append(image := halve(image))
        sources = list(zip(self.strides, self.lateral, [*skips, *features], strict=True))

        def skip(stride: int) -> Tensor:
            first, *others = (project(maps) for at, project, maps in sources if at == stride)
            return sum(others, first) / math.sqrt(1 + len(others))

        merged = skip(self.order[0])
        if hasattr(self, "position"):
            merged = merged + self.position(coordinates(merged))
        merged = self.context(self.blocks[0](merged))
        for stride, narrow, block in zip(self.order[1:], self.narrow, self.blocks[1:], strict=True):
            finer = skip(stride)
            merged = block(finer + interpolate(narrow(merged), finer.shape[-2:], mode="bilinear"))
        return positive_depth(self.log_depth(gelu(merged))[:, 0])

    def is_untrained(self) -> bool:
        """Whether the last norm's bias, which any training moves, is still exactly zero."""
        return not self.get_parameter(f"blocks.{len(self.blocks) - 1}.second.1.bias").any()


class _Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.first = normalised_conv(width, width, 3, dilation=dilation)
        self.second = normalised_conv(width, width, 3, dilation=dilation)
        torch.nn.init.constant_(self.get_parameter("second.1.weight"), 0.3)

    def forward(self, maps: Tensor) -> Tensor:
        return maps + self.second(gelu(self.first(maps)))


def _halving(inputs: int, outputs: int) -> nn.Module:
    # An even kernel keeps the cells' centres where bilinear resizing takes them to be.
    conv = nn.Conv2d(inputs, outputs, 4, stride=2, padding=1, bias=False)
    return nn.Sequential(conv, nn.GroupNorm(outputs // 8, outputs), nn.GELU())
