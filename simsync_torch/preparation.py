"""Between lifting and solving: refine the depth, then choose and weigh the matches."""

from dataclasses import dataclass, replace

from simsync_torch.depth.correction import DepthCorrection
from simsync_torch.depth.kinds import DepthKind
from simsync_torch.depth.refine import DEFAULT_STEPS, fit_correction
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.progress import Progress, silent
from simsync_torch.robust.filter import OutlierFilter, Verdict
from simsync_torch.sync.layer import SyncLayer


@dataclass(frozen=True)
class Prepared:
    lifted: Lifted  # with the refined points and the final weights, ready for the layer
    verdict: Verdict
    correction: DepthCorrection | None


def refinement_steps(refine: int | None, kind: DepthKind) -> int:
    """Unless told otherwise, refine inverse depth only: the layer cannot fit its shift."""
    return (DEFAULT_STEPS if kind == "inverse" else 0) if refine is None else refine


def prepare(
    lifted: Lifted,
    kind: DepthKind,
    layer: SyncLayer,
    outlier_filter: OutlierFilter,
    refine: int | None,
    progress: Progress = silent,
) -> Prepared:
    """The correction and the choice of matches are constants; the points keep their gradients."""
    correction = None
    if steps := refinement_steps(refine, kind):
        correction = fit_correction(lifted, layer, outlier_filter, steps, progress)
        lifted = replace(
            lifted,
            points_i=correction.points(lifted.points_i, lifted.edges[..., 0]),
            points_j=correction.points(lifted.points_j, lifted.edges[..., 1]),
        )
    verdict = outlier_filter(lifted, layer, metric=kind == "metric")
    return Prepared(replace(lifted, weights=lifted.weights * verdict.weights), verdict, correction)
