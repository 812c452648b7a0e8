"""Compare a result with reference poses and depth."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from rich.console import Console
from rich.table import Table

from simsync_torch.cli.terminal import say

_ROWS = {
    "ate": "ATE",
    "ate_paper_alignment": "ATE, the paper's alignment",
    "rpe_translation": "RPE translation",
    "rpe_rotation_deg": "RPE rotation (deg)",
    "mean_rotation_error_deg": "Mean rotation error (deg)",
}
_DEPTH_ROWS = {
    "abs_rel": "Depth AbsRel",
    "median_rel": "Depth, median relative error",
    "delta1": "Depth within 25% (delta 1)",
    "cover": "Depth cover",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="DIR", help="the --out folder of simsync run")
    parser.add_argument(
        "--truth",
        type=Path,
        required=True,
        metavar="PATH",
        help="reference poses: TUM, KITTI or 4x4 rows, a COLMAP model, or a data set's own",
    )
    parser.add_argument(
        "--truth-convention",
        metavar="NAME",
        help="what they are, if not camera to world in OpenCV's axes: world-to-camera, transposed, "
        "opengl, forward-right-down, forward-left-up, ..., or several joined by commas",
    )
    parser.add_argument(
        "--max-time-difference",
        type=float,
        default=0.01,
        metavar="SECONDS",
        help="how far a frame may be from its reference in time (default: %(default)s, as in evo)",
    )
    parser.add_argument(
        "--truth-depth",
        type=Path,
        metavar="FOLDER",
        help="reference depth maps, to score those of simsync run --save-depth",
    )
    parser.add_argument(
        "--depth-scale",
        type=float,
        metavar="UNITS_PER_METRE",
        help="of --truth-depth (default: 5000 for TUM, 1000 for other integer maps, 1 for float)",
    )


def execute(args: Namespace, console: Console) -> int:
    from simsync_torch.pipeline.evaluate import PICTURE, SCORES, evaluate, write_evaluation

    evaluation = evaluate(
        args.result,
        args.truth,
        max_time_difference=args.max_time_difference,
        truth_convention=args.truth_convention,
        truth_depth=args.truth_depth,
        depth_scale=args.depth_scale,
    )
    scores = evaluation.scores.values()
    table = Table("", box=None, pad_edge=False)
    for name in evaluation.scores:
        table.add_column(name, justify="right")
    for key, label in _ROWS.items():
        table.add_row(label, *(f"{getattr(each, key):.6f}" for each in scores))
    table.add_row("Frames compared", *(f"{each.compared} of {each.frames}" for each in scores))
    if evaluation.depth:
        for key, label in _DEPTH_ROWS.items():
            table.add_row(label, f"{getattr(evaluation.depth.scores, key):.6f}")
    # The figures come first, so that a folder that cannot be written to does not withhold them.
    console.print(table)
    say(console, "Lengths are in the reference's unit, after alignment.", "dim")
    write_evaluation(evaluation, args.result)
    say(console, f"Wrote {args.result / SCORES} and {PICTURE}.")
    return 0
