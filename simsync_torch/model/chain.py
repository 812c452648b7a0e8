"""The one chain from matched keypoints with their depth to a solution."""

from dataclasses import dataclass, replace

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.geometry.lifting import Correspondences, Lifted, lift
from simsync_torch.progress import Progress, Stopwatch, silent
from simsync_torch.refine.correction import DepthCorrection
from simsync_torch.refine.fit import DEFAULT_STEPS, fit_correction
from simsync_torch.robust.filter import OutlierFilter, Selection
from simsync_torch.scene.parts import solve_largest_part
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solution import Solution


@dataclass(frozen=True)
class Outcome:
    """A batch's solution, and what the stages found on the way."""

    solution: Solution
    lifted: Lifted  # the points and weights that were solved with
    selection: Selection
    correction: DepthCorrection | None  # from the given depth to the depth that was lifted
    seconds: Stopwatch


@dataclass(frozen=True)
class Chain:
    """Lift, refine, reject outliers, solve. Gradients pass through the points and the weights.

    Attributes:
        largest_part: in a batch of one, solve the largest part of the graph, not that of frame 0.
    """

    layer: SyncLayer
    robust: OutlierFilter
    kind: DepthKind
    refine: int | None = None
    largest_part: bool = False

    @property
    def refinement_steps(self) -> int:
        """Unless told otherwise, refine inverse depth only: the layer cannot fit its shift."""
        return DEFAULT_STEPS * (self.kind == "inverse") if self.refine is None else self.refine

    def __call__(self, matched: Correspondences, progress: Progress = silent) -> Outcome:
        seconds, lifted, correction = Stopwatch(), lift(matched), None
        if steps := self.refinement_steps:
            correction = fit_correction(lifted, self.layer, self.robust, steps, progress)
            lifted = correction.matches(lifted)
        selection = self.robust(lifted, self.layer, metric=self.kind == "metric")
        lifted = replace(lifted, weights=lifted.weights * selection.weights)
        seconds.lap("refinement and outliers" if steps else "outliers")
        solution = self._solve(lifted)
        seconds.lap("solve")
        return Outcome(solution, lifted, selection, correction, seconds)

    def _solve(self, lifted: Lifted) -> Solution:
        if self.largest_part:
            return solve_largest_part(lifted, self.layer)
        points = lifted.points_i, lifted.points_j
        return self.layer(*points, lifted.edges, lifted.weights, lifted.num_frames)
