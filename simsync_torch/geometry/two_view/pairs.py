"""The edges of a batch as pairs of views, and each one's relative pose."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.geometry.keypoints import edge_frames, focal_lengths, normalised
from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.workers import map_in_threads

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

TOLERANCE = 0.001
"""Of the image's diagonal: the distance from its epipolar line at which a match is wrong."""
LEAST_MATCHES = 8
UNIT_CAMERA = {"model": "PINHOLE", "width": 1, "height": 1, "params": [1, 1, 0, 0]}
_RANSAC_MATCHES = 100
_RANSAC, _POLISH = {"max_iterations": 500, "success_prob": 0.999}, {"max_iterations": 15}
_LEAST_ITERATIONS, _CONVINCING = (20, 150), 0.9
"""A plane has two poses. Where most matches lie on one, RANSAC may stop at the wrong one before it
has drawn the others. So a pose that explains less than this share gets a longer search."""


@dataclass(frozen=True)
class Pairs:
    """The E edges of a batch that have enough matches, with those first in each row."""

    rows: Indices  # [E] among the batch's B·E
    frames: Indices  # [E, 2]
    ends: Indices  # [E, K, 2]
    valid: Flags  # [E, K]
    rays: Floats  # [P, 3] of every keypoint, with z = 1
    tolerance: Floats  # [E] in radians

    @classmethod
    def of(cls, matched: Correspondences) -> "Pairs":
        valid = (matched.weights > 0).flatten(0, 1).cpu().numpy()
        frames = edge_frames(matched).flatten(0, 1).cpu().numpy()
        rows = np.flatnonzero((valid.sum(1) >= LEAST_MATCHES) & (frames[:, 0] != frames[:, 1]))
        order = np.argsort(~valid[rows], axis=1, kind="stable")
        ends = matched.ends.flatten(0, 1).cpu().numpy()[rows[:, None], order]
        rays = np.pad(normalised(matched).cpu().numpy(), ((0, 0), (0, 1)), constant_values=1)
        field = matched.image_size.flatten(0, 1).norm(dim=-1) / focal_lengths(matched).mean(-1)
        tolerance = TOLERANCE * field.cpu().numpy()[frames[rows]].mean(1)
        return cls(rows, frames[rows], ends, valid[rows[:, None], order], rays, tolerance)

    def take(self, edges: Indices | Flags) -> "Pairs":
        parts = self.rows[edges], self.frames[edges], self.ends[edges], self.valid[edges]
        return Pairs(*parts, self.rays, self.tolerance[edges])

    def thinned(self, most: int) -> "Pairs":
        """With at most so many matches an edge, evenly chosen."""
        counts, slots = self.valid.sum(1, keepdims=True), np.arange(min(most, self.valid.shape[1]))
        columns = np.maximum(slots, slots * counts // len(slots))
        ends = np.take_along_axis(self.ends, columns[..., None], axis=1)
        return Pairs(self.rows, self.frames, ends, slots < counts, self.rays, self.tolerance)

    def bearings(self) -> tuple[Floats, Floats]:
        """[E, K, 3] unit rays in the first and in the second camera."""
        unit = self.rays / np.linalg.norm(self.rays, axis=1, keepdims=True)
        return unit[self.ends[..., 0]], unit[self.ends[..., 1]]


@dataclass(frozen=True)
class Motions:
    """Each pair's map x ↦ R x + t from its first camera to its second."""

    rotations: Floats  # [E, 3, 3]
    translations: Floats  # [E, 3] of length 1, or 0 where a rotation explains the matches
    support: Indices  # [E] the number of matches that agree


def relative_poses(pairs: Pairs) -> Motions:
    """Fit a rotation to each pair; where that is not enough, a pose by five-point RANSAC."""
    import poselib

    some = pairs.thinned(_RANSAC_MATCHES)
    rotations, misses = _fit_rotations(some)
    shares = (some.valid & (misses < some.tolerance[:, None])).sum(1) / some.valid.sum(1)
    translations = np.zeros((len(rotations), 3))

    def fit(edge: int) -> None:
        a, b = some.rays[some.ends[edge, some.valid[edge]].T, :2]
        options = _RANSAC | {"max_epipolar_error": some.tolerance[edge]}
        for least in _LEAST_ITERATIONS:
            pose, report = poselib.estimate_relative_pose(
                a, b, UNIT_CAMERA, UNIT_CAMERA, options | {"min_iterations": least}, _POLISH
            )
            if report["num_inliers"] >= _CONVINCING * len(a):
                break
        if report["num_inliers"] > max(shares[edge] * len(a), 5) and np.isfinite(pose.Rt).all():
            rotations[edge], shares[edge] = pose.R, report["num_inliers"] / len(a)
            translations[edge] = pose.t / max(float(np.linalg.norm(pose.t)), 1e-12)

    list(map_in_threads(fit, np.flatnonzero(shares < 0.7).tolist(), torch.get_num_threads()))
    return Motions(rotations, translations, (shares * pairs.valid.sum(1)).astype(np.int64))


def _fit_rotations(pairs: Pairs) -> tuple[Floats, Floats]:
    """[E, 3, 3] robust rotations between the bearings, and the [E, K] angles that they leave."""
    (a, b), weights = pairs.bearings(), 1.0 * pairs.valid
    for width in (8, 3, 1, 1):
        rotations = nearest_rotation(torch.from_numpy((weights[..., None] * b).mT @ a)).numpy()
        misses = np.linalg.norm(a @ rotations.mT - b, axis=-1)
        weights = pairs.valid / (1 + (misses / (width * pairs.tolerance[:, None])) ** 2)
    return rotations, misses
