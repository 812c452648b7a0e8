"""Many small matrices, with their number as the last axis.

Every operation then runs along long contiguous rows. On a CPU that is several times faster than
batched products of 3×3 matrices, and on a GPU its reads are coalesced.
"""

import torch
from torch import Tensor


def product(left: Tensor, right: Tensor) -> Tensor:
    """[m, k, O] times [k, n, O] is [m, n, O]."""
    total = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        total.addcmul_(left[:, k, None], right[k])
    return total


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """[m, k, O] times [k, O] is [m, O]."""
    return product(matrices, vectors[:, None])[:, 0]


def spread(index: Tensor, *columns: Tensor) -> Tensor:
    """[Σ k, O] the rows `index` [O] of some tables, each [T] or [T, k]."""
    table = torch.cat([part[None] if part.ndim == 1 else part.T for part in columns]).contiguous()
    return table.gather(1, index.expand(len(table), -1))


def collect(values: Tensor, index: Tensor, count: int) -> Tensor:
    """[..., count] the sums of the [..., O] values that have each `index` [O]."""
    rows = values.flatten(0, -2)
    total = rows.new_zeros(len(rows), count).index_add_(1, index, rows)
    return total.unflatten(0, values.shape[:-1])
