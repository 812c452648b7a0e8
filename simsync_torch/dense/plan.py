"""Which frames to compare, and over which depths, from a few points that each frame sees."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

SEEDS = 64
PARALLAX_DEG = 2.5, 2.5, 6.0, 6.0  # Near sources are easy to match, and far ones are precise.
LEAST_PARALLAX_DEG = 0.3  # Three pixels of an ordinary camera.
ZOOM = 0.25  # Windows still correlate when their sizes differ by this, in log.
KEY_PARALLAX_DEG = 4.0


@dataclass(frozen=True)
class Layout:
    """Where N cameras are, and roughly what they look at.

    Attributes:
        poses: [N, 4, 4] camera to world.
        fields: [N, 2] the tangents of half the horizontal and vertical fields of view.
        seeds: [N, P, 3] points that each frame sees, in its camera, with z = 0 for padding.
    """

    poses: Array
    fields: Array
    seeds: Array

    def sources(self, i: int, among: Indices) -> list[int]:
        """The frames that suit frame i best, one for each of `PARALLAX_DEG`, on both sides."""
        others = among[among != i]
        if not len(others) or not self.seeds[i].any():
            return []
        visible, angle, zoom, baselines = self._compare(i, others)
        useful = visible * np.exp(-0.5 * (zoom / ZOOM) ** 2) * (angle > LEAST_PARALLAX_DEG)
        directions = baselines / np.linalg.norm(baselines, axis=1, keepdims=True).clip(1e-300)
        # Poses drift and light changes, so a frame close in time is a little better.
        worth = (useful.mean(1) > 0.1) / (1 + 0.15 * np.log1p(abs(others - i)))
        chosen: list[int] = []
        for slot, target in enumerate(PARALLAX_DEG):
            misfit = np.log(angle.clip(1e-6) / target) / 0.7
            score = worth * (useful / (1 + misfit**2)).mean(1)
            if slot % 2 and chosen:
                score *= 1.5 - directions @ directions[chosen[-1]]
            score[chosen] = 0
            if score.max() > 0:
                chosen.append(int(score.argmax()))
        return others[chosen].tolist()

    def key_frames(self, among: Indices) -> list[int]:
        """Each frame that shows the scene from elsewhere than the last one chosen."""
        keys = among[:1].tolist()
        for i in among[1:].tolist():
            if self.seeds[i].any():
                visible, angle = self._compare(i, np.array(keys[-1:]))[:2]
                if np.median(angle) > KEY_PARALLAX_DEG or visible.mean() < 0.6:
                    keys.append(i)
        return keys

    def limits(self, i: int) -> tuple[float, float]:
        """The least and the greatest inverse depth worth trying in frame i."""
        z = self.seeds[i, :, 2]
        far, near = np.quantile(1 / z[z > 0], [0.02, 0.98]).tolist()
        return max(0, 0.7 * far - 0.2 * (near - far)), 1.4 * near

    def _compare(self, i: int, others: Indices) -> tuple[NDArray[np.bool_], Array, Array, Array]:
        """[M, P] whether others see i's seeds, at what parallax and log distance; and baselines."""
        points = self.seeds[i, self.seeds[i, :, 2] > 0] @ self.poses[i, :3, :3].T
        baselines = self.poses[others, :3, 3] - self.poses[i, :3, 3]
        offsets = points - baselines[:, None]
        local = offsets @ self.poses[others, :3, :3]
        visible = (abs(local[..., :2]) < local[..., 2:] * self.fields[others, None]).all(-1)
        own, theirs = np.linalg.norm(points, axis=-1), np.linalg.norm(offsets, axis=-1)
        cosine = (offsets * points).sum(-1) / (own * theirs)
        return visible, np.degrees(np.arccos(cosine.clip(-1, 1))), np.log(theirs / own), baselines
