"""transformers' image processors for depth, batched and differentiable."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.linalg.precision import full_precision

_MODES = {2: "bilinear", 3: "bicubic"}  # by Pillow's numbers, which the configs use


@dataclass(frozen=True)
class Preprocessing:
    """How images in [0, 1] become a network's input, and its output a map of the images.

    Attributes:
        size: the height and width to resize to, or None to leave the images as they are.
        keep_aspect_ratio: meet only the one of those two that needs the lesser change.
        multiple_of: each resized side is rounded to a multiple of this.
        mode: the interpolation.
        align_corners: resize corner to corner without antialiasing, as ZoeDepth does.
        mean, std: per channel, for values in [0, 1].
        mirror_border: ZoeDepth's reflected border of 3 √(side / 2), added before resizing.
        pad_to_multiple_of: DPT's border of zeros, added last.
    """

    size: tuple[int, int] | None
    keep_aspect_ratio: bool
    multiple_of: float
    mode: str
    align_corners: bool
    mean: tuple[float, ...]
    std: tuple[float, ...]
    mirror_border: bool
    pad_to_multiple_of: int

    @classmethod
    def from_config(cls, config: dict[str, Any], model_type: str) -> "Preprocessing":
        """Read a preprocessor_config.json, with transformers' defaults for what it leaves out."""
        import transformers

        zoedepth = model_type == "zoedepth"
        name = "ZoeDepthImageProcessorPil" if zoedepth else "DPTImageProcessorPil"
        processor = getattr(transformers, name).from_dict(dict(config))
        if int(processor.resample) not in _MODES or getattr(processor, "do_center_crop", False):
            raise SimSyncError(
                "its preprocessor crops the image, or resamples it neither bilinearly nor "
                "bicubically; set `do_center_crop` to false and `resample` to 2 or 3"
            )
        white = 255 * (processor.rescale_factor if processor.do_rescale else 1)
        mean, std = (
            tuple((np.atleast_1d(values) / white).tolist())
            for values in (
                (processor.image_mean, processor.image_std) if processor.do_normalize else (0, 1)
            )
        )
        size = processor.size
        divisor = getattr(processor, "size_divisor", None) if processor.do_pad else None
        return cls(
            size=(int(size["height"]), int(size["width"])) if processor.do_resize else None,
            keep_aspect_ratio=bool(processor.keep_aspect_ratio),
            multiple_of=processor.ensure_multiple_of or 1,
            mode=_MODES[int(processor.resample)],
            align_corners=zoedepth,
            mean=mean,
            std=std,
            mirror_border=zoedepth and bool(processor.do_pad),
            pad_to_multiple_of=divisor or 1,
        )

    def prepare(self, images: Tensor) -> Tensor:
        """From [M, 3, H, W] in [0, 1] to the network's `pixel_values`."""
        if self.mirror_border:
            rows, columns = map(_mirror_border, images.shape[-2:])
            images = F.pad(images, (columns, columns, rows, rows), mode="reflect")
        if self.size is not None:
            images = F.interpolate(
                images,
                self._resized(*images.shape[-2:]),
                mode=self.mode,
                align_corners=self.align_corners,
                antialias=not self.align_corners,
            ).clamp(0, 1)
        mean, std = (images.new_tensor(values)[:, None, None] for values in (self.mean, self.std))
        rows, columns = (-side % self.pad_to_multiple_of for side in images.shape[-2:])
        border = columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
        return F.pad((images - mean) / std, border)

    def remove_border(self, maps: Tensor, height: int, width: int) -> Tensor:
        """Cut the network's [M, h, w] output down to what covers the original images."""
        if self.mirror_border:
            rows, columns = 2 * _mirror_border(height), 2 * _mirror_border(width)
        else:
            height, width = self._resized(height, width)
            rows, columns = -height % self.pad_to_multiple_of, -width % self.pad_to_multiple_of
        if rows == columns == 0:
            return maps
        # As two matrix products, since bicubic interpolation has no deterministic backward pass.
        down = _bicubic(maps.shape[1], height + rows, maps).narrow(1, rows // 2, height)
        across = _bicubic(maps.shape[2], width + columns, maps).narrow(1, columns // 2, width)
        with full_precision(maps.device):
            return down.mT @ maps @ across

    def _resized(self, height: int, width: int) -> tuple[int, int]:
        if self.size is None:
            return height, width
        down, across = self.size[0] / height, self.size[1] / width
        if self.keep_aspect_ratio:
            down = across = min(down, across, key=lambda factor: abs(1 - factor))
        rows, columns = (
            int(max(round(side / self.multiple_of), 1) * self.multiple_of)
            for side in (down * height, across * width)
        )
        return rows, columns


def _bicubic(length: int, resized: int, like: Tensor) -> Tensor:
    """[length, resized]: what each pixel of a row adds to each pixel of the resized row."""
    identity = torch.eye(length, dtype=like.dtype, device=like.device)
    return F.interpolate(identity[None, None], (length, resized), mode="bicubic")[0, 0]


def _mirror_border(side: int) -> int:
    return min(int(3 * math.sqrt(side / 2)), side - 1)
