"""From matched keypoints, through the stages, to a reconstruction."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.correction import DepthCorrection
from simsync_torch.model.simsync import NO_DEPTH
from simsync_torch.pipeline import cameras
from simsync_torch.pipeline.front_end import Matched
from simsync_torch.pipeline.network_depth import PredictedDepth
from simsync_torch.pipeline.observe import read_depth
from simsync_torch.pipeline.unsolved import explain, name_cuts
from simsync_torch.progress import Progress, Stopwatch, silent
from simsync_torch.scene.reconstruction import Reconstruction, View
from simsync_torch.scene.scene import Scene
from simsync_torch.scene.scenery import without_sky
from simsync_torch.stages.assess import Assess
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve

SPARE_SHARE = 0.1
"""A result is still trusted with this share of its frames left out."""


@torch.no_grad()
def solve_matched(matched: Matched, progress: Progress = silent) -> Reconstruction:
    """Solve and judge the largest part of the graph, and say why the other frames were lost."""
    model, given, seconds = matched.model, matched.observations(), Stopwatch()
    kind = model.depth_kind if matched.has_depth else None
    groups = cameras.lens_groups(matched.frames) if model.adjust else [-1] * len(matched.frames)
    lens_groups = given.edges.new_tensor([groups]) if max(groups) >= 0 else None
    asked = model.layer, model.robust, kind, model.refine, model.adjust, lens_groups is not None
    bent = any(f.camera and f.camera.distortion for f in matched.frames)
    plan = Plan(*asked, largest_part=True, frees_camera=not bent, progress=progress)
    scene = solve(Scene(given, kind, lens_groups), [*plan.stages(), Assess(SPARE_SHARE)], seconds)
    solution, selection = scene.solution, scene.selection
    assert solution is not None and selection is not None and scene.quality is not None
    inliers, quality = selection.inliers, scene.quality[0]

    frames, views = cameras.estimated(matched.frames, groups, scene), _views(matched.views, scene)
    if model.adjust:
        views = without_sky(views, matched.views)
    solved, kept = solution.solved[0].numpy(), inliers[0].cpu().numpy()
    with_depth = (given.depth > 0)[given.ends[0]].all(-1).any(1).cpu().numpy() | (kind is None)
    reasons = explain(solved, views, matched.edges, with_depth, kept.sum(1) > 0)
    notices = [*(matched.recording.notices if matched.recording else ())]
    notices += cameras.notices(matched.frames, frames, groups, scene)
    if scene.adjusted is not None and solved.any() and not scene.adjusted.all():
        notices.append("Bundle adjustment did not improve the poses, so they are the layer's own.")
    if not solved.all() and (cuts := name_cuts(matched.frames, matched.edges)):
        (notices if quality.trusted else quality.reasons).append(cuts)
    if matched.follows_object:
        notices.append(
            "The camera stands still and one object turns before it, so the poses are relative to "
            "that object, and what is behind it is left out."
        )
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
        shutters=cameras.shutters(scene),
    )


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
