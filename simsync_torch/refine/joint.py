"""Refinement of short clips: Gauss-Newton steps on the poses and the correction together.

The loss and the prior are `Objective`'s. But the layer only gives the start, so a step is a few
large operations and one small dense system, and the host waits for none of them.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.reprojection import NEAREST_SHARE
from simsync_torch.geometry.transforms import invert, rigid, take_frames
from simsync_torch.refine.objective import CAUCHY_WIDTH, EVIDENCE, LEAST_NOISE, Prior
from simsync_torch.robust.portable import masked_median
from simsync_torch.sync.solution import Solution

STRIDES = (3, 3, 3, 3, 1, 1)
"""One step each, on every so many matches: the first steps need few."""

REJOIN = 6.0
"""A rejected match counts again once its errors are within this many of Cauchy's widths."""

DAMPING = 2e-6
"""A share of the system's diagonal, just above what float32 loses in summing it."""

_POSE = 7  # a frame's unknowns before its parameters: translation, rotation and log scale


def fit_jointly(
    sample: Lifted, inliers: Tensor, prior: Prior, start: Solution, free_scale: bool
) -> Tensor:
    """The [B, N P] parameters of the correction, from the layer's solution without any.

    Args:
        inliers: [B, E, K] under the uncorrected depth. The other matches join in as they come to
            fit, since those that the depth spoils most say the most about it.
    """
    systems = {
        stride: _System(
            _every(sample, stride), inliers[..., ::stride], prior, start.solved, free_scale
        )
        for stride in set(STRIDES)
    }
    unit = prior.pivot[:, :1]
    poses = rigid(start.poses[..., :3, :3], start.poses[..., :3, 3] / unit[..., None])
    log_scales, parameters = (start.scales / unit).log(), prior.mean().view(*start.scales.shape, -1)
    generators = _generators(poses.device, poses.dtype)[0]
    identity = torch.eye(4, dtype=poses.dtype, device=poses.device)
    for system in map(systems.__getitem__, STRIDES):
        step = system.solve(*system.linearise(poses, log_scales, parameters), parameters)
        half = (step[..., :6] @ generators[:6].flatten(1) / 2).view_as(poses)
        poses = poses @ torch.linalg.inv_ex(identity - half).inverse @ (identity + half)
        log_scales, parameters = log_scales + step[..., 6], parameters + step[..., _POSE:]
    return parameters.flatten(1)


def _every(sample: Lifted, stride: int) -> Lifted:
    i, j, weights = (x[:, :, ::stride] for x in (sample.points_i, sample.points_j, sample.weights))
    return replace(sample, points_i=i, points_j=j, weights=weights)


