"""Losses for training a depth network through the layer.

Each is a scalar, the mean over what can be compared: unsolved frames, frames without a reference
and holes are skipped. Where nothing is left it is a zero that still belongs to the graph, so
`backward` works and the ranks of a distributed run stay in step. Gradients are finite even at zero
error. `reduction="none"` gives a loss for each clip, and "sum" their sum. A reference may be a list
of clips of unequal length, as the images were.
"""

from simsync_torch.losses.maps import anchor_loss, depth_loss
from simsync_torch.losses.matches import reprojection_loss, triangulation_loss
from simsync_torch.losses.photometric import photometric_loss
from simsync_torch.losses.poses import pose_loss

__all__ = [
    "anchor_loss",
    "depth_loss",
    "photometric_loss",
    "pose_loss",
    "reprojection_loss",
    "triangulation_loss",
]
