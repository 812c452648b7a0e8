"""Medians, eigenvectors and rotations that every device has, and that none waits for.

`nanmedian` along an axis raises on CUDA when algorithms must be deterministic. `eigh` and `svd`
make the host wait for the device, and MPS has them only in the newest PyTorch.
"""

from functools import cache

import numpy as np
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


def horn_rotation(correlations: Tensor) -> Tensor:
    """The rotations R that maximise ⟨R, C⟩, for [E, 3, 3] C = Σ p qᵀ / √(Σ ‖p‖² Σ ‖q‖²).

    R's quaternion is the leading eigenvector of a 4×4 matrix (Horn, 1987). Its eigenvalue is 1
    less the misfit, so inverse iteration from just above 1 finds it at once where a fit is good.
    """
    products, shift = _quaternion_products(correlations.device, correlations.dtype)
    shifted = torch.addmm(shift, correlations.flatten(1), products.T, alpha=-1).view(-1, 4, 4)
    quaternions = leading_eigenvector(torch.linalg.inv_ex(shifted).inverse, 4)
    return (quaternions[:, :, None] * quaternions[:, None]).view(-1, 16).mm(products).view(-1, 3, 3)


@cache
def _quaternion_products(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The symmetric linear map [16, 9] from q qᵀ to R; and [16] the identity, a little enlarged."""
    w, v = np.eye(4)[0], np.eye(4)[:, 1:]
    turns = np.cross(v[:, None], np.eye(3)).transpose(0, 2, 1)
    # R = (w² − ‖v‖²) I + 2 v vᵀ + 2 w [v]×
    table = np.einsum("ab,ij->abij", np.outer(w, w) - v @ v.T, np.eye(3))
    table += 2 * np.einsum("ai,bj->abij", v, v) + 2 * np.einsum("a,bij->abij", w, turns)
    parts = (table + table.swapaxes(0, 1)).reshape(16, 9) / 2, (1 + 1e-5) * np.eye(4).ravel()
    products, shift = (torch.from_numpy(part).to(dtype).to(device) for part in parts)
    return products, shift
