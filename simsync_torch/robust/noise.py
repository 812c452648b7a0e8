"""Noise bounds: the paper's, for a known σ, and an automatic one for points lifted from images."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from simsync_torch.robust.gnc import gnc
from simsync_torch.robust.pairs import Fit, Pairs, fit_similarity, squared_norm
from simsync_torch.robust.portable import masked_median
from simsync_torch.robust.significance import consensus

CHI_SQUARED = 21.11
"""The 99.99% quantile of χ² with three degrees of freedom."""

TIGHT_GUESS, LOOSE_GUESS = 0.1, 0.5
"""First bounds for good and for bad depth, as shares of the cloud's radius."""

MEDIANS_ACROSS, MEDIANS_ALONG = 4.0, 6.0
"""The automatic bounds in median residuals: for a Gaussian, 4.7 σ in a plane and 4 σ on a line."""

LEAST_ACROSS, LEAST_ALONG = 0.005, 0.012
"""Floors, as shares of the distance from the camera: 0.005 is about three pixels in a VGA image."""

MOST_ACROSS = 0.5
"""A match that is off by this share of the cloud's radius is wrong, however bad the depth."""

CLEAR_MAJORITY = 0.75
ROUNDS = 4


def gaussian_bound(sigma: float, scale: Tensor | float = 1.0) -> Tensor | float:
    """The paper's β = sqrt(21.11 · 2) σ / s, which a true match exceeds once in 10,000.

    Args:
        sigma: the noise of each coordinate of each point, in the world's unit.
        scale: the depth scale s of the edge's first frame, in whose unit the bound is.
    """
    return math.sqrt(2 * CHI_SQUARED) * sigma / scale


@dataclass(frozen=True)
class RayNoise:
    """Bounds on a true match's residual across and along its ray, as shares of its distance.

    A keypoint is accurate to a pixel or so, whereas depth is wrong by anything from a
    thousandth to a half. One sphere would either lose true matches or admit wrong ones.

    Attributes:
        across, along: [E, 1].
    """

    across: Tensor
    along: Tensor

    def residuals(self, pairs: Pairs, fit: Fit) -> Tensor:
        """[E, K] squared residuals in units of the bounds, like `Pairs.residuals`."""
        return self.combine(*ray_residuals(pairs, fit), pairs.valid)

    def combine(self, across: Tensor, along: Tensor, valid: Tensor) -> Tensor:
        return torch.where(valid, across / self.across**2 + along / self.along**2, torch.inf)


def ray_residuals(pairs: Pairs, fit: Fit) -> tuple[Tensor, Tensor]:
    """Split the squared residuals, over the squared distance, across and along the mean ray."""
    ray_j = fit.matrix[..., :3].bmm(pairs.q)
    error, ray = ray_j + fit.matrix[..., 3:] - pairs.p, ray_j + pairs.p
    tiny = torch.finfo(ray.dtype).tiny
    along = (error * ray).sum(1).div_(squared_norm(ray).clamp_min_(tiny).sqrt_()).square_()
    squared_range = ((squared_norm(pairs.p) + squared_norm(ray_j)) / 2).clamp_min_(tiny)
    return (squared_norm(error) - along).clamp_min_(0) / squared_range, along / squared_range


def ranges(points: Tensor, valid: Tensor) -> Tensor:
    """[E, K] distances from the camera, kept above a tenth of the edge's median."""
    distances = squared_norm(points).sqrt_()
    distances = torch.maximum(distances, 0.1 * masked_median(distances, valid))
    return torch.where(distances > 0, distances, 1)


def bound_by_radius(pairs: Pairs) -> tuple[Pairs, Tensor, Tensor]:
    """Bounds of the cloud's radius at each match's distance, of which guesses are a share.

    Returns:
        The pairs, their [E, K] distances, and the [E, 1] radius over the distance: about 0.35 for
        an ordinary lens.
    """
    distances = ranges(pairs.p, pairs.valid)
    radius = masked_median(pairs.radii() / distances, pairs.valid).clamp(LEAST_ACROSS, 0.5)
    return replace(pairs, bound=radius * distances), distances, radius


def automatic_inliers(pairs: Pairs, register: Callable[[Pairs], Fit]) -> tuple[Tensor, Tensor]:
    """Find inliers and noise together, ignoring the bounds in `pairs`.

    A tight first guess suits a sensor, and stands the most outliers. Where it leaves many matches
    out, the depth may be to blame: the edge is tried again from a loose guess, and the consensus
    that chance explains less well is kept.

    Returns:
        The [E, K] inliers, and the [E, K] radii of spheres that hold a true match's residual.
    """
    pairs, distances, radius = bound_by_radius(pairs)

    def attempt(edges: Tensor, guess: float, register: Callable[[Pairs], Fit]) -> list[Tensor]:
        some = pairs[edges]
        some = replace(some, bound=guess * some.bound)
        fit, noise = fit_noise(some, register(some), MOST_ACROSS * radius[edges])
        return [
            *consensus(some, partial(noise.residuals, fit=fit)),
            noise.along.maximum(noise.across),
        ]

    every = torch.arange(len(radius), device=radius.device)
    inliers, log_false_alarms, widest = attempt(every, TIGHT_GUESS, register)
    again = every[inliers.sum(-1) < CLEAR_MAJORITY * pairs.valid.sum(-1)]
    if len(again):
        second = attempt(again, LOOSE_GUESS, gnc)
        better = second[1] < log_false_alarms[again]
        for result, other in zip((inliers, log_false_alarms, widest), second, strict=True):
            result[again[better]] = other[better]
    return inliers & (log_false_alarms <= 0)[:, None], widest * distances


def fit_noise(
    pairs: Pairs, fit: Fit, most_across: Tensor, rounds: int = ROUNDS
) -> tuple[Fit, RayNoise]:
    """Let each edge's bounds shrink or grow, from the first guess, until they suit its inliers.

    Residuals that fill the bound have a median near half of it, so the next bound is wider, and
    those well within it pull it in. Each round fits the similarity again to the new inliers.
    """
    inliers = pairs.residuals(fit) <= 4
    for remaining in reversed(range(rounds)):
        across, along = ray_residuals(pairs, fit)
        medians = masked_median(torch.stack([across, along]), inliers).sqrt_()
        noise = RayNoise(
            (MEDIANS_ACROSS * medians[0]).minimum(most_across).clamp_min_(LEAST_ACROSS),
            (MEDIANS_ALONG * medians[1]).clamp_min_(LEAST_ALONG),
        )
        if remaining:
            inliers = noise.combine(across, along, pairs.valid) <= 1
            refit = fit_similarity(pairs, inliers / pairs.bound.square())
            fit = refit.where(inliers.sum(-1) >= 3, fit)
    return fit, noise
