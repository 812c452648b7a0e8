"""A depth network on any timm encoder."""

import difflib
import warnings
from collections.abc import Sequence
from typing import Any, Self

import timm
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from simsync_torch.depth.head import ConfidenceHead, DepthHead
from simsync_torch.depth.kinds import DepthKind, check_kind
from simsync_torch.errors import SimSyncError, SimSyncWarning

DEFAULT_RESOLUTION = 224
STRIDE = 4
"""Pixels of the encoder's input to a pixel of the depth map."""
FINEST_STRIDE = 8
"""Finer features are left out: they would triple the head's cost, and show little but texture."""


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
        position: tell the head where in the image each pixel is.

    Attributes:
        depth_kind: "metric" once it is trained in metres.
        unit: the depth at which the untrained head starts.
        pretrained: false if the encoder was drawn at random, and not read from anywhere.
    """

    depth_kind: DepthKind = "relative"
    unit: float = 1.0
    position: bool = False
    pretrained: bool = True
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        name: str,
        *,
        pretrained: bool = True,
        resolution: int = DEFAULT_RESOLUTION,
        width: int = 48,
        position: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(resolution, int) or resolution < 32:
            raise SimSyncError(f"resolution is {resolution!r}. Give 32 pixels or more.")
        self.position, self.pretrained = position, pretrained
        self.name, self.resolution, self.width = name, resolution, width
        self.encoder, self.fixed_size = _create_encoder(name, pretrained)
        self.encoder.eval()

        strides = self.encoder.feature_info.reduction()
        self.multiple = max(strides)
        self.levels = [level for level, stride in enumerate(strides) if stride >= FINEST_STRIDE]
        self.head = DepthHead(self._channels(), width, position)
        for statistic in ("mean", "std"):
            values = self.head.log_depth.weight.new_tensor(self.encoder.pretrained_cfg[statistic])
            self.register_buffer(statistic, values[:, None, None])

    def forward(self, images: Tensor) -> Tensor | dict[str, Tensor]:
        """Positive depth [M, h, w] of RGB images [M, 3, H, W] in [0, 1] or uint8.

        With a confidence head, a dict of that as "depth" and of its "confidence".
        """
        inferring = not (self.training and torch.is_grad_enabled())
        # A graph cannot branch on the weights' values.
        if inferring and not _is_traced() and self.head.is_untrained():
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
        if images.ndim != 4 or not (_is_traced() or (images.shape[1] == 3 and images.numel())):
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

    def decode(
        self, features: Sequence[Tensor], image_size: tuple[int, int]
    ) -> Tensor | dict[str, Tensor]:
        """What `forward` returns, from what `encode` gave for images of this height and width."""
        height, width = self._input_size(*image_size)
        size = height // STRIDE, width // STRIDE
        depth = self.unit * self.head(features, size)
        if not hasattr(self, "confidence_head"):
            return depth
        return {"depth": depth, "confidence": self.confidence_head(features, size)}

    def add_confidence(self) -> None:
        """Add a head for confidence, on the same features."""
        self.confidence_head = ConfidenceHead(self._channels(), self.width, self.position).to(
            self.mean
        )

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.eval()
        return self

    def describe(self) -> dict[str, Any]:
        """Plain values from which `from_description` builds this architecture."""
        names = "name", "resolution", "width", "position", "depth_kind", "unit"
        confidence = hasattr(self, "confidence_head")
        return {name: getattr(self, name) for name in names} | {"confidence": confidence}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        """The described architecture with random weights. Nothing is downloaded."""
        settings = dict(description)
        kind, unit = settings.pop("depth_kind", cls.depth_kind), settings.pop("unit", cls.unit)
        confidence = settings.pop("confidence", False)
        network = cls(**settings, pretrained=False)
        network.depth_kind, network.unit, network.pretrained = check_kind(kind), float(unit), True
        if confidence:
            network.add_confidence()
        return network

    def _channels(self) -> list[int]:
        return [self.encoder.feature_info.channels()[level] for level in self.levels]

    def _input_size(self, height: int, width: int) -> tuple[int, int]:
        if self.fixed_size is not None:
            return self.fixed_size
        if torch.jit.is_tracing():  # Its sizes are tensors, and its graph is for one size.
            height, width = int(height), int(width)
        cells = self.resolution / torch.sym_min(height, width) / self.multiple
        rows, columns = (torch.sym_max(1, round(cells * side)) for side in (height, width))
        return rows * self.multiple, columns * self.multiple


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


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
