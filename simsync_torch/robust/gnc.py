"""Graduated non-convexity for truncated least squares (Yang et al., 2020), one problem per edge."""

import math

import torch
from torch import Tensor

from simsync_torch.robust.pairs import Fit, Pairs, fit_similarity
from simsync_torch.robust.portable import leading_eigenvector, masked_median

GROWTH = 1.4
"""The factor by which μ grows each step."""

FINAL_MU = 4.0
"""Here only residuals within about 10% of the bound still have a fractional weight."""

MAX_STEPS = 80


def tls_weights(residuals: Tensor, mu: Tensor | float) -> Tensor:
    """The weights of the surrogate for min(r², 1): sqrt(μ (μ + 1)) / r - μ, clipped to [0, 1].

    Args:
        residuals: r², in units of the squared bound.
        mu: near 0 the surrogate is convex; as it grows, it becomes the truncated square.
    """
    return (residuals.rsqrt() * (mu * (mu + 1)) ** 0.5).sub_(mu).clamp_(0, 1)


def initial_mu(residuals: Tensor, valid: Tensor) -> Tensor:
    """The μ at which the largest of the [..., K] squared residuals still has weight: [..., 1]."""
    largest = torch.where(valid, residuals, 0).amax(-1, keepdim=True)
    return (1 / (2 * largest - 1).clamp_min(1)).clamp_min(FINAL_MU / GROWTH**MAX_STEPS)


def gnc(pairs: Pairs) -> Fit:
    """Minimise Σ min(|s R q + t - p|² / β², 1) over each edge, with no initial guess."""
    fit = _descend(pairs, pairs.valid)
    # Wrong matches that huddle to one side have such leverage that they make a local minimum. So
    # an edge that finds no majority starts again from each end of its cloud.
    again = (~pairs.is_majority(pairs.residuals(fit) <= 1)).nonzero()[:, 0]
    if len(again):
        pairs, best = pairs[again], Fit(fit.matrix[again])
        for end in _ends(pairs):
            other = _descend(pairs, end)
            best = other.where(pairs.support(other) > pairs.support(best), best)
        fit.matrix[again] = best.matrix
    return fit


def _ends(pairs: Pairs) -> list[Tensor]:
    """The [E, K] first and last quarters of the matches, along the longest axis of `p`."""
    offsets = (pairs.p - masked_median(pairs.p, pairs.valid[:, None])) * pairs.valid[:, None]
    along = (leading_eigenvector(offsets @ offsets.mT, 12)[..., None] * offsets).sum(1)
    ends = []
    for side in along, -along:
        half = pairs.valid & (side >= masked_median(side, pairs.valid))
        ends.append(half & (side >= masked_median(side, half)))
    return ends


def _descend(pairs: Pairs, matches: Tensor) -> Fit:
    """Run GNC from the least-squares fit of the [E, K] `matches`."""
    fit = fit_similarity(pairs, pairs.weigh(matches) / pairs.bound.square())
    return anneal(pairs, fit, initial_mu(pairs.residuals(fit), matches))


def anneal(pairs: Pairs, fit: Fit, mu: Tensor, growth: float = GROWTH) -> Fit:
    """Alternate weights and fits from `fit`, while each edge's [E, 1] `mu` grows to `FINAL_MU`."""
    precision = pairs.weigh(pairs.bound.square().reciprocal())
    steps = (FINAL_MU / mu.min()).log().item() / math.log(growth)
    for _ in range(math.ceil(steps)):
        weights = tls_weights(pairs.residuals(fit), mu)
        running = (mu[:, 0] < FINAL_MU) & (weights.count_nonzero(-1) >= 3)
        fit = fit_similarity(pairs, weights * precision).where(running, fit)
        mu = mu * growth
    return fit
