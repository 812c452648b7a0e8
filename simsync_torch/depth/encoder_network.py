"""A new head on an image encoder: what timm's encoders and transformers' backbones share."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from simsync_torch.depth.decoder import Decoder
from simsync_torch.depth.head import ConfidenceHead, DepthHead
from simsync_torch.depth.kinds import DepthKind, check_kind
from simsync_torch.errors import SimSyncError, SimSyncWarning, check_count

DecoderName = Literal["small", "full"]
"""A quick head, at a quarter of the encoder's input size; or the `Decoder`, at half of it."""
DEFAULT_RESOLUTION = 224
SMALL_STRIDE = 4
FINEST_STRIDES = {"small": 8, "full": 4}
"""Finer features are left out: they would triple the head's cost, and show little but texture."""
TRANSFORMER_LEVELS = 4
"""As in DPT, the full decoder reads the tokens after each quarter of the layers."""
_LUMA = 0.299, 0.587, 0.114  # ITU-R BT.601


class EncoderDepth(nn.Module):
    """An encoder, convolutional or transformer, under a head that predicts log depth.

    The encoder never leaves evaluation mode: the few, similar frames of a clip would ruin its
    BatchNorm statistics. Its weights train unless `network.encoder.requires_grad_(False)`.

    Args:
        resolution: the length to which the images' shorter side is resized. An encoder that
            takes only one size gets that size instead.
        width: the channels of the small head and of a confidence head, a multiple of 8.
        position: tell the head where in the image each pixel is.

    Attributes:
        depth_kind: "metric" once it is trained in metres.
        unit: the depth at which the untrained head starts.
        grey: see every image in grey, as a head must that was trained on no colour.
        pretrained: false if the encoder was drawn at random, and not read from anywhere.
    """

    depth_kind: DepthKind = "relative"
    unit: float = 1.0
    position: bool = False
    grey: bool = False
    pretrained: bool = True
    decoder: DecoderName = "small"
    fixed_size: tuple[int, int] | None = None
    encoder: Any
    head: DepthHead | Decoder
    mean: Tensor
    std: Tensor

    def __init__(
        self, name: str, resolution: int, width: int, position: bool, decoder: DecoderName
    ) -> None:
        super().__init__()
        self.name, self.resolution = name, check_count("resolution", resolution, 32)
        self.width, self.position, self.decoder = width, bool(position), decoder

    def forward(self, images: Tensor) -> Tensor | dict[str, Tensor]:
        """Positive depth [M, h, w] of RGB images [M, 3, H, W] in [0, 1] or uint8.

        With a confidence head, a dict of that as "depth" and of its "confidence".
        """
        inferring = not (self.training and torch.is_grad_enabled())
        # A graph cannot branch on the weights' values.
        if inferring and not _is_traced() and self.head.is_untrained():
            warnings.warn(
                f"The depth head on {self.name} is untrained, so its depth is nearly flat and "
                "poses from it are poor. Train it with simsync-train and use the checkpoint, or "
                "use a trained depth model, such as Depth Anything.",
                SimSyncWarning,
                stacklevel=2,
            )
        return self.decode(self.encode(images), (images.shape[-2], images.shape[-1]))

    def encode(self, images: Tensor) -> list[Tensor]:
        """The encoder's maps [M, C, h, w], finest first; for the full decoder, after the image."""
        if not isinstance(images, Tensor):
            raise SimSyncError(f"images is a {type(images).__name__}. Pass a tensor [M, 3, H, W].")
        if images.ndim != 4 or not (_is_traced() or (images.shape[1] == 3 and images.numel())):
            raise SimSyncError(
                f"images has shape {list(images.shape)}. A depth network takes [M, 3, H, W]."
            )
        images = images.float() if images.is_floating_point() else images / 255
        size = self.input_size(*images.shape[-2:])
        images = interpolate(images, size, mode="bilinear", antialias=True).to(self.mean.dtype)
        if self.grey:
            images = (images * images.new_tensor(_LUMA)[:, None, None]).sum(1, keepdim=True)
        pixels = (images - self.mean) / self.std
        features = self._features(pixels)
        return [pixels] * (self.decoder == "full") + [features[level] for level in self.levels]

    def decode(
        self, features: Sequence[Tensor], image_size: tuple[int, int]
    ) -> Tensor | dict[str, Tensor]:
        """What `forward` returns, from what `encode` gave for images of this height and width."""
        if self.decoder == "full":
            pixels, *features = features
            depth = self.unit * self.head(pixels, features)
        else:
            size = tuple(side // SMALL_STRIDE for side in self.input_size(*image_size))
            depth = self.unit * self.head(features, size)
        if not hasattr(self, "confidence_head"):
            return depth
        return {"depth": depth, "confidence": self.confidence_head(features, depth.shape[-2:])}

    def input_size(self, height: Any, width: Any) -> tuple[int, int]:
        """The size at which the encoder sees an image."""
        if self.fixed_size is not None:
            return self.fixed_size
        if isinstance(height, Tensor):  # under torch.jit.trace, whose graph is for one size
            height, width = int(height), int(width)
        cells: Any = self.resolution / torch.sym_min(height, width) / self.multiple
        rows, columns = (torch.sym_max(1, round(cells * side)) for side in (height, width))
        return rows * self.multiple, columns * self.multiple

    def add_confidence(self) -> None:
        """Add a head for confidence, on the same features."""
        head = ConfidenceHead(self._channels(), self.width, self.position)
        self.confidence_head = head.to(self.mean)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.eval()
        return self

    def describe(self) -> dict[str, Any]:
        """Plain values from which `from_description` builds this architecture."""
        names = "name", "resolution", "width", "position", "depth_kind", "unit"
        described = {name: getattr(self, name) for name in names}
        described |= {"confidence": hasattr(self, "confidence_head")}
        described |= {"grey": True} if self.grey else {}
        return described | ({} if self.decoder == "small" else {"decoder": self.decoder})

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        """The described architecture with random weights. Nothing is downloaded."""
        settings = dict(description)
        kind, unit = settings.pop("depth_kind", cls.depth_kind), settings.pop("unit", cls.unit)
        confidence, grey = settings.pop("confidence", False), settings.pop("grey", False)
        network = cls._with_random_weights(settings)
        network.grey = bool(grey)
        network.depth_kind, network.unit, network.pretrained = check_kind(kind), float(unit), True
        if confidence:
            network.add_confidence()
        return network

    def _add_head(
        self, strides: Sequence[int], mean: Sequence[float], std: Sequence[float]
    ) -> None:
        """For an encoder whose levels have these strides, and which expects these statistics."""
        self.encoder.eval()
        self.multiple = max(strides)
        finest = min(FINEST_STRIDES[self.decoder], self.multiple)
        self.levels = [level for level, stride in enumerate(strides) if stride >= finest]
        if self.decoder == "full":
            used = [strides[level] for level in self.levels]
            self.head = Decoder(self._channels(), used, self.position)
        else:
            self.head = DepthHead(self._channels(), self.width, self.position)
        for name, values in ("mean", mean), ("std", std):
            self.register_buffer(name, self.head.log_depth.weight.new_tensor(values)[:, None, None])

    def _channels(self) -> list[int]:
        """Of the levels that are used."""
        raise NotImplementedError

    def _features(self, pixels: Tensor) -> Sequence[Tensor]:
        """All of the encoder's levels, channels first."""
        raise NotImplementedError

    @classmethod
    def _with_random_weights(cls, settings: dict[str, Any]) -> Self:
        raise NotImplementedError


def quarter_layers(count: int) -> list[int]:
    """The layers, counted from 1, after which a transformer's tokens are read."""
    shares = range(1, TRANSFORMER_LEVELS + 1)
    return sorted({-(-count * share // TRANSFORMER_LEVELS) for share in shares})


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]
