"""The verdict on a result."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from simsync_torch.record import Record


@dataclass(frozen=True)
class Quality(Record):
    """Whether a result can be trusted. Unlike a certificate this is no proof: it is evidence.

    Attributes:
        trusted: [...] the poses explain the images, and the images determine them.
        reasons: why not, as sentences with a remedy. For a batch, a list for each clip.
        median_reprojection_error_px: [...] of the inliers, triangulated from the poses returned.
        position_std: [..., N] in the poses' unit, after aligning the trajectory; NaN if unsolved.
        rotation_std_deg: [..., N] likewise.
        focal_std: [..., N] the relative standard deviation of an estimated focal length, else 0.
    """

    trusted: Tensor
    reasons: list[Any]
    median_reprojection_error_px: Tensor
    position_std: Tensor
    rotation_std_deg: Tensor
    focal_std: Tensor
