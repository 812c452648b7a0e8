"""Which matches of two images fit one camera motion, judged without depth or intrinsics."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from simsync_torch.matching.descriptors import Floats, Indices

Matrix = NDArray[np.float64]

TOLERANCE = 0.0025  # of the image's diagonal: 2 pixels at 640×480
MAX_FALSE_ALARMS = 1e-3  # expected number of models that chance would support as well
MIN_MATCHES = 8
_MAX_TRIALS = 500


def verify(pixels_a: Floats, pixels_b: Floats, diagonal: float) -> Indices:
    """Return the rows that fit one motion, in order; none if chance explains the fit as well.

    The motion is an epipolar geometry. Where none is significant, a homography is tried: it
    needs fewer matches, and holds for a plane, a pure rotation and a camera that stands still.

    Args:
        pixels_a, pixels_b: [M, 2] matched pixels, the best match first.
        diagonal: the length of the images' diagonal, in pixels.
    """
    # SIFT describes a point once for each of its orientations. Repeats would vote twice.
    rows = np.flatnonzero(_is_first(pixels_a) & _is_first(pixels_b))
    if len(rows) < MIN_MATCHES:
        return rows[:0]
    a, b = pixels_a[rows], pixels_b[rows]
    tolerance = max(TOLERANCE * diagonal, 1.0)
    # A uniform scatter is √12 standard deviations wide. Huddled matches agree more easily.
    width, height = np.maximum(np.minimum(a.std(axis=0), b.std(axis=0)) * math.sqrt(12), 1.0)
    area = float(width * height)

    inliers = _consensus(a, b, tolerance, planar=False)[1]
    # Sampson's distance is about 1/√2 of the distance from the epipolar line.
    near_line = 2 * math.sqrt(2) * tolerance * math.hypot(width, height) / area
    if _significant(len(inliers), len(rows), 7, near_line):
        return rows[inliers]
    inliers = _consensus(a, b, 2 * tolerance, planar=True)[1]
    near_point = math.pi * (2 * tolerance) ** 2 / area
    if _significant(len(inliers), len(rows), 4, near_point):
        return rows[inliers]
    return rows[:0]


def find_motion(a: Floats, b: Floats) -> Matrix | None:
    """The fundamental matrix that most of [M, 2] matches fit, in units of the image's diagonal."""
    if len(a) < MIN_MATCHES:
        return None
    pixels = 1000  # OpenCV's tests for degeneracy assume pixels.
    model = _consensus(pixels * a, pixels * b, pixels * TOLERANCE, planar=False)[0]
    units = np.array([pixels, pixels, 1])
    return None if model is None else model * np.outer(units, units)


def _is_first(pixels: Floats) -> NDArray[np.bool_]:
    """Mark the first occurrence of each of [M, 2] pixels."""
    first = np.zeros(len(pixels), bool)
    keys = np.ascontiguousarray(pixels).view(np.int64).ravel()  # two float32 in one integer
    first[np.unique(keys, return_index=True)[1]] = True
    return first


def _consensus(
    a: Floats, b: Floats, tolerance: float, *, planar: bool
) -> tuple[Matrix | None, Indices]:
    """Return the best homography or fundamental matrix, and its inliers."""
    settings = cv2.UsacParams()
    settings.threshold = tolerance
    settings.maxIterations = _MAX_TRIALS
    settings.randomGeneratorState = 0
    settings.sampler = cv2.SAMPLING_PROSAC  # tries the best matches first
    settings.loMethod = cv2.LOCAL_OPTIM_NULL  # the final polish finds as many inliers
    try:
        model, mask = (cv2.findHomography if planar else cv2.findFundamentalMat)(a, b, settings)
    except cv2.error:  # USAC asserts on some degenerate sets, where it should return no model
        model = None
    if model is None:
        return None, np.empty(0, np.int64)
    return np.asarray(model, np.float64), np.flatnonzero(mask)


def _significant(inliers: int, matches: int, sample: int, chance: float) -> bool:
    """The a-contrario test of Moisan and Stival: (n − s) C(n, k) C(k, s) p^(k − s) must be small.

    Here k of n matches fit a model that s of them define, and a random match fits with chance p.
    """
    if inliers < MIN_MATCHES:
        return False
    tests = (matches - sample) * math.comb(matches, inliers) * math.comb(inliers, sample)
    return math.log(tests) + (inliers - sample) * math.log(chance) < math.log(MAX_FALSE_ALARMS)
