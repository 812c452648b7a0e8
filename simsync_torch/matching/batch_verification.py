"""The geometric check of `verification.py` for many pairs at once, in a fixed number of steps.

Both models are the null vector of a linear system: eight matches give a fundamental matrix, whose
rank is left free, and four a homography. All trials of all pairs are solved and scored together.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from simsync_torch.matching.verification import MAX_FALSE_ALARMS, MIN_MATCHES, TOLERANCE

EPIPOLAR_TRIALS, PLANAR_TRIALS, REFITS = 256, 64, 2

Errors = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From models [P, T, 3, 3] and both ends [P, 3, M] to squared errors [P, T, M]."""


def verify_pairs(pixels_a: Tensor, pixels_b: Tensor, valid: Tensor, diagonal: float) -> Tensor:
    """[P, M] the matches that fit one motion; none of a pair whose fit chance explains as well.

    Args:
        pixels_a, pixels_b: [P, M, 2] matched pixels, the best match first and padding last.
        valid: [P, M] false for padding.
        diagonal: the length of the images' diagonal, in pixels.
    """
    ends, used = torch.stack([pixels_a, pixels_b]), valid[..., None]
    counts = valid.sum(1, keepdim=True)
    ends = ends - ends.where(used, 0).sum(2, keepdim=True) / counts[..., None].clamp_min(1)
    ends = ends.where(used, 0)
    # A uniform scatter is √12 standard deviations wide. Huddled matches agree more easily.
    sides = (12 * ends.square().sum(2).amin(0) / counts.clamp_min(1)).sqrt().clamp_min(1)
    area, extent = sides.prod(1), sides.norm(dim=1)
    tolerance, unit = max(TOLERANCE * diagonal, 1.0), extent[:, None, None] / 4
    a, b = pad(ends / unit, (0, 1), value=1.0)

    rows = (b[..., :, None] * a[..., None, :]).flatten(2)[:, :, None]
    epipolar = _ransac(rows, _sampson, a, b, valid, tolerance / unit, EPIPOLAR_TRIALS)
    x, y, zero = b[..., :1], b[..., 1:2], torch.zeros_like(a)
    rows = torch.cat([a, zero, -x * a, zero, a, -y * a], dim=-1).unflatten(-1, (2, 9))
    planar = _ransac(rows, _transfer, a, b, valid, 2 * tolerance / unit, PLANAR_TRIALS)

    near_line = 2 * math.sqrt(2) * tolerance * extent / area
    near_point = math.pi * (2 * tolerance) ** 2 / area
    epipolar &= _significant(epipolar, valid, 8, near_line)
    planar &= _significant(planar, valid, 4, near_point)
    return epipolar.where(epipolar.sum(1, keepdim=True) >= planar.sum(1, keepdim=True), planar)


def _ransac(
    rows: Tensor, errors: Errors, a: Tensor, b: Tensor, valid: Tensor, bound: Tensor, trials: int
) -> Tensor:
    """The [P, M] inliers of the best model, whose equations are [P, M, r, 9] `rows`."""
    a, b, hidden = a.mT.contiguous(), b.mT.contiguous(), ~valid[:, None]

    def best(models: Tensor) -> tuple[Tensor, Tensor]:
        """The [P, 1, 9] of least truncated cost, and its inliers."""
        squares = errors(models.unflatten(2, (3, 3)), a, b).div_(bound.square())
        squares = squares.nan_to_num_(1).clamp_max_(1).masked_fill_(hidden, 1)
        index = squares.sum(2, keepdim=True).argmin(1, keepdim=True)
        return models.take_along_dim(index, 1), squares.take_along_dim(index, 1)[:, 0] < 1

    samples = _samples(valid.sum(1), trials, 8 // rows.shape[2]).flatten(1)
    systems = rows.take_along_dim(samples[..., None, None], 1).view(len(rows), trials, 8, 9)
    # A ninth equation, in general position, fixes the model's scale.
    general = torch.arange(1, 10, device=a.device, dtype=a.dtype).square().sin()
    systems = torch.cat([systems, general.expand(len(rows), trials, 1, 9)], dim=2)
    last = torch.eye(9, device=a.device, dtype=a.dtype)[:, 8:].expand(len(rows), trials, 9, 1)
    model, inliers = best(normalize(torch.linalg.solve_ex(systems, last).result[..., 0], dim=2))

    wide = torch.float32 if a.device.type == "mps" else torch.float64
    for _ in range(REFITS):  # Least squares on the inliers, by a step of inverse iteration.
        system = (rows * inliers[..., None, None]).flatten(1, 2).to(wide)
        refit = torch.linalg.solve_ex(system.mT @ system, model.mT.to(wide)).result.mT
        model, inliers = best(torch.cat([model, normalize(refit, dim=2).to(model)], dim=1))
    return inliers


def _samples(counts: Tensor, trials: int, size: int) -> Tensor:
    """[P, T, size] distinct matches. As in PROSAC, early trials draw from the best matches only."""
    shares = torch.linspace(1 / trials, 1, trials, device=counts.device)
    pools = (counts[:, None] * shares).ceil().long().clamp_min(2 * size).minimum(counts[:, None])
    limits = pools[..., None] * torch.arange(size + 1, device=counts.device) // size
    return limits[..., :-1] + (_fractions(trials, size, counts.device) * limits.diff()).long()


@cache
def _fractions(trials: int, size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).random((trials, size), np.float32)).to(device)


def _mapped(models: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """Each row of the [P, T, r, 3] models times the [P, 3, M] points: r of [P, T, M]."""
    return (models.flatten(1, 2) @ points).unflatten(1, models.shape[1:3]).unbind(2)


def _sampson(models: Tensor, a: Tensor, b: Tensor) -> Tensor:
    (u, v, w), (s, t) = _mapped(models, a), _mapped(models.mT[:, :, :2], b)
    slope = (u * u).addcmul_(v, v).addcmul_(s, s).addcmul_(t, t)
    return w.addcmul(u, b[:, :1]).addcmul_(v, b[:, 1:2]).square_().div_(slope)


def _transfer(models: Tensor, a: Tensor, b: Tensor) -> Tensor:
    u, v, w = _mapped(models, a)
    return (u / w - b[:, :1]).square_() + (v / w - b[:, 1:2]).square_()


def _significant(inliers: Tensor, valid: Tensor, sample: int, chance: Tensor) -> Tensor:
    """[P, 1]: the a-contrario test, (n − s) C(n, k) C(k, s) p^(k − s), in logarithms."""
    k, n = inliers.sum(1).to(chance), valid.sum(1).to(chance)
    sets = (n + 1).lgamma() - (n - k + 1).lgamma() - (k - sample + 1).lgamma()
    alarms = (n - sample).log() + sets - math.lgamma(sample + 1) + (k - sample) * chance.log()
    return ((k >= MIN_MATCHES) & (k > sample) & (alarms < math.log(MAX_FALSE_ALARMS)))[:, None]
