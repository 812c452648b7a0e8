"""The three robust methods, as the share of wrong matches grows."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

import simsync_torch as ss
from benchmarks.paper.trials import PATHS, ROTATION, TRANSLATION, Trials, pose_errors
from benchmarks.simulations import Simulation, simulate
from benchmarks.tables import Table
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.robust.gnc_global import gnc_global
from simsync_torch.robust.noise import gaussian_bound

RATES = 0.0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95
FRAMES, MATCHES, NOISE = 50, 200, 0.01
SUCCESS = "under 1°"


def run(out: Path, quick: bool) -> Iterator[Table]:
    # Fewer runs than the paper's 20: where `gnc-global` fails, it takes ten seconds to.
    runs, rates = (1, (0.0, 0.5, 0.95)) if quick else (5, RATES)
    title = f"Outliers: {FRAMES} frames, up to {MATCHES} matches an edge, σ = {NOISE}, {runs} runs"
    trials = Trials(title, "outlier rate", ROTATION, TRANSLATION, "scale error", SUCCESS)
    layer = ss.SyncLayer("free")
    for path, rate, seed in product(PATHS, rates, range(runs)):
        problem = simulate(
            path, FRAMES, matches=MATCHES, scale_range=(0.9, 1.1), outlier_rate=rate, seed=seed
        )
        for method in "gnc-global", "gnc", "teaser":
            solution = layer(*problem.inputs[:3], _inliers(problem, method, layer))
            figures = pose_errors(solution.poses, problem.poses)
            figures["scale error"] = (solution.scales - problem.scales).abs().mean().item()
            figures[SUCCESS] = bool(solution.solved.all()) and figures[ROTATION] < 1
            trials.add(path, rate, method, figures)
    trials.draw(out / "outliers.png", "linear", dict.fromkeys(trials.figures[:3], "log"))
    yield trials.table()


def _inliers(problem: Simulation, method: str, layer: ss.SyncLayer) -> Tensor:
    """The bound is the appendix's at scale 1, since the true scales are not to be known."""
    bound = gaussian_bound(NOISE)
    if method != "gnc-global":
        ends = problem.points_i, problem.points_j
        return ss.robust.inlier_weights(*ends, bound, method, problem.weights)  # type: ignore[arg-type]
    cameras = torch.eye(3).expand(1, FRAMES, 3, 3), torch.ones(1, FRAMES, 2)  # never used here
    p, q, edges, weights = (part[None] for part in problem.inputs)
    return gnc_global(
        Lifted(p, q, edges, weights, *cameras), layer, bound * torch.ones_like(weights)
    )[0]
