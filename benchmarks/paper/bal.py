"""BAL problems: the reference filter and TEASER, with and without Ceres, and Ceres alone."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import simsync_torch as ss
from benchmarks import pairwise
from benchmarks.tables import Table
from simsync_torch import metrics
from simsync_torch.export.polish import PolishError, bundle_adjust
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.transforms import Similarity
from simsync_torch.io.formats.bal import BalProblem, read_bal
from simsync_torch.pipeline.front_end import match_input
from simsync_torch.pipeline.settings import Settings
from simsync_torch.scene.sparse import SparseModel

REFERENCE_BOUND = 0.01
"""The reference filter keeps what the file's poses bring within this share of its range."""


def run(file: Path) -> Iterator[Table]:
    problem = read_bal(file)
    truth, frames = torch.from_numpy(problem.poses), len(problem.poses)
    lifted, layer = match_input(Settings(file)).observations().lift(), ss.SyncLayer("fixed")
    matches = lifted.points_i[0].double(), lifted.points_j[0].double(), lifted.edges[0]
    by_teaser = ss.robust.OutlierFilter("teaser")(lifted, layer, metric=True).weights[0].double()
    kept = by_teaser.any(1)
    p, q, edges = (part[kept] for part in matches)
    pairs = pairwise.pairwise_poses(p, q, edges, by_teaser[kept], noise=1.0)
    solutions = {
        "reference filter + SIM-Sync": layer(*matches, _by_reference(lifted, truth), frames),
        "TEASER + SIM-Sync": layer(*matches, by_teaser, frames),
        "TEASER + SE-Sync (stand-in)": pairwise.se_sync(pairs, frames),
    }

    errors = "rotation error (°)", "translation error", "reprojection (px)"
    table = Table(f"BAL: {file.name}", "method", *errors, "η", "certified")
    model = _sparse_model(problem)

    def add(method: str, poses: Tensor, *rest: object) -> None:
        rotation = metrics.rotation_error_deg(poses, truth).item()
        table.add(method, rotation, metrics.position_errors(poses, truth).mean().item(), *rest)

    def add_adjusted(method: str, start: SparseModel, poses: np.ndarray | None = None) -> None:
        try:
            adjusted = bundle_adjust(start, poses)
        except PolishError as error:
            table.add(method, f"failed: {error}", "", "", "", "")
            return
        median = float(np.median(adjusted.reprojection_errors()))
        add(method, torch.from_numpy(adjusted.poses), median, "", "")

    for method, solution in solutions.items():
        proof = solution.certificate
        add(method, solution.poses, "", proof.gap.item(), "yes" if proof.certified else "no")
        add_adjusted(f"{method} + Ceres", model, solution.poses.numpy())
    add_adjusted("Ceres alone", replace(model, poses=_papers_start(problem.poses)))
    add_adjusted("Ceres from the file's own cameras", model)
    yield table


def _by_reference(lifted: Lifted, truth: Tensor) -> Tensor:
    """The paper's ideal case, and the one place where reference poses choose matches."""
    cameras = Similarity.from_poses(truth[None].float(), torch.ones(1, len(truth)))
    i, j = (cameras.take(frames) for frames in lifted.edges.unbind(-1))
    distances = (i(lifted.points_i) - j(lifted.points_j)).norm(dim=-1)
    ranges = lifted.points_i.norm(dim=-1)
    return (lifted.weights * (distances < REFERENCE_BOUND * ranges) / ranges.square())[0].double()


def _sparse_model(problem: BalProblem) -> SparseModel:
    names = [str(camera) for camera in range(len(problem.cameras))]
    colours = np.zeros(problem.points.shape, np.uint8)
    scene = names, problem.cameras, problem.poses, problem.points, colours
    model = SparseModel(*scene, problem.frame, problem.point, problem.pixels, problem.depth)
    return model.select(problem.depth > 0)


def _papers_start(poses: np.ndarray) -> np.ndarray:
    """BAL cameras that are all zero but for the true z of their translation, in our axes."""
    cameras = np.tile(np.diag([1.0, -1, -1, 1]), (len(poses), 1, 1))
    cameras[:, 2, 3] = np.linalg.inv(poses)[:, 2, 3]
    return np.linalg.inv(cameras)
