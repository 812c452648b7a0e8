"""Filling holes in metric depth from the other end of each match.

The layer needs a depth at both ends, and a sensor with a short range often has only one. That is
enough for the pair's pose, which then gives the other.
"""

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.geometry.two_view.pairs import UNIT_CAMERA, Pairs

_ENOUGH, _LEAST = 30, 6
"""A pair needs no help with this many depths at both ends, and gets none with fewer at one."""
_SLACK = 4  # on the epipolar tolerance, since the error of the depth adds to that of the pixels


def transfer_depth(matched: Correspondences) -> Tensor:
    """[P] the keypoints' depth, with the holes filled that leave a pair short of matches."""
    import poselib

    pairs, given = Pairs.of(matched), matched.depth.cpu().numpy()
    known = (given[pairs.ends] > 0) & pairs.valid[..., None]
    weak = known.all(-1).sum(1) < _ENOUGH
    filled, support = given.copy(), np.where(given > 0, np.inf, 0)
    for edge, side in np.argwhere(weak[:, None] & (known.sum(1) >= _LEAST)):
        source, target = pairs.ends[edge, known[edge, :, side]].T[[side, 1 - side]]
        points = pairs.rays[source] * given[source, None]
        options = {"max_reproj_error": _SLACK * pairs.tolerance[edge], "min_iterations": 100}
        pose, report = poselib.estimate_absolute_pose(
            pairs.rays[target, :2], points, UNIT_CAMERA, options, {}
        )
        depth, count = points @ pose.R[2] + pose.t[2], report["num_inliers"]
        if count >= _LEAST:
            better = np.array(report["inliers"]) & (depth > 0) & (count > support[target])
            filled[target[better]], support[target[better]] = depth[better], count
    return torch.from_numpy(filled).to(matched.depth)
