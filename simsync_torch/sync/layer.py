"""SyncLayer: matched points in; poses, scales and a certificate out."""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from simsync_torch.eager import eager
from simsync_torch.errors import SimSyncError, SimSyncWarning, check_choice
from simsync_torch.geometry.transforms import rigid
from simsync_torch.linalg.graph import Mask
from simsync_torch.sync.certificate import judge
from simsync_torch.sync.given import anchor, check_poses
from simsync_torch.sync.inputs import Inputs, check_inputs, check_matches
from simsync_torch.sync.problem import Problem
from simsync_torch.sync.rigidity import Setup, determine
from simsync_torch.sync.solution import Certificate, Solution
from simsync_torch.sync.solve import Outcome, build_problem, check_size, solve, tolerance

ScaleMode = Literal["staged", "free", "fixed"]
Solver = Literal["lowrank", "cvxpylayers", "mosek", "clarabel", "scs"]


class SyncLayer(nn.Module):
    """Solve SIM-Sync, prove the solution globally optimal, and differentiate it.

    It minimises Σ w ‖(Rᵢ sᵢ p + tᵢ) − (Rⱼ sⱼ q + tⱼ)‖² over the matches (p, q) of all edges (i, j).

    Args:
        scale: "staged" fits the depth scales by a convex fit, and then certifies the poses given
            those. "free" is the paper's problem, which certifies both together but tends to shrink
            the scales. "fixed" holds every scale at 1, for sensor depth.
        scale_weight: with free scales, the λ of the paper's regulariser λ Σ (sᵢ² − 1)².
        solver: "lowrank" is batched, fast, and takes any size. "cvxpylayers" differentiates through
            the cone program. "mosek", "clarabel" and "scs" solve that program for inference. Every
            solver's answer is polished and judged by the same dual bound.
    """

    _proves = True

    def __init__(
        self, scale: ScaleMode = "staged", scale_weight: float = 0.0, solver: Solver = "lowrank"
    ) -> None:
        super().__init__()
        check_choice("scale", scale, get_args(ScaleMode))
        check_choice("solver", solver, get_args(Solver))
        if not isinstance(scale_weight, numbers.Real) or not 0 <= scale_weight < math.inf:
            raise SimSyncError(f"scale_weight is {scale_weight!r}. Give a finite number ≥ 0.")
        if scale_weight and scale != "free":
            message = f'`scale_weight` has no effect with `scale="{scale}"`: use `scale="free"`.'
            warnings.warn(message, SimSyncWarning, stacklevel=2)
        self.scale: ScaleMode = scale
        self.scale_weight: float = float(scale_weight)
        self.solver: Solver = solver
        self._warned: set[str] = set()

    def extra_repr(self) -> str:
        return f"scale={self.scale!r}, scale_weight={self.scale_weight}, solver={self.solver!r}"

    @eager
    def forward(
        self,
        points_i: Tensor,
        points_j: Tensor,
        edges: Tensor,
        weights: Tensor | None = None,
        num_frames: int | Tensor | None = None,
    ) -> Solution:
        """Solve one problem, or a batch.

        Args:
            points_i, points_j: [..., E, K, 3] matched points in the two cameras of each edge.
            edges: [E, 2] or [..., E, 2] pairs of frames, in either direction. A pair may repeat.
            weights: [..., E, K] ≥ 0. Whatever stands where the weight is 0 has no effect.
            num_frames: for frames without edges; or [B], for items of unequal length.
        """
        inputs = check_inputs(points_i, points_j, edges, weights, num_frames)
        check_size(self.solver, inputs.present.shape[1])
        whole = build_problem(inputs, self.scale == "free", self.scale_weight, self.solver)
        setup = determine(whole, self.scale != "fixed", tolerance(inputs))
        outcome = solve(whole, setup, self.solver, self._proves)
        self._warn(inputs, setup, outcome)

        point = outcome.point
        round_off = setup.problem.round_off(point.scales.detach())
        complete = whole.graph.tensor((outcome.solved == inputs.present).all(1))
        certificate = judge(outcome.cost, outcome.bound, round_off, complete)
        poses = rigid(point.rotations, point.translations).to(inputs.dtype)
        parts = poses, point.scales.to(inputs.dtype), whole.graph.tensor(outcome.solved)
        poses, scales, solved = (_as_given(part, inputs) for part in parts)
        return Solution(poses, scales, solved, _certificate_as_given(certificate, inputs))

    @eager
    def certify(
        self,
        poses: Tensor,
        scales: Tensor,
        points_i: Tensor,
        points_j: Tensor,
        edges: Tensor,
        weights: Tensor | None = None,
        num_frames: int | Tensor | None = None,
    ) -> Certificate:
        """The certificate of poses from anywhere, in any world frame and unit.

        The bound is the best that can be proven for the problem, so cost − bound is how much the
        poses can still gain. Poses that are mirrored or not rigid are never certified.

        Args:
            poses: [..., N, 4, 4] camera to world.
            scales: [..., N] from each frame's points to the poses' unit. In staged mode they are
                taken as fixed. In fixed mode they must all be equal to be certified.
            points_i, points_j, edges, weights, num_frames: as for `forward`.
        """
        weights = check_matches(points_i, points_j, weights)
        check_poses(poses, scales, points_i.shape[:-3])
        frames = poses.shape[-3]
        inputs = check_inputs(
            points_i, points_j, edges, weights, frames if num_frames is None else num_frames
        )
        if (longest := inputs.present.shape[1]) > frames:
            raise SimSyncError(f"num_frames is {longest}, but poses has only {frames} frames.")
        whole = build_problem(inputs, self.scale == "free", self.scale_weight, "lowrank")
        device = whole.graph.device
        given, feasible = anchor(
            poses.to(device).double().reshape(-1, frames, 4, 4)[:, :longest],
            scales.to(device).double().reshape(-1, frames)[:, :longest],
            whole.graph.tensor(inputs.present),
            unit_scales=self.scale == "fixed",
        )
        with torch.no_grad():
            problem = whole.detach()
            if self.scale == "staged":
                problem = _with_scales(problem, given.scales)
            setup = determine(problem, self.scale == "free", tolerance(inputs))
            outcome = solve(problem, setup, "lowrank")
            round_off = whole.round_off(given.scales)
            if poses.dtype != torch.float64:
                # Rounding to float32 moves poses off the optimum. Allow for that, and no more.
                reach = given.translations.square().sum(2) * whole.own[..., 3, 3]
                size = (given.scales.square() * whole.sizes + reach).sum(1)
                round_off = round_off + torch.finfo(torch.float32).eps ** 2 * size
        complete = whole.graph.tensor((outcome.solved == inputs.present).all(1))
        cost = whole.evaluate(given).cost
        certificate = judge(cost, outcome.bound, round_off, complete & feasible)
        return _certificate_as_given(certificate, inputs)

    def _warn(self, inputs: Inputs, setup: Setup, outcome: Outcome) -> None:
        """Name each cause the first time that this layer meets it."""
        causes: dict[str, Mask] = {
            "not solved: disconnected, as no chain of matches leads to frame 0": inputs.present
            & ~setup.connected,
            "not solved: held only by too few or collinear matches": setup.connected
            & ~setup.problem.graph.active,
            'collapsed towards scale 0; use `scale="staged"` or `scale_weight`': outcome.contracted,
        }
        news = []
        for cause, frames in causes.items():
            if cause not in self._warned and frames.any():
                self._warned.add(cause)
                item, frame = np.argwhere(frames)[0]
                first = f"frame {frame}" + f" of item {item}" * inputs.batched
                news.append(f"{frames.sum()} frame(s), first {first}, {cause}.")
        if outcome.solver_failed and self.solver not in self._warned:
            self._warned.add(self.solver)
            news.append(f'`solver="{self.solver}"` gave no solution, so "lowrank" stood in.')
        if news:
            message = " ".join([*news, "Check `solved` and `certified`: this is said only once."])
            warnings.warn(message, SimSyncWarning, stacklevel=2)


