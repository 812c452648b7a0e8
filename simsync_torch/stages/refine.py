"""Correct each frame's depth so that the views agree. No reference pose or depth is involved."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.errors import check_count
from simsync_torch.geometry.correction import WAVES, DepthCorrection, wave_frequencies, waves
from simsync_torch.geometry.lifting import Lifted, project
from simsync_torch.geometry.transforms import take_frames
from simsync_torch.linalg.precision import full_precision
from simsync_torch.optimise.levenberg_marquardt import Damping, Termination, minimise
from simsync_torch.optimise.loss import Cauchy, Prior
from simsync_torch.optimise.noise import CAUCHY_WIDTH
from simsync_torch.optimise.state import Frames
from simsync_torch.optimise.transfer import Ends, Transfer, edge_system
from simsync_torch.progress import Progress, silent
from simsync_torch.robust.filter import OutlierFilter
from simsync_torch.robust.gnc_global import anchor_components
from simsync_torch.robust.portable import masked_median
from simsync_torch.scene.scene import Scene
from simsync_torch.sync.layer import InnerLayer, SyncLayer

DEFAULT_STEPS, STEPS_PER_ROUND = 6, 2
"""Of Levenberg-Marquardt. Each round measures the noise anew, on the depth as it then is."""

MATCHES_PER_FRAME, MATCHES_PER_CLIP, LEAST_PER_EDGE = 500, 30_000, 32

CONTRAST_STD, SCALE_STD, GAIN_STD = 0.5, 0.3, 0.1
"""Of the prior: on log contrast, on log scale, and on the gain's slowest waves."""

EVIDENCE = 0.4
"""What a match is worth beside an independent measurement: keypoints recur in many pairs, and
neighbours share the errors of the depth and of the lens."""

SENSOR_MISMATCH = 0.01
"""Views whose depths agree better than this narrow the prior, lest good depth be bent to explain
the errors of the lens."""

LEAST_NOISE = 5e-4
"""In radians across the ray and in log depth along it: a quarter of a pixel in a VGA image."""

LEAST_PARALLAX = 0.02
"""Baseline over depth. With less, the images hardly tell a contrast that all frames share."""

REJOIN = 6.0
"""A rejected match counts again once its errors are within this many of Cauchy's widths. Those
that the depth spoils most say the most about it."""

_DAMPING = Damping(start=1e-4, least=2e-6)  # just above what float32 loses in summing the system


