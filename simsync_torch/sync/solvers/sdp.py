"""The paper's semidefinite program as a cvxpy model, and the data that fills it."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from simsync_torch.sync.problem import Point
from simsync_torch.sync.rigidity import Setup
from simsync_torch.sync.rounding import round_to_rotations


@dataclass(frozen=True)
class Model:
    """min tr(Q X) + Σ (aᵢ αᵢ − bᵢ)² over X ⪰ 0 with diagonal blocks αᵢ I, where α₀ = 1.

    With fixed scales every α is 1. The model is written as its dual, Q − blockdiag(Λ) ⪰ 0, whose
    multiplier is X. cvxpy hands MOSEK the dual of what it is given, so MOSEK sees the paper's form:
    one matrix variable and O(N) constraints, not O(N²).
    """

    problem: cp.Problem
    parameters: list[cp.Parameter]  # Q [3N, 3N], and with free scales a [N − 1] and b [N − 1]
    gram: cp.Variable  # X


def build_model(num_frames: int, free_scales: bool) -> Model:
    size = 3 * num_frames
    quadratic = cp.Parameter((size, size))
    entries = cp.Variable((num_frames, 6))  # Each Λ's diagonal, then the three entries above it.
    slack = cp.reshape(_placement(num_frames) @ cp.vec(entries, order="C"), (size, size), order="C")
    cone = quadratic - slack >> 0
    traces = cp.sum(entries[:, :3], axis=1)
    if not free_scales:
        problem = cp.Problem(cp.Maximize(cp.sum(traces)), [cone])
        return Model(problem, [quadratic], cone.dual_variables[0])

    # (a α − b)² is the maximum over y of 2 y (a α − b) − y².
    slope, offset = cp.Parameter(num_frames - 1), cp.Parameter(num_frames - 1)
    pull = cp.Variable(num_frames - 1)
    objective = traces[0] - 2 * offset @ pull - cp.sum_squares(pull)
    balance = traces[1:] + 2 * cp.multiply(slope, pull) == 0
    problem = cp.Problem(cp.Maximize(objective), [cone, balance])
    return Model(problem, [quadratic, slope, offset], cone.dual_variables[0])


def _placement(num_frames: int) -> sparse.csr_array:
    """The linear map from six numbers a frame to the flattened blockdiag(Λ)."""
    entry_at = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
    frame, row, column = np.indices((num_frames, 3, 3)).reshape(3, -1)
    places = (3 * frame + row) * 3 * num_frames + 3 * frame + column
    indices = places, 6 * frame + entry_at[row, column]
    return sparse.csr_array(
        (np.ones(len(places)), indices), shape=(9 * num_frames**2, 6 * num_frames)
    )


def model_data(setup: Setup) -> list[Tensor]:
    """The model's parameters for each item, differentiable.

    Cone solvers have absolute tolerances. So the starting scales are folded into Q, which makes
    every α near 1, and the objective is divided by Q's mean diagonal entry.
    """
    problem, (batch, frames) = setup.problem, setup.problem.graph.shape
    graph = problem.graph
    blocks = replace(problem, moments=setup.moments).matrix
    rows, columns = graph.entries
    whole = blocks.new_zeros(batch * frames, frames, 4, 4)
    whole = whole.index_put((columns, rows % frames), blocks.mT)
    whole = whole.index_put((rows, columns % frames), blocks).view(batch, frames, frames, 4, 4)

    # Eliminate the free translations by a Schur complement.
    free = graph.free.to(whole.dtype)
    laplacian = whole[..., 3, 3] * free[:, :, None] * free[:, None] + (1 - free).diag_embed()
    coupling = (whole[..., 3, :3] * free[..., None, None]).flatten(2)
    quadratic = whole[..., :3, :3].transpose(2, 3).reshape(batch, 3 * frames, 3 * frames)
    quadratic = quadratic - coupling.mT @ torch.linalg.solve_ex(laplacian, coupling).result

    scales = setup.scales
    expanded = scales.repeat_interleave(3, dim=1)
    quadratic = expanded[:, :, None] * quadratic * expanded[:, None]
    unit = quadratic.detach().diagonal(dim1=1, dim2=2).mean(1)
    unit = torch.where(unit > 0, unit, 1)
    quadratic = quadratic / unit[:, None, None] + _ties(graph.free).to(quadratic)
    quadratic = (quadratic + quadratic.mT).nan_to_num(0, 0, 0) / 2
    if not problem.free_scales:
        return [quadratic]
    offset = (problem.scale_weight / unit).sqrt()[:, None] * free[:, 1:]
    return [quadratic, offset * scales[:, 1:].square(), offset]


def _ties(free: Tensor) -> Tensor:
    """The Q of Σ ‖Bᵢ − B₀‖² over unsolved frames, which makes X unique at no cost."""
    identity = torch.eye(free.shape[1], device=free.device)
    differences = (identity - identity[0]) * ~free[..., None]
    return torch.kron(differences.mT @ differences, torch.eye(3, device=free.device)[None])


def first_row(setup: Setup, gram: Tensor) -> Tensor:
    """[B, N, 3, 3]: the blocks B₀ᵀ Bᵢ of the model's X [B, 3N, 3N], in the problem's own units."""
    blocks = gram[:, :3].unflatten(2, (-1, 3)).transpose(1, 2)
    return blocks * setup.scales.detach()[..., None, None]


def round_gram(setup: Setup, gram: Tensor) -> Point:
    """Proper rotations and scales from the model's X [B, 3N, 3N]."""
    values, vectors = torch.linalg.eigh(gram.detach())
    factor = (vectors[..., -3:] * values[:, None, -3:].clamp_min(0).sqrt()).unflatten(1, (-1, 3)).mT
    scales = setup.scales.detach()
    return round_to_rotations(setup.problem, factor * scales[..., None, None], scales)
