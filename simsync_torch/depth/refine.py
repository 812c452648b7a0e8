"""Refinement: correct each frame's depth by descending through the layer.

The layer turns corrected depth into poses, and those carry every match into the other camera.
How far it lands from its partner is the loss; a Gaussian prior keeps the correction small and
smooth wherever the matches have little to say. No reference pose or depth is involved.
"""

from dataclasses import replace
from itertools import islice
from numbers import Integral

import torch
from torch import Tensor

from simsync_torch.depth.correction import WAVES, DepthCorrection
from simsync_torch.depth.lbfgs import minimise
from simsync_torch.depth.sample import frame_sums, subsample, tie_components
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.reprojection import NEAREST_SHARE
from simsync_torch.geometry.transforms import Similarity, take_frames
from simsync_torch.progress import Progress, silent
from simsync_torch.robust.filter import OutlierFilter
from simsync_torch.sync.layer import SyncLayer

DEFAULT_STEPS = 60

ROUNDS = 3
"""How often the inliers are chosen, and the noise is measured, on the depth as it then is."""

CONTRAST_SPREAD, GAIN_SPREAD = 0.5, 0.1
"""The prior's standard deviations: of the log contrast, and of the slowest waves of log depth."""

EVIDENCE = 0.1
"""What a match is worth beside an independent measurement: keypoints recur in many pairs, and
neighbours share the errors of the depth and of the lens."""

DEPTH_WEIGHT = 1.0
CAUCHY_WIDTH = 2.0
"""In median errors."""

LEAST_NOISE = 1e-4
"""In radians across the ray and in log depth along it: a twentieth of a pixel in a VGA image."""


