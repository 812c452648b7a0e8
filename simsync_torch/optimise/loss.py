"""The two kinds of term that every problem is made of: a robust loss, and a Gaussian prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from simsync_torch.linalg.small import matvec, squared_norm
from simsync_torch.optimise.state import Frames

SATURATION = 1e4
"""A squared residual counts up to this many squared widths. So does one that is not valid."""


@dataclass(frozen=True)
class RobustLoss(ABC):
    """w c² ρ(r² / c²). Its width c and its weight w broadcast against the squares r²."""

    width: Tensor
    weight: Tensor

    @staticmethod
    @abstractmethod
    def rho(ratios: Tensor) -> Tensor: ...

    @staticmethod
    @abstractmethod
    def derivatives(ratios: Tensor) -> tuple[Tensor, Tensor]:
        """ρ′(t); and 1 + 2 t ρ″ / ρ′, the share of that curvature left along the residual."""

    def costs(self, squares: Tensor, valid: Tensor) -> Tensor:
        return self.weight * self.width.square() * self.rho(self._ratios(squares, valid))

    def weights(self, squares: Tensor, valid: Tensor) -> Tensor:
        """Those of reweighted least squares: the derivatives of the costs in r²."""
        ratios = self._ratios(squares, valid)
        return (self.weight * self.derivatives(ratios)[0]).masked_fill(ratios >= SATURATION, 0)

    def whiten(
        self, residuals: Tensor, jacobian: Tensor, valid: Tensor, least_curvature: float
    ) -> tuple[Tensor, Tensor]:
        """[m, O] residuals and their [m, k, O] Jacobian, as those of plain least squares.

        Along its residual the loss curves less than reweighting assumes. Triggs' correction allows
        for that, down to the share `least_curvature`.
        """
        squares = squared_norm(residuals)
        roots = self.weights(squares, valid).sqrt_()
        if least_curvature == 1:
            return roots * residuals, jacobian.mul_(roots)
        along = self.derivatives(self._ratios(squares, valid))[1].clamp_min(least_curvature).sqrt_()
        lost = residuals * ((along - 1) / squares.clamp_min_(torch.finfo(squares.dtype).tiny))
        jacobian.addcmul_(lost[:, None], matvec(jacobian.transpose(0, 1), residuals))
        return roots / along * residuals, jacobian.mul_(roots)

    def _ratios(self, squares: Tensor, valid: Tensor) -> Tensor:
        return (squares / self.width.square()).clamp_max(SATURATION).where(valid, SATURATION)


class Cauchy(RobustLoss):
    """log(1 + t). An outlier's pull dies away, so it finds its way from a poor start."""

    @staticmethod
    def rho(ratios: Tensor) -> Tensor:
        return ratios.log1p()

    @staticmethod
    def derivatives(ratios: Tensor) -> tuple[Tensor, Tensor]:
        slope = (1 + ratios).reciprocal()
        return slope, 2 * slope - 1


class SoftL1(RobustLoss):
    """(√(1 + 3t) − 1) · 2/3, which weighs an inlier about as `Cauchy` does, and half at t = 1.

    It is convex. So its minimum moves smoothly with the data, and has a derivative of some use.
    """

    @staticmethod
    def rho(ratios: Tensor) -> Tensor:
        return 2 * ratios / ((1 + 3 * ratios).sqrt() + 1)

    @staticmethod
    def derivatives(ratios: Tensor) -> tuple[Tensor, Tensor]:
        slope = (1 + 3 * ratios).rsqrt()
        return slope, slope.square()


@dataclass(frozen=True)
class Prior:
    """Σ precision · (parameter − mean)² over the frames' parameters, by name."""

    precision: dict[str, Tensor]  # broadcasts against [F, k]
    mean: dict[str, Tensor] = field(default_factory=dict)  # 0 by default

    def costs(self, frames: Frames) -> Tensor:
        """[F]"""
        precision, offsets = self.terms(frames)
        return (precision * offsets.square()).sum(1)

    def stiffened(self, factor: Tensor, frames: Frames) -> "Prior":
        """With [F, 1] times the precision, and the same pull on these frames."""
        precision = {name: factor * each for name, each in self.precision.items()}
        mean = {
            name: values - (values - self.mean.get(name, 0)) / factor
            for name, values in frames.parameters.items()
        }
        return Prior(precision, mean)

    def terms(self, frames: Frames) -> tuple[Tensor, Tensor]:
        """[F, d − 6] each: the precision of every parameter, and its distance from its mean."""
        parameters = frames.parameters.items()
        precision = [self.precision[name].expand_as(values) for name, values in parameters]
        offsets = [values - self.mean.get(name, 0) for name, values in parameters]
        return torch.cat(precision, dim=1), torch.cat(offsets, dim=1)
