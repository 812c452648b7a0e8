"""Score depth maps against a reference, one frame at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_DELTA1 = 1.25  # Eigen et al., 2014.
# The median is read from a histogram of log errors, which gives it to 0.1% in constant memory.
_LOG_RANGE, _BINS = (-18.0, 12.0), 15_000


@dataclass(frozen=True)
class DepthScores:
    """Errors of z against z*, pooled over the reference's pixels. NaN where there is none to count.

    Attributes:
        abs_rel, median_rel: the mean and the median of |z − z*| / z*, where both have depth.
        delta1: the share of those with max(z / z*, z* / z) < 1.25.
        cover: the share of the reference's pixels that have depth.
    """

    abs_rel: float
    median_rel: float
    delta1: float
    cover: float


def depth_ratio(depth: NDArray[np.float32], truth: NDArray[np.float32]) -> NDArray[np.float32]:
    """z / z* [H, W], with `depth` [h, w] read at the nearest pixel. NaN where either has a hole."""
    rows, columns = (
        ((np.arange(theirs) + 0.5) * ours / theirs).astype(int)
        for ours, theirs in zip(depth.shape, truth.shape, strict=True)
    )
    depth = depth[rows][:, columns]
    ratio = np.full(truth.shape, np.nan, np.float32)
    return np.divide(depth, truth, out=ratio, where=(depth > 0) & (truth > 0))


class DepthErrors:
    """Running sums over frames."""

    def __init__(self) -> None:
        self._sums = np.zeros(4)  # The reference's pixels, those covered, those within δ₁, Σ error.
        self._histogram = np.zeros(_BINS, np.int64)

    def add(self, depth: NDArray[np.float32], truth: NDArray[np.float32]) -> None:
        """Count a map [h, w] and its reference [H, W]: one view, one unit, and 0 for holes."""
        ratio = depth_ratio(depth, truth)
        ratio = ratio[~np.isnan(ratio)].astype(np.float64)
        errors, close = abs(ratio - 1), np.maximum(ratio, 1 / ratio) < _DELTA1
        self._sums += np.array([np.count_nonzero(truth > 0), len(ratio), close.sum(), errors.sum()])
        logs = np.log(errors + 1e-30).clip(*_LOG_RANGE)
        self._histogram += np.histogram(logs, _BINS, _LOG_RANGE)[0]

    def merge(self, other: "DepthErrors") -> None:
        self._sums += other._sums
        self._histogram += other._histogram

    def scores(self) -> DepthScores:
        pixels, covered, close, total = self._sums.tolist()
        if not covered:
            return DepthScores(np.nan, np.nan, np.nan, 0.0 if pixels else np.nan)
        middle = self._histogram.cumsum().searchsorted(covered / 2)
        median = float(np.exp(np.interp(middle + 0.5, (0, _BINS), _LOG_RANGE)))
        return DepthScores(total / covered, median, close / covered, covered / pixels)
