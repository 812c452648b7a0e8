"""How often the verdict is right, and whether the poses' standard deviations are.

python -m benchmarks.trust --data ../shared/data --out runs/trust
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.recordings import RUNS
from benchmarks.tables import Table
from benchmarks.trust import faults
from benchmarks.trust.clips import Clip, real_clip, rendered_clip
from benchmarks.trust.trials import WRONG_FACTOR, WRONG_SHARE, Trial, run_clip

MODES: dict[str, dict[str, Any]] = {
    "depth": {},
    "no depth": {"depth": "none"},
    "images alone": {"depth": "none", "calibrated": False},
    "no adjustment": {"adjust": False},
}
REAL = (  # The run, the frames of a clip, the step between them, and the modes that suit it.
    ("hololens", 12, 1, ("depth", "no depth")),
    ("hololens", 12, 1, ("depth", "images alone")),
    ("hololens", 12, 1, ("depth",)),
    ("xyz-sensor", 12, 5, ("depth", "no depth")),
    ("xyz-sensor", 12, 5, ("depth", "no depth", "images alone")),
    ("notexture", 12, 2, ("depth",)),
    ("kitti-stereo", 8, 1, ("depth", "no depth", "images alone")),
    ("fox-alone", 8, 1, ("no depth", "images alone")),
)
ROOMS, FAULTS_PER_TWIN = 10, 4


@dataclass(frozen=True)
class Record:
    clip: str
    mode: str
    fault: str
    trial: Trial
    twin: Trial


def clips(data: Path, rng: np.random.Generator) -> Iterator[tuple[str, Clip, tuple[str, ...]]]:
    for seed in rng.integers(10_000, size=ROOMS).tolist():
        yield f"room {seed}", rendered_clip(seed, step=rng.uniform(0.08, 0.2)), tuple(MODES)
    for name, frames, step, modes in REAL:
        run = RUNS[name]
        start = rng.integers(len(list(run.images(data).iterdir())) - frames * step)
        chosen = slice(start, start + frames * step, step)
        yield f"{run.recording} from {start}", real_clip(run, data, chosen), modes


def records(data: Path, seed: int) -> Iterator[Record]:
    rng = np.random.default_rng(seed)
    for name, clip, modes in clips(data, rng):
        for mode in modes:
            twin = run_clip(clip, **MODES[mode])
            yield Record(name, mode, "none", twin, twin)
            known = faults.OF_IMAGES + faults.OF_INTRINSICS * MODES[mode].get("calibrated", True)
            known += faults.OF_DEPTH * ("depth" not in MODES[mode])
            for fault in (known[i] for i in rng.permutation(len(known))[:FAULTS_PER_TWIN]):
                trial = run_clip(fault(clip, rng), **MODES[mode])
                yield Record(name, mode, fault.__name__.replace("_", " "), trial, twin)


def verdicts(found: list[Record]) -> Table:
    table = Table("Verdicts", "Fault", "Runs", "Trusted", "Wrong", "Wrong and trusted")
    groups = {r.fault: [each for each in found if each.fault == r.fault] for r in found}
    for fault, group in (*groups.items(), ("all runs", found)):
        trusted = np.array([r.trial.trusted for r in group])
        wrong = np.array([r.trial.is_wrong(r.twin) for r in group])
        table.add(fault, len(group), trusted.sum(), wrong.sum(), (wrong & trusted).sum())
    return table


def deviations(found: list[Record]) -> Table:
    table = Table(
        "Errors of sound rendered poses, in standard deviations",
        "Mode",
        "Of",
        "Poses",
        "Within 3",
        "RMS",
    )
    for mode in ("depth", "no depth"):
        sound = (r for r in found if (r.mode, r.fault) == (mode, "none") and "room" in r.clip)
        scores = torch.cat([r.trial.scores for r in sound])
        for name, each in zip(("position", "rotation"), scores.T, strict=True):
            within, rms = (each <= 3).double().mean(), each.square().mean().sqrt().item()
            table.add(mode, name, len(each), f"{within:.0%}", rms)
    return table


def main(argv: list[str] | None = None) -> None:
    parser = new_parser("trust", __doc__)
    parser.add_argument("--seed", type=int, default=0, help="chooses the clips and their faults")
    args = parser.parse_args(argv)
    with explaining_errors(parser):
        found = list(records(args.data, args.seed))

    each = Table("Each run", "Clip", "Mode", "Fault", "Error", "Its twin's", "Verdict")
    for r in found:
        verdict = " ".join(r.trial.reasons) or "trusted"
        each.add(r.clip, r.mode, r.fault, r.trial.error, r.twin.error, verdict)
    note = (
        f"A run is wrong if its ATE is over {WRONG_SHARE:.0%} of the path's radius and "
        f"{WRONG_FACTOR:g} times its sound twin's. runs.md lists each one."
    )
    publish(args.out / "trust.md", verdicts(found), deviations(found), note)
    (args.out / "runs.md").write_text(str(each), encoding="utf-8")


if __name__ == "__main__":
    main()
