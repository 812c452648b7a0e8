"""Checking a frame's map against those of its neighbours."""

from collections.abc import Sequence

import torch
from torch import Tensor

from simsync_torch.dense.views import Transfer, Views, framed, sample

TOLERANCE = 0.03
MOST_STD = 0.05


def confirm(reference: Views, own: Tensor, neighbours: Sequence[tuple[Views, Tensor]]) -> Tensor:
    """The mean of the maps that agree, where two neighbours do. Maps are as `match` gives them."""
    inverse, std = own.split(1, 1)
    rays = reference.lens.rays((own.shape[2], own.shape[3]))
    weight = std**-2
    total, votes = weight * inverse, torch.zeros_like(inverse)
    for views, theirs in neighbours:
        transfer = Transfer.between(reference, views, rays)
        seen = sample(framed(theirs), transfer.pixels(inverse.nan_to_num(0)), "nearest")
        other = transfer.pull_back(seen[:, :1])
        agrees = (other / inverse - 1).abs() < TOLERANCE
        say = (seen[:, 1:] ** -2).nan_to_num(0) * agrees
        total, weight, votes = total + say * other.nan_to_num(0, 0, 0), weight + say, votes + agrees
    std = weight.rsqrt()
    good = (votes >= max(1, min(2, len(neighbours)))) & (std < MOST_STD)
    return torch.cat([total / weight, std], 1).where(good, torch.nan)
