"""One frame's depth from its sources: a plane sweep on small images, then ever finer steps.

Costs are 1 − NCC, and the prices of smoothing are in that unit. docs/dense.md says how the
constants were chosen.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from simsync_torch.dense.evidence import supported
from simsync_torch.dense.filters import EdgeAware, blocks, blur, contrast, nearby, resize
from simsync_torch.dense.photo import PhotoCost
from simsync_torch.dense.semiglobal import best_label, parabola, smooth
from simsync_torch.dense.views import Transfer, Views

SWEPT_PIXELS = 30_000  # Images with more are halved, up to twice.
PLANES = 40
SLANT_PRICE = 0.03
SWEEP_PRICES, REFINE_PRICES = (0.15, 1.2), (0.1, 0.4)  # of a step to the next label, of a jump
RIVAL = 3  # A plane this many labels from the best one must be clearly worse.
CHANCE = 0.022  # It is worse by this much even in pure noise, since the best one was chosen.
SNAP_RADIUS, SNAP_PRICE = 4, 0.02
STEP_PX = 0.7
MATCH_STD_PX = 0.15
SAME_GREY = 0.06


def match(reference: Views, sources: Sequence[Views], limits: Tensor, stride: int) -> Tensor:
    """[B, 2, h, w] inverse depth and its relative standard deviation, NaN where unknown.

    Args:
        limits: [B, 2] the least and the greatest inverse depth to try.
        stride: the images are 1 or 2 times the size of the map.
    """
    given = [reference, *sources]
    levels = [given if stride == 1 else [views.halved() for views in given]]
    while len(levels) < 3 and levels[-1][0].grey[0].numel() > SWEPT_PIXELS:
        levels.append([views.halved() for views in levels[-1]])
    low, high = limits[:, :, None, None, None].unbind(1)
    spacing = (high - low) / (PLANES - 1)

    label, distinctness = _sweep(levels[-1], low, spacing)
    inverse = low + spacing * label
    for own, *others in reversed(levels[:-1] or levels):
        cost, gather = PhotoCost(own, others), EdgeAware(own.grey, 2, SAME_GREY)
        inverse = _snap(resize(inverse, own.size), cost, gather)
        parallax = mean_parallax(own, others, inverse)
        step = (STEP_PX / parallax).nan_to_num(0).clamp_max(2 * spacing)
        inverse = _refine(_ironed(inverse, step), step, 2, cost, gather, own.grey)
    if stride == 2:
        cost = PhotoCost(reference, sources, stride)
        inverse = _refine(_ironed(inverse, step), step / 2, 1, cost, gather, own.grey)

    usable = (reference.grey if stride == 1 else blocks(reference.grey)).isfinite()
    known = usable & (inverse > 0) & supported(own.grey, resize(distinctness, own.size))
    return torch.cat([inverse, MATCH_STD_PX / (parallax * inverse)], 1).where(known, torch.nan)


def mean_parallax(reference: Views, sources: Sequence[Views], inverse: Tensor) -> Tensor:
    """[B, 1, h, w] the RMS over the sources of the map's pixels moved for a unit of ρ."""
    size = inverse.shape[2], inverse.shape[3]
    rays = reference.lens.rays(size)
    each = [Transfer.between(reference, source, rays).parallax(inverse, size) for source in sources]
    return torch.cat(each, 1).square_().mean(1, keepdim=True).sqrt_()


def _sweep(views: Sequence[Views], low: Tensor, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's plane as a fractional label, and by how much its rivals cost more."""
    grey, cost = views[0].grey, PhotoCost(views[0], views[1:])
    labels = torch.arange(PLANES, device=grey.device).view(1, -1, 1, 1)
    costs = cost(low + spacing * labels)
    # No plane that faces the camera fits the ground, so also try planes that gain a label a row.
    slanted = (labels + torch.arange(grey.shape[2], device=grey.device)[:, None]) % PLANES
    on_slopes = cost(low + spacing * slanted).add_(SLANT_PRICE)
    costs.clamp_max_(on_slopes.gather(1, ((2 * labels - slanted) % PLANES).expand_as(costs)))
    costs = EdgeAware(grey, 2, SAME_GREY)(costs)
    smoothed = smooth_costs(costs, grey, *SWEEP_PRICES)
    best = best_label(smoothed)
    rivals = torch.cat([best - RIVAL, best + RIVAL], 1).clamp_(0, PLANES - 1)
    distinctness = costs.gather(1, rivals).amin(1, keepdim=True) - costs.gather(1, best)
    return parabola(smoothed, best), distinctness - CHANCE * cost.signal


def _snap(inverse: Tensor, cost: PhotoCost, gather: EdgeAware) -> Tensor:
    """Sharpen the edges of an enlarged map: a pixel may join the nearest or farthest around it."""
    ends = [nearby(blur(inverse, 1), SNAP_RADIUS, end) for end in (torch.minimum, torch.maximum)]
    options = torch.cat([inverse, *ends], 1)
    costs = gather(cost(options))
    costs[:, 0] -= SNAP_PRICE
    return options.gather(1, best_label(costs))


def _ironed(inverse: Tensor, step: Tensor) -> Tensor:
    """The map without bumps lower than a step, which would bend the windows; edges are kept."""
    change = blur(blur(inverse, 1), 1) - inverse
    return inverse + change / (1 + (change / step).nan_to_num_(0).square_().square_())


def _refine(
    inverse: Tensor, step: Tensor, reach: int, cost: PhotoCost, gather: EdgeAware, grey: Tensor
) -> Tensor:
    """The best map within `reach` steps of the given one."""
    offsets = torch.arange(-reach, reach + 1, device=step.device).view(-1, 1, 1)
    smoothed = smooth_costs(gather(cost(inverse + step * offsets)), grey, *REFINE_PRICES)
    return inverse + step * (parabola(smoothed, best_label(smoothed)) - reach)


def smooth_costs(costs: Tensor, grey: Tensor, step: float, jump: float) -> Tensor:
    """Semi-global smoothing, in which a jump is cheaper where the image has an edge."""
    return smooth(costs, step, step + (jump - step) / (1 + contrast(grey.nan_to_num(0), 1) / 0.2))
