"""Show a result in the browser."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from time import sleep

from rich.console import Console

from simsync_torch.cli.terminal import say


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="DIR", help="the --out folder of simsync run")
    parser.add_argument(
        "--port", type=int, metavar="N", help="default: the first free one from 8080 on"
    )


def execute(args: Namespace, console: Console) -> int:
    from simsync_torch.pipeline.evaluate import read_overlay
    from simsync_torch.viewer.contents import read_contents
    from simsync_torch.viewer.server import serving

    contents = read_contents(args.result)
    with contents.if_readable("The evaluation or its reference"):
        if overlay := read_overlay(args.result, contents.trajectory):
            contents.add_reference(overlay)
    with serving(contents, args.port) as address, suppress(KeyboardInterrupt):
        say(console, f"Open {address} to see {args.result}. Ctrl-C ends the viewer.")
        while True:
            sleep(3600)
    return 0
