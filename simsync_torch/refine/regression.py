"""The smooth correction of whole maps that best repeats what was done to their keypoints."""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences, has_depth, unproject
from simsync_torch.geometry.segments import segment_median, segment_rank
from simsync_torch.refine.correction import WAVES, DepthCorrection

_SAMPLES = 256  # keypoints a frame
_STEPS = 4
_INDEPENDENT_SAMPLES = 64
_LEAST_NOISE = 0.005
_MOST_CONTRAST = 3.0


@torch.no_grad()
def regress_correction(given: Correspondences, depth: Tensor) -> DepthCorrection:
    """Fit each frame's correction from its keypoints' given depth to their [P] `depth`.

    It is a robust ridge regression in log depth, whose prior is as wide as the frame's own errors.
    """
    shape, dtype = given.intrinsics.shape[:2], given.weights.dtype
    rows = (has_depth(given.depth) & (depth > 0)).nonzero()[:, 0]
    slot = segment_rank(rows * 7919 % 10007, given.frames[rows])
    rows, slot = rows[slot < _SAMPLES], slot[slot < _SAMPLES]
    frame, z, cameras = given.frames[rows], given.depth[rows].to(dtype), given.intrinsics.to(dtype)
    ratios = (depth[rows].to(dtype) / z).log()
    pivot = segment_median(z, frame, shape.numel(), empty=1.0).view(shape)
    level = segment_median(ratios, frame, shape.numel())
    spread = segment_median((ratios - level[frame]).abs(), frame, shape.numel()) + _LEAST_NOISE

    table = z.new_zeros(shape.numel(), _SAMPLES, 5)
    table[frame, slot] = torch.stack([*given.pixels[rows].to(dtype).T, z, ratios, z > 0], dim=1)
    x, y, z, ratios, present = table.view(*shape, _SAMPLES, 5).unbind(-1)
    points = unproject(torch.stack([x, y], -1), z.where(present > 0, pivot[..., None]), cameras)
    frames = torch.arange(shape[1], device=z.device).expand(shape)
    orders = torch.arange(WAVES, device=z.device).square()
    ridge = (orders[:, None] + orders).flatten().to(dtype) + 1e-3
    ridge = torch.cat([ridge.new_full((1,), 0.1), ridge])
    parameters = z.new_zeros(*shape, len(ridge))
    parameters[..., 1], width = level.view(shape), 2 * spread.view(*shape, 1)
    centre = parameters.clone()
    correction = DepthCorrection(
        parameters[..., 0], parameters, pivot, cameras, given.image_size.to(dtype)
    )

    def at(parameters: Tensor) -> DepthCorrection:
        contrast = parameters[..., 0].clamp(-_MOST_CONTRAST, _MOST_CONTRAST)
        return replace(
            correction, contrast=contrast, gain=parameters[..., 1:].unflatten(-1, (WAVES, WAVES))
        )

    waves = correction.waves_at(points, frames)
    share = present * (_INDEPENDENT_SAMPLES / present.sum(-1, keepdim=True)).clamp_max(1)
    for _ in range(_STEPS):
        now = at(parameters)
        errors = ratios - (now.move(points, frames, waves)[..., 2] / points[..., 2]).log()
        slopes = torch.cat([now.contrast_slopes(points, frames).clamp(-3, 3)[..., None], waves], -1)
        weighted = (slopes * (4 * share / (1 + (errors / width).square()))[..., None]).mT
        right = weighted @ errors[..., None] - (ridge * (parameters - centre))[..., None]
        step = torch.linalg.solve_ex(weighted @ slopes + ridge.diag(), right).result
        parameters = parameters + step[..., 0].nan_to_num(0, 0, 0)
    return at(parameters)


@torch.no_grad()
def corrected_depth(correction: DepthCorrection, keypoints: Correspondences) -> Tensor:
    """[P] the keypoints' depth under a correction."""
    flat = DepthCorrection(*(part.flatten(0, 1)[None] for part in vars(correction).values()))
    known, frames = has_depth(keypoints.depth), keypoints.frames
    pixels, z = (
        part.to(flat.pivot)[:, None] for part in (keypoints.pixels, keypoints.depth.where(known, 1))
    )
    moved = flat.points(unproject(pixels, z, flat.intrinsics[0, frames])[None], frames[None])
    return moved[0, :, 0, 2].to(keypoints.depth).where(known, 0)
