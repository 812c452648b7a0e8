"""From what `reconstruct` is given to plain `Settings`, and the objects that no text can name."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from simsync_torch.annotations import check_arguments
from simsync_torch.datasets.memory import Arrays
from simsync_torch.datasets.opening import IN_MEMORY
from simsync_torch.depth.wrappers import snapshot
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import holds_many
from simsync_torch.model.simsync import SimSync
from simsync_torch.pipeline.settings import Settings

Input = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Arrays
Objects = Mapping[str, Any]
"""By keyword. In `Settings`, and so in the report, a word stands for each."""
_ALSO = {
    "depth": "an nn.Module, or a tensor of maps",
    "masks": "a tensor of masks",
    "intrinsics": "a camera matrix, or one for each frame",
}


def read_options(input: Input, options: Mapping[str, Any]) -> tuple[Settings, Objects]:
    """Check the keywords of `reconstruct`, and part them. One that is None takes its default."""
    known = [field.name for field in fields(Settings)][1:]
    if unknown := sorted(options.keys() - known):
        raise SimSyncError(f"`{unknown[0]}` is not an option. Choose from: {', '.join(known)}.")
    given = {name: value for name, value in options.items() if value is not None}
    objects = {name: value for name, value in given.items() if _is_object(name, value)}
    typed = {name: _as_typed(name, value) for name, value in given.items() if name not in objects}
    for name in typed.keys() & _ALSO.keys():
        if not isinstance(typed[name], str):
            found = type(typed[name]).__name__
            raise SimSyncError(f"{name} is a {found}. Give text or a path, or {_ALSO[name]}.")
    check_arguments(Settings, typed)
    if isinstance(objects.get("depth"), SimSync):
        raise SimSyncError("depth is a whole SimSync. Give its depth network, `model.network`.")
    typed |= {name: f"<{type(value).__name__}>" for name, value in objects.items()}
    if isinstance(network := objects.get("depth"), nn.Module):
        objects["network"] = snapshot(objects.pop("depth"))
        typed.setdefault("device", next((str(p.device) for p in network.parameters()), "cpu"))
    if isinstance(input, str | os.PathLike):
        return Settings(Path(input), **typed), objects
    first = input[0] if isinstance(input, Sequence) and input else None
    place = Path(first).parent if isinstance(first, str | os.PathLike) else IN_MEMORY
    return Settings(place, **typed), objects | {"source": input}


def _is_object(name: str, value: Any) -> bool:
    if name == "intrinsics":
        return _has_many_cameras(value)
    if isinstance(value, nn.Module):
        return name == "depth"
    is_list = isinstance(value, Sequence) and not isinstance(value, str) and len(value)
    arrays = value if is_list else [value]
    return name in ("depth", "masks") and all(isinstance(a, Tensor | np.ndarray) for a in arrays)


def _has_many_cameras(value: Any) -> bool:
    """Matrices [N, 3, 3], which may be NaN, or rows [N, 4]; but not one camera's matrix."""
    if not isinstance(value, Tensor | np.ndarray | list | tuple) or not getattr(value, "ndim", 1):
        return False
    entries = [_numbers(entry) for entry in value[:2]]
    if not all(isinstance(number, int | float) for entry in entries for number in entry):
        return False
    return holds_many(entries) or [len(entry) for entry in entries] == [9, 9]


def _as_typed(name: str, value: Any) -> Any:
    """A path, a device, a slice or a camera's numbers, as they are typed on the command line."""
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    if name == "device" and type(value) is int:
        return f"cuda:{value}"
    if name == "frames" and isinstance(value, slice):
        return ":".join("" if n is None else str(n) for n in (value.start, value.stop, value.step))
    if name == "intrinsics" and isinstance(value, Tensor | np.ndarray | list | tuple):
        return ",".join(map(str, _numbers(value)))
    return value


def _numbers(nest: Any) -> list[Any]:
    nest = nest.tolist() if hasattr(nest, "tolist") else nest
    return (
        [n for part in nest for n in _numbers(part)] if isinstance(nest, list | tuple) else [nest]
    )
