"""Whether an edge's consensus is more than wrong matches would reach by chance."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.robust.pairs import Pairs

SHUFFLES = 3


def consensus(
    pairs: Pairs, residuals: Callable[[Pairs], Tensor], *, benefit_of_majority: bool = True
) -> Tensor:
    """The [E, K] matches within the bound, on those edges where chance cannot explain them.

    Any three of n matches can be fitted. If a wrong match falls within the bound with probability
    π, the expected number of consensus sets of size k among wrong matches is at most
    C(n, 3) C(n - 3, k - 3) π^(k - 3). A consensus counts if that is at most 1.

    Args:
        residuals: gives [E, K] squared residuals under the edges' fits, in units of the bound.
        benefit_of_majority: also accept any consensus of more than half of the matches. A bound
            as wide as the cloud proves nothing, but a caller who sets one means to keep them.
    """
    found = residuals(pairs)
    inliers = found <= 1
    n, k = (mask.sum(-1).to(found.dtype) for mask in (pairs.valid, inliers))
    extra = (k - 3).clamp_min(0)
    log_sets = (n + 1).lgamma() - (extra + 1).lgamma() - (n - 2 - extra).lgamma() - math.log(6)
    trusted = log_sets + torch.xlogy(extra, _chance(pairs, residuals)) <= 0
    if benefit_of_majority:
        trusted |= 2 * k > n
    return inliers & (trusted & (k >= 3))[:, None]


def _chance(pairs: Pairs, residuals: Callable[[Pairs], Tensor]) -> Tensor:
    """[E] π, measured on the same clouds with every match made wrong on purpose."""
    counts = pairs.valid.sum(-1, keepdim=True)
    slots = torch.arange(pairs.valid.shape[1], device=counts.device)

    def shuffled(turn: int) -> Pairs:
        partners = (slots + (counts * turn // (SHUFFLES + 1)).clamp_min(1)) % counts
        return replace(pairs, q=pairs.q.gather(2, partners[:, None].expand(-1, 3, -1)))

    wrong = torch.cat([residuals(shuffled(turn + 1)) for turn in range(SHUFFLES)], dim=-1)
    # π is often too small to count, so extrapolate from the closest four: on a surface, the
    # number of points within a radius grows with its square.
    extrapolated = 4 / wrong.topk(4, largest=False).values[:, -1].clamp_min(1)
    return torch.maximum((wrong <= 1).sum(-1), extrapolated) / (SHUFFLES * counts[:, 0])
