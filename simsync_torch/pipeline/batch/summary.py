"""summary.csv: a row for each input, which a spreadsheet shows as it was written."""

import csv
import re
from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path

from simsync_torch.errors import SimSyncError
from simsync_torch.pipeline.batch.ledger import Entry, is_batch, replacing
from simsync_torch.pipeline.batch.work import Outcome

SUMMARY = "summary.csv"
COLUMNS = "input", "folder", *(field.name for field in fields(Outcome))

# What a spreadsheet may take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"(?!\.{0,2}/)[\W\d]|(true|false)$|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]+$",
    re.IGNORECASE,
)


def check_summary(folder: Path) -> None:
    """Refuse to replace a file of the user's."""
    file = folder / SUMMARY
    if file.exists() and not is_batch(folder):
        with file.open("rb") as stream:
            if ",".join(COLUMNS).encode() not in stream.readline(200):
                raise SimSyncError(
                    f"{file} was not written by simsync. Move it away, or choose another `out`."
                )


def write_summary(folder: Path, entries: Sequence[Entry]) -> None:
    # Excel reads UTF-8 only after a byte-order mark, and some programs stumble over one.
    plain = all((e.input + e.folder + e.outcome.message).isascii() for e in entries)
    with replacing(folder / SUMMARY, "utf-8" if plain else "utf-8-sig") as file:
        csv.writer(file).writerow(COLUMNS)
        # Quoted, for spreadsheets that also split at semicolons.
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_row, entries))


def _row(entry: Entry) -> list[object]:
    *figures, message = astuple(entry.outcome)
    message = " ".join(message.split())
    return [
        *(f"./{path}" if _NOT_TEXT.match(path) else path for path in (entry.input, entry.folder)),
        *(str(figure).lower() if isinstance(figure, bool) else figure for figure in figures),
        f"'{message}" if message.startswith(("=", "+", "-", "@")) else message,
    ]
