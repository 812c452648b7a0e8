"""Images, maps and cameras that come as tensors or arrays, and not as files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import TYPED, Calibration, from_numbers
from simsync_torch.io.orientation import Header, Orientation, same_shape
from simsync_torch.matching.checks import check_image
from simsync_torch.scene.recording import Frame

Arrays = Tensor | NDArray[Any] | Sequence[Tensor | NDArray[Any]]
"""One tensor or array for each frame, stacked or in a list."""


@dataclass(frozen=True, repr=False)
class Held:
    """Reads a frame's array, by `Frame.index`. They are copies, which the caller cannot change."""

    arrays: dict[int, NDArray[Any]]

    def __call__(self, frame: Frame) -> NDArray[Any]:
        return self.arrays[frame.index].copy()


def name_images(images: Arrays) -> list[Frame]:
    """Frames that are named and timed as those of a video at one frame a second."""
    if getattr(images, "ndim", 4) != 4 or not len(images):
        raise SimSyncError(
            f"input has shape {list(getattr(images, 'shape', [0]))}. Give the RGB frames of one "
            "recording: a tensor [N, 3, H, W], or an array [N, H, W, 3]."
        )
    return [Frame(f"frame_{n:06d}", float(n), index=n) for n in range(len(images))]


def hold_images(images: Arrays, frames: Sequence[Frame]) -> tuple[Held, dict[int, Header]]:
    """The chosen frames as uint8 [H, W, 3], and their headers."""
    arrays = {}
    for frame in frames:
        image = _tensor("input", images[frame.index])
        if image.ndim == 3 and len(image) != 3 == image.shape[2]:
            image = image.permute(2, 0, 1)
        check_image(image)
        if image.is_floating_point():
            image = (255 * image.float()).round().clamp(0, 255).byte()
        arrays[frame.index] = image.permute(1, 2, 0).numpy().copy()
    sizes = {index: (array.shape[1], array.shape[0]) for index, array in arrays.items()}
    return Held(arrays), {index: Header(size, Orientation()) for index, size in sizes.items()}


def hold_depth(
    maps: Arrays, frames: Sequence[Frame], total: int, inverse: bool, scale: float | None
) -> Held:
    """As from files: in metres with 0 for holes, and integers in millimetres unless `scale`."""
    arrays = {}
    for index, values in _maps("depth", maps, frames, total).items():
        if inverse:
            depth = values.float().where(values.isfinite(), torch.nan)
        else:
            depth = values.float() / (scale or (1 if values.is_floating_point() else 1000))
            depth = depth.nan_to_num(0, 0, 0).clamp_min(0)
        arrays[index] = depth.numpy()
    return Held(arrays)


def hold_masks(masks: Arrays, frames: Sequence[Frame], total: int) -> Held:
    """From a mask for each frame, or one [h, w] for all."""
    if isinstance(masks, Tensor | np.ndarray) and masks.ndim == 2:
        masks = [masks] * total
    found = _maps("masks", masks, frames, total)
    return Held({index: (mask.float() > 0).numpy() for index, mask in found.items()})


def name_cameras(matrices: Arrays, frames: Sequence[Frame], total: int) -> dict[str, Calibration]:
    """From [N, 3, 3] or [N, 4]. NaN, as `Result` gives for a lost frame, is no camera."""
    cameras = _each("intrinsics", matrices, frames, total)
    return {
        frame.name: from_numbers(TYPED, matrix.double().flatten().tolist())
        for frame in frames
        if not (matrix := cameras[frame.index]).isnan().all()
    }


def _maps(name: str, maps: Arrays, frames: Sequence[Frame], total: int) -> dict[int, Tensor]:
    found = {}
    for frame, values in zip(frames, _each(name, maps, frames, total).values(), strict=True):
        found[frame.index] = values = values[0] if values.shape[:-2] == (1,) else values
        if values.ndim != 2 or not values.numel():
            raise SimSyncError(
                f"{name} holds maps of shape {list(values.shape)}. Give [N, h, w] or [N, 1, h, w]."
            )
        camera, (height, width) = frame.camera, values.shape
        if camera and height != width and _is_turned((width, height), camera.width, camera.height):
            raise SimSyncError(
                f"{name} holds maps of {width}×{height} pixels for images of {camera.width}×"
                f"{camera.height}. Give maps that lie over the upright images, rows first."
            )
    return found


def _is_turned(size: tuple[int, int], width: int, height: int) -> bool:
    return same_shape(size, (height, width)) and not same_shape(size, (width, height))


def _each(name: str, given: Arrays, frames: Sequence[Frame], total: int) -> dict[int, Tensor]:
    """By `Frame.index`, from an entry for each frame of the input, or for each chosen one."""
    count = len(given) if getattr(given, "ndim", 1) else 0
    if count not in (total, len(frames)):
        chosen = f", or for each of the {len(frames)} that are used" * (len(frames) < total)
        raise SimSyncError(
            f"{name} is for {count} frames. Give one for each of the input's {total}{chosen}."
        )
    return {
        frame.index: _tensor(name, given[frame.index if count == total else place])
        for place, frame in enumerate(frames)
    }


def _tensor(name: str, values: Any) -> Tensor:
    if not isinstance(values, Tensor):
        try:
            array = np.array(values, order="C")
        except ValueError:
            raise SimSyncError(f"{name} holds rows of unequal length. Correct them.") from None
        if array.dtype.kind not in "buif":
            raise SimSyncError(f"{name} holds values of type {array.dtype}. Give numbers.")
        values = torch.from_numpy(array)
    return values.detach().cpu()
