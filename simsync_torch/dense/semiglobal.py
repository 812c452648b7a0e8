"""Semi-global smoothing of a cost volume (Hirschmüller, 2008), and the best label in it."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def smooth(costs: Tensor, step: float, jumps: Tensor) -> Tensor:
    """The mean, over four directions, of the cheapest path that ends in each label.

    Args:
        costs: [B, K, h, w].
        step: the price of a change to the next label.
        jumps: [B, 1, h, w] the price of any larger change.
    """
    down = _scan(costs.permute(2, 1, 0, 3), step, jumps.permute(2, 1, 0, 3))
    across = _scan(costs.permute(3, 1, 0, 2), step, jumps.permute(3, 1, 0, 2))
    return (down.permute(2, 1, 0, 3) + across.permute(2, 1, 3, 0)).div_(4)


def _scan(costs: Tensor, step: float, jumps: Tensor) -> Tensor:
    """Forwards plus backwards along the first axis of [L, K, B, n]."""
    shape = costs.shape
    costs, jumps = (torch.cat([x, x.flip(0)], 2).flatten(2) for x in (costs, jumps))
    padded = pad(costs[0], (0, 0, 1, 1), value=torch.inf)
    below, here, above = padded[:-2], padded[1:-1], padded[2:]
    rows = costs.unbind()
    for last, row, jump in zip(rows, rows[1:], jumps.unbind()[1:], strict=False):
        torch.sub(last, last.amin(0), out=here)
        cheapest = torch.minimum(below, above).add_(step)
        row += cheapest.clamp_max_(here).clamp_max_(jump)
    forwards, backwards = costs.unflatten(2, (2, -1)).unbind(2)
    return backwards.flip(0).add_(forwards).view(shape)


def best_label(costs: Tensor) -> Tensor:
    """[B, 1, h, w] the index of the least of costs [B, K, h, w]."""
    return costs.min(1, keepdim=True).indices


def parabola(costs: Tensor, label: Tensor) -> Tensor:
    """[B, 1, h, w] where the parabola through a label's cost and its neighbours' is least."""
    middle = label.clamp(1, costs.shape[1] - 2)
    below, here, above = (costs.gather(1, middle + offset) for offset in (-1, 0, 1))
    vertex = middle + (below - above) / (2 * (below + above - 2 * here).clamp_min(1e-6))
    return vertex.clamp(label - 0.5, label + 0.5)
