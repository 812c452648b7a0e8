"""Coloured point clouds and triangle meshes as binary PLY."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_VERTICES = """\
ply
format binary_little_endian 1.0
element vertex {}
property float x
property float y
property float z
property uchar red
property uchar green
property uchar blue
"""
_FACES = """\
element face {}
property list uchar int vertex_indices
"""


def write_ply(
    path: Path,
    points: NDArray[np.float64],
    colours: NDArray[np.uint8],
    faces: NDArray[np.int64] | None = None,
) -> None:
    """Write points [P, 3] with their RGB colours [P, 3], and any triangles [F, 3] among them."""
    vertices = np.empty(len(points), [("position", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"], vertices["colour"] = points, colours
    header, body = _VERTICES.format(len(points)), vertices.tobytes()
    if faces is not None:
        lists = np.empty(len(faces), [("length", "u1"), ("corners", "<i4", 3)])
        lists["length"], lists["corners"] = 3, faces
        header, body = header + _FACES.format(len(faces)), body + lists.tobytes()
    path.write_bytes(f"{header}end_header\n".encode() + body)
