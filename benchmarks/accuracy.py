"""Accuracy of `simsync run` with its defaults, on real sequences and BAL problems.

python -m benchmarks.accuracy --data ../shared/data --out runs/accuracy
"""

import itertools
import time
from pathlib import Path

from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.tables import Table
from simsync_torch.export.folder import TRAJECTORY
from simsync_torch.export.outputs import write_outputs
from simsync_torch.pipeline.back_end import solve_matched
from simsync_torch.pipeline.evaluate import evaluate, write_evaluation
from simsync_torch.pipeline.front_end import match_input
from simsync_torch.pipeline.settings import Settings
from simsync_torch.robust.filter import METHODS, OutlierFilter

INPUTS = {
    "freiburg1_xyz": ("freiburg1_xyz", "freiburg1_xyz/groundtruth.txt"),
    "hololens": ("hololens", "hololens/poses.txt"),
    "freiburg3_notexture": ("freiburg3_notexture", "freiburg3_notexture/groundtruth.txt"),
    "freiburg3_cabinet": ("freiburg3_cabinet", "freiburg3_cabinet/groundtruth.txt"),
    "ladybug": ("bal/problem-49-7776-pre.txt", "bal/problem-49-7776-pre.txt"),
    "trafalgar": ("bal/problem-21-11315-pre.txt", "bal/problem-21-11315-pre.txt"),
}
"""Each input and its reference poses, within the data folder."""

COLUMNS = "Solved", "Certified", "False edges", "ATE", "Rotation (°)", "Filter (s)", "Run (s)"


def measure(settings: Settings, truth: Path, out: Path) -> list[object]:
    """Do what `simsync run` and `simsync eval` do, and return the cells of `COLUMNS`."""
    start = time.perf_counter()
    result = solve_matched(match_input(settings, out))
    write_outputs(result, out)
    seconds = time.perf_counter() - start
    errors: list[object] = ["-", "-"]
    if result.solved.any():
        evaluation = evaluate(out, truth)
        write_evaluation(evaluation, out)
        scores = evaluation.scores[TRAJECTORY]
        errors = [scores.ate, scores.mean_rotation_error_deg]
    return [
        f"{result.solved.sum()} of {len(result.solved)}",
        "yes" if result.solved.any() and result.certificate.certified else "no",
        result.false_edges.sum(),
        *errors,
        result.seconds["outliers"],
        seconds,
    ]


def main(argv: list[str] | None = None) -> None:
    parser = new_parser("accuracy", __doc__)
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=list(INPUTS))
    parser.add_argument("--robust", nargs="+", choices=METHODS, default=[OutlierFilter().method])
    parser.add_argument(
        "--scale", nargs="+", choices=["staged", "fixed", "free"], default=["staged"]
    )
    args = parser.parse_args(argv)

    table = Table("Accuracy on real data", "Input", "Robust", "Scale", *COLUMNS)
    for name, robust, scale in itertools.product(args.inputs, args.robust, args.scale):
        source, truth = (args.data / path for path in INPUTS[name])
        settings = Settings(source, robust=robust, scale=scale)
        with explaining_errors(parser):
            cells = measure(settings, truth, args.out / f"{name}-{robust}-{scale}")
        table.add(name, robust, scale, *cells)
    publish(args.out / "accuracy.md", table, "ATE is in metres, or in a BAL file's own unit.")


if __name__ == "__main__":
    main()
