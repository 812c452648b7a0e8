"""A first focal length: the one at which the pairs' fundamental matrices become essential."""

import numpy as np

from simsync_torch.geometry.two_view import ransac
from simsync_torch.geometry.two_view.pairs import Floats, Pairs

_FACTORS = np.geomspace(1 / 6, 6, 181)  # on the stated focal length
_MOST_PAIRS, _LEAST_MATCHES = 80, 20
_TRIALS = 30, 200
_PLANAR_SHARE = 0.8  # A pair of which a homography explains this much has no one matrix.
_WIDTH = 0.01  # of the relative difference between the two singular values of a good pair
_LEAST_CONTRAST = 0.12
"""The best factor must fit this much larger a share of the pairs than any that is 1.5 times off."""


def scan_focal_length(pairs: Pairs) -> float:
    """The logarithm of a factor on the focal length of one camera; 0 if its pairs do not tell it.

    Straight driving, for one, tells nothing: its matrix is essential at any focal length.
    """
    pairs = pairs.take(pairs.valid.sum(1) >= _LEAST_MATCHES)
    a, b = pairs.thinned(20).bearings()
    worth = np.linalg.norm(a - b, axis=-1).sum(1) * np.sqrt(pairs.valid.sum(1))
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
    far_off = fits[abs(np.log(_FACTORS) - best) > np.log(1.5)]
    inside = 0 < fits.argmax() < len(fits) - 1
    return float(best) if inside and fits.max() - far_off.max() > _LEAST_CONTRAST else 0.0


def _fundamental(pairs: Pairs, edge: int) -> Floats | None:
    a, b = pairs.rays[pairs.ends[edge, pairs.valid[edge]].T, :2]
    fit = ransac.fundamental(a, b, pairs.tolerance[edge], _TRIALS)
    planar = ransac.homography(a, b, 2 * pairs.tolerance[edge], _TRIALS)
    return fit.matrix if planar.support < _PLANAR_SHARE * fit.support else None
