"""`reconstruct`: all that `simsync run` does, as one call."""

import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.export.outputs import check_destination, check_options, write_outputs
from simsync_torch.export.polish import check_available
from simsync_torch.io.formats.bal import is_bal
from simsync_torch.pipeline.back_end import solve_matched
from simsync_torch.pipeline.densify import Density, densify
from simsync_torch.pipeline.depth_maps import DepthMaps
from simsync_torch.pipeline.front_end import match_input
from simsync_torch.pipeline.settings import Settings
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction


class Result:
    """What `reconstruct` found for N frames. The world is the first solved one.

    Attributes:
        poses, scales, solved, certificate: as in a `Solution`, in float64 on the CPU. The
            certificate is for the solved frames.
        quality: the verdict, which the certificate is not.
        intrinsics: [N, 3, 3] as given or estimated, NaN for a frame that could not be read.
        names: the frames' names.
        notices: what was assumed or left out, as sentences.
    """

    def __init__(self, scene: Reconstruction, outputs: dict[str, bool], progress: Progress) -> None:
        self._scene, self._outputs, self._progress = scene, outputs, progress
        arrays = scene.poses, scene.scales, scene.solved
        self.poses, self.scales, self.solved = (torch.from_numpy(a.copy()) for a in arrays)
        cameras = [f.camera.matrix if f.camera else np.full((3, 3), np.nan) for f in scene.frames]
        self.intrinsics = torch.from_numpy(np.array(cameras))
        self.certificate, self.quality = scene.certificate, scene.quality
        self.names, self.notices = [frame.name for frame in scene.frames], list(scene.notices)

    @property
    def depth(self) -> Sequence[torch.Tensor]:
        """Each frame's z [h, w] in the poses' unit, 0 where unknown. They are kept on disk."""
        return DepthMaps(self._scene)

    def save(self, out: str | os.PathLike[str]) -> list[str]:
        """Write the folder that `simsync run` writes, whole or not at all. Returns its notices."""
        check_destination(self._scene.recording, Path(out))
        return write_outputs(self._scene, Path(out), **self._outputs, progress=self._progress)

    def _repr_png_(self) -> bytes:
        """What a notebook shows: the overview."""
        from simsync_torch.plots.overview import overview_png

        return overview_png(self._scene)


def reconstruct(
    input: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    polish: bool = False,
    undistort: bool = False,
    save_depth: bool = False,
    mesh: bool = False,
    dense: Density | None = None,
    strict: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Result:
    """Find and certify the camera poses of a video, a folder of images or a data set.

    Args:
        out: a folder that you mean to `save` to. It is checked before the work, and not written.
        polish: let `save` add a bundle adjustment by pycolmap.
        undistort: let `save` write centred pinhole images, and a model that fits them.
        save_depth: let `save` write each frame's depth, in the unit of the poses.
        mesh: let `save` write a coloured mesh.
        dense: which frames get a dense depth map: "none", key frames for "quick", or all for
            "full". The default is "quick", or "full" with `save_depth` or `mesh`.
        strict: raise an error unless the result is certified and trusted.
        progress: wraps each long loop, as `progress(items, description, total)`.
        options: the other flags of `simsync run`, such as `depth_kind="inverse"`.
    """
    known = [field.name for field in fields(Settings)][1:]
    if unknown := sorted(options.keys() - known):
        raise SimSyncError(f"`{unknown[0]}` is not an option. Choose from: {', '.join(known)}.")
    if polish:
        check_available()
    if dense is None:
        dense = "full" if save_depth or mesh else "quick"
    check_choice("dense", dense, get_args(Density))
    if mesh and dense == "none":
        raise SimSyncError("`mesh` is made from dense depth. Leave out `dense='none'`.")
    extras = {"undistort": undistort, "save_depth": save_depth} | ({"mesh": mesh} if mesh else {})
    check_options(Path(out) if out else None, not is_bal(Path(input)), **extras)
    given = {name: _as_typed(name, value) for name, value in options.items() if value is not None}
    matched = match_input(Settings(Path(input), **given), Path(out) if out else None, progress)
    scene = solve_matched(matched, progress)
    if strict and not (scene.certificate.certified and scene.quality.trusted):
        reasons = " ".join(scene.quality.reasons) or "It is not certified."
        raise SimSyncError(f"`strict` refuses this result. {reasons}")
    return Result(densify(scene, dense, progress), {"polish": polish, **extras}, progress)


def _as_typed(name: str, value: Any) -> Any:
    """A path, a device, a slice or a camera's numbers, as they are typed on the command line."""
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    if isinstance(value, slice):
        return ":".join("" if n is None else str(n) for n in (value.start, value.stop, value.step))
    if name == "intrinsics" and not isinstance(value, str):
        return ",".join(map(str, np.ravel(value.tolist() if hasattr(value, "tolist") else value)))
    if isinstance(value, bool | int | float) and name in ("frames", "depth", "graph"):
        raise SimSyncError(f"{name} is {value!r}. Give it as text, as on the command line.")
    return value
