"""From matched keypoints, through the stages, to a reconstruction."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.camera import Camera
from simsync_torch.geometry.correction import DepthCorrection
from simsync_torch.model.simsync import NO_DEPTH
from simsync_torch.pipeline.front_end import Matched
from simsync_torch.pipeline.network_depth import PredictedDepth
from simsync_torch.pipeline.observe import read_depth
from simsync_torch.pipeline.unsolved import explain
from simsync_torch.progress import Progress, Stopwatch, silent
from simsync_torch.scene.quality import Quality
from simsync_torch.scene.reconstruction import Reconstruction, View
from simsync_torch.scene.recording import Frame
from simsync_torch.scene.scene import Scene
from simsync_torch.scene.scenery import without_sky
from simsync_torch.stages.assess import Assess
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve

SPARE_SHARE = 0.1
"""A result is still trusted with this share of its frames left out."""
UNDETERMINED_FOCAL = 0.03  # relative standard deviation


@torch.no_grad()
def solve_matched(matched: Matched, progress: Progress = silent) -> Reconstruction:
    """Solve and judge the largest part of the graph, and say why the other frames were lost."""
    model, given, seconds = matched.model, matched.observations(), Stopwatch()
    kind = model.depth_kind if matched.has_depth else None
    groups = _lens_groups(matched.frames) if model.adjust else [-1] * len(matched.frames)
    lens_groups = given.edges.new_tensor([groups]) if max(groups) >= 0 else None
    asked = model.layer, model.robust, kind, model.refine, model.adjust, lens_groups is not None
    plan = Plan(*asked, largest_part=True, progress=progress)
    scene = solve(Scene(given, kind, lens_groups), [*plan.stages(), Assess(SPARE_SHARE)], seconds)
    solution, selection = scene.solution, scene.selection
    assert solution is not None and selection is not None and scene.quality is not None
    inliers, quality = selection.inliers, scene.quality[0]

    frames, views = _frames(matched.frames, groups, scene), _views(matched.views, scene)
    if model.adjust:
        views = without_sky(views, matched.views)
    solved, kept = solution.solved[0].numpy(), inliers[0].cpu().numpy()
    with_depth = (given.depth > 0)[given.ends[0]].all(-1).any(1).cpu().numpy() | (kind is None)
    reasons = explain(solved, views, matched.edges, with_depth, kept.sum(1) > 0)
    notices = [*(matched.recording.notices if matched.recording else ())]
    notices += _lens_notices(frames, groups, quality)
    if scene.adjusted is not None and solved.any() and not scene.adjusted.all():
        notices.append("Bundle adjustment did not improve the poses, so they are the layer's own.")
    chosen = replace(
        matched.settings,
        depth=matched.settings.depth if kind else NO_DEPTH,
        depth_kind=kind or "relative",
        robust=model.robust.method,
        scale=model.layer.scale,
        refine=plan.refinement_steps,
    )
    scales = solution.scales[0].numpy()
    return Reconstruction(
        recording=matched.recording,
        frames=frames,
        input_count=matched.input_count,
        views=views,
        poses=solution.poses[0].numpy(),
        scales=scales,
        solved=solved,
        reasons=reasons | matched.reasons,
        certificate=solution.certificate[0],
        edges=matched.edges,
        matches=_joined_matches(matched, scene),
        inliers=kept & solved[matched.edges].all(1, keepdims=True),
        false_edges=selection.false_edges[0].cpu().numpy(),
        settings=asdict(chosen) | {"input": str(chosen.input)},
        seconds=matched.seconds | seconds,
        notices=notices,
        quality=quality,
        read_depth=matched.maps and _DepthMaps(matched.maps, scene.correction, scales),
    )


def _lens_groups(frames: Sequence[Frame]) -> list[int]:
    """Frames whose guessed cameras are equal are taken for one camera's. −1 marks a given one."""
    numbers: dict[Camera, int] = {}
    return [
        numbers.setdefault(f.camera, len(numbers))
        if f.camera and f.camera_origin != "given"
        else -1
        for f in frames
    ]


