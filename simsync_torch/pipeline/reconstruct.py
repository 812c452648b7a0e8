"""`reconstruct`: all that `simsync run` does, as one call."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from simsync_torch.annotations import check_arguments
from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.export.outputs import check_options
from simsync_torch.export.polish import check_available
from simsync_torch.io.formats.bal import is_bal
from simsync_torch.model.simsync import NO_DEPTH
from simsync_torch.optimise.gauge import LEAST_RADIUS
from simsync_torch.pipeline.back_end import solve_matched
from simsync_torch.pipeline.densify import Density, densify
from simsync_torch.pipeline.front_end import Matched, match_input, with_default_network
from simsync_torch.pipeline.network_depth import Networks
from simsync_torch.pipeline.options import Input, read_options
from simsync_torch.pipeline.result import Result as Result
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.stages.verdict import asks_for_depth


@dataclass(frozen=True)
class Products:
    """What a run makes beside its poses. See `reconstruct`."""

    polish: bool = False
    undistort: bool = False
    save_depth: bool = False
    mesh: bool = False
    dense: Density | None = None


def reconstruct(
    input: Input,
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
        input: their path; a list of image files; or the RGB frames themselves, as a tensor
            [N, 3, H, W], an array [N, H, W, 3] or a list of either kind of frame.
        out: a folder that you mean to `save` to. It is checked before the work, and not written.
        polish: let `save` add a bundle adjustment by pycolmap.
        undistort: let `save` write centred pinhole images, and a model that fits them.
        save_depth: let `save` write each frame's depth, in the unit of the poses.
        mesh: let `save` write a coloured mesh.
        dense: which frames get a dense depth map: "none", key frames for "quick", or all for
            "full". The default is "quick", or "full" with `save_depth` or `mesh`.
        strict: raise an error unless the result is certified and trusted.
        progress: wraps each long loop, as `progress(items, description, total)`.
        options: the other flags of `simsync run`, such as `depth_kind="inverse"`. `depth` may also
            be a module; and `depth`, `masks` and `intrinsics` tensors with an entry for each frame.
    """
    check_arguments(reconstruct, locals())
    products = Products(polish, undistort, save_depth, mesh, dense)
    return run(input, out, products, options, progress, Networks(), strict)


def run(
    input: Input,
    out: str | os.PathLike[str] | None,
    products: Products,
    options: Mapping[str, Any],
    progress: Progress,
    networks: Networks,
    strict: bool = False,
) -> Result:
    """`reconstruct`, with networks that other runs may share."""
    settings, objects = read_options(input, options)
    folder, has_images = (
        Path(out) if out else None,
        "source" in objects or not is_bal(settings.input),
    )
    dense = check_products(products.polish, products.save_depth, products.mesh, products.dense)
    extras = {"undistort": products.undistort, "save_depth": products.save_depth}
    extras |= {"mesh": True} if products.mesh else {}
    check_options(folder, has_images, **extras)
    matched = match_input(settings, folder, progress, objects, networks)
    if matched.has_depth or settings.depth == NO_DEPTH:
        scene = solve_matched(matched, progress)
    else:
        scene = _solve_by_default(matched, dense, networks, progress)
    if strict and not (scene.certificate.certified and scene.quality.trusted):
        reasons = " ".join(scene.quality.reasons) or "It is not certified."
        raise SimSyncError(f"`strict` refuses this result. {reasons}")
    return Result(densify(scene, dense, progress), {"polish": products.polish, **extras}, progress)


def _solve_by_default(
    matched: Matched, dense: Density, networks: Networks, progress: Progress
) -> Reconstruction:
    """Without any given depth. On a CPU the default network takes many times as long as all else.

    Adjusted poses gain nothing from it unless the images leave depth unknown, so there it waits.
    """
    settings = matched.settings
    if settings.adjust and dense != "full" and torch.device(settings.device).type == "cpu":
        scene = solve_matched(matched, progress)
        if not _leaves_depth_unknown(scene):
            return scene
        matched = replace(matched, seconds=scene.seconds)
    return solve_matched(with_default_network(matched, networks, progress), progress)


def _leaves_depth_unknown(scene: Reconstruction) -> bool:
    """Whether a result from the images alone is not trusted, for want of parallax."""
    solved = np.flatnonzero(scene.solved).tolist()
    if scene.quality.trusted or len(solved) < 2:
        return False
    depth = np.concatenate([scene.views[i].depth * scene.scales[i] for i in solved])
    radius = np.linalg.norm(scene.poses[solved, :3, 3].std(0))
    went_nowhere = radius < LEAST_RADIUS * np.median(depth[depth > 0])
    return bool(went_nowhere) or asks_for_depth(scene.quality.reasons)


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
