"""Medians and eigenvectors that every device has, and that none waits for.

`nanmedian` along an axis raises on CUDA when algorithms must be deterministic. `eigh` makes the
host wait for the device, and MPS has it only in the newest PyTorch.
"""

import torch
from torch import Tensor


def masked_median(values: Tensor, mask: Tensor) -> Tensor:
    """The lower median over the last axis of the entries in `mask`, 0 if none; the axis is kept."""
    # The other entries become -inf and +inf in turn, which leaves the median in the middle.
    size = values.shape[-1]
    turns = mask.logical_not().cumsum(-1).bitwise_and_(1) - 0.5
    filled = torch.where(mask, values, turns.mul_(-torch.inf if size % 2 else torch.inf))
    lower_half = filled.topk((size + 1) // 2, largest=False, sorted=False).values
    return lower_half.amax(-1, keepdim=True).nan_to_num_(0, 0, 0)


def leading_eigenvector(matrices: Tensor, squarings: int) -> Tensor:
    """[E, n] unit vectors of positive semidefinite [E, n, n], by the power 2^squarings.

    Where the largest eigenvalues are too close for that power, it is some vector of their span.
    """
    tiny = torch.finfo(matrices.dtype).tiny
    for done in range(squarings):
        if done % 4 == 0:  # Four squarings later the largest entry is still a float32.
            matrices = matrices / matrices.amax((1, 2), keepdim=True).clamp_min_(tiny)
        matrices = matrices.bmm(matrices)
    longest = matrices.diagonal(dim1=1, dim2=2).argmax(1).view(-1, 1, 1)
    vectors = matrices.gather(1, longest.expand(-1, 1, matrices.shape[2])).squeeze(1)
    return vectors / torch.linalg.vector_norm(vectors, dim=1, keepdim=True).clamp_min_(tiny)
