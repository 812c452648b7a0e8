"""What the benchmarks' command lines share."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.tables import hardware
from simsync_torch.errors import SimSyncError


def new_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """The parser of `python -m benchmarks.NAME`, with `--data` and `--out`."""
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.{name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the recordings")
    parser.add_argument("--out", type=Path, default=Path("outputs", name), help="for the results")
    return parser


@contextmanager
def explaining_errors(parser: argparse.ArgumentParser) -> Iterator[None]:
    """End with a message and status 2 on bad input."""
    try:
        yield
    except SimSyncError as error:
        parser.exit(2, f"Error: {error}\n")


def publish(file: Path, *parts: object) -> None:
    """Print tables and notes, and write them to a Markdown file, with the machine's description."""
    text = "\n".join(map(str, (*parts, hardware()))) + "\n"
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    print(text, flush=True)
