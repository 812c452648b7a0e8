"""The lens: where it puts a ray (x, y, 1), its derivatives there, and the way back.

Coefficients are in OpenCV's order, k1, k2, p1, p2, k3, k4, k5, k6, and may stop after any of them.
A fisheye is equidistant: a ray at the angle θ from the axis lands at the radius
θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Coefficients = Sequence[Tensor | float]

_NEWTON_STEPS = 30
_TOLERANCE = 1e-10  # about 1e-7 pixels
_MAX_FISHEYE_ANGLE = math.radians(80)  # There, a pixel of noise is 33 in the pinhole image.


@dataclass(frozen=True)
class Lens:
    """Rays are [2, ...], and each coefficient is a number or broadcasts against [...]."""

    coefficients: Coefficients
    fisheye: bool = False

    def distort(self, rays: Tensor) -> Tensor:
        (x, y), squares = rays, rays.square().sum(0)
        seen = rays * self._gain(squares)[0]
        if self.fisheye or len(self.coefficients) < 4:
            return seen
        p1, p2 = self.coefficients[2:4]
        along = 2 * (p1 * y + p2 * x)
        return seen + torch.stack([x * along + p2 * squares, y * along + p1 * squares])

    def jacobian(self, rays: Tensor) -> Tensor:
        """[2, 2, ...] the derivatives of `distort`, which are symmetric."""
        (x, y), (gain, slope) = rays, self._gain(rays.square().sum(0))
        xx, xy, yy = gain + 2 * slope * x * x, 2 * slope * x * y, gain + 2 * slope * y * y
        if not self.fisheye and len(self.coefficients) >= 4:
            p1, p2 = self.coefficients[2:4]
            xx, yy = xx + 2 * p1 * y + 6 * p2 * x, yy + 6 * p1 * y + 2 * p2 * x
            xy = xy + 2 * (p1 * x + p2 * y)
        return torch.stack([xx, xy, xy, yy]).unflatten(0, (2, 2))

    def undistort(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The rays that land at these places, differentiably; and [...] where there is one.

        Newton's method converges on wide lenses where OpenCV's fixed-point iteration does not.
        """
        tolerance = max(_TOLERANCE, 64 * torch.finfo(seen.dtype).eps)
        with torch.no_grad():
            rays = seen
            if self.fisheye:
                radius = seen.norm(dim=0).clamp_min(1e-12)
                rays = seen / radius * radius.clamp_max(_MAX_FISHEYE_ANGLE).tan()
            radial = self.fisheye or len(self.coefficients) < 4
            for _ in range(_NEWTON_STEPS):
                step, unfolded = (self._radial_step if radial else self._newton_step)(rays, seen)
                rays = rays - step
                if not (step.abs() > tolerance).any():
                    break
            # Past the radius at which the model folds back, a root is not the ray that was seen.
            found = (step.abs() <= tolerance).all(0) & unfolded
            if self.fisheye:
                found &= rays.norm(dim=0) <= math.tan(_MAX_FISHEYE_ANGLE)
            rays = rays.where(found, 0)
        if not torch.is_grad_enabled():
            return rays, found
        return rays - self._newton_step(rays, seen.where(found, 0))[0], found

    def _radial_step(self, rays: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step where the rays lie along `seen`, and the lens keeps them there."""
        squares = (rays[0] * rays[0]).addcmul_(rays[1], rays[1])
        gain, slope = self._gain(squares)
        outwards = gain.addcmul(slope, squares, value=2)
        return (rays * gain - seen) / outwards, (gain > 0) & (outwards > 0)

    def _newton_step(self, rays: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        (u, v), ((xx, xy), (_, yy)) = self.distort(rays) - seen, self.jacobian(rays)
        determinant = xx * yy - xy * xy
        step = torch.stack([yy * u - xy * v, xx * v - xy * u]) / determinant
        return step, (determinant > 0) & (xx > 0)

    def _gain(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        """The factor on a ray of this squared radius, and its derivative."""
        if self.fisheye:
            radius = squares.clamp_min(1e-24).sqrt()
            angle = radius.atan()
            bend, slope = _polynomial(angle * angle, self.coefficients)
            gain, outwards = (
                angle * bend / radius,
                (bend + 2 * angle * angle * slope) / (1 + squares),
            )
            return gain, (outwards - gain) / (2 * radius * radius)
        gain, slope = _polynomial(squares, [*self.coefficients[:2], *self.coefficients[4:5]])
        if len(self.coefficients) <= 5:
            return gain, slope
        divisor, its_slope = _polynomial(squares, self.coefficients[5:])
        return gain / divisor, (slope - gain / divisor * its_slope) / divisor


def _polynomial(t: Tensor, coefficients: Coefficients) -> tuple[Tensor, Tensor]:
    """1 + k₁ t + k₂ t² + …, and its derivative, by Horner's rule."""
    value, slope = torch.zeros_like(t), torch.zeros_like(t)
    for k in reversed(coefficients):
        value = value + k
        value, slope = value * t, slope * t + value
    return 1 + value, slope
