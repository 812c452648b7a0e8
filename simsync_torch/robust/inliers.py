"""Which matches of each edge agree on one similarity."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

from simsync_torch.eager import eager
from simsync_torch.errors import SimSyncError, check_choice
from simsync_torch.robust.gnc import gnc
from simsync_torch.robust.pairs import Fit, Pairs, chunks
from simsync_torch.robust.significance import trusted_inliers
from simsync_torch.robust.teaser import teaser
from simsync_torch.sync.inputs import check_matches

PAIRWISE: dict[str, Callable[[Pairs], Fit]] = {"teaser": teaser, "gnc": gnc}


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
        weights: [..., E, K]. Matches of weight 0 are padding, and may hold anything.

    Returns:
        [..., E, K], 1 for inliers and 0 for the rest, ready to be the layer's weights.
    """
    check_choice("method", method, tuple(PAIRWISE))
    valid = check_matches(points_i, points_j, weights) > 0
    bound = _check_bound(noise_bound, valid)
    shape = valid.shape
    flat = shape[:-1].numel(), shape[-1]
    p, q = points_i.reshape(*flat, 3), points_j.reshape(*flat, 3)
    inliers = valid.new_zeros(flat)
    with torch.autocast(valid.device.type, enabled=False):
        for rows, columns, pairs in chunks(p, q, valid.reshape(flat), bound.reshape(flat)):
            inliers[rows, columns] = trusted_inliers(pairs, PAIRWISE[method](pairs))
    return inliers.view(shape).to(points_i.dtype)


def _check_bound(noise_bound: float | Tensor, valid: Tensor) -> Tensor:
    """Spread a caller's bound over the [..., E, K] matches, or say what is wrong with it."""
    if isinstance(noise_bound, bool) or not isinstance(noise_bound, Real | Tensor):
        raise SimSyncError(
            f"noise_bound is a {type(noise_bound).__name__}. Pass a positive number or a tensor."
        )
    bound = noise_bound if isinstance(noise_bound, Tensor) else float(noise_bound)
    bound = torch.as_tensor(bound, device=valid.device).detach()
    given = list(bound.shape)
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
