"""A first focal length: the one at which the pairs' fundamental matrices become essential."""

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.geometry.two_view.pairs import Floats, Pairs

_FACTORS = np.geomspace(1 / 6, 6, 181)  # on the stated focal length
_MOST_PAIRS, _LEAST_MATCHES = 80, 20
_PLANAR_SHARE = 0.8  # A pair of which a homography explains this much has no one matrix.
_WIDTH = 0.01  # of the relative difference between the two singular values of a good pair
_LEAST_CONTRAST = 0.12
"""The best factor must fit this much larger a share of the pairs than any that is 1.5 times off."""


def scan_focal_lengths(matched: Correspondences, groups: Tensor) -> Tensor:
    """[B·N] the logarithm of a factor on each frame's focal length; 0 where nothing tells it.

    Straight driving, for one, tells nothing: its matrix is essential at any focal length.

    Args:
        groups: [B, N] frames of one group have one camera; −1 marks a known one.
    """
    pairs, (batch, frames) = Pairs.of(matched), groups.shape
    own = groups.cpu().numpy()
    keys = np.where(own < 0, -1, own + frames * np.arange(batch)[:, None]).ravel()
    first, second = keys[pairs.frames].T
    usable = (first == second) & (first >= 0) & (pairs.valid.sum(1) >= _LEAST_MATCHES)
    logs = np.zeros(len(keys))
    for key in np.unique(first[usable]):
        logs[keys == key] = _scan(pairs.take(usable & (first == key)))
    return torch.from_numpy(logs).to(matched.intrinsics)


def _scan(pairs: Pairs) -> float:
    a, b = pairs.thinned(20).bearings()
    worth = np.linalg.norm(a - b, axis=-1).mean(1) * np.sqrt(pairs.valid.sum(1))
    found = (_fundamental(pairs, edge) for edge in np.argsort(-worth)[:_MOST_PAIRS].tolist())
    matrices = [matrix for matrix in found if matrix is not None]
    if not matrices:
        return 0.0
    zoom = np.c_[_FACTORS, _FACTORS, np.ones_like(_FACTORS)][:, None]
    values = np.linalg.svd(
        zoom[..., None] * np.array(matrices) * zoom[:, :, None], compute_uv=False
    )
    gaps = (values[..., 0] - values[..., 1]) / (values[..., 0] + values[..., 1])
    # A pair speaks against a factor only by how much worse it fits than its own best.
    fits = (1 / (1 + (gaps - gaps.min(0)) / _WIDTH)).mean(1)
    best = np.log(_FACTORS[fits.argmax()])
    rivals = fits[abs(np.log(_FACTORS) - best) > np.log(1.5)]
    inside = 0 < fits.argmax() < len(fits) - 1
    return float(best) if inside and fits.max() - rivals.max() > _LEAST_CONTRAST else 0.0


def _fundamental(pairs: Pairs, edge: int) -> Floats | None:
    import poselib

    a, b = pairs.rays[pairs.ends[edge, pairs.valid[edge]].T, :2]
    tolerance = pairs.tolerance[edge]
    options = {"min_iterations": 30, "max_iterations": 200, "max_epipolar_error": tolerance}
    matrix, report = poselib.estimate_fundamental(a, b, options)
    planar = poselib.estimate_homography(a, b, options | {"max_reproj_error": 2 * tolerance})[1]
    distinct = planar["num_inliers"] < _PLANAR_SHARE * report["num_inliers"]
    return matrix if distinct and np.isfinite(matrix).all() else None
