"""Poses and corrections of depth together, from how far each match lands from its partner.

A match has two errors. The one across its ray is the reprojection error, and the one along it is
all there is without parallax. Both are ratios, so shrinking the scene gains nothing. The second is
scaled back up where depth is flattened, so neither does that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.correction import shift_factor
from simsync_torch.geometry.reprojection import NEAREST_SHARE
from simsync_torch.linalg.system import BlockSystem, Inverse
from simsync_torch.optimise.loss import Cauchy, Prior
from simsync_torch.optimise.state import POSE, Frames


@dataclass(frozen=True)
class Landing:
    """Where the second end of each of the [M, K] matches lands in the camera of the first."""

    frames: Frames
    turn: Tensor  # [M, 3, 3] into that camera
    point: Tensor  # [M, 3, K] the second end, in its own camera
    moved: Tensor  # [M, 3, K] and in the other
    magnification: Tensor  # [M, 2, K] ∂ log z' / ∂ log z at both ends
    flattening: Tensor  # [M, K] their geometric mean, up to 1
    errors: Tensor  # [M, 3, K] in x / z, y / z and log z
    squares: Tensor  # [M, 2, K] across the ray, and along it
    visible: Tensor  # [M, 1, K]


@dataclass(frozen=True)
class Ends:
    """Both ends of the matches of the M = B·E edges of a batch, in a unit of about their depth."""

    frames: Tensor  # [M, 2] counted through the batch
    points: Tensor  # [M, 2, 3, K] in their cameras
    farness: Tensor  # [M, 2, K] their depth over their frame's pivot
    waves: Tensor  # [M, 2, WAVES², K] the gain's basis

    def land(self, frames: Frames) -> Landing:
        contrast, gain = (frames.parameters[name][self.frames] for name in ("contrast", "gain"))
        shift = shift_factor(self.farness, contrast)
        here, point = (
            self.points * (gain[:, :, None] @ self.waves).exp() * shift[:, :, None]
        ).unbind(1)
        first, second = frames.rotations[self.frames].unbind(1)
        turn, baseline = first.mT @ second, frames.centres[self.frames].diff(dim=1)
        moved = torch.baddbmm((baseline @ first).mT, turn, point)
        visible = moved[:, 2:] > NEAREST_SHARE * here[:, 2:]
        moved = moved.where(visible, here)

        magnification = contrast.exp() * shift
        # Capped, or pushing far points to infinity would excuse their errors.
        flattening = magnification.prod(1).clamp_max(1).sqrt()
        across = moved[:, :2] / moved[:, 2:] - here[:, :2] / here[:, 2:]
        errors = torch.cat([across, ((moved[:, 2] / here[:, 2]).log() / flattening)[:, None]], 1)
        x, y, z = errors.square().unbind(1)
        parts = magnification, flattening, errors, torch.stack([x + y, z], dim=1), visible
        return Landing(frames, turn, point, moved, *parts)

    def jacobian(self, at: Landing, roots: Tensor) -> Tensor:
        """[M, 2, d, 3, K] of the errors times [M, 3, K] `roots`, in the unknowns of both frames."""
        moved, (count, _, size) = at.moved, roots.shape
        identity = torch.eye(3, dtype=roots.dtype, device=roots.device)[..., None]
        scaled = torch.cat([roots[:, :2], roots[:, 2:] / at.flattening[:, None]], dim=1)
        rays = pad(moved[:, :2] / moved[:, 2:], (0, 0, 0, 1))
        by_moved = (identity - identity[2, :, None] * rays[:, None]) * (scaled / moved[:, 2:])[
            :, None
        ]
        by_point = (at.turn.mT @ by_moved.flatten(2)).view_as(by_moved)
        by_shift = torch.stack([-by_moved, by_point], dim=1)
        points = torch.stack([moved, at.point], dim=1)[:, :, :, None]
        by_depth = torch.stack([-scaled * identity[2], (by_point * points[:, 1]).sum(1)], dim=1)

        slope = (self.farness - 1) * at.magnification
        by_contrast = by_depth * slope[:, :, None]
        flattened = roots[:, 2] * at.errors[:, 2] * (at.flattening < 1) / 2
        by_contrast[:, :, 2] -= (1 + slope) * flattened[:, None]
        jacobian = roots.new_empty(count, 2, at.frames.size, 3, size)
        jacobian[:, :, :3] = torch.linalg.cross(points, by_shift, dim=2)
        jacobian[:, :, 3:POSE], jacobian[:, :, POSE] = by_shift, by_contrast
        torch.mul(by_depth[:, :, None], self.waves[:, :, :, None], out=jacobian[:, :, POSE + 1 :])
        return jacobian


@dataclass(frozen=True)
class Transfer:
    """The frames' parameters are "contrast" and "gain", as in a `DepthCorrection`.

    Attributes:
        loss: on the [M, 2, K] squares. Its weight is 0 for the matches that are not used.
        system: from `edge_system`.
    """

    ends: Ends
    loss: Cauchy
    prior: Prior
    system: BlockSystem
    batch: int
    unknowns: int

    @cached_property
    def owners(self) -> Tensor:
        return (
            torch.arange(self.unknowns, device=self.ends.frames.device)
            * self.batch
            // self.unknowns
        )

    def evaluate(self, state: Frames) -> tuple[Tensor, Landing]:
        at = self.ends.land(state)
        parts = self.loss.costs(at.squares, at.visible), self.prior.costs(state)
        matches, prior = (part.reshape(self.batch, -1).sum(1) for part in parts)
        return matches + prior, at

    def linearise(self, at: Landing, damping: Tensor, least_curvature: float) -> "_BlockEquations":
        """By plain reweighting, which takes the fewest operations."""
        across, along = self.loss.weights(at.squares, at.visible).sqrt_().unbind(1)
        roots, ends = torch.stack([across, across, along], dim=1), self.ends.frames.flatten()
        jacobian = self.ends.jacobian(at, roots).flatten(3)
        precision, offsets = self.prior.terms(at.frames)
        pulls = (jacobian @ (roots * at.errors).view(len(roots), 1, -1, 1)).flatten(0, 1)[..., 0]
        gradient = pad(precision * offsets, (POSE, 0)).index_add_(0, ends, pulls)
        # A pose has no prior. The 1 holds the world, and frames without matches.
        own = pad(precision, (POSE, 0), value=1.0).diag_embed()
        own.index_add_(0, ends, (jacobian @ jacobian.mT).flatten(0, 1))
        own.diagonal(dim1=1, dim2=2).view(self.batch, -1, own.shape[1]).mul_(
            1 + damping[:, None, None]
        )
        blocks = torch.cat([own, jacobian[:, 0] @ jacobian[:, 1].mT])
        return _BlockEquations(self.system.invert(blocks), gradient.flatten(), own.shape[1])

    def move(self, state: Frames, step: Tensor) -> Frames:
        return state.move(step.view(-1, state.size))

    def choose(self, first: Tensor, state: Frames, other: Frames) -> Frames:
        return state.where(first, other)


def edge_system(edges: Tensor, shape: tuple[int, int], size: int) -> BlockSystem:
    """The pattern of B·N frames with `size` unknowns each, and [M, 2] edges between them."""
    pairs = np.r_[np.arange(shape[0] * shape[1]).repeat(2).reshape(-1, 2), edges.cpu().numpy()]
    device = torch.device("cpu") if edges.device.type == "mps" else edges.device  # for float64
    return BlockSystem(pairs, np.full(shape, -1), size, 0, device)


@dataclass(frozen=True)
class _BlockEquations:
    inverse: Inverse
    gradient: Tensor
    size: int

    def solve(self, right: Tensor) -> Tensor:
        return self.inverse.solve(right.view(-1, self.size, 1)).flatten()
