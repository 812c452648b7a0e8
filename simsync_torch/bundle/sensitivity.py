"""What the normal equations say of some poses: how certain they are, and where they would go."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simsync_torch.bundle.adjust import Bundle
from simsync_torch.bundle.noise import FOCAL_SPREAD, LEAST_TURN, axis_turn
from simsync_torch.bundle.problem import LENS, SCALE, Observations, Points
from simsync_torch.bundle.reduced import ReducedSystem
from simsync_torch.bundle.solve import NormalEquations
from simsync_torch.bundle.tiles import Tiles
from simsync_torch.bundle.tracks import image_cells
from simsync_torch.geometry.segments import segment_size, segment_sum

_SAMPLES = 128  # of the poses' errors, which gives their standard deviations to about 5%
_CELLS = 3  # along each side of the image
_DAMPING = 1e-10
_MEDIAN_IN_SIGMAS = 1.177  # of the length of a Gaussian error in a plane
_CORRELATION = 1.5
"""Keypoints' errors are not independent. This factor makes rendered poses' errors fit."""


@dataclass(frozen=True)
class Sensitivity:
    """In the bundle's unit, and without what only moves, turns or scales the whole trajectory.

    Attributes:
        position_std, rotation_std: [B, N] root mean squares of the error's length and angle.
        focal_std: [B, N] relative; 0 for a known lens.
        shift: [B] how far a Gauss-Newton step would move the cameras, as a root mean square.
        lens_shift: [B] the same, if every frame's lens were free.
        lens_gain: [B] the share of the cost that this freedom would remove, beyond chance.
        lens_step: [B, N, 2] what it would add to φ and k1.
        coherence: [B] from `_coherence`.
    """

    position_std: Tensor
    rotation_std: Tensor
    focal_std: Tensor
    shift: Tensor
    lens_shift: Tensor
    lens_gain: Tensor
    lens_step: Tensor
    coherence: Tensor


def sensitivity(bundle: Bundle, seen: Observations, points: Points) -> Sensitivity:
    """Linearise once, with the points at their optimum."""
    groups, problem = bundle.lens_groups, bundle.problem(seen)
    (batch, frames), tiles = groups.shape, Tiles(seen, groups.numel())
    damping = torch.full_like(bundle.diagonal, _DAMPING)
    equations = NormalEquations(problem, tiles, (bundle.cameras, points), LENS.stop, damping)
    each = torch.arange(frames, device=groups.device).expand(batch, -1)
    stated, free = (equations.factor(ReducedSystem(tiles.pairs, g)) for g in (groups, each))

    measurements = 2 * segment_size(seen.item, batch)
    item = seen.item.new_zeros(len(points.origins)).scatter_(0, seen.point, seen.item)
    redundancy = (measurements - 3 * segment_size(item, batch) - 6 * frames).clamp_min(1)
    coherence = _coherence(bundle, seen, equations.linear.residuals[:2].T)
    sigma = _CORRELATION * bundle.noise.pixels / _MEDIAN_IN_SIGMAS
    sigma = sigma * (coherence * measurements / redundancy).sqrt()
    errors = stated.sample(_SAMPLES) * sigma.repeat_interleave(frames)[:, None, None]
    steps = torch.stack([equations.camera_step(stated), equations.camera_step(free)], dim=-1)
    scaled = segment_size(seen.frame[seen.depth > 0], batch * frames) > 0
    positions, turns = _aligned(bundle, torch.cat([steps, errors], dim=-1), scaled)
    active = bundle.active.view(batch, frames)
    shifts = (positions[..., :2].sum(1) / active.sum(1, keepdim=True).clamp_min(1)).sqrt()

    gains = -(equations.gradient[..., None] * steps).view(batch, -1, 2).sum(1)
    cost = segment_sum(equations.linear.residuals.square().sum(0), seen.item, batch)
    # Exact matches leave a cost of round-off, of which any share may go.
    cost = cost.maximum(measurements * (1e-4 * bundle.diagonal) ** 2 / 2)
    focal_std = errors[:, LENS.start].square().mean(-1).sqrt().view(batch, frames)
    held = (groups >= 0) & (axis_turn(bundle.cameras, active)[:, None] < LEAST_TURN)
    return Sensitivity(
        position_std=positions[..., 2:].mean(-1).sqrt(),
        rotation_std=turns[..., 2:].mean(-1).sqrt(),
        focal_std=focal_std.where(~held, FOCAL_SPREAD),
        shift=shifts[:, 0],
        lens_shift=shifts[:, 1],
        lens_gain=(gains[:, 1] - gains[:, 0]) / cost.clamp_min(1e-30) - 2 * frames / redundancy,
        lens_step=steps[:, LENS, 1].view(batch, frames, 2),
        coherence=coherence,
    )


def _coherence(bundle: Bundle, seen: Observations, residuals: Tensor) -> Tensor:
    """[B] the variance of sums of [O, 2] residuals over cells of the image, over that of chance.

    It is 1 for noise. What the model lacks, such as a rolling shutter, moves neighbours alike, and
    this many of them then tell as much as one: the design effect of a cluster sample.
    """
    batch, count = len(bundle.lens_groups), _CELLS**2 * bundle.lens_groups.numel()
    cells = image_cells(bundle.matched, _CELLS)[seen.keypoint] + _CELLS**2 * seen.frame
    together = segment_sum(residuals, cells, count).square().view(batch, -1).sum(1)
    apart = segment_sum(residuals.square().sum(1), seen.item, batch)
    return (together / apart.clamp_min(1e-30) - 1).clamp_min(1)  # Up to 2 is in `_CORRELATION`.


def _aligned(bundle: Bundle, steps: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """[B, N, m] squared shifts and turns of m steps [F, d, m], less their common similarity.

    Args:
        scaled: [F] the frames whose depth scale follows the world's unit.
    """
    shape, cameras = bundle.lens_groups.shape, bundle.cameras
    active = bundle.active.view(*shape, 1, 1)

    def mean(values: Tensor, active: Tensor = active) -> Tensor:
        count = active.sum(1, keepdim=True).clamp_min(1)
        return values.where(active, 0).sum(1, keepdim=True) / count

    turns, shifts = ((cameras.rotations @ steps[:, k : k + 3]).unflatten(0, shape) for k in (0, 3))
    centres = cameras.centres.view(*shape, 3, 1)
    centres = centres - mean(centres)
    growth = mean(steps[:, SCALE].view(*shape, 1, -1), scaled.view_as(active))
    common = mean(shifts) + torch.linalg.cross(mean(turns), centres, dim=2) + growth * centres
    shifts = shifts - common
    spread = mean(centres.square().sum(2, keepdim=True)) + 1e-6
    shifts = shifts - mean((shifts * centres).sum(2, keepdim=True)) / spread * centres
    return (shifts * active).square().sum(2), ((turns - mean(turns)) * active).square().sum(2)
