"""Corners, and Lucas and Kanade's way to carry them into the next frame, with OpenCV.

`batch_flow.py` does the same with the same constants, for a batch and on any device.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
import scipy.fft
from numpy.typing import NDArray

from simsync_torch.matching.descriptors import Floats
from simsync_torch.matching.resizing import fit_within

Flags = NDArray[np.bool_]

SURROUNDINGS, CONTRAST, NOISE = 15, 30.0, 2.0
"""Each square of this side is given this mean deviation, unless it has little more than noise. So
a change of exposure or of focus does not move a point."""

WINDOW, LEVELS, STEPS, CONVERGED = 9, 3, 10, 0.05
MAX_ERROR, MAX_RETURN = 0.6, 0.3
"""A point is found if its window changes by less than this share of its own mean deviation, and if
the way back ends within so many pixels of where it was."""

THUMBNAIL, THUMBNAIL_SURROUNDINGS, ROLLS = 56, 7, (0.0, -0.12, 0.12, -0.24, 0.24)
"""The picture's motion is first sought at this size, over all shifts and these angles."""

RETRY_BELOW = 0.7
"""If a smaller share is found, the others start again from the motion of those."""

BLOCK, LEAST_STRENGTH = 5, 1e-3  # of Shi and Tomasi's corners, in OpenCV's unit
MARGIN = 8  # pixels between a new corner and the image's rim or a mask. A carried one needs half.

CORNERS, PIXELS_PER_CORNER, REFILL = (300, 600), 200, 0.85
"""The fewest and the most that are followed. New ones are sought when this share is left."""


@dataclass(frozen=True)
class Picture:
    """A smooth grey image [h, w], and what is derived from it once."""

    grey: Floats  # with its mean where it is masked
    even: NDArray[np.uint8]  # of even contrast, about 128
    thumbnail: Floats
    clearance: Floats | None  # from the mask, if there is one

    @staticmethod
    def of(image: Floats) -> "Picture":
        """From an image that is NaN where it is masked."""
        seen, clearance = np.isfinite(image), None
        if not seen.all():
            image = np.where(seen, image, image[seen].sum() / max(1, int(seen.sum())))
            clearance = np.asarray(cv2.distanceTransform(seen.view(np.uint8), cv2.DIST_C, 3))
        even = _evened(image, SURROUNDINGS, None if clearance is None else seen)
        small = fit_within((image.shape[0], image.shape[1]), THUMBNAIL)
        thumbnail = np.asarray(cv2.resize(image, small[::-1], interpolation=cv2.INTER_AREA))
        if clearance is not None:
            seen = cv2.resize(np.float32(1) * seen, small[::-1], interpolation=cv2.INTER_AREA) > 0.9
        return Picture(
            image,
            np.asarray(cv2.addWeighted(even, CONTRAST, even, 0, 128, dtype=cv2.CV_8U), np.uint8),
            _evened(thumbnail, THUMBNAIL_SURROUNDINGS, None if clearance is None else seen),
            clearance,
        )

    def at(self, values: Floats, places: Floats) -> Floats:
        """[K] those of [h, w] values that are nearest to [K, 2] places."""
        column, row = np.rint(places).astype(int).clip(0, np.subtract(values.shape[::-1], 1)).T
        return values[row, column]

    def is_clear(self, places: Floats, margin: int) -> Flags:
        (x, y), (height, width) = places.T, self.grey.shape
        inside = (x >= margin) & (y >= margin) & (x < width - margin) & (y < height - margin)
        if self.clearance is None:
            return inside
        return inside & (self.at(self.clearance, places) > margin)


