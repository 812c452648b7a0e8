"""Looking through `torch.compile`, DataParallel and DDP, and adapting what a network returns."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.errors import SimSyncError

_DEPTH_KEYS = "depth", "predicted_depth"  # ours, and that of transformers


def unwrapped(network: nn.Module) -> nn.Module:
    """The module inside any compiled or parallel ones."""
    while True:
        parallel = isinstance(network, DataParallel | DistributedDataParallel)
        if (inner := network._modules.get("module" if parallel else "_orig_mod")) is None:
            return network
        network = inner


def snapshot(network: nn.Module) -> nn.Module:
    """A copy to move and to call later, while the caller's own goes on training."""
    network = unwrapped(network)
    kept = (value for module in network.modules() for value in vars(module).values())
    # An activation that a module keeps is part of a graph, which cannot be copied.
    detached = {id(x): x.detach() for x in kept if isinstance(x, Tensor) and not x.is_leaf}
    try:
        return copy.deepcopy(network, detached)
    except Exception:  # It holds something like a lock or a session, and so is used as it is.
        return network


def declared_kind(network: nn.Module | None) -> DepthKind | None:
    """A network's `depth_kind`, also from inside any wrapper that keeps it as `module`."""
    while isinstance(network, nn.Module):
        if (kind := getattr(network, "depth_kind", None)) is not None:
            return kind
        network = network._modules.get("_orig_mod", network._modules.get("module"))
    return None


def named_outputs(output: object) -> dict[str, Any]:
    """What a network returned, by name: "depth", and whatever else is not None."""
    if isinstance(output, Tensor):
        return {"depth": output}
    if isinstance(output, Mapping):
        parts = dict(output)
    else:
        names = getattr(output, "_fields", None) or getattr(output, "__dict__", ())
        names = [field.name for field in fields(output)] if is_dataclass(output) else names
        parts = {name: getattr(output, name, None) for name in (*_DEPTH_KEYS, "confidence", *names)}
    parts = {name: part for name, part in parts.items() if part is not None}
    if (key := next((key for key in _DEPTH_KEYS if key in parts), None)) is None:
        raise SimSyncError(
            f"The depth network's output is a {type(output).__name__} without depth. Return a "
            'tensor, or a dict with the key "depth" and perhaps "confidence".'
        )
    return {"depth": parts.pop(key), **parts}


class TensorOutputs(nn.Module):
    """A network that returns a plain dict of tensors, which every exporter understands."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        outputs = named_outputs(self.network(images))
        return {name: part for name, part in outputs.items() if isinstance(part, Tensor)}


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Put a network in evaluation mode, and each of its modules back as it was."""
    modes = {module: module.training for module in network.modules()}
    for module in modes:
        module.training = False
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
