"""Problems of Bundle Adjustment in the Large (BAL), plain or bzip2.

A file holds three counts, then a line `camera point u v` per observation, nine numbers per
camera (angle-axis and translation from world to camera, f, k1, k2) and three per point. Its
cameras look down -z with y up, and its pixels are measured from the image centre.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.camera import Camera
from simsync_torch.io import limits
from simsync_torch.io.decoding import read_blocks
from simsync_torch.io.text import Row, below_headings, shorten, split_rows


@dataclass(frozen=True)
class BalProblem:
    """A BAL problem in our conventions, with N cameras, P points and O observations.

    Attributes:
        cameras: each just large enough for its observations, about the principal point.
        poses: [N, 4, 4] the file's cameras, camera to world, in OpenCV's axes.
        points: [P, 3] in the world.
        frame, point: [O] which camera saw which point.
        pixels: [O, 2] where it saw it, still distorted.
        depth: [O] the point's z in that camera; negative if it lies behind.
    """

    cameras: list[Camera]
    poses: NDArray[np.float64]
    points: NDArray[np.float64]
    frame: NDArray[np.int64]
    point: NDArray[np.int64]
    pixels: NDArray[np.float64]
    depth: NDArray[np.float64]


def is_bal(path: str | Path) -> bool:
    """Whether this is a text file that starts with BAL's three counts."""
    try:
        _read_counts(Path(path))
    except SimSyncError:
        # An archive that is cut short in its first block gives no text to judge by.
        return _is_damaged_archive(Path(path))
    return True


def read_bal(path: str | Path) -> BalProblem:
    """Read a BAL file."""
    from scipy.spatial.transform import Rotation

    path = Path(path)
    header, (num_cameras, num_points, num_observations) = _read_counts(path)
    limits.check_frames(path, num_cameras)
    if max(num_points, num_observations) > limits.MAX_OBSERVATIONS:
        raise header.error(
            f"more than {limits.MAX_OBSERVATIONS:,} points or observations, which is the limit. "
            "Use a smaller problem."
        )
    ends = list(accumulate([3, 4 * num_observations, 9 * num_cameras, 3 * num_points]))
    values = _read_numbers(path, header, ends[-1])
    observations = values[ends[0] : ends[1]]
    observations = observations[: len(observations) // 4 * 4].reshape(-1, 4)
    limit = np.array([num_cameras, num_points], np.float64)
    indices = observations[:, :2]
    valid = ((indices >= 0) & (indices < limit) & (indices == np.floor(indices))).all(axis=1)
    if not valid.all():
        _blame_observation(path, header, int(valid.argmin()), surely=True)
    if len(values) != ends[-1]:
        if len(values) >= ends[1]:
            _blame_observation(path, header, num_observations - 1, surely=False)
        row = _row_of(path, header, min(len(values) - 1, ends[-1]))
        cause = "is truncated here" if len(values) < ends[-1] else "should have ended here"
        raise row.error(
            f"the file {cause}: line {header.line} announces {num_cameras} cameras, {num_points} "
            f"points and {num_observations} observations. Copy or download it again."
        )
    parameters = values[ends[1] : ends[2]].reshape(-1, 9)
    points = values[ends[2] :].reshape(-1, 3).copy()
    frame, point = observations[:, :2].T.astype(np.int64, order="C")
    if (parameters[:, 6] <= 0).any():
        camera = int(parameters[:, 6].argmin())
        raise _row_of(path, header, ends[1] + 9 * camera + 6).error(
            f"the focal length of camera {camera} is not positive. Correct it."
        )

    ours_from_bal = np.array([1.0, -1.0, -1.0])
    rotations = ours_from_bal[:, None] * Rotation.from_rotvec(parameters[:, :3]).as_matrix()
    translations = ours_from_bal * parameters[:, 3:6]
    poses = np.tile(np.eye(4), (num_cameras, 1, 1))
    poses[:, :3, :3] = rotations.swapaxes(1, 2)
    poses[:, :3, 3] = -np.einsum("nji,nj->ni", rotations, translations)
    depth = np.einsum("oi,oi->o", rotations[frame, 2], points[point]) + translations[frame, 2]

    centred = observations[:, 2:] * ours_from_bal[:2]
    centres = np.ones((num_cameras, 2))
    np.maximum.at(centres, frame, np.ceil(abs(centred)))
    cameras = [
        Camera(2 * int(cx) + 1, 2 * int(cy) + 1, f, f, cx, cy, (k1, k2))
        for (cx, cy), (f, k1, k2) in zip(centres.tolist(), parameters[:, 6:].tolist(), strict=True)
    ]
    return BalProblem(cameras, poses, points, frame, point, centred + centres[frame], depth)


def _rows(path: Path, blocks: int | None = None) -> Iterator[Row]:
    for line, block in islice(read_blocks(path, limits.MAX_STREAMED_BYTES), blocks):
        yield from split_rows(block, path, line, single_column=True)


def _is_damaged_archive(path: Path) -> bool:
    if path.suffix.lower() != ".bz2" or not path.is_file():
        return False
    try:
        next(_rows(path, blocks=2), None)
    except SimSyncError:
        return True
    return False


def _read_counts(path: Path) -> tuple[Row, list[int]]:
    row = next(below_headings(_rows(path, blocks=2)), None)
    if row is None:
        raise SimSyncError(f"{path} holds no numbers. Check that this is a BAL file.")
    counts = row.numbers()
    if len(counts) != 3 or not all(count > 0 and count.is_integer() for count in counts):
        raise row.error(
            f"{shorten(row.text)} is not the number of cameras, points and observations. "
            "Check that this is a BAL file."
        )
    return row, [int(count) for count in counts]


def _read_numbers(path: Path, header: Row, expected: int) -> NDArray[np.float64]:
    """The numbers from the header on; it stops soon after there are more than expected."""
    parts, count = [], 0
    for line, block in read_blocks(path, limits.MAX_STREAMED_BYTES):
        numbers = _plain_numbers(block) if line >= header.line else None
        if numbers is None:
            rows = split_rows(block, path, line, single_column=True)
            lists = (row.numbers() for row in rows if row.line >= header.line)
            numbers = np.fromiter(chain.from_iterable(lists), np.float64)
        parts.append(numbers)
        count += len(numbers)
        if count > expected:
            break
    return np.concatenate(parts)


def _plain_numbers(block: str) -> NDArray[np.float64] | None:
    """The fast way through a block that holds nothing but finite numbers and white space."""
    try:
        numbers = np.array(block.split(), np.float64)
    except ValueError:
        return None
    return numbers if "_" not in block and np.isfinite(numbers).all() else None


def _blame_observation(path: Path, header: Row, last: int, *, surely: bool) -> None:
    """Refuse observation `last`, or an earlier line whose length shifts all that follows it."""
    rows = (row for row in _rows(path) if row.line > header.line)
    for index, row in enumerate(islice(rows, last + 1)):
        if len(row.fields) != 4 or (surely and index == last):
            raise row.error(
                f"{shorten(row.text.strip())} is not an observation: one of {header.fields[0]} "
                f"cameras, one of {header.fields[1]} points (both from 0), and two coordinates. "
                f"Correct it, or the counts on line {header.line}."
            )


def _row_of(path: Path, header: Row, position: int) -> Row:
    """The row that holds the number at `position`, counted from the header's first."""
    for row in _rows(path):
        position -= len(row.fields) if row.line >= header.line else 0
        if position < 0:
            return row
    return header
