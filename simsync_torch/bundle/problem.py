"""What bundle adjustment minimises, and its Jacobians.

A camera sees the point with origin o, direction n and inverse range ρ along

    y = Rᵀ (n + ρ (o − c)),

which stays finite for points at infinity. An observation has three residuals: two in pixels,
f (eᵠ (1 + k1 |x|²) x − x̂) with x = y₀₁ / y₂, and one against its given depth z, eˢ z ρ / y₂ − 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from simsync_torch.bundle.lanes import apply, product, spread
from simsync_torch.geometry.rotations import exp_rotation
from simsync_torch.geometry.segments import segment_sum

POSE, SCALE, LENS = slice(0, 6), 6, slice(7, 9)
"""A camera's unknowns: turn and shift in its own axes; s; and φ and k1, if any lens is unknown."""

MOST_OBSERVATIONS = 1 << 17
"""Points are fitted and triangulated in parts of about this size, which bounds the memory."""

_SATURATION = 1e4
"""A squared residual counts up to this many squared widths. So does a point behind its camera."""


class _Rows:
    """A dataclass whose tensors share their first dimension."""

    def take(self, rows: Tensor | slice) -> Self:
        return type(self)(*(part[rows] for part in vars(self).values()))

    def where(self, keep: Tensor, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(a.where(keep.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


@dataclass(frozen=True)
class Cameras(_Rows):
    """The F = B·N frames of a batch."""

    rotations: Tensor  # [F, 3, 3] R, camera to world
    centres: Tensor  # [F, 3] c
    log_scales: Tensor  # [F] s, from the given depth to the world's unit
    lens: Tensor  # [F, 2] φ and k1

    def move(self, step: Tensor) -> "Cameras":
        """Apply a step [F, 7] or [F, 9]."""
        return Cameras(
            self.rotations @ exp_rotation(step[:, :3]),
            self.centres + (self.rotations @ step[:, 3:6, None])[..., 0],
            self.log_scales + step[:, SCALE],
            self.lens + step[:, LENS] if step.shape[1] > LENS.start else self.lens,
        )


@dataclass(frozen=True)
class Points(_Rows):
    """T points, each at o + n / ρ. Its origin is a constant: where a camera once saw it from."""

    origins: Tensor  # [T, 3] o
    directions: Tensor  # [T, 3] n
    tangents: Tensor  # [T, 2, 3] the constant plane in which n moves
    inverse_ranges: Tensor  # [T] ρ

    def move(self, step: Tensor) -> "Points":
        """Apply a step [T, 3]."""
        directions = self.directions + (step[:, :2, None] * self.tangents).sum(1)
        return replace(self, directions=directions, inverse_ranges=self.inverse_ranges + step[:, 2])


@dataclass(frozen=True)
class Observations(_Rows):
    """O keypoints that see T points. No point is seen twice in one frame."""

    keypoint: Tensor  # [O] its row among all keypoints
    item: Tensor  # [O] its clip
    frame: Tensor  # [O]
    point: Tensor  # [O]
    rays: Tensor  # [O, 2] x̂, normalised by the stated intrinsics
    focal: Tensor  # [O, 2] f
    depth: Tensor  # [O] z, 0 for none


@dataclass(frozen=True)
class Loss:
    """Cauchy's c² log(1 + r² / c²) on each kind of residual, and a Gaussian prior. In pixels²."""

    pixel_width: Tensor  # [B]
    depth_width: Tensor  # [B]
    depth_weight: Tensor  # [B]
    precision: Tensor  # [F, 3] of s, φ and k1 about zero


@dataclass(frozen=True)
class Fit:
    """How the observations agree with some cameras and points."""

    residuals: Tensor  # [O, 3]
    visible: Tensor  # [O] in front of the camera
    inverse_depth: Tensor  # [O] ρ / y₂

    @property
    def errors_px(self) -> Tensor:
        u, v, _ = self.residuals.unbind(1)
        return (u * u).addcmul_(v, v).sqrt_().where(self.visible, torch.inf)


@dataclass(frozen=True)
class Projection:
    """A fit, with what its cost and its Jacobians share. Observations run along the last axis."""

    fit: Fit
    squares: Tensor  # [2, O] r² / c², in pixels and in depth
    camera_from_world: Tensor  # [3, 3, O] Rᵀ
    baseline: Tensor  # [3, O] o − c
    y: Tensor  # [3, O]
    x: Tensor  # [2, O]
    zoom: Tensor  # [O] eᵠ
    k1: Tensor  # [O]
    depth: Tensor  # [O] eˢ z
    inverse_ranges: Tensor  # [O] ρ


@dataclass(frozen=True)
class Linearisation:
    """Residuals and Jacobians, each row times the square root of its robust weight."""

    residuals: Tensor  # [3, O]
    by_point: Tensor  # [3, 3, O]
    by_camera: Tensor  # [3, d, O]


@dataclass(frozen=True)
class Problem:
    observations: Observations
    loss: Loss
    lens_groups: Tensor  # [B, N] frames of one group share φ and k1; −1 holds them fixed

    def fit(self, cameras: Cameras, points: Points) -> Fit:
        count = len(self.observations.point)
        if count <= MOST_OBSERVATIONS:
            return self.project(cameras, points).fit
        rows = (slice(n, n + MOST_OBSERVATIONS) for n in range(0, count, MOST_OBSERVATIONS))
        parts = (replace(self, observations=self.observations.take(some)) for some in rows)
        fits = (vars(part.fit(cameras, points)).values() for part in parts)
        return Fit(*map(torch.cat, zip(*fits, strict=True)))

    def project(self, cameras: Cameras, points: Points) -> Projection:
        seen, (rays, focal, widths, _) = self.observations, self._constants
        lens = cameras.lens[:, 0].exp(), cameras.lens[:, 1], cameras.log_scales.exp()
        by_frame = spread(seen.frame, cameras.rotations.mT.flatten(1), cameras.centres, *lens)
        turns, centres, (zoom, k1, scales) = by_frame.split([9, 3, 3])
        by_point = spread(seen.point, points.origins, points.directions, points.inverse_ranges)
        origins, directions, (inverse_ranges,) = by_point.split([3, 3, 1])

        turns, baseline = turns.unflatten(0, (3, 3)), origins - centres
        y = apply(turns, directions.addcmul(inverse_ranges, baseline))
        visible = y[2] > 1e-3 * _squared_norm(y).sqrt()
        y = y.where(visible, 1)
        x, inverse_depth, depth = y[:2] / y[2], inverse_ranges / y[2], scales * seen.depth
        in_pixels = focal * (zoom * (1 + k1 * _squared_norm(x)) * x - rays)
        against_depth = depth * inverse_depth - seen.depth.sign()
        fit = Fit(torch.cat([in_pixels, against_depth[None]]).T, visible, inverse_depth)
        squares = torch.stack([_squared_norm(in_pixels), against_depth.square()]) / widths
        squares = squares.clamp_max(_SATURATION).where(visible, _SATURATION)
        return Projection(fit, squares, turns, baseline, y, x, zoom, k1, depth, inverse_ranges)

    def costs(self, at: Projection) -> Tensor:
        """[O] each observation's share of the cost."""
        *_, widths, depth_weight = self._constants
        in_pixels, in_depth = widths * (1 + at.squares).log()
        return in_pixels.addcmul(depth_weight, in_depth)

    def cost(self, cameras: Cameras, at: Projection) -> Tensor:
        """[B]"""
        batch = len(self.lens_groups)
        prior = (self.loss.precision * priors(cameras).square()).view(batch, -1).sum(-1)
        return segment_sum(self.costs(at), self.observations.item, batch) + prior

    def linearise(self, at: Projection, points: Points, unknowns: int) -> Linearisation:
        """With the first `unknowns` columns of each camera: 0, 7 or 9."""
        (_, focal, _, depth_weight), x, y = self._constants, at.x, at.y
        weights = (1 + at.squares).reciprocal_().masked_fill_(at.squares >= _SATURATION, 0)
        pixel_root, depth_root = weights[0].sqrt(), (weights[1] * depth_weight).sqrt_()
        zoom, radius = focal * (pixel_root * at.zoom), _squared_norm(x)
        bend, ratio = 1 + at.k1 * radius, at.depth * depth_root / y[2]

        by_y = y.new_zeros(3, *y.shape)
        by_x = torch.mul((2 * at.k1 * x)[:, None], x, out=by_y[:2, :2])
        by_x.diagonal().T.add_(bend)
        by_x.mul_((zoom / y[2])[:, None])
        by_y[:2, 2] = apply(by_x, x).neg_()
        by_y[2, 2] = -ratio * at.fit.inverse_depth
        tangents = spread(self.observations.point, points.tangents.flatten(1)).unflatten(0, (2, 3))
        axes = torch.cat([tangents, at.baseline[None]])
        by_point = product(product(by_y, at.camera_from_world), axes.transpose(0, 1))
        by_point[2, 2] += ratio

        by_camera = y.new_zeros(3, unknowns, y.shape[1])
        if unknowns:
            for a, b, c in (0, 1, 2), (1, 2, 0), (2, 0, 1):  # each row × y
                torch.mul(by_y[:, b], y[c], out=by_camera[:, a]).addcmul_(
                    by_y[:, c], y[b], value=-1
                )
            torch.mul(by_y, -at.inverse_ranges, out=by_camera[:, 3:6])
            by_camera[2, SCALE] = ratio * at.inverse_ranges
        if unknowns > LENS.start:
            torch.mul((zoom * x)[:, None], torch.stack([bend, radius]), out=by_camera[:2, LENS])
        roots = torch.stack([pixel_root, pixel_root, depth_root])
        return Linearisation(roots.mul_(at.fit.residuals.T), by_point, by_camera)

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x̂, f and the two c², [2, O] each; and [O] the weight of depth."""
        seen, loss = self.observations, self.loss
        table = spread(seen.item, loss.pixel_width**2, loss.depth_width**2, loss.depth_weight)
        return seen.rays.T.contiguous(), seen.focal.T.contiguous(), table[:2], table[2]


def priors(cameras: Cameras) -> Tensor:
    """[F, 3] the unknowns that have a prior: s, φ and k1."""
    return torch.cat([cameras.log_scales[:, None], cameras.lens], dim=1)


def _squared_norm(vectors: Tensor) -> Tensor:
    return apply(vectors[None], vectors)[0]
