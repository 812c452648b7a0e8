"""The real recordings, each with what a run is given and the error that it must stay within."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    """One way to run a recording.

    Attributes:
        target: the largest ATE that is accepted.
        depth: a folder of the recording, "none", or None for its own maps.
        calibrated: the run may know the intrinsics.
        video: the frames follow each other closely.
    """

    recording: str
    given: str
    target: float
    depth: str | None = "none"
    depth_kind: str | None = None
    depth_scale: float | None = None
    calibrated: bool = True
    video: bool = True

    def images(self, data: Path) -> Path:
        folder = data / self.recording
        return folder / "rgb" if (folder / "rgb").is_dir() else folder / "images"

    def truth(self, data: Path) -> Path:
        timed = data / self.recording / "groundtruth.txt"
        return timed if timed.exists() else timed.with_name("poses.txt")

    def source(self, data: Path, scratch: Path) -> Path:
        """The input. Without intrinsics it is a copy of the images, away from their K.txt."""
        if self.calibrated:
            return data / self.recording
        return Path(shutil.copytree(self.images(data), scratch / "photos", dirs_exist_ok=True))

    def options(self, data: Path) -> dict[str, Any]:
        """The keywords of `reconstruct`."""
        depth = self.depth
        if depth not in (None, "none"):
            depth = str(data / self.recording / str(depth))
        return {"depth": depth, "depth_kind": self.depth_kind, "depth_scale": self.depth_scale}


RUNS = {
    "kitti-predicted": Run("kitti_06", "a network's depth", 0.025, "predicted", "relative", 256),
    "kitti-none": Run("kitti_06", "no depth", 0.025),
    "kitti-stereo": Run("kitti_06", "stereo depth", 0.030, "stereo", None, 256),
    "fountain": Run("fountain-P11", "no depth", 0.0030, video=False),
    "fountain-alone": Run("fountain-P11", "images alone", 0.0066, calibrated=False, video=False),
    "castle": Run("castle-P19", "no depth", 0.05, video=False),
    "castle-alone": Run("castle-P19", "images alone", 0.126, calibrated=False, video=False),
    "fox-alone": Run("fox", "images alone", 0.012, calibrated=False),
    "xyz-sensor": Run("freiburg1_xyz", "sensor depth", 0.0105, None),
    "xyz-none": Run("freiburg1_xyz", "no depth", 0.0105),
    # These may be a tenth worse than they are with `--no-adjust`.
    "midas": Run("freiburg1_xyz_midas", "MiDaS depth", 0.01155, "disparity", "inverse"),
    "hololens": Run("hololens", "sensor depth", 0.0400, None),
    "notexture": Run("freiburg3_notexture", "sensor depth", 0.0065, None),
    "cabinet": Run("freiburg3_cabinet", "sensor depth", 0.0365, None),
    "long": Run("kitti_04_long", "no depth", 0.38),
    "loop": Run("kitti_00_loop", "no depth", 5.0),
    "office": Run("office_loop", "images alone", math.inf, calibrated=False),
    "brighton": Run("brighton", "images alone", 1.0, calibrated=False, video=False),
}
