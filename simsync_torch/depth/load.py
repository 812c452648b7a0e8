"""From a name or a path to a depth network."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from simsync_torch.depth.checkpoint import load_checkpoint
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
) -> nn.Module:
    """Build a depth network, which maps images [M, 3, H, W] to maps [M, h, w].

    Args:
        spec: "timm:NAME" for that encoder under an untrained head, "hf:ID_OR_FOLDER" for a depth
            model of transformers, "package.module:factory" for what that class or function
            returns, or the path of a checkpoint or of an exported program (.pt2).
        pretrained: for timm only. If false, the encoder is random and nothing is downloaded.
        resolution: for timm only, the length to which the images' shorter side is resized.
        position: for timm only. Tell the head where in the image each pixel is, which helps with
            a camera that is mounted, as on a car.
        confidence: add an untrained head for it, unless a checkpoint brings its own. A network
            with that head returns {"depth": ..., "confidence": ...}.
        lora_rank: freeze the encoder, and train adapters of this rank on its linear layers.

    Returns:
        A module whose weights all train. `network.encoder.requires_grad_(False)` leaves only
        the head to train, and `network.depth_kind` says what the maps hold.
    """
    if not isinstance(spec, str | os.PathLike):
        raise SimSyncError(f"The depth network is a {type(spec).__name__}. Give {CHOICES}.")
    network = _load(os.fspath(spec), pretrained, resolution, position)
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


def _load(spec: str, pretrained: bool, resolution: int | None, position: bool) -> Any:
    if spec.startswith("timm:"):
        from simsync_torch.depth.timm_network import DEFAULT_RESOLUTION, TimmDepth

        resolution = DEFAULT_RESOLUTION if resolution is None else resolution
        name = spec.removeprefix("timm:")
        return TimmDepth(name, pretrained=pretrained, resolution=resolution, position=position)
    if not pretrained or resolution is not None or position:
        raise SimSyncError(
            f"position, pretrained and resolution apply only to timm:NAME, and {spec} brings its "
            "own weights and input size. Leave them out."
        )
    if spec.startswith("hf:"):
        from simsync_torch.depth.huggingface import HuggingFaceDepth

        return HuggingFaceDepth(spec.removeprefix("hf:"))
    if names_a_factory(spec):
        return load_factory(spec)
    path = Path(spec).expanduser()
    if not path.is_file():
        raise SimSyncError(f"The depth network {spec!r} is not a file. Give {CHOICES}.")
    return load_exported(path) if path.suffix.lower() == ".pt2" else load_checkpoint(path)
