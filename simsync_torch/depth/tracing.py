"""From a module of a user's own to a `Program` that is seen to compute the same."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any

import torch
from torch import Tensor, nn

from simsync_torch.depth.exported import read_archive
from simsync_torch.depth.program import Program
from simsync_torch.depth.wrappers import (
    TensorOutputs,
    declared_kind,
    evaluating,
    named_outputs,
    unwrapped,
)
from simsync_torch.errors import SimSyncError

Size = tuple[int, int]
_TOLERANCE = 1e-3
"""Of an output's largest value. Another runtime's float32 sums differ by a hundredth of this."""


def trace(network: nn.Module, size: Size, earlier: Program | None = None) -> Program:
    """A network in evaluation mode, for images of any size if it can be, and else of this one.

    Args:
        earlier: a trace of the same network. Its graph is used again if it still holds.
    """
    network = unwrapped(network)
    with evaluating(network), quietly():
        if earlier is not None:
            program = Program(earlier.describe(), earlier.stored_weights() | network.state_dict())
            if agree(program, network, size):
                return program
        with suppress(Exception):  # It may take only some sizes.
            program = _export(network, size, free_axes=(0, 2, 3))
            if all(agree(program, network, each) for each in (size, *other_sizes(size))):
                return program
        try:
            program = _export(network, size, free_axes=(0,))
            if agree(program, network, size):
                return program
        except Exception as error:  # The network's own code runs here.
            raise SimSyncError(f"torch.export cannot follow it ({first_line(error)})") from error
    raise SimSyncError("its graph does not compute what it does itself")


def other_sizes(size: Size) -> tuple[Size, Size]:
    """Sizes that catch a graph which holds only for even sides, or only for odd ones."""
    height, width = (32 * (side // 32 + 1) for side in size)
    return (height, width + 32), (width + 5, height + 3)


def example_images(network: nn.Module, count: int, size: Size) -> Tensor:
    """Random images as a network takes them, drawn without touching the caller's seed."""
    images = torch.rand(count, 3, *size, generator=torch.Generator().manual_seed(0), device="cpu")
    return images.to(next((p for p in network.parameters() if p.is_floating_point()), images))


@torch.no_grad()
def agree(copy: Callable[[Tensor], Any], network: nn.Module, size: Size, count: int = 1) -> bool:
    """Whether a copy gives a network's outputs, for so many images of this size."""
    images = example_images(network, count, size)
    found, expected = named_outputs(copy(images)), TensorOutputs(network)(images)
    return all(_close(found, name, part) for name, part in expected.items())


@contextmanager
def quietly() -> Iterator[None]:
    """Exporters print whole graphs when they fail, and warn of much that no user can change."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def first_line(error: BaseException) -> str:
    """The root of an exporter's error, which runs to pages."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0][:200]}"


def _close(found: Mapping[str, Tensor], name: str, expected: Tensor) -> bool:
    if name not in found or found[name].shape != expected.shape:
        return False
    expected = expected.cpu().double()
    slack = _TOLERANCE * float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found[name].cpu().double(), expected, 0, slack, equal_nan=True)


def _export(network: nn.Module, size: Size, free_axes: tuple[int, ...]) -> Program:
    axes = dict.fromkeys(free_axes, torch.export.Dim.AUTO)
    example = example_images(network, 2, size)
    exported = torch.export.export(
        TensorOutputs(network), (example,), dynamic_shapes=(axes,), strict=False
    )
    torch.export.save(exported, archive := io.BytesIO())
    description, weights = read_archive(archive)
    for entry in description["tensors"]:
        entry[1] = entry[1].removeprefix("network.")
    weights = {name.removeprefix("network."): weight for name, weight in weights.items()}
    description["depth_kind"] = declared_kind(network) or "relative"
    return Program(description, weights).to(example.device)
