"""From a name or a path to a depth network."""

import os
from pathlib import Path

from torch import nn

from simsync_torch.depth.checkpoint import load_checkpoint
from simsync_torch.errors import SimSyncError

CHOICES = "timm:NAME, hf:ID_OR_FOLDER or the path of a checkpoint"


def load_depth(
    spec: str | os.PathLike[str], *, pretrained: bool = True, resolution: int | None = None
) -> nn.Module:
    """Build a depth network, which maps images [M, 3, H, W] to maps [M, h, w].

    Args:
        spec: "timm:NAME" for that encoder under an untrained head, "hf:ID_OR_FOLDER" for a depth
            model of transformers, or the path of a checkpoint.
        pretrained: for timm only. If false, the encoder is random and nothing is downloaded.
        resolution: for timm only, the length to which the images' shorter side is resized.

    Returns:
        A module whose weights all train. `network.encoder.requires_grad_(False)` leaves only
        the head to train, and `network.depth_kind` says what the maps hold.
    """
    if not isinstance(spec, str | os.PathLike):
        raise SimSyncError(f"The depth network is a {type(spec).__name__}. Give {CHOICES}.")
    spec = os.fspath(spec)
    if spec.startswith("timm:"):
        from simsync_torch.depth.timm_network import DEFAULT_RESOLUTION, TimmDepth

        resolution = DEFAULT_RESOLUTION if resolution is None else resolution
        return TimmDepth(spec.removeprefix("timm:"), pretrained=pretrained, resolution=resolution)
    if not pretrained or resolution is not None:
        raise SimSyncError(
            f"pretrained and resolution apply only to timm:NAME, and {spec} brings its own weights "
            "and input size. Leave them out."
        )
    if spec.startswith("hf:"):
        from simsync_torch.depth.huggingface import HuggingFaceDepth

        return HuggingFaceDepth(spec.removeprefix("hf:"))
    path = Path(spec).expanduser()
    if not path.is_file():
        raise SimSyncError(f"The depth network {spec!r} is not a file. Give {CHOICES}.")
    return load_checkpoint(path)
