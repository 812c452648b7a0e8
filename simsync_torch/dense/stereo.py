"""One frame's depth from its sources: a plane sweep on small images, then ever finer steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from simsync_torch.dense.filters import blur, extend, resize, window
from simsync_torch.dense.photo import PhotoCost
from simsync_torch.dense.semiglobal import best_label, parabola, smooth
from simsync_torch.dense.views import Transfer, Views

PLANES = 48
STEP_PX = 0.7
MATCH_STD_PX = 0.15
MOST_COST = 0.8


def match(reference: Views, sources: Sequence[Views], limits: Tensor) -> Tensor:
    """[B, 2, H/2, W/2] inverse depth and its relative standard deviation, NaN where unknown.

    Args:
        limits: [B, 2] the least and the greatest inverse depth to try.
    """
    fine = [reference, *sources]
    middle = [views.halved() for views in fine]
    coarse = [views.halved() for views in middle]
    low, high = limits.to(reference.grey)[:, :, None, None, None].unbind(1)

    spacing = (high - low) / (PLANES - 1)
    planes = low + spacing * torch.arange(PLANES, device=low.device).view(-1, 1, 1)
    costs = PhotoCost(coarse[0], coarse[1:], 2)(planes)
    smoothed = smooth(costs, 0.1, _jumps(coarse[0].grey, 0.1, 0.8))
    size = middle[0].size
    inverse = resize(low + spacing * parabola(smoothed, best_label(smoothed))[0], size)

    rays = reference.lens.rays(size)
    each = [Transfer.between(reference, source, rays).parallax(inverse, size) for source in sources]
    parallax = torch.stack(each).square().mean(0).sqrt()
    offsets = torch.arange(-2, 3, device=low.device).view(-1, 1, 1)
    for views, radius, stride in (middle, 2, 1), (fine, 1, 2):
        step = (STEP_PX / stride / parallax).nan_to_num(0).clamp_max(spacing * 2)
        base = blur(inverse, 1)
        costs = PhotoCost(views[0], views[1:], radius, stride)(base + step * offsets)
        smoothed = smooth(costs, 0.1, _jumps(middle[0].grey, 0.1, 0.4))
        label = best_label(smoothed)
        inverse = base + step * (parabola(smoothed, label)[0] - 2)
    good = (blur(costs.gather(1, label), 1) < MOST_COST) & (inverse > 0)
    return torch.cat([inverse, MATCH_STD_PX / (parallax * inverse)], 1).where(good, torch.nan)


def _jumps(grey: Tensor, step: float, jump: float) -> Tensor:
    wide = extend(grey.nan_to_num(0), 1)
    contrast = window(wide, 1, torch.maximum) - window(wide, 1, torch.minimum)
    return step + (jump - step) / (1 + contrast / 0.2)
