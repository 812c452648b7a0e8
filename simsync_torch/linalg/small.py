"""Many small matrices as a structure of arrays: their number is the last axis.

Every operation then runs along long contiguous rows. On a CPU that is several times faster than
batched products of 3×3 matrices, and on a GPU its reads are coalesced.
"""

import torch
from torch import Tensor


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """[m, k, O] times [k, n, O] is [m, n, O]."""
    total = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        total.addcmul_(left[:, k, None], right[k])
    return total


def matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """[m, k, O] times [k, O] is [m, O]."""
    return matmul(matrices, vectors[:, None])[:, 0]


def squared_norm(vectors: Tensor) -> Tensor:
    """[k, O] to [O]."""
    return matvec(vectors[None], vectors)[0]


def inverse_cholesky(matrices: Tensor) -> Tensor:
    """L⁻¹, for positive definite [3, 3, O] matrices L Lᵀ."""
    v00, _, _, v10, v11, _, v20, v21, v22 = matrices.flatten(0, 1)
    m00 = v00.rsqrt()
    l10, l20 = v10 * m00, v20 * m00
    m11 = (v11 - l10 * l10).rsqrt()
    l21 = (v21 - l20 * l10) * m11
    m22 = (v22 - l20 * l20 - l21 * l21).rsqrt()
    m10, zero = -l10 * m00 * m11, torch.zeros_like(m00)
    rows = m00, zero, zero, m10, m11, zero, -(l20 * m00 + l21 * m10) * m22, -l21 * m11 * m22, m22
    return torch.stack(rows).unflatten(0, (3, 3))


def gather(index: Tensor, *tables: Tensor) -> tuple[Tensor, ...]:
    """The rows `index` [O] of each [T, k] table, as [k, O]."""
    table = torch.cat([part.T for part in tables]).contiguous()
    rows = table.gather(1, index.expand(len(table), -1))
    return rows.split([part.shape[1] for part in tables])


def scatter_sum(values: Tensor, index: Tensor, count: int) -> Tensor:
    """[..., count] the sums of the [..., O] values that have each `index` [O]."""
    rows = values.flatten(0, -2)
    total = rows.new_zeros(len(rows), count).index_add_(1, index, rows)
    return total.unflatten(0, values.shape[:-1])
