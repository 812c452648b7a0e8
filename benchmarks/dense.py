"""Dense depth against sensors, beside OpenCV's semi-global matching; and what it costs.

Times are CPU seconds on one thread. Name parts to run only those; all take about half an hour.
"""

import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

import simsync_torch as ss
from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.mesh import mesh_row
from benchmarks.recordings import Run
from benchmarks.semiglobal import semiglobal_maps
from benchmarks.tables import Table
from simsync_torch.datasets.opening import open_recording
from simsync_torch.export.outputs import write_outputs
from simsync_torch.pipeline.densify import densify
from simsync_torch.pipeline.depth_errors import DepthErrors, DepthScores
from simsync_torch.pipeline.evaluate import evaluate
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.recording import Recording

T = TypeVar("T")
Maps = Iterable[tuple[int, NDArray[np.float32]]]


@dataclass(frozen=True)
class Case:
    """A run, the folder and the unit of its reference, and the cover, AbsRel and δ₁ to reach."""

    run: Run
    truth: str
    units_per_metre: float
    target: tuple[float, float, float]


CASES = {
    "kitti_04": Case(Run("kitti_04", "no depth", 0), "lidar", 256, (0.7, 0.06, 0.95)),
    "freiburg1_xyz": Case(Run("freiburg1_xyz", "no depth", 0), "depth", 5000, (0.7, 0.06, 0.96)),
    "kitti_06": Case(
        Run("kitti_06", "a network's depth", 0, "predicted", "relative", 256),
        *("stereo", 256, (0.95, 0.08, 0.92)),
    ),
}
HOLOLENS_TARGET = 0.45, 0.07, 0.94
ONLY_TIMED = "fox", "fountain-P11", "office_loop"
PARTS = "memory", *CASES, "hololens", "sensor", *ONLY_TIMED


