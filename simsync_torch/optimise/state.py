"""The unknowns: frames, with their poses and parameters, and points."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simsync_torch.geometry.rotations import cayley_rotation

POSE = 6
"""A frame's first unknowns: its turn and its shift, in its own axes."""

LENS = {"focal": 1, "k1": 1, "centre": 2}
"""The parameters that one camera's frames share, with their sizes, in the order of `Scene.lens`."""


@dataclass(frozen=True)
class Frames:
    """The F = B·N frames of a batch."""

    rotations: Tensor  # [F, 3, 3] R, camera to world
    centres: Tensor  # [F, 3] c
    parameters: dict[str, Tensor]  # [F, k] each. All are unknowns, and those of `LENS` come last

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
    def lens(self) -> Tensor | None:
        """[F, k] the parameters of `LENS`, if there are any."""
        parts = [values for name, values in self.parameters.items() if name in LENS]
        return torch.cat(parts, dim=1) if parts else None

    def move(self, step: Tensor) -> "Frames":
        """Apply a step [F, d]."""
        return Frames(
            self.rotations @ cayley_rotation(step[:, :3]),
            self.centres + (self.rotations @ step[:, 3:POSE, None])[..., 0],
            {name: self.parameters[name] + step[:, at] for name, at in self.columns.items()},
        )

    def where(self, keep: Tensor, other: "Frames") -> "Frames":
        """These in the clips marked in `keep` [B], and `other` in the rest."""
        keep = keep[:, None].expand(-1, len(self.centres) // len(keep)).reshape(-1, 1)
        return Frames(
            self.rotations.where(keep[..., None], other.rotations),
            self.centres.where(keep, other.centres),
            {k: values.where(keep, other.parameters[k]) for k, values in self.parameters.items()},
        )

    def with_parameters(self, **parameters: Tensor) -> "Frames":
        return replace(self, parameters=self.parameters | parameters)


@dataclass(frozen=True)
class Points:
    """T points, each at o + n / ρ. Its origin is a constant: where a camera once saw it from."""

    origins: Tensor  # [T, 3] o
    directions: Tensor  # [T, 3] n
    tangents: Tensor  # [T, 2, 3] the constant plane in which n moves
    inverse_ranges: Tensor  # [T] ρ

    def __len__(self) -> int:
        return len(self.origins)

    def move(self, step: Tensor) -> "Points":
        """Apply a step [3, T]."""
        across = step[0, :, None] * self.tangents[:, 0] + step[1, :, None] * self.tangents[:, 1]
        ranges = self.inverse_ranges + step[2]
        return replace(self, directions=self.directions + across, inverse_ranges=ranges)

    def where(self, keep: Tensor, other: "Points") -> "Points":
        """These where `keep` [T] is true, and else `other`, which has the same constants."""
        directions = self.directions.where(keep[:, None], other.directions)
        ranges = self.inverse_ranges.where(keep, other.inverse_ranges)
        return replace(self, directions=directions, inverse_ranges=ranges)

    def take(self, rows: Tensor | slice) -> "Points":
        return Points(*(part[rows] for part in vars(self).values()))
