"""Image files: their headers, their stored pixels, and upright 8-bit RGB."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import (
    BmpImagePlugin,
    ExifTags,
    Image,
    ImageFile,
    JpegImagePlugin,
    PngImagePlugin,
    PpmImagePlugin,
    TiffImagePlugin,
    WebPImagePlugin,
)

from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits
from simsync_torch.io.exif import focal_length
from simsync_torch.io.orientation import Header, Orientation, Size
from simsync_torch.scene.recording import Frame, FrameError

HEIF_SUFFIXES = (".heic", ".heif", ".hif")
IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".tif", ".tiff", ".webp", ".bmp", ".ppm", ".pgm"),
    *HEIF_SUFFIXES,
)

# Only these decoders see a file, chosen by its content. `Image.open` would try every plugin, and
# its pixel limit, which only a global setting can raise, is below what phones take.
_DECODERS: dict[bytes | tuple[bytes, ...], type[ImageFile.ImageFile]] = {
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"\x89PNG": PngImagePlugin.PngImageFile,
    (b"II", b"MM"): TiffImagePlugin.TiffImageFile,
    b"RIFF": WebPImagePlugin.WebPImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    (b"P2", b"P3", b"P5", b"P6"): PpmImagePlugin.PpmImageFile,
}
_PANORAMA_TAG = re.compile(rb"ProjectionType\W{1,4}(equirectangular|cylindrical)")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading one frame's file into a `FrameError`."""
    try:
        if path.exists() and not path.is_file():
            raise FrameError(f"{path} is not a file. Check the path.")
        yield
    except (SimSyncError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise FrameError(f"{path} is missing. Restore it, or leave the frame out.") from error
    except PermissionError as error:
        raise FrameError(f"{path} may not be read. Check its permissions.") from error
    except Exception as error:  # Decoders report damage with exceptions of a dozen types.
        raise FrameError(
            f"{path} is corrupt ({str(error).strip()}). Copy or export it again."
        ) from error


def read_header(path: Path) -> Header:
    """The size, orientation and focal length of an image, without decoding it."""
    with _open(path) as image:
        exif, orientation = _exif(image), _orientation(image)
        stored = image.size
        if isinstance(image, TiffImagePlugin.TiffImageFile):  # Whose size is already upright.
            stored = exif[ExifTags.Base.ImageWidth], exif[ExifTags.Base.ImageLength]
        focal, xmp = focal_length(exif, stored), image.info.get("xmp")
        return Header(
            orientation.turn_size(stored),
            orientation,
            focal.pixels,
            has_alpha=image.has_transparency_data,
            is_panorama=isinstance(xmp, bytes) and _PANORAMA_TAG.search(xmp) is not None,
            exif_doubt=focal.doubt,
        )


def first_size(paths: Iterable[Path | None]) -> Size | None:
    """The upright size of the first image that can be read."""
    for path in filter(None, paths):
        with suppress(FrameError):
            return read_header(path).size
    return None


def holds_one_deep_channel(path: Path) -> bool:
    """Whether an image has one channel of more than 8 bits, as depth maps do."""
    try:
        with _open(path) as image:
            return image.mode.startswith(("I", "F"))
    except FrameError:
        return False


def read_samples(path: Path) -> tuple[NDArray[Any], bool]:
    """An image's values at full precision, upright, and whether its own tag turned them.

    Returns:
        [H, W] for grey, or [H, W, 3] RGB; alpha is dropped.
    """
    with _open(path) as image:
        orientation = _orientation(image)
        deep = image.mode.startswith(("I", "F"))
        if not deep and any(";16" in str(tile[3]) for tile in image.tile) and image.format != "BMP":
            samples = _read_deep_colour(path)
        elif deep or image.mode in ("L", "RGB"):
            samples = np.array(image)
        else:
            samples = np.array(image.convert("RGBA"))[..., :3]
        return _upright(samples, image, orientation), bool(orientation)


def read_alpha(path: Path) -> NDArray[np.bool_] | None:
    """Where an image is more than half opaque, upright [H, W]; None if it has no alpha."""
    with _open(path) as image:
        if not image.has_transparency_data:
            return None
        orientation = _orientation(image)
        return _upright(np.array(image.convert("RGBA"))[..., 3] > 127, image, orientation)


def read_image(frame: Frame) -> NDArray[np.uint8]:
    """A frame's file as upright RGB [H, W, 3]."""
    assert frame.path is not None
    samples, _ = read_samples(frame.path)
    if frame.camera and samples.shape[:2] != (frame.camera.height, frame.camera.width):
        raise FrameError(
            f"{frame.path} does not have the size that its header gave. Export it again."
        )
    image = _to_bytes(samples)
    return image if image.ndim == 3 else np.repeat(image[..., None], 3, axis=2)


@contextmanager
def _open(path: Path) -> Iterator[ImageFile.ImageFile]:
    with reading(path), path.open("rb") as file:
        start = file.peek(8)
        if (decoder := _decoder(start)) is None:
            cause = (
                "corrupt, or not a JPEG, PNG, HEIC, TIFF, WebP, BMP or PPM image"
                if start
                else "empty"
            )
            raise FrameError(f"{path} is {cause}. Copy or export it again.")
        with decoder(file) as image:
            limits.check_pixels(path, *image.size)
            yield image


def _decoder(start: bytes) -> type[ImageFile.ImageFile] | None:
    if start[4:8] == b"ftyp":
        from simsync_torch.io.heic import HeicImageFile

        return HeicImageFile
    return next((decoder for magic, decoder in _DECODERS.items() if start.startswith(magic)), None)


def _orientation(image: Image.Image) -> Orientation:
    if image.format == "HEIF":
        return image.orientation  # type: ignore[attr-defined]
    return Orientation.from_exif(_exif(image).get(ExifTags.Base.Orientation))


def _upright(decoded: NDArray[Any], image: Image.Image, orientation: Orientation) -> NDArray[Any]:
    """TIFF is turned as it is decoded."""
    return (Orientation() if image.format == "TIFF" else orientation).turn_array(decoded)


def _exif(image: Image.Image) -> Image.Exif:
    if image.format == "PNG" and "exif" not in image.info:
        return Image.Exif()  # Pillow would decode the whole image to look behind it.
    try:
        return image.getexif()
    except (SyntaxError, ValueError, OSError):  # Damaged metadata does not spoil the pixels.
        return Image.Exif()


def _read_deep_colour(path: Path) -> NDArray[Any]:
    """Pillow keeps only the high byte of 16-bit colour."""
    import cv2

    samples = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if samples is None:
        raise ValueError("its pixels cannot be decoded")
    return samples[..., 2::-1] if samples.ndim == 3 else samples


def _to_bytes(samples: NDArray[Any]) -> NDArray[np.uint8]:
    """Scale to 8 bits. Cameras store 10, 12 or 14 bits in 16, which would come out black."""
    if samples.dtype == np.uint8:
        return samples
    values = np.nan_to_num(samples.astype(np.float32), posinf=0).clip(min=0)
    peak = float(values.max())
    whites = (1, 255, 1023, 4095, 16383, 65535)
    white = next((white for white in whites if white >= peak), peak)
    if samples.dtype.kind == "f" and 1 < peak < 16:
        white = peak  # Highlights above 1, not a nearly black image out of 255.
    return np.asarray(np.rint(values * (255 / white)), np.uint8)