class Benchmark:
    def __init__(self, data: Path, scratch: Path) -> None:
        self.data, self.scratch, self.notes = data, scratch, list[str]()
        columns = "recording", "method", "cover", "AbsRel", "δ₁", "s a frame", "target"
        self.accuracy = Table("Dense depth", *columns)
        costs = "recording", "frames", "key frames", "none, s", "quick, s", "added (at most 50%)"
        self.cost = Table("The cost of quick, with its files and without imports", *costs)

    def run(self, part: str) -> None:
        special = {"hololens": self.hololens, "sensor": self.sensor, "memory": self.memory}
        if part in CASES:
            self.case(CASES[part])
        else:
            special.get(part, partial(self.timed_run, part, self.data / part, depth="none"))()

    def timed_run(self, name: str, source: Path, **options: object) -> Reconstruction:
        """The scene without dense depth. What `quick` adds to it goes into the table."""
        result, solving = timed(lambda: ss.reconstruct(source, dense="none", **options))  # type: ignore[arg-type]
        scene = result._scene
        plain = solving + timed(lambda: write_outputs(scene, self.scratch / "none"))[1]
        self.quick(name, scene, solving, plain)
        return scene

    def quick(self, name: str, scene: Reconstruction, solving: float, plain: float) -> None:
        quick, adding = timed(lambda: densify(scene, "quick"))
        whole = solving + adding + timed(lambda: write_outputs(quick, self.scratch / "quick"))[1]
        counts = len(scene.frames), len(quick.dense_frames)
        self.cost.add(name, *counts, plain, whole, f"{whole / plain - 1:.0%}")

    def case(self, case: Case) -> None:
        """A run on a copy of the images alone, scored from its files as `simsync eval` does."""
        run, out = case.run, self.scratch / "full"
        home = self.data / run.recording
        truth = open_recording(home, depth=home / case.truth, depth_scale=case.units_per_metre)
        images = shutil.copytree(run.images(self.data), self.scratch / run.recording / "images")
        options = run.options(self.data) | {"intrinsics": _matrix(truth)}
        plain = self.timed_run(run.recording, Path(images), **options)
        scene, seconds = timed(lambda: densify(plain, "full"))
        write_outputs(scene, out, save_depth=True)
        reference = {"truth_depth": home / case.truth, "depth_scale": case.units_per_metre}
        found = evaluate(out, run.truth(self.data), **reference)  # type: ignore[arg-type]
        assert found.depth is not None
        self.row(truth, f"full, {run.given}", found.depth.scores, seconds, case.target)
        scale = next(iter(found.comparisons.values())).scale
        if plain.read_depth is not None:
            self.row(truth, "its corrected network alone", score(_maps(plain), truth, scale))
        self.peer(truth, np.where(scene.solved[:, None, None], scene.poses, np.nan), scale)
        if run.recording == "freiburg1_xyz":
            mesh = mesh_row(replace(scene, recording=replace(truth, read_depth=None)))
            figures = ", ".join(f"{key} {value:.3g}" for key, value in mesh.items())
            self.notes.append(f"The mesh of freiburg1_xyz at 5 cm (F at least 0.6): {figures}.")

    def hololens(self) -> None:
        truth = open_recording(self.data / "hololens")
        poses = truth.reference_poses()
        assert poses is not None
        images = torch.from_numpy(np.stack([truth.image(i) for i in range(len(poses))]))
        arguments = images.permute(0, 3, 1, 2), torch.tensor(_matrix(truth)), torch.tensor(poses)
        (depth, _), seconds = timed(lambda: ss.dense_depth(*arguments))
        scores = score(enumerate(depth.numpy()), truth)
        self.row(truth, "dense_depth, reference poses", scores, seconds, HOLOLENS_TARGET)
        self.peer(truth, poses, 1)

    def sensor(self) -> None:
        scene = densify(self.timed_run("hololens, sensor", self.data / "hololens"), "full")
        truth = open_recording(self.data / "hololens")
        ours = np.mean([(depth == 0).mean() for _, depth in _maps(scene)])
        theirs = np.mean([(truth.depth(i) == 0).mean() for i in scene.dense_frames])
        self.notes.append(
            f"With its sensor, hololens' maps differ from the sensor's by a median of "
            f"{score(_maps(scene), truth).median_rel:.2%} (at most 2%), and {ours:.1%} of their "
            f"pixels are holes, against {theirs:.1%}."
        )

    def memory(self) -> None:
        """It must come first: a process knows only its highest peak."""
        source = self.data / "kitti_00_loop"
        scene, solving = timed(lambda: ss.reconstruct(source, depth="none", dense="none")._scene)
        plain = solving + timed(lambda: write_outputs(scene, self.scratch / "none"))[1]
        before = _peak_gib()
        self.quick(source.name, scene, solving, plain)
        scene = densify(scene, "full")
        write_outputs(scene, self.scratch / "full", save_depth=True)
        self.notes.append(
            f"kitti_00_loop peaks at {before:.2f} GiB with none, and at {_peak_gib():.2f} GiB once "
            f"full has saved {len(scene.dense_frames)} maps (at most 1 GiB more)."
        )

    def peer(self, truth: Recording, poses: NDArray[np.float64], scale: float) -> None:
        maps, seconds = timed(lambda: list(semiglobal_maps(truth, poses)))
        self.row(truth, "OpenCV's SGM, same poses", score(maps, truth, scale), seconds)

    def row(
        self,
        truth: Recording,
        method: str,
        scores: DepthScores,
        seconds: float | None = None,
        target: tuple[float, float, float] | None = None,
    ) -> None:
        verdict = ""
        if target is not None:
            cover, error, delta1 = target
            met = scores.cover >= cover and scores.abs_rel <= error and scores.delta1 >= delta1
            verdict = f"{cover:.0%}, {error}, {delta1}: {'met' if met else 'MISSED'}"
        each = "" if seconds is None else f"{seconds / len(truth.frames):.2f}"
        figures = f"{scores.cover:.1%}", f"{scores.abs_rel:.3f}", f"{scores.delta1:.3f}"
        assert truth.source is not None
        self.accuracy.add(truth.source.name, method, *figures, each, verdict)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def score(maps: Maps, truth: Recording, scale: float = 1) -> DepthScores:
    """A frame without a map counts as a hole."""
    errors, found = DepthErrors(), dict(maps)
    for i, frame in enumerate(truth.frames):
        if frame.problem is None:
            errors.add(found.get(i, np.zeros((1, 1), np.float32)) * scale, truth.depth(i))
    return errors.scores()


def _maps(scene: Reconstruction) -> Maps:
    each = ((i, scene.depth_map(i)) for i in np.flatnonzero(scene.solved).tolist())
    return ((i, depth) for i, depth in each if depth is not None)


def _matrix(recording: Recording) -> NDArray[np.float64]:
    camera = recording.frames[0].camera
    assert camera is not None
    return camera.matrix


def _peak_gib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return float(peak / 2 ** (30 if sys.platform == "darwin" else 20))


def main() -> None:
    parser = new_parser("dense", __doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    args = parser.parse_args()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    with explaining_errors(parser), tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(args.data.resolve(), Path(scratch))
        for part in (part for part in PARTS if part in args.only):
            print(f"Running {part}", file=sys.stderr, flush=True)
            benchmark.run(part)
    tables = [table for table in (benchmark.accuracy, benchmark.cost) if table.rows[1:]]
    publish(args.out / "dense.md", *tables, *benchmark.notes)


if __name__ == "__main__":
    main()
