"""The noise of keypoints and of depth, as the errors of a fit show it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_median

CAUCHY_WIDTH = 2.0
"""In median errors. For Gaussian noise in a plane that is 2.4 σ, the usual choice."""

LEAST_PIXEL_NOISE, LEAST_DEPTH_NOISE = 0.02, 0.002
"""Exact inputs would else be weighed by their round-off."""

_STEPS_PER_OCTAVE = 8


@dataclass(frozen=True)
class Noise:
    """[B] each: the median reprojection error in pixels, and the median relative error of depth."""

    pixels: Tensor
    depth: Tensor

    @classmethod
    def measure(cls, pixels: Tensor, depth: Tensor, items: Tensor, batch: int) -> "Noise":
        """From [O] errors of each kind, NaN for none, and their [O] clips."""
        return cls(
            median_error(pixels, items, batch, LEAST_PIXEL_NOISE),
            median_error(depth, items, batch, LEAST_DEPTH_NOISE),
        )

    def where(self, keep: Tensor, other: "Noise") -> "Noise":
        return Noise(self.pixels.where(keep, other.pixels), self.depth.where(keep, other.depth))


def median_error(errors: Tensor, groups: Tensor, count: int, least: float) -> Tensor:
    """[count] the median size of each group's finite errors, `rounded`; 1 if it has none."""
    errors = errors.detach().abs()
    medians = segment_median(errors, groups.where(errors.isfinite(), count), count + 1, empty=1.0)
    return rounded(medians[:count].clamp_min(least))


def rounded(values: Tensor) -> Tensor:
    """Positive values to within 4%, as constants.

    No estimate of noise is better than that. And what is constant for small changes of the inputs
    has a true derivative of 0, so that gradients need not pass through medians.
    """
    return torch.exp2((values.detach().log2() * _STEPS_PER_OCTAVE).round() / _STEPS_PER_OCTAVE)
