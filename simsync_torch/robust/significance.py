"""Whether an edge's consensus is more than wrong matches would reach by chance."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from simsync_torch.robust.pairs import Fit, Pairs

SHUFFLES = 3


def consensus(pairs: Pairs, residuals: Callable[[Pairs], Tensor]) -> tuple[Tensor, Tensor]:
    """Find the matches within the bound, and how often chance would gather as many.

    Any three of n matches can be fitted. If a wrong match falls within the bound with probability
    π, the expected number of consensus sets of size k among wrong matches is at most
    C(n, 3) C(n - 3, k - 3) π^(k - 3).

    Args:
        residuals: gives [E, K] squared residuals under the edges' fits, in units of the bound.

    Returns:
        The [E, K] inliers, and the [E] logarithm of that number. Above 0 they prove nothing.
    """
    found = residuals(pairs)
    inliers = found <= 1
    n, k = (mask.sum(-1).to(found.dtype) for mask in (pairs.valid, inliers))
    extra = (k - 3).clamp_min(0)
    log_sets = (n + 1).lgamma() - (extra + 1).lgamma() - (n - 2 - extra).lgamma() - math.log(6)
    log_false_alarms = log_sets + torch.xlogy(extra, _chance(pairs, residuals))
    return inliers, torch.where(k >= 3, log_false_alarms, torch.inf)


def trusted_inliers(pairs: Pairs, fit: Fit) -> Tensor:
    """The [E, K] matches within a caller's bound, on the edges where they can be trusted.

    A majority always is: a bound as wide as the cloud proves nothing, but whoever sets one means
    to keep the matches.
    """
    inliers, log_false_alarms = consensus(pairs, partial(Pairs.residuals, fit=fit))
    majority = (inliers.sum(-1) >= 3) & pairs.is_majority(inliers)
    return inliers & (majority | (log_false_alarms <= 0))[:, None]


def _chance(pairs: Pairs, residuals: Callable[[Pairs], Tensor]) -> Tensor:
    """[E] π, measured on the same clouds with every match made wrong on purpose."""
    counts = pairs.valid.sum(-1, keepdim=True)
    slots = torch.arange(pairs.valid.shape[1], device=counts.device)
    shifts = (counts * (slots[:SHUFFLES] + 1) // (SHUFFLES + 1)).clamp_min_(1)
    partners = (slots + shifts[..., None]) % counts[..., None].clamp_min(1)
    p, valid, bound = (torch.cat([x] * SHUFFLES, -1) for x in (pairs.p, pairs.valid, pairs.bound))
    q = pairs.q.gather(2, partners.view(len(p), 1, -1).expand(-1, 3, -1))
    wrong = residuals(Pairs(p, q, valid, bound))
    # π is often too small to count, so extrapolate from the closest four: on a surface, the
    # number of points within a radius grows with its square.
    extrapolated = 4 / wrong.topk(4, largest=False).values[:, -1].clamp_min(1)
    return torch.maximum((wrong <= 1).sum(-1), extrapolated) / (SHUFFLES * counts[:, 0])
