"""Bundle adjustment as a problem: frames and points, under any factors and a prior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.segments import segment_size, segment_sum
from simsync_torch.linalg.small import squared_norm
from simsync_torch.linalg.system import BlockSystem
from simsync_torch.optimise.factors import Factor, Projection
from simsync_torch.optimise.implicit import differentiable_minimum
from simsync_torch.optimise.levenberg_marquardt import Termination
from simsync_torch.optimise.loss import Prior, RobustLoss, SoftL1
from simsync_torch.optimise.schur import Jacobians, PointEquations, SchurEquations
from simsync_torch.optimise.smoothness import Smoothness
from simsync_torch.optimise.state import POSE, Frames, Points
from simsync_torch.optimise.tiles import Tiles
from simsync_torch.optimise.tracks import Tracks

MOST_OBSERVATIONS = 1 << 17
"""Points are triangulated in parts of about this size, which bounds the memory."""

State = tuple[Frames, Points]
Evaluation = tuple[Projection, list[tuple[Tensor, RobustLoss]]]


@dataclass(frozen=True)
class Bundle:
    """A step is each frame's d unknowns, and then the points' as [3, T].

    Attributes:
        start: any state, for its sizes.
        lens_groups: [B, N] frames of one group share their lens; −1 holds it fixed.
    """

    tracks: Tracks
    factors: Sequence[Factor]
    prior: Prior
    lens_groups: Tensor
    start: State
    smoothness: Smoothness | None = None

    @cached_property
    def owners(self) -> Tensor:
        batch, count = self.lens_groups.shape
        of_frames = torch.arange(batch * count * self.start[0].size, device=self._items.device)
        return torch.cat([of_frames // (count * self.start[0].size), self._items.repeat(3)])

    def evaluate(self, state: State) -> tuple[Tensor, Evaluation]:
        batch = len(self.lens_groups)
        costs, at = self.costs(*state)
        prior = self.prior.costs(state[0])
        if self.smoothness is not None:
            prior = prior + self.smoothness.costs(state[0])
        return segment_sum(costs, self.tracks.item, batch) + prior.view(batch, -1).sum(1), at

    def linearise(self, at: Evaluation, damping: Tensor, least_curvature: float) -> SchurEquations:
        return self.equations(at, damping, least_curvature, *self._pattern)

    def move(self, state: State, step: Tensor) -> State:
        (frames, points), split = state, len(step) - 3 * len(state[1])
        by_frame, by_point = step[:split].view(-1, frames.size), step[split:].view(3, -1)
        return frames.move(frames.without_common_turn(by_frame, self._shares)), points.move(
            by_point, by_frame
        )

    def choose(self, first: Tensor, state: State, other: State) -> State:
        return state[0].where(first, other[0]), state[1].where(first[self._items], other[1])

    def convex(self) -> "Bundle":
        return replace(self, factors=[replace(factor, kind=SoftL1) for factor in self.factors])

    def costs(self, frames: Frames, points: Points) -> tuple[Tensor, Evaluation]:
        """[O] each observation's share of the cost."""
        at = Projection(self.tracks, frames, points)
        terms = [(factor.residuals(at), factor.loss(self.tracks)) for factor in self.factors]
        costs = [loss.costs(squared_norm(residuals), at.visible) for residuals, loss in terms]
        return sum(costs[1:], costs[0]), (at, terms)

    def jacobians(
        self, evaluation: Evaluation, least_curvature: float, with_frames: bool = True
    ) -> Jacobians:
        """All factors' rows, whitened by their losses."""
        (at, terms), start = evaluation, 0
        # The derivatives in y and ρ stand where those in the pose will.
        columns = {"y": slice(0, 3), "rho": slice(3, 4)} | (
            at.frames.columns if with_frames else {}
        )
        rows = sum(len(residuals) for residuals, _ in terms)
        table = at.y.new_zeros(rows, at.frames.size if with_frames else 4, at.y.shape[1])
        whitened = []
        for factor, (residuals, loss) in zip(self.factors, terms, strict=True):
            own = table[start : (start := start + len(residuals))]
            for name, block in factor.jacobians(at).items():
                if name in columns:
                    own[:, columns[name]] = block
            whitened.append(loss.whiten(residuals, own, at.visible, least_curvature)[0])
        by_point = at.by_point(table[:, :3], table[:, 3])
        if with_frames:
            at.by_pose(table[:, :3].clone(), out=table[:, :POSE])
        return Jacobians(torch.cat(whitened), by_point, table)

    def equations(
        self,
        at: Evaluation,
        damping: Tensor,
        least_curvature: float,
        tiles: Tiles,
        system: BlockSystem,
    ) -> SchurEquations:
        linear, frames = self.jacobians(at, least_curvature), at[0].frames
        points = PointEquations(linear, self.tracks.point, damping[self._items])
        each = damping[:, None].expand_as(self.lens_groups)
        band = None if self.smoothness is None else self.smoothness.linearise(frames)
        return SchurEquations(
            linear, points, self.tracks, self.prior.terms(frames), each, tiles, system, band
        )

    def system(self, tiles: Tiles, groups: Tensor) -> BlockSystem:
        """The pattern of the reduced camera matrix, if these [B, N] groups share their lenses."""
        frames, pairs = self.start[0], tiles.pairs
        if self.smoothness is not None:
            pairs = np.r_[pairs, self.smoothness.pairs.cpu().numpy()]
        sizes = frames.size - frames.shared, frames.shared
        return BlockSystem(pairs, groups.cpu().numpy(), *sizes, groups.device)

    def parts(self, points: Points) -> Iterator[tuple["Bundle", Points, Tensor | slice]]:
        """The problem in parts with points of their own; and each one's rows of the tracks."""
        tracks = self.tracks
        if len(tracks.point) <= MOST_OBSERVATIONS:
            yield self, points, slice(None)
            return
        size = -(-len(points) * MOST_OBSERVATIONS // len(tracks.point))
        lengths = segment_size(tracks.point // size, -(-len(points) // size))
        for index, rows in enumerate(tracks.point.argsort(stable=True).split(lengths.tolist())):
            own, some = tracks.take(rows), points.take(slice(index * size, (index + 1) * size))
            yield replace(self, tracks=replace(own, point=own.point - index * size)), some, rows

    @cached_property
    def _shares(self) -> Tensor:
        seen = segment_size(self.tracks.frame, self.lens_groups.numel()).double()
        return torch.nn.functional.normalize(seen.view_as(self.lens_groups), p=1)[..., None]

    @cached_property
    def _items(self) -> Tensor:
        return self.tracks.point_items(len(self.start[1]))

    @cached_property
    def _pattern(self) -> tuple[Tiles, BlockSystem]:
        tiles = Tiles(self.tracks, self.lens_groups.numel(), "one solve")
        return tiles, self.system(tiles, self.lens_groups)


def triangulate(
    bundle: Bundle, frames: Frames, points: Points, termination: Termination, exact: bool = False
) -> Points:
    """Minimise over the points alone. In grad mode they have their derivatives."""
    found = []
    for part, start, _ in bundle.parts(points):
        problem = _Triangulation(part, frames, len(start))
        found.append(vars(differentiable_minimum(problem, start, termination, exact)).values())
    return Points(*map(torch.cat, zip(*found, strict=True)))


@dataclass(frozen=True)
class _Triangulation:
    """Under fixed frames, each point is a problem of its own."""

    bundle: Bundle
    frames: Frames
    count: int

    @cached_property
    def owners(self) -> Tensor:
        return torch.arange(self.count, device=self.frames.centres.device).repeat(3)

    def evaluate(self, state: Points) -> tuple[Tensor, Evaluation]:
        costs, at = self.bundle.costs(self.frames, state)
        return segment_sum(costs, self.bundle.tracks.point, self.count), at

    def linearise(self, at: Evaluation, damping: Tensor, least_curvature: float) -> PointEquations:
        linear = self.bundle.jacobians(at, least_curvature, with_frames=False)
        return PointEquations(linear, self.bundle.tracks.point, damping)

    def move(self, state: Points, step: Tensor) -> Points:
        return state.move(step.view(3, -1))

    def choose(self, first: Tensor, state: Points, other: Points) -> Points:
        return state.where(first, other)
