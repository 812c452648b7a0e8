"""Matching a video: tracks link the frames near in time, and SIFT links its key frames.

Tracks are long, exact and cheap, which keeps a drive from drifting. Only descriptors find a place
again, to close a loop or to bridge a moment at which the tracks were lost.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simsync_torch.matching.alignment import align_tracks
from simsync_torch.matching.descriptors import Floats, Indices
from simsync_torch.matching.effort import USUAL_MATCHES
from simsync_torch.matching.features import Features
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.graph import Pair
from simsync_torch.matching.links import Links
from simsync_torch.matching.patches import Prepared
from simsync_torch.matching.sift import VideoSift
from simsync_torch.matching.tracker import Tracker
from simsync_torch.progress import Progress, silent
from simsync_torch.workers import map_in_threads, single_threaded_blas

KEY_OVERLAP = 0.2
"""A frame is a key frame if a smaller share of the last one's tracks reach it."""

LEAST_TRACKS = 30
"""Of a pair. Two successive frames with fewer are both key frames."""

_BESIDE = -4, -2, 0, 2, 4  # frames
_KEY_SIFT = VideoSift(max_size=640, max_pixels=153_000)
_KEY_MATCHER = FrameMatcher(_KEY_SIFT)

Frame = tuple[Tensor, Tensor | None, Prepared]  # an image [3, H, W], its mask, and from `prepare`


@dataclass(frozen=True)
class Followed:
    """A frame's features. Those of `tracked` have their track's number as their descriptor."""

    tracked: Features
    described: Features | None = None  # in a key frame

    @property
    def keypoints(self) -> Floats:
        parts = [self.tracked] if self.described is None else [self.tracked, self.described]
        return np.concatenate([part.keypoints.numpy() for part in parts])

    @property
    def numbers(self) -> Indices:
        return self.tracked.descriptors[:, 0].numpy()


def follow(frames: Iterable[Frame | None]) -> Iterator[Followed]:
    """Each frame's features, a few frames late. None stands for one that could not be read."""

    def describe(each: tuple[Followed, Frame | None]) -> Followed:
        found, key = each
        return found if key is None else replace(found, described=_KEY_MATCHER.detect(*key[:2]))

    return map_in_threads(describe, _track(frames), torch.get_num_threads())


def _track(frames: Iterable[Frame | None]) -> Iterator[tuple[Followed, Frame | None]]:
    """Each frame's tracks, with the frame itself if it is a key frame."""
    tracker, key = Tracker(), np.empty(0, np.int64)
    waiting: list[tuple[Followed, Frame | None, bool]] = []
    for frame in frames:
        places, numbers = (
            (np.empty((0, 2), np.float32), key[:0]) if frame is None else tracker.step(frame[2])
        )
        size = None if frame is None else (frame[0].shape[1], frame[0].shape[2])
        now = Followed(Features(torch.from_numpy(places), torch.from_numpy(numbers[:, None]), size))
        lost = not waiting or np.isin(numbers, waiting[0][0].numbers).sum() < LEAST_TRACKS
        if is_key := bool(lost or np.isin(key, numbers).sum() < KEY_OVERLAP * len(key)):
            key = numbers
        yield from ((found, own if lost or was_key else None) for found, own, was_key in waiting)
        waiting = [(now, frame, is_key)]
    yield from ((found, own) for found, own, _ in waiting)


