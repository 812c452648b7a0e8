"""What the model returns."""

from dataclasses import dataclass

from torch import Tensor

from simsync_torch.matching.matches import Matches
from simsync_torch.sync.solution import Solution


@dataclass(frozen=True)
class Estimate(Solution):
    """A `Solution`, with what it was computed from.

    Attributes:
        depth: [..., N, h, w] z-depth as it was lifted, refinement included. Times `scales`, it is
            in the unit of `poses`.
        matches: all matches, before outliers were rejected. They can be passed in again.
        inliers: [..., E, K], true for the matches that the poses rest on.
        points_i, points_j: [..., E, K, 3] the matches, lifted in their own cameras. Always finite.
        intrinsics: [..., N, 3, 3].
    """

    depth: Tensor
    matches: Matches
    inliers: Tensor
    points_i: Tensor
    points_j: Tensor
    intrinsics: Tensor
