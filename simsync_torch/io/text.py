"""The one reader of text tables: rows of fields, however they were separated and saved.

Fields are separated by white space, commas, semicolons or bars, and may be quoted. A comma is a
decimal mark where something else separates the fields. `#`, `%` and `//` begin comments.
"""

import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io.decoding import read_blocks

TIME_COLUMN = r"t|ts|t_\w+|sec(ond)?s?|.*stamp.*|time.*"

# Neither "#DIV/0!", which stands for a value, nor "take #2.png" holds a comment.
_MARK = r"(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//)"
_COMMENT = re.compile(rf"""^[\s"]*{_MARK}|(?<=[\s,;]){_MARK}(?!\d)""")
_QUOTED = r""""[^"]*"|'[^']*'(?![^\s,;|])|“[^“”]*”"""
_FIELD = re.compile(rf"{_QUOTED}|[^\s,;|]+")
_FIELD_WITH_COMMAS = re.compile(rf"{_QUOTED}|[^\s;|]+")
_COMMA_NUMBER = re.compile(r"[-+−]?\d+,\d+(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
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
    """Rows of equally many numbers: `values` [R, C], and the `lines` [R] that they came from."""

    path: Path
    values: NDArray[np.float64]
    lines: NDArray[np.int64]
    counted: str = "line"  # What `lines` counts, in a file that has none to speak of.

    def require(self, valid: NDArray[np.bool_], message: str) -> None:
        """Refuse the first row that is not `valid` [R], by its line."""
        if not valid.all():
            where = f"{self.counted} {self.lines[valid.argmin()]}"
            raise SimSyncError(f"{self.path}, {where}: {message}")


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


def read_rows(path: Path, *, single_column: bool = False) -> Iterator[Row]:
    """Stream the rows of a text file, headings included."""
    for line, block in read_blocks(path):
        yield from split_rows(block, path, line, single_column=single_column)


def below_headings(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows from the first that is not a title or a header."""
    rows = iter(rows)
    for row in rows:
        if not row.is_heading:
            return chain([row], rows)
    return rows


def read_preamble(first_row: Row) -> list[str]:
    """The non-empty lines above a row, comments included."""
    lines: list[str] = []
    for _, block in read_blocks(first_row.path):
        lines += block.removesuffix("\n").split("\n") if block else []
        if len(lines) >= first_row.line:
            break
    return [line for line in lines[: first_row.line - 1] if line.strip()]


def named_columns(first_row: Row, patterns: Sequence[str]) -> list[int] | None:
    """The column whose name matches each pattern, if a line above the first row names them all."""
    width = len(first_row.fields)
    for line in reversed(read_preamble(first_row)):
        line = re.sub(r"\[[^][]*\]|\([^()]*\)|^.*:", " ", line.lower())  # Units; "columns:".
        names = re.findall(r"[a-z][\w.]*", line)
        # pandas writes its index as a first column without a name.
        offset = int(len(names) == width - 1 and line.lstrip('"').startswith((",", ";", "\t")))
        found = [
            next((i for i, name in enumerate(names, offset) if re.fullmatch(pattern, name)), -1)
            for pattern in patterns
        ]
        if len(names) + offset == width and min(found) >= 0 and len(set(found)) == len(found):
            return found
    return None


def read_table(path: Path, *layouts: Sequence[str], unnamed: Sequence[int] = ()) -> Table:
    """Read a table of numbers, NaN and infinity among them.

    If its header has a column for each pattern of a layout, those are read, in that order.
    Else the `unnamed` columns are, if it has them, or all.
    """
    rows = below_headings(read_rows(path))
    first = next(rows, None)
    if first is not None and len(first.fields) > 4 and _counts_from_zero(first):
        first = next(rows, None)  # The header that pandas gives to unnamed columns.
    if first is None:
        raise SimSyncError(f"{path} holds no rows of numbers. Check that this is the right file.")
    width = len(first.fields)
    usual = unnamed if unnamed and max(unnamed) < width else range(width)
    columns = next(filter(None, (named_columns(first, names) for names in layouts)), usual)
    values, lines = array("d"), array("q")
    for row in checking_decimal_marks(chain([first], rows)):
        if len(row.fields) != width:
            raise row.error(
                f"{len(row.fields)} fields, but line {first.line} has {width}. "
                "Correct or remove the line that is wrong."
            )
        values.extend([row.number(column, finite=False) for column in columns])
        lines.append(row.line)
    return Table(path, np.array(values).reshape(len(lines), -1), np.array(lines))


def checking_decimal_marks(rows: Iterable[Row]) -> Iterator[Row]:
    """Pass rows on, but refuse 1.234 or 1,234 among both marks: one may group thousands."""
    marks: set[str] = set()
    ambiguous = None
    for row in rows:
        for mark in {".", ","} - marks:
            if mark in row.text and any(mark in f and to_number(f) is not None for f in row.fields):
                marks.add(mark)
        if ambiguous is None and (field := next(filter(_GROUPED.fullmatch, row.fields), None)):
            ambiguous = row.error(
                f"{field!r} is ambiguous, as the file has both points and commas in its numbers. "
                "Save it with one decimal mark and no thousands separators."
            )
        if ambiguous is not None and len(marks) == 2:
            raise ambiguous
        yield row


def _has_decimal_commas(fields: list[str]) -> bool:
    with_commas = [field for field in fields if "," in field]
    return any(map(_COMMA_NUMBER.fullmatch, with_commas)) and not any(
        field.startswith(",") or field.endswith(",") for field in with_commas
    )


def _counts_from_zero(row: Row) -> bool:
    return row.fields == tuple(map(str, range(len(row.fields))))
