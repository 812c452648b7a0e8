"""Following corners through a video.

Pyramidal Lucas-Kanade carries each one into the next frame. There it is aligned with the patch at
which its track began, so that errors do not add up along a track.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from simsync_torch.matching.descriptors import Floats, Indices
from simsync_torch.matching.patches import RADIUS, Prepared, align, cut_out, linearise

CORNERS, REFILL = 800, 0.85
"""New corners are sought when fewer than this share are left."""

MOST_ZOOM, MAX_MISFIT = 3.0, 0.12
"""Long tracks hold a drive's scale, but one whose patch has changed slides off its point."""

_WINDOW, _LEVELS, _STOP = (11, 11), 4, (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.05)
_LEAST_STRENGTH = 0.002  # of the strongest corner's


@dataclass(frozen=True)
class _Live:
    numbers: Indices  # [K] rising
    warps: Floats  # [K, 2, 3] from each patch into the latest image
    templates: Floats
    solvers: Floats

    def take(self, rows: NDArray[np.bool_]) -> "_Live":
        return _Live(*(part[rows] for part in vars(self).values()))


class Tracker:
    def __init__(self) -> None:
        self._count, self._previous = 0, np.empty((0, 0), np.uint8)
        self._live = self._begin(np.empty((0, 0), np.float32), np.empty((0, 2), np.float32))
        self._motion: Floats = np.eye(2, 3, dtype=np.float32)  # of the whole picture, lately

    def step(self, prepared: Prepared) -> tuple[Floats, Indices]:
        """The next frame's [K, 2] keypoints, and [K] the numbers of their tracks, oldest first."""
        image, scale = prepared
        grey = cv2.convertScaleAbs(image).astype(np.uint8, copy=False)
        live = self._live.take(np.full(len(self._live.numbers), grey.shape == self._previous.shape))
        if len(live.numbers):
            live = self._follow(live, image, grey)
        if len(live.numbers) < REFILL * CORNERS:
            new = self._begin(image, _corners(image, grey, live.warps[..., 2]))
            live = _Live(
                *map(np.concatenate, zip(vars(live).values(), vars(new).values(), strict=True))
            )
        self._live, self._previous = live, grey
        return np.asarray((live.warps[..., 2] + 0.5) / scale - 0.5, np.float32), live.numbers

    def _follow(self, live: _Live, image: Floats, grey: NDArray[np.uint8]) -> _Live:
        before = np.ascontiguousarray(live.warps[..., 2])
        guess = before @ self._motion[:, :2].T + self._motion[:, 2]
        after, *_ = cv2.calcOpticalFlowPyrLK(
            self._previous,
            grey,
            before,
            guess,
            None,
            None,
            _WINDOW,
            _LEVELS,
            _STOP,
            cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        warps, fits = align(
            image, np.dstack([live.warps[..., :2], after]), live.templates, live.solvers, MAX_MISFIT
        )
        area = warps[:, 0, 0] * warps[:, 1, 1] - warps[:, 0, 1] * warps[:, 1, 0]
        fits &= (area > MOST_ZOOM**-2) & (area < MOST_ZOOM**2)
        motion = None
        if fits.sum() > 2:
            motion = cv2.estimateAffinePartial2D(
                before[fits], warps[fits, :, 2].copy(), method=cv2.LMEDS, maxIters=30
            )[0]
        self._motion = np.asarray(np.eye(2, 3) if motion is None else motion, np.float32)
        return _Live(live.numbers, warps, live.templates, live.solvers).take(fits)

    def _begin(self, image: Floats, places: Floats) -> _Live:
        warps = np.dstack([np.tile(np.eye(2, dtype=np.float32), (len(places), 1, 1)), places])
        patches = cut_out(image, warps)
        whole = np.isfinite(patches).all(1)
        numbers = self._count + np.arange(whole.sum())
        self._count += len(numbers)
        return _Live(numbers, warps[whole], *linearise(patches[whole]))


def _corners(image: Floats, grey: NDArray[np.uint8], taken: Floats) -> Floats:
    """[K, 2] Shi and Tomasi's corners, apart from each other, the `taken` places and the mask."""
    apart = max(3, int((image.size / CORNERS) ** 0.5 / 3))
    column, row = np.clip(taken.round().astype(int), 0, np.subtract(image.shape[::-1], 1)).T
    marks, rim = np.zeros_like(grey), np.ones((2 * RADIUS + 5,) * 2, np.uint8)
    marks[row, column] = 1
    free = cv2.erode(np.isfinite(image).astype(np.uint8), rim, borderValue=[0])
    free[cv2.dilate(marks, np.ones((2 * apart - 1,) * 2, np.uint8)) > 0] = 0
    wanted = CORNERS - len(taken)
    found = cv2.goodFeaturesToTrack(grey, wanted, _LEAST_STRENGTH, apart, mask=free, blockSize=5)
    return np.asarray([] if found is None else found, np.float32).reshape(-1, 2)
