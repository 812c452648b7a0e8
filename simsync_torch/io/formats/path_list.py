"""A list of inputs: a path on each line, or a column of paths in a table."""

import csv
import os
import re
from collections.abc import Iterator
from pathlib import Path

from simsync_torch.errors import SimSyncError
from simsync_torch.io.decoding import read_text, spellings
from simsync_torch.io.names import exists
from simsync_torch.io.text import shorten

_HEADING = re.compile(r"(input|path|file|video|recording|source)s?([ _]?(path|name|file)s?)?", re.I)
_FOOTING = re.compile(r"(grand |sub-?)?(total|sum)s?( \(.*\))?:?", re.I)
_SEPARATORS = "\t;,"
_QUOTES = "\"'“”‘’"


def read_path_list(path: Path) -> list[str]:
    """The paths, from the current folder or else from the list's. One that is missing is kept.

    A name may hold any character, so the disk decides: a line is a path if there is such a file,
    and only otherwise a comment, a header, a table's total or a row of several cells.
    """
    paths: list[str] = []
    column, any_found, separators = None, False, _SEPARATORS
    lines = iter(read_text(path).split("\n"))
    for line in lines:
        if column is not None:
            line = _whole_row(line, lines, separators, path)
        text = line.strip()
        if not text.strip(_SEPARATORS + _QUOTES + " "):
            continue
        rows = [_cells(line, separator) for separator in separators]
        cells = max(rows, key=len)
        heading = _heading(cells) if column is None and not any_found else None
        chosen = [row[column or 0] for row in rows if len(row) > (column or 0) and heading is None]
        readings = filter(None, (line, text, text.strip(_QUOTES), *chosen, _uncommented(text)))
        if found := next(filter(None, (_locate(name, path.parent) for name in readings)), None):
            paths.append(found)
            any_found = True
        elif text.lstrip(_QUOTES).startswith("#") or re.fullmatch("sep=.", text):
            continue
        elif heading is not None:
            column = heading
            if len(cells) > 1:
                separators = separators[rows.index(cells)]
            paths = [name for name in paths if Path(name).suffix or "/" in name]  # Not titles.
        elif column is not None and _FOOTING.fullmatch(cells[0]):
            continue
        elif column is None or column >= len(cells):
            paths.append(text.rstrip(_SEPARATORS).strip(_QUOTES))
        elif cells[column]:
            paths.append(cells[column])
    if not paths:
        raise SimSyncError(f"{path} lists no inputs. Write one path on each line.")
    return paths


def _whole_row(line: str, rest: Iterator[str], separators: str, path: Path) -> str:
    """A table's row goes on in the next lines while a quoted cell is open."""
    row = line
    while row.count('"') % 2 and re.search(f'(^|[{separators}]) *"([^"]|"")*$', row):
        if (more := next(rest, None)) is None:
            raise SimSyncError(f"{path}: a quote in {shorten(line)} is never closed. Close it.")
        row += " " + more
    return row


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip().strip(_QUOTES) for cell in cells]


def _heading(cells: list[str]) -> int | None:
    return next((n for n, cell in enumerate(cells) if _HEADING.fullmatch(cell)), None)


def _uncommented(text: str) -> str:
    return re.sub(r"\s+#.*", "", text)


def _locate(name: str, home: Path) -> str | None:
    for spelling in (*spellings(name), os.fsdecode(name.encode())):  # The last, in a C locale.
        for path in (spelling, str(home / spelling), _at_home(spelling)):
            if exists(path):
                return path
    return None


def _at_home(name: str) -> str:
    return str(Path.home() / name[2:]) if name.startswith("~/") else name
