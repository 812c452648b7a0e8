"""From a caller's rows of edges, with padding and repeats, to a graph of distinct ones."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.linalg.graph import Graph, Mask

REMEMBERED_ROWS = 4096
"""The last few graphs of up to this many frames and edges are kept: training meets them again."""


def merge_edges(
    moments: Tensor, edges: NDArray[np.int64], used: Mask, present: Mask
) -> tuple[Graph, Tensor]:
    """Drop padding, turn every edge to i < j, and add up the rows of the same pair.

    Args:
        moments: [B·E, 8, 8].
        edges, used, present: as in `Inputs`.
    """
    arrays = (edges.astype(np.int64, copy=False), used, present)
    merge = _merge if max(used.size, present.size) <= REMEMBERED_ROWS else _merge.__wrapped__
    graph, kept, backwards, merged = merge(
        *(x.tobytes() for x in arrays), len(used), moments.device
    )
    if kept is not None:
        moments = moments.index_select(0, kept)
    if backwards is not None:
        moments = torch.where(backwards, moments.roll((4, 4), (1, 2)), moments)
    if merged is not None:
        moments = moments.new_zeros(len(graph.pairs), 8, 8).index_add_(0, merged, moments)
    return graph, moments


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _merge(
    edge_bytes: bytes, used_bytes: bytes, present_bytes: bytes, batch: int, device: torch.device
) -> tuple[Graph, Tensor | None, Tensor | None, Tensor | None]:
    """The graph; and the rows to keep, those to turn and their edges, each only if it is needed."""
    used, present = (np.frombuffer(x, bool).copy() for x in (used_bytes, present_bytes))
    kept, frames = np.flatnonzero(used), len(present) // batch
    nodes = np.frombuffer(edge_bytes, np.int64).reshape(-1, 2)[kept]
    nodes += frames * (kept[:, None] // max(len(used) // batch, 1))
    keys, merged = np.unique(nodes.min(1) * present.size + nodes.max(1), return_inverse=True)
    graph = Graph(np.stack(np.divmod(keys, present.size), 1), present.reshape(batch, -1), device)
    backwards = nodes[:, 0] > nodes[:, 1]
    return (
        graph,
        None if used.all() else graph.tensor(kept),
        graph.tensor(backwards[:, None, None]) if backwards.any() else None,
        None if (merged == np.arange(len(merged))).all() else graph.tensor(merged),
    )
