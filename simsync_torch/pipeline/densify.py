"""The step of a run that follows the poses: a dense, cross-checked map for its frames."""

import errno
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.dense.frames import FULL_PIXELS, Resolution
from simsync_torch.dense.maps import Plan, dense_maps
from simsync_torch.dense.notices import explain_holes
from simsync_torch.dense.plan import SEEDS, Layout
from simsync_torch.dense.spill import Spill, SpilledMaps
from simsync_torch.pipeline.posed_frames import PosedFrames
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.workers import keep_heap_warm

Density = Literal["none", "quick", "full"]

_FEW_FRAMES = 48  # A shorter recording gets larger maps, of up to four times the pixels.


def densify(scene: Reconstruction, density: Density, progress: Progress = silent) -> Reconstruction:
    """The scene with dense maps. If they cannot be made, the scene as it was, with a notice."""
    scene = replace(scene, settings=scene.settings | {"dense": density})
    if density == "none" or scene.recording is None or not scene.solved.any():
        return scene
    start = time.perf_counter()
    try:
        scene = _with_maps(scene, density, progress)
    except Exception as error:  # Whatever it is, it must not cost the user their poses.
        notice = f"Dense depth was given up: {_cause(error)} The poses are not affected."
        scene = replace(scene, notices=[*scene.notices, notice])
    return replace(scene, seconds=scene.seconds | {"dense": time.perf_counter() - start})


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "the disk of the temporary files is full. Set TMPDIR to one with 2 MB a frame."
    return f"{type(error).__name__}: {str(error).rstrip('.')}."


@torch.no_grad()
def _with_maps(scene: Reconstruction, density: Density, progress: Progress) -> Reconstruction:
    assert scene.recording is not None
    keep_heap_warm()
    device, solved = torch.device(str(scene.settings["device"])), np.flatnonzero(scene.solved)
    pixels = round(FULL_PIXELS * np.clip(_FEW_FRAMES / len(solved), 1, 4))
    resolution = Resolution.quick if density == "quick" else partial(Resolution.full, pixels=pixels)
    cameras = [frame.camera for frame in scene.frames]
    frames = PosedFrames(scene.recording, cameras, scene.poses, resolution, device, scene.shutters)
    layout = Layout(scene.poses, np.where(scene.solved, 0, -1), frames.fields(), _seeds(scene))
    wanted = solved.tolist() if density == "full" else layout.key_frames(solved)
    plan = Plan.of(layout, wanted)

    frames.read({*wanted}.union(*plan.sources.values()), progress)
    if has_prior := scene.read_depth is not None:
        for i in progress(wanted, "Reading depth", len(wanted)):
            if (given := scene.depth_map(i)) is not None:
                frames.give(i, given)
    kept, cover = _Maps(Spill(), scene.read_depth), dict[int, float]()
    for maps in dense_maps(frames, plan, SpilledMaps(device), progress):
        signed = maps.depth.where(maps.confirmed, -maps.depth).cpu().numpy()
        for i, depth, share in zip(maps.frames, signed, maps.cover.tolist(), strict=True):
            kept.signed[i], cover[i] = depth, share
    return replace(
        scene,
        dense_frames=wanted,
        read_depth=kept.depth,
        read_confirmed=kept.confirmed,
        notices=[*scene.notices, *explain_holes(plan, cover, has_prior)],
    )


def _seeds(scene: Reconstruction) -> NDArray[np.float64]:
    """[N, P, 3] a sample of each frame's keypoints that are inliers, in its camera."""
    starts = np.cumsum([0, *(len(view.depth) for view in scene.views)])
    matched = np.zeros(starts[-1], bool)
    matched[scene.matches[scene.inliers] + starts[scene.edges].repeat(scene.inliers.sum(1), 0)] = 1
    seeds, rng = np.zeros((len(scene.frames), SEEDS, 3)), np.random.default_rng(0)
    for i in np.flatnonzero(scene.solved).tolist():
        view, camera = scene.views[i], scene.frames[i].camera
        assert camera is not None
        usable = np.flatnonzero(matched[starts[i] : starts[i + 1]] & (view.depth > 0))
        some = rng.permutation(usable)[:SEEDS]
        depth = view.depth[some] * scene.scales[i]
        seeds[i, : len(some)] = camera.lift(view.keypoints[some], depth)
    return seeds


@dataclass(frozen=True)
class _Maps:
    signed: Spill  # z, negated where it is not confirmed
    given: Callable[[int], NDArray[np.float32] | None] | None

    def depth(self, i: int) -> NDArray[np.float32] | None:
        if i in self.signed:
            return abs(self.signed[i])
        return None if self.given is None else self.given(i)

    def confirmed(self, i: int) -> NDArray[np.bool_] | None:
        return self.signed[i] > 0 if i in self.signed else None
