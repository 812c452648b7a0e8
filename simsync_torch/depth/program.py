"""A network as data: a list of PyTorch's operators, and their weights.

That is how a module of a user's own travels without its code. Running one calls tensor operators
and arithmetic on sizes, and nothing else: no name in it is imported, and no text evaluated.
"""

import json
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from simsync_torch.depth.kinds import check_kind
from simsync_torch.errors import SimSyncError

_ARITHMETIC = "add sub mul truediv floordiv mod pow neg pos eq ne le ge lt gt and_ or_ getitem"
_ON_SIZES: dict[str, Callable[..., Any]] = {
    **{f"_operator.{name}": getattr(operator, name) for name in _ARITHMETIC.split()},
    **{f"math.{name}": getattr(math, name) for name in ("trunc", "floor", "ceil")},
    **{
        f"torch.sym_{name}": getattr(torch, f"sym_{name}")
        for name in ("not", "int", "float", "ite", "max", "min")
    },
    "torch._sym_sqrt": torch.sym_sqrt,
}
_READS_FILES = "from_file"


class Program(nn.Module):
    """Runs a described graph. Its weights train, but it has no training mode.

    Args:
        description: "steps", each [operator, arguments, keywords, names of the results];
            "images", the input's name and "dtype"; "sizes", the least and the most of each of its
            axes; "outputs" by key; "tensors", each [name in the graph, in the state dict, role].
        weights: by their names in the state dict, constants included.
    """

    def __init__(self, description: dict[str, Any], weights: dict[str, Tensor]) -> None:
        super().__init__()
        self._description = description
        self.depth_kind = check_kind(description["depth_kind"])
        for name, *_ in description["steps"]:
            _operator(name)
        for _, path, role in description["tensors"]:
            owner: nn.Module = self
            *parents, leaf = path.split(".")
            for parent in parents:
                if parent not in owner._modules:
                    owner.add_module(parent, nn.Module())
                owner = owner.get_submodule(parent)
            weight = weights[path].detach()
            if role == "parameter":
                owner.register_parameter(leaf, nn.Parameter(weight, weight.is_floating_point()))
            else:
                owner.register_buffer(leaf, weight, persistent=role == "buffer")

    def forward(self, images: Tensor) -> Tensor | dict[str, Tensor]:
        """What the network returned for images [M, 3, H, W]. They are resized if they must be."""
        (least, most), _, *sides = self._description["sizes"]
        images = images if images.is_floating_point() else images / 255
        size = [_nearest(n, *side) for n, side in zip(images.shape[-2:], sides, strict=True)]
        if any(least == most for least, most in sides) or size != list(images.shape[-2:]):
            images = interpolate(images.float(), size, mode="bilinear", antialias=True)
        images = images.to(_constant(self._description["dtype"]))
        if most is None and least <= 2:  # torch.export writes 2 for "any".
            outputs = self._run(images)
        else:
            parts = [self._run_padded(chunk, least) for chunk in images.split(most or len(images))]
            outputs = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        return outputs["depth"] if len(outputs) == 1 else outputs

    def describe(self) -> dict[str, Any]:
        """All but the weights, as plain JSON values."""
        return json.loads(json.dumps(self._description)) | {"depth_kind": self.depth_kind}

    def stored_weights(self) -> dict[str, Tensor]:
        """The state dict, and the constants."""
        return {path: self._tensor(path).detach() for _, path, _ in self._description["tensors"]}

    def _tensor(self, path: str) -> Tensor:
        parents, _, leaf = path.rpartition(".")
        return getattr(self.get_submodule(parents), leaf)

    def _run_padded(self, images: Tensor, count: int) -> dict[str, Tensor]:
        filled = torch.cat([images, *[images[-1:]] * (count - len(images))])
        outputs = self._run(filled).items()
        return {key: part[: len(images)] for key, part in outputs if part.ndim}

    def _run(self, images: Tensor) -> dict[str, Tensor]:
        graph = self._description
        values: dict[str, Any] = {name: self._tensor(path) for name, path, _ in graph["tensors"]}
        values[graph["images"]] = images

        def read(argument: Any) -> Any:
            if isinstance(argument, list):
                return [read(each) for each in argument]
            if not isinstance(argument, dict):
                return argument
            if "value" in argument:
                return values[argument["value"]]
            return _constant(argument["torch"]) if "torch" in argument else images.device

        for name, arguments, keywords, results, *spent in graph["steps"]:
            found = _operator(name)(*read(arguments), **{k: read(v) for k, v in keywords.items()})
            if isinstance(results, str):
                values[results] = found
            elif results:
                values.update(zip(results, found, strict=True))
            for value in spent:  # As Python frees a forward's activations.
                del values[value]
        return {key: read(output) for key, output in graph["outputs"].items()}


def _nearest(size: int, least: int, most: int | None) -> int:
    return least if least == most else max(least, size if most is None else min(size, most))


def _constant(name: str) -> Any:
    value = vars(torch).get(name)
    if not isinstance(value, torch.dtype | torch.layout | torch.memory_format):
        raise SimSyncError(f"it names torch.{name}, which is no type or layout of tensors")
    return value


def _operator(name: str) -> Callable[..., Any]:
    if name in _ON_SIZES:
        return _ON_SIZES[name]
    if name.startswith("torch.ops.aten.") and name.count(".") == 4:
        function, overload = name.split(".")[3:]
        full = f"aten::{function}" + f".{overload}" * (overload != "default")
        # TorchScript's built-ins, which print and save, are in aten but not in the dispatcher.
        if function != _READS_FILES and torch._C._dispatch_has_kernel(full):
            return getattr(getattr(torch.ops.aten, function), overload)
    raise SimSyncError(f"it calls {name}, which is not one of PyTorch's own tensor operators")
