"""What is left of a change to some poses, once the world is moved, turned and scaled with it."""

import torch
from torch import Tensor

from simsync_torch.optimise.adjustment import Adjustment

LEAST_RADIUS = 0.02
"""In typical depths. With depth, a shorter path is held to the precision of one this long."""


def path_radius(fit: Adjustment) -> Tensor:
    """[B] the cameras' root mean square distance from their centre, or `LEAST_RADIUS`."""
    active = fit.active.view(*fit.observed.shape, 1)
    shares, centres = active / active.sum(1, keepdim=True).clamp_min(1), fit.frames.centres
    centres = centres.view(len(active), -1, 3).where(active, 0)
    offsets = centres - (shares * centres).sum(1, keepdim=True)
    return (shares * offsets.square()).sum((1, 2)).sqrt().clamp_min(LEAST_RADIUS)


def without_similarity(fit: Adjustment, steps: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """[B, N, 3, m] the shifts and turns of m steps [F, d, m], less their common similarity.

    Args:
        scaled: [F] the frames whose depth scale follows the world's unit.
    """
    shape, cameras = fit.lens_groups.shape, fit.frames
    active = fit.active.view(*shape, 1, 1)

    def mean(values: Tensor, active: Tensor = active) -> Tensor:
        count = active.sum(1, keepdim=True).clamp_min(1)
        return values.where(active, 0).sum(1, keepdim=True) / count

    turns, shifts = ((cameras.rotations @ steps[:, k : k + 3]).unflatten(0, shape) for k in (0, 3))
    centres = cameras.centres.view(*shape, 3, 1)
    centres = centres - mean(centres)
    growth = mean(steps[:, cameras.columns["scale"]].view(*shape, 1, -1), scaled.view_as(active))
    common = mean(shifts) + torch.linalg.cross(mean(turns), centres, dim=2) + growth * centres
    shifts = shifts - common
    extent = mean(centres.square().sum(2, keepdim=True)) + 1e-6
    shifts = shifts - mean((shifts * centres).sum(2, keepdim=True)) / extent * centres
    return shifts * active, (turns - mean(turns)) * active
