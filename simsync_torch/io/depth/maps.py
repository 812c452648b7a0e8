"""A recording's depth maps: upright, in metres, with holes marked."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.io.depth.arrays import ARRAY_SUFFIXES, read_array
from simsync_torch.io.depth.plausibility import plausibility_warning
from simsync_torch.io.depth.registration import DepthSensor
from simsync_torch.io.images import read_samples
from simsync_torch.io.orientation import Orientation, same_shape
from simsync_torch.scene.recording import Frame, FrameError

_SAMPLES = 4  # How many maps are looked at when a recording is opened.
_SATURATED = 65535


@dataclass(frozen=True)
class StoredMap:
    """A file's values [h, w], upright, and whether its image's tag or its own turned them."""

    path: Path
    raw: NDArray[Any]
    turned: bool
    has_own_orientation: bool


@dataclass(frozen=True)
class DepthMaps:
    """Reads the depth map of a frame.

    Attributes:
        paths, orientations: each frame's map, and its image's orientation, by `Frame.index`.
        inverse: whether the maps hold inverse depth, which is returned as stored.
        integer_scale, float_scale: units per metre.
        as_stored: whether a map whose shape does not tell lies like its image's stored pixels.
        confidences: files of the maps' size, in which 0 marks depth that is not to be used.
        sensor: the camera of the maps, if they are not registered to the images.
    """

    paths: Mapping[int, Path]
    orientations: Mapping[int, Orientation]
    inverse: bool
    integer_scale: float
    float_scale: float
    as_stored: bool = False
    confidences: Mapping[int, Path] = field(default_factory=dict)
    sensor: DepthSensor | None = None

    def __call__(self, frame: Frame) -> NDArray[np.float32]:
        """The map [h, w]: metres with 0 for holes, or inverse depth with NaN for holes."""
        raw = self.read_stored(frame).raw
        values = _with_holes(raw, self.inverse)
        if not self.inverse:
            values /= self.scale_of(raw)
            if self.sensor is not None and frame.camera is not None:
                return self.sensor.register(values, frame.camera)
        return values

    def scale_of(self, raw: NDArray[Any]) -> float:
        """The units per metre of a stored map."""
        return self.float_scale if raw.dtype.kind == "f" else self.integer_scale

    def read_stored(self, frame: Frame) -> StoredMap:
        """The frame's map as it is stored, but upright."""
        assert frame.camera is not None
        path, orientation = self.paths[frame.index], self.orientations[frame.index]
        raw, has_own_orientation = _read_file(path)
        if confidence := self.confidences.get(frame.index):
            raw = _confident(raw, confidence)
        size, image_size = (raw.shape[1], raw.shape[0]), (frame.camera.width, frame.camera.height)
        fits = same_shape(size, image_size)
        fits_turned = same_shape(orientation.turn_size(size), image_size)
        if orientation and not has_own_orientation and fits_turned and (self.as_stored or not fits):
            return StoredMap(path, orientation.turn_array(raw), True, has_own_orientation)
        if not fits:
            raise FrameError(
                f"{path} is {size[0]}x{size[1]} and its image {image_size[0]}x{image_size[1]}: "
                "with another aspect ratio it may be cropped, turned or from another camera. "
                "Register it to the image, or resize it if it does show the same view."
            )
        return StoredMap(path, raw, False, has_own_orientation)


def read_map(path: Path) -> NDArray[np.float32]:
    """One file's depth [h, w] in its own unit, with 0 for holes."""
    return _with_holes(_read_file(path)[0], inverse=False)


def inspect_maps(maps: DepthMaps, frames: Sequence[Frame]) -> tuple[DepthMaps, list[str]]:
    """Look at a few maps, to refuse or warn of the lot before any work is done.

    Returns:
        The reader, now knowing how the maps lie beside turned images, and notices.
    """
    usable = [frame for frame in frames if frame.problem is None]
    maps = _with_one_unit(maps, usable)
    samples = _sample(maps, usable, _SAMPLES)
    first, scale = samples[0].path, maps.scale_of(samples[0].raw)
    if warning := plausibility_warning(
        first, [s.raw for s in samples], inverse=maps.inverse, scale=scale
    ):
        warnings.warn(warning, SimSyncWarning, stacklevel=3)
    units = "inverse depth" if maps.inverse else f"{scale:g} per metre"
    notices = [f"Depth maps from {first.parent} ({units})."]

    turned = [frame for frame in usable if frame.rotated]
    sideways = [frame for frame in turned if _shape_tells(frame, maps.orientations[frame.index])]
    if turned and (witness := _sample(maps, sideways or turned, 1)[0]).turned:
        notices.append(
            "The depth maps lie like the images' stored pixels and were turned with them."
        )
        return replace(maps, as_stored=True), notices
    if turned and not sideways and not witness.has_own_orientation:
        message = (
            f"{turned[0].name} is turned or mirrored by its orientation tag, and the shape of its "
            "depth map cannot tell whether that should be too. Depth maps are taken to be "
            "upright already. If they are not, turn them or remove the images' tags."
        )
        warnings.warn(message, SimSyncWarning, stacklevel=3)
    return maps, notices


