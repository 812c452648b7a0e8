"""Arrays in .npy, .npz, PFM and EXR files. A header is checked before its data is read."""

import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from simsync_torch.io import limits
from simsync_torch.io.depth import exr
from simsync_torch.io.images import reading
from simsync_torch.scene.recording import FrameError

ARRAY_SUFFIXES = (".pfm", ".npy", ".npz", ".exr")

_PFM_HEADER = re.compile(rb"P([fF])\s+(?:#.*\n\s*)*(\d+)\s+(\d+)\s+([-+\d.eE]+)[ \t]*(?:\r\n|\s)")
_DEPTH_KEYS = ("depth", "depths", "depth_map", "inverse_depth", "disparity", "disp", "pred")


def read_array(path: Path) -> NDArray[Any]:
    """Read an array of real numbers, without its axes of length one."""
    with reading(path), path.open("rb") as file:
        if file.peek(4).startswith(exr.MAGIC):
            return exr.read_exr(path)
        start = file.peek(2)[:2]
        if start in (b"Pf", b"PF"):
            return _read_pfm(file, path)
        if start != b"PK":
            return _read_npy(file, path)
        with zipfile.ZipFile(file) as archive, archive.open(_member(archive, path)) as member:
            return _read_npy(member, path)


def _member(archive: zipfile.ZipFile, path: Path) -> str:
    members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}
    known = [key for key in _DEPTH_KEYS if key in members]
    if len(members) != 1 and not known:
        raise FrameError(
            f"{path} holds the arrays {sorted(members)[:8]}, and it is not clear which to read. "
            "Save one array, or call the depth map 'depth'."
        )
    return members[(known or list(members))[0]]


def _read_npy(file: IO[bytes], path: Path) -> NDArray[Any]:
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, fortran_order, dtype = read_header(file)
    if dtype.kind not in "fiu":
        content = (
            "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        )
        raise FrameError(f"{path} holds {content}. Save a plain array of numbers.")
    *others, height, width = sorted((1, 1, *shape))
    limits.check_pixels(path, width, height)
    if math.prod(others) > 4:
        raise FrameError(f"{path} has shape {shape}. Save one [height, width] array in each file.")
    values = _read_values(file, dtype, math.prod(shape))
    return values.reshape(shape, order="F" if fortran_order else "C").squeeze()


def _read_pfm(file: IO[bytes], path: Path) -> NDArray[Any]:
    """The sign of the scale gives the byte order, and the bottom row comes first."""
    header = _PFM_HEADER.match(file.read(1024))
    if header is None:
        raise ValueError("it has no PFM header")
    channels, width, height = 3 if header[1] == b"F" else 1, int(header[2]), int(header[3])
    limits.check_pixels(path, width, height)
    dtype = np.dtype("<f4" if float(header[4]) < 0 else ">f4")
    file.seek(header.end())
    values = _read_values(file, dtype, height * width * channels)
    if file.read(4).strip():
        raise ValueError("it is longer than its header says")
    return values.reshape(height, width, channels)[::-1].squeeze()


def _read_values(file: IO[bytes], dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    """Read piece by piece, so that a header cannot claim memory that the file does not fill."""
    data = bytearray()
    while (missing := count * dtype.itemsize - len(data)) > 0:
        if not (piece := file.read(min(missing, 2**24))):
            raise ValueError("it is truncated")
        data += piece
    return np.frombuffer(data, dtype)
