"""A depth network on any backbone of transformers, such as DINOv2, ConvNeXt or Swin."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from simsync_torch.depth import published
from simsync_torch.depth.encoder_network import (
    DEFAULT_RESOLUTION,
    DecoderName,
    EncoderDepth,
    quarter_layers,
)

_PROBE = 224  # a multiple of every usual patch size and stride
_IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}


class BackboneDepth(EncoderDepth):
    """An `EncoderDepth` on a model that `AutoBackbone` loads.

    Args:
        layout: the "channels" and "strides" of its levels, and the images' "mean" and "std".
    """

    def __init__(
        self,
        name: str,
        encoder: Any,
        layout: dict[str, list[Any]],
        *,
        resolution: int = DEFAULT_RESOLUTION,
        width: int = 48,
        position: bool = False,
        decoder: DecoderName = "full",
    ) -> None:
        super().__init__(name, resolution, width, position, decoder)
        self.encoder, self._layout = encoder, layout
        self._add_head(layout["strides"], layout["mean"], layout["std"])

    @classmethod
    def from_folder(cls, name: str, folder: Path, **options: Any) -> Self:
        """The pretrained backbone that lies there, under an untrained head."""
        with published.loading(f"hf:{name}"):
            settings, preprocessor = published.read_settings(folder)
            architecture = backbone_class(settings["model_type"])
            config = architecture.config_class.from_dict(settings)
            config.out_indices = quarter_layers(len(config.stage_names) - 1)
            config.reshape_hidden_states = True
            encoder = published.read_model(architecture, folder, config).eval()
            with torch.no_grad():
                levels = encoder(torch.zeros(1, 3, _PROBE, _PROBE, device=encoder.device))
        layout = {
            "channels": [maps.shape[1] for maps in levels.feature_maps],
            "strides": [_PROBE // maps.shape[2] for maps in levels.feature_maps],
            **{key: (_IMAGENET | preprocessor)[f"image_{key}"] for key in ("mean", "std")},
        }
        return cls(Path(name).name, encoder, layout, **options)

    def describe(self) -> dict[str, Any]:
        config = published.plain_config(self.encoder)
        return super().describe() | {
            "decoder": self.decoder,
            "config": config,
            "layout": self._layout,
        }

    def to_published(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        return published.to_published(self.encoder, "encoder.", weights)

    def from_published(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        return published.from_published(self.encoder, "encoder.", weights)

    def __getstate__(self) -> dict[str, Any]:
        twin = published.without_hooks(self.encoder)
        return {**vars(self), "_modules": {**self._modules, "encoder": twin}}

    def _channels(self) -> list[int]:
        return [self._layout["channels"][level] for level in self.levels]

    def _features(self, pixels: Tensor) -> Sequence[Tensor]:
        return self.encoder(pixels).feature_maps

    @classmethod
    def _with_random_weights(cls, settings: dict[str, Any]) -> Self:
        with published.loading("the checkpoint's transformers model"):
            config = json.loads(json.dumps(settings.pop("config")))  # transformers edits it
            architecture = backbone_class(config["model_type"])
            encoder = architecture(architecture.config_class.from_dict(config)).float()
        return cls(encoder=encoder, **settings)


def backbone_class(model_type: object) -> Any:
    """transformers' own class for a backbone of this type, or None."""
    import transformers
    from transformers.models.auto.modeling_auto import MODEL_FOR_BACKBONE_MAPPING_NAMES as names

    # That one would fetch a model by name; timm:NAME is the way to it.
    known = isinstance(model_type, str) and model_type in names and model_type != "timm_backbone"
    return getattr(transformers, names[model_type]) if known else None
