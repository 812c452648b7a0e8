"""Replica as iMAP and NICE-SLAM rendered it: `results/`, `traj.txt` and `../cam_params.json`."""

from dataclasses import replace
from pathlib import Path

from simsync_torch.datasets.layouts import folder
from simsync_torch.datasets.listing import Listing
from simsync_torch.errors import SimSyncError
from simsync_torch.io.calibration.intrinsics import read_intrinsics
from simsync_torch.io.calibration.values import Calibration, Intrinsics
from simsync_torch.io.documents import numbers_in, read_document
from simsync_torch.io.names import absolute, find_in, parent_of

# What cam_params.json holds, for a room that was copied without it.
_CAMERA = Calibration("the Replica camera", 600.0, 600.0, 599.5, 339.5, size=(1200, 680))
_UNITS_PER_METRE = 6553.5


def recognises(source: Path) -> bool:
    room = _room(source)
    return (room / "traj.txt").is_file() and any(room.glob("results/frame*.jpg"))


def list_frames(source: Path, own_depth: bool, inverse: bool) -> Listing:
    room = _room(source)
    listing = folder.list_frames(room / "results", own_depth, inverse)
    parameters = find_in([room, parent_of(room)], ["cam_params.json"])

    def read_camera() -> Intrinsics:
        return read_intrinsics(parameters) if parameters else _CAMERA

    if (depth := listing.depth) is not None:
        depth = replace(depth, units_per_metre=_scale(parameters))
    return replace(
        listing,
        homes=[*listing.homes, room],
        depth=depth,
        read_cameras=read_camera,
        reference=room / "traj.txt",
    )


def _room(source: Path) -> Path:
    return parent_of(source) if absolute(source).name == "results" else source


def _scale(parameters: Path | None) -> float:
    if parameters is None:
        return _UNITS_PER_METRE
    scale = float(numbers_in(parameters, read_document(parameters).get("camera"), "scale"))
    if not 0 < scale < 1e9:
        raise SimSyncError(f"{parameters}: scale is {scale:g}. Give the depth's units per metre.")
    return scale
