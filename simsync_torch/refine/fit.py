"""Refinement: correct each frame's depth by descending through the layer.

The layer turns corrected depth into poses, and those carry every match into the other camera.
How far it lands from its partner is the loss; a Gaussian prior keeps the correction small and
smooth wherever the matches have little to say. No reference pose or depth is involved.
"""

import math
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from simsync_torch.errors import check_count
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.progress import Progress, silent
from simsync_torch.refine.correction import DepthCorrection
from simsync_torch.refine.joint import fit_jointly
from simsync_torch.refine.lbfgs import minimise
from simsync_torch.refine.objective import Objective, Prior
from simsync_torch.refine.sample import subsample
from simsync_torch.robust.filter import OutlierFilter
from simsync_torch.robust.pairs import is_short
from simsync_torch.sync.layer import InnerLayer, SyncLayer
from simsync_torch.sync.precision import full_precision

DEFAULT_STEPS = 20

MATCHES_PER_CLIP = 20_000
"""The inliers that a step solves with, out of three times as many candidates."""

MATCHES_PER_FRAME = 500
"""The matches that a short clip is fitted to."""

ROUNDS = 5
"""How often the inliers are chosen, and the noise is measured, on the depth as it then is."""


def fit_correction(
    lifted: Lifted,
    layer: SyncLayer,
    outlier_filter: OutlierFilter,
    steps: int | None,
    progress: Progress = silent,
) -> DepthCorrection:
    """Fit each frame's correction, in every clip of the batch and every part of its graph.

    It computes its own gradients, in any grad mode, and none reaches the caller's tensors.

    Args:
        lifted: the matches with their uncorrected depth, outliers included.
        steps: each is one solve and its backward pass. None leaves it to the clips' length: short
            ones are fitted jointly with their poses, and others in `DEFAULT_STEPS`.
    """
    jointly, steps = steps is None and is_short(lifted), DEFAULT_STEPS if steps is None else steps
    check_count("refine", steps, 0)
    device = lifted.weights.device
    with torch.inference_mode(False), torch.enable_grad(), full_precision(device):
        lifted = _own_copy(lifted)
        prior = Prior(lifted)
        parameters = prior.mean()
        if steps == 0 or not lifted.weights.any():
            return prior.correction(parameters)

        layer = InnerLayer(layer)
        if jointly:
            return _fit_short_clips(lifted, layer, outlier_filter, prior)
        candidates = subsample(lifted, 3 * MATCHES_PER_CLIP)
        ticks = iter(progress(range(steps), "Refining depth", steps))
        rounds = min(ROUNDS, math.ceil(steps / 2))
        for index in range(rounds):
            selection = outlier_filter(prior.correction(parameters).matches(candidates), layer)
            inliers = replace(candidates, weights=candidates.weights * selection.weights)
            if not inliers.weights.any():
                break
            sample = subsample(inliers, MATCHES_PER_CLIP)
            if index == 0:
                first = Objective(sample, prior, layer, parameters)
                prior = Prior(lifted, first.noise[:, 1], first.parallax())
            objective = Objective(sample, prior, layer, parameters)
            share = islice(ticks, (steps + index) // rounds)
            parameters = minimise(objective, parameters, objective.curvature(), share)
        for _ in ticks:  # let the progress bar finish
            pass
        return prior.correction(parameters)


@torch.no_grad()
def _fit_short_clips(
    lifted: Lifted, layer: SyncLayer, outlier_filter: OutlierFilter, prior: Prior
) -> DepthCorrection:
    """One choice of inliers and one solve, then a fixed number of Gauss-Newton steps."""
    sample = subsample(lifted, MATCHES_PER_FRAME * lifted.intrinsics.shape[1])
    selection = outlier_filter(sample, layer)
    inliers = replace(sample, weights=sample.weights * selection.weights)
    start = Objective(inliers, prior, layer, prior.mean())
    prior, free_scale = Prior(lifted, start.noise[:, 1], start.parallax()), layer.scale != "fixed"
    sample = replace(sample, weights=sample.weights * ~selection.false_edges[..., None])
    return prior.correction(
        fit_jointly(sample, selection.inliers, prior, start.solution, free_scale)
    )


def _own_copy(lifted: Lifted) -> Lifted:
    """Detached copies, which unlike the tensors of inference mode may enter a graph."""
    dtype = torch.promote_types(lifted.points_i.dtype, torch.float32)
    copies = {
        name: part.detach().to(dtype if part.is_floating_point() else part.dtype, copy=True)
        for name, part in vars(lifted).items()
        if isinstance(part, Tensor)
    }
    return replace(lifted, **copies)
