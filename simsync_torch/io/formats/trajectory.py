"""Trajectories: read as TUM, KITTI, 4x4 matrices or BAL, and written as TUM."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.io.formats.bal import is_bal, read_bal
from simsync_torch.io.names import to_seconds
from simsync_torch.io.text import TIME_COLUMN, Table, below_headings, read_rows, read_table

_TOLERANCE = 0.02  # Of a rotation printed with two or three decimals.
_TUM_COLUMNS = (
    TIME_COLUMN,
    *(rf"(t|p|pos|position|trans|translation)?([_.].*)?{axis}" for axis in "xyz"),
    *(rf"(q|quat|quaternion|orientation|rot|rotation|r)([_.].*)?{axis}" for axis in "xyzw"),
)


@dataclass(frozen=True)
class Trajectory:
    """Camera-to-world `poses` [N, 4, 4], with the `timestamps` or images' `names` in the file."""

    timestamps: NDArray[np.float64] | None
    poses: NDArray[np.float64]
    names: Sequence[str] | None = None


def read_trajectory(
    path: str | Path, *, nanoseconds: bool = False, columns: Sequence[int] = ()
) -> Trajectory:
    """Read camera-to-world poses. The number of columns tells the format.

    8 are TUM's `time tx ty tz qx qy qz qw`, in another order if a header says so. 12 (KITTI) or
    16 are a matrix, and 13 or 17 a time and a matrix. 4 are matrices one below the other.
    Times are returned in seconds; Unix times in `nanoseconds` are recognised without being told.

    Args:
        columns: where TUM's eight are, if no header says.
    """
    path = Path(path)
    if is_bal(path):
        return Trajectory(None, read_bal(path).poses)
    # Where no column is named as a time, the first is one: an index, say.
    table = read_table(path, _TUM_COLUMNS, ("[a-z].*", *_TUM_COLUMNS[1:]), unnamed=columns)
    if table.values.shape[1] == 4:
        table = _stack_matrices(table)
    width = table.values.shape[1]
    if width not in (8, 12, 13, 16, 17):
        raise SimSyncError(
            f"{path}, line {table.lines[0]}: {width} numbers are not a pose. Write 8 (TUM: time "
            "tx ty tz qx qy qz qw), 12 (KITTI) or 16 (a 4x4 matrix) on each line."
        )
    timed = width in (8, 13, 17)
    finite = np.asarray(np.isfinite(table.values).all(axis=1))
    if not timed or not finite.any():
        table.require(finite, "the pose is not finite. Correct it.")
    if not finite.all():
        line = table.lines[finite.argmin()]
        message = f"{path}: poses that are not finite are left out, the first on line {line}."
        warnings.warn(message, SimSyncWarning, stacklevel=2)
    poses = Table(path, table.values[finite, int(timed) :], table.lines[finite])
    times = table.values[finite, 0]
    if nanoseconds or to_seconds(times[0]) != times[0]:
        times = times / 1e9
    return Trajectory(times if timed else None, to_poses(poses))


def to_poses(table: Table) -> NDArray[np.float64]:
    """Rows of tx ty tz qx qy qz qw, or of a matrix, as [N, 4, 4]; NaN where one is not finite."""
    finite = np.asarray(np.isfinite(table.values).all(axis=1))
    poses = np.full((len(finite), 4, 4), np.nan)
    if finite.any():
        convert = _from_quaternions if table.values.shape[1] == 7 else _from_matrices
        poses[finite] = convert(
            replace(table, values=table.values[finite], lines=table.lines[finite])
        )
    return poses


def read_pose_files(files: Sequence[Path], folder: Path) -> Trajectory:
    """One matrix from each file, named as the file is in `folder`; NaN if it is not finite."""
    poses = []
    for file in files:
        rows = list(read_rows(file))
        if any("#IN" in row.text for row in rows):  # Not finite, as Microsoft's C prints them.
            values = [np.nan] * 16
        else:
            values = [value for row in below_headings(rows) for value in row.numbers(finite=False)]
        if len(values) not in (12, 16):
            raise SimSyncError(
                f"{file} holds {len(values)} numbers, not a pose. Write one 4x4 matrix in it."
            )
        poses.append(to_poses(Table(file, np.array([values]), np.array([rows[0].line]))))
    names = [file.relative_to(folder).as_posix() for file in files]
    return Trajectory(None, np.concatenate(poses), names)


