"""The record that lies among saved depth maps, and says how to read them."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath
from typing import Literal, get_args

from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.colmap import HALF_PIXEL
from simsync_torch.io.formats.report import INVENTORY, read_report, write_report

RECORD = "simsync-depth.json"

Pixels = Literal["upright", "stored", "undistorted"]


@dataclass(frozen=True)
class SavedDepth:
    """What holds for every map of a folder.

    Attributes:
        units_per_metre: the stored value of one unit of the poses, in integer and float maps alike.
        pixels: whether the maps lie over the upright images, over their pixels as they are stored
            under an EXIF rotation, or over their undistorted copies.
    """

    units_per_metre: float
    pixels: Pixels

    def write(self, folder: Path) -> None:
        write_report(folder / RECORD, asdict(self))


def read_saved_depth(folder: Path) -> SavedDepth | None:
    """The record of a folder of maps, or None if simsync did not write them."""
    if not (path := folder / RECORD).is_file():
        return _from_result(folder.resolve())
    record = read_report(path)
    units, pixels = record.get("units_per_metre"), record.get("pixels")
    if not (isinstance(units, int | float) and 0 < units < math.inf and pixels in get_args(Pixels)):
        raise SimSyncError(
            f"{path} is damaged. Repeat `simsync run`, or remove it and give `depth_scale`."
        )
    return SavedDepth(units, record["pixels"])


def _from_result(folder: Path) -> SavedDepth | None:
    """Releases without a record left the same facts in the result round the folder."""
    result = folder.parent
    if not (result / INVENTORY).is_file():
        return None
    try:
        document = json.loads((result / "transforms.json").read_bytes())
        first, report = document | document["frames"][0], read_report(result / "report.json")
        if PurePosixPath(first["depth_file_path"]).parts[0] != folder.name:
            return None
        centre = next(frame["intrinsics"][2:] for frame in report["frames"] if frame["solved"])
        moved = math.dist(centre, (first["cx"] - HALF_PIXEL, first["cy"] - HALF_PIXEL)) > 1e-6
        turned = any("EXIF rotation" in notice for notice in report["notices"])
        pixels: Pixels = "stored" if turned else "undistorted" if moved else "upright"
        return SavedDepth(1 / document["depth_unit_scale_factor"], pixels)
    except (OSError, ValueError, LookupError, TypeError, SimSyncError):
        return None