def fit_correction(
    lifted: Lifted,
    layer: SyncLayer,
    outlier_filter: OutlierFilter,
    steps: int,
    progress: Progress = silent,
) -> DepthCorrection:
    """Fit each frame's correction, in every clip of the batch and every part of its graph.

    It computes its own gradients, in any grad mode, and none reaches the caller's tensors.

    Args:
        lifted: the matches with their uncorrected depth, outliers included.
        steps: each is one solve and its backward pass.
    """
    if not isinstance(steps, Integral) or steps < 0:
        raise SimSyncError(f"refine is {steps!r}. Pass a number of steps, or 0 for no refinement.")
    device = lifted.weights.device
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        lifted = _own_copy(lifted)
        family = _Family(lifted)
        parameters = family.zero()
        if steps == 0 or not lifted.weights.any():
            return family(parameters)

        layer = _QuietLayer(layer.scale, layer.scale_weight if layer.scale == "free" else 0)
        ticks = iter(progress(range(steps), "Refining depth", steps))
        rounds = min(ROUNDS, steps)
        for index in range(rounds):
            verdict = outlier_filter(_corrected(lifted, family(parameters)), layer)
            sample = subsample(replace(lifted, weights=lifted.weights * verdict.weights))
            if not sample.weights.any():
                break
            objective = _Objective(sample, family, layer, parameters)
            share = islice(ticks, (steps + index) // rounds)
            parameters = minimise(objective, parameters, objective.precondition, share)
        for _ in ticks:  # let the progress bar finish
            pass
        return family(parameters)


class _QuietLayer(SyncLayer):
    """All solvers share their optimum, so the steps take the fastest. The last solve warns."""

    def _warn(self, *_: object) -> None:
        pass


class _Family:
    """A batch's corrections as [B, D] vectors whose prior is the standard normal."""

    def __init__(self, lifted: Lifted) -> None:
        self._lifted = lifted
        used = (lifted.weights > 0).to(lifted.weights)
        logs = [points[..., 2].log().where(used > 0, 0) for points in _ends(lifted)]
        count = frame_sums(lifted, [used.sum(-1)] * 2).clamp_min(1)
        self.pivot = (frame_sums(lifted, [log.sum(-1) for log in logs]) / count).exp()

        orders = torch.arange(WAVES, device=used.device).to(used).square()
        gain_spreads = GAIN_SPREAD / (orders[:, None] + orders).clamp_min(1)
        self.spreads = torch.cat([used.new_tensor([CONTRAST_SPREAD]), gain_spreads.flatten()])

    def zero(self) -> Tensor:
        return self.pivot.new_zeros(*self.pivot.shape, len(self.spreads)).flatten(1)

    def __call__(self, parameters: Tensor) -> DepthCorrection:
        values = parameters.unflatten(1, (-1, len(self.spreads))) * self.spreads
        contrast, gain = values[..., 0], values[..., 1:].unflatten(-1, (WAVES, WAVES))
        lifted = self._lifted
        return DepthCorrection(contrast, gain, self.pivot, lifted.intrinsics, lifted.image_size)


class _Objective:
    """The negative log posterior of a correction, for one choice of inliers."""

    def __init__(self, sample: Lifted, family: _Family, layer: SyncLayer, start: Tensor) -> None:
        self._sample, self._family, self._layer = sample, family, layer
        self._ties = tie_components(sample, family.pivot)
        correction = family(start)
        self._waves = [
            correction.waves_at(points, frames)
            for points, frames in zip(_ends(sample), sample.edges.unbind(-1), strict=True)
        ]

        points = self._points(start)
        world_from_camera, solved = self._solve(points)
        self._used = (sample.weights > 0) & take_frames(solved, sample.edges.flatten(1)).view_as(
            sample.edges
        ).all(-1, keepdim=True)
        errors = _transfer_errors(world_from_camera, points, sample.edges)
        squares = _squares(errors).where(self._used[..., None, None], torch.nan)
        medians = squares.flatten(1, 3).nanmedian(1).values.nan_to_num()
        self._widths = CAUCHY_WIDTH**2 * medians.clamp_min(LEAST_NOISE**2)[:, None, None, None]
        self._shares = (
            EVIDENCE * self._used[..., None, None] * medians.new_tensor([1, DEPTH_WEIGHT])
        )
        self._inverse_blocks = self._invert_blocks(world_from_camera, points, errors)

    def __call__(self, parameters: Tensor) -> Tensor:
        points = self._points(parameters)
        errors = _transfer_errors(self._solve(points)[0], points, self._sample.edges)
        losses = self._shares * (_squares(errors) / self._widths).log1p()
        return losses.flatten(1).sum(1) + parameters.square().sum(1) / 2

    def precondition(self, vectors: Tensor) -> Tensor:
        blocks = self._inverse_blocks
        return (blocks @ vectors.view(*blocks.shape[:-1], 1)).flatten(1)

    def _points(self, parameters: Tensor) -> list[Tensor]:
        correction = self._family(parameters)
        ends = zip(_ends(self._sample), self._sample.edges.unbind(-1), self._waves, strict=True)
        return [correction.move(*end) for end in ends]

    def _solve(self, points: list[Tensor]) -> tuple[Similarity, Tensor]:
        sample, ties = self._sample, self._ties
        solution = self._layer(
            torch.cat([points[0], ties.points_i], dim=1),
            torch.cat([points[1], ties.points_j], dim=1),
            torch.cat([sample.edges, ties.edges], dim=1),
            torch.cat([sample.weights, ties.weights], dim=1),
            num_frames=sample.intrinsics.shape[1],
        )
        return Similarity.from_poses(solution.poses, solution.scales), solution.solved

    def _invert_blocks(self, poses: Similarity, points: list[Tensor], errors: Tensor) -> Tensor:
        """[B, N, P, P] the inverse of each frame's own Gauss-Newton Hessian, at fixed poses."""
        sample, nudge = self._sample, 1e-2
        stiffness = 2 * self._shares / (self._widths + _squares(errors))
        blocks = []
        for end, frames in enumerate(sample.edges.unbind(-1)):
            nudged = [p * (1 + nudge * (index == end)) for index, p in enumerate(points)]
            slopes = (_transfer_errors(poses, nudged, sample.edges) - errors) / nudge
            weights = (stiffness * _squares(slopes)).sum((-2, -1))
            by_contrast = (
                points[end][..., 2:] / take_frames(self._family.pivot, frames)[..., None, None] - 1
            )
            basis = torch.cat([by_contrast.where(self._used[..., None], 0), self._waves[end]], -1)
            basis = basis * self._family.spreads
            blocks.append((weights[..., None] * basis).mT @ basis)
        hessian = frame_sums(sample, blocks)
        identity = torch.eye(hessian.shape[-1], device=hessian.device)
        inverse: Tensor = torch.linalg.inv_ex(hessian + identity).inverse
        return inverse


def _transfer_errors(world_from_camera: Similarity, points: list[Tensor], edges: Tensor) -> Tensor:
    """[B, E, K, 2, 3] in camera i, then j: the partner's offset in x / z, y / z and log z."""
    i_from_j = world_from_camera.take(edges[..., 0]).inverse() @ world_from_camera.take(
        edges[..., 1]
    )
    seen = torch.stack(points, dim=-2)
    moved = torch.stack([i_from_j(points[1]), i_from_j.inverse()(points[0])], dim=-2)
    depth = torch.maximum(moved[..., 2:], NEAREST_SHARE * seen[..., 2:])
    across = moved[..., :2] / depth - seen[..., :2] / seen[..., 2:]
    return torch.cat([across, (depth / seen[..., 2:]).log()], dim=-1)


def _squares(errors: Tensor) -> Tensor:
    """[..., 3] to [..., 2]: across the ray and along it."""
    x, y, z = errors.square().unbind(-1)
    return torch.stack([x + y, z], dim=-1)


def _ends(lifted: Lifted) -> tuple[Tensor, Tensor]:
    return lifted.points_i, lifted.points_j


def _corrected(lifted: Lifted, correction: DepthCorrection) -> Lifted:
    i, j = lifted.edges.unbind(-1)
    return replace(
        lifted,
        points_i=correction.points(lifted.points_i, i),
        points_j=correction.points(lifted.points_j, j),
    )


def _own_copy(lifted: Lifted) -> Lifted:
    """Detached copies, which unlike the tensors of inference mode may enter a graph."""
    dtype = torch.promote_types(lifted.points_i.dtype, torch.float32)
    copies = {
        name: part.detach().to(dtype if part.is_floating_point() else part.dtype, copy=True)
        for name, part in vars(lifted).items()
        if isinstance(part, Tensor)
    }
    return replace(lifted, **copies)
