"""Unknown scales: how far they shrink with the number of frames, and what holds them."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import simsync_torch as ss
from benchmarks.paper.trials import PATHS, ROTATION, TRANSLATION, Trials, pose_errors
from benchmarks.simulations import simulate
from benchmarks.tables import Table

FRAMES = 10, 50, 100, 200, 400
WEIGHTS = 0, 1, 10, 100, 200
SCALE = "mean scale / truth"


def run(out: Path, runs: int) -> Iterator[Table]:
    layers = {f"λ = {weight}": ss.SyncLayer("free", weight) for weight in WEIGHTS}
    layers["staged"] = ss.SyncLayer("staged")
    title = f"Scale contraction: σ = 0.01, 100 points, {runs} runs"
    trials = Trials(title, "frames", SCALE, ROTATION, TRANSLATION, "certified")
    for path, frames, seed in product(PATHS, FRAMES, range(runs)):
        problem = simulate(path, frames, num_points=100, scale_range=(0.9, 1.1), seed=seed)
        for method, layer in layers.items():
            solution = layer(*problem.inputs)
            # A frame whose scale collapsed is returned unsolved, with scale 1. It counts as 0.
            scale = (solution.scales * solution.solved / problem.scales).mean().item()
            figures = {SCALE: scale, "certified": solution.certificate.certified.item()}
            trials.add(path, frames, method, pose_errors(solution.poses, problem.poses) | figures)
    trials.draw(
        out / "contraction.png", "log", {SCALE: "linear", ROTATION: "log", TRANSLATION: "log"}
    )
    yield trials.table()
