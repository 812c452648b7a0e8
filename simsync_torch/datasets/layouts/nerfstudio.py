"""A `transforms.json` as Nerfstudio and Instant NGP read it, with the files that it names."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from simsync_torch.datasets.depth_folder import list_depth
from simsync_torch.datasets.layouts import folder
from simsync_torch.datasets.listing import DepthListing, Listing, name_frames
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.keys import from_document
from simsync_torch.io.calibration.values import Calibration, Intrinsics
from simsync_torch.io.documents import numbers_in, read_document
from simsync_torch.io.formats.nerfstudio import METRES_PER_DEPTH_UNIT, OPENCV_FROM_OPENGL
from simsync_torch.io.formats.trajectory import Trajectory, to_poses
from simsync_torch.io.images import IMAGE_SUFFIXES, first_size
from simsync_torch.io.names import exists, locate, natural_key, stem_times
from simsync_torch.io.orientation import Size
from simsync_torch.io.text import Table

_TRANSFORMS = "transforms.json"
_DEPTH_KEYS = ("depth_file_path", "depth_path")  # Nerfstudio's name first, then Instant NGP's.
_UNIT_KEYS = ("depth_unit_scale_factor", "integer_depth_scale")

Entry = dict[str, Any]


def recognises(source: Path) -> bool:
    if source.suffix.lower() == ".json" and source.is_file():
        return True
    return (source / _TRANSFORMS).is_file() and not folder.has_result_beside_images(source)


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List the frames in the order of their names, as the file has them in any."""
    path = source / _TRANSFORMS if source.is_dir() else source
    document, entries = _read(path)
    images = [_image(path.parent, entry["file_path"]) for entry in entries]
    frames, root = name_frames(images, stem_times(images))

    def named(*keys: str) -> list[Path | None]:
        names = (next((entry[key] for key in keys if entry.get(key)), None) for entry in entries)
        return [locate(path.parent, str(name)) if name else None for name in names]

    def read_cameras() -> Intrinsics:
        shared = {key: value for key, value in document.items() if key != "frames"}
        size = first_size(images)
        cameras = {
            frame.name: _camera(path, shared | entry, size)
            for frame, entry in zip(frames, entries, strict=True)
        }
        return cameras[frames[0].name] if len(set(cameras.values())) == 1 else cameras

    homes, maps, depth = [root, path.parent], named(*_DEPTH_KEYS), None
    if own_depth and any(maps):
        units = _units_per_metre(path, document)
        # Nerfstudio scales arrays as it scales images.
        in_arrays = any(file and file.suffix == ".npy" for file in maps)
        depth = DepthListing(maps, f"no depth map in {path}", units, units if in_arrays else 1.0)
    elif own_depth and (beside := folder.find_depth_folder(homes, inverse)):
        depth = list_depth(beside, frames)
    masks = named("mask_path")
    return Listing(frames, root, homes, depth, read_cameras, reference=path, masks=masks)


def holds_poses(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    _, entries = _read(path)
    matrices = [numbers_in(path, entry, "transform_matrix", -1, 4)[:3] for entry in entries]
    if any(matrix.shape != (3, 4) for matrix in matrices):
        raise SimSyncError(f"{path}: a transform_matrix is not 4x4. Correct or export it again.")
    table = Table(path, np.reshape(matrices, (-1, 12)), np.arange(len(entries)), "frame")
    listed = [str(_image(path.parent, entry["file_path"])) for entry in entries]
    return Trajectory(None, to_poses(table) @ OPENCV_FROM_OPENGL, listed)


def _read(path: Path) -> tuple[Entry, list[Entry]]:
    document = read_document(path)
    entries = document.get("frames")
    if not (
        isinstance(entries, list)
        and entries
        and all(isinstance(e, dict) and isinstance(e.get("file_path"), str) for e in entries)
    ):
        raise SimSyncError(
            f"{path} is not a transforms.json, which lists frames that each have a file_path. "
            "Check that this is the right file."
        )

    def order(entry: Entry) -> list[object]:
        parts = PurePosixPath(entry["file_path"].replace("\\", "/")).parts
        return [natural_key(PurePosixPath(part)) for part in parts]

    return document, sorted(entries, key=order)


def _image(home: Path, name: str) -> Path:
    """NeRF's synthetic scenes leave out the suffix."""
    if name.lower().endswith(IMAGE_SUFFIXES):
        return locate(home, name)
    paths = (locate(home, name + suffix) for suffix in (".png", ".jpg"))
    return next(filter(exists, paths), home / name)


def _camera(path: Path, fields: Entry, size: Size | None) -> Calibration:
    if "fl_x" not in fields and "camera_angle_x" in fields and size is not None:
        angle = float(numbers_in(path, fields, "camera_angle_x"))
        focal = size[0] / 2 / math.tan(angle / 2) if 0 < angle < math.pi else math.nan
        return Calibration(str(path), focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2)
    camera = from_document(str(path), fields)
    assert isinstance(camera, Calibration)
    return replace(camera, ignores_orientation=True)


def _units_per_metre(path: Path, document: Entry) -> float:
    key = next((key for key in _UNIT_KEYS if key in document), None)
    metres = float(numbers_in(path, document, key)) if key else METRES_PER_DEPTH_UNIT
    if not 0 < metres < math.inf:
        raise SimSyncError(f"{path}: {key} is {metres:g}. Give the metres in one unit of depth.")
    return 1 / metres
