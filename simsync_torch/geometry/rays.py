"""Where two rays meet."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot


class Meeting(NamedTuple):
    """The nearest points of pairs of rays. Parallel rays give NaN or infinity. All are [...]."""

    depth_i: Tensor  # in lengths of the ray's direction, negative behind its origin
    depth_j: Tensor
    parallax: Tensor  # the sine of the angle between the rays
    miss: Tensor  # the gap between the two points, over their mean distance from the origins


def meet(rays_i: Tensor, rays_j: Tensor, baseline: Tensor) -> Meeting:
    """Minimise ‖zᵢ rᵢ − zⱼ rⱼ − b‖, for directions r [..., 3] and b = originⱼ − originᵢ."""
    rays_i, rays_j, baseline = torch.broadcast_tensors(rays_i, rays_j, baseline)
    normal = cross(rays_i, rays_j)
    area, length_i, length_j = (vector.norm(dim=-1) for vector in (normal, rays_i, rays_j))
    depth_i = vecdot(cross(baseline, rays_j), normal) / area.square()
    depth_j = vecdot(cross(baseline, rays_i), normal) / area.square()
    distance = (depth_i.abs() * length_i + depth_j.abs() * length_j) / 2
    gap = vecdot(baseline, normal).abs() / area
    return Meeting(depth_i, depth_j, area / (length_i * length_j), gap / distance)
