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

from benchmarks.speed.harness import Measurement, clock, median_seconds
from simsync_torch.io.formats.bal import read_bal
from simsync_torch.optimise.bundle import Bundle, State
from simsync_torch.optimise.factors import Reprojection
from simsync_torch.optimise.levenberg_marquardt import Termination, minimise
from simsync_torch.optimise.loss import Prior
from simsync_torch.optimise.state import Frames, Points
from simsync_torch.optimise.tracks import Tracks

CAUCHY_WIDTH_PX = 2.0
CERES_TOLERANCE = 1e-4  # the share of the cost that its last step gains
MOST_STEPS = 100


def read(file: Path, device: str = "cpu") -> Bundle:
    """A BAL problem, without k2 and without the points that lie behind their cameras."""
    bal = read_bal(file)
    lenses = np.array([(c.fx, c.fy, c.cx, c.cy, (*c.distortion, 0)[0]) for c in bal.cameras])
    arrays = bal.frame, bal.point, bal.poses, bal.pixels, bal.points, bal.depth, lenses
    frame, point, poses, pixels, positions, depth, lens = (
        torch.from_numpy(a).to(device) for a in arrays
    )
    focal, centre, _ = lens[frame].T.split(2)
    rays, zero = (pixels.T - centre) / focal, torch.zeros_like(frame)
    tracks = Tracks(zero, zero, frame, point, rays, focal, zero.double(), zero.double() + 1)
    tracks, kept = tracks.select(depth > 0)

    frames = Frames(
        poses[:, :3, :3], poses[:, :3, 3], {"focal": 0 * lens[:, 4:], "k1": lens[:, 4:]}
    )
    first = torch.empty_like(kept).scatter_reduce_(
        0, tracks.point, tracks.frame, "amin", include_self=False
    )
    local = ((positions[kept] - frames.centres[first])[:, None] @ frames.rotations[first])[:, 0]
    points, one = Points(first, local[:, :2] / local[:, 2:], 1 / local[:, 2]), poses.new_ones(1)
    factors, prior = (
        [Reprojection(CAUCHY_WIDTH_PX * one, one)],
        Prior({"focal": 0 * one, "k1": 0 * one}),
    )
    return Bundle(
        tracks, factors, prior, torch.arange(len(poses), device=device)[None], (frames, points)
    )


def ceres(problem: Bundle, tolerance: float = CERES_TOLERANCE) -> tuple[float, Any, Any]:
    """The seconds of Ceres's solve, without building its problem; its summary; and its scene."""
    free = bool((problem.lens_groups >= 0).all())
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=free, refine_extra_params=free, print_summary=False
    )
    options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
    options.ceres.loss_function_scale = problem.factors[0].width.item()
    options.ceres.min_num_residuals_for_cpu_multi_threading = 0
    solver = options.ceres.solver_options
    solver.max_num_iterations, solver.function_tolerance = MOST_STEPS, tolerance
    solver.num_threads = torch.get_num_threads()
    scene, config = _to_colmap(problem, *problem.start), pycolmap.BundleAdjustmentConfig()
    for image in scene.images:
        config.add_image(image)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)  # as COLMAP does
    adjuster = pycolmap.create_default_bundle_adjuster(options, config, scene)
    start = clock()
    summary = adjuster.solve()
    return clock() - start, summary.ceres_summary, scene


def _to_colmap(problem: Bundle, cameras: Frames, points: Points) -> Any:
    seen, scene = problem.tracks, pycolmap.Reconstruction()
    place, groups = torch.empty_like(seen.frame), problem.lens_groups[0].tolist()
    for frame, group in enumerate(groups):
        own, lens = (seen.frame == frame).nonzero()[:, 0], group if group >= 0 else frame
        place[own] = torch.arange(len(own))
        if lens not in scene.cameras:
            zoom, k1 = (cameras.parameters[name][frame].item() for name in ("focal", "k1"))
            params = [seen.focal[0, own[0]].item() * np.exp(zoom), 0, 0, k1]
            scene.add_camera_with_trivial_rig(
                pycolmap.Camera(
                    camera_id=lens, model="SIMPLE_RADIAL", width=1, height=1, params=params
                )
            )
        turn = cameras.rotations[frame].T
        pose = torch.column_stack([turn, -turn @ cameras.centres[frame]]).numpy()
        image = pycolmap.Image(str(frame), (seen.rays * seen.focal).T[own].numpy(), lens, frame)
        scene.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose))
    origins, directions = points.in_world(cameras)
    positions = origins + directions / points.inverse_depth[:, None]
    entries = torch.stack([seen.frame, place], dim=1)[seen.point.argsort()]
    tracks = entries.split(seen.point.bincount().tolist())
    for position, track in zip(positions.numpy(), tracks, strict=True):
        elements = [pycolmap.TrackElement(*entry) for entry in track.tolist()]
        scene.add_point3D(position, pycolmap.Track(elements))
    return scene


def peer(file: Path) -> Measurement:
    """Ceres with COLMAP's choice of linear solver, until a step gains `CERES_TOLERANCE`."""
    start = read(file)
    seconds, summary, _ = sorted((ceres(start) for _ in range(3)), key=lambda run: run[0])[1]
    cost, steps = 2 * summary.final_cost, summary.num_successful_steps
    return Measurement(seconds, f"cost {cost:.1f} after {steps - 1} steps", value=cost)


def ours(file: Path, cost: float, device: str) -> Measurement:
    """The fewest steps that reach this cost, with the analysis of the pattern."""
    problem = read(file, device)

    def solve(steps: int) -> State:
        return minimise(replace(problem), problem.start, Termination(steps))

    for steps in range(1, MOST_STEPS // 2):
        if (reached := problem.evaluate(solve(steps))[0].item()) <= cost:
            seconds = median_seconds(lambda: solve(steps), device)  # noqa: B023
            return Measurement(seconds, f"cost {reached:.1f} after {steps} steps")
    return Measurement(float("nan"), f"stopped at a cost of {reached:.1f}")
