"""Depth networks on disk: architecture and weights, as plain values and tensors.

A checkpoint is a dict saved by `torch.save`, with the network under `KEY`. Other keys are ignored,
so the checkpoints that training resumes from are depth checkpoints too.

Version 2 names a transformers model's weights as `save_pretrained` does, which every later
`from_pretrained` reads. Version 1 used the names of the transformers that wrote it.
"""

import os
import uuid
from pathlib import Path
from typing import Any

import torch
from torch import nn

from simsync_torch.depth.lora import merged_weights
from simsync_torch.errors import SimSyncError

KEY = "simsync_depth"
FORMAT_VERSION = 2
FAMILIES = {"TimmDepth": "timm", "HuggingFaceDepth": "hf"}


def save_depth(network: nn.Module, path: str | os.PathLike[str]) -> None:
    """Save a network from `load_depth`, such that `load_depth(path)` needs no download.

    LoRA's adapters are merged into the weights. The file appears whole or not at all.
    """
    path, checkpoint = Path(path), {KEY: pack(network)}
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            torch.save(checkpoint, partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except (OSError, RuntimeError) as error:
        raise SimSyncError(
            f"{path} could not be written: {error}. Name a file in a writable folder with space."
        ) from error


def can_pack(network: nn.Module) -> bool:
    """Whether a checkpoint can describe this network."""
    return type(network).__name__ in FAMILIES


def pack(network: Any) -> dict[str, Any]:
    """What a checkpoint holds under `KEY`."""
    if not can_pack(network):
        raise SimSyncError(
            f"network is a {type(network).__name__}, and only networks from load_depth can be "
            "rebuilt from a checkpoint. Give model.network, or save your own module's state_dict."
        )
    family, weights = FAMILIES[type(network).__name__], merged_weights(network)
    return {
        "format_version": FORMAT_VERSION,
        "family": family,
        "description": network.describe(),
        "weights": network.to_published(weights) if family == "hf" else weights,
    }


def read_plain(path: Path) -> Any:
    """The tensors and plain values in a file of `torch.save`, on the CPU. No code in it is run."""
    if not path.is_file():
        raise SimSyncError(f"{path} is not a file. Give a checkpoint written by simsync-train.")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling arbitrary bytes can raise nearly anything.
        raise SimSyncError(
            f"{path} cannot be read as a checkpoint ({type(error).__name__}): it is damaged, or "
            "holds more than tensors and plain values. Give one written by simsync-train or "
            "save_depth."
        ) from error


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The content of a checkpoint that describes a network."""
    checkpoint = read_plain(path)
    packed = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(packed, dict) or not isinstance(packed.get("format_version"), int):
        raise SimSyncError(
            f"{path} is a PyTorch file, but describes no depth network. Give a checkpoint "
            "written by simsync-train or save_depth, or load it into your own nn.Module."
        )
    if packed["format_version"] > FORMAT_VERSION:
        raise SimSyncError(
            f"{path} has format version {packed['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade simsync-torch."
        )
    return checkpoint


def load_checkpoint(path: Path) -> nn.Module:
    """The network that a checkpoint holds."""
    packed = read_checkpoint(path)[KEY]
    try:
        # The initial weights are overwritten, so drawing them must not disturb the caller's seed.
        with torch.random.fork_rng(devices=[]):
            network = _build(packed["family"], packed["description"])
            weights = packed["weights"]
            if packed["family"] == "hf":
                weights = network.from_published(weights)
        network.load_state_dict(weights)
    except (SimSyncError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise SimSyncError(
            f"The network in {path} cannot be rebuilt: {str(error)[:300]}\nThe file is damaged, "
            "or needs the version of timm or transformers that wrote it."
        ) from error
    return network


def _build(family: str, description: dict[str, Any]) -> Any:
    if family == "timm":
        from simsync_torch.depth.timm_network import TimmDepth

        return TimmDepth.from_description(description)
    if family == "hf":
        from simsync_torch.depth.huggingface import HuggingFaceDepth

        return HuggingFaceDepth.from_description(description)
    raise ValueError(f"the family {family!r} is unknown")
