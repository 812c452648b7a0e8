"""What refinement minimises: a robust transfer error at the layer's poses, plus a prior."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.reprojection import NEAREST_SHARE
from simsync_torch.geometry.transforms import Similarity, take_frames
from simsync_torch.refine.correction import WAVES, DepthCorrection
from simsync_torch.refine.curvature import Curvature, edge_blocks
from simsync_torch.refine.sample import tie_components
from simsync_torch.robust.portable import masked_median
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solution import Solution

CONTRAST_SPREAD, SCALE_SPREAD, GAIN_SPREAD = 0.5, 0.3, 0.1
"""The prior's standard deviations: of log contrast, log scale, and the gain's slowest waves."""

EVIDENCE = 0.1
"""What a match is worth beside an independent measurement: keypoints recur in many pairs, and
neighbours share the errors of the depth and of the lens."""

SENSOR_MISMATCH = 0.01
"""Views whose depths agree better than this, in the median, have little bending to undo."""

LEAST_PARALLAX = 0.02
"""Baseline over depth. With less, the images hardly tell a contrast that all frames share."""

CAUCHY_WIDTH = 2.0
"""In median errors."""

LEAST_NOISE = 5e-4
"""In radians across the ray and in log depth along it: a quarter of a pixel in a VGA image."""


class Prior:
    """A batch's corrections as [B, N P] vectors whose prior is the standard normal.

    A frame's P parameters are its contrast, then its gain's waves from coarse to fine.

    Args:
        mismatch: [B] the views' median disagreement in log depth. Below `SENSOR_MISMATCH` it
            narrows the prior, lest good depth be bent to explain the errors of the lens.
        parallax: [B]. Below `LEAST_PARALLAX` it holds the frames' mean contrast. Flat depth has
            less noise and so steadier poses, and nothing else would speak against it.
    """

    def __init__(
        self, lifted: Lifted, mismatch: Tensor | None = None, parallax: Tensor | None = None
    ) -> None:
        self._lifted = lifted
        self.pivot, matched = _typical_depth(lifted)
        self._held = torch.zeros_like(self.pivot)
        if parallax is not None:
            held = 1 - (parallax[:, None] / LEAST_PARALLAX).clamp_max(1).square()
            self._held = held * matched / matched.sum(1, keepdim=True).clamp_min(1)
        squares = torch.arange(WAVES, device=self.pivot.device).square()
        frequencies, self._order = (squares[:, None] + squares).flatten().sort(stable=True)
        uncertainty = torch.ones_like(self.pivot[:, 0])
        if mismatch is not None:
            uncertainty = (mismatch / SENSOR_MISMATCH).clamp_max(1)
        self._contrast_spread = CONTRAST_SPREAD * uncertainty[:, None]
        spread = GAIN_SPREAD * uncertainty.square()
        # The constant wave is the frame's scale, which a layer with fixed scales cannot fit.
        spreads = (spread[:, None] / frequencies.clamp_min(1)).where(frequencies > 0, SCALE_SPREAD)
        self._gain_spreads = spreads[:, None]

    def mean(self) -> Tensor:
        return self.pivot.new_zeros(*self.pivot.shape, 1 + WAVES**2).flatten(1)

    def correction(self, parameters: Tensor) -> DepthCorrection:
        by_frame = parameters.view(*self.pivot.shape, 1 + WAVES**2)
        gain = (by_frame[..., 1:] * self._gain_spreads)[..., self._order.argsort()]
        shared = (self._held * by_frame[..., 0]).sum(1, keepdim=True) * (self._held > 0)
        return DepthCorrection(
            contrast=self._contrast_spread * (by_frame[..., 0] - shared),
            gain=gain.unflatten(-1, (WAVES, WAVES)),
            pivot=self.pivot,
            intrinsics=self._lifted.intrinsics,
            image_size=self._lifted.image_size,
        )

    def slopes(self, by_contrast: Tensor, waves: Tensor) -> Tensor:
        """[B, E, K, P] derivatives in the parameters, from those in the contrast and the gain."""
        by_gain = waves[..., self._order] * self._gain_spreads[:, None]
        return torch.cat(
            [(self._contrast_spread[..., None] * by_contrast)[..., None], by_gain], dim=-1
        )


class Objective:
    """The negative log posterior of a correction θ, for one choice of inliers:

        EVIDENCE · Σ log(1 + (e(θ) / width)²) + ‖θ‖² / 2.

    Each end of each match has two errors e: across its ray, which is the reprojection error, and
    along it, which is all there is without parallax. Both are ratios, so shrinking the scene gains
    nothing. The second is scaled back up where depth is flattened, so neither does that.

    Attributes:
        noise: [B, 2] the two median errors at `start`, which set the widths.
        solution: the layer's at `start`.
    """

    def __init__(self, sample: Lifted, prior: Prior, layer: SyncLayer, start: Tensor) -> None:
        self._sample, self._prior, self._layer = sample, prior, layer
        self._ties = tie_components(sample, prior.pivot)
        i, j = sample.edges.unbind(-1)
        self._start = prior.correction(start)
        self._ends = [
            (points, frames, self._start.waves_at(points, frames))
            for points, frames in ((sample.points_i, i), (sample.points_j, j))
        ]

        points = self._points(self._start)
        self._i_from_j, solution = self._solve(*points)
        self.solution = solution
        solved = take_frames(solution.solved, i) & take_frames(solution.solved, j)
        self._used = ((sample.weights > 0) & solved[..., None])[..., None, None]
        squares = _squared_errors(self._i_from_j, *points) / self._squared_units(self._start)
        used = self._used.expand_as(squares)
        medians = masked_median(squares.flatten(1, 3).mT, used.flatten(1, 3).mT)[..., 0]
        self.noise = medians.sqrt().clamp_min(LEAST_NOISE)

    def __call__(self, parameters: Tensor) -> Tensor:
        """[B, N P] to [B]."""
        correction = self._prior.correction(parameters)
        points = self._points(correction)
        squares = _squared_errors(self._solve(*points)[0], *points)
        losses = (squares / self._squared_widths(correction)).log1p().where(self._used, 0)
        return EVIDENCE * losses.flatten(1).sum(1) + parameters.square().sum(1) / 2

    def parallax(self) -> Tensor:
        """[B] the edges' mean baseline at `start`, over the typical depth."""
        depth = take_frames(self._start.pivot, self._sample.edges[..., 0])
        baselines, counts = self._i_from_j.translation.norm(dim=-1), self._used.flatten(2).sum(2)
        return (counts * baselines / depth).sum(1) / counts.sum(1).clamp_min(1)

    def curvature(self) -> Curvature:
        """An estimate of the inverse Hessian at `start`."""
        start, i_from_j, edges = self._start, self._i_from_j, self._sample.edges
        points_i, points_j = self._points(start)
        squares = _squared_errors(i_from_j, points_i, points_j) + self._squared_widths(start)
        # A match's errors in its two cameras are nearly the same, so camera i stands for both.
        stiffness = (2 * EVIDENCE / squares).where(self._used, 0).sum(-2)[..., [0, 0, 1]]
        stiffness = stiffness * (i_from_j(points_j)[..., 2:] > NEAREST_SHARE * points_j[..., 2:])
        kept = stiffness.flatten(2).any(-1)

        slopes_i, slopes_j = (
            self._prior.slopes(start.contrast_slopes(points, frames), waves)[kept]
            for points, frames, waves in self._ends
        )
        unit_i, unit_j = (take_frames(start.pivot, frames)[kept] for frames in edges.unbind(-1))
        between_units = Similarity(
            i_from_j.scale[kept] * unit_j / unit_i,
            i_from_j.rotation[kept],
            i_from_j.translation[kept] / unit_i[:, None],
        )
        in_world = take_frames(self.solution.scales * start.pivot, edges[..., 0]) * kept
        weights = self._sample.weights * (in_world / in_world.amax(1, True))[..., None].square()
        blocks = edge_blocks(
            between_units,
            points_j[kept] / unit_j[:, None, None],
            (slopes_i, slopes_j),
            stiffness[kept],
            (weights / weights.amax((1, 2), keepdim=True))[kept],
            free_scale=self._layer.scale != "fixed",
        )
        batch, num_frames = start.pivot.shape
        first = num_frames * torch.arange(batch, device=kept.device)[:, None, None]
        return Curvature(blocks, (edges + first)[kept], (batch, num_frames))

    def _squared_units(self, correction: DepthCorrection) -> Tensor:
        """[B, E, K, 1, 2] how much flattening has shrunk the two squared errors."""
        i, j = (correction.magnification(points, frames) for points, frames, _ in self._ends)
        # Capped, or pushing far points to infinity would excuse their errors.
        return pad((i * j).clamp_max(1)[..., None, None], (1, 0), value=1)

    def _squared_widths(self, correction: DepthCorrection) -> Tensor:
        widths = CAUCHY_WIDTH * self.noise[:, None, None, None]
        return widths.square() * self._squared_units(correction)

    def _points(self, correction: DepthCorrection) -> list[Tensor]:
        return [correction.move(*end) for end in self._ends]

    def _solve(self, points_i: Tensor, points_j: Tensor) -> tuple[Similarity, Solution]:
        """Each edge's map from camera j to camera i, and the solution."""
        sample, ties = self._sample, self._ties
        solution = self._layer(
            torch.cat([points_i, ties.points_i], dim=1),
            torch.cat([points_j, ties.points_j], dim=1),
            torch.cat([sample.edges, ties.edges], dim=1),
            torch.cat([sample.weights, ties.weights], dim=1),
            num_frames=sample.intrinsics.shape[1],
        )
        world_from_camera = Similarity.from_poses(solution.poses, solution.scales)
        from_i, from_j = (world_from_camera.take(frames) for frames in sample.edges.unbind(-1))
        return from_i.inverse() @ from_j, solution


