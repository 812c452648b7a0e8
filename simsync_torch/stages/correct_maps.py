"""The smooth correction of whole maps that best repeats what was done to their keypoints."""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.geometry.correction import WAVES, DepthCorrection, waves
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.geometry.segments import segment_median, segment_rank, segment_size
from simsync_torch.optimise.implicit import differentiable_minimum
from simsync_torch.optimise.levenberg_marquardt import Termination
from simsync_torch.optimise.noise import CAUCHY_WIDTH, LEAST_DEPTH_NOISE, median_error, rounded
from simsync_torch.optimise.regression import Regression
from simsync_torch.scene.scene import Scene

SAMPLES = 256  # keypoints a frame
TERMINATION = Termination(4)


def correct_maps(scene: Scene) -> Scene:
    if scene.kind is None or scene.depth is None:
        return scene
    given, like = scene.observations.in_float64(), scene.observations.weights
    depth, count = scene.depth.to(given.depth.device).double(), given.shape[0] * given.shape[1]
    rows = (has_depth(given.depth) & (depth > 0)).nonzero()[:, 0]
    frame = given.frames[rows]
    rank, size = segment_rank(rows, frame), segment_size(frame, count)[frame].clamp_min(SAMPLES)
    chosen = rank * SAMPLES % size < SAMPLES  # evenly spaced
    rows, frame, slot = rows[chosen], frame[chosen], (rank * SAMPLES // size)[chosen]

    def by_frame(values: Tensor) -> Tensor:
        return values.new_zeros(count, SAMPLES, *values.shape[1:]).index_put((frame, slot), values)

    z, ratios = given.depth[rows], (depth[rows] / given.depth[rows]).log()
    pivot = rounded(segment_median(z, frame, count, empty=1.0))
    level = rounded(segment_median(ratios, frame, count).exp()).log()
    offsets = ratios - segment_median(ratios, frame, count)[frame]
    problem = Regression(
        by_frame(z / pivot[frame]),
        waves(by_frame(given.pixels[rows]), given.image_size.view(count, 1, 2)),
        by_frame(ratios - level[frame]),
        by_frame(z > 0),
        CAUCHY_WIDTH * median_error(offsets, frame, count, LEAST_DEPTH_NOISE)[:, None],
    )
    constant = torch.eye(1 + WAVES**2, dtype=depth.dtype, device=depth.device)[1]
    start = (segment_median(ratios.detach(), frame, count) - level)[:, None] * constant
    found = (
        differentiable_minimum(problem, start, TERMINATION, given.exact) + level[:, None] * constant
    )
    found = found.view(*given.shape, -1).to(like.dtype).to(like.device)
    gain, pivot = found[..., 1:].unflatten(-1, (WAVES, WAVES)), pivot.to(like.dtype).to(like.device)
    sizes = scene.observations.image_size
    return replace(
        scene, correction=DepthCorrection(found[..., 0], gain, pivot.view(given.shape), sizes)
    )
