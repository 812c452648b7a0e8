"""Local minimisation, for all items of a batch at once and at any rank."""

import numpy as np
import torch

from simsync_torch.linalg.factor import Factorisation, add_diagonal
from simsync_torch.linalg.graph import Mask
from simsync_torch.sync.problem import Evaluation, Point, Problem
from simsync_torch.sync.tangent import Tangent

MAX_STEPS = 80

# Decreases in cost, as multiples of its round-off.
SMALL_STEP = 1e8
"""After a step this small, the Hessian has hardly changed."""
LAST_STEP, NOTHING_LEFT = 1e-4, 1e-8
"""An item is done after a step this small, or when its rate of convergence leaves this little."""
FAST, FAST_IF_LARGE = 1e-3, 0.05
"""A factor is kept while each step gains less than this share of the one before. A large one
costs as much as ten steps."""


def minimise(problem: Problem, start: Point, regularisation: float = 0.0) -> Evaluation:
    """Take damped Newton steps on rotations and scales, with the best translations after each.

    Each item has its own damping and stops on its own. The host decides, so it waits for the
    device once a step.

    Args:
        regularisation: stiffness to add in every direction, as a share of `Tangent.sizes`. It
            does not move the minimum, and keeps frames that are free to turn from wandering.
    """
    graph, at = problem.graph, problem.solve_translations(start)
    running = np.count_nonzero(graph.unknown, axis=1) > 0
    # A long graph's start has drifted, so Newton's matrix is indefinite there. One Gauss-Newton
    # step mends that, and spares the factorisations of easing the damping off again.
    opening = not problem.is_small and at.rank == 3 and not regularisation
    damping, previous = np.full(len(running), float(opening)), np.zeros(len(running))
    fast = FAST if problem.is_small else FAST_IF_LARGE
    factor: Factorisation | None = None

    for _ in range(MAX_STEPS):
        if not running.any():
            break
        tangent, fresh = Tangent(problem, at), factor is None
        factor = factor or _factor(tangent, damping, regularisation)
        downhill = tangent.gradient().neg()
        step = factor.solve(downhill.unsqueeze(3)).squeeze(3)
        decrease = (step * downhill).sum((1, 2))
        if damping.max() > 1:
            step = step / graph.tensor(np.maximum(damping, 1)[:, None, None])
        trial = (problem.solve_translations if fresh else problem.evaluate)(tangent.move(step))

        if fresh:
            round_off = problem.round_off(at.scales)
        measured = torch.stack([decrease, at.cost - trial.cost, round_off, factor.definite])
        facts = measured.cpu().numpy()
        (predicted, actual), definite = facts[:2] / np.maximum(facts[2], 1e-300), facts[3]
        accepted = running & (definite > 0) & (actual >= -1)
        at = trial if accepted.all() else trial.where(graph.tensor(accepted), at)

        rate = np.divide(predicted, previous, np.ones_like(predicted), where=previous > 0)
        done = has_converged(predicted, rate, fresh & (previous > 0))
        running &= ~((definite > 0) & done) & (damping < 1e8)
        still_good = (
            accepted & (damping == 0) & ((rate <= fast) | fresh & (predicted <= SMALL_STEP))
        )
        if not still_good[running].all():
            factor = None
        previous = np.where(accepted, predicted, previous)
        if fresh:
            raised = np.where(damping > 0, np.maximum(4 * damping, np.sqrt(damping) / 2), 1)
            eased = 0 if opening else np.minimum(damping / 4, damping**2)
            damping, opening = running * np.where(accepted, eased, raised), False
    return at


def has_converged(predicted: np.ndarray, rate: np.ndarray, may_stall: Mask | bool = True) -> Mask:
    """[B], from a step's predicted decrease in round-offs, and its ratio to the one before."""
    stalled = may_stall & (predicted <= 1) & (rate > 0.5)
    return (predicted <= LAST_STEP) | (4 * rate * predicted <= NOTHING_LEFT) | stalled


def _factor(tangent: Tangent, damping: np.ndarray, regularisation: float) -> Factorisation:
    problem = tangent.problem
    blend = problem.graph.tensor(np.minimum(damping, 1)[:, None]) if damping.any() else None
    hessian = tangent.hessian(blend)
    if regularisation:
        hessian = add_diagonal(hessian, (regularisation * tangent.sizes()).diag_embed())
    return problem.factorise(hessian)
