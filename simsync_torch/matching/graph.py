"""The graphs that are known before any matching: neighbours, all pairs, and given pairs."""

from typing import Any

import numpy as np
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.matching.descriptors import Indices

Pair = tuple[int, int]


def neighbour_pairs(num_frames: int) -> list[Pair]:
    """The paper's graph: each frame with the next two."""
    return [(i, j) for i in range(num_frames) for j in (i + 1, i + 2) if j < num_frames]


def all_pairs(num_frames: int) -> list[Pair]:
    """Each frame with every later one."""
    return [(i, j) for i in range(num_frames) for j in range(i + 1, num_frames)]


def check_pairs(pairs: Any) -> Indices:
    """Return a caller's pairs as [E, 2] with i < j, sorted and without repeats."""
    remedy = 'Pass "auto", "neighbours", "exhaustive", or frame indices of shape [E, 2].'
    if isinstance(pairs, str):
        raise SimSyncError(f"graph is {pairs!r}, which names no graph. {remedy}")
    try:
        array = np.asarray(pairs.tolist() if isinstance(pairs, Tensor) else pairs)
    except ValueError as error:
        raise SimSyncError(f"graph has rows of unequal length. {remedy}") from error
    if array.size == 0:
        raise SimSyncError(f"graph holds no pairs. {remedy}")
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iu":
        raise SimSyncError(f"graph holds {array.dtype} of shape {list(array.shape)}. {remedy}")
    wrong = (array[:, 0] == array[:, 1]) | (array < 0).any(axis=1)
    if wrong.any():
        raise SimSyncError(
            f"graph has the pair {array[wrong][0].tolist()}. "
            "A pair must name two different frames, counted from 0."
        )
    return np.unique(np.sort(array.astype(np.int64), axis=1), axis=0)
