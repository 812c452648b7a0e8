"""From a name or a path to a depth network."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from simsync_torch.annotations import check_arguments
from simsync_torch.depth import hub, published
from simsync_torch.depth.backbone import BackboneDepth, backbone_class
from simsync_torch.depth.checkpoint import load_checkpoint
from simsync_torch.depth.encoder_network import DecoderName
from simsync_torch.depth.exported import load_exported
from simsync_torch.depth.factory import load_factory, names_a_factory
from simsync_torch.depth.lora import add_lora
from simsync_torch.errors import SimSyncError

CHOICES = "timm:NAME, hf:ID_OR_FOLDER, package.module:factory, a checkpoint or a .pt2 file"


def load_depth(
    spec: str | os.PathLike[str],
    *,
    pretrained: bool = True,
    resolution: int | None = None,
    position: bool = False,
    confidence: bool = False,
    lora_rank: int | None = None,
    decoder: DecoderName | None = None,
) -> nn.Module:
    """Build a depth network, which maps images [M, 3, H, W] to maps [M, h, w].

    Args:
        spec: "timm:NAME" for that encoder under an untrained head, "hf:ID_OR_FOLDER" for a depth
            model of transformers or for a backbone under such a head, "package.module:factory"
            for what that class or function returns, or the path of a checkpoint or of an
            exported program (.pt2).
        pretrained: for timm only. If false, the encoder is random and nothing is downloaded.
        resolution: for a new head, the length to which the images' shorter side is resized.
        position: tell a new head where in the image each pixel is, which helps with a camera that
            is mounted, as on a car.
        confidence: add an untrained head for it, unless a checkpoint brings its own. A network
            with that head returns {"depth": ..., "confidence": ...}.
        lora_rank: freeze the encoder, and train adapters of this rank on its linear layers.
        decoder: which new head: "small" is quick and soft, and the default on timm's encoders;
            "full" has skips down to the image, and is the default on transformers' backbones.

    Returns:
        A module whose weights all train. `network.encoder.requires_grad_(False)` leaves only
        the head to train, and `network.depth_kind` says what the maps hold.
    """
    if not isinstance(spec, str | os.PathLike):
        raise SimSyncError(f"The depth network is a {type(spec).__name__}. Give {CHOICES}.")
    check_arguments(load_depth, locals())
    head = {"resolution": resolution, "position": position or None, "decoder": decoder}
    network = _load(os.fspath(spec), pretrained, {k: v for k, v in head.items() if v is not None})
    if confidence and not hasattr(network, "confidence_head"):
        if not hasattr(network, "add_confidence"):
            raise SimSyncError(
                f"`confidence` adds a head to a timm: or hf: network, and {spec} is neither. Leave "
                'it out: a module of your own may return {"depth": ..., "confidence": ...} itself.'
            )
        network.add_confidence()
    if lora_rank is not None:
        add_lora(network, lora_rank)
    return network


def _load(spec: str, pretrained: bool, head: dict[str, Any]) -> Any:
    # timm and transformers each take seconds to import, so only the one in use is imported.
    if spec.startswith("timm:"):
        from simsync_torch.depth.timm_network import TimmDepth

        return TimmDepth(spec.removeprefix("timm:"), pretrained=pretrained, **head)
    name = spec.removeprefix("hf:")
    if not pretrained:
        raise SimSyncError(f"`pretrained` applies only to timm: encoders, not to {spec}.")
    limit = f"`{min(head, default='')}` applies only to timm: encoders and hf: backbones"
    try:
        is_backbone = is_encoder(spec)
    except SimSyncError as error:
        raise SimSyncError(f"{limit}, and {error}" if head else str(error)) from error
    if is_backbone:
        return BackboneDepth.from_folder(name, hub.model_folder(name), **head)
    if head:
        raise SimSyncError(f"{limit}, and {spec} is a whole network. Leave it out.")
    if name != spec:
        from simsync_torch.depth.huggingface import HuggingFaceDepth

        return HuggingFaceDepth(name)
    if names_a_factory(spec):
        return load_factory(spec)
    path = Path(spec).expanduser()
    if not path.is_file():
        raise SimSyncError(f"The depth network {spec!r} is not a file. Give {CHOICES}.")
    return load_exported(path) if path.suffix.lower() == ".pt2" else load_checkpoint(path)


def is_encoder(spec: str) -> bool:
    """Whether a name is that of an encoder, which gets a new head, and not of a whole network."""
    if not spec.startswith("hf:"):
        return spec.startswith("timm:")
    folder = hub.model_folder(spec.removeprefix("hf:"))
    with published.loading(spec):
        config, _ = published.read_settings(folder)
        return backbone_class(config.get("model_type")) is not None
