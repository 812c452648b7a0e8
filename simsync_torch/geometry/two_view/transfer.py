"""Filling holes in metric depth from the other end of each match.

The layer needs a depth at both ends, and a sensor with a short range often has only one. That is
enough for the pair's pose, which then gives the other.
"""

import numpy as np

from simsync_torch.geometry.two_view import ransac
from simsync_torch.geometry.two_view.pairs import Floats, Pairs

_ENOUGH, _LEAST = 30, 6
"""A pair needs no help with this many depths at both ends, and gets none with fewer at one."""
_TRIALS = 100, 100_000
_SLACK = 4  # on the epipolar tolerance, since the error of the depth adds to that of the pixels


def transfer_depth(pairs: Pairs, given: Floats) -> Floats:
    """[P] the keypoints' depth, with the holes filled that leave a pair short of matches."""
    known = (given[pairs.ends] > 0) & pairs.valid[..., None]
    weak = known.all(-1).sum(1) < _ENOUGH
    filled, support = given.copy(), np.where(given > 0, np.inf, 0)
    for edge, side in np.argwhere(weak[:, None] & (known.sum(1) >= _LEAST)):
        source, target = pairs.ends[edge, known[edge, :, side]].T[[side, 1 - side]]
        points = pairs.rays[source] * given[source, None]
        tolerance = _SLACK * pairs.tolerance[edge]
        fit = ransac.absolute_pose(pairs.rays[target, :2], points, tolerance, _TRIALS)
        depth, count = points @ fit.matrix[2, :3] + fit.matrix[2, 3], fit.support
        if count >= _LEAST:
            better = fit.inliers & (depth > 0) & (count > support[target])
            filled[target[better]], support[target[better]] = depth[better], count
    return filled
