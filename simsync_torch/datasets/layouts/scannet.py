"""ScanNet as SensReader exports it: `color/`, `depth/`, `intrinsic/`, and a file for each pose.

Depth comes in the colour camera's frame, but at a size and with intrinsics of its own.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_torch.datasets.layouts import folder
from simsync_torch.datasets.listing import DepthListing, Listing
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.calibration.fit import is_centred
from simsync_torch.io.calibration.intrinsics import read_intrinsics
from simsync_torch.io.calibration.values import Calibration
from simsync_torch.io.depth.registration import DepthSensor
from simsync_torch.io.formats.trajectory import Trajectory, read_pose_files
from simsync_torch.io.images import first_size
from simsync_torch.io.names import absolute, list_folder, parent_of

_COLOUR_SIZE = 1296, 968
_SAME_VIEW_PX = 1.0  # In the depth map. A smaller difference is not worth resampling for.


def recognises(source: Path) -> bool:
    return _scene(source) is not None


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    scene = _scene(source)
    assert scene is not None
    listing = folder.list_frames(scene / "color", own_depth, inverse)
    size = first_size(frame.path for frame in listing.frames)

    def read_camera() -> Calibration:
        c = _calibration(scene, "color")
        if size is None or is_centred(c, size) or not is_centred(c, _COLOUR_SIZE):
            return c
        # The exporter resizes images, to any shape, and leaves the intrinsics as they are.
        seen = Camera(*_COLOUR_SIZE, c.fx, c.fy, c.cx, c.cy).resized(*size)
        return replace(c, fx=seen.fx, fy=seen.fy, cx=seen.cx, cy=seen.cy, size=size)

    if (depth := listing.depth) and size and _intrinsics_file(scene, "depth"):
        c = read_camera()
        depth = _with_sensor(
            depth, _calibration(scene, "depth"), Camera(*size, c.fx, c.fy, c.cx, c.cy)
        )
    return replace(listing, depth=depth, read_cameras=read_camera, reference=scene / "pose")


def holds_poses(path: Path) -> bool:
    """A folder of nothing but text files, each named after its image."""
    files, folders = list_folder(path) if path.is_dir() else ([], [])
    is_numbered = all(file.suffix == ".txt" and re.search(r"\d", file.stem) for file in files)
    return len(files) > 1 and is_numbered and not folders and not (path / "images.txt").exists()


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    return read_pose_files(list_folder(path)[0], path)


def _scene(source: Path) -> Path | None:
    here = parent_of(source) if absolute(source).name == "color" else source
    scenes = (scene for scene in (here, here / "frames") if (scene / "color").is_dir())
    return next((scene for scene in scenes if _intrinsics_file(scene, "color")), None)


def _intrinsics_file(scene: Path, sensor: str) -> Path | None:
    names = f"intrinsic/intrinsic_{sensor}.txt", f"intrinsics_{sensor}.txt"  # As in frames_25k.
    return next((scene / name for name in names if (scene / name).is_file()), None)


def _calibration(scene: Path, sensor: str) -> Calibration:
    calibration = read_intrinsics(str(_intrinsics_file(scene, sensor)))
    assert isinstance(calibration, Calibration)
    return calibration


def _with_sensor(depth: DepthListing, c: Calibration, colour: Camera) -> DepthListing:
    size = first_size(depth.paths)
    if size is None or not is_centred(c, size):
        return depth
    sensor = Camera(*size, c.fx, c.fy, c.cx, c.cy)
    corners = np.array([[0, 0, 1], [*size, 1]]).T
    moved = colour.resized(*size).matrix @ np.linalg.solve(sensor.matrix, corners) - corners
    if abs(moved).max() <= _SAME_VIEW_PX:
        return depth
    return replace(depth, sensor=DepthSensor(sensor, np.eye(4)))
