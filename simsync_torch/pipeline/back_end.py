"""From matched keypoints, through the model's chain, to a reconstruction."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.geometry.camera import Camera
from simsync_torch.model.chain import Chain
from simsync_torch.model.outcome import Outcome
from simsync_torch.model.simsync import NO_DEPTH
from simsync_torch.pipeline.front_end import Matched
from simsync_torch.pipeline.observe import read_depth
from simsync_torch.progress import Progress, silent
from simsync_torch.refine.correction import DepthCorrection
from simsync_torch.scene.parts import explain
from simsync_torch.scene.quality import Quality, assess
from simsync_torch.scene.reconstruction import Reconstruction, View
from simsync_torch.scene.recording import Frame
from simsync_torch.scene.scenery import without_sky

SPARE_SHARE = 0.1
"""A result is still trusted with this share of its frames left out."""
UNDETERMINED_FOCAL = 0.03  # relative standard deviation


@torch.no_grad()
def solve_matched(matched: Matched, progress: Progress = silent) -> Reconstruction:
    """Solve and judge the largest part of the graph, and say why the other frames were lost."""
    model, given = matched.model, matched.correspondences()
    kind = None if matched.settings.depth == NO_DEPTH else model.depth_kind
    chain = Chain(model.layer, model.robust, kind, model.refine, model.adjust, True, progress)
    groups = _lens_groups(matched.frames) if model.adjust else [-1] * len(matched.frames)
    lens_groups = given.edges.new_tensor([groups])
    outcome = chain(given, lens_groups)
    solution, inliers = outcome.solution, outcome.selection.inliers
    lifted = replace(outcome.keypoints, depth=outcome.depth, weights=given.weights)
    prior, metric = None if kind is None else given.depth, kind == "metric"
    quality = assess(lifted, prior, solution, inliers, lens_groups, metric, SPARE_SHARE)[0]
    chain.seconds.lap("quality")

    frames, views = _frames(matched.frames, groups, outcome), _views(matched.views, outcome)
    if model.adjust:
        views = without_sky(views, matched.views)
    solved, kept = solution.solved[0].numpy(), inliers[0].cpu().numpy()
    with_depth = (given.depth > 0)[given.ends[0]].all(-1).any(1).cpu().numpy() | (kind is None)
    reasons = explain(solved, views, matched.edges, with_depth, kept.sum(1) > 0)
    notices = [*(matched.recording.notices if matched.recording else ())]
    notices += _lens_notices(frames, groups, quality)
    if outcome.adjusted is not None and solved.any() and not outcome.adjusted.all():
        notices.append("Bundle adjustment did not improve the poses, so they are the layer's own.")
    chosen = replace(
        matched.settings,
        depth_kind=kind or "relative",
        robust=model.robust.method,
        scale=model.layer.scale,
        refine=chain.refinement_steps,
    )
    has_maps = matched.recording is not None and kind is not None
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
        matches=matched.matches,
        inliers=kept & solved[matched.edges].all(1, keepdims=True),
        false_edges=outcome.selection.false_edges[0].cpu().numpy(),
        settings=asdict(chosen) | {"input": str(chosen.input)},
        seconds=matched.seconds | chain.seconds,
        notices=notices,
        quality=quality,
        read_depth=_DepthMaps(matched, outcome.correction, scales) if has_maps else None,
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


def _frames(frames: Sequence[Frame], groups: list[int], outcome: Outcome) -> list[Frame]:
    """The frames with the cameras that were estimated."""
    if outcome.distortion is None:
        return list(frames)
    matrices, k1 = outcome.keypoints.intrinsics[0].tolist(), outcome.distortion[0].tolist()
    each = zip(frames, groups, matrices, k1, strict=True)
    return [
        replace(f, camera=replace(f.camera, fx=fx, fy=fy, cx=cx, cy=cy, distortion=(k,)))
        if f.camera and group >= 0
        else f
        for f, group, ((fx, _, cx), (_, fy, cy), _), k in each
    ]


def _lens_notices(frames: Sequence[Frame], groups: list[int], quality: Quality) -> list[str]:
    spreads = quality.focal_std.numpy()
    solved = zip(frames, groups, spreads, strict=True)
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


def _views(views: Sequence[View], outcome: Outcome) -> list[View]:
    """The views with the depth that was lifted."""
    ends = np.cumsum([len(view.depth) for view in views])
    depths = np.split(outcome.depth.float().cpu().numpy(), ends)[:-1]

    def cloud(index: int, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        if outcome.correction is None or not len(samples):
            return samples
        return np.c_[samples[:, :2], outcome.correction.samples(torch.from_numpy(samples), index)]

    return [
        replace(view, depth=depth, cloud=cloud(index, view.cloud))
        for index, (view, depth) in enumerate(zip(views, depths, strict=True))
    ]


@dataclass(frozen=True)
class _DepthMaps:
    matched: Matched
    correction: DepthCorrection | None
    scales: NDArray[np.float64]

    def __call__(self, index: int) -> NDArray[np.float32]:
        matched, device = self.matched, torch.device(self.matched.settings.device)
        assert matched.recording is not None
        depth = read_depth(matched.recording, index, matched.model, device)
        if self.correction is not None:
            own = DepthCorrection(
                *(part[:, index, None] for part in vars(self.correction).values())
            )
            depth = own.maps(depth[None, None].to(device))[0, 0].cpu()
        return (depth.nan_to_num(0, 0, 0).clamp_min(0) * float(self.scales[index])).numpy()
