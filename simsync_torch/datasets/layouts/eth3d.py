"""ETH3D's SLAM benchmark: TUM's layout, with fx, fy, cx and cy in `calibration.txt`."""

from dataclasses import replace
from pathlib import Path

from simsync_torch.datasets.layouts import tum
from simsync_torch.datasets.listing import Listing
from simsync_torch.io.calibration.intrinsics import read_intrinsics


def recognises(source: Path) -> bool:
    return tum.recognises(source) and _calibration(source).is_file()


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    listing = tum.list_frames(source, own_depth, inverse)
    return replace(listing, read_cameras=lambda: read_intrinsics(_calibration(source)))


def _calibration(source: Path) -> Path:
    return tum.index_of(source).with_name("calibration.txt")
