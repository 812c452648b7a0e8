"""Keeping the views' clouds to the scene: no bonnet, no caption, no passer-by and no sky."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from simsync_torch.scene.reconstruction import View

Flags = NDArray[np.bool_]

_REACH = 0.08  # of the cloud's diagonal: how far from a feature its object is taken to extend
_SAMPLE_FRAMES, _LEAST_FRAMES = 24, 5
_SAME_COLOUR, _SAME_DEPTH, _BLACK = 4, 0.01, 10
_BEYOND_FEATURES, _BEYOND_MEDIAN = 1.25, 3.0
_GUESSED = 0.025  # Sensors and stereo are off by less, and networks by more.
_SKYLINE_COLUMNS = 16


def without_distractors(views: Sequence[View], ignored: Sequence[Flags]) -> list[View]:
    """Drop the samples that are nearest to `ignored` keypoints, and those that never change."""
    unchanging = _unchanging_pixels(views)

    def clean(view: View, marked: Flags) -> View:
        dropped = np.isin(_keys(view), unchanging)
        if marked.any() and len(view.cloud):
            reach = _REACH * np.hypot(*np.ptp(view.cloud[:, :2], axis=0))
            distances, near = KDTree(view.keypoints).query(view.cloud[:, :2], 2)
            dropped |= (np.append(marked, False)[near] & (distances < reach)).any(1)
        return _keeping(view, ~dropped)

    return list(map(clean, views, ignored))


def without_sky(views: Sequence[View], given: Sequence[View]) -> list[View]:
    """Drop the samples that lie far beyond the adjusted views' keypoints: nothing vouches for them.

    A sensor has no depth for the sky, but a network may put it anywhere. So where the `given` depth
    proved to be a guess, what lies above all the keypoints goes too.
    """
    guessed = np.median(list(map(_disagreement, views, given))) > _GUESSED

    def clean(view: View) -> View:
        if not (placed := view.depth > 0).any() or not len(view.cloud):
            return view
        middle, far = np.percentile(view.depth[placed], [50, 95])
        kept = view.cloud[:, 2] <= max(_BEYOND_FEATURES * far, _BEYOND_MEDIAN * middle)
        if guessed:
            kept &= _below_skyline(view.cloud[:, :2], view.keypoints[placed & (view.depth <= far)])
        return _keeping(view, kept)

    return list(map(clean, views))


def _disagreement(adjusted: View, given: View) -> float:
    """The median relative error of a frame's given depth, its scale aside."""
    both = (adjusted.depth > 0) & (given.depth > 0)
    logs = np.log(adjusted.depth[both] / given.depth[both])
    return float(np.median(abs(logs - np.median(logs)))) if both.any() else 0.0


def _below_skyline(pixels: NDArray[np.float32], keypoints: NDArray[np.float32]) -> Flags:
    """The pixels no higher than the highest keypoint near their column."""
    width = (pixels[:, 0].max() + 1) / _SKYLINE_COLUMNS
    columns = (keypoints[:, 0] / width).astype(np.int64)
    order = np.lexsort((keypoints[:, 1], columns))
    highest = keypoints[order[np.unique(columns[order], return_index=True)[1]]]
    return pixels[:, 1] >= np.interp(pixels[:, 0], *highest.T) - width / 8


def _unchanging_pixels(views: Sequence[View]) -> NDArray[np.int64]:
    """Those that keep their colour, and are black or keep their depth, while most others change."""
    some = [view for view in views[:: len(views) // _SAMPLE_FRAMES + 1] if len(view.cloud)]
    if len(some) < _LEAST_FRAMES:
        return np.empty(0, np.int64)
    keys = np.unique(np.concatenate([_keys(view) for view in some]))
    table = np.full((len(some), len(keys), 4), np.inf, np.float32)
    for row, view in zip(table, some, strict=True):
        row[keys.searchsorted(_keys(view))] = np.c_[view.cloud_colours, view.cloud[:, 2]]
    usual = np.sort(table, axis=0)[len(some) // 2]
    with np.errstate(invalid="ignore"):
        changes = abs(table - usual)
    steady = (changes[..., 3] <= _SAME_DEPTH * usual[:, 3]) | (usual[:, :3].max(1) <= _BLACK)
    same = ((changes[..., :3].max(-1) <= _SAME_COLOUR) & steady).mean(0) >= 0.8
    return keys[same] if same.mean() < 0.5 else keys[:0]


def _keys(view: View) -> NDArray[np.int64]:
    return view.cloud[:, :2].astype(np.int64) @ np.array([1, 1 << 20], np.int64)


def _keeping(view: View, kept: Flags) -> View:
    return replace(view, cloud=view.cloud[kept], cloud_colours=view.cloud_colours[kept])
