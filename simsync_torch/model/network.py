"""Calling any depth network, and reading whatever it returns."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.errors import SimSyncError
from simsync_torch.model.arguments import batch_maps

_DEPTH_KEYS = "depth", "predicted_depth"  # ours, and that of transformers


def declared_kind(network: nn.Module | None) -> DepthKind | None:
    """A network's `depth_kind`, also from inside DataParallel, DDP and `torch.compile`."""
    while isinstance(network, nn.Module):
        if (kind := getattr(network, "depth_kind", None)) is not None:
            return kind
        network = network._modules.get("_orig_mod", network._modules.get("module"))
    return None


def read_output(output: object, count: int) -> tuple[Tensor, Tensor | None]:
    """The maps [M, h, w] in a network's output for `count` images, and their confidence if any."""
    confidence = None
    if not isinstance(output, Tensor):
        parts = output if isinstance(output, Mapping) else {}
        parts = parts or {k: getattr(output, k, None) for k in (*_DEPTH_KEYS, "confidence")}
        maps = next((parts[key] for key in _DEPTH_KEYS if parts.get(key) is not None), None)
        if maps is None:
            raise SimSyncError(
                f"The depth network's output is a {type(output).__name__} without depth. Return a "
                'tensor, or a dict with the key "depth" and perhaps "confidence".'
            )
        output, confidence = maps, parts.get("confidence")
    if confidence is not None:
        confidence = batch_maps("The depth network's confidence", confidence, (count,))
    return batch_maps("The depth network's output", output, (count,)), confidence


def predict_maps(
    network: nn.Module, images: Tensor, chunk_size: int
) -> tuple[Tensor, Tensor | None]:
    """A network's maps [M, h, w] of images [M, 3, H, W], and their confidence, in chunks."""
    weights = next((p for p in network.parameters() if p.is_floating_point()), None)
    if weights is not None and weights.device != images.device:
        raise SimSyncError(
            f"images is on {images.device} and the depth network on {weights.device}. "
            "Move them to one device with .to()."
        )
    outputs = []
    for chunk in images.split(chunk_size):
        chunk = chunk if chunk.is_floating_point() else chunk / 255
        output = network(chunk if weights is None else chunk.to(weights.dtype))
        outputs.append(read_output(output, len(chunk)))
    confidence = [part for _, part in outputs if part is not None]
    return torch.cat([maps for maps, _ in outputs]), torch.cat(confidence) if confidence else None
