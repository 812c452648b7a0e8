"""How much to believe pixels, given depth and a stated lens: all in units of a pixel's variance."""

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_size, segment_sum
from simsync_torch.optimise.camera import ALWAYS_ESTIMATED, FREEDOMS, PARAMETERS
from simsync_torch.optimise.factors import DepthPrior, Factor, Reprojection
from simsync_torch.optimise.loss import Cauchy, Prior
from simsync_torch.optimise.noise import CAUCHY_WIDTH, Noise, rounded
from simsync_torch.optimise.smoothness import Smoothness
from simsync_torch.optimise.state import Frames
from simsync_torch.optimise.tracks import Tracks

INDEPENDENT_DEPTHS = 8
"""A map's errors are smooth, so all of a frame's depths together say as much as this many would."""

SHIFT_STD = 0.5
"""Of the shift of inverse depth, as a share of its typical value."""

STEADY_ZOOM, ZOOM_WEIGHT = 3e-4, 16
"""The width of Cauchy's loss on a zoom's change of pace, in log f for each frame squared; and its
weight, which is large since the keypoints' errors are correlated. Both were chosen on `fox`."""

_HELD = 1e-6
"""The standard deviation of a parameter that is held at its start."""


def weigh(
    noise: Noise,
    tracks: Tracks,
    frames: Frames,
    groups: Tensor,
    freed: Tensor,
    metric: bool,
    focal: Tensor,
) -> tuple[list[Factor], Prior]:
    """The factors and the prior that make the cost a likelihood.

    Args:
        groups: [B, N] of frames that share a lens.
        freed: [B, len(FREEDOMS)].
        metric: the frames' depth scales are then held to 1, as closely as they agree.
        focal: [B·N, 1] where the focal lengths started.
    """
    batch, count = groups.shape
    variance = noise.pixels.square() / redundancy(tracks, batch)
    depth_variance = (1.5 * noise.depth).square()  # σ is 1.5 medians
    given = segment_sum((tracks.depth > 0).to(variance), tracks.frame, batch * count).view_as(
        groups
    )
    active = given > 0
    repeats = (given.sum(1) / active.sum(1).clamp_min(1) / INDEPENDENT_DEPTHS).clamp_min(1)
    factors = [
        Reprojection(CAUCHY_WIDTH * noise.pixels, torch.ones_like(variance)),
        DepthPrior(2 * CAUCHY_WIDTH * noise.depth, variance / (depth_variance * repeats)),
    ]

    scales = frames.parameters["scale"].view_as(groups)
    scatter = (scales * active).square().sum(1) / active.sum(1).clamp_min(1)
    tied = variance / rounded(4 * scatter + depth_variance / INDEPENDENT_DEPTHS) * metric
    precision = {"scale": tied[:, None] * active, "shift": variance[:, None] / SHIFT_STD**2}
    keys = groups + 1 + (count + 1) * torch.arange(batch, device=groups.device)[:, None]
    sharing = segment_sum(active.flatten().long(), keys.flatten(), batch * (count + 1))[keys]
    for name in PARAMETERS.keys() & frames.parameters.keys():
        known, std = PARAMETERS[name], torch.full_like(scales, PARAMETERS[name].std)
        free = freed[:, FREEDOMS.index(known.freedom), None] | (name in ALWAYS_ESTIMATED)
        std = std.where(free & ~held(name, frames, active, groups), _HELD)
        share = active / sharing.clamp_min(1) if known.shared else 1
        precision[name] = variance[:, None] * share / std.square()
    by_frame = {name: each.expand_as(groups).reshape(-1, 1) for name, each in precision.items()}
    return factors, Prior(by_frame, {"focal": focal})


def steady_zoom(noise: Noise, zooming: Tensor, groups: Tensor) -> Smoothness:
    """Over the frames that are marked in `zooming` [B, N]: every three in a row of one camera."""
    frames = zooming.flatten().nonzero()[:, 0]
    triples = torch.stack([frames[:-2], frames[1:-1], frames[2:]], dim=1)
    clips, lenses = triples // groups.shape[1], groups.flatten()[triples]
    triples = triples[((clips == clips[:, :1]) & (lenses == lenses[:, :1])).all(1)]
    variance = noise.pixels.square()[triples[:, 0] // groups.shape[1]]
    width = torch.full_like(variance, STEADY_ZOOM)
    return Smoothness("zoom", triples, Cauchy(width, ZOOM_WEIGHT * variance / STEADY_ZOOM**2))


def held(name: str, frames: Frames, active: Tensor, groups: Tensor) -> Tensor:
    """[B, N] where an unknown lens keeps this parameter: the `active` frames turn too little."""
    axes, count = frames.rotations[..., 2].view(*active.shape, 3), active.sum(1).clamp_min(1)
    mean = (axes * active[..., None]).sum(1) / count[:, None]
    turn = (1 - mean.square().sum(-1)).clamp_min(0).sqrt()  # about the mean axis
    return (groups >= 0) & (turn[:, None] < PARAMETERS[name].least_turn)


def redundancy(tracks: Tracks, batch: int) -> Tensor:
    """[B] the share of the pixels' variance that the points leave in the residuals."""
    lengths = segment_size(tracks.point, len(tracks.point))[tracks.point]
    absorbed = segment_sum(1.5 / lengths.to(tracks.depth), tracks.item, batch)
    return 1 - absorbed / segment_size(tracks.item, batch).clamp_min(1)
