"""From matched keypoints, through the model's chain, to a reconstruction."""

from dataclasses import asdict, replace

import numpy as np
import torch

from simsync_torch.model.chain import Chain
from simsync_torch.pipeline.front_end import Matched
from simsync_torch.progress import Progress, silent
from simsync_torch.refine.correction import DepthCorrection
from simsync_torch.scene.parts import explain
from simsync_torch.scene.reconstruction import Reconstruction, View
from simsync_torch.sync.solution import Certificate


@torch.no_grad()
def solve_matched(matched: Matched, progress: Progress = silent) -> Reconstruction:
    """Solve the largest part of the graph, and say why the other frames were lost."""
    model, views, given = matched.model, matched.views, matched.correspondences()
    chain = Chain(model.layer, model.robust, model.depth_kind, model.refine, largest_part=True)
    outcome = chain(given, progress)
    if outcome.correction is not None:
        views = [_corrected(view, index, outcome.correction) for index, view in enumerate(views)]

    solution, inliers = outcome.solution, outcome.selection.inliers[0].cpu().numpy()
    solved, with_depth = solution.solved[0].numpy(), (given.depth > 0)[given.ends[0]].all(-1).any(1)
    reasons = explain(solved, views, matched.edges, with_depth.cpu().numpy(), inliers.sum(1) > 0)
    chosen = replace(
        matched.settings,
        depth_kind=model.depth_kind,
        robust=model.robust.method,
        scale=model.layer.scale,
        refine=chain.refinement_steps,
    )
    return Reconstruction(
        recording=matched.recording,
        frames=matched.frames,
        input_count=matched.input_count,
        views=views,
        poses=solution.poses[0].numpy(),
        scales=solution.scales[0].numpy(),
        solved=solved,
        reasons=reasons | matched.reasons,
        certificate=Certificate(*(part[0] for part in vars(solution.certificate).values())),
        edges=matched.edges,
        matches=matched.matches,
        inliers=inliers & solved[matched.edges].all(1, keepdims=True),
        false_edges=outcome.selection.false_edges[0].cpu().numpy(),
        settings=asdict(chosen) | {"input": str(chosen.input)},
        seconds=matched.seconds | outcome.seconds,
        notices=matched.recording.notices if matched.recording else (),
    )


def _corrected(view: View, index: int, correction: DepthCorrection) -> View:
    depth, cloud = (
        correction.samples(torch.from_numpy(samples), index).numpy()
        for samples in (np.c_[view.keypoints, view.depth], view.cloud)
    )
    return replace(view, depth=depth, cloud=np.c_[view.cloud[:, :2], cloud])
