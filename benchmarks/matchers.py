"""Does ranking matches by a pretrained encoder help, and how does kornia's SIFT compare?

    python -m benchmarks.matchers --data ../shared/data

Each matcher links the same frames, which are then solved with their sensor depth. A match counts
as true if the reference poses bring its two points within 5% of their depth of each other.
"""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.tables import Table
from simsync_torch import metrics
from simsync_torch.datasets.opening import open_recording
from simsync_torch.geometry.lifting import Lifted, sample_depth
from simsync_torch.matching import FrameMatcher
from simsync_torch.matching.choices import build_matcher
from simsync_torch.matching.matches import Matches
from simsync_torch.robust import OutlierFilter
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.recording import Recording
from simsync_torch.sync.layer import SyncLayer

SEQUENCES = {"freiburg1_xyz": "0:200:5", "hololens": "0:40", "freiburg3_notexture": "0:40"}
CAPS = (400, 30)  # matches kept for a pair: the default, and so few that their order must tell
COLUMNS = ("Matcher", "Cap", "CPU ms/frame", "Edges", "Matches", "True", "Solved", "ATE (m)")


def lift_with_sensor_depth(matches: Matches, recording: Recording) -> Lifted:
    """Lift a recording's matches as a batch of one."""
    count, camera = len(recording.frames), recording.frames[0].camera
    assert camera is not None
    size = (camera.width, camera.height)
    depth = torch.stack([torch.from_numpy(recording.depth(i)) for i in range(count)])[None]
    edges, pixels = matches.edges[None], (matches.keypoints_i[None], matches.keypoints_j[None])
    z_i, z_j = (sample_depth(depth, edges[..., end], pixels[end], size) for end in (0, 1))
    intrinsics = torch.tensor(camera.matrix, dtype=torch.float32).expand(1, count, 3, 3)
    sizes = torch.tensor(size).expand(1, count, 2)
    return Observations.from_pairs(
        pixels, (z_i, z_j), edges, matches.weights[None], intrinsics, sizes
    ).lift()


def true_share(lifted: Lifted, true_poses: Tensor) -> float:
    """The share of the matches with depth on which the reference poses agree."""
    i, j = lifted.edges[0].T
    i_from_j = (true_poses[i].inverse() @ true_poses[j]).float()
    moved = lifted.points_j[0] @ i_from_j[:, :3, :3].mT + i_from_j[:, None, :3, 3]
    near = (moved - lifted.points_i[0]).norm(dim=-1) < 0.05 * lifted.points_i[0, ..., 2]
    return float(near[lifted.weights[0] > 0].float().mean())


def score(lifted: Lifted, true_poses: Tensor) -> list[str]:
    """Solve, and return the table's cells from "Matches" on."""
    layer = SyncLayer()
    weights = lifted.weights * OutlierFilter()(lifted, layer, metric=True).weights
    solution = layer(lifted.points_i[0], lifted.points_j[0], lifted.edges[0], weights[0])
    reference = true_poses[: len(solution.poses)]
    return [
        str(int((lifted.weights > 0).sum())),
        f"{true_share(lifted, true_poses):.1%}",
        f"{int(solution.solved.sum())}/{len(true_poses)}",
        f"{float(metrics.ate(solution.poses.double(), reference, solution.solved)):.4f}",
    ]


def compare(recording: Recording, matchers: dict[str, FrameMatcher], title: str) -> Table:
    """Measure each matcher on one recording."""
    table = Table(title, *COLUMNS)
    frames = range(len(recording.frames))
    images = torch.stack([torch.tensor(recording.image(i)).permute(2, 0, 1) for i in frames])
    true_poses = torch.tensor(recording.reference_poses())
    for name, matcher in matchers.items():
        start = time.process_time()
        matches = matcher(images)
        cost_ms = 1000 * (time.process_time() - start) / len(images)
        lifted = lift_with_sensor_depth(matches, recording)
        for cap in CAPS:
            kept = torch.arange(lifted.weights.shape[-1]) < cap
            cells = score(replace(lifted, weights=lifted.weights * kept), true_poses)
            table.add(name, str(cap), f"{cost_ms:.0f}", str(len(matches.edges)), *cells)
    return table


def main(arguments: Sequence[str] | None = None) -> int:
    parser = new_parser("matchers", __doc__)
    parser.add_argument("--sequences", nargs="+", choices=SEQUENCES, default=list(SEQUENCES))
    parser.add_argument("--rank-by", default="timm:resnet18.a1_in1k", help="the ranking encoder")
    parser.add_argument("--device", default="cpu", help="where kornia's SIFT runs")
    args = parser.parse_args(arguments)
    tables = []
    with explaining_errors(parser):
        matchers = {
            "sift": FrameMatcher(),
            "sift, ranked": FrameMatcher(rank_by=args.rank_by),
            "kornia-sift": FrameMatcher(build_matcher("kornia-sift", args.device)),
        }
        for name in args.sequences:
            recording = open_recording(args.data / name, frames=SEQUENCES[name])
            tables.append(compare(recording, matchers, f"{name}, frames {SEQUENCES[name]}"))
    publish(args.out / "matchers.md", *tables)
    return 0


if __name__ == "__main__":
    sys.exit(main())
