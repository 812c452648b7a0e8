"""The HEIF container of ISO/IEC 23008-12: its items, their properties and their references.

PyAV opens such a file, but does not say how its streams are the tiles of one photo.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from typing import IO


@dataclass
class Item:
    """A picture, a tile, or metadata.

    Attributes:
        kind: its type, or for the type "mime" its content's.
        properties: boxes by their type, in the order in which they apply.
        parts: the items from which it is derived.
        companions: those that refer to it: alpha, depth, EXIF and XMP.
        extents: where its data lies, as a stream, an offset and a length.
    """

    kind: bytes = b""
    properties: list[tuple[bytes, bytes]] = field(default_factory=list)
    parts: list["Item"] = field(default_factory=list)
    companions: list["Item"] = field(default_factory=list)
    extents: list[tuple[IO[bytes], int, int]] = field(default_factory=list)

    def find(self, kind: bytes, start: bytes = b"") -> bytes | None:
        """The first property of a type that starts so."""
        return next((b for k, b in self.properties if k == kind and b.startswith(start)), None)

    def read(self) -> bytes:
        return b"".join(_read_at(*extent) for extent in self.extents)


class _Fields(BytesIO):
    """The content of a box that begins with a version and flags."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self.version, self.flags = self.number(1), self.number(3)

    def number(self, size: int) -> int:
        if len(digits := self.read(size)) < size:
            raise ValueError("a box is cut short")
        return int.from_bytes(digits)

    def wide_from(self, version: int) -> int:
        """An identifier or a count, which has 16 bits before that version and 32 from it on."""
        return self.number(4 if self.version >= version else 2)


def read_primary_item(file: IO[bytes]) -> Item:
    """The picture that a file shows. Its data is read from `file` when it is asked for."""
    place = next((place for kind, *place in _places(file) if kind == b"meta"), None)
    if place is None:
        raise ValueError("it holds no still picture")
    meta = dict(_boxes(_read_at(file, *place)[4:]))
    items: dict[int, Item] = defaultdict(Item)
    _read_kinds(_Fields(meta[b"iinf"]), items)
    _read_extents(_Fields(meta[b"iloc"]), items, [file, BytesIO(meta.get(b"idat", b""))])
    _read_properties(meta[b"iprp"], items)
    _read_references(_Fields(meta.get(b"iref", bytes(4))), items)
    return items[_Fields(meta[b"pitm"]).wide_from(1)]


def _read_kinds(iinf: _Fields, items: dict[int, Item]) -> None:
    iinf.wide_from(1)
    for _, content in _boxes(iinf.read()):
        entry = _Fields(content)
        item, _protection, kind = items[entry.wide_from(3)], entry.number(2), entry.read(4)
        item.kind = entry.read().split(b"\0")[1] if kind == b"mime" else kind


def _read_extents(iloc: _Fields, items: dict[int, Item], streams: list[IO[bytes]]) -> None:
    offset_size, length_size = divmod(iloc.number(1), 16)
    base_size, index_size = divmod(iloc.number(1), 16)
    for _ in range(iloc.wide_from(2)):
        item, stream = items[iloc.wide_from(2)], streams[iloc.number(2) if iloc.version else 0]
        _other_file, base, count = iloc.number(2), iloc.number(base_size), iloc.number(2)
        for _ in range(count if length_size else min(count, 1)):
            iloc.number(index_size if iloc.version else 0)
            item.extents.append((stream, base + iloc.number(offset_size), iloc.number(length_size)))


def _read_properties(iprp: bytes, items: dict[int, Item]) -> None:
    properties = list(_boxes(dict(_boxes(iprp))[b"ipco"]))
    for ipma in (_Fields(content) for kind, content in _boxes(iprp) if kind == b"ipma"):
        size = 2 if ipma.flags & 1 else 1
        for _ in range(ipma.number(4)):
            item = items[ipma.wide_from(1)]
            # The highest bit marks a property as essential, and the others count from 1.
            numbers = [ipma.number(size) % 2 ** (8 * size - 1) for _ in range(ipma.number(1))]
            item.properties += [properties[number - 1] for number in numbers if number]


def _read_references(iref: _Fields, items: dict[int, Item]) -> None:
    for kind, content in _boxes(iref.read()):
        entry = _Fields(iref.getvalue()[:4] + content)
        source = items[entry.wide_from(1)]
        for target in [items[entry.wide_from(1)] for _ in range(entry.number(2))]:
            if kind == b"dimg":
                source.parts.append(target)
            elif kind in (b"auxl", b"cdsc"):
                target.companions.append(source)


def _boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    for kind, start, length in _places(BytesIO(content)):
        yield kind, content[start : start + length]


def _places(stream: IO[bytes]) -> Iterator[tuple[bytes, int, int]]:
    """Each box's type, and the offset and length of its content."""
    start, end = 0, stream.seek(0, 2)
    while start + 8 <= end:
        head = _read_at(stream, start, 8)
        size, skip = int.from_bytes(head[:4]) or end - start, 8
        if size == 1:
            size, skip = int.from_bytes(stream.read(8)), 16
        if size < skip:
            raise ValueError("a box is smaller than its header")
        yield head[4:], start + skip, size - skip
        start += size


def _read_at(stream: IO[bytes], start: int, length: int) -> bytes:
    """A length of 0 means all that follows."""
    if start + length > stream.seek(0, 2):
        raise ValueError("it is cut short")
    stream.seek(start)
    return stream.read(length or -1)
