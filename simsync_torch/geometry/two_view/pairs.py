"""The edges of a batch as pairs of views, and each one's relative pose."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.geometry.two_view import ransac
from simsync_torch.workers import map_in_threads

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

TOLERANCE = 0.001
"""Of the image's diagonal: the distance from its epipolar line at which a match is wrong."""
LEAST_MATCHES = 8
_RANSAC_MATCHES = 100
_MOST_ITERATIONS = 500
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
    some = pairs.thinned(_RANSAC_MATCHES)
    rotations, misses = _fit_rotations(some)
    shares = (some.valid & (misses < some.tolerance[:, None])).sum(1) / some.valid.sum(1)
    translations = np.zeros((len(rotations), 3))

    def fit(edge: int) -> None:
        a, b = some.rays[some.ends[edge, some.valid[edge]].T, :2]
        for least in _LEAST_ITERATIONS:
            found = ransac.relative_pose(a, b, some.tolerance[edge], (least, _MOST_ITERATIONS))
            if found.support >= _CONVINCING * len(a):
                break
        if found.support > max(shares[edge] * len(a), 5):
            rotations[edge], shares[edge] = found.matrix[:, :3], found.support / len(a)
            step = found.matrix[:, 3]
            translations[edge] = step / max(float(np.linalg.norm(step)), 1e-12)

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
