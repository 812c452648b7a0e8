"""The one list of stages, which `SimSync.forward`, `reconstruct` and training all run."""

from dataclasses import dataclass, replace

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.progress import Progress, silent
from simsync_torch.robust.filter import OutlierFilter
from simsync_torch.stages.adjust import Adjust
from simsync_torch.stages.correct_maps import correct_maps
from simsync_torch.stages.depth_from_views import depth_from_views
from simsync_torch.stages.fill_holes import fill_holes
from simsync_torch.stages.guess_lens import guess_lens, keep_stated_lens
from simsync_torch.stages.join_keypoints import join_keypoints
from simsync_torch.stages.lift import lift
from simsync_torch.stages.refine import DEFAULT_STEPS, Refine
from simsync_torch.stages.reject_outliers import RejectOutliers
from simsync_torch.stages.stage import Stage
from simsync_torch.stages.synchronise import Synchronise
from simsync_torch.stages.weigh_edges import WeighEdges
from simsync_torch.sync.layer import InnerLayer, SyncLayer


@dataclass(frozen=True)
class Plan:
    """What a run is asked to do.

    Attributes:
        kind: of the given depth; None if there is none.
        largest_part: in a batch of one, solve the largest part of the graph, not that of frame 0.
        frees_camera: false where a distortion was stated, which no correction composes with.
    """

    layer: SyncLayer
    robust: OutlierFilter
    kind: DepthKind | None
    refine: int | None = None
    adjust: bool = False
    unknown_lens: bool = False
    largest_part: bool = False
    frees_camera: bool = True
    progress: Progress = silent

    def stages(self) -> list[Stage]:
        if not self.adjust:
            return [join_keypoints] * (self.kind is None) + self._first_solve()
        return [
            join_keypoints,
            guess_lens,
            *replace(self, layer=InnerLayer(self.layer, proves=True))._first_solve(),
            Adjust(
                self._other_starts(), self.layer.scale == "fixed", self.frees_camera, self.progress
            ),
            correct_maps,
            lift,
            Synchronise(self.layer, self.largest_part),
        ]

    @property
    def refinement_steps(self) -> int:
        """Unless told otherwise, refine inverse depth only: the layer cannot fit its shift."""
        return DEFAULT_STEPS * (self.kind == "inverse") if self.refine is None else self.refine

    def _first_solve(self) -> list[Stage]:
        if self.kind is None:
            # Each frame's depth has its own unit, which neither fixed scales nor a bound allow for.
            layer = (
                SyncLayer(solver=self.layer.solver) if self.layer.scale == "fixed" else self.layer
            )
            robust = OutlierFilter() if getattr(self.robust, "noise_bound", None) else self.robust
            relative = replace(self, layer=layer, robust=robust, kind="relative", refine=0)
            return [depth_from_views, *relative._first_solve()]
        steps = self.refinement_steps
        checks_edges = getattr(self.robust, "check_edges", False) and self.robust.method != "none"
        return [
            *([Refine(self.layer, self.robust, steps, self.progress)] if steps else []),
            lift,
            RejectOutliers(self.robust, self.layer, self.kind == "metric"),
            # Adjustment has its own loss, and starts better from a path that no weight has kinked.
            *([WeighEdges(self.layer)] if checks_edges and not self.adjust else []),
            Synchronise(self.layer, self.largest_part),
        ]

    def _other_starts(self) -> list[list[Stage]]:
        """What adjustment tries, in this order, for as long as its result is poor."""
        plain = replace(self, layer=InnerLayer(SyncLayer()), progress=silent)
        starts = []
        if self.kind == "metric":  # One weak edge can upset a fit of the scales.
            rigid = replace(plain, layer=InnerLayer(SyncLayer("fixed")))
            starts.append([fill_holes, *rigid._first_solve()])
        if self.kind is not None:
            starts.append(replace(plain, kind=None)._first_solve())
        if self.unknown_lens:
            starts.append([keep_stated_lens, *plain._first_solve()])
        return starts
