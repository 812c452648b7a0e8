"""The peer: pycolmap's features, matching and global mapper, with their defaults and no depth.

It imports nothing of ours, so that a process which runs it pays for pycolmap alone.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def global_poses(
    images: Path, pinhole: Sequence[float] | None, video: bool, out: Path
) -> dict[str, NDArray[np.float64]]:
    """The largest model's [4, 4] camera-to-world poses, by the image's name.

    Args:
        pinhole: fx, fy, cx, cy of all images. With None, one focal length and k1 are estimated.
        video: match each frame with those near it, and not all pairs.
        out: a folder for the database and the models.
    """
    import zlib  # noqa: F401  (If pycolmap loads first, its own zlib corrupts the heap.)

    import pycolmap

    pycolmap.logging.minloglevel = 2
    pycolmap.set_random_seed(0)
    out.mkdir(parents=True, exist_ok=True)
    (database := out / "database.db").unlink(missing_ok=True)
    camera, options = {}, pycolmap.GlobalPipelineOptions()
    if pinhole is not None:
        fx, fy, cx, cy = pinhole
        camera = {"camera_model": "PINHOLE", "camera_params": f"{fx},{fy},{cx + 0.5},{cy + 0.5}"}
        options.mapper.bundle_adjustment.refine_focal_length = False
    pycolmap.extract_features(
        database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=camera
    )
    (pycolmap.match_sequential if video else pycolmap.match_exhaustive)(database)
    if pinhole is None:
        pycolmap.calibrate_view_graph(database)
    models = pycolmap.global_mapping(database, images, out, options).values()
    if not models:
        return {}
    largest = max(models, key=lambda model: model.num_reg_images())
    return {
        image.name: np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        for image in largest.images.values()
        if image.has_pose
    }
