"""Levenberg-Marquardt, with the points eliminated by a Schur complement."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.bundle.iterative import conjugate_gradients
from simsync_torch.bundle.lanes import apply, collect, product, spread
from simsync_torch.bundle.problem import (
    MOST_OBSERVATIONS,
    SCALE,
    Cameras,
    Linearisation,
    Points,
    Problem,
    Projection,
    priors,
)
from simsync_torch.bundle.reduced import Factor, ReducedSystem
from simsync_torch.bundle.tiles import Tiles
from simsync_torch.geometry.segments import segment_size, segment_sum
from simsync_torch.workers import keep_heap_warm

_LEAST_CURVATURE = 0.25
"""In pixels², on each unknown of a point. Without parallax or depth its range would have none."""

_STEP_TOLERANCE, _MOST_ITERATIVE_SAMPLES = 1e-3, 16
"""For conjugate gradients. So many samples give a pose's standard deviation to about 10%."""

_STEP_LENGTHS = (1.0, 2.0)
"""Reweighting overstates a robust loss's curvature, so a longer step is often the better one."""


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
        self,
        problem: Problem,
        tiles: Tiles,
        at: tuple[Cameras, Points],
        size: int,
        damping: Tensor,
        projection: Projection | None = None,
    ) -> None:
        self._seen = seen = problem.observations
        self._complete, self._batch = tiles.complete, len(damping)
        self.linear = linear = problem.linearise(projection or problem.project(*at), at[1], size)
        frames, count = problem.lens_groups.numel(), len(at[1].origins)
        item = seen.item.new_zeros(count).scatter_(0, seen.point, seen.item)
        self._whitening, self._on_points = _eliminate(linear, seen.point, count, damping[item])
        table = spread(seen.point, self._whitening.flatten(0, 1).T, self._on_points.T)
        whitened = product(table[:9].unflatten(0, (3, 3)), linear.by_point.transpose(0, 1))
        self._coupling = product(whitened, linear.by_camera)

        left = linear.residuals - apply(whitened.transpose(0, 1), table[9:])
        sums = tiles.own(torch.cat([linear.by_camera, left[:, None]], dim=1))
        own, self.gradient = sums[:, :size, :size], sums[:, size, :size].clone()
        diagonal, precision = own.diagonal(0, 1, 2), problem.loss.precision[:, : size - SCALE]
        diagonal += damping.repeat_interleave(frames // len(damping))[:, None] * (diagonal + 1)
        diagonal[:, SCALE:] += precision
        self.gradient[:, SCALE:] += precision * priors(at[0])[:, : size - SCALE]
        self.blocks = tiles.gram(self._coupling).neg_()
        self.blocks[:frames] += own
        self._own, self._precision, self._whitened = own, precision, whitened

    def factor(self, system: ReducedSystem, tolerance: float = 1e-7) -> Factor:
        """S⁻¹. Where the tiles gave only its diagonal, that preconditions conjugate gradients."""
        direct = system.factor(self.blocks)
        if self._complete:
            return direct

        def precondition(right: Tensor) -> Tensor:
            return direct.solve(right[..., None])[..., 0]

        def solve(right: Tensor) -> Tensor:
            maps = self._multiply, precondition
            columns = [
                conjugate_gradients(*maps, b, self._batch, tolerance) for b in right.unbind(2)
            ]
            return torch.stack(columns, dim=2)

        def sample(count: int) -> Tensor:
            seeds = range(min(count, _MOST_ITERATIVE_SAMPLES))
            return solve(torch.stack([self._noisy_gradient(seed) for seed in seeds], dim=2))

        return Factor(solve, sample)

    def _multiply(self, step: Tensor) -> Tensor:
        """S x = U x − Yᵀ Y x, for x [F, d]."""
        frame, point = self._seen.frame, self._seen.point
        moved = collect(apply(self._coupling, spread(frame, step)), point, self._on_points.shape[1])
        back = apply(self._coupling.transpose(0, 1), spread(point, moved.T))
        return (self._own @ step[..., None])[..., 0] - collect(back, frame, len(step)).T

    def _noisy_gradient(self, seed: int) -> Tensor:
        """[F, d] the gradient that residuals of unit variance give. Its covariance is S."""
        generator, seen = np.random.default_rng(seed), self._seen
        noise, on_priors = (
            torch.from_numpy(generator.standard_normal(like.shape)).to(like)
            for like in (self.linear.residuals, self._precision)
        )
        on_points = collect(apply(self._whitened, noise), seen.point, self._on_points.shape[1])
        left = noise - apply(self._whitened.transpose(0, 1), spread(seen.point, on_points.T))
        gradient = collect(
            apply(self.linear.by_camera.transpose(0, 1), left), seen.frame, len(on_priors)
        )
        return gradient.T + pad(self._precision.sqrt() * on_priors, (SCALE, 0))

    def camera_step(self, factor: Factor) -> Tensor:
        """[F, d]"""
        return -factor.solve(self.gradient[..., None])[..., 0]

    def point_step(self, camera_step: Tensor) -> Tensor:
        """[T, 3] by back-substitution."""
        moved = apply(self._coupling, spread(self._seen.frame, camera_step))
        total = self._on_points.index_add(1, self._seen.point, moved)
        return -apply(self._whitening.transpose(0, 1), total).T


def minimise(
    problem: Problem,
    cameras: Cameras,
    points: Points,
    termination: Termination = Termination(),
    schedule: Damping = Damping(),
) -> tuple[Cameras, Points]:
    """Move cameras and points to a local minimum. Each clip is damped, and stops, on its own."""
    keep_heap_warm()
    seen, at = problem.observations, problem.project(cameras, points)
    tiles, cost = (
        Tiles(seen, problem.lens_groups.numel(), single_solves=True),
        problem.cost(cameras, at),
    )
    system, frames = ReducedSystem(tiles.pairs, problem.lens_groups), problem.lens_groups.shape[1]
    item = seen.item.new_zeros(len(points.origins)).scatter_(0, seen.point, seen.item)
    damping, running = torch.full_like(cost, schedule.start), cost > 0
    for _ in range(termination.max_steps):
        equations = NormalEquations(problem, tiles, (cameras, points), system.unknowns, damping, at)
        step = equations.camera_step(equations.factor(system, _STEP_TOLERANCE))
        point_step = equations.point_step(step)
        del equations
        trials = [(cameras.move(k * step), points.move(k * point_step)) for k in _STEP_LENGTHS]
        projections = [problem.project(*trial) for trial in trials]
        costs = [problem.cost(t[0], at) for t, at in zip(trials, projections, strict=True)]
        trial_cost, best = torch.stack(costs).nan_to_num(torch.inf).min(0)
        accepted = running & (trial_cost < cost)
        running &= ~((cost - trial_cost).abs() <= termination.cost_tolerance * cost)
        cost = trial_cost.where(accepted, cost)
        damping = damping * schedule.factor ** torch.where(accepted, -1, 2)
        damping = damping.clamp(schedule.least, schedule.most)
        running &= damping < schedule.most

        best = best.where(accepted, -1)
        low, high, any_running = torch.stack([*best.aminmax(), running.any()]).tolist()
        if low == high >= 0:
            (cameras, points), at = trials[low], projections[low]
        else:
            for index, trial in enumerate(trials):
                cameras = trial[0].where((best == index).repeat_interleave(frames), cameras)
                points = trial[1].where((best == index)[item], points)
            at = problem.project(cameras, points)
        if not any_running:
            break
        del projections
    return cameras, points


def triangulate(problem: Problem, cameras: Cameras, points: Points, steps: int = 3) -> Points:
    """Gauss-Newton steps on the points alone. Each point ends where its cost was least."""
    seen, count = problem.observations, len(points.origins)
    if steps == 0:
        return points
    if len(seen.point) <= MOST_OBSERVATIONS:
        return _triangulate(problem, cameras, points, steps)
    size, found = -(-count * MOST_OBSERVATIONS // len(seen.point)), []
    order, lengths = (
        seen.point.argsort(stable=True),
        segment_size(seen.point // size, -(-count // size)),
    )
    for index, rows in enumerate(order.split(lengths.tolist())):
        own = seen.take(rows)
        part = replace(problem, observations=replace(own, point=own.point - index * size))
        some = points.take(slice(index * size, (index + 1) * size))
        found.append(vars(_triangulate(part, cameras, some, steps)).values())
    return Points(*map(torch.cat, zip(*found, strict=True)))


def _triangulate(problem: Problem, cameras: Cameras, points: Points, steps: int) -> Points:
    point, count = problem.observations.point, len(points.origins)
    trial, at = points, problem.project(cameras, points)
    least = segment_sum(problem.costs(at), point, count)
    for _ in range(steps):
        whitening, gradient = _eliminate(problem.linearise(at, trial, 0), point, count, 0.0)
        trial = trial.move(-apply(whitening.transpose(0, 1), gradient).T)
        at = problem.project(cameras, trial)
        cost = segment_sum(problem.costs(at), point, count)
        points, least = trial.where(cost < least, points), least.fmin(cost)
    return points


def _eliminate(
    linear: Linearisation, point: Tensor, count: int, damping: Tensor | float
) -> tuple[Tensor, Tensor]:
    """L⁻¹ [3, 3, T] and L⁻¹ g [3, T], for the Cholesky factor L of each point's damped V."""
    transposed = linear.by_point.transpose(0, 1)
    normal = collect(product(transposed, linear.by_point), point, count)
    normal.diagonal().T.mul_(1 + 1e-12 + damping).add_(_LEAST_CURVATURE)
    v00, _, _, v10, v11, _, v20, v21, v22 = normal.flatten(0, 1)
    m00 = v00.rsqrt()
    l10, l20 = v10 * m00, v20 * m00
    m11 = (v11 - l10 * l10).rsqrt()
    l21 = (v21 - l20 * l10) * m11
    m22 = (v22 - l20 * l20 - l21 * l21).rsqrt()
    m10, zero = -l10 * m00 * m11, torch.zeros_like(m00)
    rows = m00, zero, zero, m10, m11, zero, -(l20 * m00 + l21 * m10) * m22, -l21 * m11 * m22, m22
    whitening = torch.stack(rows).unflatten(0, (3, 3))
    return whitening, apply(whitening, collect(apply(transposed, linear.residuals), point, count))
