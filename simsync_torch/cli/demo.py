"""See it work on a rendered room, with no download and no data."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.table import Table

from simsync_torch.cli.terminal import progress_bars, say

PICTURE = "demo.png"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("outputs/demo"),
        metavar="DIR",
        help=f"where to write {PICTURE} (default: %(default)s)",
    )


def execute(args: Namespace, console: Console) -> int:
    from simsync_torch.demo.training import run_demo
    from simsync_torch.export.folder import check_output_folder, staged_output
    from simsync_torch.plots.demo import draw_demo

    check_output_folder(args.out, [PICTURE])
    say(
        console,
        "A small network is taught too flat a depth on one walk round a rendered room.\n"
        "It is then fine-tuned through the layer on that walk, with poses and no depth labels.\n"
        "Last, the poses are adjusted, and the images give dense depth wherever they can.\n",
    )
    with _one_thread(), progress_bars() as progress:
        demo = run_demo(progress)

    trials = demo.before, demo.after, demo.adjusted
    headings = "before", "after", "adjusted"
    table = Table(f"Another walk, {len(demo.room.poses)} unseen frames", box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    qualities = [trial.estimate.quality for trial in trials]
    table.add_row("Verdict", *("trusted" if q.trusted else "not trusted" for q in qualities))
    errors = (float(quality.median_reprojection_error_px) for quality in qualities)
    table.add_row("Median reprojection error", *(f"{error:.2f} px" for error in errors))
    table.add_row("Position error (ATE)", *(f"{100 * t.ate:.1f} cm" for t in trials))
    table.add_row("Rotation error (RPE)", *(f"{t.rotation_rpe_deg:.2f} deg" for t in trials))
    table.add_row("Depth error (AbsRel)", *(f"{t.abs_rel:.1%}" for t in trials))
    table.add_row("Frames solved", *(str(int(t.estimate.solved.sum())) for t in trials))
    certificates = [trial.estimate.certificate for trial in trials]
    table.add_row(
        "Certified optimal for that depth", *("yes" if c.certified else "no" for c in certificates)
    )
    table.add_row("Duality gap", *(f"{float(c.gap):.0e}" for c in certificates))
    console.print(table)
    for name, quality in zip(headings, qualities, strict=True):
        for reason in quality.reasons:
            say(console, f"\n{name.capitalize()}: {reason}", "dim")

    with staged_output(args.out, replace=False) as folder:
        draw_demo(demo.room, trials, folder / PICTURE)
    say(console, f"\nWrote {args.out / PICTURE}")
    return 0


@contextmanager
def _one_thread() -> Iterator[None]:
    """The tensors are tiny, and on a busy machine threads spend minutes waiting for each other."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
