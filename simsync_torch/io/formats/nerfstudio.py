"""Cameras as Nerfstudio's transforms.json."""

import json
from collections.abc import Sequence
from pathlib import Path, PurePath

import numpy as np

from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.colmap import HALF_PIXEL
from simsync_torch.scene.sparse import SparseModel

# OpenGL's camera has y up and z backwards. The world stays as it is, and with it the cloud.
OPENCV_FROM_OPENGL = np.diag([1.0, -1.0, -1.0, 1.0])
METRES_PER_DEPTH_UNIT = 1e-3  # What Nerfstudio multiplies depth files by, unless told otherwise.

# Nerfstudio's k4 multiplies r⁸, while OpenCV's begins a denominator: only these five carry over.
COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3")
FISHEYE_COEFFICIENTS = ("k1", "k2", "k3", "k4")


def write_transforms(
    path: Path,
    model: SparseModel,
    image_folder: PurePath,
    cloud: str,
    depth_files: Sequence[str] = (),
    mask_files: Sequence[str] = (),
) -> None:
    """Write the model's cameras. The other paths are relative to the file's folder."""
    shared = len(set(model.cameras)) == 1
    frames = [
        {
            "file_path": (image_folder / name).as_posix(),
            "transform_matrix": (pose @ OPENCV_FROM_OPENGL).tolist(),
            **({} if shared else _intrinsics(camera)),
        }
        for name, camera, pose in zip(model.names, model.cameras, model.poses, strict=True)
    ]
    for key, files in ("depth_file_path", depth_files), ("mask_path", mask_files):
        for frame, file in zip(frames, files, strict=False):
            frame[key] = file
    document = {
        "camera_model": "OPENCV_FISHEYE" if model.cameras[0].fisheye else "OPENCV",
        **(_intrinsics(model.cameras[0]) if shared else {}),
        "ply_file_path": cloud,
        **({"depth_unit_scale_factor": METRES_PER_DEPTH_UNIT} if depth_files else {}),
        "frames": frames,
    }
    path.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="ascii")


def _intrinsics(camera: Camera) -> dict[str, float]:
    names = FISHEYE_COEFFICIENTS if camera.fisheye else COEFFICIENTS
    return {
        "w": int(camera.width),
        "h": int(camera.height),
        "fl_x": float(camera.fx),
        "fl_y": float(camera.fy),
        "cx": float(camera.cx + HALF_PIXEL),
        "cy": float(camera.cy + HALF_PIXEL),
        **dict.fromkeys(names[:4], 0.0),
        **dict(zip(names, map(float, camera.distortion), strict=False)),
    }
