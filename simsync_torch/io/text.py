"""The one reader of text tables: rows of fields, however they were separated and saved.

Fields are separated by white space, commas, semicolons or bars, and may be quoted. A comma is a
decimal mark where something else separates the fields. `#`, `%` and `//` begin comments.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io.decoding import read_blocks

# After a field, "#" before a digit is left alone: it is part of a name like "take #2.png".
_COMMENT = re.compile(r"""^[\s"]*(?:#|%|//)|(?<=[\s,;])(?:#|%|//)(?!\d)""")
_QUOTED = r""""[^"]*"|'[^']*'(?![^\s,;|])|“[^”]*”"""
_FIELD = re.compile(rf"{_QUOTED}|[^\s,;|]+")
_FIELD_WITH_COMMAS = re.compile(rf"{_QUOTED}|[^\s;|]+")
_COMMA_NUMBER = re.compile(r"[-+−]?\d+,\d+(?:[eE][-+]?\d+)?")
_QUOTES = "\"'“”"


@dataclass(frozen=True, slots=True)
class Row:
    """A line of a file that is neither empty nor a comment."""

    path: Path
    line: int
    text: str
    fields: tuple[str, ...]

    def error(self, message: str) -> SimSyncError:
        """An error that names this file and line."""
        return SimSyncError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: int, *, finite: bool = True) -> float:
        """The number in one column."""
        value = to_number(self.fields[column])
        if value is None or (finite and not math.isfinite(value)):
            kind = "a number" if value is None else "a finite number"
            raise self.error(
                f"{shorten(self.fields[column])} is not {kind}. Correct or remove the line."
            )
        return value

    def numbers(self, *, finite: bool = True) -> list[float]:
        """The numbers in all columns."""
        return [self.number(column, finite=finite) for column in range(len(self.fields))]

    def joined(self, start: int, stop: int | None = None) -> str:
        """Fields `start:stop` as they were written: a name with spaces or commas in it."""
        chosen = range(len(self.fields))[start:stop]
        if len(chosen) == 1:
            return self.fields[start]
        begin = end = 0
        for column, field in enumerate(self.fields[: chosen.stop]):
            position = self.text.index(field, end)
            begin, end = position if column == start else begin, position + len(field)
        return self.text[begin:end]

    @property
    def is_heading(self) -> bool:
        """Whether this reads as a title or as column names, and not as data with a typo."""
        words = [to_number(field) is None for field in self.fields]
        return words[0] and 2 * sum(words) >= len(words) and not self.fields[0][0].isdigit()


@dataclass(frozen=True)
class Table:
    """Rows of equally many numbers: `values` [R, C], and the `rows` that they came from."""

    values: NDArray[np.float64]
    rows: list[Row]
    preamble: list[str]  # The comments and headings above the first row.


def to_number(field: str) -> float | None:
    """The number that a field spells, or None."""
    if "_" in field:  # Python would read 1_0 as ten.
        return None
    try:
        return float(field.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def shorten(text: str, length: int = 60) -> str:
    """Quote a piece of a file for a message."""
    return repr(text if len(text) <= length else text[:length] + "...")


def split_rows(
    text: str, path: Path, first_line: int = 1, *, single_column: bool = False
) -> Iterator[Row]:
    """Split text into rows. With `single_column`, a line "1,5" is one number and not two."""
    for line, content in enumerate(text.split("\n"), first_line):
        if comment := _COMMENT.search(content):
            content = content[: comment.start()]
        found = _FIELD.findall(content)
        if "," in content:
            whole = _FIELD_WITH_COMMAS.findall(content)
            if (len(whole) > 1 or single_column) and _has_decimal_commas(whole):
                found = whole
        fields = tuple(filter(None, (field.strip(_QUOTES).strip() for field in found)))
        if fields:
            yield Row(path, line, content, fields)


def read_rows(path: Path) -> Iterator[Row]:
    """Stream the rows of a text file, headings included."""
    for line, block in read_blocks(path):
        yield from split_rows(block, path, line)


def below_headings(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows from the first that is not a title or a header."""
    rows = iter(rows)
    for row in rows:
        if not row.is_heading:
            return chain([row], rows)
    return rows


def read_preamble(path: Path, first_row: Row) -> list[str]:
    """The non-empty lines above a row, comments included."""
    lines: list[str] = []
    for _, block in read_blocks(path):
        lines += block.removesuffix("\n").split("\n") if block else []
        if len(lines) >= first_row.line:
            break
    return [line for line in lines[: first_row.line - 1] if line.strip()]


def read_table(path: Path) -> Table:
    """Read a table of numbers, NaN and infinity among them."""
    rows = list(below_headings(read_rows(path)))
    if rows and len(rows[0].fields) > 4 and _counts_from_zero(rows[0]):
        del rows[0]  # The header that pandas gives to unnamed columns.
    if not rows:
        raise SimSyncError(f"{path} holds no rows of numbers. Check that this is the right file.")
    values = np.empty((len(rows), len(rows[0].fields)))
    for index, row in enumerate(rows):
        numbers = row.numbers(finite=False)
        if len(numbers) != values.shape[1]:
            raise row.error(
                f"{len(numbers)} numbers, but line {rows[0].line} has {values.shape[1]}. "
                "Correct or remove the line that is wrong."
            )
        values[index] = numbers
    check_decimal_marks(rows)
    return Table(values, rows, read_preamble(path, rows[0]))


def check_decimal_marks(rows: list[Row]) -> None:
    """Refuse 1.234 or 1,234 in a file with both marks: one of them may group thousands."""
    if not any("," in field and to_number(field) is not None for r in rows for field in r.fields):
        return
    numbers = [(row, field) for row in rows for field in row.fields if to_number(field) is not None]
    if any("." in field for _, field in numbers):
        for row, field in numbers:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", field):
                raise row.error(
                    f"{field!r} is ambiguous, as the file has both points and commas in its "
                    "numbers. Save it with one decimal mark and no thousands separators."
                )


def _has_decimal_commas(fields: list[str]) -> bool:
    with_commas = [field for field in fields if "," in field]
    return any(map(_COMMA_NUMBER.fullmatch, with_commas)) and not any(
        field.startswith(",") or field.endswith(",") for field in with_commas
    )


def _counts_from_zero(row: Row) -> bool:
    return row.fields == tuple(map(str, range(len(row.fields))))
