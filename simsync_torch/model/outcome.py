"""What the chain of stages returns."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences, Lifted
from simsync_torch.refine.correction import DepthCorrection
from simsync_torch.refine.regression import corrected_depth
from simsync_torch.robust.filter import Selection
from simsync_torch.sync.solution import Solution


@dataclass(frozen=True)
class Outcome:
    """A batch's solution, and what the stages found on the way.

    Attributes:
        lifted: the points and weights that were solved with.
        keypoints: as they were lifted, but for refinement.
        correction: does to whole maps what the stages did to the keypoints' depth.
        distortion: [B, N] the k1 that was estimated, 0 for a known lens.
        adjusted: [B] false where adjustment was off, or failed.
    """

    solution: Solution
    lifted: Lifted
    selection: Selection
    keypoints: Correspondences
    correction: DepthCorrection | None = None
    distortion: Tensor | None = None
    adjusted: Tensor | None = None

    @cached_property
    def depth(self) -> Tensor:
        """[P] the keypoints' depth as it was lifted."""
        if self.correction is None or self.adjusted is not None:
            return self.keypoints.depth
        return corrected_depth(self.correction, self.keypoints)
