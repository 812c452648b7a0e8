"""Speed and memory beside cvxpylayers, Clarabel, GTSAM and pycolmap, in one run."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.command import new_parser, publish
from benchmarks.recordings import Run
from benchmarks.speed import corpus, whole_runs
from benchmarks.speed.harness import Measurement, isolated, use_cpu_time
from benchmarks.tables import Table

PARTS = (
    *("step", "clips", "training", "matching", "small", "conic", "batch", "gtsam"),
    *("curves", "large", "laps", "ceres", "run", "long", "corpus", "growth"),
)
TURNS = 3
WHOLE_RUNS = {"kitti_06": 0.0182, "fox": 0.01, "freiburg1_xyz": 0.0108, "kitti_04_long": 0.38}
"""The largest ATE with which a run's speed counts."""
Job = tuple[Any, ...]  # a label, "module.function", and its arguments
Row = tuple[str, str, str]  # the work, the target, and what was measured


class Bench:
    """Makes measurements, prints each, and keeps those that belong in the picture."""

    def __init__(self, device: str, data: Path, scratch: Path, baseline: Path | None) -> None:
        self.device, self.data, self.scratch, self.baseline = device, data, scratch, baseline
        self.log = Table("Every measurement", "What", "Seconds", "Peak GiB", "Check")
        self.plotted: dict[str, dict[int, float]] = defaultdict(dict)

    def measure(self, label: str, work: str, *arguments: Any, **options: Any) -> Measurement:
        result = isolated(work, *arguments, **options)
        if work.startswith("whole_runs."):
            result = replace(result, seconds=result.process_seconds)
        print(
            f"{label}: {result.seconds:.4g} s, {result.peak_gib:.2f} GiB. {result.note}", flush=True
        )
        self.log.add(label, f"{result.seconds:.4g}", f"{result.peak_gib:.2f}", result.note)
        return result

    def ratio(
        self, slow: Job, fast: Job, source: Path | None = None
    ) -> tuple[str, Measurement, Measurement]:
        """How many times as long the one takes as the other, and the last of the fast and the slow.

        The machine's speed drifts, so the two take turns and the median ratio counts.

        Args:
            source: a checkout that does the first job.
        """
        turns = [(self.measure(*slow, source=source), self.measure(*fast)) for _ in range(TURNS)]
        ratios = sorted(first.seconds / second.seconds for first, second in turns)
        return (
            f"{ratios[TURNS // 2]:.3g}× ({ratios[0]:.3g} to {ratios[-1]:.3g})",
            turns[-1][1],
            turns[-1][0],
        )

    def curve(self, name: str, work: str, sizes: list[int], *rest: Any) -> dict[int, Measurement]:
        results = {n: self.measure(f"{name}, {n} frames", work, n, *rest, limit=600) for n in sizes}
        self.plotted[name].update({n: result.seconds for n, result in results.items()})
        return results

    def step(self) -> Iterator[Row]:
        file = self.scratch / "clips.pt"
        for matches in "the default", "SIFT's":
            clips = isolated("step.prepare", self.data / "hololens", file, matches == "SIFT's").note
            for kind, target in ("relative", "12 waits, 2,000 launches"), ("inverse", "31 waits"):
                work, name = ("step.step", file, kind, self.device), f"a step with {kind} depth"
                title = f"Without the network, {name}, on 4 clips of 6 frames of {clips}"
                yield f"{title}, {matches} matches", target, self.measure(name, *work).note
                if self.baseline is not None:
                    theirs = self.measure(f"{name}, baseline", *work, source=self.baseline)
                    yield "The same in the baseline", "", theirs.note

    def clips(self) -> Iterator[Row]:
        file = self.scratch / "twenty.pt"
        name = isolated("clips.prepare", self.data / "hololens", file).note
        for given, adjust in (True, False), (False, False), (True, True):
            how = ("with depth" if given else "without depth") + ", adjusted" * adjust
            title = f"20 clips of 8 frames of {name} from images to poses, {how}"
            target, work = "3×" * (given and not adjust), ("clips.solve", file, given, adjust)
            if self.baseline is None:
                ours = self.measure(how, *work, self.device)
                yield title, "", f"{ours.seconds:.2f} s; {ours.note}"
                continue
            jobs = ((label, *work, self.device) for label in (f"{how}, baseline", how))
            ratio, ours, theirs = self.ratio(next(jobs), next(jobs), self.baseline)
            yield title, target, f"{ratio} faster; {ours.note}, against {theirs.note}"

    def small(self) -> Iterator[Row]:
        ours = "lowrank, 20 frames", "layer.solve", 20, "free", "lowrank", True, self.device
        ratio, *_ = self.ratio(("plain cvxpylayer, 20 frames", "cvxpylayer.solve", 20), ours)
        yield "20 frames, forward and backward, beside a plain cvxpylayer", "80×", f"{ratio} faster"

    def conic(self) -> Iterator[Row]:
        ours = "layer.solve", 20, "free", "lowrank", True, self.device
        self.curve("plain cvxpylayer, forward and backward", "cvxpylayer.solve", [5, 10, 20, 30])
        conic = self.curve("Clarabel", "layer.solve", [5, 10, 20], "free", "clarabel", False, "cpu")
        exact = self.measure("exact cvxpylayer, 20 frames", "cvxpylayer.solve", 20, "dense")
        seconds = self.measure("lowrank, 20 frames", *ours).seconds
        for name, peer in (
            ("a cvxpylayer with exact gradients", exact),
            ("Clarabel's forward", conic[20]),
        ):
            yield (
                f"20 frames, forward and backward, beside {name}",
                "",
                f"{peer.seconds / seconds:.0f}× faster",
            )

    def batch(self) -> Iterator[Row]:
        batch = self.measure("256 clips in a batch", "layer.clips", 256, 8, True, self.device)
        loop = self.measure("256 clips in a loop", "layer.clips", 256, 8, False, self.device)
        ratio = loop.seconds / batch.seconds
        yield "256 clips of 8 frames in a batch, beside a loop", "8×", f"{ratio:.0f}× faster"

    def training(self) -> Iterator[Row]:
        for depth, warm_up in ("briefly trained", 30), ("untrained", 0):
            label = f"All but the network in a step of ResNet-18, {depth}"
            yield label, "", self.measure(label, "layer.training_step", warm_up, self.device).note

    def large(self) -> Iterator[Row]:
        name, sizes = "lowrank, staged, forward and backward", [20, 100, 1000, 10_000, 100_000]
        both = self.curve(name, "layer.solve", sizes, "staged", "lowrank", True, self.device)
        for frames, target in (10_000, "15×, 2 GiB"), (100_000, "15×, 12 GiB"):
            growth = both[frames].seconds / both[frames // 10].seconds
            work = f"{frames:,} frames beside {frames // 10:,}, forward, certificate and backward"
            yield work, target, f"{growth:.1f}× the time, {both[frames].peak_gib:.2f} GiB"

    def laps(self) -> Iterator[Row]:
        settings = "staged", "lowrank", True, self.device, 500
        twenty, two = ((f"{laps} laps", "layer.solve", 500 * laps, *settings) for laps in (20, 2))
        figure = f"{self.ratio(twenty, two)[0]} the time"
        yield "20 laps of 500 frames beside two, forward and backward", "15×", figure

    def gtsam(self) -> Iterator[Row]:
        work = "10,000 frames, forward and certificate, beside GTSAM's Levenberg-Marquardt"
        ours = "lowrank, fixed", "layer.solve", 10_000, "fixed", "lowrank", False, self.device
        ratio, *_ = self.ratio(ours, ("GTSAM", "pose_graph.levenberg_marquardt", 10_000))
        yield work, "1.3×", f"{ratio} its time"

    def curves(self) -> Iterator[Row]:
        sizes, settings = [20, 100, 1000, 10_000], ("fixed", "lowrank", False, self.device)
        ours = self.curve("lowrank, fixed, forward", "layer.solve", sizes, *settings)[10_000]
        self.curve("GTSAM Levenberg-Marquardt", "pose_graph.levenberg_marquardt", sizes)
        shonan = self.curve("GTSAM Shonan, rotations only", "pose_graph.shonan", sizes)[10_000]
        figure = f"{shonan.seconds / ours.seconds:.1f}× faster"
        yield "10,000 frames, forward and certificate, beside GTSAM's Shonan averaging", "", figure

    def ceres(self) -> Iterator[Row]:
        work, files = "beside Ceres, to the same cost", sorted((self.data / "bal").glob("*.txt"))
        if not files:
            yield f"Adjustment {work}", "1×", f"skipped: {self.data / 'bal'} is absent"
        for file in files:
            peer = self.measure(f"Ceres, {file.stem}", "adjustment.peer", file)
            label = f"adjustment, {file.stem}"
            ours = self.measure(label, "adjustment.ours", file, peer.value, self.device)
            yield (
                f"Adjusting {file.stem} {work}",
                "1×",
                f"{peer.seconds / ours.seconds:.1f}× faster",
            )

    def matching(self) -> Iterator[Row]:
        file = self.scratch / "clips.pt"
        isolated("step.prepare", self.data / "hololens", file)
        for name in "BatchMatcher", "FrameMatcher":
            found = self.measure(name, "step.from_images", file, name, self.device)
            yield f"From images to poses by `{name}`", "", f"{found.seconds:.2f} s; {found.note}"

    def run(self) -> Iterator[Row]:
        assets = self.scratch / "assets"
        isolated("whole_runs.save_default_network", assets)
        for name, most in WHOLE_RUNS.items():
            work = f"`simsync run --dense none` on {name}, whole process, beside pycolmap"
            target = f"8×, ATE {most}"
            if not (source := self.data / name).is_dir():
                yield work, target, f"skipped: {source} is absent"
                continue
            images, pinhole = Run(name, "", 0).images(self.data), whole_runs.pinhole(source)
            out, peers = self.scratch / name, self.scratch / f"colmap-{name}"
            job = "whole_runs.colmap", images, pinhole, peers
            peer = self.measure(f"pycolmap, {name}", *job, limit=3600)
            # Away from the recording's own depth, which a default run would take.
            alone = shutil.copytree(images, self.scratch / f"{name}-alone" / "photos")
            plain = "whole_runs.simsync", source, out, self.device, "--depth=none"
            default = "whole_runs.by_default", alone, out, self.device, pinhole, assets
            for how, ours, turns in (
                ("`--depth none`", plain, TURNS),
                ("default network", default, 1),
            ):
                found = sorted(self.measure(f"{how}, {name}", *ours).seconds for _ in range(turns))
                high, median, low = (peer.seconds / found[n] for n in (0, turns // 2, -1))
                ratio = f"{median:.1f}×" + f" ({low:.1f} to {high:.1f})" * (turns > 1)
                errors = " against ".join(
                    f"{whole_runs.error(source, o):.4f}" for o in (out, peers)
                )
                yield f"{work}; {how}", target, f"{ratio} faster, ATE {errors}"

    def corpus(self) -> Iterator[Row]:
        yield from corpus.beside_a_loop(self.scratch / "videos", self.device)

    def growth(self) -> Iterator[Row]:
        yield from corpus.growth(self.scratch / "tiny", self.device)

    def long(self) -> Iterator[Row]:
        runs = []
        for frames in 200, 2000:
            room, out = self.scratch / f"room{frames}", self.scratch / f"out{frames}"
            isolated("whole_runs.render", room, frames)
            label = f"simsync run, {frames} rendered frames"
            runs.append(self.measure(label, "whole_runs.simsync", room, out, self.device))
        figure = f"{runs[1].seconds / runs[0].seconds:.1f}× the time, {runs[1].peak_gib:.2f} GiB"
        yield "`simsync run` on 2,000 rendered frames beside 200", "12×, 3 GiB", figure


def draw(curves: dict[str, dict[int, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        style = "o-" if name.startswith("lowrank") else "s--"
        axes.loglog(list(points), list(points.values()), style, label=name, markersize=4)
    axes.set(xlabel="frames", ylabel="seconds", title="Time to solve the paper's circle")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = new_parser("speed", __doc__)
    parser.add_argument("--device", default="cpu", help="of our own work; the peers use the CPU")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--baseline", type=Path, help="a checkout for parts step and clips")
    parser.add_argument("--cpu-time", action="store_true", help="of one thread, not wall time")
    args = parser.parse_args()
    if args.baseline is not None and not (args.baseline / "simsync_torch").is_dir():
        parser.error(f"{args.baseline} holds no simsync_torch/. Give the root of a checkout.")
    if args.cpu_time and args.device != "cpu":
        parser.error("--cpu-time would leave out the device's time. Give only one of the two.")
    if args.cpu_time:
        use_cpu_time()
    args.out.mkdir(parents=True, exist_ok=True)

    ratios = Table("Ratios", "Work", "Target", "Measured")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args.device, args.data, Path(scratch), args.baseline)
        for part in args.only:
            for row in getattr(bench, part)():
                print(*row, sep=" | ", flush=True)
                ratios.add(*row)
    publish(args.out / "speed.md", ratios, bench.log)
    if bench.plotted:
        draw(bench.plotted, args.out / "speed.png")
    print(f"Wrote {args.out}.")


if __name__ == "__main__":
    main()
