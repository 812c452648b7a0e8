"""Outlier rejection: wrong matches within an edge, and wrong edges within the graph."""

from simsync_torch.robust.filter import OutlierFilter
from simsync_torch.robust.inliers import inlier_weights

__all__ = ["OutlierFilter", "inlier_weights"]
