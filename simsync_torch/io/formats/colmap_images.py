"""The image list of a COLMAP model, text or binary: names, cameras and poses."""

import os
import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.io.decoding import read_blocks
from simsync_torch.io.text import Row, split_rows, to_number

_LONGEST_LINE = 4096  # Longer ones are keypoints, and not worth splitting.


class Image(NamedTuple):
    """`pose` is qw qx qy qz tx ty tz, world to camera. `line` counts images in a binary file."""

    name: str
    camera: int
    pose: Sequence[float]
    line: int


def is_image_list(path: Path) -> bool:
    """Whether a file is named as COLMAP's image list, or its first rows have one's shape."""
    if path.suffix.lower() == ".bin":
        return path.stem.lower() == "images"
    return any(
        len(row.fields) >= 10
        and row.fields[0].isdigit()
        and row.fields[8].isdigit()
        and None not in map(to_number, row.fields[1:8])
        and (to_number(row.fields[-1]) is None or (path.stem, len(row.fields)) == ("images", 10))
        for row in islice(_rows(path), 3)
    )


def read_images(path: Path) -> list[Image]:
    """Every registered image of `images.bin` or `images.txt`."""
    try:
        is_binary = path.suffix.lower() == ".bin"
        found = _binary(path) if is_binary else _text(path)
        images = list(islice(found, limits.MAX_LISTED_IMAGES + 1))
    except (OSError, struct.error, OverflowError, ValueError) as error:
        raise unreadable(path, error) from error
    if len(images) > limits.MAX_LISTED_IMAGES:
        raise SimSyncError(
            f"{path} lists more than {limits.MAX_LISTED_IMAGES:,} images, which is the limit. "
            "Export a part of the model."
        )
    return images


def unpack(file: IO[bytes], layout: str) -> tuple[Any, ...]:
    return struct.unpack("<" + layout, file.read(struct.calcsize("<" + layout)))


def unreadable(path: Path, cause: Exception) -> SimSyncError:
    return SimSyncError(
        f"The COLMAP model at {path} is truncated or unreadable ({cause}). Export it again."
    )


def _rows(path: Path) -> Iterator[Row]:
    for first_line, block in read_blocks(path, limits.MAX_STREAMED_BYTES):
        for line, text in enumerate(block.split("\n"), first_line):
            if len(text) <= _LONGEST_LINE:
                yield from (row for row in split_rows(text, path, line) if not row.is_heading)


def _text(path: Path) -> Iterator[Image]:
    """Lines of keypoints are told by their shape, as editors drop those that are empty."""
    for row in _rows(path):
        if len(row.fields) % 3 == 0 and all(f.lstrip("-").isdigit() for f in row.fields[2::3]):
            continue
        if len(row.fields) < 10:
            raise row.error("this is neither an image nor its keypoints. Export it again.")
        pose = [row.number(column) for column in range(1, 8)]
        yield Image(row.joined(9), int(row.number(8)), pose, row.line)


def _binary(path: Path) -> Iterator[Image]:
    with path.open("rb") as file:
        for number in range(1, unpack(file, "Q")[0] + 1):
            _, *pose, camera = unpack(file, "I7dI")
            name = b"".join(islice(iter(lambda: unpack(file, "c")[0], b"\0"), _LONGEST_LINE))
            file.seek(24 * unpack(file, "Q")[0], os.SEEK_CUR)  # x, y and a point id each.
            yield Image(os.fsdecode(name), camera, pose, number)
