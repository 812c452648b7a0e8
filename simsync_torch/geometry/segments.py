"""Sums, medians and ranks within the groups of a flat tensor."""

import torch
from torch import Tensor


def segment_sum(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[count, ...] the sums of the [M, ...] values that belong to each group."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values)


def segment_size(groups: Tensor, count: int) -> Tensor:
    """[count] the number of members of each group."""
    return segment_sum(torch.ones_like(groups), groups, count)


def segment_rank(values: Tensor, groups: Tensor) -> Tensor:
    """[M] each value's place within its group, from 0 for the least. Ties keep their order."""
    order = _by_group(values, groups)
    ordered = groups[order]
    places = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(places).scatter_(0, order, places)


def segment_median(values: Tensor, groups: Tensor, count: int, empty: float = 0.0) -> Tensor:
    """[count] the lower median of each group's values."""
    sizes = segment_size(groups, count)
    ordered = torch.cat([values[_by_group(values, groups)], values.new_full((1,), empty)])
    return ordered[torch.where(sizes > 0, sizes.cumsum(0) - sizes + (sizes - 1) // 2, -1)]


def _by_group(values: Tensor, groups: Tensor) -> Tensor:
    order = values.argsort(stable=True)
    return order[groups[order].argsort(stable=True)]
