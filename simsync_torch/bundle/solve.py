"""Levenberg-Marquardt, with the points eliminated by a Schur complement."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simsync_torch.bundle.problem import SCALE, Cameras, Linearisation, Points, Problem, priors
from simsync_torch.bundle.reduced import Factor, ReducedSystem
from simsync_torch.bundle.tiles import Tiles
from simsync_torch.geometry.segments import segment_sum

_LEAST_CURVATURE = 0.25
"""In pixels², on each unknown of a point. Without parallax or depth its range would have none."""


@dataclass(frozen=True)
class Termination:
    max_steps: int = 20
    cost_tolerance: float = 3e-4  # A clip is done when a step gains less than this share.


@dataclass(frozen=True)
class Damping:
    """A share of the normal equations' diagonal, lowered after a good step and raised otherwise."""

    start: float = 1e-5
    least: float = 1e-10  # No frame is held fixed, so the world's freedom needs some.
    most: float = 1e4
    factor: float = 8.0


class NormalEquations:
    """[U W; Wᵀ V] at some cameras and points, damped by [B] shares of its diagonal.

    With V = L Lᵀ and Y = L⁻¹ Wᵀ, eliminating the points leaves S = U − Yᵀ Y for the cameras.

    Attributes:
        blocks: [Q, d, d] of S, for the pairs of frames in `tiles`.
        gradient: [F, d] the right side that goes with S.
    """

    def __init__(
        self, problem: Problem, tiles: Tiles, at: tuple[Cameras, Points], size: int, damping: Tensor
    ) -> None:
        self._seen = seen = problem.observations
        self.linear = linear = problem.linearise(*at, size)
        frames, count = problem.lens_groups.numel(), len(at[1].origins)
        item = seen.item.new_zeros(count).scatter_(0, seen.point, seen.item)
        self._whitening = _whitening(linear, seen.point, count, damping[item])
        whitened = linear.by_point @ self._whitening[seen.point].mT
        self._coupling = whitened.mT @ linear.by_camera

        own = segment_sum(linear.by_camera.mT @ linear.by_camera, seen.frame, frames)
        diagonal, precision = (
            own.diagonal(dim1=1, dim2=2),
            problem.loss.precision[:, : size - SCALE],
        )
        diagonal += damping.repeat_interleave(frames // len(damping))[:, None] * (diagonal + 1)
        diagonal[:, SCALE:] += precision
        self.blocks = tiles.gram(self._coupling).neg_()
        self.blocks[:frames] += own

        residuals = linear.residuals[..., None]
        self._on_points = segment_sum(whitened.mT @ residuals, seen.point, count)
        left = residuals - whitened @ self._on_points[seen.point]
        self.gradient = segment_sum(linear.by_camera.mT @ left, seen.frame, frames)[..., 0]
        self.gradient[:, SCALE:] += precision * priors(at[0])[:, : size - SCALE]

    def camera_step(self, factor: Factor) -> Tensor:
        """[F, d]"""
        return -factor.solve(self.gradient[..., None])[..., 0]

    def point_step(self, camera_step: Tensor) -> Tensor:
        """[T, 3] by back-substitution."""
        moved = self._coupling @ camera_step[self._seen.frame, :, None]
        total = self._on_points.index_add(0, self._seen.point, moved)
        return -(self._whitening.mT @ total)[..., 0]


def minimise(
    problem: Problem,
    cameras: Cameras,
    points: Points,
    termination: Termination = Termination(),
    schedule: Damping = Damping(),
) -> tuple[Cameras, Points]:
    """Move cameras and points to a local minimum. Each clip is damped, and stops, on its own."""
    seen, cost = problem.observations, problem.cost(cameras, points)
    tiles = Tiles(seen, problem.lens_groups.numel())
    system = ReducedSystem(tiles.pairs, problem.lens_groups)
    item = seen.item.new_zeros(len(points.origins)).scatter_(0, seen.point, seen.item)
    damping, running = torch.full_like(cost, schedule.start), cost > 0
    for _ in range(termination.max_steps):
        equations = NormalEquations(problem, tiles, (cameras, points), system.unknowns, damping)
        step = equations.camera_step(system.factor(equations.blocks))
        trial = cameras.move(step), points.move(equations.point_step(step))
        trial_cost = problem.cost(*trial)
        accepted = running & (trial_cost < cost)
        cameras = trial[0].where(accepted.repeat_interleave(problem.lens_groups.shape[1]), cameras)
        points = trial[1].where(accepted[item], points)
        running &= ~((cost - trial_cost).abs() <= termination.cost_tolerance * cost)
        cost = trial_cost.where(accepted, cost)
        damping = damping * schedule.factor ** torch.where(accepted, -1, 2)
        damping = damping.clamp(schedule.least, schedule.most)
        running &= damping < schedule.most
        if not running.any():
            break
    return cameras, points


def triangulate(problem: Problem, cameras: Cameras, points: Points, steps: int = 3) -> Points:
    """Gauss-Newton steps on the points alone. Each is kept only if it lowers its point's cost."""
    point, count = problem.observations.point, len(points.origins)

    def cost(points: Points) -> Tensor:
        return segment_sum(problem.costs(problem.fit(cameras, points)), point, count)

    least = cost(points)
    for _ in range(steps):
        linear = problem.linearise(cameras, points, 0)
        whitening = _whitening(linear, point, count, torch.zeros_like(least))
        gradient = segment_sum(linear.by_point.mT @ linear.residuals[..., None], point, count)
        trial = points.move(-(whitening.mT @ (whitening @ gradient))[..., 0])
        trial_cost = cost(trial)
        points, least = trial.where(trial_cost < least, points), least.fmin(trial_cost)
    return points


def _whitening(linear: Linearisation, point: Tensor, count: int, damping: Tensor) -> Tensor:
    """[T, 3, 3] L⁻¹, for the Cholesky factor L of each point's damped V. Written out for speed."""
    normal = segment_sum(linear.by_point.mT @ linear.by_point, point, count)
    normal.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12 + damping[:, None]).add_(_LEAST_CURVATURE)
    v00, _, _, v10, v11, _, v20, v21, v22 = normal.flatten(1).unbind(1)
    m00 = v00.rsqrt()
    l10, l20 = v10 * m00, v20 * m00
    m11 = (v11 - l10 * l10).rsqrt()
    l21 = (v21 - l20 * l10) * m11
    m22 = (v22 - l20 * l20 - l21 * l21).rsqrt()
    m10, zero = -l10 * m00 * m11, torch.zeros_like(m00)
    rows = m00, zero, zero, m10, m11, zero, -(l20 * m00 + l21 * m10) * m22, -l21 * m11 * m22, m22
    return torch.stack(rows, dim=1).view(-1, 3, 3)
