"""The registry of layouts on disk. Each is one module of this package."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from simsync_torch.datasets.layouts import (
    colmap,
    eth3d,
    euroc,
    folder,
    kitti,
    nerfstudio,
    record3d,
    replica,
    scannet,
    seven_scenes,
    stray_scanner,
    tum,
    video,
)
from simsync_torch.datasets.listing import Listing
from simsync_torch.io.formats.trajectory import Trajectory


class Layout(Protocol):
    def recognises(self, source: Path) -> bool:
        """Whether `source` is laid out in this way, from names alone."""

    def list_frames(self, source: Path, own_depth: bool, inverse: bool) -> Listing:
        """Its frames, cameras and reference; with `own_depth`, its maps, perhaps `inverse`."""


class PoseFormat(Protocol):
    """A layout whose reference is not a plain trajectory file."""

    def holds_poses(self, path: Path) -> bool:
        """Whether `path` is such a reference."""

    def read_poses(self, path: Path, names: Sequence[str]) -> Trajectory:
        """Camera to world in our axes, for the camera that took the frames of these `names`."""


LAYOUTS: tuple[Layout, ...] = (
    *(stray_scanner, video, eth3d, tum, euroc, kitti, replica, seven_scenes, scannet, record3d),
    *(nerfstudio, colmap, folder),
)
"""The first that recognises a path reads it, so the general ones come last."""

POSE_FORMATS: tuple[PoseFormat, ...] = (
    *(stray_scanner, euroc, kitti, seven_scenes, scannet, record3d, nerfstudio, colmap),
)


def layout_of(source: Path) -> Layout:
    """The layout of a file or a folder."""
    return next(layout for layout in LAYOUTS if layout.recognises(source))
