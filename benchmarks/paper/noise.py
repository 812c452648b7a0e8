"""Known scales: SIM-Sync beside SE-Sync's objective and its local refinement, as noise grows."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import torch

import simsync_torch as ss
from benchmarks import pairwise
from benchmarks.paper.trials import PATHS, ROTATION, TRANSLATION, Trials, pose_errors
from benchmarks.simulations import simulate
from benchmarks.tables import Table
from simsync_torch.geometry.rotations import axial
from simsync_torch.geometry.transforms import invert

NOISES = 0.001, 0.01, 0.1, 1.0, 2.0, 3.0, 4.0
FRAMES = 50
NOT_TIGHT = 0.05  # the paper's threshold on η


def run(out: Path, runs: int) -> Iterator[Table]:
    title = f"Known scales: {FRAMES} frames, {runs} runs"
    trials = Trials(title, "σ", ROTATION, TRANSLATION, "η", "η < 0.05", "certified")
    for path, noise, seed in product(PATHS, NOISES, range(runs)):
        problem = simulate(path, FRAMES, noise=noise, seed=seed)
        pairs = pairwise.pairwise_poses(*problem.inputs, noise=noise)
        ours, theirs = ss.SyncLayer("fixed")(*problem.inputs), pairwise.se_sync(pairs, FRAMES)
        for method, solution in ("SIM-Sync", ours), ("SE-Sync (stand-in)", theirs):
            gap, certified = solution.certificate.gap.item(), solution.certificate.certified.item()
            proof = {"η": gap, "η < 0.05": gap < NOT_TIGHT, "certified": certified}
            trials.add(path, noise, method, pose_errors(solution.poses, problem.poses) | proof)
        refined = pose_errors(pairwise.refine(pairs, theirs.poses), problem.poses)
        trials.add(path, noise, "SE-Sync + GTSAM (stand-in for g2o)", refined)
    trials.draw(out / "noise.png", "log", dict.fromkeys([ROTATION, TRANSLATION, "η"], "log"))
    yield trials.table()

    table = Table(
        "Arun's covariance by Monte Carlo", "σ", "with 2σ² (ours)", "with σ² (as printed)"
    )
    for noise in NOISES[:4]:
        ratio = covariance_ratio(noise)
        table.add(noise, ratio, 2 * ratio)
    yield table


def covariance_ratio(noise: float, draws: int = 4000) -> float:
    """The mean squared Mahalanobis error of Arun's fit per degree of freedom: 1 if right."""
    exact = simulate("line", 2, noise=0, matches=100)
    generator = torch.Generator().manual_seed(0)
    jitter = noise * torch.randn(2, draws, 100, 3, generator=generator, dtype=torch.float64)
    clouds = exact.points_i + jitter[0], exact.points_j + jitter[1]
    pairs = pairwise.pairwise_poses(*clouds, exact.edges, exact.weights.expand(draws, -1), noise)
    offsets = invert(pairs.poses) @ exact.poses[1]
    errors = torch.cat([axial(offsets[:, :3, :3]) / 2, offsets[:, :3, 3]], dim=1)
    return (errors[:, None] @ pairs.information @ errors[..., None]).mean().item() / 6
