"""Camera poses from images, certified globally optimal."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version

from rich.console import Console

from simsync_torch.cli import batch, demo, evaluate, run, view
from simsync_torch.cli.pipes import ignoring_closed_pipes
from simsync_torch.cli.terminal import learn_flags, say, warnings_as_notices
from simsync_torch.errors import SimSyncError
from simsync_torch.export.turns import sigterm_as_interrupt

COMMANDS = {"run": run, "batch": batch, "view": view, "eval": evaluate, "demo": demo}
BAD_INPUT, INTERRUPTED = 2, 130


@ignoring_closed_pipes()
@sigterm_as_interrupt()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `simsync` command, and return its exit status."""
    # No abbreviations: a flag added later could make one ambiguous, and break a user's script.
    parser = argparse.ArgumentParser("simsync", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=version("simsync-torch"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        about = module.__doc__
        module.add_arguments(
            commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        )
    args = parser.parse_args(arguments)
    learn_flags(commands.choices["run"], commands.choices[args.command])  # Any may advise a run.

    errors = Console(stderr=True)
    try:
        with warnings_as_notices(errors):
            return COMMANDS[args.command].execute(args, Console())
    except SimSyncError as error:
        say(errors, f"Error: {error}", "red")
        return BAD_INPUT
    except KeyboardInterrupt:
        say(errors, "Interrupted. No result was changed.")
        return INTERRUPTED
