"""Coloured point clouds as binary PLY."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_HEADER = """\
ply
format binary_little_endian 1.0
element vertex {count}
property float x
property float y
property float z
property uchar red
property uchar green
property uchar blue
end_header
"""


def write_ply(path: Path, points: NDArray[np.float64], colours: NDArray[np.uint8]) -> None:
    """Write points [P, 3] with their RGB colours [P, 3]."""
    vertices = np.empty(len(points), [("position", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"], vertices["colour"] = points, colours
    path.write_bytes(_HEADER.format(count=len(points)).encode() + vertices.tobytes())
