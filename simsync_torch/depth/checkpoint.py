"""Depth networks on disk: architecture and weights, as plain values and tensors.

A checkpoint is a dict saved by `torch.save`, with the network under `KEY`. Other keys are ignored,
so the checkpoints that training resumes from are depth checkpoints too.

Version 2 names a transformers model's weights as `save_pretrained` does, which every later
`from_pretrained` reads. Version 1 used the names of the transformers that wrote it.

A module of a user's own is stored as a `Program`, so that reading it runs none of its code.
"""

import os
import uuid
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from simsync_torch.annotations import check_argument
from simsync_torch.depth.lora import merged_weights
from simsync_torch.depth.program import Program
from simsync_torch.depth.wrappers import unwrapped
from simsync_torch.errors import SimSyncError

KEY = "simsync_depth"
FORMAT_VERSION = 2
FAMILIES = {
    "TimmDepth": "timm",
    "HuggingFaceDepth": "hf",
    "BackboneDepth": "backbone",
    "Program": "program",
}
_OF_TRANSFORMERS = "hf", "backbone"


def save_depth(network: nn.Module, path: str | os.PathLike[str]) -> None:
    """Save a network from `load_depth`, such that `load_depth(path)` needs no download.

    LoRA's adapters are merged into the weights. The file appears whole or not at all.
    """
    check_argument("path", path, str | os.PathLike)
    write_whole({KEY: pack(network)}, Path(path))


def write_whole(checkpoint: object, path: Path) -> None:
    """`torch.save`, by a rename."""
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
    kind = type(unwrapped(network))
    return kind.__name__ in FAMILIES and kind.__module__.startswith("simsync_torch.")


def pack(network: Any) -> dict[str, Any]:
    """What a checkpoint holds under `KEY`."""
    if not isinstance(network, nn.Module) or not can_pack(network):
        raise SimSyncError(
            f"network is a {type(network).__name__}, and only networks from load_depth can be "
            "rebuilt from a checkpoint. Give model.network. Of your own module, save the "
            "state_dict, or write a .pt2 file with `torch.export.save`, which load_depth reads."
        )
    network = unwrapped(network)
    family = FAMILIES[type(network).__name__]
    weights = network.stored_weights() if family == "program" else merged_weights(network)
    return {
        "format_version": FORMAT_VERSION,
        "family": family,
        "description": network.describe(),
        "weights": network.to_published(weights) if family in _OF_TRANSFORMERS else weights,
    }


def read_plain(path: str | os.PathLike[str] | IO[bytes]) -> Any:
    """The tensors and plain values in a file of `torch.save`, on the CPU. No code in it is run."""
    if not (Path(path).is_file() if isinstance(path, str | os.PathLike) else hasattr(path, "seek")):
        raise SimSyncError(f"{path} is not a file. Give a checkpoint written by simsync-train.")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling arbitrary bytes can raise nearly anything.
        raise SimSyncError(
            f"{path} cannot be read as a checkpoint ({type(error).__name__}): it is damaged, or "
            "holds more than tensors and plain values. Give one written by simsync-train or "
            "save_depth."
        ) from error
    if not isinstance(path, str | os.PathLike):
        path.seek(0)
    return content


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The content of a checkpoint that describes a network."""
    return check_checkpoint(read_plain(path), path)


def check_checkpoint(checkpoint: Any, path: object) -> dict[str, Any]:
    """Return the content of the file at `path`, if it describes a network."""
    packed = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if packed is None and isinstance(checkpoint, dict) and "optimizer_states" in checkpoint:
        raise SimSyncError(
            f"{path} holds the weights of a module of your own, but not its graph. Write a "
            "function that returns `SimSyncModule.load_from_checkpoint(PATH, depth=YourModule())"
            ".network`, and name it as `depth=package.module:function`."
        )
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
    return unpack(read_checkpoint(path)[KEY], path)


def unpack(packed: dict[str, Any], path: object) -> nn.Module:
    """The network that `pack` described, in the file at `path`."""
    try:
        if packed["family"] == "program":
            return Program(packed["description"], packed["weights"])
        # The initial weights are overwritten, so drawing them must not disturb the caller's seed.
        with torch.random.fork_rng(devices=[]):
            network = _build(packed["family"], packed["description"])
            weights = packed["weights"]
            if packed["family"] in _OF_TRANSFORMERS:
                weights = network.from_published(weights)
        network.load_state_dict(weights)
    except (
        SimSyncError,
        LookupError,
        AttributeError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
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
    if family == "backbone":
        from simsync_torch.depth.backbone import BackboneDepth

        return BackboneDepth.from_description(description)
    raise ValueError(f"the family {family!r} is unknown")
