"""A symmetric matrix that is a sum of blocks between frames, some of whose unknowns are shared."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.linalg.factor import Factoriser
from simsync_torch.linalg.graph import Graph

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Inverse:
    """Of a matrix S. Both maps give [F, d, m], and 0 for a clip whose S is not definite."""

    solve: Callable[[Tensor], Tensor]  # S⁻¹ b, from b [F, d, m]
    sample: Callable[[int], Tensor]  # up to m draws from the normal distribution of covariance S⁻¹


class BlockSystem:
    """Puts each clip's unknowns on a graph, with a node for each frame and for each group.

    Node 0 of a clip is never solved for, so it takes the unknowns that are held.

    Args:
        pairs: [Q, 2] the frames of the blocks: first every (i, i), then any others in any order.
        groups: [B, N] frames of one group share their last unknowns; −1 holds those at 0.
        own, shared: how many of a frame's d unknowns are of each kind.
    """

    def __init__(
        self, pairs: Indices, groups: Indices, own: int, shared: int, device: torch.device
    ) -> None:
        nodes, count, self._width = _nodes(groups, own, shared)
        total, parts = len(groups) * count, 1 + (shared > 0)
        i, j = nodes[pairs[:, 0], :parts, None], nodes[pairs[:, 1], None, :parts]
        codes = np.where(i == j, i, total * (1 + np.minimum(i, j)) + np.maximum(i, j))
        known, block = np.unique(np.r_[:total, codes.ravel()], return_inverse=True)
        edges = np.stack(np.divmod(known[total:] - total, total), axis=1)
        self._graph = graph = Graph(edges, np.ones((len(groups), count), bool), device)
        self._factorise = Factoriser(graph)

        part = graph.tensor((np.arange(own + shared) >= own).astype(np.int64))
        slots = torch.arange(own + shared, device=device) % self._width
        self._rows = graph.tensor(nodes)[:, part] * self._width + slots
        within = self._width * slots[:, None] + slots
        # A place is that of its pair of parts, plus one within the block or within its transpose.
        starts = graph.tensor(block[total:].reshape(codes.shape) * self._width**2)
        starts, turned = (x[:, part[:, None], part] for x in (starts, graph.tensor(i > j)))
        self._places = starts.add_(within.T.where(turned, within))

    def invert(self, blocks: Tensor) -> Inverse:
        """Factor the matrix of these [Q, d, d] blocks in float64, densely or sparsely."""
        graph, width, frames = self._graph, self._width, len(self._rows)
        nodes, blocks = graph.active.size, blocks.to(graph.device).double()
        matrix = blocks.new_zeros((nodes + len(graph.pairs)) * width**2)
        # The matrix is H + Hᵀ, where H has the blocks above the diagonal and half of those on it.
        matrix.index_add_(0, self._places.flatten(), blocks.flatten())
        matrix.index_add_(0, self._places[:frames].flatten(), blocks[:frames].flatten(), alpha=-0.5)
        matrix = matrix.view(-1, width, width)
        matrix[:nodes] = matrix[:nodes] + matrix[:nodes].mT
        diagonal = matrix[:nodes].diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        factor = self._factorise(matrix)

        def solve(right: Tensor) -> Tensor:
            by_node = matrix.new_zeros(nodes * width, right.shape[-1])
            by_node.index_add_(
                0, self._rows.flatten(), right.to(graph.device).to(matrix).flatten(0, 1)
            )
            solution = factor.solve(by_node.view(*graph.shape, width, -1))
            return solution.flatten(0, 2)[self._rows].to(right.dtype).to(right.device)

        def sample(count: int) -> Tensor:
            white = np.random.default_rng(0).standard_normal((graph.shape[1], width, count))
            draws = factor.sample(graph.tensor(white).expand(graph.shape[0], -1, -1, -1))
            return draws.flatten(0, 2)[self._rows]

        return Inverse(solve, sample)


def _nodes(groups: Indices, own: int, shared: int) -> tuple[Indices, int, int]:
    """[F, 2] the nodes of each frame's two kinds of unknowns; a clip's nodes; and a node's rows.

    Where no group has two frames, each lies in its frame's node.
    """
    (batch, frames), ordered = groups.shape, np.sort(groups, axis=1)
    apart = shared > 0 and ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any()
    first, count = np.broadcast_to(1 + np.arange(frames), groups.shape), 1 + frames
    second = np.where(groups < 0, 0, count + groups if apart else first)
    count += int(apart * (groups.max() + 1))
    nodes = np.stack([first, second], axis=-1) + count * np.arange(batch)[:, None, None]
    return nodes.reshape(-1, 2), count, max(own, shared) if apart else own + shared
