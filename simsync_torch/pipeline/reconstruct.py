"""`reconstruct`: all that `simsync run` does, as one call."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.export.outputs import check_options
from simsync_torch.export.polish import check_available
from simsync_torch.io.formats.bal import is_bal
from simsync_torch.pipeline.back_end import solve_matched
from simsync_torch.pipeline.densify import Density, densify
from simsync_torch.pipeline.front_end import match_input
from simsync_torch.pipeline.result import Result as Result
from simsync_torch.pipeline.settings import Settings
from simsync_torch.progress import Progress, silent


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
    dense = check_products(polish, save_depth, mesh, dense)
    extras = {"undistort": undistort, "save_depth": save_depth} | ({"mesh": mesh} if mesh else {})
    check_options(Path(out) if out else None, not is_bal(Path(input)), **extras)
    given = {name: _as_typed(name, value) for name, value in options.items() if value is not None}
    matched = match_input(Settings(Path(input), **given), Path(out) if out else None, progress)
    scene = solve_matched(matched, progress)
    if strict and not (scene.certificate.certified and scene.quality.trusted):
        reasons = " ".join(scene.quality.reasons) or "It is not certified."
        raise SimSyncError(f"`strict` refuses this result. {reasons}")
    return Result(densify(scene, dense, progress), {"polish": polish, **extras}, progress)


def check_products(polish: bool, save_depth: bool, mesh: bool, dense: Density | None) -> Density:
    """Refuse what no input could give, and return the density that the outputs need."""
    if polish:
        check_available()
    if dense is None:
        dense = "full" if save_depth or mesh else "quick"
    check_choice("dense", dense, get_args(Density))
    if mesh and dense == "none":
        raise SimSyncError("`mesh` is made from dense depth. Leave out `dense='none'`.")
    return dense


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
