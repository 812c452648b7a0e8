"""The optimiser alone, on Rosenbrock's valley."""

from types import SimpleNamespace

import torch

from simsync_torch.optimise.levenberg_marquardt import Termination, minimise


class Valley:
    """One problem for each row of a state [B, 2]."""

    def __init__(self, count):
        self.owners = torch.arange(count).repeat_interleave(2)

    def evaluate(self, state):
        x, y = state.T
        residuals = torch.stack([10 * (y - x * x), 1 - x], dim=1)
        return residuals.square().sum(1), (x, residuals)

    def linearise(self, at, damping, least_curvature):
        x, residuals = at
        jacobian = x.new_tensor([[0, 10], [-1, 0]]).repeat(len(x), 1, 1)
        jacobian[:, 0, 0] = -20 * x
        normal = jacobian.mT @ jacobian
        normal.diagonal(0, 1, 2).mul_(1 + damping[:, None])
        return SimpleNamespace(
            gradient=(jacobian.mT @ residuals[..., None]).flatten(),
            solve=lambda right: torch.linalg.solve(normal, right.view(-1, 2)).flatten(),
        )

    def move(self, state, step):
        return state + step.view(-1, 2)

    def choose(self, first, state, other):
        return state.where(first[:, None], other)


STARTS = torch.tensor([[-1.2, 1], [3, -2], [1, 1]], dtype=torch.float64)


def test_a_step_up_the_side_of_a_curved_valley_gets_one_more():
    found = minimise(Valley(3), STARTS, Termination(3))
    torch.testing.assert_close(found, torch.ones_like(found), atol=0.01, rtol=0)


def test_no_number_of_steps_leaves_the_cost_higher():
    problem = Valley(3)
    ends = (minimise(problem, STARTS, Termination(steps)) for steps in range(6))
    costs = torch.stack([problem.evaluate(end)[0] for end in ends])
    assert (costs.diff(dim=0) <= 0).all()
