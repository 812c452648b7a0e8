"""KITTI odometry: `sequences/NN` with a folder for each of four cameras, and `poses/NN.txt`.

The reference is for camera 0, with a line for each frame's number.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.datasets.layouts.folder import list_images
from simsync_torch.datasets.listing import Listing, name_frames
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import Calibration, from_numbers
from simsync_torch.io.formats.trajectory import Trajectory, read_trajectory
from simsync_torch.io.names import absolute, parent_of, stem_times
from simsync_torch.io.text import below_headings, read_rows

_CAMERAS = ("image_2", "image_0", "image_3", "image_1")  # Left before right, colour before grey.


def recognises(source: Path) -> bool:
    camera = _camera_folder(source)
    return camera is not None and any(
        (parent_of(camera) / name).is_file() for name in ("calib.txt", "times.txt")
    )


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List the left camera's frames, or those of the camera whose folder is given."""
    camera = _camera_folder(source)
    assert camera is not None
    sequence, paths = parent_of(camera), list_images(camera)
    frames, root = name_frames(paths, _times(sequence / "times.txt", paths), sequence)
    calibration, number = sequence / "calib.txt", absolute(camera).name[-1]

    def read_camera() -> Calibration | None:
        if not calibration.is_file():
            return None
        matrix = _projection(calibration, number)[:, :3]
        return from_numbers(f"P{number} in {calibration}", matrix.ravel().tolist())

    reference = parent_of(parent_of(sequence)) / "poses" / f"{absolute(sequence).name}.txt"
    return Listing(frames, root, [camera, sequence], None, read_camera, reference=reference)


def holds_poses(path: Path) -> bool:
    return path.is_file() and _calibration_of(path) is not None


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    trajectory, calibration = read_trajectory(path), _calibration_of(path)
    camera = re.match(r"image_([0-3])/\d+\.", names[0])
    if camera is None or calibration is None or trajectory.timestamps is not None:
        return trajectory
    projection, first_from_camera = _projection(calibration, camera[1]), np.eye(4)
    first_from_camera[:3, 3] = -np.linalg.lstsq(projection[:, :3], projection[:, 3])[0]
    numbers = [f"{number:06d}" for number in range(len(trajectory.poses))]
    return Trajectory(None, trajectory.poses @ first_from_camera, numbers)


def _camera_folder(source: Path) -> Path | None:
    own = [source] if absolute(source).name in _CAMERAS else []
    return next((f for f in (*own, *(source / name for name in _CAMERAS)) if f.is_dir()), None)


def _calibration_of(poses: Path) -> Path | None:
    folder = absolute(poses).parent
    files = [folder.parent / "sequences" / poses.stem / "calib.txt"]
    if poses.name == "poses.txt":  # Where SemanticKITTI has them.
        files.append(folder / "calib.txt")
    return next((file for file in files if file.is_file()), None)


def _projection(path: Path, number: str) -> NDArray[np.float64]:
    """K [I | t], [3, 4], where t leads from camera 0 to this one."""
    for row in read_rows(path):
        if row.fields[0].rstrip(":") == f"P{number}":
            if len(row.fields) != 13:
                raise row.error(f"P{number} needs 12 numbers. Download the calibration again.")
            return np.reshape([row.number(column) for column in range(1, 13)], (3, 4))
    raise SimSyncError(f"{path} has no line P{number}. Download the calibration again.")


def _times(path: Path, images: list[Path]) -> list[float] | None:
    numbers = stem_times(images)
    if numbers is None or not path.is_file():
        return numbers
    times = []
    for row in below_headings(read_rows(path, single_column=True)):
        if len(row.fields) != 1:
            raise row.error("this is not one time in seconds. Correct the line.")
        times.append(row.number(0))
    if max(numbers) >= len(times):
        raise SimSyncError(
            f"{path} has {len(times)} times, and none for {images[-1].name}. Download it again."
        )
    return [times[int(number)] for number in numbers]
