"""The network of a run: building it, storing it in checkpoints, and getting it back."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import nn

from simsync_torch.depth.checkpoint import KEY, can_pack, pack
from simsync_torch.depth.encoder_network import DecoderName
from simsync_torch.depth.factory import names_a_factory
from simsync_torch.depth.load import load_depth
from simsync_torch.depth.program import Program
from simsync_torch.depth.tracing import Size, trace
from simsync_torch.errors import SimSyncError, SimSyncWarning

OWN_CODE = "simsync_own_code"
"""In a checkpoint: the network under `KEY` is the graph of a module of the user's own."""
IMAGE_SIZE = "simsync_image_size"
AS_STORED = {"pretrained": True, "resolution": None, "position": False, "decoder": None}
"""The settings that a network which is already built must leave at their defaults."""


def build_network(
    depth: str | nn.Module,
    pretrained: bool,
    resolution: int | None,
    position: bool,
    confidence: bool,
    decoder: DecoderName | None,
) -> Any:
    if isinstance(depth, str):
        return load_depth(
            depth,
            pretrained=pretrained,
            resolution=resolution,
            position=position,
            confidence=confidence,
            decoder=decoder,
        )
    lacks_confidence = confidence and not hasattr(depth, "confidence_head")
    if lacks_confidence or position or decoder or resolution is not None or not pretrained:
        raise SimSyncError(
            "model.pretrained, resolution, position, decoder and confidence shape a network that "
            "is loaded by name. With a module of your own, leave them at their defaults. It may "
            'return {"depth": ..., "confidence": ...} itself.'
        )
    return depth


def has_trained_encoder(network: nn.Module) -> bool:
    """Whether its `encoder` is known to be trained. Of a user's own module, nothing is known."""
    ours = can_pack(network) and not isinstance(network, Program)
    return ours and getattr(network, "pretrained", True)


def is_own_code(depth: object) -> bool:
    """Whether a value of `model.depth` is, or names, a module of the user's own."""
    return not isinstance(depth, str) or names_a_factory(depth)


def is_of_own_code(checkpoint: Mapping[str, Any]) -> bool:
    """Whether the run trained a module whose code the checkpoint does not hold."""
    return KEY not in checkpoint or bool(checkpoint.get(OWN_CODE))


def stored_settings(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's hyperparameters, without any that could name code to run."""
    settings = {
        name: value
        for name, value in checkpoint.get("hyper_parameters", {}).items()
        if name != "depth" and not name.startswith("_") and not isinstance(value, dict | list)
    }
    # The optimiser's state fits only the weights that were trained, whatever the encoder is.
    return settings | ({"freeze_encoder": "always"} if settings.get("freeze_encoder") else {})


class NetworkStore:
    """Describes a network in checkpoints, such that they work without its code or a download."""

    def __init__(self) -> None:
        self.image_size: Size | None = None
        self._program: Program | None = None
        self.is_whole = True  # until a module turns out to have no graph

    def entries(self, network: nn.Module) -> dict[str, Any]:
        """What to add to a checkpoint. The weights share the state dict's storage."""
        entries: dict[str, Any] = {IMAGE_SIZE: self.image_size}
        if can_pack(network):
            return entries | {KEY: pack(network)}
        if self.image_size is None or not self.is_whole:
            return entries
        try:
            self._program = trace(network, self.image_size, self._program)
        except SimSyncError as error:
            self.is_whole = False
            warnings.warn(
                f"Checkpoints will hold the weights of your module, but not its graph: {error}. "
                "They resume, but `--depth` needs the code, as package.module:factory.",
                SimSyncWarning,
                stacklevel=2,
            )
            return entries
        return entries | {KEY: pack(self._program), OWN_CODE: True}
