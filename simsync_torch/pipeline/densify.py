"""The step of a run that follows the poses: a dense, cross-checked map for its frames."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.dense.confirm import confirm
from simsync_torch.dense.filters import resize
from simsync_torch.dense.lens import Lens, Size
from simsync_torch.dense.plan import SEEDS, Layout
from simsync_torch.dense.spill import Spill
from simsync_torch.dense.stereo import match
from simsync_torch.dense.views import Views
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.pipeline.observe import read_frame
from simsync_torch.progress import Progress, silent
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.workers import keep_heap_warm

Density = Literal["none", "quick", "full"]

_PIXELS = {"quick": 160_000, "full": 330_000}


def densify(scene: Reconstruction, density: Density, progress: Progress = silent) -> Reconstruction:
    """The scene with dense maps. If they cannot be made, the scene as it was, with a notice."""
    scene = replace(scene, settings=scene.settings | {"dense": density})
    if density == "none" or scene.recording is None or not scene.solved.any():
        return scene
    start = time.perf_counter()
    try:
        scene = _with_maps(scene, density, progress)
    except Exception as error:  # Whatever it is, it must not cost the user their poses.
        notice = f"Dense depth was given up ({error!r}). The poses are not affected."
        scene = replace(scene, notices=[*scene.notices, notice])
    return replace(scene, seconds=scene.seconds | {"dense": time.perf_counter() - start})


@torch.no_grad()
def _with_maps(scene: Reconstruction, density: Density, progress: Progress) -> Reconstruction:
    assert scene.recording is not None
    keep_heap_warm()
    device = torch.device(str(scene.settings.get("device", "cpu")))
    layout, solved = _layout(scene), np.flatnonzero(scene.solved)
    wanted = solved.tolist() if density == "full" else layout.key_frames(solved)
    sources = {i: layout.sources(i, solved) for i in wanted}
    images, matched, maps = Spill(), Spill(), Spill()
    needed = sorted({*wanted}.union(*sources.values()))
    for i in progress(needed, "Reading frames", len(needed)):
        image, mask = read_frame(scene.recording, i, crop=True)
        size = _working_size(image.shape[1], image.shape[2], _PIXELS[density])
        grey = cv2.cvtColor(image.permute(1, 2, 0).numpy(), cv2.COLOR_RGB2GRAY)
        grey = cv2.resize(grey, size[::-1], interpolation=cv2.INTER_AREA).clip(1)
        images[i] = grey if mask is None else grey * resize_masks(mask, size).numpy()

    def views(i: int) -> Views:
        grey, camera = torch.from_numpy(images[i]).to(device)[None, None], scene.frames[i].camera
        assert camera is not None
        pose = torch.from_numpy(scene.poses[i : i + 1])
        return Views((grey / 255).where(grey > 0, torch.nan), Lens.of(camera, device), pose)

    def stereo(i: int) -> torch.Tensor:
        return torch.from_numpy(matched[i]).to(device)

    movers = [i for i in wanted if sources[i]]
    for i in progress(movers, "Matching pixels", len(movers)):
        limits = torch.tensor([layout.limits(i)])
        matched[i] = match(views(i), list(map(views, sources[i])), limits).cpu().numpy()
    for i in progress(wanted, "Confirming depth", len(wanted)):
        depth = torch.zeros(1, 1, 1, 1)
        if sources[i]:
            neighbours = [(views(j), stereo(j)) for j in layout.sources(i, np.array(movers))]
            depth = (1 / confirm(views(i), stereo(i), neighbours)[:, :1]).nan_to_num(0).cpu()
        if (given := scene.depth_map(i)) is not None:
            prior, depth = torch.from_numpy(given), resize(depth, given.shape, "nearest-exact")
            depth = prior.where(prior > 0, depth) * torch.where(depth > 0, 1, -1)
        maps[i] = depth[0, 0].numpy()
    kept = _Maps(maps, scene.read_depth)
    return replace(scene, dense_frames=wanted, read_depth=kept.depth, read_confirmed=kept.confirmed)


def _working_size(height: int, width: int, pixels: int) -> Size:
    scale = min(1, (pixels / (height * width)) ** 0.5)
    return 4 * max(6, round(height * scale / 4)), 4 * max(6, round(width * scale / 4))


def _layout(scene: Reconstruction) -> Layout:
    """Each frame's seeds are a sample of its keypoints that are inliers."""
    starts = np.cumsum([0, *(len(view.depth) for view in scene.views)])
    matched = np.zeros(starts[-1], bool)
    matched[scene.matches[scene.inliers] + starts[scene.edges].repeat(scene.inliers.sum(1), 0)] = 1
    seeds, fields = np.zeros((len(scene.frames), SEEDS, 3)), np.zeros((len(scene.frames), 2))
    rng = np.random.default_rng(0)
    for i in np.flatnonzero(scene.solved):
        view, camera = scene.views[i], scene.frames[i].camera
        assert camera is not None
        usable = np.flatnonzero(matched[starts[i] : starts[i + 1]] & (view.depth > 0))
        some = rng.permutation(usable)[:SEEDS]
        seeds[i, : len(some)] = camera.lift(
            view.keypoints[some], view.depth[some] * scene.scales[i]
        )
        fields[i] = camera.width / (2 * camera.fx), camera.height / (2 * camera.fy)
    return Layout(scene.poses, fields, seeds)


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
