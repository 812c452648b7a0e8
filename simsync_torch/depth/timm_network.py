"""A depth network on any timm encoder."""

import difflib
from collections.abc import Sequence
from typing import Any, Self

import timm
from torch import Tensor

from simsync_torch.depth.encoder_network import (
    DEFAULT_RESOLUTION,
    DecoderName,
    EncoderDepth,
    quarter_layers,
)
from simsync_torch.depth.head import DepthHead as DepthHead  # Stored models name it here.
from simsync_torch.errors import SimSyncError


class TimmDepth(EncoderDepth):
    """An `EncoderDepth` on a timm model.

    Args:
        name: such as "resnet18.a1_in1k" or "vit_small_patch14_dinov2.lvd142m".
        pretrained: whether to download the encoder's weights. The head always starts untrained.
    """

    def __init__(
        self,
        name: str,
        *,
        pretrained: bool = True,
        resolution: int = DEFAULT_RESOLUTION,
        width: int = 48,
        position: bool = False,
        decoder: DecoderName = "small",
    ) -> None:
        super().__init__(name, resolution, width, position, decoder)
        self.pretrained = pretrained
        self.encoder, self.fixed_size = _create_encoder(name, pretrained)
        info = self.encoder.feature_info
        if decoder == "full" and len(set(info.reduction())) == 1:  # timm gives the last three.
            layers = [layer - 1 for layer in quarter_layers(len(info.info))]
            self.encoder.out_indices = info.out_indices = layers
        statistics = (self.encoder.pretrained_cfg[key] for key in ("mean", "std"))
        self._add_head(info.reduction(), *statistics)

    def _channels(self) -> list[int]:
        return [self.encoder.feature_info.channels()[level] for level in self.levels]

    def _features(self, pixels: Tensor) -> Sequence[Tensor]:
        features = self.encoder(pixels)
        if getattr(self.encoder, "output_fmt", None) == "NHWC":
            return [feature.permute(0, 3, 1, 2) for feature in features]
        return features

    @classmethod
    def _with_random_weights(cls, settings: dict[str, Any]) -> Self:
        return cls(**settings, pretrained=False)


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
