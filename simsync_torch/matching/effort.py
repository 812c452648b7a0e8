"""How much the default matcher must find: little in a video, much in photos taken far apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from simsync_torch.matching.clip_tracks import surviving_share
from simsync_torch.matching.features import Features
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.patches import prepare_frame
from simsync_torch.matching.sift import SiftMatcher, VideoSift
from simsync_torch.matching.tracker import CORNERS, Tracker
from simsync_torch.workers import map_in_threads


class Effort(NamedTuple):
    sift: SiftMatcher
    max_matches: int  # a pair


USUAL_MATCHES = 400
LIGHT, USUAL = Effort(VideoSift(), USUAL_MATCHES), Effort(SiftMatcher(), USUAL_MATCHES)
THOROUGH = Effort(SiftMatcher(max_features=4096, max_size=1024), 1000)
_PROBES = 4
_ENOUGH_CELLS = 96  # of a 16 × 16 grid
_FEW_FRAMES = 40
_CLOSE = 1 / 3  # Frames are close if this share of the corners can be carried to the next.
_LONG_VIDEO = 100  # frames. A shorter one hardly drifts, and is a little more accurate with SIFT.
_LEAST_SURVIVAL = 0.25  # of the tracker's corners, from one frame to the next

Read = Callable[[int], tuple[Tensor, Tensor | None] | None]


def choose_effort(read: Read, count: int) -> Effort:
    """From a few pairs of successive frames.

    Args:
        read: gives one of the `count` images with its mask, or None if it cannot be read.
    """

    def survival(first: int) -> float:
        a, b = read(first), read(first + 1)
        return surviving_share(a, b) if a and b else 0.0

    if count > _FEW_FRAMES:
        shares = list(map_in_threads(survival, _places(count), torch.get_num_threads()))
        if np.median(shares) >= _CLOSE:
            return LIGHT
    return THOROUGH if _needs_thorough_matching(read, count) else USUAL


def _needs_thorough_matching(read: Read, count: int) -> bool:
    """Whether the usual features leave much of the picture unmatched between successive frames.

    It takes five times as long. So many frames get it only if their pictures hold more features
    than are usually kept, which those of bare walls do not.
    """
    sift = SiftMatcher()
    matcher = FrameMatcher(sift, graph="neighbours", scene_only=False)

    def detect(first: int) -> list[Features]:
        frames = [frame for frame in map(read, (first, first + 1)) if frame is not None]
        return [matcher.detect(*frame) for frame in frames]

    def matched_cells(pair: list[Features]) -> int:
        rows = matcher.link(pair).indices[..., 0].flatten()
        shares = pair[0].keypoints[rows[rows >= 0]].numpy() / np.flip(pair[0].image_size or (1, 1))
        return len(np.unique((16 * shares).astype(int), axis=0))

    found = map_in_threads(detect, _places(count), torch.get_num_threads())
    pairs = [pair for pair in found if len(pair) == 2]
    if not pairs or np.median(list(map(matched_cells, pairs))) >= _ENOUGH_CELLS:
        return False
    rich = np.median([len(pair[0]) for pair in pairs]) >= 0.9 * sift.max_features
    return count <= _FEW_FRAMES or bool(rich)


def can_be_tracked(read: Read, count: int) -> bool:
    """Whether these are many frames of a video, so close that most corners can be followed."""

    def survival(first: int) -> float:
        tracker, frames = Tracker(), [each for each in map(read, (first, first + 1)) if each]
        numbers = [tracker.step(prepare_frame(*frame))[1] for frame in frames]
        return float(np.isin(numbers[0], numbers[1]).sum() / CORNERS) if len(numbers) == 2 else 0.0

    if count <= _LONG_VIDEO:
        return False
    shares = list(map_in_threads(survival, _places(count), torch.get_num_threads()))
    return bool(np.median(shares) >= _LEAST_SURVIVAL)


def _places(count: int) -> list[int]:
    """The first frames of the pairs that are tried."""
    places = np.unique(((np.arange(_PROBES) + 0.5) / _PROBES * (count - 1)).astype(int))
    return list(places.tolist()) if count > 1 else []
