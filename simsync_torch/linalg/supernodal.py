"""A supernodal Cholesky factorisation, as batches of dense LAPACK calls: for heavy fill-in."""

import numpy as np
import torch
from torch import Tensor

from simsync_torch.linalg.graph import Graph
from simsync_torch.linalg.supernodes import Batch, Supernodes


class SupernodalLayout:
    """The plan for a graph's free frames, and where the blocks of `Graph.entries` go in it."""

    def __init__(self, graph: Graph) -> None:
        count, free = graph.active.size, graph.unknown.ravel()
        edges = np.flatnonzero(free[graph.pairs].all(1))
        self.plan = plan = Supernodes(graph.pairs[edges], count)
        i, j = plan.row[graph.pairs[edges]].T
        places = plan.locate(np.maximum(i, j), np.minimum(i, j))
        nodes, fillers = np.flatnonzero(free), np.ones(plan.num_rows, dtype=bool)
        fillers[plan.row[nodes]] = False
        self.sources = (
            graph.tensor(np.r_[nodes, count + edges[i > j]]),
            graph.tensor(count + edges[i < j]),
        )
        self.places = (
            graph.tensor(np.r_[plan.diagonal[plan.row[nodes]], places[i > j]]),
            graph.tensor(places[i < j]),
        )
        self.fillers, self.rows = graph.tensor(plan.diagonal[fillers]), graph.tensor(plan.row)
        self.items = graph.tensor(np.concatenate([b.nodes for b in plan.batches]) // graph.shape[1])
        self.indices = [
            tuple(map(graph.tensor, (batch.border.ravel(), batch.updates, batch.targets)))
            for batch in plan.batches
        ]


class SupernodalFactor:
    """One factorisation of the whole batch. An item that is not definite spoils no other."""

    def __init__(self, graph: Graph, layout: SupernodalLayout, blocks: Tensor) -> None:
        size = blocks.shape[-1]
        store = blocks.new_zeros(layout.plan.num_blocks, size, size)
        store[layout.fillers] = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
        for places, sources, matrices in zip(
            layout.places, layout.sources, (blocks, blocks.mT), strict=True
        ):
            store[places] = matrices[sources]

        self._layout, self._panels, failures = layout, [], []
        for batch, (_, updates, targets) in zip(layout.plan.batches, layout.indices, strict=True):
            count, depth = batch.border.shape
            width = (batch.rows.stop - batch.rows.start) // count
            panels = store[batch.panels].view(count, width + depth, width, size, size)
            panels = panels.transpose(2, 3).reshape(count, -1, width * size)
            lower, failed = torch.linalg.cholesky_ex(panels[:, : width * size])
            # The panel becomes [L⁻ᵀ; W], with W = A₂₁ L⁻ᵀ, so that a solve takes only products.
            panels[:, : width * size] = torch.eye(
                width * size, dtype=store.dtype, device=store.device
            )
            torch.linalg.solve_triangular(lower, panels.mT, upper=False, out=panels.mT)
            below = panels[:, width * size :]
            schur = below.bmm(below.mT).view(count, depth, size, depth, size).transpose(2, 3)
            schur = schur.reshape(-1, size * size).index_select(0, updates)
            store.view(-1, size * size).index_add_(0, targets, schur.neg_())
            self._panels.append((panels[:, : width * size], below))
            failures.append(failed)
        faults = layout.items.new_zeros(graph.shape[0])
        self.definite = faults.index_add_(0, layout.items, torch.cat(failures).long().abs()) == 0
        self._void = ~(graph.free & self.definite[:, None])[..., None, None]

    def solve(self, right: Tensor) -> Tensor:
        values, (size, columns) = self._padded(right), right.shape[2:]
        for batch, (border, _, _), (inverse, below) in self._steps():
            own = values[batch.rows].view(len(inverse), -1, columns)
            own.copy_(own.mT.bmm(inverse).mT)
            values.index_add_(0, border, own.mT.bmm(below.mT).neg_().mT.reshape(-1, size, columns))
        return self._substitute_back(values)

    def sample(self, white: Tensor) -> Tensor:
        return self._substitute_back(self._padded(white))

    def _steps(self) -> list[tuple[Batch, tuple[Tensor, ...], tuple[Tensor, Tensor]]]:
        return list(zip(self._layout.plan.batches, self._layout.indices, self._panels, strict=True))

    def _padded(self, right: Tensor) -> Tensor:
        values = right.new_zeros(self._layout.plan.num_rows, *right.shape[2:])
        values[self._layout.rows] = right.masked_fill(self._void, 0).flatten(0, 1)
        return values

    def _substitute_back(self, values: Tensor) -> Tensor:
        columns = values.shape[2]
        for batch, (border, _, _), (inverse, below) in reversed(self._steps()):
            own = values[batch.rows].view(len(inverse), -1, columns)
            known = values.index_select(0, border).view(*below.shape[:2], columns)
            own.copy_(torch.baddbmm(own.mT, known.mT, below, alpha=-1).bmm(inverse.mT).mT)
        solution = values[self._layout.rows].unflatten(0, self._void.shape[:2])
        return solution.masked_fill_(self._void, 0)
