"""Levenberg-Marquardt, for a batch of independent problems that are each damped on their own."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_sum
from simsync_torch.workers import keep_heap_warm

State = TypeVar("State")
Evaluation = TypeVar("Evaluation")


class Equations(Protocol):
    """The damped normal equations H δ = −g of half the cost, in all n unknowns."""

    @property
    def gradient(self) -> Tensor:
        """[n] g."""

    def solve(self, right: Tensor) -> Tensor:
        """[n] H⁻¹ b. It is 0 in a problem whose H cannot be factored."""


class Problem(Protocol[State, Evaluation]):
    """B sums of robust squares."""

    @property
    def owners(self) -> Tensor:
        """[n] the problem that each unknown belongs to."""

    def evaluate(self, state: State) -> tuple[Tensor, Evaluation]:
        """The [B] costs, differentiably, and what `linearise` can use again."""

    def linearise(self, at: Evaluation, damping: Tensor, least_curvature: float) -> Equations:
        """With [B] shares of the diagonal added to it. See `RobustLoss.whiten` for the last."""

    def move(self, state: State, step: Tensor) -> State:
        """Apply a step [n]."""

    def choose(self, first: Tensor, state: State, other: State) -> State:
        """`state` in the problems marked in `first` [B], and `other` in the rest."""


PATIENCE = 2


@dataclass(frozen=True)
class Termination:
    """A problem is done when a step's predicted decrease is below this share of its cost.

    With a tolerance of 0 all steps are taken, and the host never waits.
    """

    max_steps: int
    tolerance: float = 0.0


@dataclass(frozen=True)
class Damping:
    """A share of the normal equations' diagonal, lowered after a good step and raised otherwise.

    Reweighting takes too short a step, so it may assume less curvature: see `RobustLoss.whiten`.
    At 0.5 a step may be twice as long, and points then oscillate. The first step assumes it all:
    from afar, errors are large because of the start, and a longer step overshoots.
    """

    start: float = 1e-7  # More would hold back a long path's drift, which costs next to nothing.
    least: float = 1e-10  # No frame is held fixed, so the world's freedom needs some.
    most: float = 1e4
    factor: float = 8.0
    least_curvature: float = 0.7


@torch.no_grad()
def minimise(
    problem: Problem[State, Evaluation],
    start: State,
    termination: Termination,
    schedule: Damping = Damping(),
) -> State:
    """Descend to a local minimum. No problem's cost ever rises beyond round-off.

    A long step along a curved valley climbs its side, and the next one comes down again. So a step
    that raises the cost gets `PATIENCE` more, as in the watchdog technique. If those fail too,
    the problem spends a turn on going back. Every turn does the same for all problems.
    """
    keep_heap_warm()
    least, at = problem.evaluate(start)
    best, trial, damping = start, start, torch.full_like(least, schedule.start)
    running, slack = least > 0, 1 + 64 * torch.finfo(least.dtype).eps
    failures = torch.zeros_like(least)  # in a row
    for turn in range(termination.max_steps):
        if termination.tolerance and not running.any():
            break
        equations = problem.linearise(at, damping, schedule.least_curvature if turn else 1)
        step, moving = -equations.solve(equations.gradient), running & (failures <= PATIENCE)
        predicted_decrease = -segment_sum(equations.gradient * step, problem.owners, len(least))
        del equations
        trial = problem.choose(moving, problem.move(trial, step), best)
        cost, at = problem.evaluate(trial)
        accepted = moving & (cost <= slack * least) & (predicted_decrease > 0)
        best, least = problem.choose(accepted, trial, best), cost.where(accepted, least)

        direct, failures = failures == 0, (failures + 1) * (moving & ~accepted)
        damping = (damping / schedule.factor).where(accepted & direct, damping)
        damping = (damping * schedule.factor**3).where(failures > PATIENCE, damping)
        damping = damping.clamp_min(schedule.least)
        converged = (predicted_decrease > 0) & (predicted_decrease <= termination.tolerance * least)
        running &= ~(direct & converged) & (damping < schedule.most)
    return best
