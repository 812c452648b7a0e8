"""What bundle adjustment minimises, and its Jacobians.

A camera sees the point with origin o, direction n and inverse range ρ along

    y = Rᵀ (n + ρ (o − c)),

which stays finite for points at infinity. An observation has three residuals: two in pixels,
f (eᵠ (1 + k1 |x|²) x − x̂) with x = y₀₁ / y₂, and one against its given depth z, eˢ z ρ / y₂ − 1.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from simsync_torch.geometry.rotations import exp_rotation
from simsync_torch.geometry.segments import segment_sum

POSE, SCALE, LENS = slice(0, 6), 6, slice(7, 9)
"""A camera's unknowns: turn and shift in its own axes; s; and φ and k1, if any lens is unknown."""

_SATURATION = 1e4
"""A squared residual counts up to this many squared widths. So does a point behind its camera."""


class _Rows:
    """A dataclass whose tensors share their first dimension."""

    def take(self, rows: Tensor) -> Self:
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
            self.centres + _apply(self.rotations, step[:, 3:6]),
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
        return self.residuals[:, :2].norm(dim=-1).where(self.visible, torch.inf)


@dataclass(frozen=True)
class Linearisation:
    """Residuals and Jacobians, each row times the square root of its robust weight."""

    residuals: Tensor  # [O, 3]
    by_point: Tensor  # [O, 3, 3]
    by_camera: Tensor  # [O, 3, d]


@dataclass(frozen=True)
class Problem:
    observations: Observations
    loss: Loss
    lens_groups: Tensor  # [B, N] frames of one group share φ and k1; −1 holds them fixed

    def fit(self, cameras: Cameras, points: Points) -> Fit:
        return self._project(cameras, points)[0]

    def costs(self, fit: Fit) -> Tensor:
        """[O] each observation's share of the cost."""
        squares, weights = self._squares(fit)
        return (weights * squares.log1p()).sum(-1)

    def cost(self, cameras: Cameras, points: Points) -> Tensor:
        """[B]"""
        batch = len(self.lens_groups)
        prior = (self.loss.precision * priors(cameras).square()).view(batch, -1).sum(-1)
        costs = self.costs(self.fit(cameras, points))
        return segment_sum(costs, self.observations.item, batch) + prior

    def linearise(self, cameras: Cameras, points: Points, unknowns: int) -> Linearisation:
        """With the first `unknowns` columns of each camera: 0, 7 or 9."""
        seen = self.observations
        fit, y, baseline, rotations = self._project(cameras, points)
        squares, _ = self._squares(fit)
        weights = (1 + squares).reciprocal() * (squares < _SATURATION)
        pixel_root = weights[:, :1].sqrt() * seen.focal
        depth_root = (weights[:, 1] * self.loss.depth_weight[seen.item]).sqrt()

        lens, inverse_z = cameras.lens[seen.frame], y[:, 2:].reciprocal()
        x, zoom, k1 = y[:, :2] * inverse_z, pixel_root * lens[:, :1].exp(), lens[:, 1:]
        radius = x.square().sum(-1, keepdim=True)
        bend = 1 + k1 * radius
        ratio = cameras.log_scales[seen.frame].exp() * seen.depth * inverse_z[:, 0] * depth_root
        inverse_ranges = points.inverse_ranges[seen.point]

        by_y = y.new_zeros(len(y), 3, 3)
        by_x = 2 * (k1 * x)[:, :, None] * x[:, None] + bend.expand(-1, 2).diag_embed()
        by_y[:, :2, :2] = by_x = by_x * (zoom * inverse_z)[:, :, None]
        by_y[:, :2, 2] = -_apply(by_x, x)
        by_y[:, 2, 2] = -ratio * fit.inverse_depth
        axes = torch.cat([points.tangents[seen.point], baseline[:, None]], dim=1)
        by_point = by_y @ (axes @ rotations).mT
        by_point[:, 2, 2] += ratio

        by_camera = y.new_zeros(len(y), 3, unknowns)
        if unknowns:
            by_camera[..., :3] = torch.linalg.cross(by_y, y[:, None])
            by_camera[..., 3:6] = by_y * -inverse_ranges[:, None, None]
            by_camera[:, 2, SCALE] = ratio * inverse_ranges
        if unknowns > LENS.start:
            by_camera[:, :2, LENS] = (zoom * x)[..., None] * torch.stack([bend, radius], dim=-1)
        roots = torch.cat([weights[:, :1].sqrt().expand(-1, 2), depth_root[:, None]], dim=1)
        return Linearisation(fit.residuals * roots, by_point, by_camera)

    def _project(self, cameras: Cameras, points: Points) -> tuple[Fit, Tensor, Tensor, Tensor]:
        """The fit; and y, o − c and R of each observation."""
        seen = self.observations
        rotations, lens = cameras.rotations[seen.frame], cameras.lens[seen.frame]
        inverse_ranges = points.inverse_ranges[seen.point]
        baseline = points.origins[seen.point] - cameras.centres[seen.frame]
        offsets = points.directions[seen.point] + inverse_ranges[:, None] * baseline
        y = (offsets[:, None] @ rotations)[:, 0]
        visible = y[:, 2] > 1e-3 * y.norm(dim=-1)
        y = y.where(visible[:, None], 1)
        x, inverse_depth = y[:, :2] / y[:, 2:], inverse_ranges / y[:, 2]
        bend = lens[:, :1].exp() * (1 + lens[:, 1:] * x.square().sum(-1, keepdim=True))
        ratio = cameras.log_scales[seen.frame].exp() * seen.depth * inverse_depth
        against_depth = (ratio - 1) * (seen.depth > 0)
        residuals = torch.cat([seen.focal * (bend * x - seen.rays), against_depth[:, None]], dim=1)
        return Fit(residuals, visible, inverse_depth), y, baseline, rotations

    def _squares(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """[O, 2] each: r² / c² in pixels and in depth, and the factor on its logarithm."""
        loss, item, squares = self.loss, self.observations.item, fit.residuals.square()
        widths = torch.stack([loss.pixel_width, loss.depth_width], dim=1).square()
        factors = widths * torch.stack([torch.ones_like(loss.depth_weight), loss.depth_weight], 1)
        squares = torch.stack([squares[:, 0] + squares[:, 1], squares[:, 2]], dim=1) / widths[item]
        return squares.clamp_max(_SATURATION).where(fit.visible[:, None], _SATURATION), factors[
            item
        ]


def priors(cameras: Cameras) -> Tensor:
    """[F, 3] the unknowns that have a prior: s, φ and k1."""
    return torch.cat([cameras.log_scales[:, None], cameras.lens], dim=1)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