@dataclass(frozen=True)
class Refine:
    """The correction is a constant, and gradients pass through it to the given depth."""

    layer: SyncLayer
    robust: OutlierFilter
    steps: int = DEFAULT_STEPS
    progress: Progress = silent

    def __call__(self, scene: Scene) -> Scene:
        keypoints, pixels = scene.keypoints, scene.observations.pixels
        check_count("refine", self.steps, 0)
        with torch.no_grad(), full_precision(pixels.device):
            correction = self._fit(subsample(keypoints.lift(), keypoints.lengths))
        depth = correction.at(pixels, keypoints.depth, keypoints.frames)
        return replace(scene, depth=depth, correction=correction)

    def _fit(self, sample: Lifted) -> DepthCorrection:
        pivot, shape = _typical_depth(sample), sample.image_size.shape[:2]
        flat = pivot.new_zeros(*shape, WAVES, WAVES)
        if not sample.weights.numel():
            return DepthCorrection(flat[..., 0, 0], flat, pivot, sample.image_size)
        ends, frames, usable, inliers = self._start(sample, pivot)
        system, prior = edge_system(ends.frames, (shape[0], shape[1]), frames.size), None
        rounds = math.ceil(self.steps / STEPS_PER_ROUND)
        for index in self.progress(range(rounds), "Refining depth", rounds):
            squares = ends.land(frames).squares.unflatten(0, (shape[0], -1))
            noise = masked_median(squares.transpose(1, 2).flatten(2), inliers.flatten(1)[:, None])
            noise = noise.sqrt().clamp_min(LEAST_NOISE)
            prior = prior or _prior(noise[:, 1].repeat_interleave(shape[1], dim=0))
            width = (CAUCHY_WIDTH * noise[:, None]).expand(-1, usable.shape[1], -1, -1)
            used = inliers | usable & (squares < (REJOIN * width).square()).all(2)
            weight = EVIDENCE * used[:, :, None] / width.square()
            loss = Cauchy(width.flatten(0, 1), weight.flatten(0, 1))
            problem = Transfer(ends, loss, prior, system, shape[0], shape.numel() * frames.size)
            until = Termination((self.steps + index) // rounds)
            frames = minimise(problem, frames, until, _DAMPING)
        gain = frames.parameters["gain"]
        if self.layer.scale != "fixed":  # The layer finds the scales, and keeps the depth's unit.
            gain = gain * (wave_frequencies(gain) > 0)
        contrast = _without_common_flattening(ends, frames, inliers, shape)
        return DepthCorrection(contrast, gain.view_as(flat), pivot, sample.image_size)

    def _start(self, sample: Lifted, pivot: Tensor) -> tuple[Ends, Frames, Tensor, Tensor]:
        """From one solve of every part of the graph; and the [B, E, K] matches and inliers."""
        layer, (batch, count) = InnerLayer(self.layer), pivot.shape
        selection, points = self.robust(sample, layer), (sample.points_i, sample.points_j)
        edges = anchor_components(sample.edges, selection.inliers.any(-1), count)
        start = layer(*points, edges, sample.weights * selection.weights, count)
        solved = take_frames(start.solved, edges.flatten(1)).view_as(edges).all(-1)
        linked = (solved & selection.inliers.any(-1))[..., None] & (sample.weights > 0)

        first = count * torch.arange(batch, device=pivot.device)[:, None, None]
        at, both = (sample.edges + first).flatten(0, 1), torch.stack(points, dim=2).flatten(0, 1)
        unit = (start.scales * pivot).where(start.solved, 0).amax(1, keepdim=True)
        parts = sample.intrinsics, sample.image_size, pivot, start.scales / unit
        cameras, sizes, pivots, scales = (part.flatten(0, 1)[at] for part in parts)
        basis = waves(project(both, cameras), sizes[:, :, None]).mT.contiguous()
        in_unit = (both * scales[..., None, None]).mT.contiguous()
        ends = Ends(at, in_unit, both[..., 2] / pivots[..., None], basis)
        nothing = pivot.new_zeros(batch * count, 1 + WAVES**2)
        frames = Frames(
            start.poses[..., :3, :3].flatten(0, 1),
            (start.poses[..., :3, 3] / unit[..., None]).flatten(0, 1),
            {"contrast": nothing[:, :1], "gain": nothing[:, 1:]},
        )
        return ends, frames, linked, linked & selection.inliers


def subsample(lifted: Lifted, lengths: Tensor) -> Lifted:
    """Thin each edge's weighted matches evenly, to its share of a budget for [B] frames.

    The matches that stay take on the weight of those that go, so edges keep their proportions.
    """
    used = lifted.weights > 0
    counts = used.sum(-1, keepdim=True)
    budget = (MATCHES_PER_FRAME * lengths).clamp_max(MATCHES_PER_CLIP)[:, None, None]
    share = budget // (counts > 0).sum(1, keepdim=True).clamp_min(1)
    kept = counts.minimum(share.clamp_min(LEAST_PER_EDGE))
    slots = torch.arange(int(kept.max()) if kept.numel() else 0, device=used.device)
    ranks = (slots * counts // kept.clamp_min(1)).clamp_max(used.shape[-1] - 1)
    columns = (~used).byte().argsort(dim=-1, stable=True).gather(-1, ranks)
    return replace(
        lifted,
        points_i=lifted.points_i.take_along_dim(columns[..., None], dim=2),
        points_j=lifted.points_j.take_along_dim(columns[..., None], dim=2),
        weights=(lifted.weights.gather(-1, columns) * counts / kept).where(slots < kept, 0),
    )


def _without_common_flattening(
    ends: Ends, frames: Frames, inliers: Tensor, shape: torch.Size
) -> Tensor:
    """[B, N] the contrasts. Flat depth has less noise, and only parallax speaks against it."""
    contrast, counts = frames.parameters["contrast"].view(shape), inliers.sum(-1)
    baselines = frames.centres[ends.frames].diff(dim=1).norm(dim=(1, 2)) * ends.farness[:, 0, 0]
    parallax = (counts * (baselines / ends.points[:, 0, 2, 0]).view_as(counts)).sum(1) / counts.sum(
        1
    ).clamp_min(1)
    held, fitted = 1 - (parallax[:, None] / LEAST_PARALLAX).clamp_max(1).square(), contrast != 0
    return contrast - held * fitted * contrast.sum(1, True) / fitted.sum(1, True).clamp_min(1)


def _prior(mismatch: Tensor) -> Prior:
    """From [B·N, 1] the views' median disagreement in log depth."""
    doubt, frequencies = (mismatch / SENSOR_MISMATCH).clamp_max(1), wave_frequencies(mismatch)
    gain = (GAIN_STD * doubt.square() / frequencies).where(frequencies > 0, SCALE_STD)
    return Prior({"contrast": (CONTRAST_STD * doubt).pow(-2), "gain": gain.pow(-2)})


def _typical_depth(lifted: Lifted) -> Tensor:
    """[B, N] the geometric mean of each frame's matched depths, or 1."""
    used = (lifted.weights > 0).repeat(1, 2, 1)
    depth = torch.cat([lifted.points_i[..., 2], lifted.points_j[..., 2]], dim=1)
    frames = lifted.edges.mT.flatten(1)
    total, count = (
        depth.new_zeros(lifted.intrinsics.shape[:2]).scatter_add(1, frames, values.sum(-1))
        for values in (depth.where(used, 1).log(), used.to(depth))
    )
    return (total / count.clamp_min(1)).exp()
