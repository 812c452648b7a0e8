"""TUM sequences: sensor and predicted depth, on the neighbour graph and on the essential graph."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import simsync_torch as ss
from benchmarks.tables import Table
from simsync_torch import metrics
from simsync_torch.io.formats.trajectory import associate, read_trajectory
from simsync_torch.pipeline.back_end import solve_matched
from simsync_torch.pipeline.front_end import Matched, match_input
from simsync_torch.pipeline.settings import Settings

FRAMES = {"freiburg1_xyz": ":200", "freiburg2_xyz": "60:260"}
FREIBURG1 = "517.3,516.5,318.6,255.3"

# ATE, RPE in translation and in rotation, from the paper's two tables. None was measured here.
QUOTED = {
    "freiburg1_xyz": {
        "sensor depth, neighbours": (0.2453, 0.0167, 1.2001),
        "sensor depth, ORB-SLAM3's essential graph": (0.1335, 0.0097, 0.6476),
        "MiDaS, neighbours": (0.2003, 0.0163, 1.3320),
        "MiDaS, ORB-SLAM3's essential graph": (0.0638, 0.0064, 0.5659),
        "ORB-SLAM3 monocular": (0.1081, 0.0068, 0.5521),
        "ORB-SLAM3 RGB-D": (0.0147, 0.0043, 0.2813),
    },
    "freiburg2_xyz": {
        "sensor depth, neighbours": (0.2089, 0.0072, 0.3586),
        "sensor depth, ORB-SLAM3's essential graph": (0.1237, 0.0017, 0.2349),
        "MiDaS, neighbours": (0.3190, 0.0030, 0.9982),
        "MiDaS, ORB-SLAM3's essential graph": (0.0358, 0.0012, 0.2240),
        "ORB-SLAM3 monocular": (0.0246, 0.0007, 0.2155),
        "ORB-SLAM3 RGB-D": (0.1023, 0.0017, 0.1739),
    },
}


def run(data: Path, network: str | None) -> Iterator[Table]:
    """`network` predicts depth for the whole of each sequence, beside any stored MiDaS maps."""
    for name, frames in FRAMES.items():
        found = [path for path in (data / name, data / f"rgbd_dataset_{name}") if path.is_dir()]
        if not found:
            print(f"Skipped {name}: it is not in {data}.")
            continue
        sources = {"sensor depth": Settings(found[0], frames=frames)}
        if (midas := data / f"{name}_midas").is_dir():
            maps = str(midas / "disparity")
            sources["MiDaS"] = Settings(midas / "images", FREIBURG1, None, maps, "inverse")
        if network is not None:
            sources[network] = Settings(found[0], frames=frames, depth=network)

        errors = "ATE, paper's alignment", "ATE, similarity", "RPE (m)", "RPE (°)"
        table = Table(f"TUM: {name}", "method", "frames", *errors, "η")
        for depth, settings in sources.items():
            for method, matched in _variants(settings):
                table.add(f"{depth}, {method}", *_score(matched, found[0] / "groundtruth.txt"))
        for method, (ate, *rpe) in QUOTED[name].items():
            table.add(f"quoted: {method}", 200, f"{ate:.4f}", "", *(f"{e:.4f}" for e in rpe), "")
        yield table


def _variants(settings: Settings) -> Iterator[tuple[str, Matched]]:
    """The paper's two settings, without refinement, and then ours. None is adjusted."""
    settings = replace(settings, adjust=False)
    share = 0.0 if settings.depth is None else 0.1
    papers = replace(settings, scale="free", refine=0, drop_farthest=share)
    yield "neighbours, λ = 3", match_input(replace(papers, graph="neighbours", scale_weight=3))
    essential = match_input(papers)
    yield "our essential graph, λ = 0", essential
    if share:
        essential = match_input(settings)
    else:  # The same matches serve.
        essential.model.layer = ss.SyncLayer()
    yield "--no-adjust", essential


def _score(matched: Matched, truth_file: Path) -> list[object]:
    result, reference = solve_matched(matched), read_trajectory(truth_file)
    assert reference.timestamps is not None
    solved = np.flatnonzero(result.solved)
    ours, theirs = associate(
        [result.frames[i].timestamp for i in solved.tolist()], reference.timestamps, 0.01
    )
    pair = torch.from_numpy(result.poses[solved[ours]]), torch.from_numpy(reference.poses[theirs])
    absolute = metrics.ate(*pair, alignment="paper"), metrics.ate(*pair)
    errors = *absolute, *metrics.rpe(*pair, alignment="paper")
    return [len(solved), *(f"{error:.4f}" for error in errors), result.certificate.gap.item()]
