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
from simsync_torch.matching.sift import SiftMatcher
from simsync_torch.matching.tracker import Tracker
from simsync_torch.progress import Progress, silent
from simsync_torch.workers import map_in_threads, single_threaded_blas

KEY_OVERLAP = 0.2
"""A frame is a key frame if a smaller share of the last one's tracks reach it."""

LEAST_TRACKS = 30
"""Of a pair. Two successive frames with fewer are both key frames."""

_KEY_MATCHER = FrameMatcher(SiftMatcher(max_size=640))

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
    """Each frame's features, one frame late. None stands for one that could not be read."""
    tracker, key = Tracker(), np.empty(0, np.int64)
    waiting: list[tuple[Followed, Frame | None]] = []

    def described(found: Followed, frame: Frame | None) -> Followed:
        if frame is None or found.described is not None:
            return found
        return replace(found, described=_KEY_MATCHER.detect(*frame[:2]))

    for frame in frames:
        places, numbers = (
            (np.empty((0, 2), np.float32), key[:0]) if frame is None else tracker.step(frame[2])
        )
        size = None if frame is None else (frame[0].shape[1], frame[0].shape[2])
        now = Followed(Features(torch.from_numpy(places), torch.from_numpy(numbers[:, None]), size))
        lost = not waiting or np.isin(numbers, waiting[0][0].numbers).sum() < LEAST_TRACKS
        if lost or np.isin(key, numbers).sum() < KEY_OVERLAP * len(key):
            now, key = described(now, frame), numbers
        yield from (described(*each) if lost else each[0] for each in waiting)
        waiting = [(now, frame)]
    yield from (described(*each) for each in waiting)


def link_video(
    frames: Sequence[Followed],
    prepared: Callable[[int], Prepared],
    pinhole: Callable[[int, Features], Features] = lambda _, features: features,
    progress: Progress = silent,
) -> tuple[list[Floats], Links]:
    """The frames' exact keypoints, and the links between those.

    Args:
        prepared: reads a frame once more, so that a key frame's features can be aligned.
        pinhole: frees a frame's features of the lens distortion that is known.
    """
    keys = {i: f.described for i, f in enumerate(frames) if f.described is not None}
    far, indices = (
        _KEY_MATCHER.link([pinhole(*each) for each in keys.items()], progress),
        list(keys),
    )
    images = progress(
        map_in_threads(prepared, indices, torch.get_num_threads()), "Aligning", len(keys)
    )
    with single_threaded_blas():
        places = [each.keypoints.numpy() for each in keys.values()]
        places, rows = align_tracks(places, far.edges.numpy(), far.indices.numpy(), images)
    closures = {
        (indices[i], indices[j]): own for (i, j), own in zip(far.edges.tolist(), rows, strict=True)
    }

    pairs = [pair for pair in {*_near_pairs(len(frames)), *closures} if _share_tracks(frames, pair)]
    tracked = [pinhole(i, frame.tracked) for i, frame in enumerate(frames)]
    near = FrameMatcher(_SameTrack(), graph=pairs or [(0, 1)]).link(tracked, progress)
    matches = {
        (i, j): own[own[:, 0] >= 0]
        for (i, j), own in zip(near.edges.tolist(), near.indices.numpy(), strict=True)
    }
    for (i, j), own in closures.items():
        # One edge holds both kinds, which gives their depths one unit.
        both = (
            own[own[:, 0] >= 0] + [len(tracked[i]), len(tracked[j])],
            matches.get((i, j), own[:0]),
        )
        matches[i, j] = np.concatenate(
            [both[0][: max(USUAL_MATCHES // 2, USUAL_MATCHES - len(both[1]))], both[1]]
        )[:USUAL_MATCHES]

    keypoints, ignored = [frame.tracked.keypoints.numpy() for frame in frames], list(near.ignored)
    for index, exact, marks in zip(indices, places, far.ignored, strict=True):
        keypoints[index], ignored[index] = (
            np.r_[keypoints[index], exact],
            np.r_[ignored[index], marks],
        )
    return keypoints, replace(
        Links.pack(matches), ignored=ignored, follows_object=near.follows_object
    )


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
