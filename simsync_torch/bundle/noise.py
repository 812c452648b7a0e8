"""How much to believe pixels, given depth and a stated lens, judged by how they agree."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simsync_torch.bundle.problem import Cameras, Fit, Loss, Observations
from simsync_torch.geometry.segments import segment_median, segment_size, segment_sum

CAUCHY_WIDTH = 2.0
"""In median errors. For Gaussian noise in a plane that is 2.4 σ, the usual choice."""
LEAST_PIXEL_NOISE, LEAST_DEPTH_NOISE = 0.02, 0.002
INDEPENDENT_DEPTHS = 8
"""A map's errors are smooth, so all of a frame's depths together say as much as this many would."""
FOCAL_SPREAD, DISTORTION_SPREAD = 0.2, 0.1
"""Of log f and of k1 about their start, over ordinary cameras."""
LEAST_TURN, _HELD = 0.025, 1e-5
"""Only turning tells the focal length. Below this many radians of it, what the matches seem to say
is their own bias, so the focal length is held at its start.
"""


@dataclass(frozen=True)
class Noise:
    """[B] each: the median reprojection error, and the median relative error of the given depth."""

    pixels: Tensor
    depth: Tensor

    @classmethod
    def measure(cls, seen: Observations, fit: Fit, batch: int) -> "Noise":
        errors, given = fit.errors_px[fit.visible], fit.visible & (seen.depth > 0)
        pixels = segment_median(errors, seen.item[fit.visible], batch, empty=1.0)
        depth = segment_median(fit.residuals[given, 2].abs(), seen.item[given], batch, empty=1.0)
        return cls(pixels.clamp_min(LEAST_PIXEL_NOISE), depth.clamp_min(LEAST_DEPTH_NOISE))

    def loss(self, seen: Observations, cameras: Cameras, groups: Tensor, metric: bool) -> Loss:
        """Weights that make every term a likelihood, in units of the pixels' variance.

        Args:
            groups: [B, N] of frames that share a lens.
            metric: the frames' depth scales are then held to 1, as closely as they agree.
        """
        batch, frames = groups.shape
        variance = self.pixels.square() / redundancy(seen, batch)
        depth_variance = (1.5 * self.depth).square()
        given = segment_size(seen.frame[seen.depth > 0], batch * frames).view(batch, frames)
        active = given > 0
        repeats = (given.sum(1) / active.sum(1).clamp_min(1) / INDEPENDENT_DEPTHS).clamp_min(1)

        scales = cameras.log_scales.view(batch, frames)
        spread = (scales * active).square().sum(1) / active.sum(1).clamp_min(1)
        tied = variance / (4 * spread + depth_variance / INDEPENDENT_DEPTHS) * metric
        keys = groups + 1 + (frames + 1) * torch.arange(batch, device=groups.device)[:, None]
        shared = variance[:, None] / segment_size(keys.flatten(), batch * (frames + 1))[keys]
        held = (groups >= 0) & (axis_turn(cameras, active)[:, None] < LEAST_TURN)
        focal_spread = torch.where(held, _HELD, torch.full_like(shared, FOCAL_SPREAD))
        precision = tied[:, None] * active, shared / focal_spread**2, shared / DISTORTION_SPREAD**2
        return Loss(
            pixel_width=CAUCHY_WIDTH * self.pixels,
            depth_width=2 * CAUCHY_WIDTH * self.depth,
            depth_weight=variance / (depth_variance * repeats),
            precision=torch.stack(precision, dim=-1).flatten(0, 1),
        )


def redundancy(seen: Observations, batch: int) -> Tensor:
    """[B] the share of the pixels' variance that the points leave in the residuals."""
    lengths = segment_size(seen.point, len(seen.point))[seen.point]
    absorbed = segment_sum(1.5 / lengths.to(seen.depth), seen.item, batch)
    return 1 - absorbed / segment_size(seen.item, batch).clamp_min(1)


def axis_turn(cameras: Cameras, active: Tensor) -> Tensor:
    """[B] the root mean square angle of the [B, N] active cameras' axes from their mean."""
    axes, count = cameras.rotations[..., 2].view(*active.shape, 3), active.sum(1).clamp_min(1)
    mean = (axes * active[..., None]).sum(1) / count[:, None]
    return (1 - mean.square().sum(-1)).clamp_min(0).sqrt()