class _System:
    """The normal equations of a batch. Both ends of the edges are stacked: [B, 2E, K, ...]."""

    def __init__(
        self, sample: Lifted, inliers: Tensor, prior: Prior, solved: Tensor, free_scale: bool
    ) -> None:
        self.inliers, self.prior, self.free_scale = inliers, prior, free_scale
        self.frames, (batch, edges, _) = sample.edges.flatten(1), sample.weights.shape
        self.points = torch.stack([sample.points_i, sample.points_j], dim=2).flatten(1, 2)
        self.waves = prior.correction(prior.mean()).waves_at(self.points, self.frames)
        self.slopes = prior.slopes(torch.ones_like(self.waves[..., 0]), self.waves).mT.contiguous()
        linked = take_frames(solved, self.frames).view(batch, edges, 2).all(2, keepdim=True)
        self.used = (sample.weights > 0) & linked
        self.seen = (sample.points_i[..., :2] / sample.points_i[..., 2:]).unbind(-1)

        frames = torch.arange(solved.shape[1], device=solved.device)
        self.incidence = (self.frames[:, None] == frames[:, None]).to(self.points)
        rows = sample.edges + len(frames) * torch.arange(batch, device=solved.device)[:, None, None]
        self.places = (rows[..., None] * len(frames) + sample.edges[..., None, :]).flatten()

    def linearise(
        self, poses: Tensor, log_scales: Tensor, parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The weighted errors [B, E, 3K, 1], and their derivatives [B, E, 2 (7 + P), 3K]."""
        correction, (batch, edges, count) = self.prior.correction(parameters), self.used.shape
        points = correction.move(self.points, self.frames, self.waves).mT
        points = points * take_frames(log_scales, self.frames).exp()[..., None, None]
        ends = take_frames(poses, self.frames)
        i_from_j = invert(ends[:, ::2]) @ ends[:, 1::2]
        x, y, z = (i_from_j[..., :3, :3] @ points[:, 1::2] + i_from_j[..., :3, 3:]).unbind(2)
        depth = points[:, ::2, 2]
        used, z = self.used & (z > NEAREST_SHARE * depth), z.maximum(NEAREST_SHARE * depth)
        u, v, near = x / z, y / z, z.reciprocal()

        magnified = correction.magnification(self.points, self.frames)
        unit = (magnified[:, ::2] * magnified[:, 1::2]).clamp_max_(1).sqrt_()
        errors = torch.stack([u - self.seen[0], v - self.seen[1], (z / depth).log_() / unit], dim=2)
        roots = _root_weights(errors, used, self.inliers)
        errors *= roots
        roots[:, :, 2] /= unit

        # The derivatives of (u, v, log z) in a similarity of camera i, one motion to a line.
        zero, one, uv = torch.zeros_like(u), torch.ones_like(u), u * v
        by_motion = (
            *(near, zero, zero),
            *(zero, near, zero),
            *(-u * near, -v * near, near),
            *(-uv, -1 - v * v, v),
            *(1 + u * u, uv, -u),
            *(-v, u, zero),
            *(zero, zero, one),
        )
        motions = torch.stack(by_motion, dim=2).view(batch, edges, _POSE, -1)
        motions *= roots.view(batch, edges, 1, -1)
        generators, coordinates = _generators(poses.device, poses.dtype)
        adjoint = (i_from_j[:, :, None] @ generators @ invert(i_from_j)[:, :, None]).flatten(3)

        slopes = self.slopes.view(batch, edges, 2, -1, 1, count)
        jacobian = slopes.new_empty(batch, edges, 2, _POSE + slopes.shape[3], 3, count)
        jacobian[:, :, 0, :_POSE] = -motions.unflatten(3, (3, count))
        jacobian[:, :, 1, :_POSE] = (adjoint @ coordinates @ motions).unflatten(3, (3, count))
        # A parameter moves a point along its ray, as the frame's scale does.
        torch.mul(jacobian[:, :, :, 6:_POSE], slopes, out=jacobian[:, :, :, _POSE:])
        by_contrast = correction.contrast_slopes(self.points, self.frames).view(batch, edges, 2, -1)
        jacobian[:, :, :, _POSE] *= by_contrast[:, :, :, None]
        by_unit = (1 + by_contrast) * (errors[:, :, 2] * (unit < 1) / 2)[:, :, None]
        jacobian[:, :, :, _POSE, 2] -= by_unit * slopes[:, :, :, 0, 0]
        if not self.free_scale:
            jacobian[:, :, :, 6] = 0
        return errors.view(batch, edges, -1, 1), jacobian.view(batch, edges, -1, 3 * count)

    def solve(self, errors: Tensor, jacobian: Tensor, parameters: Tensor) -> Tensor:
        """The [B, N, 7 + P] step, under a unit prior on the parameters and on the poses' steps."""
        (batch, frames, _), width = parameters.shape, jacobian.shape[2] // 2
        gradient = self.incidence @ (jacobian @ errors).view(batch, -1, width)
        gradient[..., _POSE:] += parameters
        blocks = (jacobian @ jacobian.mT).view(-1, 2, width, 2, width).transpose(2, 3)
        hessian = blocks.new_zeros(batch * frames**2, width, width)
        hessian.index_add_(0, self.places, blocks.reshape(-1, width, width))
        hessian = hessian.view(batch, frames, frames, width, width).transpose(2, 3)
        hessian = hessian.reshape(batch, frames * width, -1)
        hessian.diagonal(0, 1, 2).mul_(1 + DAMPING).add_(1)
        if hessian.device.type == "mps":  # Only the newest PyTorch has Cholesky there.
            hessian, gradient = hessian.cpu(), gradient.cpu()
        lower, failures = torch.linalg.cholesky_ex(hessian.mT)
        half = torch.linalg.solve_triangular(lower, gradient.view(batch, -1, 1), upper=False)
        step = torch.linalg.solve_triangular(lower.mT, half, upper=True)
        step = step / -step.abs().amax(1, keepdim=True).clamp_min_(1)
        step = step.masked_fill_(failures.bool().view(-1, 1, 1), 0).nan_to_num_(0, 0, 0)
        return step.view(batch, frames, width).to(parameters.device)


def _root_weights(errors: Tensor, used: Tensor, inliers: Tensor) -> Tensor:
    """[B, E, 3, K] roots of Cauchy's weights, at widths that follow the errors' own medians."""
    u, v, along = errors.square().unbind(2)
    squares = torch.stack([u + v, along], dim=1)
    noise = masked_median(squares.flatten(2), (used & inliers).flatten(1)[:, None])
    widths = CAUCHY_WIDTH**2 * noise.clamp_min_(LEAST_NOISE**2)[..., None]
    used = used & (inliers | (squares < REJOIN**2 * widths).all(1))
    # A match's errors in its two cameras are nearly the same, so camera i stands for both.
    roots = (4 * EVIDENCE / squares.add_(widths)).sqrt_()
    across, along = roots.masked_fill_(~used[:, None], 0).unbind(1)
    return torch.stack([across, across, along], dim=2)


@cache
def _generators(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A similarity's seven motions as [7, 4, 4] matrices, and the [16, 7] map back from those."""
    generators = np.zeros((_POSE, 4, 4))
    generators[:3, :3, 3] = generators[6, :3, :3] = np.eye(3)
    generators[3:6, :3, :3] = np.cross(np.eye(3), np.eye(3)[:, None])
    parts = generators, np.linalg.pinv(generators.reshape(_POSE, 16))
    with torch.inference_mode(False):
        forth, back = (torch.from_numpy(part).to(dtype).to(device) for part in parts)
    return forth, back
