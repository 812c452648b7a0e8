"""From a file's bytes to text, whatever its encoding, line ends and compression."""

import bz2
import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from simsync_torch.errors import SimSyncError
from simsync_torch.io import limits

_BLOCK_BYTES = 2**20
_BYTE_ORDER_MARKS = (  # UTF-32 first: its mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "gbk", "cp949", "cp950", "cp437", "cp850", "cp866", "mac_roman"),
)
# Byte-order marks left by joining files, zero-width spaces, and DOS's end-of-file mark.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_text(path: Path, limit: int | None = None) -> str:
    """The whole of a text file of at most `limit` bytes, with "\\n" line ends."""
    return "".join(block for _, block in read_blocks(path, limit))


def read_blocks(path: Path, limit: int | None = None) -> Iterator[tuple[int, str]]:
    """Stream a text file, plain or bzip2, as (number of the first line, whole lines).

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Latin-1, which keeps
    numbers as they are, and from which `spellings` recovers a name in any common code page.
    """
    line, pending, encoding = 1, "", None
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    try:
        for chunk in _read_chunks(path, limits.MAX_TEXT_BYTES if limit is None else limit):
            if encoding is None:
                encoding = _encoding(chunk)
                errors = "surrogateescape" if encoding == "utf-8" else "replace"
                decoder = codecs.getincrementaldecoder(encoding)(errors)
            pending += line_ends.decode(decoder.decode(chunk))
            if "\0" in pending:
                line += pending.count("\n", 0, pending.index("\0"))
                raise SimSyncError(f"{path}, line {line}: this is not text. Save it as plain text.")
            end = pending.rfind("\n") + 1
            block, pending = pending[:end], pending[end:]
            if len(pending) > limits.MAX_LINE_LENGTH:
                raise SimSyncError(
                    f"{path}, line {line}: longer than the limit of "
                    f"{limits.MAX_LINE_LENGTH:,} characters. Check that this is the right file."
                )
            yield line, _clean(block)
            line += block.count("\n")
    except EOFError:
        raise SimSyncError(
            f"{path}, line {line}: the compressed data is truncated. Copy or download it again."
        ) from None
    if encoding is not None:
        yield line, _clean(pending + line_ends.decode(decoder.decode(b"", True), True))


def spellings(name: str) -> Iterator[str]:
    """The file names that `name`, as read from a text file, may stand for; likeliest first."""
    yield name
    yield name.replace("\\", "/")
    if name.isascii():
        return
    readings = [name]
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            readings.append(name.encode("latin-1").decode(code_page))
    for reading in readings:
        yield unicodedata.normalize("NFC", reading.replace("\\", "/"))
        yield unicodedata.normalize("NFD", reading.replace("\\", "/"))


def _read_chunks(path: Path, limit: int) -> Iterator[bytes]:
    too_large = SimSyncError(
        f"{path} holds more than {limit / 2**20:,.0f} MiB, the limit for this kind of file. "
        "Check that this is the right file."
    )
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise SimSyncError(f"{path} {cause}. Check the path.")
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            stream = bz2.BZ2File(file) if file.peek(3)[:3] == b"BZh" else file
            total = 0
            while chunk := stream.read1(_BLOCK_BYTES):
                total += len(chunk)
                if total > limit:
                    raise too_large
                yield chunk
    except OSError as error:
        raise SimSyncError(
            f"{path} cannot be read: {error.strerror or error}. Check the file and its permissions."
        ) from error


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of its digits.
    even, odd = start[0:4096:2], start[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return "utf-8"


def _clean(block: str) -> str:
    if "```" in block:  # A code fence, copied along with the numbers.
        block = re.sub(r"(?m)^```\w*$", "", block)
    if block.isascii() and "\x1a" not in block:
        return block
    try:
        block.encode()
    except UnicodeEncodeError:  # Escaped bytes: this was not UTF-8.
        block = block.encode(errors="surrogateescape").decode("latin-1")
    return block.translate(_INVISIBLE)
