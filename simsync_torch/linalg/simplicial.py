"""A sparse LDLᵀ factorisation, column by column in QDLDL's minimum-degree order: for light fill-in.

It exchanges no rows, so the matrix is definite exactly if all pivots are positive.
"""

import weakref
from collections import defaultdict
from typing import Any

import numpy as np
import qdldl
import torch
from scipy import sparse
from torch import Tensor

from simsync_torch.linalg.graph import Graph


class SimplicialLayout:
    """Where each block goes in the lower triangle, and the solvers that have analysed it.

    Attributes:
        work: the multiplications a node that a factorisation with 1×1 blocks takes.
        idle: by the size of block, solvers whose factor nobody holds any more. Ordering takes as
            long as factoring, so they are used again.
    """

    def __init__(self, graph: Graph) -> None:
        count, self._free = graph.active.size, graph.unknown.ravel()
        edges = np.flatnonzero(self._free[graph.pairs].all(1))
        i, j = graph.pairs[edges].T
        rows, columns = np.r_[:count, j], np.r_[:count, i]
        order = np.argsort(rows * count + columns)
        self._sources, self._columns = np.r_[:count, count + edges][order], columns[order]
        self._starts = np.searchsorted(rows[order], np.arange(count + 1))

        dominant = np.r_[np.full(count, count), np.ones(len(graph.pairs))].reshape(-1, 1, 1)
        trial = qdldl.Solver(self.upper_triangle(dominant), upper=True)
        self.work = np.square(np.diff(trial.factors()[0].indptr), dtype=float).mean()
        self.idle: dict[int, list[Any]] = defaultdict(list, {1: [trial]})

    def upper_triangle(self, blocks: np.ndarray) -> Any:
        """In compressed columns, with zeros kept, so that the pattern is always the same."""
        size, diagonal = blocks.shape[-1], self._starts[1:] - 1
        values = blocks.transpose(0, 2, 1)[self._sources]
        values[diagonal[~self._free]] = np.eye(size)
        indices = self._columns.astype(np.int32), self._starts.astype(np.int32)
        lower = sparse.bsr_array((values, *indices)).tocsr()
        # Each row ends with the part of its diagonal block that lies beyond the diagonal.
        row, beyond = np.triu_indices(size, 1)
        kept = np.ones(lower.nnz, dtype=bool)
        kept[lower.indptr[1:].reshape(-1, size)[:, row] - size + beyond] = False
        dropped = np.r_[0, np.tile(np.arange(size)[::-1], len(diagonal)).cumsum()]
        parts = lower.data[kept], lower.indices[kept], lower.indptr - dropped
        return sparse.csc_matrix(parts, shape=lower.shape)


class SimplicialFactor:
    """One factorisation of the whole batch, on the CPU."""

    def __init__(self, graph: Graph, layout: SimplicialLayout, blocks: Tensor) -> None:
        matrix, idle = layout.upper_triangle(blocks.cpu().numpy()), layout.idle[blocks.shape[-1]]
        positive = np.zeros(matrix.shape[0], dtype=bool)
        self._solver = _factor(matrix, idle)
        if self._solver is not None:
            weakref.finalize(self, idle.append, self._solver)
            _, pivots, order = self._solver.factors()
            # At a pivot of 0 it stops, and leaves the later ones as they were.
            positive[order] = (pivots > 0) & pivots.all()
        self.definite = graph.tensor(np.asarray(positive.reshape(graph.shape[0], -1).all(1)))
        self._void = ~(graph.free & self.definite[:, None])[..., None, None]

    def solve(self, right: Tensor) -> Tensor:
        if self._solver is None:
            return torch.zeros_like(right)
        columns = right.flatten(0, 2).T.contiguous().cpu().numpy()
        solution = np.stack([self._solver.solve(column) for column in columns], axis=1)
        return (
            torch.from_numpy(solution)
            .to(right.device)
            .view(right.shape)
            .masked_fill_(self._void, 0)
        )

    def sample(self, white: Tensor) -> Tensor:
        if self._solver is None:
            return torch.zeros_like(white)
        lower, pivots, order = self._solver.factors()
        scaled = np.sqrt(abs(pivots))[:, None] * white.flatten(0, 2).cpu().numpy()[order]
        right = (scaled + lower @ scaled)[np.argsort(order)]  # Its covariance is A.
        return self.solve(torch.from_numpy(right).to(white).view(white.shape))


def _factor(matrix: Any, idle: list[Any]) -> Any:
    """A solver that holds the matrix's factor, or None if it met a pivot of 0 and said so."""
    try:
        if not idle:
            return qdldl.Solver(matrix, upper=True)
        solver = idle.pop()
        solver.update(matrix, upper=True)
    except RuntimeError as error:
        if "quasi-definite" not in str(error):
            raise
        return None
    return solver
