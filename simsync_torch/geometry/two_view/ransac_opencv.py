"""The fits of `ransac.py` without PoseLib: OpenCV's RANSAC, then the same robust refinement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_FOCAL = 1000.0  # OpenCV's tests for degeneracy assume pixels.
_CAMERA = np.diag([_FOCAL, _FOCAL, 1])
_CONFIDENCE, _REFINEMENTS = 0.9999, 15


class Fit(NamedTuple):
    """A model, and which of the M matches agree with it. Without one: NaN, and none."""

    matrix: Floats
    inliers: NDArray[np.bool_]

    @classmethod
    def none(cls, columns: int, matches: int) -> "Fit":
        return cls(np.full((3, columns), np.nan), np.zeros(matches, bool))

    @property
    def support(self) -> int:
        return int(self.inliers.sum())


def relative_pose(a: Floats, b: Floats, tolerance: float, trials: int) -> Fit:
    import cv2

    a, b = _homogeneous(a), _homogeneous(b)
    pixels = _FOCAL * a[:, :2], _FOCAL * b[:, :2]
    limits = _CONFIDENCE, _FOCAL * tolerance, trials
    found = _tried(cv2.findEssentialMat, *pixels, _CAMERA, cv2.USAC_DEFAULT, *limits)
    if found is None:
        return Fit.none(4, len(a))
    near = found[-1].ravel() > 0
    # OpenCV does not ask whether points lie in front, so on a plane it may return the false one of
    # the two poses that fit. The plane's homography gives both.
    first, second, t = cv2.decomposeEssentialMat(found[0][:3])
    poses = [np.c_[rotation, sign * t] for rotation in (first, second) for sign in (1, -1)]
    if (plane := homography(a[near, :2], b[near, :2], 2 * tolerance, 50)).support:
        matrix = plane.matrix * np.sign(np.linalg.det(plane.matrix))
        _, rotations, translations, _ = cv2.decomposeHomographyMat(matrix, np.eye(3))
        poses += [np.c_[r, t] for r, t in zip(rotations, translations, strict=True) if t.any()]

    def truncated_errors(pose: Floats) -> Floats:
        errors = np.where(_in_front(pose, a, b), abs(_sampson(pose, a, b)), np.inf)
        return np.fmin(errors, tolerance)

    pose = min(poses, key=lambda pose: np.square(truncated_errors(pose)).sum())
    near = truncated_errors(pose) < tolerance
    if near.sum() > 5:
        pose = _refine_motion(pose, a[near], b[near], tolerance)
    return Fit(pose, truncated_errors(pose) < tolerance)


def absolute_pose(rays: Floats, points: Floats, tolerance: float, trials: int) -> Fit:
    import cv2

    limits = {"iterationsCount": trials, "reprojectionError": _FOCAL * tolerance}
    given = np.ascontiguousarray(points), _FOCAL * rays, _CAMERA, None
    found = _tried(cv2.solvePnPRansac, *given, **limits, flags=cv2.SOLVEPNP_AP3P)
    if found is None:
        return Fit.none(4, len(rays))
    _, turn, t, rows = found
    turn, t = cv2.solvePnPRefineLM(points[rows], _FOCAL * rays[rows], _CAMERA, None, turn, t)
    pose = np.c_[cv2.Rodrigues(turn)[0], t]
    seen = _homogeneous(points) @ pose.T
    misses = np.linalg.norm(seen[:, :2] - rays * seen[:, 2:], axis=1)
    return Fit(pose, misses < tolerance * seen[:, 2])


def fundamental(a: Floats, b: Floats, tolerance: float, trials: int) -> Fit:
    import cv2

    limits = _FOCAL * tolerance, _CONFIDENCE, trials
    found = _tried(cv2.findFundamentalMat, _FOCAL * a, _FOCAL * b, cv2.USAC_ACCURATE, *limits)
    if found is None:
        return Fit.none(3, len(a))
    return Fit(_CAMERA @ found[0][:3] @ _CAMERA, found[1].ravel() > 0)


def homography(a: Floats, b: Floats, tolerance: float, trials: int) -> Fit:
    import cv2

    limits = {"ransacReprojThreshold": _FOCAL * tolerance, "maxIters": trials}
    found = _tried(cv2.findHomography, _FOCAL * a, _FOCAL * b, cv2.USAC_DEFAULT, **limits)
    if found is None:
        return Fit.none(3, len(a))
    return Fit(np.linalg.solve(_CAMERA, found[0] @ _CAMERA), found[1].ravel() > 0)


def _tried(estimate: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """None for no model. OpenCV has three ways to say that, and on degenerate points asserts."""
    import cv2

    try:
        found = estimate(*arguments, **options)
    except cv2.error:
        return None
    return None if found[0] is None or found[0] is False else found


def _refine_motion(pose: Floats, a: Floats, b: Floats, tolerance: float) -> Floats:
    """Minimise Cauchy's loss of Sampson's distance, over a turn and a step across the baseline."""
    import cv2
    from scipy.optimize import least_squares

    direction = pose[:, 3] / np.linalg.norm(pose[:, 3])
    across = np.linalg.svd(direction[None])[2][1:]

    def moved(step: Floats) -> Floats:
        return np.c_[cv2.Rodrigues(step[:3])[0] @ pose[:, :3], direction + step[3:] @ across]

    def residuals(step: Floats) -> Floats:
        return _sampson(moved(step), a, b) / (tolerance / 2)

    options = {"loss": "cauchy", "x_scale": "jac", "ftol": 1e-4, "max_nfev": _REFINEMENTS}
    return moved(least_squares(residuals, np.zeros(5), **options).x)


def _sampson(pose: Floats, a: Floats, b: Floats) -> Floats:
    """[M] bᵀ E a over the length of its gradient in the two images, where E = [t]× R."""
    x, y, z = pose[:, 3]
    essential = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) @ pose[:, :3]
    in_b, in_a = a @ essential.T, b @ essential
    squares = (in_b[:, :2] ** 2 + in_a[:, :2] ** 2).sum(1)
    return (b * in_b).sum(1) / np.sqrt(np.maximum(squares, 1e-300))


def _in_front(pose: Floats, a: Floats, b: Floats) -> NDArray[np.bool_]:
    """[M] whether λ R a + t = μ b has positive λ and μ, in the sense of least squares."""
    turned, t = a @ pose[:, :3].T, pose[:, 3]
    aa, ab, bb = (turned * turned).sum(1), (turned * b).sum(1), (b * b).sum(1)
    return (ab * (b @ t) > bb * (turned @ t)) & (aa * (b @ t) > ab * (turned @ t))


def _homogeneous(points: Floats) -> Floats:
    return np.c_[points, np.ones(len(points))]