def link_video(
    frames: Sequence[Followed],
    read: Callable[[int], Frame],
    pinhole: Callable[[int, Features], Features] = lambda _, features: features,
    progress: Progress = silent,
) -> tuple[list[Floats], Links]:
    """The frames' exact keypoints, and the links between those.

    Args:
        read: gives a frame once more, to describe it or to align its features.
        pinhole: frees a frame's features of the lens distortion that is known.
    """
    keys = {i: f.described for i, f in enumerate(frames) if f.described is not None}
    far = _KEY_MATCHER.link([pinhole(*each) for each in keys.items()], progress)
    closures, marks = _by_pair(far, list(keys)), dict(zip(keys, far.ignored, strict=True))
    if beside := _beside_weak_loops(closures, frames):
        for index in sorted({i for pair in beside for i in pair} - keys.keys()):
            keys[index] = _KEY_MATCHER.detect(*read(index)[:2])
            marks[index] = np.zeros(len(keys[index]), bool)
        keys = dict(sorted(keys.items()))
        graph = np.searchsorted(list(keys), beside)
        matcher = FrameMatcher(_KEY_SIFT, graph=graph, scene_only=False)
        closures |= _by_pair(matcher.link([pinhole(*each) for each in keys.items()]), list(keys))

    indices, far = list(keys), Links.pack(closures)
    images = map_in_threads(lambda index: read(index)[2], indices, torch.get_num_threads())
    with single_threaded_blas():
        places, rows = align_tracks(
            [each.keypoints.numpy() for each in keys.values()],
            np.searchsorted(indices, far.edges.numpy()),
            far.indices.numpy(),
            progress(images, "Aligning", len(keys)),
        )
    closures = dict(zip(sorted(closures), rows, strict=True))

    pairs = [pair for pair in {*_near_pairs(len(frames)), *closures} if _share_tracks(frames, pair)]
    tracked = [pinhole(i, frame.tracked) for i, frame in enumerate(frames)]
    near = FrameMatcher(_SameTrack(), graph=pairs or [(0, 1)]).link(tracked, progress)
    matches = _by_pair(near, range(len(frames)))
    for (i, j), own in closures.items():
        # One edge holds both kinds, which gives their depths one unit.
        described = own[own[:, 0] >= 0] + np.array([len(tracked[i]), len(tracked[j])])
        followed = matches.get((i, j), own[:0])
        room = max(USUAL_MATCHES // 2, USUAL_MATCHES - len(followed))
        matches[i, j] = np.concatenate([described[:room], followed])[:USUAL_MATCHES]

    keypoints, ignored = [frame.tracked.keypoints.numpy() for frame in frames], list(near.ignored)
    for index, exact in zip(indices, places, strict=True):
        keypoints[index] = np.r_[keypoints[index], exact]
        ignored[index] = np.r_[ignored[index], marks[index]]
    links = replace(Links.pack(matches), ignored=ignored, follows_object=near.follows_object)
    return keypoints, links


def _by_pair(links: Links, frames: Sequence[int]) -> dict[Pair, Indices]:
    """The matches without their padding, where the links' frames have these numbers."""
    each = zip(links.edges.tolist(), links.indices.numpy(), strict=True)
    return {(frames[i], frames[j]): own[own[:, 0] >= 0] for (i, j), own in each}


def _beside_weak_loops(matches: dict[Pair, Indices], frames: Sequence[Followed]) -> list[Pair]:
    """The pairs round the best closure of each long loop that few pairs close.

    Key frames are sparse, and closures are believed as a group.
    """
    left = sorted(matches, key=lambda pair: -len(matches[pair]))
    left = [
        (i, j) for i, j in left if j - i > len(frames) / 2 and not _share_tracks(frames, (i, j))
    ]
    pairs: set[Pair] = set()
    while left:
        (i, j), count = left[0], len(left)
        left = [(a, b) for a, b in left if max(abs(a - i), abs(b - j)) > (j - i) / 4]
        if count - len(left) < len(_BESIDE) ** 2:
            i, j = max(i, _BESIDE[-1]), min(j, len(frames) - 1 - _BESIDE[-1])
            pairs |= {(i + a, j + b) for a in _BESIDE for b in _BESIDE}
    usable = {i for i, frame in enumerate(frames) if len(frame.tracked)}
    return sorted(pair for pair in pairs - matches.keys() if usable >= set(pair))


def _near_pairs(count: int) -> list[Pair]:
    """Each frame with the next two, and ever fewer frames with ever later ones."""
    gaps = (1 << power for power in range(count.bit_length()))
    return [(i, i + gap) for gap in gaps for i in range(0, count - gap, max(1, gap // 2))]


def _share_tracks(frames: Sequence[Followed], pair: Pair) -> bool:
    return bool(np.isin(frames[pair[0]].numbers, frames[pair[1]].numbers).sum() >= LEAST_TRACKS)


class _SameTrack:
    """Pairs the features of one track, the oldest first."""

    parallel = True

    def detect(self, image: Tensor) -> Features:
        raise TypeError("Tracks are found by `follow`.")

    def match(self, a: Features, b: Features) -> Tensor:
        numbers = a.descriptors[:, 0].numpy(), b.descriptors[:, 0].numpy()
        return torch.from_numpy(np.stack(np.intersect1d(*numbers, True, True)[1:], axis=1))
