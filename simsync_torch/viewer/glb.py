"""A mesh as binary glTF, unlit: its colours are the photos', which hold the light already."""

import json
import struct

import numpy as np
from numpy.typing import NDArray

_LINEAR = np.round(65535 * np.linspace(0, 1, 256) ** 2.2).astype("<u2")  # As glTF wants colours.
_FLOAT, _UNSIGNED_SHORT, _UNSIGNED_INT = 5126, 5123, 5125


def unlit_glb(
    vertices: NDArray[np.float32], colours: NDArray[np.uint8], faces: NDArray[np.int64]
) -> bytes:
    """Of vertices [V, 3], their colours [V, 3] and faces [F, 3], which show only their front."""
    opaque = np.pad(colours, ((0, 0), (0, 1)), constant_values=255)
    arrays = vertices.astype("<f4"), _LINEAR[opaque], faces.astype("<u4").ravel()
    accessors: list[dict[str, object]] = [
        {"componentType": _FLOAT, "type": "VEC3"},
        {"componentType": _UNSIGNED_SHORT, "type": "VEC4", "normalized": True},
        {"componentType": _UNSIGNED_INT, "type": "SCALAR"},
    ]
    accessors[0] |= {"min": vertices.min(0).tolist(), "max": vertices.max(0).tolist()}
    views, start = [], 0
    for place, (array, accessor) in enumerate(zip(arrays, accessors, strict=True)):
        accessor |= {"bufferView": place, "count": len(array)}
        views.append({"buffer": 0, "byteOffset": start, "byteLength": array.nbytes})
        start += array.nbytes
    primitive = {"attributes": {"POSITION": 0, "COLOR_0": 1}, "indices": 2, "material": 0}
    document = {
        "asset": {"version": "2.0"},
        "extensionsUsed": ["KHR_materials_unlit"],
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [primitive]}],
        "materials": [{"extensions": {"KHR_materials_unlit": {}}}],
        "accessors": accessors,
        "bufferViews": views,
        "buffers": [{"byteLength": start}],
    }
    text = json.dumps(document).encode()
    chunks = _chunk(b"JSON", text + b" " * (-len(text) % 4))
    chunks += _chunk(b"BIN\0", b"".join(array.tobytes() for array in arrays))
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack("<I4s", len(content), kind) + content