def _with_holes(raw: NDArray[Any], inverse: bool) -> NDArray[np.float32]:
    with np.errstate(over="ignore"):
        values = raw.astype(np.float32, order="C")
    holes = ~np.isfinite(values) | (values == 0) | (values == _SATURATED)
    if raw.dtype.kind != "f":
        holes |= raw == np.iinfo(raw.dtype).max
    values[holes if inverse else holes | (values < 0)] = np.nan if inverse else 0
    return values


def _with_one_unit(maps: DepthMaps, frames: list[Frame]) -> DepthMaps:
    """Give float maps the unit of the integer maps among them, if their values are more alike so.

    A writer may turn to floats only for the maps that 16 bits cannot hold, as our first did.
    """
    by_suffix = {maps.paths[frame.index].suffix.lower(): frame for frame in frames}
    if maps.inverse or len(by_suffix) < 2:
        return maps
    levels = {}
    for frame in by_suffix.values():
        with suppress(FrameError):
            raw = maps.read_stored(frame).raw
            if (known := (values := _with_holes(raw, False))[values > 0]).size:
                levels[raw.dtype.kind == "f"] = np.log(np.median(known))
    if len(levels) < 2:
        return maps
    step, assumed = levels[True] - levels[False], np.log(maps.float_scale / maps.integer_scale)
    return (
        replace(maps, float_scale=maps.integer_scale) if abs(step) < abs(step - assumed) else maps
    )


def _sample(maps: DepthMaps, frames: list[Frame], count: int) -> list[StoredMap]:
    """Read `count` maps spread over the frames, passing over a few that are unusable."""
    samples: list[StoredMap] = []
    errors = []
    stride = -(-len(frames) // count)
    for frame in [frame for start in range(min(stride, 8)) for frame in frames[start::stride]]:
        try:
            samples.append(maps.read_stored(frame))
        except FrameError as error:
            errors.append(error)
        if len(samples) == count:
            break
    if not samples:
        raise SimSyncError(str(errors[0])) from errors[0]
    return samples


def _read_file(path: Path) -> tuple[NDArray[Any], bool]:
    is_array = path.suffix.lower() in ARRAY_SUFFIXES
    raw, has_own_orientation = (read_array(path), False) if is_array else read_samples(path)
    channels = raw.shape[2] if raw.ndim == 3 and raw.shape[2] <= 4 else 1
    if channels > 1 and raw.itemsize > 1 and _is_grey(raw):
        raw, channels = raw[..., 0], 1
    if channels > 1 or raw.itemsize == 1:
        raise FrameError(
            f"{path} has {8 * raw.itemsize} bits and {channels} channel{'s' * (channels > 1)}: it "
            "looks like a picture of a depth map. "
            "Save the raw values as a 16-bit PNG, .npy or .pfm."
        )
    if raw.ndim != 2 or not raw.size:
        raise FrameError(
            f"{path} has shape {raw.shape}. Save one [height, width] array in each file."
        )
    return raw, has_own_orientation


def _confident(raw: NDArray[Any], path: Path) -> NDArray[Any]:
    levels = read_array(path) if path.suffix.lower() in ARRAY_SUFFIXES else read_samples(path)[0]
    if levels.shape[:2] != raw.shape:
        raise FrameError(f"{path} does not have the size of its depth map. Export both again.")
    return np.where(np.atleast_3d(levels)[..., 0] > 0, raw, 0)


def _is_grey(raw: NDArray[Any]) -> bool:
    return all(
        np.array_equal(raw[..., 0], other, equal_nan=True) for other in raw.transpose(2, 0, 1)[1:3]
    )


def _shape_tells(frame: Frame, orientation: Orientation) -> bool:
    assert frame.camera is not None
    size = frame.camera.width, frame.camera.height
    return not same_shape(size, orientation.turn_size(size))
