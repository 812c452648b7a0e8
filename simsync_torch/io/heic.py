"""HEIC photos as Pillow images, decoded by the FFmpeg that reads our videos."""

import struct
from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile

from simsync_torch.io import limits
from simsync_torch.io.formats.heif import Item, read_primary_item
from simsync_torch.io.orientation import Orientation, Size
from simsync_torch.io.video_frames import convert
from simsync_torch.scene.recording import FrameError

_ALPHA = b"urn:mpeg:hevc:2015:auxid:1\0", b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha\0"
_LIMITED_RANGE, _FULL_RANGE = 1, 2  # As FFmpeg numbers them.
_UNSPECIFIED = 2  # A matrix of ITU-T H.273.


class HeicImageFile(ImageFile.ImageFile):
    """The stored pixels of a file's primary picture, with 8 bits. HDR is tone-mapped.

    Attributes:
        orientation: the container's, of which EXIF's tag is only a copy.
    """

    format = "HEIF"

    def _open(self) -> None:
        assert self.fp is not None
        self._path, self._item = Path(self.fp.name), read_primary_item(self.fp)
        if any(tile.kind != b"hvc1" for tile in _tiles(self._item)):
            raise FrameError(
                f"{self._path} is a HEIF file, but not a photo coded as HEVC. Export it as JPEG."
            )
        self._alpha = next(filter(_is_alpha, self._item.companions), None)
        self._mode, self.orientation = "RGBA" if self._alpha else "RGB", _orientation(self._item)
        self._size = _aperture(self._item)[1]
        for other in self._item.companions:
            if other.kind == b"Exif":
                exif = other.read()
                self.info["exif"] = exif[4 + int.from_bytes(exif[:4]) :]
            elif other.kind == b"application/rdf+xml":
                self.info["xmp"] = other.read()

    def load(self) -> Any:
        if self._item.extents:
            image = Image.fromarray(_decode(self._path, self._item, "rgb24"))
            if self._alpha is not None:
                alpha = Image.fromarray(_decode(self._path, self._alpha, "gray"))
                image.putalpha(alpha.resize(image.size))
            self.im, self._item = image.im, Item()
        return Image.Image.load(self)


def _decode(path: Path, item: Item, format: str) -> NDArray[np.uint8]:
    """A picture's aperture, in one of FFmpeg's pixel formats."""
    tiles, (width, height) = _tiles(item), _size(_tiles(item)[0])
    columns = item.read()[3] + 1 if item.kind == b"grid" else 1
    limits.check_pixels(path, width * columns, height * len(tiles) // columns)
    parts = [_decode_tile(path, tile, item, format)[:height, :width] for tile in tiles]
    whole = np.vstack([np.hstack(parts[n : n + columns]) for n in range(0, len(parts), columns)])
    (left, top), (width, height) = _aperture(item)
    if (pixels := whole[top : top + height, left : left + width]).shape[:2] != (height, width):
        raise ValueError("its tiles do not fill it")
    return pixels


def _decode_tile(path: Path, tile: Item, whole: Item, format: str) -> NDArray[np.uint8]:
    decoder = av.VideoCodecContext.create("hevc", "r")
    decoder.extradata, decoder.thread_type = tile.find(b"hvcC"), "SLICE"
    decoder.options = {"err_detect": "explode", "max_pixels": str(limits.MAX_PIXELS)}
    if not (frames := [*decoder.decode(av.Packet(tile.read())), *decoder.decode(None)]):
        raise ValueError("its pixels cannot be decoded")
    frame = frames[0]
    if colours := whole.find(b"colr", b"nclx") or tile.find(b"colr", b"nclx"):
        primaries, curve, matrix, flags = struct.unpack_from(">3HB", colours, 4)
        frame.color_primaries, frame.color_trc = primaries, curve
        frame.colorspace = frame.colorspace if matrix == _UNSPECIFIED else matrix
        frame.color_range = _FULL_RANGE if flags & 128 else _LIMITED_RANGE
    return convert(path, frame, (frame.width, frame.height), format)


def _tiles(item: Item) -> list[Item]:
    return item.parts if item.kind == b"grid" else [item]


def _is_alpha(item: Item) -> bool:
    return (item.find(b"auxC") or b"")[4:].startswith(_ALPHA)


def _size(item: Item) -> Size:
    return struct.unpack_from(">2I", item.find(b"ispe") or b"", 4)


def _aperture(item: Item) -> tuple[Size, Size]:
    """The top left corner and the size of the part that is to be shown."""
    width, height = _size(item)
    if (clap := item.find(b"clap")) is None:
        return (0, 0), (width, height)
    fractions = struct.unpack(">4IiIiI", clap)
    wide, tall, x, y = (a / b for a, b in zip(fractions[::2], fractions[1::2], strict=True))
    corner = max(0, int(x + (width - wide) / 2)), max(0, int(y + (height - tall) / 2))
    return corner, (round(wide), round(tall))


def _orientation(item: Item) -> Orientation:
    """The one that does to four pixels what the item's turns and mirrors do."""
    shown = stored = np.arange(4).reshape(2, 2)
    for kind, content in item.properties:
        if kind == b"irot":
            shown = np.rot90(shown, content[0] & 3)
        elif kind == b"imir":
            shown = np.flip(shown, content[0] & 1)
    ways = map(Orientation.from_exif, range(1, 9))
    return next(way for way in ways if np.array_equal(way.turn_array(stored), shown))
