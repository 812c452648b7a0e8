"""Checking the layer's arguments and bringing them into one batched form."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.errors import SimSyncError

MAX_FRAMES = 10_000_000
"""Over the whole batch. An index beyond this is a mistake, and would exhaust memory."""
Lengths = int | Tensor | NDArray[np.int64]
_COUNTING = (torch.bool, torch.int32, torch.int64)


@dataclass(frozen=True)
class Inputs:
    """Valid arguments with a batch dimension. What describes the graph is on the host."""

    points_i: Tensor  # [B, E, K, 3]
    points_j: Tensor  # [B, E, K, 3]
    weights: Tensor  # [B, E, K]
    edges: NDArray[np.int64]  # [B, E, 2]
    used: NDArray[np.bool_]  # [B, E], false for rows that are all padding
    present: NDArray[np.bool_]  # [B, N], false for padding frames
    batched: bool

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of poses and scales."""
        joint = torch.promote_types(self.points_i.dtype, self.points_j.dtype)
        return torch.promote_types(joint, torch.float32)

    @property
    def resolution(self) -> float:
        """The relative rounding error of the points."""
        return max(torch.finfo(points.dtype).eps for points in (self.points_i, self.points_j)) / 2


def check_inputs(
    points_i: Tensor,
    points_j: Tensor,
    edges: Tensor,
    weights: Tensor | None,
    num_frames: int | Tensor | None,
) -> Inputs:
    """Raise a `SimSyncError` for anything that the layer cannot take."""
    weights = _check_forms(points_i, points_j, weights)
    if points_i.ndim not in (3, 4):
        raise SimSyncError(
            f"points_i has shape {list(points_i.shape)}, but must be [E, K, 3] or [B, E, K, 3]. "
            "Add the missing dimension, or flatten the batch into one."
        )
    facts = _seems_valid(points_i, points_j, weights), (weights > 0).any(-1), edges, num_frames
    valid, used, edges, num_frames = to_host(*facts)
    if not valid:
        _check_values(points_i.detach(), points_j.detach(), weights.detach())
    batched = points_i.ndim == 4
    if not batched:
        points_i, points_j, weights, used = (
            points_i[None],
            points_j[None],
            weights[None],
            used[None],
        )
    if len(points_i) == 0:
        raise SimSyncError("points_i is a batch of 0 items. Skip empty batches.")
    pairs, present = check_graph(edges, used, num_frames)
    return Inputs(points_i, points_j, weights, pairs, used, present, batched)


def check_matches(points_i: Tensor, points_j: Tensor, weights: Tensor | None) -> Tensor:
    """Check matched [..., K, 3] points and their [..., K] weights, and return the weights."""
    weights = _check_forms(points_i, points_j, weights)
    if not _seems_valid(points_i, points_j, weights):
        _check_values(points_i.detach(), points_j.detach(), weights.detach())
    return weights


def to_host(*values: Any) -> list[Any]:
    """Integer and boolean tensors as arrays, with one wait for all. Other values pass unchanged."""
    first = values[0]
    chosen = {
        index: value
        for index, value in enumerate(values)
        if isinstance(value, Tensor) and value.dtype in _COUNTING and value.device == first.device
    }
    joined, results = (
        torch.cat([x.reshape(-1) for x in chosen.values()]).cpu().numpy(),
        list(values),
    )
    start = 0
    for index, value in chosen.items():
        part, start = joined[start : start + value.numel()], start + value.numel()
        results[index] = part.reshape(value.shape).astype(
            bool if value.dtype == torch.bool else int
        )
    return results


def _check_forms(points_i: Tensor, points_j: Tensor, weights: Tensor | None) -> Tensor:
    for name, points in ("points_i", points_i), ("points_j", points_j):
        check_tensor(name, points)
        if not points.is_floating_point():
            raise SimSyncError(f"{name} has dtype {points.dtype}. Convert it with .float().")
        if points.ndim < 2 or points.shape[-1] != 3:
            raise SimSyncError(
                f"{name} has shape {list(points.shape)}, but must be [..., E, K, 3]: "
                "K points (x, y, z) for each of E edges."
            )
    if points_j.shape != points_i.shape:
        raise SimSyncError(
            f"points_i has shape {list(points_i.shape)} and points_j {list(points_j.shape)}, "
            "but they hold the two ends of the same matches. Pad both alike, with weight 0."
        )
    if weights is None:
        weights = points_i.new_ones(points_i.shape[:-1])
    check_tensor("weights", weights)
    if weights.shape != points_i.shape[:-1]:
        raise SimSyncError(
            f"weights has shape {list(weights.shape)}, but must be {list(points_i.shape[:-1])}: "
            "one for each match."
        )
    for name, tensor in ("points_j", points_j), ("weights", weights):
        if tensor.device != points_i.device:
            raise SimSyncError(
                f"{name} is on {tensor.device} and points_i on {points_i.device}. "
                "Move them to one device."
            )
    return weights if weights.is_floating_point() else weights.to(points_i.dtype)


