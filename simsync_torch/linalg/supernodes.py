"""The symbolic half of a sparse Cholesky factorisation: which dense panels it is made of.

Nested dissection orders the nodes, so that the elimination tree is low and bushy. Connected pieces
of that tree become supernodes. Those that do not wait for each other, and are of like size, are
padded into one batch. All counts are in nodes, so one analysis serves any size of block.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

Integers = NDArray[np.int64]

SPARE_BLOCKS, SPARE_SHARE = 6, 0.15
"""A supernode may store this many zero blocks, or this share, to save on calls into LAPACK."""

PADDING = 1.5
"""The sizes in a batch differ by at most this factor."""


@dataclass(frozen=True)
class Batch:
    """G supernodes of n nodes each, whose columns of the factor reach b more rows."""

    rows: slice  # the G·n rows of the padded system that they eliminate
    panels: slice  # their [G, n + b, n] blocks in the store
    border: Integers  # [G, b] the rows that they reach. Padding points at their own first
    updates: Integers  # [U] which of the [G, b, b] blocks of their Schur complements count,
    targets: Integers  # [U] and where those go in the store
    nodes: Integers  # [G] a node of each


class Supernodes:
    """The plan for the matrices on a graph with these [E, 2] `pairs` of `count` nodes.

    Attributes:
        batches: in the order of elimination.
        row: [count] each node's row in the padded system, which has `num_rows`.
        diagonal: [num_rows] where each row's diagonal block is in the store of `num_blocks`.
    """

    def __init__(self, pairs: Integers, count: int) -> None:
        place, pattern = _dissect(pairs, count)
        reach = np.diff(pattern.indptr) - 1
        parents = np.where(reach > 0, pattern.indices[pattern.indptr[:-1] + (reach > 0)], -1)
        tops, member_of = np.unique(_amalgamate(parents, reach), return_inverse=True)
        sizes, borders = np.bincount(member_of), reach[tops]
        levels = _levels(np.where(borders > 0, member_of[parents[tops]], -1))
        classes = (np.log([sizes + 1, borders + 2]) / np.log(PADDING)).astype(np.int64)
        batch_of = np.unique((levels * 64 + classes[0]) * 64 + classes[1], return_inverse=True)[1]

        order = np.argsort(batch_of, kind="stable")
        starts = np.flatnonzero(np.diff(batch_of[order], prepend=-1))
        widths, depths = (np.maximum.reduceat(x[order], starts)[batch_of] for x in (sizes, borders))
        self._widths, self.num_rows = widths, int(widths.sum())
        self._first_row = _offsets(widths, order)
        self._first_block = _offsets((widths + depths) * widths, order)
        self.num_blocks = int(((widths + depths) * widths).sum())
        self._owner = np.repeat(order, widths[order])

        row_at = np.empty(count, dtype=np.int64)
        by_member = np.argsort(member_of, kind="stable")
        row_at[by_member] = np.repeat(self._first_row, sizes) + _ranks(sizes)
        self.row = row_at[place]
        # A supernode's border is that of its top column. Sorted keys find a row's place in it.
        reached = pattern.indices[np.repeat(pattern.indptr[tops] + 1, borders) + _ranks(borders)]
        self._keys = np.sort(
            np.repeat(np.arange(len(tops)), borders) * self.num_rows + row_at[reached]
        )
        self._first_key = np.cumsum(borders) - borders
        every = np.arange(self.num_rows)
        self.diagonal = self.locate(every, every)

        node_at = np.argsort(place)
        self.batches = [
            self._batch(members, borders[members], node_at[tops[members]])
            for members in np.split(order, starts[1:])
        ]

    def locate(self, rows: Integers, columns: Integers) -> Integers:
        """The places in the store of blocks on or below the diagonal."""
        owner = self._owner[columns]
        first, width = self._first_row[owner], self._widths[owner]
        in_border = (
            np.searchsorted(self._keys, owner * self.num_rows + rows) - self._first_key[owner]
        )
        line = np.where(rows < first + width, rows - first, width + in_border)
        return self._first_block[owner] + line * width + columns - first

    def _batch(self, members: Integers, borders: Integers, nodes: Integers) -> Batch:
        width, depth, head = self._widths[members[0]], borders.max(), members[0]
        real = np.arange(depth) < borders[:, None]
        border = np.repeat(self._first_row[members, None], depth, axis=1)
        border[real] = (
            self._keys[(self._first_key[members, None] + np.arange(depth))[real]] % self.num_rows
        )
        member, column, row = np.nonzero(real[:, None] & np.tri(depth, dtype=bool).T)
        first_row, first_block = self._first_row[head], self._first_block[head]
        return Batch(
            rows=slice(first_row, first_row + len(members) * width),
            panels=slice(first_block, first_block + len(members) * (width + depth) * width),
            border=border,
            updates=(member * depth + row) * depth + column,
            targets=self.locate(border[member, row], border[member, column]),
            nodes=nodes,
        )


def _dissect(pairs: Integers, count: int) -> tuple[Integers, Any]:
    """Each node's place in METIS's order, and the pattern of the factor's columns in that order."""
    import pymetis

    ends = np.concatenate([pairs, pairs[:, ::-1]]).T
    graph = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count, count))
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    place = np.array(pymetis.nested_dissection(adjacency)[1])
    # SuperLU finds the pattern, of a matrix in whose factor nothing cancels or fades away.
    ordered = graph[np.argsort(place)][:, np.argsort(place)].astype(float)
    laplacian = sparse.diags_array(ordered.sum(1) + 1e-9, format="csr") - ordered
    options = {"SymmetricMode": True, "Equil": False}
    factor = splu(
        laplacian.T, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=4, options=options
    )
    pattern = factor.L
    pattern.sort_indices()
    return factor.perm_c[place].astype(np.int64), pattern


def _amalgamate(parents: Integers, reach: Integers) -> Integers:
    """Each column's top column, after merging children into parents wherever few zeros result."""
    count, above, border = len(parents), parents.tolist(), reach.tolist()
    size, zeros, top = [1] * count, [0] * count, np.arange(count)
    merged = []
    for child, parent in enumerate(above):
        if parent < 0:
            continue
        width = size[child] + size[parent]
        added = size[child] * (size[parent] + border[parent] - border[child])
        total = zeros[child] + zeros[parent] + added
        if total <= SPARE_BLOCKS or total <= SPARE_SHARE * width * (width / 2 + border[parent]):
            size[parent], zeros[parent] = width, total
            merged.append(child)
    top[merged] = parents[merged]
    while (top[top] != top).any():
        top = top[top]
    return top


def _levels(parents: Integers) -> Integers:
    """Each tree node's height above its deepest leaf. Parents come after their children."""
    levels = [0] * len(parents)
    for child, parent in enumerate(parents.tolist()):
        if parent >= 0:
            levels[parent] = max(levels[parent], levels[child] + 1)
    return np.array(levels)


def _offsets(lengths: Integers, order: Integers) -> Integers:
    """Where each piece starts if they are laid out in this order."""
    offsets = np.empty_like(lengths)
    offsets[order] = np.cumsum(lengths[order]) - lengths[order]
    return offsets


def _ranks(lengths: Integers) -> Integers:
    """0, 1, … up to each length, one run after another."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