def _squared_errors(i_from_j: Similarity, points_i: Tensor, points_j: Tensor) -> Tensor:
    """[B, E, K, 2, 2] in each camera: the partner's offset in (x / z, y / z), and in log z."""
    squares = []
    for seen, moved in ((points_i, i_from_j(points_j)), (points_j, i_from_j.inverse()(points_i))):
        (x, y, z), (moved_x, moved_y, moved_z) = seen.unbind(-1), moved.unbind(-1)
        moved_z = torch.maximum(moved_z, NEAREST_SHARE * z)
        squares.append((moved_x / moved_z - x / z).square() + (moved_y / moved_z - y / z).square())
        squares.append((moved_z / z).log().square())
    return torch.stack(squares, dim=-1).unflatten(-1, (2, 2))


def _typical_depth(lifted: Lifted) -> tuple[Tensor, Tensor]:
    """[B, N] the geometric mean of each frame's matched depths, or 1; and whether it has any."""
    used = (lifted.weights > 0).repeat(1, 2, 1)
    depth = torch.cat([lifted.points_i[..., 2], lifted.points_j[..., 2]], dim=1)
    frames = lifted.edges.mT.flatten(1)
    total, count = (
        depth.new_zeros(lifted.intrinsics.shape[:2]).scatter_add(1, frames, values.sum(-1))
        for values in (depth.where(used, 1).log(), used.to(depth))
    )
    return (total / count.clamp_min(1)).exp(), count > 0
