"""From poses and the depth that gave them to a bundle, and back to that depth's unit."""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.bundle.adjust import Bundle
from simsync_torch.bundle.noise import Noise
from simsync_torch.bundle.problem import Cameras
from simsync_torch.geometry.keypoints import edge_frames
from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.geometry.segments import segment_median
from simsync_torch.sync.solution import Solution

_FIRST_PIXEL_NOISE, _FIRST_DEPTH_NOISE = 0.003, 0.2  # the former of the image's diagonal


def start_bundle(
    matched: Correspondences,
    prior: Tensor | None,
    solution: Solution,
    inliers: Tensor,
    lens_groups: Tensor,
    metric: bool,
) -> tuple[Bundle, Tensor, Tensor]:
    """A bundle whose typical depth is 1, and [B] that length in the poses' and the prior's unit.

    Args:
        matched: merged keypoints, with the depth that `solution` was solved from.
        prior: [P] the depth that was given, if any was.
        inliers: [B, E, K].
    """
    (batch, frames), depth = lens_groups.shape, matched.depth
    poses, scales = (
        part.detach().to(depth).flatten(0, 1) for part in (solution.poses, solution.scales)
    )
    active = solution.solved.to(depth.device).flatten()
    links = inliers.to(depth.device) & active[edge_frames(matched)].all(-1, keepdim=True)
    linked = torch.zeros_like(depth, dtype=torch.bool)
    linked[matched.ends[links]] = True
    item, depth = matched.frames // frames, depth * scales[matched.frames] * linked
    typical = segment_median(depth[linked], item[linked], batch, empty=1.0)
    depth = depth / typical[item]

    given = depth if prior is None else prior
    both = (depth > 0) & (given > 0)
    ratios = (depth[both] / given[both]).log()
    common = segment_median(ratios, item[both], batch)
    log_scales = segment_median(ratios - common[item[both]], matched.frames[both], len(active))
    centres = poses[:, :3, 3] / typical.repeat_interleave(frames)[:, None]
    diagonal = matched.image_size.norm(dim=-1).amax(1)
    bundle = Bundle(
        matched=replace(matched, depth=given * common.exp()[item]),
        active=active,
        lens_groups=lens_groups,
        metric=metric and prior is not None,
        measured=prior is not None,
        cameras=Cameras(poses[:, :3, :3], centres, log_scales, torch.zeros_like(centres[:, :2])),
        inverse_depth=depth.reciprocal().where(depth > 0, 0),
        links=links,
        noise=Noise(_FIRST_PIXEL_NOISE * diagonal, torch.full_like(diagonal, _FIRST_DEPTH_NOISE)),
    )
    return bundle, typical, (-common).exp()
