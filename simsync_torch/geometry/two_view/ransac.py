"""Robust fits to the matches of two views: by PoseLib, or by OpenCV where that is not installed.

PoseLib has no build for Linux on ARM. Points are [M, 2] rays at z = 1, and tolerances are in the
same unit. `trials` is the least and the most number of samples; OpenCV has no least.
"""

from functools import cache
from typing import Any

import numpy as np

from simsync_torch.geometry.two_view import ransac_opencv
from simsync_torch.geometry.two_view.ransac_opencv import Fit, Floats

_UNIT_CAMERA = {"model": "PINHOLE", "width": 1, "height": 1, "params": [1, 1, 0, 0]}


def relative_pose(a: Floats, b: Floats, tolerance: float, trials: tuple[int, int]) -> Fit:
    """[R | t] from the first camera to the second, by five points; t has any length."""
    if (poselib := _poselib()) is None:
        return ransac_opencv.relative_pose(a, b, tolerance, trials[1])
    options = _options(trials, max_epipolar_error=tolerance, success_prob=0.999)
    pose, report = poselib.estimate_relative_pose(
        a, b, _UNIT_CAMERA, _UNIT_CAMERA, options, {"max_iterations": 15}
    )
    return _fit(pose.Rt, report, len(a))


def absolute_pose(rays: Floats, points: Floats, tolerance: float, trials: tuple[int, int]) -> Fit:
    """[R | t] that takes the [M, 3] points onto their rays, by three points."""
    if (poselib := _poselib()) is None:
        return ransac_opencv.absolute_pose(rays, points, tolerance, trials[1])
    options = _options(trials, max_reproj_error=tolerance)
    pose, report = poselib.estimate_absolute_pose(rays, points, _UNIT_CAMERA, options, {})
    return _fit(pose.Rt, report, len(rays))


def fundamental(a: Floats, b: Floats, tolerance: float, trials: tuple[int, int]) -> Fit:
    """F with bᵀ F a = 0, by seven points."""
    if (poselib := _poselib()) is None:
        return ransac_opencv.fundamental(a, b, tolerance, trials[1])
    options = _options(trials, max_epipolar_error=tolerance)
    matrix, report = poselib.estimate_fundamental(a, b, options)
    return _fit(matrix, report, len(a))


def homography(a: Floats, b: Floats, tolerance: float, trials: tuple[int, int]) -> Fit:
    """H with b ∝ H a, by four points."""
    if (poselib := _poselib()) is None:
        return ransac_opencv.homography(a, b, tolerance, trials[1])
    options = _options(trials, max_reproj_error=tolerance)
    matrix, report = poselib.estimate_homography(a, b, options)
    return _fit(matrix, report, len(a))


@cache
def _poselib() -> Any:
    try:
        import poselib
    except ImportError:
        return None
    return poselib


def _options(trials: tuple[int, int], **others: float) -> dict[str, float]:
    return {"min_iterations": trials[0], "max_iterations": trials[1], **others}


def _fit(matrix: Floats, report: dict[str, Any], count: int) -> Fit:
    if not report["num_inliers"] or not np.isfinite(matrix).all():
        return Fit.none(matrix.shape[1], count)
    return Fit(matrix, np.array(report["inliers"], bool))