def corner_count(size: tuple[int, ...]) -> int:
    return min(max(size[0] * size[1] // PIXELS_PER_CORNER, CORNERS[0]), CORNERS[1])


def cell_side(size: tuple[int, ...], count: int) -> int:
    """Of a grid with about so many cells, within the margin of an image."""
    return max(4, round(float(np.prod(np.subtract(size, 2 * MARGIN)) / count) ** 0.5))


def find_corners(picture: Picture, taken: Floats, count: int) -> Floats:
    """[K, 2] the best corner of each cell that has no `taken` place, up to `count` in all.

    The strongest corners alone would crowd on the outlines of things, where depth is least sure.
    """
    strength = np.asarray(cv2.cornerMinEigenVal(picture.grey, BLOCK))
    strength *= strength >= cv2.dilate(strength, np.ones((3, 3), np.uint8))
    if picture.clearance is not None:
        strength *= picture.clearance > MARGIN
    inner, side = strength[MARGIN:-MARGIN, MARGIN:-MARGIN], cell_side(strength.shape, count)
    below, beside = (-length % side for length in inner.shape)
    whole = cv2.copyMakeBorder(
        inner, 0, below, 0, beside, cv2.BORDER_CONSTANT | cv2.BORDER_ISOLATED
    )
    rows, columns = (length // side for length in whole.shape)
    cells = whole.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows * columns, -1)
    within = cells.argmax(1)
    best = cells[np.arange(len(cells)), within]
    best[((taken - MARGIN) // side).astype(int).clip(0, (columns - 1, rows - 1)) @ (1, columns)] = 0
    chosen = np.argsort(-best, kind="stable")[: count - len(taken)]
    chosen = chosen[best[chosen] > LEAST_STRENGTH]
    corners = side * np.stack(np.divmod(chosen, columns)) + np.divmod(within[chosen], side)
    return np.ascontiguousarray(corners[::-1].T + MARGIN, np.float32)


def carry(before: Picture, after: Picture, places: Floats) -> tuple[Floats, Flags]:
    """Where [K, 2] places have gone, and [K] which of them were found."""
    deviation = cv2.blur(np.abs(before.even - np.float32(128)), (WINDOW, WINDOW))
    bounds = MAX_ERROR * before.at(np.asarray(deviation), places)

    def attempt(start: Floats, bounds: Floats, motion: Floats) -> tuple[Floats, Flags]:
        guess = start @ motion[:, :2].T + motion[:, 2]
        moved, errors = _lucas_kanade(before, after, start, guess, LEVELS)
        found = (errors < bounds) & after.is_clear(moved, MARGIN // 2)
        if found.any():
            back = _lucas_kanade(after, before, moved[found], start[found], 0)[0]
            found[found] = np.hypot(*(back - start[found]).T) < MAX_RETURN
        return moved, found

    moved, found = attempt(places, bounds, _rough_motion(before, after))
    if 2 < found.sum() < RETRY_BELOW * len(found):
        lost, motion = ~found, _similarity(places[found], moved[found])
        moved[lost], found[lost] = attempt(places[lost], bounds[lost], motion)
    return moved, found


def _lucas_kanade(
    before: Picture, after: Picture, places: Floats, guess: Floats, levels: int
) -> tuple[Floats, Floats]:
    """The [K, 2] new places, and [K] the mean absolute differences of their windows."""
    moved, status, errors = cv2.calcOpticalFlowPyrLK(
        before.even,
        after.even,
        places,
        guess,
        winSize=(WINDOW, WINDOW),
        maxLevel=levels,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, STEPS, CONVERGED),
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.asarray(moved, np.float32), np.where(status, errors, np.inf)[:, 0]


@lru_cache(maxsize=8)
def turns(size: tuple[int, ...]) -> Floats:
    """[R, 2, 3] the `ROLLS` about the centre of an image."""
    cos, sin, centre = np.cos(ROLLS), np.sin(ROLLS), np.subtract(size[::-1], 1) / 2
    linear = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    return np.dstack([linear, centre - linear @ centre]).astype(np.float32)


def padded_size(size: tuple[int, ...]) -> tuple[int, int]:
    """In which no shift that leaves some overlap wraps round."""
    return cv2.getOptimalDFTSize(size[0] * 7 // 4), cv2.getOptimalDFTSize(size[1] * 7 // 4)


def _rough_motion(before: Picture, after: Picture) -> Floats:
    """[2, 3] the roll and shift under which the thumbnails correlate best."""
    small, size = before.thumbnail.shape, np.array(padded_size(before.thumbnail.shape))
    rolled = [cv2.warpAffine(before.thumbnail, turn, small[::-1]) for turn in turns(small)]
    spectra = scipy.fft.rfft2(np.stack([after.thumbnail, *rolled]), size)
    scores = scipy.fft.irfft2(spectra[1:].conj() * spectra[0], size)
    roll, *peak = np.unravel_index(scores.argmax(), scores.shape)
    motion, shift = turns(before.grey.shape)[roll].copy(), (peak + size // 2) % size - size // 2
    motion[:, 2] += (shift * before.grey.shape / small)[::-1]
    return np.asarray(motion)


def _similarity(a: Floats, b: Floats) -> Floats:
    """[2, 3] from [K, 2] to [K, 2], by least squares. Few found points are wrong."""
    z, w = (places.view(np.complex64)[:, 0] for places in (a, b))
    centred = z - z.mean()
    factor = (np.vdot(centred, w) + 1) / (np.vdot(centred, centred) + 1)
    shift = w.mean() - factor * z.mean()
    rows = (factor.real, -factor.imag, shift.real), (factor.imag, factor.real, shift.imag)
    return np.array(rows, np.float32)


def _evened(image: Floats, side: int, seen: Flags | None) -> Floats:
    detail = image - cv2.blur(image, (side, side))
    if seen is not None:
        detail *= seen
    return np.asarray(detail / (cv2.blur(np.abs(detail), (side, side)) + NOISE), np.float32)
