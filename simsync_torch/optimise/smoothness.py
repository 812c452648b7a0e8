"""A prior between successive frames: a lens rests, or zooms steadily, and seldom changes pace."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simsync_torch.optimise.loss import RobustLoss
from simsync_torch.optimise.state import Frames


@dataclass(frozen=True)
class Band:
    """Normal equations that couple frames with the next two.

    Attributes:
        gradient, diagonal: [F, d].
        pairs: [R, 2] frames i < j.
        between: [R, d] the diagonals of their blocks, which have nothing else.
    """

    gradient: Tensor
    diagonal: Tensor
    pairs: Tensor
    between: Tensor

    def across(self, step: Tensor) -> Tensor:
        """[F, d] the blocks between frames, times a step [F, d]."""
        moved = self.between[:, None] * step[self.pairs.flip(1)]
        return torch.zeros_like(step).index_add_(0, self.pairs.flatten(), moved.flatten(0, 1))


@dataclass(frozen=True)
class Smoothness:
    """A loss on the second differences xᵢ − 2 xᵢ₊₁ + xᵢ₊₂ of a parameter with one column.

    Attributes:
        triples: [R, 3] successive frames.
        loss: with [R] weights. A heavy tail lets the parameter jump.
    """

    name: str
    triples: Tensor
    loss: RobustLoss

    @property
    def pairs(self) -> Tensor:
        """[3 R, 2] the frames that it couples."""
        return torch.stack([self.triples, self.triples.roll(1, 1)], dim=2).flatten(0, 1).sort()[0]

    def costs(self, frames: Frames) -> Tensor:
        """[F] each triple's, at its first frame."""
        residuals = self._residuals(frames)
        costs = self.loss.costs(residuals.square(), residuals.isfinite())
        return costs.new_zeros(len(frames.centres)).index_add(0, self.triples[:, 0], costs)

    def linearise(self, frames: Frames) -> Band:
        residuals, stencil = self._residuals(frames), frames.centres.new_tensor([1, -2, 1])
        rows = self.loss.weights(residuals.square(), residuals.isfinite())[:, None] * stencil
        column = torch.eye(frames.size).to(rows)[frames.columns[self.name]]

        def by_frame(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(frames.centres))
            return sums.index_add_(0, self.triples.flatten(), values.flatten())[:, None] * column

        between = (rows * stencil.roll(1)).view(-1, 1) * column
        return Band(
            by_frame(rows * residuals[:, None]), by_frame(rows * stencil), self.pairs, between
        )

    def _residuals(self, frames: Frames) -> Tensor:
        return frames.parameters[self.name][self.triples, 0].diff(n=2)[:, 0]
