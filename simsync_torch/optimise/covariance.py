"""What the normal equations say of some poses: how certain they are, and where they would go."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_size, segment_sum
from simsync_torch.optimise.adjustment import Adjustment
from simsync_torch.optimise.camera import PARAMETERS
from simsync_torch.optimise.gauge import without_similarity
from simsync_torch.optimise.levenberg_marquardt import Damping
from simsync_torch.optimise.state import Points
from simsync_torch.optimise.tiles import Tiles
from simsync_torch.optimise.tracks import Tracks
from simsync_torch.optimise.weights import held

_SAMPLES = 128  # of the poses' errors, which gives their standard deviations to about 5%
_CELLS = 3  # along each side of the image
_MEDIAN_IN_SIGMAS = 1.177  # of the length of a Gaussian error in a plane
_HELD = "centre", "aspect", "k2"
"""Nearly a turn, a stretch and k1. They would only blur both questions."""
_CORRELATION = 1.5
"""Keypoints' errors are not independent. This factor makes rendered poses' errors fit."""


@dataclass(frozen=True)
class Sensitivity:
    """In the adjustment's unit, and without what only moves, turns or scales the whole trajectory.

    Attributes:
        position_std, rotation_std: [B, N] root mean squares of the error's length and angle.
        bend_std: [B, N] the same of the error's second difference along the path.
        focal_std: [B, N] relative; 0 for a known lens.
        shift: [B] how far a Gauss-Newton step would move the cameras, as a root mean square.
        lens_shift: [B] the same, if every frame's lens were free.
        lens_gain: [B] the share of the cost that this freedom would remove, beyond chance.
        lens_step: [B, N, 2] what it would add to φ and k1.
        coherence: [B] from `_coherence`.
    """

    position_std: Tensor
    rotation_std: Tensor
    bend_std: Tensor
    focal_std: Tensor
    shift: Tensor
    lens_shift: Tensor
    lens_gain: Tensor
    lens_step: Tensor
    coherence: Tensor


def sensitivity(fit: Adjustment, tracks: Tracks, points: Points) -> Sensitivity:
    """Linearise once, with the points at their optimum."""
    parameters = {name: x for name, x in fit.frames.parameters.items() if name not in _HELD}
    fit = replace(fit, frames=replace(fit.frames, parameters=parameters))
    groups, bundle = fit.lens_groups, fit.bundle(tracks, points)
    (batch, frames), tiles, columns = (
        groups.shape,
        Tiles(tracks, groups.numel()),
        fit.frames.columns,
    )
    each = torch.arange(frames, device=groups.device).expand(batch, -1)
    systems = [bundle.system(tiles, lenses) for lenses in (groups, each)]
    at, damping = bundle.costs(fit.frames, points)[1], torch.full_like(fit.unit, Damping.least)
    residuals = bundle.jacobians(at, 1.0, with_frames=False).residuals
    measurements = 2 * segment_size(tracks.item, batch)
    unknowns = 3 * segment_size(tracks.point_items(len(points)), batch)
    active = fit.active.view(batch, frames)
    redundancy = (measurements - unknowns - 6 * active.sum(1)).clamp_min(1)
    coherence = _coherence(fit, tracks, residuals[:2].T)
    sigma = _CORRELATION * fit.noise.pixels / _MEDIAN_IN_SIGMAS
    sigma = sigma * (coherence * measurements / redundancy).sqrt()

    # Matches that err alike say less, but what was known beforehand says as much as ever.
    prior = bundle.prior.stiffened(coherence.repeat_interleave(frames)[:, None], fit.frames)
    equations = replace(bundle, prior=prior).equations(at, damping, 1.0, tiles, systems[0])
    stated, free = map(equations.invert, systems)
    errors = stated.sample(_SAMPLES) * sigma.repeat_interleave(frames)[:, None, None]
    gradient = equations.reduce(equations.gradient)[0][..., None]
    steps = -torch.cat([stated.solve(gradient), free.solve(gradient)], dim=-1)
    scaled = segment_size(tracks.frame[tracks.depth > 0], batch * frames) > 0
    positions, turns = without_similarity(fit, torch.cat([steps, errors], dim=-1), scaled)
    shifts = (
        positions[..., :2].square().sum((1, 2)) / active.sum(1, keepdim=True).clamp_min(1)
    ).sqrt()

    gains = -(gradient * steps).view(batch, -1, 2).sum(1)
    cost = segment_sum(residuals.square().sum(0), tracks.item, batch)
    # Exact matches leave a cost of round-off, of which any share may go.
    cost = cost.maximum(measurements * (1e-4 * fit.diagonal) ** 2 / 2)
    focal = [columns[name].start for name in ("focal", "zoom") if name in columns]
    focal_std = errors[:, focal].sum(1).square().mean(-1).sqrt().view(batch, frames)
    shown = each.masked_fill(fit.repeats.view_as(each), 0).cummax(1).values  # a pause's first frame
    position_std, rotation_std = (x.gather(1, shown) for x in map(_deviation, (positions, turns)))
    return Sensitivity(
        position_std=position_std,
        rotation_std=rotation_std,
        bend_std=_deviation(_bends(positions, active)),
        focal_std=focal_std.gather(1, shown).masked_fill(
            held("focal", fit.frames, active, groups), PARAMETERS["focal"].std
        ),
        shift=shifts[:, 0],
        lens_shift=shifts[:, 1],
        lens_gain=(gains[:, 1] - gains[:, 0]) / cost.clamp_min(1e-30)
        - 2 * active.sum(1) / redundancy,
        lens_step=steps[:, columns["focal"].start :, 1]
        .reshape(batch, frames, 2)
        .gather(1, shown[..., None].expand(-1, -1, 2)),
        coherence=coherence,
    )


def _deviation(errors: Tensor) -> Tensor:
    """[B, N] from [B, N, 3, 2 + m] two steps and then the samples."""
    return errors[..., 2:].square().sum(2).mean(-1).sqrt()


def _bends(errors: Tensor, active: Tensor) -> Tensor:
    """The second differences of [B, N, 3, m] errors over the `active` frames; 0 at their ends.

    A weak link moves the path's far ends most, but bends the error only where it lies.
    """
    order = active.byte().argsort(dim=1, descending=True, stable=True)[..., None, None]
    packed, rank = errors.take_along_dim(order, 1), (active.cumsum(1) - 1)[..., None, None]
    bends = (packed.roll(1, 1) - 2 * packed + packed.roll(-1, 1)).take_along_dim(rank.relu(), 1)
    return bends * (active[..., None, None] & (rank > 0) & (rank < rank[:, -1:]))


def _coherence(fit: Adjustment, tracks: Tracks, residuals: Tensor) -> Tensor:
    """[B] the variance of sums of [O, 2] residuals over cells of the image, over that of chance.

    It is 1 for noise. What the model lacks, such as a rolling shutter, moves neighbours alike, and
    this many of them then tell as much as one: the design effect of a cluster sample.
    """
    batch, count = len(fit.lens_groups), _CELLS**2 * fit.lens_groups.numel()
    cells = fit.observed.cells(_CELLS)[tracks.keypoint] + _CELLS**2 * tracks.frame
    together = segment_sum(residuals, cells, count).square().view(batch, -1).sum(1)
    apart = segment_sum(residuals.square().sum(1), tracks.item, batch)
    return (together / apart.clamp_min(1e-30) - 1).clamp_min(1)  # Up to 2 is in `_CORRELATION`.
