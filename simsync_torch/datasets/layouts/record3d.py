"""Record3D's "EXR + JPG sequence": `rgb/N.jpg`, `depth/N.exr` and `metadata.json`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_torch.datasets.depth_folder import list_numbered_depth
from simsync_torch.datasets.layouts.folder import list_images
from simsync_torch.datasets.listing import Listing, name_frames
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import Calibration, Intrinsics, from_numbers
from simsync_torch.io.decoding import read_text
from simsync_torch.io.documents import numbers_in, read_document
from simsync_torch.io.formats.nerfstudio import OPENCV_FROM_OPENGL
from simsync_torch.io.formats.trajectory import Trajectory, to_poses
from simsync_torch.io.names import absolute, parent_of
from simsync_torch.io.text import Table

_METADATA = "metadata.json"
_TIMES, _CAMERAS = "frameTimestamps", "perFrameIntrinsicCoeffs"  # Older exports have neither.


def recognises(source: Path) -> bool:
    scan = _scan(source)
    return (scan / "rgb").is_dir() and _has_keys(scan / _METADATA, "K", "w", "h", "fps")


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    scan = _scan(source)
    path, images = scan / _METADATA, list_images(scan / "rgb")
    metadata = read_document(path)
    if unnumbered := [image for image in images if not image.stem.isdecimal()]:
        raise SimSyncError(f"{unnumbered[0]} is not named by a frame's number. Move it away.")
    numbers = [int(image.stem) for image in images]

    def of_each(key: str, *shape: int) -> list[list[float]]:
        values = numbers_in(path, metadata, key, -1, *shape)
        if max(numbers) >= len(values):
            raise SimSyncError(f"{path}: {key} has nothing for {images[-1]}. Export it again.")
        return list(values[numbers].tolist())

    def read_cameras() -> Intrinsics:
        size = int(numbers_in(path, metadata, "w")), int(numbers_in(path, metadata, "h"))
        if not metadata.get(_CAMERAS):
            by_columns = numbers_in(path, metadata, "K", 3, 3)
            return replace(from_numbers(str(path), by_columns.T.ravel().tolist()), size=size)
        return {
            image.name: Calibration(str(path), fx, fy, cx, cy, size=size)
            for image, (fx, fy, cx, cy) in zip(images, of_each(_CAMERAS, 4), strict=True)
        }

    if metadata.get(_TIMES):
        times = [time for (time,) in of_each(_TIMES, 1)]
    else:
        rate = float(numbers_in(path, metadata, "fps"))
        times = [number / rate if rate > 0 else number for number in numbers]
    frames, root = name_frames(images, times)
    depth = list_numbered_depth(scan, [image.stem for image in images]) if own_depth else None
    reference = path if metadata.get("poses") else None
    return Listing(frames, root, [scan / "rgb", scan], depth, read_cameras, reference=reference)


def holds_poses(path: Path) -> bool:
    return path.suffix.lower() == ".json" and _has_keys(path, "poses", "K")


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    """Each is qx qy qz qw tx ty tz, for a camera with OpenGL's axes."""
    values = np.roll(numbers_in(path, read_document(path), "poses", -1, 7), 3, axis=1)
    numbers = np.arange(len(values))
    poses = to_poses(Table(path, values, numbers, "frame")) @ OPENCV_FROM_OPENGL
    return Trajectory(None, poses, list(map(str, numbers)))


def _scan(source: Path) -> Path:
    return parent_of(source) if absolute(source).name == "rgb" else source


def _has_keys(path: Path, *keys: str) -> bool:
    """Many programs write a metadata.json. A damaged one of Record3D's is still Record3D's."""
    try:
        text = read_text(path)
    except SimSyncError:
        return False
    return all(re.search(rf"""["']{key}["']\s*:""", text) for key in keys)
