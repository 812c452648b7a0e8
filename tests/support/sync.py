"""Problems for the layer, and references that share no code with it."""

from dataclasses import replace

import numpy as np
import torch

import simsync_torch as ss
from benchmarks.simulations import simulate
from support.rotations import exp_rotation

MODES = [("fixed", 0.0), ("staged", 0.0), ("free", 0.0), ("free", 5.0)]
NOISES = [0.0, 0.001, 0.01, 0.1, 0.5, 1.0, 2.0, 3.0, 5.0]  # The cloud's own σ is 1.


def small(frames=5, matches=12, seed=0, **options):
    options = {"noise": 0.05, "scale_range": (0.8, 1.25), "num_points": 60} | options
    return simulate("circle", frames, matches=matches, seed=seed, **options)


def seeded_problem(seed):
    """A problem and a layer. Any 108 seeds in a row cover every path, noise and mode."""
    scale, weight = MODES[seed % 4]
    problem = simulate(
        ["circle", "grid", "line"][seed // 36 % 3],
        3 + seed % 5,
        noise=NOISES[seed // 4 % 9],
        num_points=200,
        matches=5 + seed % 11,
        scale_range=(1, 1) if scale == "fixed" else (0.7, 1.4),
        loops=seed % 3,
        seed=seed,
    )
    return problem, ss.SyncLayer(scale, weight)


def objective(poses, scales, points_i, points_j, edges, weights, scale_weight=0.0):
    """The paper's cost, match by match."""

    def in_world(points, frames):
        turned = scales[frames, None, None] * points @ poses[frames, :3, :3].mT
        return turned + poses[frames, None, :3, 3]

    errors = in_world(points_i, edges[:, 0]) - in_world(points_j, edges[:, 1])
    return (weights * errors.square().sum(-1)).sum() + scale_weight * ((scales**2 - 1) ** 2).sum()


def relaxation_value(inputs, layer, scales):
    """Clarabel's value of the paper's primal SDP, and a tolerance for Clarabel's own error."""
    import cvxpy as cp

    points_i, points_j, edges, weights = (part.numpy() for part in inputs)
    count = len(scales)
    known = scales.detach().numpy() if layer.scale == "staged" else np.ones(count)
    by_rotation = np.zeros((*weights.shape, count, 3))
    by_translation = np.zeros((*weights.shape, count))
    for e, (i, j) in enumerate(edges):
        by_rotation[e, :, i], by_rotation[e, :, j] = known[i] * points_i[e], -known[j] * points_j[e]
        by_translation[e, :, i], by_translation[e, :, j] = 1, -1
    root = np.sqrt(weights).reshape(-1, 1)
    a, b = root * by_rotation.reshape(len(root), -1), root * by_translation.reshape(len(root), -1)
    residual = a - b[:, 1:] @ np.linalg.lstsq(b[:, 1:], a, rcond=None)[0]
    quadratic = residual.T @ residual
    unit = np.trace(quadratic) / len(quadratic)

    gram, squares = cp.Variable(quadratic.shape, PSD=True), cp.Variable(count)
    constraints = [squares[0] == 1 if layer.scale == "free" else squares == 1]
    for i in range(count):
        block = gram[3 * i : 3 * i + 3, 3 * i : 3 * i + 3]
        constraints += [cp.diag(block) == squares[i], cp.upper_tri(block) == 0]
    cost = cp.sum(cp.multiply(quadratic, gram))
    if layer.scale_weight:
        cost += layer.scale_weight * cp.sum_squares(squares - 1)
    problem = cp.Problem(cp.Minimize(cost / unit), constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return unit * problem.value, 1e-7 * unit * (1 + abs(problem.value))


def _without(problem, keep):
    return replace(problem, weights=problem.weights * keep)


def _touching(problem, frame):
    return (problem.edges == frame).any(1)[:, None]


def _only_edge(problem, pair):
    """All matches of the pair's second frame are gone, but those on this edge."""
    chosen = (problem.edges == torch.tensor(pair)).all(1)[:, None]
    return _without(problem, chosen | ~_touching(problem, pair[1])), chosen


def _seen(problem, world, poses=None, noise=0.0):
    """The problem whose every edge sees the points `world` [K, 3] from these poses."""
    poses = problem.poses if poses is None else poses
    local = (world - poses[:, None, :3, 3]) @ poses[:, :3, :3]
    generator = torch.Generator().manual_seed(0)
    local = local + noise * torch.randn(local.shape, generator=generator, dtype=local.dtype)
    i, j = problem.edges.T
    ones = torch.ones_like(problem.scales)
    return replace(problem, points_i=local[i], points_j=local[j], poses=poses, scales=ones)


def degenerate_cases(seed=0):
    """Name: (a problem of five frames, which of them its matches determine)."""
    base, everyone = small(seed=seed), [True] * 5
    but_last = [True] * 4 + [False]
    cloud, first_two = base.points_i[0], torch.arange(12) < 2
    leaf, leaf_edge = _only_edge(base, (3, 4))
    line = torch.linspace(-1, 1, 12).double()[:, None] * cloud.new_tensor([1, 0.5, 0.2]) + cloud[0]
    on_line = torch.where(leaf_edge[..., None], line, base.points_j)
    wall = cloud * cloud.new_tensor([1, 1, 0]) + cloud.new_tensor([0, 0, 10])
    still = torch.eye(4).double().repeat(5, 1, 1)
    turning = still.clone()
    turning[:, :3, :3] = exp_rotation(torch.arange(5.0)[:, None] * cloud.new_tensor([0, 0.05, 0]))
    parts = (base.edges >= 3).all(1) | (base.edges < 3).all(1)
    bridge = (base.edges == torch.tensor([2, 3])).all(1)[:, None]
    constant = {name: getattr(base, name) for name in ("points_i", "points_j")}
    constant = {name: points / points[..., 2:] for name, points in constant.items()}
    return {
        "disconnected": (_without(base, parts[:, None]), [True] * 3 + [False] * 2),
        "hinge": (_without(base, parts[:, None] | bridge & first_two), [True] * 3 + [False] * 2),
        "no matches": (_without(base, ~_touching(base, 4)), but_last),
        "two matches": (_without(leaf, ~leaf_edge | first_two), but_last),
        "collinear": (replace(leaf, points_j=on_line), but_last),
        "lonely frame 0": (_without(base, ~_touching(base, 0)), [True] + [False] * 4),
        "nothing": (_without(base, False), [True] + [False] * 4),
        "one point": (_seen(base, cloud[:1].expand(12, 3)), [True] + [False] * 4),
        "flat": (_seen(base, wall), everyone),
        "noisy flat": (_seen(base, wall, noise=0.01), everyone),
        "constant depth": (replace(base, **constant), everyone),
        "still": (_seen(base, cloud, still), everyone),
        "still and flat": (_seen(base, wall, still), everyone),
        "turning": (_seen(base, cloud, turning, noise=0.01), everyone),
        "no noise": (_seen(base, cloud), everyone),
        "collapsing": (replace(base, points_j=base.points_j.roll(1, 1)), everyone),
    }
