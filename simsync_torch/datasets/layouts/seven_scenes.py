"""7-Scenes: `seq-NN/frame-000000.color.png`, with `.depth.png` and `.pose.txt` beside each.

Its Kinect was not calibrated: depth and poses are the depth sensor's, which has a longer lens
than the colour camera and sits beside it. Other data sets have taken over the names, but bring
their own intrinsics and registered depth.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_torch.datasets.layouts import folder
from simsync_torch.datasets.listing import Listing
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.calibration.intrinsics import INTRINSICS_FILES
from simsync_torch.io.calibration.values import Calibration
from simsync_torch.io.depth.registration import DepthSensor
from simsync_torch.io.formats.trajectory import Trajectory, read_pose_files
from simsync_torch.io.images import first_size
from simsync_torch.io.names import absolute, find_in, list_folder, parent_of

# The values of Brachmann et al., "On the limits of pseudo ground truth in visual camera
# re-localisation" (ICCV 2021), whose set-up of this data set is the usual one.
_SIZE = 640, 480
_COLOUR = Calibration("the 7-Scenes camera", 525.0, 525.0, 320.0, 240.0, size=_SIZE)
_COLOUR_FROM_DEPTH = np.eye(4)
_COLOUR_FROM_DEPTH[:3, :3] = Rotation.from_rotvec([0.008161, -0.007893, -0.002709]).as_matrix()
_COLOUR_FROM_DEPTH[:3, 3] = -0.025559, 0.000101, 0.002032
_SENSOR = DepthSensor(Camera(*_SIZE, 585.0, 585.0, 320.0, 240.0), _COLOUR_FROM_DEPTH)


def recognises(source: Path) -> bool:
    return bool(_sequences(source))


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List a sequence, or all sequences of a scene, which share their world."""
    sequences = _sequences(source)
    listing = folder.list_takes(source, sequences, _homes(source), own_depth, inverse)
    listing = replace(listing, reference=source)
    if not _is_kinect(source):
        return listing
    depth = listing.depth and replace(listing.depth, sensor=_SENSOR)
    return replace(listing, depth=depth, read_cameras=lambda: _COLOUR)


def holds_poses(path: Path) -> bool:
    return recognises(path)


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    files = [file for sequence in _sequences(path) for file in sorted(sequence.glob("*.pose.txt"))]
    trajectory = read_pose_files(files, path)
    if not _is_kinect(path):
        return trajectory
    return replace(trajectory, poses=trajectory.poses @ np.linalg.inv(_COLOUR_FROM_DEPTH))


def _sequences(source: Path) -> list[Path]:
    if not source.is_dir():
        return []
    inner = [path for path in list_folder(source)[1] if path.name.startswith("seq-")]
    return [
        path
        for path in inner or [source]
        if any(path.glob("frame-*.color.*")) and any(path.glob("frame-*.pose.txt"))
    ]


def _homes(source: Path) -> list[Path]:
    return [source, parent_of(source)] if absolute(source).name.startswith("seq-") else [source]


def _is_kinect(source: Path) -> bool:
    images = _sequences(source)[0].glob("frame-*.color.png")
    return first_size(images) == _SIZE and not find_in(_homes(source), INTRINSICS_FILES)
