"""The ost.txt of ROS's camera_calibration: each heading is followed by its numbers."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.values import Calibration, from_numbers
from simsync_torch.io.text import Row

_COUNTS = {"width": (1,), "height": (1,), "camera matrix": (9,), "distortion": (4, 5, 8)}


def is_ost(text: str) -> bool:
    return re.search(r"^[^\w\n]*\[image\]", text, re.MULTILINE | re.IGNORECASE) is not None


def read_ost(rows: Iterable[Row], path: Path) -> Calibration:
    """The camera of the raw images; `rectification` and `projection` are for rectified ones."""
    blocks: dict[str, list[float]] = {}
    numbers: list[float] = []
    for row in rows:
        if not row.is_heading:
            numbers += row.numbers()
            continue
        heading, numbers = " ".join(row.fields).lower(), []
        if heading in blocks and heading in _COUNTS:
            raise row.error("a second camera begins here. Keep the one that took the images.")
        blocks[heading] = numbers
    for heading, counts in _COUNTS.items():
        if len(blocks.get(heading, ())) not in counts:
            raise SimSyncError(
                f"{path}: '{heading}' is followed by {len(blocks.get(heading, ()))} numbers, not "
                f"{' or '.join(map(str, counts))}. Save the calibration again."
            )
    # The file names no model, but the calibrator gives four coefficients only to a fisheye.
    distortion = tuple(blocks["distortion"])
    return replace(
        from_numbers(str(path), blocks["camera matrix"]),
        distortion=distortion,
        fisheye=len(distortion) == 4 and any(distortion),
        size=(round(blocks["width"][0]), round(blocks["height"][0])),
    )
