"""What an observation says of its frame and its point.

A camera sees the point at o + n / ρ along

    y = Rᵀ (n + ρ (o − c)),

which stays finite for points at infinity. A factor is a residual in y, ρ and the frame's
parameters. The chain rule from there to the poses and the points is `Projection`'s.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.deviation import shutter
from simsync_torch.geometry.lens import Lens
from simsync_torch.linalg.small import gather, matmul, matvec, squared_norm
from simsync_torch.optimise.loss import Cauchy, RobustLoss
from simsync_torch.optimise.state import Frames, Points
from simsync_torch.optimise.tracks import Tracks


class Projection:
    """Each observation's point in its camera. Observations run along the last axis.

    Attributes:
        y: [3, O], and 1 where the point is not `visible`: behind the camera, or beside it.
        rays: [2, O] x = y₀₁ / y₂.
        inverse_depth: [O] ρ / y₂.
        parameters: [k, O] each, of the observation's frame.
    """

    def __init__(self, tracks: Tracks, frames: Frames, points: Points) -> None:
        self.tracks, self.frames, self.points = tracks, frames, points
        by_frame = frames.rotations.mT.flatten(1), frames.centres, *frames.parameters.values()
        turns, centres, *parameters = gather(tracks.frame, *by_frame)
        origins, directions, (self._rho,) = gather(
            tracks.point, *points.in_world(frames), points.inverse_depth[:, None]
        )
        self._camera_from_world, self._baselines = turns.unflatten(0, (3, 3)), origins - centres
        y = matvec(self._camera_from_world, directions.addcmul(self._rho, self._baselines))
        self.visible = y[2] > 1e-3 * squared_norm(y.detach()).sqrt()
        self.y = y.where(self.visible, 1)
        self.rays, self.inverse_depth = self.y[:2] / self.y[2], self._rho / self.y[2]
        self.parameters = dict(zip(frames.parameters, parameters, strict=True))

    def by_point(self, by_y: Tensor, by_rho: Tensor) -> Tensor:
        """[m, 3, O] derivatives in the point, from those in y [m, 3, O] and in ρ [m, O]."""
        anchors = self.points.anchors[self.tracks.point]
        (tangents,) = gather(anchors, self.frames.rotations.mT[:, :2].flatten(1))
        axes = torch.cat([tangents.unflatten(0, (2, 3)), self._baselines[None]])
        jacobian = matmul(matmul(by_y, self._camera_from_world), axes.transpose(0, 1))
        jacobian[:, 2] += by_rho
        return jacobian

    def by_pose(self, by_y: Tensor, out: Tensor) -> None:
        """Fill [m, 6, O] with the derivatives in the frame's turn and shift."""
        for a, b, c in (0, 1, 2), (1, 2, 0), (2, 0, 1):  # each row × y
            torch.mul(by_y[:, b], self.y[c], out=out[:, a]).addcmul_(
                by_y[:, c], self.y[b], value=-1
            )
        torch.mul(by_y, -self._rho, out=out[:, 3:])


@dataclass(frozen=True)
class Factor(ABC):
    """A term for each observation, under a loss with a [B] width and a [B] weight."""

    width: Tensor
    weight: Tensor
    kind: type[RobustLoss] = Cauchy

    @staticmethod
    @abstractmethod
    def residuals(at: Projection) -> Tensor:
        """[m, O], differentiably."""

    @staticmethod
    @abstractmethod
    def jacobians(at: Projection) -> dict[str, Tensor]:
        """[m, k, O] derivatives in "y", in "rho" and in parameters; 0 if left out."""

    def loss(self, tracks: Tracks) -> RobustLoss:
        return self.kind(self.width[tracks.item], self.weight[tracks.item] * tracks.weight)


class Reprojection(Factor):
    """f (x̂(x) − x̂) in pixels, as in `geometry.deviation`. A parameter that is absent is 0."""

    @staticmethod
    def residuals(at: Projection) -> Tensor:
        gain, lens = _optics(at)
        own, seen = (
            at.parameters,
            gain * lens.distort(at.rays) if lens.coefficients else gain * at.rays,
        )
        seen = sum((own[name] for name in ("centre", "wander") if name in own), seen)
        if "shutter" in own:
            seen = seen + matvec(shutter(at.tracks.rays), own["shutter"])
        return at.tracks.focal * (seen - at.tracks.rays)

    @staticmethod
    def jacobians(at: Projection) -> dict[str, Tensor]:
        (gain, lens), x, focal = _optics(at), at.rays, at.tracks.focal
        pixels, identity = gain * focal, torch.eye(2, dtype=x.dtype, device=x.device)[..., None]
        by_x = pixels[:, None] * (lens.jacobian(x) if lens.coefficients else identity)
        by_parameter: dict[str, Callable[[], Tensor]] = {
            "focal": lambda: (pixels * lens.distort(x))[:, None],
            "aspect": lambda: pad((pixels * lens.distort(x))[1:, None], (0, 0, 0, 0, 1, 0)),
            "k1": lambda: (pixels * x * squared_norm(x))[:, None],
            "k2": lambda: (pixels * x * squared_norm(x).square())[:, None],
            "centre": lambda: identity * focal,
            "shutter": lambda: focal[:, None] * shutter(at.tracks.rays),
        }
        by_parameter |= {"zoom": by_parameter["focal"], "wander": by_parameter["centre"]}
        found = {name: by_parameter[name]() for name in at.parameters.keys() & by_parameter.keys()}
        return found | {"y": torch.cat([by_x, -matvec(by_x, x)[:, None]], dim=1).div_(at.y[2])}


def _optics(at: Projection) -> tuple[Tensor | float, Lens]:
    """The [2, O] factor on the stated focal lengths, and the distortion."""
    own = at.parameters
    logs = [own[name] for name in ("focal", "zoom") if name in own]
    if "aspect" in own:
        logs.append(pad(own["aspect"], (0, 0, 1, 0)))
    radial = [own[name][0] if name in own else 0.0 for name in ("k1", "k2")]
    lens = Lens(radial[: 2 if "k2" in own else "k1" in own])
    return sum(logs[1:], logs[0]).exp() if logs else 1.0, lens


class DepthPrior(Factor):
    """z (eˢ / depth + β) − 1: the relative error of the given depth z.

    Each frame has a scale s. Only inverse depth has the shift β.
    """

    @staticmethod
    def residuals(at: Projection) -> Tensor:
        nearness = at.parameters["scale"].exp() * at.inverse_depth + at.parameters.get("shift", 0)
        return at.tracks.depth * nearness - (at.tracks.depth > 0).to(nearness)

    @staticmethod
    def jacobians(at: Projection) -> dict[str, Tensor]:
        depth = (at.parameters["scale"].exp() * at.tracks.depth)[None]
        by_y = pad(-depth * at.inverse_depth / at.y[2], (0, 0, 2, 0))
        by_scale, by_shift = depth * at.inverse_depth, at.tracks.depth[None, None]
        return {"y": by_y, "rho": depth / at.y[2], "scale": by_scale, "shift": by_shift}
