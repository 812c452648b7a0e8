"""Factoring symmetric block matrices that have a graph's pattern, densely or sparsely.

A matrix is given as blocks [B·N + E, d, d], in the order of `Graph.entries`. Only the rows and
columns of free frames count. A factorisation is also the test of positive definiteness that the
certificate rests on.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from simsync_torch.sync.graph import Graph

DENSE_ROWS = {"cpu": 360, "accelerator": 2048}
"""Up to this many rows an item, the dense factorisation is used. A frame has 6 or 7 at rank 3."""


class Factor(Protocol):
    @property
    def definite(self) -> Tensor:
        """[B]: whether each item's matrix is positive definite."""

    def solve(self, right: Tensor) -> Tensor:
        """A⁻¹ b for [B, N, d, m]. It is 0 for frames not free and for items not definite."""


def is_sparse(rows: int, device: torch.device) -> bool:
    return rows > DENSE_ROWS["cpu" if device.type == "cpu" else "accelerator"]


class Factoriser:
    """Factors matrices on one graph, keeping what depends on the graph alone."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._coupled = graph.free.flatten()[graph.entries].all(1)[:, None, None]

    def __call__(self, blocks: Tensor) -> Factor:
        blocks = torch.where(self._coupled, blocks, 0)
        diagonal = blocks[: self.graph.active.size].diagonal(dim1=1, dim2=2)
        diagonal += ~self.graph.free.reshape(-1, 1)
        if is_sparse(self.graph.shape[1] * blocks.shape[-1], blocks.device):
            return _SparseFactor(self.graph, self._layout, blocks)
        return _DenseFactor(self.graph, blocks)

    def damped(self, blocks: Tensor, sizes: Tensor) -> Factor:
        """Factor A + ε diag(sizes), with each item's least ε of 0, 1e-12, 1e-9, … that works.

        Args:
            sizes: [B, N, d], the natural size of each diagonal entry.
        """
        factor, damping = self(blocks), sizes.new_zeros(len(sizes))
        for level in (1e-12, 1e-9, 1e-6, 1e-3):
            if factor.definite.all():
                break
            damping = torch.where(factor.definite, damping, level)
            factor = self(add_diagonal(blocks, (damping[:, None, None] * sizes).diag_embed()))
        return factor

    @cached_property
    def _layout(self) -> "_SparseLayout":
        return _SparseLayout(self.graph)


def add_diagonal(blocks: Tensor, diagonal: Tensor) -> Tensor:
    """The matrix plus blockdiag(diagonal), which is [B, N, d, d]."""
    diagonal = diagonal.flatten(0, 1)
    return torch.cat([blocks[: len(diagonal)] + diagonal, blocks[len(diagonal) :]])


class _DenseFactor:
    """A batched Cholesky factorisation, on the blocks' device."""

    def __init__(self, graph: Graph, blocks: Tensor) -> None:
        (batch, frames), size = graph.shape, blocks.shape[-1]
        rows, columns = graph.entries.unbind(1)
        matrix = blocks.new_zeros(batch * frames, size, frames, size)
        matrix[columns, :, rows % frames] = blocks.mT
        matrix[rows, :, columns % frames] = blocks
        matrix = matrix.view(batch, frames * size, frames * size)[:, size:, size:]
        self._lower, failures = torch.linalg.cholesky_ex(matrix)
        self.definite = (failures == 0) & self._lower.diagonal(dim1=1, dim2=2).sum(1).isfinite()
        self._counts = (graph.free & self.definite[:, None])[..., None, None]

    def solve(self, right: Tensor) -> Tensor:
        solution = torch.zeros_like(right)
        half = torch.linalg.solve_triangular(self._lower, right[:, 1:].flatten(1, 2), upper=False)
        whole = torch.linalg.solve_triangular(self._lower.mT, half, upper=True)
        solution[:, 1:] = whole.unflatten(1, (right.shape[1] - 1, right.shape[2]))
        return torch.where(self._counts, solution, 0)


class _SparseLayout:
    """A fill-reducing order of the nodes, and where each block goes in compressed rows."""

    def __init__(self, graph: Graph) -> None:
        count, (i, j) = graph.active.size, graph.pairs.T
        rows, columns = np.r_[:count, i, j], np.r_[:count, j, i]
        dominant = np.r_[np.bincount(rows), -np.ones(2 * len(i))]
        laplacian = sparse.csc_array((dominant, (rows, columns)), shape=(count, count))
        self.place = _ldl(laplacian, "MMD_AT_PLUS_A").perm_c
        self.node = np.argsort(self.place)
        self.order = np.lexsort((self.place[columns], self.place[rows]))
        self.columns = self.place[columns[self.order]]
        self.starts = np.searchsorted(self.place[rows[self.order]], np.arange(count + 1))


class _SparseFactor:
    """One sparse factorisation of the whole batch, on the CPU.

    Without row exchanges, LU is LDLᵀ: the matrix is definite exactly if all pivots are positive.
    """

    def __init__(self, graph: Graph, layout: _SparseLayout, blocks: Tensor) -> None:
        values, size = blocks.cpu().numpy(), blocks.shape[-1]
        values = np.concatenate([values, values[graph.active.size :].transpose(0, 2, 1)])
        matrix = sparse.bsr_array((values[layout.order], layout.columns, layout.starts)).tocsr()
        self._layout, self._lu = layout, None
        positive = np.zeros(matrix.shape[0], dtype=bool)
        try:
            self._lu = lu = _ldl(matrix.T, "NATURAL")
            positive = (lu.U.diagonal()[lu.perm_c] > 0) & (lu.perm_r == lu.perm_c)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
        by_frame = positive.reshape(-1, size).all(1)[layout.place]
        self.definite = graph.tensor(by_frame.reshape(graph.shape).all(1))
        self._counts = (graph.free & self.definite[:, None])[..., None, None]

    def solve(self, right: Tensor) -> Tensor:
        if self._lu is None:
            return torch.zeros_like(right)
        ordered = right.flatten(0, 1).cpu().numpy()[self._layout.node]
        solution = self._lu.solve(ordered.reshape(-1, right.shape[-1])).reshape(ordered.shape)
        unordered = torch.from_numpy(solution[self._layout.place]).to(right.device)
        return torch.where(self._counts, unordered.reshape(right.shape), 0)


def _ldl(matrix: Any, order: str) -> SuperLU:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=order, diag_pivot_thresh=0, options=options)
