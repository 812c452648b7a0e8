"""Stray Scanner: `rgb.mp4`, and for each frame a lidar map, its confidence and a pose."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_torch.datasets.depth_folder import list_numbered_depth
from simsync_torch.datasets.layouts import video
from simsync_torch.datasets.listing import Listing
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.intrinsics import read_intrinsics
from simsync_torch.io.calibration.values import Calibration, Intrinsics
from simsync_torch.io.formats.trajectory import Trajectory, to_poses
from simsync_torch.io.text import Row, Table, below_headings, named_columns, read_rows

_VIDEO, _ODOMETRY, _MATRIX = "rgb.mp4", "odometry.csv", "camera_matrix.csv"
_COLUMNS = ("timestamp", "frame", "x", "y", "z", "qx", "qy", "qz", "qw")
_INTRINSICS = ("fx", "fy", "cx", "cy")  # The next columns, in recent versions.
_POSE_ONLY = 7  # The columns before version 1.2.


def recognises(source: Path) -> bool:
    scan = _scan(source)
    return all((scan / name).is_file() for name in (_VIDEO, _ODOMETRY, _MATRIX))


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    scan = _scan(source)
    listing, rows = video.list_frames(scan / _VIDEO, False, False), _rows(scan / _ODOMETRY)
    assert listing.video is not None
    first = listing.video.hidden  # Rows and maps count the frames that were stored.
    frames = listing.frames[: max(0, len(rows) - first)]
    notices = list(listing.notices)
    if len(listing.frames) + first != len(rows):
        notices.append(
            f"{scan / _VIDEO} has {len(listing.frames)} frames and {_ODOMETRY} {len(rows)}. They "
            "are paired from the start."
        )
    rows = rows[first : first + len(frames)]
    if rows and len(rows[0].fields) > _POSE_ONLY:
        frames = [replace(f, timestamp=row.number(0)) for f, row in zip(frames, rows, strict=True)]

    def read_cameras() -> Intrinsics:
        if any(len(row.fields) < len(_COLUMNS + _INTRINSICS) for row in rows):
            return read_intrinsics(scan / _MATRIX)
        return {f.name: _camera(row) for f, row in zip(frames, rows, strict=True)}

    numbers = [f"{first + frame.index:06d}" for frame in frames]
    return replace(
        listing,
        frames=frames,
        depth=list_numbered_depth(scan, numbers) if own_depth else None,
        read_cameras=read_cameras,
        notices=notices,
        reference=scan / _ODOMETRY,
    )


def holds_poses(path: Path) -> bool:
    return path.name == _ODOMETRY and path.with_name(_MATRIX).is_file()


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    """The app has already turned ARKit's camera axes into ours."""
    rows = _rows(path)
    values = np.array([row.numbers(finite=False)[: len(_COLUMNS)] for row in rows])
    poses = to_poses(Table(path, values[:, -_POSE_ONLY:], np.array([row.line for row in rows])))
    is_timed = values.shape[1] > _POSE_ONLY
    return Trajectory(np.array([row.number(0) for row in rows]) if is_timed else None, poses)


def _scan(source: Path) -> Path:
    return source.parent if source.name == _VIDEO else source


def _rows(path: Path) -> list[Row]:
    """Rows differ in length, as the app leaves the last columns empty where it has no values."""
    rows = list(below_headings(read_rows(path)))
    if not rows:
        raise SimSyncError(f"{path} lists no frames. Export the scan again.")
    columns = named_columns(rows[0], _COLUMNS + _INTRINSICS) or named_columns(rows[0], _COLUMNS)
    if columns and len({len(row.fields) for row in rows}) == 1:
        rows = [replace(row, fields=tuple(row.fields[i] for i in columns)) for row in rows]
    width = _POSE_ONLY if len(rows[0].fields) == _POSE_ONLY else len(_COLUMNS)
    for number, row in enumerate(rows):
        if min(len(row.fields), len(_COLUMNS)) != width:
            raise row.error(f"this is not {', '.join(_COLUMNS[-width:])}. Export the scan again.")
        if width > _POSE_ONLY and row.number(1) != number:
            raise row.error(f"frame {number} should be here. Export the scan again.")
    return rows


def _camera(row: Row) -> Calibration:
    """Autofocus changes the intrinsics from frame to frame."""
    fx, fy, cx, cy = (row.number(len(_COLUMNS) + offset) for offset in range(4))
    return Calibration(str(row.path), fx, fy, cx, cy)
