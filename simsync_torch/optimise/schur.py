"""The normal equations [U W; Wᵀ V] of frames and points, solved by the Schur complement.

With V = L Lᵀ and Y = L⁻¹ Wᵀ, eliminating the points leaves S = U − Yᵀ Y for the frames.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import bsr_array
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.linalg.conjugate_gradients import conjugate_gradients
from simsync_torch.linalg.small import gather, inverse_cholesky, matmul, matvec, scatter_sum
from simsync_torch.linalg.system import BlockSystem, Inverse
from simsync_torch.optimise.smoothness import Band
from simsync_torch.optimise.state import POSE
from simsync_torch.optimise.tiles import Tiles
from simsync_torch.optimise.tracks import Tracks

_LEAST_CURVATURE = 0.25
"""In pixels², on each unknown of a point. Without parallax or depth its range would have none."""

_STEP_TOLERANCE, _MOST_ITERATIVE_SAMPLES = 1e-3, 16
"""For conjugate gradients. So many samples give a pose's standard deviation to about 10%."""


@dataclass(frozen=True)
class Jacobians:
    """The m whitened residuals of each observation, and their derivatives."""

    residuals: Tensor  # [m, O]
    by_point: Tensor  # [m, 3, O]
    by_frame: Tensor  # [m, d, O]


class PointEquations:
    """V alone, damped by [T] shares of its diagonal. Vectors are [3, T], flattened.

    Attributes:
        whitening: [3, 3, T] L⁻¹.
    """

    def __init__(self, linear: Jacobians, point: Tensor, damping: Tensor) -> None:
        transposed, count = linear.by_point.transpose(0, 1), len(damping)
        normal = scatter_sum(matmul(transposed, linear.by_point), point, count)
        normal.diagonal().T.mul_(1 + damping).clamp_min_(_LEAST_CURVATURE)
        self.whitening = inverse_cholesky(normal)
        self.gradient = scatter_sum(matvec(transposed, linear.residuals), point, count).flatten()

    def solve(self, right: Tensor) -> Tensor:
        half = matvec(self.whitening, right.view(3, -1))
        return matvec(self.whitening.transpose(0, 1), half).flatten()


