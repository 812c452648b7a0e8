"""A sparse model in COLMAP's binary format.

COLMAP differs from us in three ways: its poses map world to camera, the centre of its first
pixel is (0.5, 0.5), and its identifiers start at 1.
"""

import os
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.camera import Camera
from simsync_torch.scene.sparse import SparseModel

HALF_PIXEL = 0.5

# COLMAP's model identifiers by the number of distortion coefficients, which are in OpenCV's order.
_MODELS = {0: 1, 4: 4, 8: 6}  # PINHOLE, OPENCV, FULL_OPENCV
_OPENCV_FISHEYE = 5

_KEYPOINT = np.dtype([("pixel", "<f8", 2), ("point", "<u8")])
_POINT = np.dtype(
    [
        ("id", "<u8"),
        ("position", "<f8", 3),
        ("colour", "u1", 3),
        ("error", "<f8"),
        ("track_length", "<u8"),
    ]
)


def write_colmap(folder: Path, model: SparseModel) -> None:
    """Write cameras.bin, images.bin and points3D.bin. Frame i gets the identifier i + 1."""
    camera_ids = {camera: i for i, camera in enumerate(dict.fromkeys(model.cameras), start=1)}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "cameras.bin").write_bytes(_cameras(camera_ids))
    (folder / "images.bin").write_bytes(_images(model, camera_ids))
    (folder / "points3D.bin").write_bytes(_points(model))


def _cameras(camera_ids: dict[Camera, int]) -> bytes:
    records = [struct.pack("<Q", len(camera_ids))]
    for camera, camera_id in camera_ids.items():
        used = camera.distortion
        size = min(size for size in _MODELS if size >= len(used))
        parameters = [camera.fx, camera.fy, camera.cx + HALF_PIXEL, camera.cy + HALF_PIXEL]
        parameters += [*used, *[0.0] * (size - len(used))]
        model = _OPENCV_FISHEYE if camera.fisheye else _MODELS[size]
        records.append(struct.pack("<IiQQ", camera_id, model, camera.width, camera.height))
        records.append(struct.pack(f"<{len(parameters)}d", *parameters))
    return b"".join(records)


def _images(model: SparseModel, camera_ids: dict[Camera, int]) -> bytes:
    camera_from_world = np.linalg.inv(model.poses)
    quaternions = np.roll(Rotation.from_matrix(camera_from_world[:, :3, :3]).as_quat(), 1, axis=1)
    keypoints = np.empty(len(model.frame), _KEYPOINT)
    keypoints["pixel"], keypoints["point"] = model.pixels + HALF_PIXEL, model.point + 1

    records = [struct.pack("<Q", len(model.names))]
    for i, seen in enumerate(model.observations_by_frame()):
        pose = (*quaternions[i], *camera_from_world[i, :3, 3])
        records.append(struct.pack("<I7dI", i + 1, *pose, camera_ids[model.cameras[i]]))
        records.append(os.fsencode(model.names[i]) + b"\0")
        records.append(struct.pack("<Q", len(seen)) + keypoints[seen].tobytes())
    return b"".join(records)


def _points(model: SparseModel) -> bytes:
    count = len(model.points)
    lengths = np.bincount(model.point, minlength=count)
    headers = np.empty(count, _POINT)
    headers["id"] = np.arange(1, count + 1)
    headers["position"], headers["colour"] = model.points, model.colours
    headers["error"] = np.bincount(model.point, model.reprojection_errors(), count) / lengths
    headers["track_length"] = lengths

    # A track names each observation by its image, and by its place in that image's list.
    entries = np.empty((len(model.frame), 2), "<u4")
    entries[:, 0] = model.frame + 1
    for seen in model.observations_by_frame():
        entries[seen, 1] = np.arange(len(seen))
    entries = entries[np.argsort(model.point, kind="stable")]

    # Each header is followed by its own track.
    sizes = np.column_stack([np.full(count, _POINT.itemsize), 8 * lengths])
    in_header = np.repeat(np.tile([True, False], count), sizes.ravel())
    body: NDArray[np.uint8] = np.empty(len(in_header), np.uint8)
    body[in_header], body[~in_header] = headers.view(np.uint8), entries.ravel().view(np.uint8)
    return struct.pack("<Q", count) + body.tobytes()
