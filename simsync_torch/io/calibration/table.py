"""A table of intrinsics, with a row for each frame."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from simsync_torch.io.calibration.keys import from_fields
from simsync_torch.io.calibration.values import Calibration, as_fisheye, from_numbers, holds_many
from simsync_torch.io.text import TIME_COLUMN, Row, to_number

FX = re.compile(r"(?<![a-z])f_?x\b", re.IGNORECASE)
_NAME = re.compile(r"(file|image|img|frame)?_?(name|path)?", re.IGNORECASE)
_ORDER = re.compile(rf"frame.*|index|idx|{TIME_COLUMN}", re.IGNORECASE)


def is_table(rows: Sequence[Row]) -> bool:
    return holds_many([[to_number(field) or 0 for field in row.fields] for row in rows[:2]])


def column_names(text: str, first: Row) -> list[str] | None:
    """The names in a line above the first row, if fx is among them."""
    for line in reversed(text.split("\n")[: first.line - 1]):
        names = re.findall(r"[A-Za-z]\w*", re.sub(r"\[.*?\]|\(.*?\)|^.*:", "", line))
        if re.match(r'"*[,;\t]', line) and len(names) < len(first.fields):
            names.insert(0, "index")  # pandas leaves it unnamed.
        if FX.search(line) and len(set(names)) == len(names) == len(first.fields):
            return names
    return None


def read_cameras(
    rows: Sequence[Row], names: list[str] | None, fisheye: bool
) -> list[Calibration] | dict[str, Calibration]:
    """The rows' cameras in order, or by name if a column names the images."""
    first, path = rows[0], rows[0].path
    for row in rows:
        if len(row.fields) != len(first.fields):
            raise row.error(
                f"{len(row.fields)} fields, but line {first.line} has {len(first.fields)}. Give "
                "every frame the same numbers: fx, fy, cx, cy, and perhaps k1, k2, p1, p2."
            )
    if names is None:
        skip = int(_counts([row.number(0) for row in rows]))
        cameras = [from_numbers(_where(row), row.numbers()[skip:]) for row in rows]
        return _of_file(path, [as_fisheye(c, c.distortion) if fisheye else c for c in cameras])
    lens = {"is_fisheye": str(fisheye)}
    fields = (dict(zip(names, row.fields, strict=True)) | lens for row in rows)
    cameras = _of_file(path, list(map(from_fields, map(_where, rows), fields)))
    for column, name in enumerate(names):
        if to_number(first.fields[column]) is None and _NAME.fullmatch(name):
            return {row.fields[column]: camera for row, camera in zip(rows, cameras, strict=True)}
    for column, name in enumerate(names):
        for before, row in pairwise(rows if _ORDER.fullmatch(name) else ()):
            if row.number(column) <= before.number(column):
                raise row.error(f"its {name} is not after the one above. Sort the rows by frame.")
    return cameras


def _of_file(path: Path, cameras: list[Calibration]) -> list[Calibration]:
    """A fault in reading names its line; a notice names the file, once."""
    return [replace(camera, origin=str(path)) for camera in cameras]


def _where(row: Row) -> str:
    return f"{row.path}, line {row.line}"


def _counts(column: list[float]) -> bool:
    return column[0] in (0, 1) and all(b - a == 1 for a, b in pairwise(column))
