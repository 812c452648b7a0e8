"""A pairs file: two frames a line, by name (as COLMAP and hloc write them) or by position."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io.decoding import spellings
from simsync_torch.io.text import Row, read_rows, shorten


def read_pairs(path: str | Path, names: Sequence[str]) -> NDArray[np.int64]:
    """Read the pairs [E, 2] as indices into `names`, the lower first and each pair once.

    A frame is given by its name, with or without folder and extension, or by its position in
    `names`, from 0.
    """
    path = Path(path)
    by_name = _index_names(names)
    rows = list(dropwhile(lambda row: _is_heading(row, by_name), read_rows(path)))
    if not rows:
        raise SimSyncError(f"{path} lists no pairs. Write two frames on each line.")
    by_position = {str(index): index for index in range(len(names))}
    named = [_resolve(row, by_name) or _resolve_before_notes(row, by_name) for row in rows]
    numbered = [_resolve(row, by_position) for row in rows]
    if None not in named and None not in numbered and named != numbered:
        row = next(row for row, a, b in zip(rows, named, numbered, strict=True) if a != b)
        raise row.error(
            f"{shorten(row.text.strip())} may be positions or file names, which mean different "
            f"frames here. Write whole names, such as {names[0]!r}."
        )
    pairs: dict[tuple[int, int], None] = {}
    for row, pair in zip(rows, min(named, numbered, key=lambda p: p.count(None)), strict=True):
        if pair is None:
            raise row.error(
                f"{shorten(row.text.strip())} is not a pair of the selected frames. Write two "
                f"names, such as {names[0]!r}, or two positions from 0 to {len(names) - 1}, "
                "in the same way on every line."
            )
        if pair[0] == pair[1]:
            raise row.error("a frame is paired with itself. Remove the line.")
        pairs[min(pair), max(pair)] = None
    return np.array(list(pairs), np.int64)


def _index_names(names: Sequence[str]) -> dict[str, int]:
    """Whole names, and the short forms that belong to one frame only."""
    short = [{PurePosixPath(name).name, PurePosixPath(name).stem} for name in names]
    uses = Counter(form for forms in short for form in forms)
    index = {form: i for i, forms in enumerate(short) for form in forms if uses[form] == 1}
    return index | {name: i for i, name in enumerate(names)}


def _resolve(row: Row, index: dict[str, int]) -> tuple[int, int] | None:
    """Names may hold spaces, so try each place at which the second could begin."""
    for split in range(1, min(len(row.fields), 32)):
        first, second = (
            next((index[name] for name in spellings(text) if name in index), None)
            for text in (row.joined(0, split), row.joined(split))
        )
        if first is not None and second is not None:
            return first, second
    return None


def _resolve_before_notes(row: Row, by_name: dict[str, int]) -> tuple[int, int] | None:
    """A score or a note may follow two names, but not two numbers, where it could be a frame."""
    if row.fields[0].isdigit() or any(field in by_name for field in row.fields[2:]):
        return None
    return _resolve(replace(row, fields=row.fields[:2]), by_name)


def _is_heading(row: Row, by_name: dict[str, int]) -> bool:
    names_a_frame = any(
        field in by_name and not field.isdigit() for field in row.fields
    ) or re.search(r"\.(jpe?g|png|tiff?|webp|bmp)\b", row.text, re.IGNORECASE)
    is_pair_with_typo = len(row.fields) == 2 and row.fields[1].isdigit()
    return (
        row.is_heading and not (names_a_frame or is_pair_with_typo) and not _resolve(row, by_name)
    )
