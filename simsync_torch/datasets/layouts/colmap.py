"""A COLMAP project: `images/` beside a sparse model, whose poses are the reference."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_torch.datasets.layouts import folder
from simsync_torch.datasets.listing import Listing
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.io.calibration.colmap import read_colmap_cameras
from simsync_torch.io.calibration.values import Intrinsics
from simsync_torch.io.formats.colmap_images import is_image_list, read_images
from simsync_torch.io.formats.trajectory import Trajectory, to_poses
from simsync_torch.io.names import match_names
from simsync_torch.io.text import Table

# The mapper's place for the model, the undistorter's, Nerfstudio's, and ETH3D's for its photos.
_MODELS = ("sparse/0", "sparse", "colmap/sparse/0", "dslr_calibration_undistorted")


def recognises(source: Path) -> bool:
    return (
        (source / "images").is_dir()
        and _image_list(source, _MODELS) is not None
        and not folder.has_result_beside_images(source)
    )


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    """List all images, whether COLMAP registered them or not."""
    listing, images = folder.list_frames(source, own_depth, inverse), _image_list(source, _MODELS)
    assert images is not None

    def read_cameras() -> Intrinsics | None:
        names = [frame.name for frame in listing.frames]
        listed = [image.name for image in read_images(images)]
        pairs = match_names(names, listed)
        if absent := sorted(set(range(len(listed))) - set(pairs.values())):
            _warn(
                f"{len(absent)} of the images in {images} are missing from {listing.image_root}, "
                f"such as {listed[absent[0]]}."
            )
        cameras = read_colmap_cameras(images.with_stem("cameras"))
        if not isinstance(cameras, dict):
            return cameras
        if len(pairs) < len(names):
            _warn(
                f"The model at {images.parent} has cameras for {len(pairs)} of {len(names)} "
                "images, so they are not used. To use those images alone, give it as `intrinsics`."
            )
            return None
        return {names[ours]: cameras[listed[theirs]] for ours, theirs in pairs.items()}

    return replace(listing, read_cameras=read_cameras, reference=images)


def holds_poses(path: Path) -> bool:
    if path.is_dir():
        return _image_list(path, ("", "0")) is not None
    return path.suffix.lower() in (".txt", ".bin") and is_image_list(path)


def read_poses(path: Path, names: Sequence[str]) -> Trajectory:
    path = _image_list(path, ("", "0")) or path
    if not (images := read_images(path)):
        raise SimSyncError(f"{path} lists no images. Give a model in which some are registered.")
    values = np.array([image.pose for image in images])[:, [4, 5, 6, 1, 2, 3, 0]]
    lines = np.array([image.line for image in images])
    table = Table(path, values, lines, "image" if path.suffix.lower() == ".bin" else "line")
    table.require(
        np.asarray(np.isfinite(values).all(axis=1)), "the pose is not finite. Correct it."
    )
    camera_from_world = to_poses(table)
    poses = np.asarray(np.linalg.inv(camera_from_world), np.float64)
    return Trajectory(None, poses, [image.name for image in images])


def _image_list(project: Path, models: Sequence[str]) -> Path | None:
    lists = (project / model / f"images.{form}" for model in models for form in ("bin", "txt"))
    return next((path for path in lists if path.is_file() and is_image_list(path)), None)


def _warn(message: str) -> None:
    warnings.warn(message, SimSyncWarning, stacklevel=3)
