"""Where a depth rests on the images, and where smoothing has only carried it in."""

import torch
from torch import Tensor

from simsync_torch.dense.filters import EdgeAware, blur, contrast, fill_holes, nearby, quantile

LEAST_DISTINCTNESS = 0.003
SAME_GREY = 0.04
PLAIN = 0.04  # The most contrast in 3×3 pixels of sky.
LEAST_SKY, _BORDER = 0.01, 8  # of the image, below that many rows
SKY_REACH, SKY_GREY = 12, 0.12  # How far from open sky, in pixels and in grey, more of it may be.


def supported(grey: Tensor, distinctness: Tensor) -> Tensor:
    """[B, 1, h, w] whether a pixel, or those like it nearby, matched at one depth and no other."""
    grey = grey.nan_to_num(0)
    local = contrast(grey, 1)
    # A plain pixel beside an edge owes its match to the edge, which may be another object's.
    own, around = nearby(local, 1, torch.minimum), nearby(local, 3, torch.maximum)
    credit = (own / (0.15 * around + 1e-4)).clamp_max_(1).square_()
    evidence = EdgeAware(grey, 5, SAME_GREY)(distinctness.clamp(-0.1, 0.2) * credit)
    return evidence > LEAST_DISTINCTNESS


def sky(grey: Tensor, known: Tensor) -> Tensor:
    """[B, 1, h, w] what is bright, plain and of unknown depth from the top down, and its fringe.

    Between branches and beside poles the sky takes their depth in every frame, so no check across
    frames finds it. A bare wall that reaches the top is taken for sky, and only loses its fringe.
    """
    bright = grey > 1.15 * quantile(grey, 0.5).clamp_max(0.6)
    local = contrast(grey, 1)
    plain = (local < PLAIN) & bright
    from_the_top = (plain | grey.isnan()).cummin(2).values & plain
    # Indoors such a region is mostly matched, but for a strip along the border.
    outdoors = (from_the_top & ~known)[..., _BORDER:, :].float().mean((2, 3), True) > LEAST_SKY
    open_sky = from_the_top & (~known | (local < PLAIN / 4)) & outdoors
    near = nearby(blur(open_sky.float(), 2), SKY_REACH, torch.maximum) > 0.5
    return near & (grey > fill_holes(grey.where(open_sky, torch.nan)) - SKY_GREY)
