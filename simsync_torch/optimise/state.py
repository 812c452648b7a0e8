"""The unknowns: frames, with their poses and parameters, and points."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.deviation import COLUMNS
from simsync_torch.geometry.rotations import cayley_rotation
from simsync_torch.optimise.camera import PARAMETERS, is_shared

POSE = 6
"""A frame's first unknowns: its turn and its shift, in its own axes."""


@dataclass(frozen=True)
class Frames:
    """The F = B·N frames of a batch."""

    rotations: Tensor  # [F, 3, 3] R, camera to world
    centres: Tensor  # [F, 3] c
    parameters: dict[str, Tensor]  # [F, k] each. All are unknowns: "scale" first, shared ones last

    @property
    def columns(self) -> dict[str, slice]:
        """Where each parameter lies among a frame's d unknowns."""
        columns, start = {}, POSE
        for name, values in self.parameters.items():
            columns[name] = slice(start, start := start + values.shape[1])
        return columns

    @property
    def size(self) -> int:
        """d."""
        return POSE + sum(values.shape[1] for values in self.parameters.values())

    @property
    def shared(self) -> int:
        """How many of the d unknowns one camera's frames share."""
        return sum(values.shape[1] for name, values in self.parameters.items() if is_shared(name))

    @property
    def lens(self) -> Tensor | None:
        """[F, WIDTH] how each camera deviates from the stated one, if any may."""
        own, zeros = self.parameters, self.centres.new_zeros
        if not own.keys() & PARAMETERS.keys():
            return None
        parts = {name: own.get(name, zeros(len(self.centres), k)) for name, k in COLUMNS.items()}
        parts["focal"] = parts["focal"] + own.get("zoom", 0)
        parts["centre"] = parts["centre"] + own.get("wander", 0)
        return torch.cat(list(parts.values()), dim=1)

    def move(self, step: Tensor) -> "Frames":
        """Apply a step [F, d]."""
        return Frames(
            self.rotations @ cayley_rotation(step[:, :3]),
            self.centres + (self.rotations @ step[:, 3:POSE, None])[..., 0],
            {name: self.parameters[name] + step[:, at] for name, at in self.columns.items()},
        )

    def without_common_turn(self, step: Tensor, shares: Tensor) -> Tensor:
        """A step [F, d], less what turns each clip as a whole. [B, N, 1] `shares` sum to 1.

        That changes no cost. But a step that both turns and stretches is wrong in its second order.
        """
        turns = (self.rotations @ step[:, :3, None]).view(*shares.shape[:2], 3)
        centres = self.centres.view_as(turns).nan_to_num(0, 0, 0)
        common = (shares.mT @ turns.nan_to_num(0, 0, 0)).expand_as(turns)
        moved = torch.stack([common, common.cross(centres - shares.mT @ centres, dim=2)], dim=2)
        return step - pad((moved.flatten(0, 1) @ self.rotations).flatten(1), (0, self.size - POSE))

    def where(self, keep: Tensor, other: "Frames") -> "Frames":
        """These in the clips marked in `keep` [B], and `other`, which may have fewer parameters."""
        keep = keep[:, None].expand(-1, len(self.centres) // len(keep)).reshape(-1, 1)
        return Frames(
            self.rotations.where(keep[..., None], other.rotations),
            self.centres.where(keep, other.centres),
            {k: x.where(keep, other.parameters.get(k, 0)) for k, x in self.parameters.items()},
        )

    def with_parameters(self, **parameters: Tensor) -> "Frames":
        ordered = sorted((self.parameters | parameters).items(), key=lambda x: is_shared(x[0]))
        return replace(self, parameters=dict(ordered))


@dataclass(frozen=True)
class Points:
    """T points, each at (u, v, 1) / ρ in its anchor: one of the frames that see it.

    So points ride with the cameras, and one step can bend or stretch a long path by far more than
    the points' distance.
    """

    anchors: Tensor  # [T]
    rays: Tensor  # [T, 2] u and v
    inverse_depth: Tensor  # [T] ρ

    def __len__(self) -> int:
        return len(self.anchors)

    def in_world(self, frames: Frames) -> tuple[Tensor, Tensor]:
        """[T, 3] each: the o and n for which a point lies at o + n / ρ."""
        axes = frames.rotations[self.anchors]
        directions = axes[..., 2] + (axes[..., :2] * self.rays[:, None]).sum(-1)
        return frames.centres[self.anchors], directions

    def move(self, step: Tensor, by_frame: Tensor | None = None) -> "Points":
        """Apply a step [3, T], found as if the anchors stayed, while they take this step [F, d]."""
        across, along = step[:2].T, step[2]
        if by_frame is not None:
            turn, shift, growth = by_frame[self.anchors, : POSE + 1].split(3, dim=1)
            moved = torch.linalg.cross(pad(self.rays, (0, 1), value=1.0), turn)
            moved = moved - self.inverse_depth[:, None] * shift
            across = across + moved[:, :2] - moved[:, 2:] * self.rays
            # Baselines grow linearly with the anchor's scale, so depth must, and not its inverse.
            along = (along - moved[:, 2] * self.inverse_depth) / (1 + growth[:, 0]).clamp(0.25, 4)
        return Points(self.anchors, self.rays + across, self.inverse_depth + along)

    def where(self, keep: Tensor, other: "Points") -> "Points":
        """These where `keep` [T] is true, and else `other`, which has the same anchors."""
        rays = self.rays.where(keep[:, None], other.rays)
        return Points(self.anchors, rays, self.inverse_depth.where(keep, other.inverse_depth))

    def take(self, rows: Tensor | slice) -> "Points":
        return Points(*(part[rows] for part in vars(self).values()))
