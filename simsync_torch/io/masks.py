"""A recording's masks, from files and from the images' alpha channel."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simsync_torch.io.images import read_alpha, read_samples
from simsync_torch.io.orientation import Header, same_shape
from simsync_torch.scene.recording import Frame, FrameError

MASK_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".webp", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Masks:
    """Reads the mask of a frame. `paths` and the images' `headers` are by `Frame.index`."""

    paths: Mapping[int, Path]
    headers: Mapping[int, Header]

    def __call__(self, frame: Frame) -> NDArray[np.bool_] | None:
        """Upright [h, w], False where the mask file is black or the image is transparent."""
        header, path = self.headers[frame.index], self.paths.get(frame.index)
        mask = None if path is None else _read_mask(path, frame, header)
        opaque = read_alpha(frame.path) if frame.path and header.has_alpha else None
        if opaque is None or opaque.all():
            return mask
        return opaque if mask is None else opaque & _resized(mask, opaque.shape)


def _read_mask(path: Path, frame: Frame, header: Header) -> NDArray[np.bool_]:
    samples, has_own_orientation = read_samples(path)
    black = 127 if path.suffix.lower() in (".jpg", ".jpeg") else 0  # JPEG rings around edges.
    mask = np.asarray(np.atleast_3d(samples).max(axis=2) > black)
    if (opaque := read_alpha(path)) is not None and not opaque.all():
        mask = opaque & mask if mask.any() else opaque
    size = mask.shape[1], mask.shape[0]
    fits = same_shape(size, header.size)
    # COLMAP never turns an image, so a mask that is named for it lies like the stored pixels.
    for_colmap = frame.path is not None and path.stem == frame.path.name
    if (
        (for_colmap or not fits)
        and not has_own_orientation
        and same_shape(size, header.stored_size)
    ):
        return header.orientation.turn_array(mask)
    if not fits:
        raise FrameError(
            f"{path} is {size[0]}x{size[1]} and its image {header.size[0]}x{header.size[1]}, "
            "which is another shape. Give a mask that shows the image's view."
        )
    return mask


def _resized(mask: NDArray[np.bool_], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape, mask.shape, strict=True)
    )
    return mask[np.ix_(rows, columns)]
