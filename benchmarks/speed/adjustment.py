"""Our bundle adjustment and pycolmap's Ceres: one start, one loss and the same unknowns.

Poses, points, and each camera's f and k1 are free under Cauchy's loss. There is no depth.
"""

import zlib  # noqa: F401  (If pycolmap loads first, its own zlib corrupts the heap.)
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap
import torch
from torch.nn.functional import normalize

from benchmarks.speed.harness import Measurement, clock, median_seconds
from simsync_torch.bundle.problem import Cameras, Loss, Observations, Points, Problem
from simsync_torch.bundle.solve import Termination, minimise
from simsync_torch.bundle.tracks import select
from simsync_torch.io.formats.bal import read_bal

CAUCHY_WIDTH_PX = 2.0
CERES_TOLERANCE = 1e-4  # the share of the cost that its last step gains
MOST_STEPS = 100


def read(file: Path) -> tuple[Problem, Cameras, Points]:
    """A BAL problem, without k2 and without the points that lie behind their cameras."""
    bal = read_bal(file)
    frame, point, poses = map(torch.from_numpy, (bal.frame, bal.point, bal.poses))
    lenses = torch.from_numpy(np.array([(c.fx, c.fy, c.cx, c.cy) for c in bal.cameras]))
    focal, centre = lenses[frame].split(2, dim=1)
    rays, zero = (torch.from_numpy(bal.pixels) - centre) / focal, torch.zeros_like(frame)
    seen = Observations(torch.arange(len(frame)), zero, frame, point, rays, focal, zero.double())
    seen, kept = select(seen, torch.from_numpy(bal.depth > 0))

    lens = poses.new_tensor([(0, (*c.distortion, 0)[0]) for c in bal.cameras])
    cameras = Cameras(poses[:, :3, :3], poses[:, :3, 3], torch.zeros_like(lens[:, 0]), lens)
    first = torch.empty_like(kept).scatter_reduce_(
        0, seen.point, seen.frame, "amin", include_self=False
    )
    points = points_at(torch.from_numpy(bal.points)[kept], cameras.take(first))
    one = poses.new_ones(1)
    loss = Loss(CAUCHY_WIDTH_PX * one, one, one, poses.new_zeros(len(poses), 3))
    return Problem(seen, loss, torch.arange(len(poses))[None]), cameras, points


def points_at(positions: torch.Tensor, anchors: Cameras) -> Points:
    """The points at [T, 3] `positions`, each with one of T cameras as its origin."""
    offsets = positions - anchors.centres
    directions = normalize(offsets, dim=1)
    down = normalize(torch.linalg.cross(directions, anchors.rotations[..., 0]), dim=1)
    tangents = torch.stack([torch.linalg.cross(down, directions), down], dim=1)
    return Points(anchors.centres, directions, tangents, 1 / offsets.norm(dim=1))


def ceres(
    problem: Problem, cameras: Cameras, points: Points, tolerance: float = CERES_TOLERANCE
) -> tuple[float, Any, Any]:
    """The seconds of Ceres's solve, without building its problem; its summary; and its scene."""
    free = bool((problem.lens_groups >= 0).all())
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=free, refine_extra_params=free, print_summary=False
    )
    options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
    options.ceres.loss_function_scale = problem.loss.pixel_width.item()
    options.ceres.min_num_residuals_for_cpu_multi_threading = 0
    solver = options.ceres.solver_options
    solver.max_num_iterations, solver.function_tolerance = MOST_STEPS, tolerance
    solver.num_threads = torch.get_num_threads()
    scene, config = _to_colmap(problem, cameras, points), pycolmap.BundleAdjustmentConfig()
    for image in scene.images:
        config.add_image(image)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)  # as COLMAP does
    adjuster = pycolmap.create_default_bundle_adjuster(options, config, scene)
    start = clock()
    summary = adjuster.solve()
    return clock() - start, summary.ceres_summary, scene


def _to_colmap(problem: Problem, cameras: Cameras, points: Points) -> Any:
    seen, scene = problem.observations, pycolmap.Reconstruction()
    place, groups = torch.empty_like(seen.frame), problem.lens_groups[0].tolist()
    for frame, group in enumerate(groups):
        own, lens = (seen.frame == frame).nonzero()[:, 0], group if group >= 0 else frame
        place[own] = torch.arange(len(own))
        if lens not in scene.cameras:
            zoom, k1 = cameras.lens[frame].tolist()
            params = [seen.focal[own[0], 0].item() * np.exp(zoom), 0, 0, k1]
            scene.add_camera_with_trivial_rig(
                pycolmap.Camera(
                    camera_id=lens, model="SIMPLE_RADIAL", width=1, height=1, params=params
                )
            )
        turn = cameras.rotations[frame].T
        pose = torch.column_stack([turn, -turn @ cameras.centres[frame]]).numpy()
        image = pycolmap.Image(str(frame), (seen.rays * seen.focal)[own].numpy(), lens, frame)
        scene.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose))
    positions = points.origins + points.directions / points.inverse_ranges[:, None]
    entries = torch.stack([seen.frame, place], dim=1)[seen.point.argsort()]
    tracks = entries.split(seen.point.bincount().tolist())
    for position, track in zip(positions.numpy(), tracks, strict=True):
        elements = [pycolmap.TrackElement(*entry) for entry in track.tolist()]
        scene.add_point3D(position, pycolmap.Track(elements))
    return scene


def peer(file: Path) -> Measurement:
    """Ceres with COLMAP's choice of linear solver, until a step gains `CERES_TOLERANCE`."""
    start = read(file)
    seconds, summary, _ = sorted((ceres(*start) for _ in range(3)), key=lambda run: run[0])[1]
    cost, steps = 2 * summary.final_cost, summary.num_successful_steps
    return Measurement(seconds, f"cost {cost:.1f} after {steps - 1} steps", value=cost)


def ours(file: Path, cost: float, device: str) -> Measurement:
    """The fewest steps that reach this cost, with the analysis of the pattern."""

    def moved(rows: Any) -> Any:
        return replace(rows, **{name: part.to(device) for name, part in vars(rows).items()})

    problem, cameras, points = read(file)
    groups = problem.lens_groups.to(device)
    problem = Problem(moved(problem.observations), moved(problem.loss), groups)
    cameras, points = moved(cameras), moved(points)

    def solve(steps: int) -> tuple[Cameras, Points]:
        return minimise(problem, cameras, points, Termination(steps, 0))

    for steps in range(1, MOST_STEPS // 2):
        found = solve(steps)
        if (reached := problem.cost(found[0], problem.project(*found)).item()) <= cost:
            seconds = median_seconds(lambda: solve(steps), device)  # noqa: B023
            return Measurement(seconds, f"cost {reached:.1f} after {steps} steps")
    return Measurement(float("nan"), f"stopped at a cost of {reached:.1f}")