def _seems_valid(points_i: Tensor, points_j: Tensor, weights: Tensor) -> Tensor:
    """A sum is finite only if all its terms are, so valid input is cleared in one cheap pass."""
    total = points_i.detach().sum() + points_j.detach().sum() + weights.detach().sqrt().sum()
    return total.abs() < math.inf


def check_tensor(name: str, value: object) -> None:
    """Refuse arrays, lists and the like."""
    if not isinstance(value, Tensor):
        raise SimSyncError(
            f"{name} is a {type(value).__name__}, not a tensor. Convert it with torch.as_tensor."
        )


def _check_values(points_i: Tensor, points_j: Tensor, weights: Tensor) -> None:
    counted = weights > 0
    not_finite = "is not finite, but has weight. Give that match weight 0"
    faults = [
        ("weights", ~weights.isfinite(), "is not finite. Use 0 for a match to ignore"),
        ("weights", weights < 0, "is negative. Weights are ≥ 0, with 0 for a match to ignore"),
        ("points_i", counted & ~points_i.isfinite().all(-1), not_finite),
        ("points_j", counted & ~points_j.isfinite().all(-1), not_finite),
    ]
    found = torch.stack([where.any() for _, where, _ in faults]).tolist()
    for (name, where, what), is_found in zip(faults, found, strict=True):
        if is_found:
            raise SimSyncError(f"{name}{where.nonzero()[0].tolist()} {what}.")


def check_graph(
    edges: Tensor, used: NDArray[np.bool_], num_frames: Lengths | None
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Check the edges of the [B, E] rows that are `used`. Padding rows may hold any index.

    Returns:
        The edges [B, E, 2], and which of the [B, N] frames are not padding.
    """
    batch, rows = used.shape
    pairs = _integers("edges", edges)
    if pairs.shape not in ((rows, 2), (batch, rows, 2)):
        raise SimSyncError(
            f"edges has shape {list(pairs.shape)}, but must be [{rows}, 2], or [{batch}, {rows}, 2]"
            " for a batch of different graphs: a pair of frames for each row of matches."
        )
    pairs = pairs if pairs.ndim == 3 else pairs[None].repeat(batch, axis=0)
    lengths = check_lengths(pairs.max(initial=0) + 1 if num_frames is None else num_frames, batch)

    i, j = pairs[..., 0], pairs[..., 1]
    outside = (np.minimum(i, j) < 0) | (np.maximum(i, j) >= lengths[:, None])
    if (wrong := used & (outside | (i == j))).any():
        item, row = np.argwhere(wrong)[0]
        edge = f"edges[{row}] = {pairs[item, row].tolist()}" + f" of item {item}" * (batch > 1)
        if outside[item, row]:
            raise SimSyncError(
                f"{edge} is out of range: frames count from 0 to {lengths[item] - 1}. "
                "Correct the edge or num_frames, or give its matches weight 0."
            )
        raise SimSyncError(f"{edge} joins a frame to itself. Remove it, or give it weight 0.")
    return pairs, np.arange(lengths.max()) < lengths[:, None]


def check_lengths(num_frames: Lengths, batch: int) -> NDArray[np.int64]:
    """The number of frames of each of `batch` items."""
    lengths = _integers("num_frames", num_frames)
    if lengths.shape not in ((), (batch,)) or lengths.min() < 1:
        raise SimSyncError(
            f"num_frames is {lengths.tolist()}, but must be a positive integer, "
            f"or one for each of the batch's {batch} items."
        )
    if lengths.max() > MAX_FRAMES // batch:
        raise SimSyncError(
            f"edges or num_frames ask for {lengths.max():,} frames, and the limit is "
            f"{MAX_FRAMES:,} in a batch. Number the frames 0, 1, 2, … without gaps."
        )
    return np.full(batch, lengths)


def _integers(name: str, values: object) -> NDArray[np.int64]:
    if isinstance(values, Tensor) and not values.is_floating_point():
        values = values.cpu().numpy()
    if isinstance(values, np.ndarray | list | tuple | numbers.Integral):
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise SimSyncError(f"{name} is ragged. Pad it into a tensor of integers.") from error
        if array.dtype.kind in "iu":
            return array.astype(np.int64, copy=False)
    kind = getattr(values, "dtype", type(values).__name__)
    raise SimSyncError(f"{name} is of type {kind}, but counts frames. Give integers (.long()).")