class SchurEquations:
    """The whole system. Vectors are [F, d] and [3, T], flattened and joined.

    Args:
        prior: from `Prior.terms`.
        damping: [B, N] shares of the frames' diagonals.
        band: of a prior between frames. Samples leave it out.

    Attributes:
        blocks: [Q, d, d] of S, for the pairs of frames in `tiles` and then for those of `band`.
    """

    def __init__(
        self,
        linear: Jacobians,
        points: PointEquations,
        tracks: Tracks,
        prior: tuple[Tensor, Tensor],
        damping: Tensor,
        tiles: Tiles,
        system: BlockSystem,
        band: Band | None = None,
    ) -> None:
        self.linear, self._whitening, self._tracks = linear, points.whitening, tracks
        self._complete, self._system, self._batch = tiles.complete, system, len(damping)
        (whitening,) = gather(tracks.point, points.whitening.flatten(0, 1).T)
        self._whitened = matmul(whitening.unflatten(0, (3, 3)), linear.by_point.transpose(0, 1))
        self._coupling = matmul(self._whitened, linear.by_frame)

        sums = tiles.own(torch.cat([linear.by_frame, linear.residuals[:, None]], dim=1))
        self._own, (self._precision, offsets) = sums[:, :-1, :-1], prior
        diagonal = self._own.diagonal(0, 1, 2)
        diagonal += damping.reshape(-1, 1) * (diagonal + 1)
        diagonal[:, POSE:] += self._precision
        on_frames = sums[:, -1, :-1] + pad(self._precision * offsets, (POSE, 0))
        self.blocks, self._band = tiles.gram(self._coupling).neg_(), band
        if band is not None:
            diagonal += band.diagonal
            on_frames += band.gradient
            self.blocks = torch.cat([self.blocks, band.between.diag_embed()])
        self.gradient = torch.cat([on_frames.flatten(), points.gradient])
        self.blocks[: len(sums)] += self._own

    def solve(self, right: Tensor) -> Tensor:
        reduced, half = self.reduce(right)
        on_frames = self._refined(self._direct, _STEP_TOLERANCE).solve(reduced[..., None])[..., 0]
        on_points = matvec(self._whitening.transpose(0, 1), half - self._to_points(on_frames))
        return torch.cat([on_frames.flatten(), on_points.flatten()])

    def reduce(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """The [F, d] right side that goes with S, and [3, T] L⁻¹ times that of the points."""
        split = self._own.shape[:2].numel()
        half = matvec(self._whitening, right[split:].view(3, -1))
        return right[:split].view(self._own.shape[:2]) - self._to_frames(half), half

    def invert(self, system: BlockSystem, tolerance: float = 1e-7) -> Inverse:
        """S⁻¹. Where the tiles gave only its diagonal, that preconditions conjugate gradients.

        That happens where many frames see the same points, as in a long video of one room. Such a
        graph is also well connected, so few iterations are needed.
        """
        return self._refined(system.invert(self.blocks), tolerance)

    def _refined(self, direct: Inverse, tolerance: float) -> Inverse:
        """It refers to these equations. Kept in them, it would keep them all in memory."""
        shape = self._own.shape[:2]
        if self._complete:
            return direct
        owners = torch.arange(shape.numel(), device=self._own.device) * self._batch // shape.numel()

        def multiply(step: Tensor) -> Tensor:
            own = (self._own @ step.view(*shape, 1)).view(shape)
            if self._band is not None:
                own += self._band.across(step.view(shape))
            if step.is_cpu:
                there, back = self._sparse_coupling
                return own.flatten() - torch.from_numpy(back @ (there @ step.numpy()))
            return (own - self._to_frames(self._to_points(step.view(shape)))).flatten()

        def precondition(right: Tensor) -> Tensor:
            return direct.solve(right.view(*shape, 1)).flatten()

        def solve(right: Tensor) -> Tensor:
            columns = [
                conjugate_gradients(multiply, precondition, column, owners, tolerance)
                for column in right.flatten(0, 1).T.contiguous()
            ]
            return torch.stack(columns, dim=1).view(right.shape)

        def sample(count: int) -> Tensor:
            seeds = range(min(count, _MOST_ITERATIVE_SAMPLES))
            return solve(torch.stack([self._noisy_gradient(seed) for seed in seeds], dim=2))

        return Inverse(solve, sample)

    @cached_property
    def _direct(self) -> Inverse:
        return self._system.invert(self.blocks)

    @cached_property
    def _sparse_coupling(self) -> tuple[bsr_array, bsr_array]:
        """Y and Yᵀ, whose products take a CPU half the time of gathering and scattering."""
        point, frame = self._tracks.point.numpy(), self._tracks.frame.numpy()
        order, count = point.argsort(kind="stable"), self._whitening.shape[2]
        blocks = self._coupling.permute(2, 0, 1).contiguous().numpy()[order]
        starts = np.r_[0, np.bincount(point, minlength=count).cumsum()]
        there = bsr_array((blocks, frame[order], starts), (3 * count, self._own.shape[:2].numel()))
        return there, there.T

    def _to_points(self, step: Tensor) -> Tensor:
        """[3, T] Y x, for x [F, d]."""
        moved = matvec(self._coupling, *gather(self._tracks.frame, step))
        return scatter_sum(moved, self._tracks.point, self._whitening.shape[2])

    def _to_frames(self, half: Tensor) -> Tensor:
        """[F, d] Yᵀ h, for h [3, T]."""
        back = matvec(self._coupling.transpose(0, 1), *gather(self._tracks.point, half.T))
        return scatter_sum(back, self._tracks.frame, len(self._own)).T

    def _noisy_gradient(self, seed: int) -> Tensor:
        """[F, d] the reduced gradient that residuals of unit variance give. Its covariance is S."""
        generator, tracks = np.random.default_rng(seed), self._tracks
        noise, on_priors = (
            torch.from_numpy(generator.standard_normal(like.shape)).to(like)
            for like in (self.linear.residuals, self._precision)
        )
        half = scatter_sum(matvec(self._whitened, noise), tracks.point, self._whitening.shape[2])
        on_frames = matvec(self.linear.by_frame.transpose(0, 1), noise)
        gradient = scatter_sum(on_frames, tracks.frame, len(on_priors)).T - self._to_frames(half)
        return gradient + pad(self._precision.sqrt() * on_priors, (POSE, 0))
