"""The default matcher: OpenCV's SIFT, with RootSIFT descriptors."""

from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.errors import check_count
from simsync_torch.matching.checks import check_fraction, check_image
from simsync_torch.matching.descriptors import Floats, Indices, as_floats, mutual_matches, unit_rows
from simsync_torch.matching.features import Features, check_pair
from simsync_torch.matching.resizing import fit_within, rescale_pixels
from simsync_torch.workers import keep_heap_warm

_GRID = 8  # cells along each side of the image, over which features are spread
_PIXELS_PER_FEATURE = 150
"""Beyond it most features are dropped, and a second pyramid costs less than their descriptors."""


@dataclass(frozen=True, kw_only=True)
class SiftMatcher:
    """SIFT on the CPU, matched by mutual nearest neighbours and the ratio test.

    Args:
        max_features: the most features kept in an image, spread over it.
        max_size: images are shrunk to this longer side for detection. None halves them, but to
            no less than 320 and no more than 800 pixels.
        contrast_threshold: OpenCV's. The default is a tenth of the usual, for bare walls.
        ratio: a match must be this much nearer than the second-best candidate.
    """

    max_features: int = 1024
    max_size: int | None = None
    contrast_threshold: float = 0.004
    ratio: float = 0.85

    parallel: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("max_features", self.max_features, 1)
        if self.max_size is not None:
            check_count("max_size", self.max_size, 16)
        check_fraction("contrast_threshold", self.contrast_threshold)
        check_fraction("ratio", self.ratio)

    def detect(self, image: Tensor) -> Features:
        """Find the features of an RGB image [3, H, W]. They are on the CPU, descriptors uint8."""
        check_image(image)
        size = (image.shape[1], image.shape[2])
        # OpenCV doubles whatever it is given. On a full-size image, that octave takes three
        # quarters of the time and finds the features that blur and noise destroy first.
        small = self._working_size(size)
        grey = cv2.resize(grey_pixels(image), small[::-1], interpolation=cv2.INTER_AREA)
        keep_heap_warm()
        # OpenCV's own cap keeps the strongest features, and would leave faint regions with none.
        sift = cv2.SIFT.create(
            contrastThreshold=self.contrast_threshold,
            enable_precise_upscale=True,  # without it, every keypoint is a quarter pixel off
        )
        if grey.size > _PIXELS_PER_FEATURE * self.max_features:
            found, histograms = sift.detect(grey, None), None
        else:
            found, histograms = sift.detectAndCompute(grey, None)
        pixels = np.array([point.pt for point in found], np.float32).reshape(-1, 2)
        strengths = np.array([point.response for point in found], np.float32)
        kept = spread_order(pixels, strengths, small)[: self.max_features]
        keypoints = rescale_pixels(torch.from_numpy(pixels[kept]), small, size)
        if not found:
            histograms = np.empty((0, 128), np.float32)
        elif histograms is None:
            # The pyramid starts at the finest keypoint's octave, so that one must be among them.
            finest = min(found, key=lambda point: point.size)
            histograms = sift.compute(grey, [*(found[row] for row in kept), finest])[1][:-1]
        else:
            histograms = histograms[kept]
        descriptors = _root_sift(np.asarray(histograms, np.float32))
        return Features(keypoints, torch.from_numpy(descriptors), size)

    def match(self, a: Features, b: Features) -> Tensor:
        """Return [M, 2] indices into `a` and `b`, the least ambiguous match first."""
        check_pair(a, b)
        unit_a, unit_b = (unit_rows(as_floats(features.descriptors)) for features in (a, b))
        return torch.from_numpy(mutual_matches(unit_a, unit_b, self.ratio))

    def _working_size(self, size: tuple[int, int]) -> tuple[int, int]:
        return fit_within(size, self.max_size or min(max(max(size) // 2, 320), 800))


@dataclass(frozen=True, kw_only=True)
class VideoSift(SiftMatcher):
    """For frames that lie close together and are aligned afterwards: coarse features will do."""

    max_pixels: int = 120_000

    def _working_size(self, size: tuple[int, int]) -> tuple[int, int]:
        small = super()._working_size(size)
        excess = small[0] * small[1] / self.max_pixels
        return small if excess <= 1 else fit_within(size, int(max(small) / excess**0.5) - 1)


def spread_order(pixels: Floats, strengths: Floats, size: tuple[int, int]) -> Indices:
    """Order features so that any first few cover the image: each cell's best, then its second…"""
    column, row = (pixels * _GRID / size[::-1]).astype(np.int64).clip(0, _GRID - 1).T
    cells = row * _GRID + column
    by_cell = np.lexsort((-strengths, cells))
    place_in_cell = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
    return by_cell[np.lexsort((-strengths[by_cell], place_in_cell))]


def grey_pixels(image: Tensor) -> NDArray[np.uint8]:
    if image.dtype == torch.uint8:
        planes = image.cpu().numpy()
    else:
        planes = np.rint(as_floats(image).clip(0, 1) * 255).astype(np.uint8)
    rgb = planes.transpose(1, 2, 0)
    # Interleaving three planes is several times faster in OpenCV than in NumPy.
    interleaved = rgb if rgb.flags.c_contiguous else cv2.merge(list(planes))
    return np.asarray(cv2.cvtColor(interleaved, cv2.COLOR_RGB2GRAY), np.uint8)


def _root_sift(histograms: Floats) -> NDArray[np.uint8]:
    """Return 512 √(h / Σh), under which Euclidean distance is the Hellinger distance."""
    scaled = np.rint(512 * unit_rows(np.sqrt(histograms)))
    return np.asarray(scaled.clip(max=255), np.uint8)
