"""Printing: progress bars, and text that stays text whatever a file is called."""

import re
import warnings
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from simsync_torch.errors import SimSyncWarning
from simsync_torch.progress import Progress

T = TypeVar("T")


_OPTIONS: dict[str, str] = {}


def learn_flags(*parsers: ArgumentParser) -> None:
    """From now on, spell the keywords of these parsers' options as their flags."""
    actions = [action for parser in parsers for action in parser._actions]
    _OPTIONS.clear()
    _OPTIONS.update({a.dest: a.option_strings[0] for a in actions if a.option_strings})


def _as_flags(text: str) -> str:
    def flag(match: re.Match[str]) -> str:
        if (name := match[1] or match[3]) not in _OPTIONS:
            return match[0]
        value = (match[2] or "").strip("'\"")
        return _OPTIONS[name] + f" {value}" * (value not in ("", "True", "False"))

    return re.sub(r"`(\w+)(?:=([^`]*))?`|(?:^|(?<=^Error: ))(\w+)(?= is )", flag, text)


def say(console: Console, text: str, style: str | None = None) -> None:
    """Print with no markup, and with control characters and stray bytes spelled out."""
    spelled = "".join(
        c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in _as_flags(text)
    )
    spelled = spelled.encode(console.encoding, "backslashreplace").decode(console.encoding)
    console.print(spelled, style=style, markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def progress_bars(console: Console | None = None) -> Iterator[Progress]:
    """Bars on standard error, which vanish when the work is done. A log file gets none.

    What is printed meanwhile to a given `console` appears above them.
    """
    console = console or Console(stderr=True)
    columns = "{task.description:<20}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Bars(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:

        def track(items: Iterable[T], description: str, total: int) -> Iterable[T]:
            return bars.track(items, total=total, description=description)

        yield track


@contextmanager
def warnings_as_notices(console: Console) -> Iterator[None]:
    """Print each of our warnings once, as a sentence. Those of other packages are left alone."""
    said: set[str] = set()
    with warnings.catch_warnings():
        warnings.simplefilter("always", SimSyncWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if not issubclass(category, SimSyncWarning):
                usual(message, category, *rest)
            elif str(message) not in said:
                said.add(str(message))
                say(console, f"Warning: {message}", "yellow")

        warnings.showwarning = show  # type: ignore[assignment]
        yield
