"""Which matches of each edge agree on one similarity."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

from simsync_torch.eager import eager
from simsync_torch.errors import SimSyncError, SimSyncWarning, check_choice
from simsync_torch.linalg.precision import full_precision
from simsync_torch.robust.gnc import gnc
from simsync_torch.robust.pairs import Fit, Pairs, chunks
from simsync_torch.robust.significance import trusted_inliers
from simsync_torch.robust.teaser import teaser
from simsync_torch.sync.inputs import check_matches

PAIRWISE: dict[str, Callable[[Pairs], Fit]] = {"teaser": teaser, "gnc": gnc}

NEGLIGIBLE = 1e-3
"""A match with less than this share of its edge's full weight has no say in the fit."""


@eager
@torch.no_grad()
def inlier_weights(
    points_i: Tensor,
    points_j: Tensor,
    noise_bound: float | Tensor,
    method: Literal["teaser", "gnc"] = "teaser",
    weights: Tensor | None = None,
) -> Tensor:
    """Fit p ≈ s R q + t robustly on each edge, and mark the matches with |s R q + t - p| ≤ β.

    An edge whose inliers are a minority that chance could explain gets none, and so does one with
    fewer than three matches. The result is deterministic, and carries no gradient.

    Args:
        points_i, points_j: [..., E, K, 3] matched points p and q, each in its own camera.
        noise_bound: β, in the units of `points_i`: a float, or a tensor with one bound for each
            edge ([..., E] or [..., E, 1]) or each match ([..., E, K]). For Gaussian noise σ on
            both clouds, 6.5 σ keeps 99.99% of true matches.
        method: "teaser" stands 95% outliers, and "gnc" about 70%.
        weights: [..., E, K]. How much each match counts in its edge's consensus and fit, 1 by
            default. Matches of weight 0 are padding, and may hold anything.

    Returns:
        [..., E, K], each inlier's own weight and 0 for the rest, ready to be the layer's weights.
    """
    check_choice("method", method, tuple(PAIRWISE))
    weights = check_matches(points_i, points_j, weights)
    valid = weights > 0
    bound = _check_bound(noise_bound, valid)
    shape = valid.shape
    flat = shape[:-1].numel(), shape[-1]
    p, q = points_i.reshape(*flat, 3), points_j.reshape(*flat, 3)
    inliers = valid.new_zeros(flat)
    with full_precision(valid.device):
        for rows, columns, pairs in chunks(p, q, valid.reshape(flat), bound.reshape(flat)):
            given = weights.reshape(flat)[rows, columns]
            inliers[rows, columns] = _weighted_inliers(pairs, given, PAIRWISE[method])
    return (weights * inliers.view(shape)).to(points_i.dtype)


def _weighted_inliers(pairs: Pairs, weights: Tensor, register: Callable[[Pairs], Fit]) -> Tensor:
    """[E, K]: the matches that count decide on the fit, and all are judged by it."""
    # It takes three matches to fix a similarity, so the third heaviest has the full weight.
    shares = (weights / weights.topk(3).values[:, -1:]).clamp_max_(1).to(pairs.p.dtype)
    voters = replace(pairs, weights=shares).only(shares > NEGLIGIBLE)
    fit = register(voters)
    return (pairs.residuals(fit) <= 1) & trusted_inliers(voters, fit).any(-1, keepdim=True)


def _check_bound(noise_bound: float | Tensor, valid: Tensor) -> Tensor:
    """Spread a caller's bound over the [..., E, K] matches, or say what is wrong with it."""
    if isinstance(noise_bound, bool) or not isinstance(noise_bound, Real | Tensor):
        raise SimSyncError(
            f"noise_bound is a {type(noise_bound).__name__}. Pass a positive number or a tensor."
        )
    bound = noise_bound if isinstance(noise_bound, Tensor) else float(noise_bound)
    bound = torch.as_tensor(bound, device=valid.device).detach()
    given = list(bound.shape)
    if bound.ndim == 1 and valid.shape[-3:-1] == 2 * bound.shape and (bound != bound[0]).any():
        warnings.warn(
            f"noise_bound has shape {given} for {len(bound)} clips of {len(bound)} edges, and is "
            "read as one for each edge. For one in each clip give [B, 1, 1]; for one on each edge "
            "give [E, 1].",
            SimSyncWarning,
            stacklevel=3,
        )
    # Where E = K, a vector could mean either. A bound for each edge is the one that makes sense.
    if bound.shape == valid.shape[:-1] or (bound.shape == valid.shape[-2:-1] and valid.ndim > 2):
        bound = bound[..., None]
    try:
        bound = bound.expand(valid.shape)
    except RuntimeError:
        raise SimSyncError(
            f"noise_bound has shape {given}, which does not fit {list(valid.shape)} matches. Pass "
            "one bound, one for each edge as [..., E, 1], or one for each match as [..., E, K]."
        ) from None
    if (valid & ~(bound.isfinite() & (bound > 0))).any():
        raise SimSyncError(
            "noise_bound must be positive and finite. Pass the largest distance that you expect "
            "between the two points of a true match, in the units of points_i."
        )
    return bound
