"""Each solved frame's depth in the poses' unit, as depth-supervised trainers read it."""

from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from simsync_torch.export import folder
from simsync_torch.export.images import Placed
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.depth.maps import read_map
from simsync_torch.io.depth.saved import Pixels, SavedDepth
from simsync_torch.io.formats.nerfstudio import METRES_PER_DEPTH_UNIT
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import Reconstruction

_LARGEST = 65534  # Many readers take 65535 for a hole.
_SMALLEST = 100  # Below this, rounding costs more than 0.5%.


def save_depth_maps(
    reconstruction: Reconstruction, placed: Placed, stage: Path, progress: Progress
) -> list[str]:
    """Save z in thousandths, pixel for pixel with the model's images and with 0 for holes.

    All maps are 16-bit PNGs, or all are float arrays if any one needs that.

    Returns:
        The files relative to `stage`.
    """
    solved = np.flatnonzero(reconstruction.solved).tolist()
    names = [PurePosixPath(name) for name in placed.model.names]
    stems = [str(name.with_suffix("")) for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = list(map(str, names))
    # Brush takes any file of an image's name for that image, in whichever subfolder it lies.
    clash = {f"{stem}.png".casefold() for stem in stems} & {str(n).casefold() for n in names}
    suffix = ".depth.png" if clash else ".png"
    model, home = placed.model, stage / folder.DEPTH
    z, observations = model.points_in_cameras()[:, 2], model.observations_by_frame()
    for position, index in enumerate(progress(solved, "Saving depth", len(solved))):
        camera, seen = reconstruction.frames[index].camera, observations[position]
        assert camera is not None
        if (depth := reconstruction.depth_map(index)) is None:
            depth = _sparse_map(model.cameras[position], model.pixels[seen], z[seen])
        else:
            depth = np.nan_to_num(placed.like_image(position, camera, depth))
        values = depth / METRES_PER_DEPTH_UNIT
        if suffix != ".npy" and not _fits_16_bits(values):
            _convert_to_arrays([home / stem for stem in stems[:position]], suffix)
            suffix = ".npy"
        _save(home / f"{stems[position]}{suffix}", values)
    pixels: Pixels = "undistorted" if placed.pinholes else "upright"
    SavedDepth(1 / METRES_PER_DEPTH_UNIT, "stored" if placed.turns else pixels).write(home)
    return [f"{folder.DEPTH}/{stem}{suffix}" for stem in stems]


def _sparse_map(
    camera: Camera, pixels: NDArray[np.float64], z: NDArray[np.float64]
) -> NDArray[np.float32]:
    """The depth of the model's points, for a result that has no other."""
    depth = np.zeros((camera.height, camera.width), np.float32)
    columns, rows = np.rint(pixels).astype(int).clip(0, [camera.width - 1, camera.height - 1]).T
    depth[rows, columns] = z.clip(min=0)
    return depth


def _fits_16_bits(values: NDArray[np.float32]) -> bool:
    """Whether a PNG neither cuts off far values nor rounds near ones coarsely."""
    known = values[values > 0]
    return not known.size or bool(known.max() <= _LARGEST and (known < _SMALLEST).mean() <= 0.01)


def _save(path: Path, values: NDArray[np.float32]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, values.astype(np.float32))
    else:  # Higher levels take three times as long on depth, to save a tenth.
        Image.fromarray(np.rint(values).astype(np.uint16)).save(path, compress_level=1)


def _convert_to_arrays(stems: list[Path], suffix: str) -> None:
    for stem in stems:
        _save(Path(f"{stem}.npy"), read_map(Path(f"{stem}{suffix}")))
        Path(f"{stem}{suffix}").unlink()
