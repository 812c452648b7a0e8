"""The reduced camera matrix of each clip: assembled from its blocks, and factored."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.bundle.problem import LENS
from simsync_torch.geometry.segments import segment_sum
from simsync_torch.sync.factor import DenseFactor
from simsync_torch.sync.graph import Graph
from simsync_torch.sync.supernodal import SupernodalFactor, SupernodalLayout

Indices = NDArray[np.int64]

DENSE_ROWS = {"cpu": 700, "accelerator": 3000}
"""Up to this many rows a clip's matrix is factored densely, and beyond by supernodes."""
DENSE_SHARE = 0.3
"""With this share of its blocks it fills in nearly whole, and is dense at any size."""


@dataclass(frozen=True)
class Factor:
    """A factored matrix S. Both maps give [F, d, m], and 0 for a clip whose S is not definite."""

    solve: Callable[[Tensor], Tensor]  # S⁻¹ b, from b [F, d, m]
    sample: Callable[[int], Tensor]  # up to m draws from the normal distribution of covariance S⁻¹


class ReducedSystem:
    """Puts each clip's unknowns on a graph, with a node for each frame and each shared lens.

    Node 0 of a clip is never solved for, so it takes the unknowns that are held.

    Args:
        pairs: [Q, 2] the frames of the blocks, the diagonal first.
        lens_groups: [B, N].

    Attributes:
        unknowns: of a frame: 7, or 9 if any lens is unknown.
    """

    def __init__(self, pairs: Indices, lens_groups: Tensor) -> None:
        groups = lens_groups.cpu().numpy()
        self.unknowns = LENS.stop if groups.max() >= 0 else LENS.start
        nodes, count, self._width = _nodes(groups)
        total, parts = len(groups) * count, 1 + (self.unknowns > LENS.start)
        i, j = nodes[pairs[:, 0], :parts, None], nodes[pairs[:, 1], None, :parts]
        codes = np.where(i == j, i, total * (1 + np.minimum(i, j)) + np.maximum(i, j))
        known, block = np.unique(np.r_[:total, codes.ravel()], return_inverse=True)
        edges = np.stack(np.divmod(known[total:] - total, total), axis=1)
        self._graph = graph = Graph(edges, np.ones((len(groups), count), bool), lens_groups.device)

        part = graph.tensor((np.arange(self.unknowns) >= LENS.start).astype(np.int64))
        slots = torch.arange(self.unknowns, device=part.device) % self._width
        self._rows = graph.tensor(nodes)[:, part] * self._width + slots
        within = self._width * slots[:, None] + slots
        # A place is that of its pair of parts, plus one within the block or within its transpose.
        starts = graph.tensor(block[total:].reshape(codes.shape) * self._width**2)
        starts, turned = (x[:, part[:, None], part] for x in (starts, graph.tensor(i > j)))
        self._places = starts.add_(within.T.where(turned, within))

        most = DENSE_ROWS["cpu" if graph.device.type == "cpu" else "accelerator"]
        dense = count * self._width <= most or 2 * len(edges) >= DENSE_SHARE * total * count
        self._layout = None if dense else SupernodalLayout(graph)

    def factor(self, blocks: Tensor) -> Factor:
        """Factor the matrix of these [Q, d, d] blocks, or of their first rows and columns."""
        graph, width, frames = self._graph, self._width, len(self._rows)
        nodes, given = graph.active.size, blocks[:, : self.unknowns, : self.unknowns]
        matrix = segment_sum(
            given.flatten(), self._places.flatten(), (nodes + len(graph.pairs)) * width**2
        )
        # The matrix is H + Hᵀ, where H has the blocks above the diagonal and half of those on it.
        matrix.index_add_(0, self._places[:frames].flatten(), given[:frames].flatten(), alpha=-0.5)
        matrix = matrix.view(-1, width, width)
        matrix[:nodes] = matrix[:nodes] + matrix[:nodes].mT
        diagonal = matrix[:nodes].diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        factor: DenseFactor | SupernodalFactor = (
            DenseFactor(graph, matrix)
            if self._layout is None
            else SupernodalFactor(graph, self._layout, matrix)
        )

        def by_frame(values: Tensor) -> Tensor:
            return pad(
                values.flatten(0, 2)[self._rows], (0, 0, 0, blocks.shape[-1] - self.unknowns)
            )

        def solve(right: Tensor) -> Tensor:
            right = right[:, : self.unknowns].flatten(0, 1)
            by_node = segment_sum(right, self._rows.flatten(), nodes * width)
            return by_frame(factor.solve(by_node.view(*graph.shape, width, -1)))

        def sample(count: int) -> Tensor:
            white = np.random.default_rng(0).standard_normal((graph.shape[1], width, count))
            return by_frame(factor.colour(graph.tensor(white).expand(graph.shape[0], -1, -1, -1)))

        return Factor(solve, sample)


def _nodes(groups: Indices) -> tuple[Indices, int, int]:
    """[F, 2] the nodes of each frame's pose and of its lens; a clip's nodes; and a node's rows.

    Where no lens is shared, each lies in its frame's node.
    """
    (batch, frames), ordered = groups.shape, np.sort(groups, axis=1)
    shared = ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any()
    own, count = np.broadcast_to(1 + np.arange(frames), groups.shape), 1 + frames
    lens = np.where(groups < 0, 0, count + groups if shared else own)
    count += int(shared * (groups.max() + 1))
    nodes = np.stack([own, lens], axis=-1) + count * np.arange(batch)[:, None, None]
    return nodes.reshape(-1, 2), count, LENS.start if shared or groups.max() < 0 else LENS.stop
