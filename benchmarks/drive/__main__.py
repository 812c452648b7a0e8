"""Does a network learn, from one drive's images and poses, depth that holds on other drives?

    python -m benchmarks.drive --data ../shared/data --out DIR --seed 0 1 2

`simsync-train tune` teaches a decoder on DINOv2-S the depth of kitti_00_loop (depth.ckpt). A head
for its confidence then learns through the layer (after.ckpt), or for the same steps from the
labels' errors (without_layer.ckpt). Each is scored on kitti_04 and kitti_06: its depth, and the
layer's poses from one forward pass. The first seed's checkpoints are in DIR, and the others' in
folders there. Labels and features are kept in DIR/tuned, so a repeated run takes minutes.
"""

import json
import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import torch
from torch import Tensor

import simsync_torch as ss
from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.drive.confidence import Lessons, with_confidence
from benchmarks.drive.footage import Drive, FromFeatures, depth_maps
from benchmarks.drive.picture import draw
from benchmarks.networks import map_errors
from benchmarks.tables import Table
from simsync_torch import metrics
from simsync_torch.cli.terminal import progress_bars
from simsync_torch.datasets.opening import open_recording
from simsync_torch.workers import keep_heap_warm
from simsync_training.tune import command
from simsync_training.tune.features import FeatureFiles
from simsync_training.tune.labels import read_labels
from simsync_training.tune.samples import split

TRAINING = "kitti_00_loop"
FRAMES = ":780"  # The rest passes the start again.
TUNING = "--depth=hf:facebook/dinov2-small --resolution=182 --position --metric --batch-size=2"
TESTS = {"kitti_04": "lidar", "kitti_06": "stereo"}
UNITS_PER_METRE = 256
TAUGHT = {
    "after": "through the layer",
    "without_layer": "from the labels",
    "depth": "none",
}
Row = dict[str, Any]


class Benchmark:
    def __init__(self, args: Namespace) -> None:
        self.args, self.data, self.out = args, args.data.resolve(), args.out.resolve()
        self.tuned = self.out / "tuned"
        self.tests = {name: Drive.read(self.data / name) for name in TESTS}
        self.truth = {name: self._reference_depth(name) for name in TESTS}

    def rows(self) -> Iterator[Row]:
        for seed in self.args.seed:
            if (is_first := seed == self.args.seed[0]) or not self.args.same_depth:
                network, lessons = self._tune(seed)
                features = lessons.features
                depth = {k: depth_maps(network, features, v.images) for k, v in self.tests.items()}
            networks = {"depth": network}
            losses = {"after": lessons.through_the_layer, "without_layer": lessons.from_the_labels}
            with progress_bars() as progress:
                for name, loss in losses.items():
                    steps = self.args.confidence_steps
                    networks[name] = with_confidence(network, lessons, loss, steps, seed, progress)
            folder = self.out if is_first else self.out / f"seed_{seed}"
            for name, each in networks.items():
                ss.save_depth(each, folder / f"{name}.ckpt")
                for drive in TESTS:
                    row = {"seed": seed, "checkpoint": name, "drive": drive}
                    yield row | self._score(each, features, drive, depth[drive])
            if is_first:
                shutil.copy(self.tuned / command.PICTURE, folder)
                draw(folder / "maps.png", networks["after"], features, self.tests, depth)

    def _tune(self, seed: int) -> tuple[Any, Lessons]:
        options = [f"--frames={FRAMES}", f"--steps={self.args.steps}", f"--seed={seed}"]
        command.tune([str(self.data / TRAINING), *TUNING.split(), *options, f"--out={self.tuned}"])
        network: Any = ss.load_depth(self.tuned / command.CHECKPOINT).eval()
        (labels,) = json.loads((self.tuned / command.REPORT).read_text())["labels"]
        frames, _ = split([read_labels(self.tuned / command.LABELS / labels)])
        features = FeatureFiles(network, self.tuned / command.FEATURES)
        drive = Drive.read(self.data / TRAINING, frames)
        depth = depth_maps(network, features, drive.images)
        return network, Lessons(drive, frames, depth, features)

    def _reference_depth(self, name: str) -> list[Tensor]:
        maps = self.data / name / TESTS[name]
        recording = open_recording(self.data / name, depth=maps, depth_scale=UNITS_PER_METRE)
        return [torch.from_numpy(recording.depth(i)) for i in range(len(recording.frames))]

    @torch.no_grad()
    def _score(self, network: Any, features: FeatureFiles, name: str, depth: Tensor) -> Row:
        """The poses are those of `simsync run --no-adjust --scale fixed`, for every network."""
        options: Any = {"depth": FromFeatures(network, features), "adjust": False, "scale": "fixed"}
        found = ss.reconstruct(self.data / name, dense="none", **options)
        compared = found.poses, self.tests[name].poses, found.solved
        errors = torch.stack(list(map(map_errors, depth, self.truth[name]))).nanmean(0).tolist()
        return {
            "abs_rel": errors[0],
            "abs_rel_unscaled": errors[1],
            "solved": int(found.solved.sum()),
            "ate_m": metrics.ate(*compared).item(),
            "rpe_deg": metrics.rpe(*compared)[1].item(),
        }


def tables(rows: list[Row]) -> list[Table]:
    def of(drive: str, name: str, key: str) -> list[float]:
        return [row[key] for row in rows if (row["drive"], row["checkpoint"]) == (drive, name)]

    depth = Table("Depth", "drive", "AbsRel, scaled (at most 0.135)", "unscaled (at most 0.145)")
    columns = "drive", "checkpoint", "confidence", "least solved", "ATE, m", "by seed", "RPE, °"
    poses = Table("Poses from one forward pass", *columns, "after's ATE over it")
    for drive in TESTS:
        errors = (np.mean(of(drive, "after", key)) for key in ("abs_rel", "abs_rel_unscaled"))
        depth.add(drive, *errors)
        for name, taught in TAUGHT.items():
            ates, solved = of(drive, name, "ate_m"), min(of(drive, name, "solved"))
            each, rpe = ", ".join(f"{x:.2f}" for x in ates), np.mean(of(drive, name, "rpe_deg"))
            ratio = np.mean(of(drive, "after", "ate_m")) / np.mean(ates)
            poses.add(drive, f"{name}.ckpt", taught, solved, np.mean(ates), each, rpe, ratio)
    return [depth, poses]


def main() -> None:
    parser = new_parser("drive", __doc__)
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="one run for each")
    about = "train the depth with the first seed only, and the confidence with each"
    parser.add_argument("--same-depth", action="store_true", help=about)
    parser.add_argument("--steps", type=int, default=5000, help="of learning depth")
    parser.add_argument("--confidence-steps", type=int, default=400, help="of each confidence")
    args, rows = parser.parse_args(), []
    keep_heap_warm()
    with explaining_errors(parser), redirect_stdout(sys.stderr):
        for row in Benchmark(args).rows():
            rows.append(row)
            print(row, flush=True)
    seconds = time.process_time()
    results = {"format_version": 2, "cpu_seconds": seconds, "rows": rows}
    (args.out / "results.json").write_text(json.dumps(results, indent=2) + "\n")
    publish(args.out / "drive.md", *tables(rows), f"{seconds / 60:.1f} minutes of CPU time in all.")


if __name__ == "__main__":
    main()
