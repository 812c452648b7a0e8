"""Which matches agree with some poses."""

import torch
from torch import Tensor

from simsync_torch.optimise.state import Frames
from simsync_torch.scene.observations import Observations

LEAST_EDGE_SHARE, LEAST_EDGE_MATCHES = 0.25, 4
"""An edge of which fewer matches agree is false, and these agree by chance."""

CUT_SPAN, CUT_MATCHES = 3, 50
"""The most frames that an edge across a cut may span, and the fewest matches that judge one."""

_EDGES_PER_CHUNK = 2048


@torch.no_grad()
def agreeing(
    pinhole: Observations, frames: Frames, active: Tensor, inverse_depth: Tensor, tolerance: Tensor
) -> Tensor:
    """[B, E, K] the matches between [B·N] `active` frames that lie within [B] pixels of agreeing.

    A match's error is Sampson's distance from the epipolar constraint or, if that is larger, half
    the distance at which an end of known [P] `inverse_depth` lands from its partner.
    """
    table = torch.cat([pinhole.rays, inverse_depth[:, None]], dim=1).float()
    pairs, focal = pinhole.edge_frames, pinhole.focal_lengths.mean(-1).float()

    def errors(ends: Tensor, pairs: Tensor) -> Tensor:
        rotations, centres = frames.rotations[pairs], frames.centres[pairs]
        turns = (rotations.mT @ rotations.flip(1)).float()  # [E, 2, 3, 3] into each end's camera
        shifts = (rotations.mT @ (centres.flip(1) - centres)[..., None]).float()
        x, y, nearness = table[ends.mT].unbind(-1)  # [E, 2, K] each
        here = torch.stack([x, y, torch.ones_like(x)], dim=2)
        there, nearness = turns @ here.flip(1), nearness.flip(1)
        lines = torch.linalg.cross(shifts, there, dim=2)
        slope = lines[:, :, :2].square().sum((1, 2)).clamp_min(1e-30)
        sampson = (lines * here)[:, 0].sum(1).square() / slope
        moved = there + nearness[:, :, None] * shifts
        landing = (moved[:, :, :2] / moved[:, :, 2:].clamp_min(1e-6) - here[:, :, :2]).square()
        transfer = (landing.sum(2) * (nearness != 0)).amax(1) / 4
        return sampson.maximum(transfer).sqrt() * focal[pairs].mean(1, keepdim=True)

    chunks = (part.flatten(0, 1).split(_EDGES_PER_CHUNK) for part in (pinhole.ends, pairs))
    near = (
        torch.cat(list(map(errors, *chunks))).view_as(pinhole.weights) <= tolerance[:, None, None]
    )
    usable = pinhole.weights > 0
    agree = usable & active[pairs].all(-1, keepdim=True) & near
    needed = (LEAST_EDGE_SHARE * usable.sum(-1, keepdim=True)).clamp_min(LEAST_EDGE_MATCHES)
    return agree & (agree.sum(-1, keepdim=True) >= needed)


def weakest_cut(observed: Observations, active: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
    """[B] the least share `explained` of the matches across any moment, and the frame before it.

    A trajectory that is right on both sides of a kink explains most matches, but not those.
    Edges between distant frames do not count, since repeated structure makes false ones.
    """
    first, last = observed.edges.sort(-1).values.unbind(-1)
    near = active[observed.edge_frames].all(-1) & (last - first <= CUT_SPAN)

    def across(matches: Tensor) -> Tensor:
        counts = matches.sum(-1) * near
        steps = counts.new_zeros(observed.shape).scatter_add_(1, first, counts)
        return steps.scatter_add_(1, last, -counts).cumsum(1)

    total = across(observed.weights > 0)
    least = (across(explained) / total).where(total >= CUT_MATCHES, 1).min(1)
    return least.values, least.indices
