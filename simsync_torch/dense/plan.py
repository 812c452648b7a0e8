"""Which frames to compare, and over which depths, from a few points that each frame sees."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

SEEDS = 64
SOURCES_DEG = 1.5, 2.0, 5.0, 5.0  # Near sources are easy to match, and far ones are precise.
WITNESSES_DEG = 1.2, 1.2, 2.5, 2.5, 5.0, 5.0, 10.0, 10.0
LEAST_PARALLAX_DEG = 0.3  # Three pixels of an ordinary camera.
KEY_DEG, WIDE_DEG, KEY_GAP = 4.0, 10.0, 5  # Key frames fewer frames apart need the wider angle.
ZOOM = 0.25  # Windows still correlate when their sizes differ by this, in log.
ZOOM_GAP = 3  # frames. At 2, a drive's maps would cost about half as much as its poses, or more.
_CANDIDATES = 96


@dataclass(frozen=True)
class Layout:
    """Where N cameras are, and roughly what they look at.

    Attributes:
        poses: [N, 4, 4] camera to world.
        clips: [N] frames are compared only with those of the same number; −1 for no pose.
        fields: [N, 2] the tangents of half the horizontal and vertical fields of view.
        seeds: [N, P, 3] points that each frame sees, in its camera, with z = 0 for padding.
    """

    poses: Array
    clips: Indices
    fields: Array
    seeds: Array

    def partners(self, i: int, among: Indices, angles_deg: Sequence[float]) -> list[int]:
        """The frames that suit frame i best, one for each angle of parallax, on both sides."""
        others = self._candidates(i, among)
        if not len(others) or not self.seeds[i].any():
            return []
        visible, angle, zoom, baselines = self._compare(i, others)
        useful = visible * np.exp(-0.5 * (zoom / ZOOM) ** 2) * (angle > LEAST_PARALLAX_DEG)
        directions = baselines / np.linalg.norm(baselines, axis=1, keepdims=True).clip(1e-300)
        # Poses drift and light changes, so a frame close in time is a little better.
        worth = (useful.mean(1) > 0.1) / (1 + 0.15 * np.log1p(abs(others - i)))
        log_angle = np.log(angle.clip(1e-6))
        chosen: list[int] = []
        for slot, target in enumerate(np.log(angles_deg)):
            score = worth * (useful / (1 + ((log_angle - target) / 0.7) ** 2)).mean(1)
            if slot % 2 and chosen:
                score *= 1.5 - directions @ directions[chosen[-1]]
            score[chosen] = 0
            if score.max() > 0:
                chosen.append(int(score.argmax()))
        return others[chosen].tolist()

    def adjacent(self, i: int, among: Indices) -> list[int]:
        """The two frames that are closest to frame i in time."""
        return self._candidates(i, among)[:2].tolist()

    def key_frames(self, among: Indices) -> list[int]:
        """Each frame that shows the scene from elsewhere than the last one chosen, and the ends."""
        keys = among[:1].tolist()
        for i in among[1:].tolist():
            if self.seeds[i].any():
                visible, angle, zoom, _ = self._compare(i, np.array(keys[-1:]))
                least = KEY_DEG if i - keys[-1] >= KEY_GAP else WIDE_DEG
                # Going straight ahead has little parallax, but what is near soon leaves the view.
                passing = i - keys[-1] >= ZOOM_GAP and np.quantile(abs(zoom), 0.9) > ZOOM
                if np.median(angle) > least or visible.mean() < 0.5 or passing:
                    keys.append(i)
        if len(keys) < 4:  # Too few to confirm each other.
            keys = among[np.linspace(0, len(among) - 1, 4).round().astype(int)].tolist()
        return sorted({*keys, int(among[-1])})

    def limits(self, i: int) -> tuple[float, float]:
        """The least and the greatest inverse depth worth trying in frame i."""
        z = self.seeds[i, :, 2]
        far, near = np.quantile(1 / z[z > 0], [0.02, 0.98]).tolist()
        return max(0, 0.7 * far - 0.2 * (near - far)), 2 * near

    def _candidates(self, i: int, among: Indices) -> Indices:
        """The other frames of the clip, closest in time first; of a long clip, a selection."""
        others = among[(among != i) & (self.clips[among] == self.clips[i])]
        others = others[np.argsort(abs(others - i), kind="stable")]
        if len(others) <= 2 * _CANDIDATES:
            return others
        # Ever sparser in time, to reach beyond a pause; and close in space, for unordered photos.
        in_time = np.geomspace(8, len(others) + 7, _CANDIDATES).round().astype(int) - 8
        distance = np.linalg.norm(self.poses[others, :3, 3] - self.poses[i, :3, 3], axis=1)
        return others[np.union1d(in_time, np.argsort(distance)[:_CANDIDATES])]

    def _compare(self, i: int, others: Indices) -> tuple[NDArray[np.bool_], Array, Array, Array]:
        """[M, P] whether others see i's seeds, at what parallax and log distance; and baselines."""
        points = self.seeds[i, self.seeds[i, :, 2] > 0] @ self.poses[i, :3, :3].T
        baselines = self.poses[others, :3, 3] - self.poses[i, :3, 3]
        offsets = points - baselines[:, None]
        x, y, z = (offsets @ self.poses[others, :3, :3]).transpose(2, 0, 1)
        visible = (abs(x) < z * self.fields[others, :1]) & (abs(y) < z * self.fields[others, 1:])
        own, theirs = np.linalg.norm(points, axis=-1), np.sqrt(x * x + y * y + z * z)
        cosine = (own**2 - baselines @ points.T) / (own * theirs)
        return visible, np.degrees(np.arccos(cosine.clip(-1, 1))), np.log(theirs / own), baselines
