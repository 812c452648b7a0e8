"""Rotation matrices."""

import torch
from torch import Tensor


def hat(vectors: Tensor) -> Tensor:
    """The matrices [v]× with [v]× u = v × u: [..., 3] to [..., 3, 3]."""
    x, y, z = vectors.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=-1).unflatten(-1, (3, 3))


def exp_rotation(vectors: Tensor) -> Tensor:
    """Rodrigues' formula, from rotation vectors [..., 3] to matrices [..., 3, 3]."""
    turns, cross = (
        torch.linalg.vector_norm(vectors, dim=-1)[..., None, None] / torch.pi,
        hat(vectors),
    )
    identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
    return identity + turns.sinc() * cross + (turns / 2).sinc().square() / 2 * (cross @ cross)


def cayley_rotation(vectors: Tensor) -> Tensor:
    """Cayley's map. It is `exp_rotation` to second order, and has every derivative at 0."""
    half = hat(vectors / 2)
    share = 2 / (1 + vectors.square().sum(-1) / 4)[..., None, None]
    return torch.eye(3, dtype=vectors.dtype, device=vectors.device) + share * (half + half @ half)


def axial(matrices: Tensor) -> Tensor:
    """The vectors v with [v]× = M − Mᵀ: [..., 3, 3] to [..., 3]."""
    skew = matrices - matrices.mT
    return torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], dim=-1)


def trace(matrices: Tensor) -> Tensor:
    """[..., n, n] to [...]."""
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def nearest_rotation(matrices: Tensor) -> Tensor:
    """The rotations (never reflections) nearest to finite [..., 3, 3] matrices.

    The result is detached: the derivative of an SVD is NaN at repeated singular values, and a
    scaled rotation has three.
    """
    left, _, right = torch.linalg.svd(matrices.detach())
    handedness = torch.linalg.det(left @ right).sign()[..., None, None]
    return torch.cat([left[..., :2], left[..., 2:] * handedness], dim=-1) @ right


def rotation_angle(rotations: Tensor) -> Tensor:
    """Angles in radians, accurate and with a finite gradient at 0 and π: [..., 3, 3] to [...]."""
    return torch.atan2(torch.linalg.vector_norm(axial(rotations), dim=-1), trace(rotations) - 1)
