"""Depth in OpenEXR files, as renderers and Record3D write it."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsync_torch.io import limits
from simsync_torch.scene.recording import FrameError

MAGIC = b"v/1\x01"

_BACKGROUND = 65504.0  # The largest half float. Renderers write it, or more, where nothing is.


def read_exr(path: Path) -> NDArray[Any]:
    """The channel that is named as depth, else the only one that holds anything."""
    import OpenEXR

    # The library decodes every channel of every part, so all count towards the limit.
    planes = 0
    for part in OpenEXR.File(str(path), header_only=True).parts:
        (left, top), (right, bottom) = (corner.tolist() for corner in part.header["dataWindow"])
        width, height = right - left + 1, bottom - top + 1
        planes += len(part.header["channels"])
        limits.check_pixels(path, width, height * -(-planes // 4))
        if "deep" in str(part.header.get("type")):
            raise FrameError(f"{path} is a deep image. Save one depth for each pixel.")
    parts = OpenEXR.File(str(path), separate_channels=True).parts
    channels = {name: channel.pixels for part in parts for name, channel in part.channels.items()}
    if not channels:
        raise ValueError("its pixels cannot be decoded")
    named = [name for name in channels if name.lower() == "z" or "depth" in name.lower()]
    names = named or [name for name in channels if name != "A"]
    filled = [channels[name] for name in names if channels[name].any()] or [channels[names[0]]]
    if not all(np.array_equal(filled[0], other, equal_nan=True) for other in filled[1:]):
        raise FrameError(
            f"{path} has the channels {', '.join(names[:8])}, and it is not clear which is depth. "
            "Save one channel, or call it Z."
        )
    return np.where(filled[0] >= _BACKGROUND, np.inf, filled[0]).astype(np.float32)
