"""Run the paper's experiments, and write their tables and figures."""

import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.paper import bal, contraction, noise, outliers, tum
from benchmarks.tables import Table
from simsync_torch.errors import SimSyncWarning

PARTS = "noise", "contraction", "outliers", "bal", "tum"
RUNS, QUICK_RUNS = 20, 2
NOTES = {
    "noise": "SE-Sync's objective is solved by our layer, and GTSAM stands in for g2o.",
    "bal": (
        "The paper used dubrovnik-16-22106 and ladybug-318-41628; other problems do not compare "
        "with its tables. Errors are against the file's cameras, which are themselves only a "
        "start for bundle adjustment. Ceres runs as in `--polish`, with its weak depth term."
    ),
}


def main() -> None:
    parser = new_parser("paper", __doc__)
    parser.add_argument("--quick", action="store_true", help="fewer runs of the simulations")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--bal", nargs="+", type=Path, help="BAL files (default: DATA/bal/*)")
    parser.add_argument("--depth", help="a network for the TUM sequences: hf:ID or a checkpoint")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", SimSyncWarning)  # Some trials are meant to fail.

    runs = QUICK_RUNS if args.quick else RUNS
    problems = args.bal or sorted(args.data.glob("bal/*.txt*"))
    parts: dict[str, Callable[[], Iterable[Table]]] = {
        "noise": lambda: noise.run(args.out, runs),
        "contraction": lambda: contraction.run(args.out, runs),
        "outliers": lambda: outliers.run(args.out, args.quick),
        "bal": lambda: (table for file in problems for table in bal.run(file)),
        "tum": lambda: tum.run(args.data, args.depth),
    }
    for name in args.only:
        start = time.perf_counter()
        with explaining_errors(parser):
            tables = "\n".join(map(str, parts[name]()))
        if not tables:
            print(f"Skipped {name}: {args.data} holds no data for it.")
            continue
        seconds = time.perf_counter() - start
        publish(args.out / f"{name}.md", tables, NOTES.get(name, ""), f"{seconds:.0f} s on")
    print(f"Wrote {args.out}.")


if __name__ == "__main__":
    main()
