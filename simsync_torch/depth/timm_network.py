"""A depth network on any timm encoder."""

import difflib
import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import timm
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.errors import SimSyncError, SimSyncWarning

DEFAULT_RESOLUTION = 224
STRIDE = 4
"""Pixels of the encoder's input to a pixel of the depth map."""
FINEST_STRIDE = 8
"""Finer features are left out: they would triple the head's cost, and show little but texture."""
LOG_DEPTH_LIMIT = 9.0
"""Depth stays within e^±9, so it is positive and finite even in half precision."""


class TimmDepth(nn.Module):
    """A timm encoder, convolutional or transformer, under a small head that predicts log depth.

    The encoder never leaves evaluation mode: the few, similar frames of a clip would ruin its
    BatchNorm statistics. Its weights train unless `network.encoder.requires_grad_(False)`.

    Args:
        name: a timm model, such as "resnet18.a1_in1k" or "vit_small_patch14_dinov2.lvd142m".
        pretrained: whether to download the encoder's weights. The head always starts untrained.
        resolution: the length to which the images' shorter side is resized. An encoder that
            takes only one size gets that size instead.
        width: the head's channels, a multiple of 8.
    """

    depth_kind: DepthKind = "relative"
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        name: str,
        *,
        pretrained: bool = True,
        resolution: int = DEFAULT_RESOLUTION,
        width: int = 48,
    ) -> None:
        super().__init__()
        if not isinstance(resolution, int) or resolution < 32:
            raise SimSyncError(f"resolution is {resolution!r}. Give 32 pixels or more.")
        self.name, self.resolution, self.width = name, resolution, width
        self.encoder, self.fixed_size = _create_encoder(name, pretrained)
        self.encoder.eval()

        strides, channels = (
            self.encoder.feature_info.reduction(),
            self.encoder.feature_info.channels(),
        )
        self.multiple = max(strides)
        self.levels = [level for level, stride in enumerate(strides) if stride >= FINEST_STRIDE]
        self.head = DepthHead([channels[level] for level in self.levels], width)
        for statistic in ("mean", "std"):
            values = self.head.log_depth.weight.new_tensor(self.encoder.pretrained_cfg[statistic])
            self.register_buffer(statistic, values[:, None, None])

    def forward(self, images: Tensor) -> Tensor:
        """Positive depth [M, h, w], up to scale, of RGB images [M, 3, H, W] in [0, 1] or uint8."""
        if not (self.training and torch.is_grad_enabled()) and self.head.is_untrained():
            warnings.warn(
                f"The depth head on timm:{self.name} is untrained, so its depth is nearly flat and "
                "poses from it are poor. Train it with simsync-train and use the checkpoint, or "
                "use an hf: network.",
                SimSyncWarning,
                stacklevel=2,
            )
        height, width = images.shape[-2:]
        return self.decode(self.encode(images), (height, width))

    def encode(self, images: Tensor) -> list[Tensor]:
        """The encoder's feature maps [M, C, h, w], finest first."""
        if images.ndim != 4 or images.shape[1] != 3 or 0 in images.shape:
            raise SimSyncError(
                f"images has shape {list(images.shape)}. A depth network takes [M, 3, H, W]."
            )
        images = images.float() if images.is_floating_point() else images / 255
        size = self._input_size(*images.shape[-2:])
        images = interpolate(images, size, mode="bilinear", antialias=True).to(self.mean.dtype)
        features = self.encoder((images - self.mean) / self.std)
        features = [features[level] for level in self.levels]
        if getattr(self.encoder, "output_fmt", None) == "NHWC":
            return [feature.permute(0, 3, 1, 2) for feature in features]
        return features

    def decode(self, features: Sequence[Tensor], image_size: tuple[int, int]) -> Tensor:
        """Depth [M, h, w] from what `encode` gave for images of this height and width."""
        height, width = self._input_size(*image_size)
        return self.head(features, (height // STRIDE, width // STRIDE))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.eval()
        return self

    def describe(self) -> dict[str, Any]:
        """Plain values from which `from_description` builds this architecture."""
        return {"name": self.name, "resolution": self.resolution, "width": self.width}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        """The described architecture with random weights. Nothing is downloaded."""
        return cls(**description, pretrained=False)

    def _input_size(self, height: int, width: int) -> tuple[int, int]:
        if self.fixed_size is not None:
            return self.fixed_size
        cells = self.resolution / min(height, width) / self.multiple
        rows, columns = (max(1, round(cells * side)) for side in (height, width))
        return rows * self.multiple, columns * self.multiple


class DepthHead(nn.Module):
    """Merges feature maps from coarse to fine, as a feature pyramid does, into depth."""

    def __init__(self, channels: Sequence[int], width: int) -> None:
        super().__init__()
        self.lateral = nn.ModuleList(_normalised_conv(count, width, 1) for count in channels)
        self.merge = nn.ModuleList(_normalised_conv(width, width, 3) for _ in channels)
        self.log_depth = nn.Conv2d(width, 1, 3, padding=1, padding_mode="replicate", bias=False)
        # Small, so that depth starts near 1 everywhere; not zero, so that gradients pass.
        nn.init.normal_(self.log_depth.weight, std=0.02 / math.sqrt(9 * width))

    def forward(self, features: Sequence[Tensor], size: tuple[int, int]) -> Tensor:
        """Depth [M, *size] from feature maps [M, C, h, w], finest first."""
        merged = gelu(self.merge[-1](self.lateral[-1](features[-1])))
        for level in reversed(range(len(features) - 1)):
            finer = self.lateral[level](features[level])
            coarser = interpolate(merged, finer.shape[-2:], mode="bilinear")
            merged = gelu(self.merge[level](finer + coarser))
        log_depth = self.log_depth(interpolate(merged, size, mode="bilinear"))[:, 0]
        log_depth = log_depth.to(torch.promote_types(log_depth.dtype, torch.float32))
        return (LOG_DEPTH_LIMIT * torch.tanh(log_depth / LOG_DEPTH_LIMIT)).exp()

    def is_untrained(self) -> bool:
        """Whether the last norm's bias, which any training moves, is still exactly zero."""
        return not self.get_parameter("merge.0.1.bias").any()


def _normalised_conv(inputs: int, outputs: int, kernel: int) -> nn.Sequential:
    # GroupNorm keeps a frame's depth independent of the other frames in its batch.
    conv = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(conv, nn.GroupNorm(outputs // 8, outputs))


def _create_encoder(name: str, pretrained: bool) -> tuple[Any, tuple[int, int] | None]:
    """The model's feature extractor, and its input size if it takes only one."""
    known = timm.list_models(include_tags=True) + timm.list_models()
    if name not in known:
        close = ", ".join(difflib.get_close_matches(name, known)) or "resnet18.a1_in1k"
        raise SimSyncError(
            f"timm has no model {name!r}. Try {close}; timm.list_pretrained() names them all."
        )

    def create(**options: Any) -> Any:
        return timm.create_model(name, pretrained=pretrained, features_only=True, **options)

    config = timm.get_pretrained_cfg(name)
    try:
        if config is None or not config.fixed_input_size:
            return create(), None
        try:
            return create(dynamic_img_size=True), None
        except TypeError:  # Only some transformers can resample their position embedding.
            return create(), config.input_size[1:]
    except Exception as error:  # timm, the hub and its HTTP client share no base class.
        raise SimSyncError(
            f"timm:{name} could not be built as a feature extractor"
            f"{' with pretrained weights' * pretrained}: {error}\n"
            "Check the connection to the Hugging Face Hub, choose another encoder, or give a "
            "checkpoint or depth maps instead."
        ) from error
