"""Factoring symmetric block matrices that have a graph's pattern, densely or sparsely.

A matrix is given as blocks [B·N + E, d, d], in the order of `Graph.entries`. Only the rows and
columns of free frames count. A factorisation is also the test of positive definiteness that the
certificate rests on.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from simsync_torch.linalg.graph import Graph
from simsync_torch.linalg.simplicial import SimplicialFactor, SimplicialLayout
from simsync_torch.linalg.supernodal import SupernodalFactor, SupernodalLayout

DENSE_ROWS = {"cpu": 360, "accelerator": 2048}
"""Up to this many rows an item, the dense factorisation is used. A frame has 6 or 7 at rank 3."""

DENSE_SHARE = 0.3
"""With this share of its blocks a matrix fills in nearly whole, and is dense at any size."""

HEAVY_FILL = 30_000
"""Multiplications a frame, beyond which dense panels beat a factorisation column by column."""


class Factorisation(Protocol):
    @property
    def definite(self) -> Tensor:
        """[B]: whether each item's matrix is positive definite."""

    def solve(self, right: Tensor) -> Tensor:
        """A⁻¹ b for [B, N, d, m]. It is 0 for frames not free and for items not definite."""

    def sample(self, white: Tensor) -> Tensor:
        """L⁻ᵀ w, whose covariance is A⁻¹ if that of w [B, N, d, m] is the identity."""


def is_sparse(rows: int, device: torch.device) -> bool:
    return rows > DENSE_ROWS["cpu" if device.type == "cpu" else "accelerator"]


class Factoriser:
    """Factors matrices on one graph, keeping what depends on the graph alone."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __call__(self, blocks: Tensor) -> Factorisation:
        graph, frames = self.graph, self.graph.shape[1]
        full = 2 * len(graph.pairs) >= DENSE_SHARE * graph.active.size * frames
        if is_sparse(frames * blocks.shape[-1], blocks.device) and not full:
            if self._simplicial.work * blocks.shape[-1] ** 3 > HEAVY_FILL:
                return SupernodalFactor(self.graph, self._supernodal, blocks)
            return SimplicialFactor(self.graph, self._simplicial, blocks)
        return DenseFactor(self.graph, blocks)

    def damped(self, blocks: Tensor, sizes: Callable[[], Tensor]) -> Factorisation:
        """Factor A + ε diag(sizes), with each item's least ε of 0, 1e-12, 1e-9, … that works.

        Args:
            sizes: gives the natural size [B, N, d] of each diagonal entry, if it is needed.
        """
        factor, damping = self(blocks), None
        for level in (1e-12, 1e-9, 1e-6, 1e-3):
            if factor.definite.all():
                break
            kept = 0.0 if damping is None else damping
            damping = torch.where(factor.definite[:, None, None], kept, level * sizes())
            factor = self(add_diagonal(blocks, damping.diag_embed()))
        return factor

    def dominant(self, blocks: Tensor, diagonal: Tensor) -> Factorisation:
        """As `damped`, for a matrix that its `diagonal` dominates, such as a Laplacian.

        The least ε always works there, so a dense one is factored twice, and the host never waits.
        """
        if is_sparse(self.graph.shape[1] * blocks.shape[-1], blocks.device):
            return self.damped(blocks, lambda: diagonal)
        damping = (1e-12 * diagonal).masked_fill_(self(blocks).definite[:, None, None], 0)
        return self(add_diagonal(blocks, damping.diag_embed()))

    @cached_property
    def _simplicial(self) -> SimplicialLayout:
        return SimplicialLayout(self.graph)

    @cached_property
    def _supernodal(self) -> SupernodalLayout:
        return SupernodalLayout(self.graph)


def add_diagonal(blocks: Tensor, diagonal: Tensor) -> Tensor:
    """The matrix plus blockdiag(diagonal), whose [B, N, c, c] may be just the blocks' corners."""
    batch, frames, size, _ = diagonal.shape
    total = blocks.clone()
    total[: batch * frames, :size, :size].add_(diagonal.flatten(0, 1))
    return total


def _dense_layout(graph: Graph) -> Tensor:
    """[B·N·N]: which block stands at each place of the upper triangles.

    Past the blocks come a zero block, and an identity for the frames that are not free.
    """
    batch, frames = graph.shape
    nodes, free = np.arange(batch * frames), graph.unknown.ravel()
    zero, edges = len(nodes) + len(graph.pairs), np.flatnonzero(free[graph.pairs].all(1))
    layout = np.full((len(nodes), frames), zero)
    layout[nodes, nodes % frames] = np.where(free, nodes, zero + 1)
    layout[graph.pairs[edges, 0], graph.pairs[edges, 1] % frames] = len(nodes) + edges
    return graph.tensor(layout.ravel())


@cache
def _fillers(size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.eye(size) * [[[0]], [[1]]]).to(device)


class DenseFactor:
    """A batched Cholesky factorisation, on the blocks' device."""

    def __init__(self, graph: Graph, blocks: Tensor) -> None:
        (batch, frames), size = graph.shape, blocks.shape[-1]
        fillers, layout = _fillers(size, blocks.device), graph.plan(_dense_layout)
        matrix = torch.cat([blocks, fillers]).index_select(0, layout).view(-1, frames, size, size)
        matrix = matrix.transpose(1, 2).reshape(batch, frames * size, frames * size)
        self._lower, failures = torch.linalg.cholesky_ex(matrix.mT)  # It reads one triangle.
        self.definite = failures.logical_not()
        self._void = ~(graph.free & self.definite.unsqueeze(1)).view(batch, -1, 1, 1)

    def solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._lower, right.flatten(1, 2), upper=False)
        return self.sample(half.view(right.shape))

    def sample(self, white: Tensor) -> Tensor:
        whole = torch.linalg.solve_triangular(self._lower.mT, white.flatten(1, 2), upper=True)
        return whole.view(white.shape).masked_fill_(self._void, 0)
