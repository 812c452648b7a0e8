"""Each edge's inliers in a fixed number of operations, for which the host never waits.

Triples of matches give similarities in closed form, all at once, as in RANSAC. The best one starts
the same estimate of noise and the same test against chance as `automatic_inliers` makes.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from simsync_torch.robust.noise import (
    LOOSE_GUESS,
    MOST_ACROSS,
    TIGHT_GUESS,
    bound_by_radius,
    fit_noise,
)
from simsync_torch.robust.pairs import Fit, Pairs, fit_similarity, front_first, squared_norm
from simsync_torch.robust.significance import consensus

TRIPLES, VOTERS = 24, 48
"""The fits that are tried on each edge, and the matches that judge them."""

LEAST_SHARE = 0.25
"""Beside a consensus this small, the triples may well have missed a better one."""


def quick_inliers(pairs: Pairs, min_inliers: int) -> tuple[Tensor, Tensor]:
    """The [E, K] inliers, and the [E, 1] edges that need a thorough search instead."""
    order = front_first(pairs.valid)
    pairs, _, radius = bound_by_radius(pairs.take(order, pairs.valid.gather(1, order)))
    pairs = replace(pairs, bound=TIGHT_GUESS * pairs.bound)
    fit = _best_of_triples(pairs.even_sample(VOTERS))
    # The fewer matches the tight guess explains, the more likely it is that the depth is bad.
    squares, counts = pairs.residuals(fit), pairs.valid.sum(-1, keepdim=True)
    guess = (counts / (squares <= 1).sum(-1, keepdim=True)).mul_(TIGHT_GUESS / 2).nan_to_num_(0)
    bound = pairs.bound * guess.clamp(1.5 * TIGHT_GUESS, LOOSE_GUESS).div_(TIGHT_GUESS)
    fit = fit_similarity(pairs, 1 / squares.mul_(pairs.bound.square()).addcmul_(bound, bound))
    widest = MOST_ACROSS * radius
    fit, noise = fit_noise(replace(pairs, bound=bound), fit, widest, rounds=1)
    inliers, log_false_alarms = consensus(pairs, partial(noise.residuals, fit=fit))
    inliers &= (log_false_alarms <= 0)[:, None]

    found = inliers.sum(-1, keepdim=True)
    few = found.clamp_min(min_inliers) < LEAST_SHARE * counts
    # Where depth is little more than noise, only the best of fits tells wrong matches from true.
    blurred = (guess >= LOOSE_GUESS) & (1.5 * noise.across > widest)
    blurred &= counts - found > (0.15 * counts).clamp_min_(min_inliers)
    return inliers.scatter(1, order, inliers), few | blurred


def _best_of_triples(pairs: Pairs) -> Fit:
    """The fit with the least Cauchy cost, which favours a tight minority and else the majority."""
    count, device = len(pairs.p), pairs.p.device
    # The R3 sequence covers all triples evenly, and needs no random state.
    steps = torch.logspace(-1, -3, 3, base=1.220744, device=device)
    fractions = torch.arange(1, TRIPLES + 1, device=device).outer(steps).frac_()
    corners = (fractions * pairs.valid.sum(-1).view(-1, 1, 1)).long()[:, :, None]
    p, q = (
        x[:, None]
        .expand(-1, TRIPLES, -1, -1)
        .gather(3, corners.expand(-1, -1, 3, -1))
        .flatten(0, 1)
        for x in (pairs.p, pairs.q)
    )
    ones = torch.ones_like(p[:, 0])
    fits = fit_similarity(Pairs(p, q, ones > 0, ones, closed_form=True), ones).matrix
    moved = Fit(fits.view(count, -1, 4))(pairs.q).view(count, TRIPLES, 3, -1)
    squares = squared_norm(moved.sub_(pairs.p[:, None]).transpose(1, 2))
    costs = squares.mul_((pairs.valid / pairs.bound.square())[:, None]).add_(1).log_().sum(-1)
    best = costs.nan_to_num_(torch.inf).argmin(1).view(-1, 1, 1, 1).expand(-1, 1, 3, 4)
    return Fit(fits.view(count, TRIPLES, 3, 4).gather(1, best).squeeze(1))
