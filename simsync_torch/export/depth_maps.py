"""Each solved frame's depth in the poses' unit, as depth-supervised trainers read it."""

from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from simsync_torch.export import folder
from simsync_torch.export.images import Placed
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.nerfstudio import METRES_PER_DEPTH_UNIT
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import Reconstruction

_LARGEST = 65534  # Many readers take 65535 for a hole.
_SMALLEST = 100  # Below this, rounding costs more than 0.5%.


def save_depth_maps(
    reconstruction: Reconstruction, placed: Placed, stage: Path, progress: Progress
) -> list[str]:
    """Save z in thousandths, pixel for pixel with the model's images and with 0 for holes.

    Returns:
        The files relative to `stage`.
    """
    solved, files = np.flatnonzero(reconstruction.solved).tolist(), []
    names = [PurePosixPath(name) for name in placed.model.names]
    stems = [str(name.with_suffix("")) for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = list(map(str, names))
    model = placed.model
    z, observations = model.points_in_cameras()[:, 2], model.observations_by_frame()
    for position, index in enumerate(progress(solved, "Saving depth", len(solved))):
        camera, seen = reconstruction.frames[index].camera, observations[position]
        assert camera is not None
        if (depth := reconstruction.depth_map(index)) is None:
            depth = _sparse_map(model.cameras[position], model.pixels[seen], z[seen])
        else:
            depth = np.nan_to_num(placed.like_image(position, camera, depth))
        files.append(
            _save(stage, f"{folder.DEPTH}/{stems[position]}", depth / METRES_PER_DEPTH_UNIT)
        )
    return files


def _sparse_map(
    camera: Camera, pixels: NDArray[np.float64], z: NDArray[np.float64]
) -> NDArray[np.float32]:
    """The depth of the model's points, for a result that has no other."""
    depth = np.zeros((camera.height, camera.width), np.float32)
    columns, rows = np.rint(pixels).astype(int).clip(0, [camera.width - 1, camera.height - 1]).T
    depth[rows, columns] = z.clip(min=0)
    return depth


def _save(stage: Path, stem: str, values: NDArray[np.float32]) -> str:
    """As a 16-bit PNG, unless that would cut off far values or round near ones coarsely."""
    (stage / stem).parent.mkdir(parents=True, exist_ok=True)
    known = values[values > 0]
    if known.size and (known.max() > _LARGEST or np.quantile(known, 0.01) < _SMALLEST):
        np.save(stage / f"{stem}.npy", values.astype(np.float32))
        return f"{stem}.npy"
    Image.fromarray(np.rint(values).astype(np.uint16)).save(stage / f"{stem}.png")
    return f"{stem}.png"
