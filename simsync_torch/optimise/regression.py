"""A robust ridge regression in log depth, for each frame: from given depth to adjusted depth."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from simsync_torch.geometry.correction import shift_factor, wave_frequencies
from simsync_torch.optimise.loss import SoftL1

INDEPENDENT_SAMPLES = 64
"""A map's errors are smooth, so all of a frame's samples together say as much as this many."""

_RIDGE_ON_CONTRAST, _RIDGE_ON_SCALE = 0.1, 1e-3  # On the other waves it is their frequency.

Evaluation = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Regression:
    """F problems with S samples each. A state is [F, 1 + WAVES²]: the contrast, then the gain.

    Attributes:
        farness: [F, S] the given depth over the frame's pivot.
        waves: [F, S, WAVES²] the gain's basis there.
        targets: [F, S] the logarithm of the factor on the given depth.
        present: [F, S] false for padding.
        width: [F, 1] of the loss. The prior is as wide, so good depth is left alone.
    """

    farness: Tensor
    waves: Tensor
    targets: Tensor
    present: Tensor
    width: Tensor

    @cached_property
    def owners(self) -> Tensor:
        frames = torch.arange(len(self.width), device=self.width.device)
        return frames.repeat_interleave(len(self._ridge))

    def evaluate(self, state: Tensor) -> tuple[Tensor, Evaluation]:
        factor = shift_factor(self.farness, state[:, :1])
        errors = factor.log() + (self.waves @ state[:, 1:, None])[..., 0] - self.targets
        costs = self._loss.costs(errors.square(), self.present).sum(1)
        return costs + (self._ridge * state.square()).sum(1), (state, factor, errors)

    def linearise(
        self, at: Evaluation, damping: Tensor, least_curvature: float
    ) -> "_DenseEquations":
        state, factor, errors = at
        # Far points' slope has no bound, and is 0 once they have reached the shift's limit.
        by_contrast = ((self.farness - 1) * state[:, :1].exp() * factor) * (factor < 10)
        jacobian = torch.cat([by_contrast[None], self.waves.permute(2, 0, 1)])[None]
        (errors,), (jacobian,) = self._loss.whiten(
            errors[None], jacobian, self.present, least_curvature
        )
        weighted = jacobian.transpose(0, 1)
        normal = weighted @ weighted.mT + self._ridge.diag()
        normal.diagonal(dim1=1, dim2=2).mul_(1 + damping[:, None])
        gradient = (weighted @ errors[..., None])[..., 0] + self._ridge * state
        return _DenseEquations(torch.linalg.cholesky_ex(normal).L, gradient.flatten())

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return state + step.view_as(state)

    def choose(self, first: Tensor, state: Tensor, other: Tensor) -> Tensor:
        return state.where(first[:, None], other)

    @cached_property
    def _loss(self) -> SoftL1:
        share = (INDEPENDENT_SAMPLES / self.present.sum(1, keepdim=True)).clamp_max(1)
        return SoftL1(self.width, 4 * share * self.present)

    @cached_property
    def _ridge(self) -> Tensor:
        on_gain = wave_frequencies(self.width).clamp_min(_RIDGE_ON_SCALE)
        return torch.nn.functional.pad(on_gain, (1, 0), value=_RIDGE_ON_CONTRAST)


@dataclass(frozen=True)
class _DenseEquations:
    lower: Tensor  # [F, d, d]
    gradient: Tensor

    def solve(self, right: Tensor) -> Tensor:
        return torch.cholesky_solve(right.view(len(self.lower), -1, 1), self.lower).flatten()