class InnerLayer(SyncLayer):
    """A layer's problem, for the passing steps of a loop round it.

    It leaves the warnings to the last solve. Unless it `proves`, it stops at Newton's minimum.
    """

    def __init__(self, outer: SyncLayer, proves: bool = False) -> None:
        super().__init__(outer.scale, outer.scale_weight if outer.scale == "free" else 0.0)
        self._proves = proves

    def _warn(self, inputs: Inputs, setup: Setup, outcome: Outcome) -> None:
        pass


def _with_scales(problem: Problem, scales: Tensor) -> Problem:
    """The problem whose points are multiplied by their frames' [B, N] scales."""
    units = problem.moments.new_ones(len(problem.moments), 2, 4)
    units[..., :3] = problem.graph.at_ends(scales)[..., None]
    units = units.flatten(1)
    return replace(problem, moments=units[:, :, None] * problem.moments * units[:, None])


def _as_given(values: Tensor, inputs: Inputs) -> Tensor:
    """On the inputs' device, and with a batch dimension only if they had one."""
    device = inputs.points_i.device
    if device.type != "mps" or values.dtype != torch.float64:  # A rounded bound proves nothing.
        values = values.to(device)
    return values if inputs.batched else values[0]


def _certificate_as_given(certificate: Certificate, inputs: Inputs) -> Certificate:
    return Certificate(*(_as_given(part, inputs) for part in vars(certificate).values()))
