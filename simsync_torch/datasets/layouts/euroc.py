"""EuRoC MAV's ASL layout: a folder for each sensor, with `data.csv` and `sensor.yaml`.

Times are nanoseconds, and the reference is the pose of the vehicle's body, not of a camera.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.datasets.layouts.tum import read_index
from simsync_torch.datasets.listing import Listing, name_frames
from simsync_torch.io.calibration.intrinsics import read_intrinsics
from simsync_torch.io.documents import numbers_in, read_document
from simsync_torch.io.formats.trajectory import Trajectory, read_trajectory, to_poses
from simsync_torch.io.names import absolute, parent_of
from simsync_torch.io.text import Table

_CAMERA = re.compile(r"cam\d")
_REFERENCES = ("state_groundtruth_estimate0", "vicon0")
_COLUMNS = 0, 1, 2, 3, 5, 6, 7, 4  # The quaternion's w comes first.


def recognises(source: Path) -> bool:
    return _camera_folder(source) is not None


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List the frames of `cam0`, or of the camera whose folder is given."""
    camera = _camera_folder(source)
    assert camera is not None
    rig, sensor = parent_of(camera), camera / "sensor.yaml"
    _, times, paths = read_index(camera / "data.csv", camera / "data", nanoseconds=True)
    frames, root = name_frames(paths, times, rig)
    listing = Listing(frames, root, [camera, rig])
    if not sensor.is_file():  # Nor is it then known where on the body the camera sits.
        return listing
    references = (rig / name / "data.csv" for name in _REFERENCES)
    reference = next((path for path in references if path.is_file()), None)
    return replace(listing, read_cameras=lambda: read_intrinsics(sensor), reference=reference)


def holds_poses(path: Path) -> bool:
    tracker = absolute(path).parent
    return tracker.name in _REFERENCES and (tracker.parent / "cam0/sensor.yaml").is_file()


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    tracker, camera = absolute(path).parent, names[0].split("/")[0]
    camera = camera if _CAMERA.fullmatch(camera) else "cam0"
    tracked_from_camera = _body_from_sensor(tracker.parent / camera / "sensor.yaml")
    if (tracker / "sensor.yaml").is_file():
        body_from_tracked = _body_from_sensor(tracker / "sensor.yaml")
        tracked_from_camera = np.linalg.inv(body_from_tracked) @ tracked_from_camera
    tracked = read_trajectory(path, nanoseconds=True, columns=_COLUMNS)
    return replace(tracked, poses=tracked.poses @ tracked_from_camera)


def _camera_folder(source: Path) -> Path | None:
    here = parent_of(source) if absolute(source).name == "data" else source
    own = [here] if _CAMERA.fullmatch(absolute(here).name) else []
    folders = (*own, source / "cam0", source / "mav0/cam0")
    return next((folder for folder in folders if (folder / "data.csv").is_file()), None)


def _body_from_sensor(path: Path) -> NDArray[np.float64]:
    values = numbers_in(path, read_document(path), "T_BS", 16)
    return np.asarray(to_poses(Table(path, values[None], np.ones(1, np.int64), "pose"))[0])