def _frames(frames: Sequence[Frame], groups: list[int], scene: Scene) -> list[Frame]:
    """The frames with the cameras that were estimated."""
    if scene.lens is None:
        return list(frames)
    matrices, k1 = scene.keypoints.intrinsics[0].tolist(), scene.lens[:, 1].tolist()
    each = zip(frames, groups, matrices, k1, strict=True)
    return [
        replace(f, camera=replace(f.camera, fx=fx, fy=fy, cx=cx, cy=cy, distortion=(k,)))
        if f.camera and group >= 0
        else f
        for f, group, ((fx, _, cx), (_, fy, cy), _), k in each
    ]


def _lens_notices(frames: Sequence[Frame], groups: list[int], quality: Quality) -> list[str]:
    stds = quality.focal_std.numpy()
    solved = zip(frames, groups, stds, strict=True)
    found = {
        f.camera: std for f, group, std in solved if f.camera and group >= 0 and np.isfinite(std)
    }
    if len(found) > 3:
        lengths = [camera.fx for camera in found]
        return [
            f"Estimated the focal lengths of {len(found)} cameras: {min(lengths):.0f} to "
            f"{max(lengths):.0f} pixels, to within {max(found.values()):.1%}."
        ]
    return [
        f"This motion does not determine the focal length, so {camera.fx:.0f} pixels is little "
        "more than a guess, and the scene may be stretched. Give `intrinsics`."
        if std > UNDETERMINED_FOCAL
        else f"Estimated a focal length of {camera.fx:.1f} ± {std * camera.fx:.1f} pixels, and a "
        f"radial distortion k1 of {(*camera.distortion, 0)[0]:.3f}."
        for camera, std in found.items()
    ]


def _joined_matches(matched: Matched, scene: Scene) -> NDArray[np.int32]:
    """The matches, between the keypoints that stand for all at their place."""
    starts = np.cumsum([0, *(len(view.keypoints) for view in matched.views)])
    rows = scene.observations.ends[0].cpu().numpy() - starts[matched.edges][:, None]
    return np.where(matched.matches >= 0, rows, -1).astype(np.int32)


def _views(views: Sequence[View], scene: Scene) -> list[View]:
    """The views with the depth that was lifted."""
    ends = np.cumsum([len(view.depth) for view in views])
    depths = np.split(scene.keypoints.depth.float().cpu().numpy(), ends)[:-1]

    def cloud(index: int, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        if scene.correction is None or not len(samples):
            return samples
        given = torch.from_numpy(samples).to(scene.correction.pivot.device)
        frame = torch.full_like(given[:, 2], index, dtype=torch.long)
        return np.c_[samples[:, :2], scene.correction.at(given[:, :2], given[:, 2], frame).cpu()]

    return [
        replace(view, depth=depth, cloud=cloud(index, view.cloud))
        for index, (view, depth) in enumerate(zip(views, depths, strict=True))
    ]


@dataclass(frozen=True)
class _DepthMaps:
    given: Callable[[int], Tensor]
    correction: DepthCorrection | None
    scales: NDArray[np.float64]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (matched := state.pop("matched", None)) is not None:  # as older pickles hold it
            source, device = (matched.recording, matched.model), matched.settings.device
            own = matched.model.network is None
            state["given"] = (
                partial(read_depth, *source)
                if own
                else PredictedDepth(*source, torch.device(device))
            )
        vars(self).update(state)

    def __call__(self, index: int) -> NDArray[np.float32]:
        depth = self.given(index)
        if self.correction is not None:
            maps = depth[None, None].to(self.correction.pivot.device)
            depth = self.correction.of_frame(index).maps(maps)[0, 0].cpu()
        return (depth.nan_to_num(0, 0, 0).clamp_min(0) * float(self.scales[index])).numpy()
