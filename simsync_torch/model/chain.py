"""The one chain from matched keypoints with their depth to a solution."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.geometry.keypoints import merge_keypoints
from simsync_torch.geometry.lifting import Correspondences, Lifted, lift
from simsync_torch.geometry.two_view.depth import depth_from_views
from simsync_torch.model.adjustment import find_adjustment
from simsync_torch.model.outcome import Outcome
from simsync_torch.progress import Progress, Stopwatch, silent
from simsync_torch.refine.fit import DEFAULT_STEPS, fit_correction
from simsync_torch.refine.regression import regress_correction
from simsync_torch.robust.agreement import with_agreement
from simsync_torch.robust.filter import OutlierFilter, Selection
from simsync_torch.robust.pairs import is_short
from simsync_torch.scene.parts import solve_largest_part
from simsync_torch.sync.layer import InnerLayer, SyncLayer
from simsync_torch.sync.solution import Solution

_FEWEST_INLIERS = 5  # of an edge, in a start that would otherwise leave frames out


@dataclass(frozen=True)
class Chain:
    """Lift, refine, reject outliers and solve; then adjust, lift and solve again.

    Gradients pass through the points and the weights of the last solve.

    Attributes:
        kind: of the keypoints' depth. With None they have none, and get it from pairs of views.
        largest_part: in a batch of one, solve the largest part of the graph, not that of frame 0.
        seconds: filled with each stage's time.
    """

    layer: SyncLayer
    robust: OutlierFilter
    kind: DepthKind | None
    refine: int | None = None
    adjust: bool = False
    largest_part: bool = False
    progress: Progress = silent
    seconds: Stopwatch = field(default_factory=Stopwatch)

    @property
    def refinement_steps(self) -> int:
        """Unless told otherwise, refine inverse depth only: the layer cannot fit its shift."""
        return DEFAULT_STEPS * (self.kind == "inverse") if self.refine is None else self.refine

    def __call__(self, matched: Correspondences, lens_groups: Tensor | None = None) -> Outcome:
        """Frames of one of the [B, N] `lens_groups` share an unknown lens; −1 marks a known one."""
        if self.adjust:
            return self._adjusted(matched, lens_groups)
        return self._from_views(matched) if self.kind is None else self._from_depth(matched)

    def _from_depth(self, matched: Correspondences) -> Outcome:
        lifted, correction = lift(matched), None
        if steps := self.refinement_steps:
            correction = fit_correction(lifted, self.layer, self.robust, self.refine, self.progress)
            lifted = correction.matches(lifted)
        selection = self.robust(lifted, self.layer, metric=self.kind == "metric")
        if self._weighs_edges(matched) and not is_short(lifted):
            selection = with_agreement(selection, lifted, self.layer)
        lifted = replace(lifted, weights=lifted.weights * selection.weights)
        self.seconds.lap("refinement and outliers" if steps else "outliers")
        return Outcome(self._solve(lifted), lifted, selection, matched, correction)

    def _weighs_edges(self, matched: Correspondences) -> bool:
        """Depth without a confidence gets the paper's method, and adjustment has its own loss."""
        checks = getattr(self.robust, "check_edges", False) and self.robust.method != "none"
        return checks and matched.confidence is not None and not self.adjust

    def _from_views(self, matched: Correspondences) -> Outcome:
        merged, rows = merge_keypoints(matched)
        found, false = depth_from_views(merged)
        depth, false = found.depth[rows].to(matched.depth), false.to(matched.depth.device)
        self.seconds.lap("two views")
        matched = replace(
            matched, depth=depth, weights=matched.weights * ~false[..., None], confidence=None
        )
        # Each frame's depth has its own unit, which neither fixed scales nor a bound allow for.
        layer = SyncLayer(solver=self.layer.solver) if self.layer.scale == "fixed" else self.layer
        robust = OutlierFilter() if getattr(self.robust, "noise_bound", None) else self.robust
        relative = replace(self, layer=layer, robust=robust, kind="relative", refine=0)
        outcome = relative._from_depth(matched)
        selection = replace(outcome.selection, false_edges=outcome.selection.false_edges | false)
        return replace(outcome, selection=selection)

    def _adjusted(self, matched: Correspondences, lens_groups: Tensor | None) -> Outcome:
        if lens_groups is None:
            lens_groups = matched.edges.new_full(matched.intrinsics.shape[:2], -1)
        # One weak edge can upset a fit of the scales, which metric depth does not need.
        first = SyncLayer("fixed" if self.kind == "metric" else "staged")
        filters = self.robust, OutlierFilter(min_inliers=_FEWEST_INLIERS)
        from_depth = [replace(self, layer=InnerLayer(first), robust=f)._from_depth for f in filters]
        from_views = replace(self, layer=InnerLayer(SyncLayer()))._from_views
        with torch.no_grad():
            for _ in self.progress([0], "Adjusting", 1):
                found = find_adjustment(
                    matched,
                    [] if self.kind is None else from_depth,
                    from_views,
                    lens_groups,
                    metric=self.kind == "metric",
                    one_scale=self.layer.scale == "fixed",
                )
        adjusted = found.apply(matched)
        lifted = lift(adjusted)
        selection = Selection(
            found.weights > 0, found.weights.to(lifted.weights), found.false_edges
        )
        lifted = replace(lifted, weights=lifted.weights * selection.weights)
        correction = None
        if self.kind is not None:
            correction = regress_correction(replace(adjusted, depth=matched.depth), found.depth)
        self.seconds.lap("adjustment")
        parts = adjusted, correction, found.lens[..., 1], found.succeeded
        return Outcome(self._solve(lifted), lifted, selection, *parts)

    def _solve(self, lifted: Lifted) -> Solution:
        if self.largest_part:
            solution = solve_largest_part(lifted, self.layer)
        else:
            points = lifted.points_i, lifted.points_j
            solution = self.layer(*points, lifted.edges, lifted.weights, lifted.num_frames)
        self.seconds.lap("solve")
        return solution