def write_trajectory(path: str | Path, timestamps: ArrayLike, poses: ArrayLike) -> None:
    """Write camera-to-world poses [N, 4, 4] in TUM format, with times to the microsecond."""
    from scipy.spatial.transform import Rotation

    matrices = np.asarray(poses, np.float64).reshape(-1, 4, 4)
    quaternions = Rotation.from_matrix(matrices[:, :3, :3]).as_quat(canonical=True)
    values = np.hstack([matrices[:, :3, 3], quaternions]) + 0.0  # Adding zero removes "-0".
    lines = [
        f"{time:.6f} " + " ".join(f"{value:.10g}" for value in row) + "\n"
        for time, row in zip(np.asarray(timestamps, np.float64), values, strict=True)
    ]
    Path(path).write_text("".join(lines), encoding="ascii", newline="\n")


def associate(
    times: ArrayLike, reference_times: ArrayLike, max_difference: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair each time with the nearest reference time, if that is within `max_difference`.

    Neither list need be sorted, and a reference may serve more than once.

    Returns:
        Indices into `times`, ascending, and the matching indices into `reference_times`.
    """
    ours, theirs = np.asarray(times, np.float64), np.asarray(reference_times, np.float64)
    if not len(theirs):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    order = np.argsort(theirs, kind="stable")
    position = np.searchsorted(theirs[order], ours)
    before = order[np.maximum(position - 1, 0)]
    after = order[np.minimum(position, len(order) - 1)]
    nearest = np.where(abs(theirs[before] - ours) <= abs(theirs[after] - ours), before, after)
    paired = np.flatnonzero(abs(theirs[nearest] - ours) <= max_difference)
    return paired, nearest[paired]


def _stack_matrices(table: Table) -> Table:
    values = table.values
    height = 4 if len(values) > 3 and np.allclose(values[3::4, 3], 1) else 3
    if len(values) % height:
        raise SimSyncError(
            f"{table.path}, line {table.lines[-1]}: the file ends inside a {height}x4 matrix. "
            "Complete the last pose. (Positions without rotations are not poses.)"
        )
    return Table(table.path, values.reshape(-1, 4 * height), table.lines[::height])


def _from_quaternions(table: Table) -> NDArray[np.float64]:
    from scipy.spatial.transform import Rotation

    values = table.values
    table.require(
        abs(np.linalg.norm(values[:, 3:], axis=1) - 1) <= _TOLERANCE,
        "the quaternion does not have length 1. In TUM format the order is: time tx ty tz qx qy "
        "qz qw.",
    )
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    poses[:, :3, :3] = Rotation.from_quat(values[:, 3:]).as_matrix()
    poses[:, :3, 3] = values[:, :3]
    return poses


def _from_matrices(table: Table) -> NDArray[np.float64]:
    matrices = table.values.reshape(len(table.values), -1, 4)
    if matrices.shape[1] == 4:
        if not matrices[:, :3, 3].any() and matrices[:, 3, :3].any():
            matrices = matrices.swapaxes(1, 2)  # Column by column, as OpenGL and MATLAB store them.
        table.require(
            abs(matrices[:, 3] - [0, 0, 0, 1]).max(axis=1) <= 1e-4,
            "the matrix's last row is not 0 0 0 1. Write each pose row by row.",
        )
    rotations = matrices[:, :3, :3]
    u, singular_values, vt = np.linalg.svd(rotations)
    table.require(
        (abs(singular_values - 1).max(axis=1) <= _TOLERANCE) & (np.linalg.det(rotations) > 0),
        "the matrix does not hold a rotation. Write each pose as [R | t], row by row.",
    )
    poses = np.tile(np.eye(4), (len(matrices), 1, 1))
    poses[:, :3, :3] = u @ vt
    poses[:, :3, 3] = matrices[:, :3, 3]
    return poses
