"""Features that are not the scene's: those fixed to the camera, and those on things that move.

They have to go before pairs are verified. A caption matches in every pair, also where the scene
does not, and all those pairs agree with each other. So the evidence is taken from frames that
follow each other. Where two motions compete there, the scene is the one that spans more of the
picture, not the one with more matches.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.matching.descriptors import Floats, Indices, as_floats
from simsync_torch.matching.features import Features
from simsync_torch.matching.verification import find_motion
from simsync_torch.workers import map_in_threads

Flags = NDArray[np.bool_]
Sides = NDArray[np.int8]

# Lengths are shares of the image's diagonal.
_STILL, _MOVING = 0.0012, 0.005
_OFF_EPIPOLAR = 0.008  # far beyond what noise, a rolling shutter or an unknown lens explain
_CELL = 0.08  # of the grid that measures how much of the picture a motion covers
_FINE_CELL = 0.012  # of the grid on which fixed features are counted
_WIDER_GAP = 6  # frames, where the next one has hardly moved
_LEAST_MATCHES = 10
_LEAST_CELLS = 6
_WIDEST_STRIP = 0.25
_LARGEST_OBJECT = 0.15  # an area: about a third of the picture


@dataclass(frozen=True)
class _Pair:
    """The matches of two frames that move like their neighbours, or not at all."""

    frames: tuple[int, int]
    matches: Indices  # [M, 2]
    camera_moves: bool
    still: Floats  # [S, 2] the places of those that stay
    sides: Sides  # [M] 1 for the scene's and −1 for the others, where two motions compete


def find_distractors(
    features: Sequence[Features], match: Callable[[int, int], Indices], workers: int
) -> tuple[list[Flags], bool]:
    """Mark each frame's features that are not the scene's; and say if that is a turning object.

    Args:
        match: gives the [M, 2] unverified matches of two frames, the best first.
    """
    places = list(map(_places, features))
    usable = [i for i, f in enumerate(features) if len(f) and f.image_size]

    def compare(first: int) -> list[_Pair]:
        tried = []
        for gap in sorted({1, min(_WIDER_GAP, len(usable) - 1 - first)}):
            i, j = usable[first], usable[first + gap]
            tried.append(pair := _compare((i, j), match(i, j), places[i], places[j]))
            if len(pair.still) <= len(pair.matches) / 8 and pair.camera_moves:
                break
        return tried

    tried = list(map_in_threads(compare, range(len(usable) - 1), workers))
    if _object_turns(nearest := [each[0] for each in tried], places):
        return _fixed([replace(pair, camera_moves=True) for pair in nearest], places), True
    pairs = [each[-1] for each in tried]
    both = zip(_fixed(pairs, places), _moving(pairs, places), strict=True)
    return [fixed | moving for fixed, moving in both], False


def scene_matches(matches: Indices, frames: Sequence[Features], marks: Sequence[Flags]) -> Indices:
    """Two frames' matches, less those with a marked end and those that move as one with these."""
    marked = marks[0][matches[:, 0]] | marks[1][matches[:, 1]]
    if marked.sum() >= _LEAST_MATCHES:
        a, b = (_places(frame)[rows] for frame, rows in zip(frames, matches.T, strict=True))
        marked |= _whole_patches(a, b, marked, share=0.5)
    return matches[~marked]


def _places(features: Features) -> Floats:
    return as_floats(features.keypoints) / np.float32(np.hypot(*features.image_size or (1, 1)))


def _compare(frames: tuple[int, int], matches: Indices, first: Floats, second: Floats) -> _Pair:
    a, b = first[matches[:, 0]], second[matches[:, 1]]
    kept = _coherent(a, b) | (np.linalg.norm(b - a, axis=1) < _STILL)
    matches, a, b = matches[kept], a[kept], b[kept]
    flow = np.linalg.norm(b - a, axis=1)
    still, moving = flow < _STILL, flow > _MOVING
    needed = 0 if _lie_aside(a[still], a[moving]) else 0.9 * _coverage(a[still])
    camera_moves = _coverage(a[moving]) >= max(_LEAST_CELLS, needed)
    sides = np.zeros(len(a), np.int8)
    if camera_moves:
        sides[~still] = _rival_motions(a[~still], b[~still])
    elif (~still & ~moving).sum() < 0.1 * still.sum():  # Parallax would show every speed.
        sides[moving] = -1
    return _Pair(frames, matches, camera_moves, a[still], sides)


def _object_turns(pairs: list[_Pair], places: list[Floats]) -> bool:
    """Whether one rigid thing moves on the spot, amid what stays. A passer-by gets somewhere."""
    middles, travel = [], 0.0
    for pair in pairs:
        a, b = (places[i][rows] for i, rows in zip(pair.frames, pair.matches.T, strict=True))
        moving = (flow := np.linalg.norm(b - a, axis=1)) > _STILL
        a, b = a[moving], b[moving]
        if len(a) < 3 * _LEAST_MATCHES or len(pair.still) < _LEAST_MATCHES:
            continue
        if _extent(pair.still) <= _extent(a):
            continue
        if np.mean(_distances(find_motion(a, b), a, b) < _STILL) > 0.5:
            middles.append(np.median(a, axis=0))
            travel += float(np.median(flow[moving]))
    if len(middles) < max(3, 2 * len(pairs) / 3):
        return False
    low, high = np.percentile(middles, [10, 90], axis=0)
    return bool(np.linalg.norm(high - low) < travel / 3)


def _lie_aside(still: Floats, moving: Floats) -> bool:
    """Whether what stays is a strip beside what moves. A still scene would surround it."""
    if min(len(still), len(moving)) < _LEAST_MATCHES:
        return False
    low, high = np.percentile(still, [2, 98], axis=0)
    within = ((low < moving) & (moving < high)).all(1).mean()
    return bool(within < 0.1 and (high - low).min() < _WIDEST_STRIP)


def _coherent(a: Floats, b: Floats) -> Flags:
    """[M] the matches that move as two of their nearest five do, which wrong ones seldom do."""
    if len(a) < _LEAST_MATCHES:
        return np.zeros(len(a), bool)
    distances, near = (part[:, 1:] for part in KDTree(a).query(a, 6))
    differences = np.linalg.norm((b - a)[near] - (b - a)[:, None], axis=-1)
    return np.asarray((differences < _MOVING + 0.3 * distances).sum(1) >= 2)


def _coverage(places: Floats) -> int:
    return len(np.unique((places // _CELL) @ [1, 1000]))


def _rival_motions(a: Floats, b: Floats) -> Sides:
    """[M] where it takes two epipolar geometries: 1 for the scene's matches, −1 for the others."""
    sides, first = np.zeros(len(a), np.int8), _distances(find_motion(a, b), a, b)
    rest = first > _OFF_EPIPOLAR / 2
    if rest.sum() < _LEAST_MATCHES:
        return sides
    second = _distances(find_motion(a[rest], b[rest]), a, b)
    most = (first < _MOVING / 2) & (second > _OFF_EPIPOLAR)
    fewer = (second < _MOVING / 2) & (first > _OFF_EPIPOLAR)
    if min(most.sum(), fewer.sum()) < _LEAST_MATCHES:
        return sides
    # A geometry has freedom to spare for some of the other's matches. Their flow tells them apart.
    most = _whole_patches(a, b, most, share=0.7)
    if not most.any():
        return sides
    area = cv2.contourArea(cv2.convexHull(a[most]))
    is_object = area < _LARGEST_OBJECT and _extent(a[~most]) > _extent(a[most])
    sides[fewer], sides[most] = (1, -1) if is_object else (-1, 1)
    return sides


def _whole_patches(a: Floats, b: Floats, marked: Flags, share: float) -> Flags:
    """The patches of matches that move as one, where at least this share of them is marked."""
    distances, near = KDTree(a).query(a, min(9, len(a)))
    differences = np.linalg.norm((b - a)[near] - (b - a)[:, None], axis=-1)
    rows, columns = np.nonzero((differences < _STILL + 0.05 * distances) & (distances < _CELL))
    patch = component_labels(np.c_[rows, near[rows, columns]], len(a))
    needed = np.maximum(share * np.bincount(patch), _LEAST_MATCHES / 2)
    enough = np.bincount(patch, marked) >= needed
    # For a moment the scene may move as the other thing does, and then be of its patch.
    beside = KDTree(a[marked]).query(a)[0] < _CELL / 2
    return np.asarray(enough[patch] & beside)


def _extent(places: Floats) -> float:
    """How far the cells that hold these places lie apart, a few strays aside."""
    if not len(places):
        return 0.0
    cells = np.unique(places // (_CELL / 2), axis=0)
    return float(np.median(np.linalg.norm(cells[:, None] - cells, axis=-1)))


def _distances(
    fundamental: NDArray[np.float64] | None, a: Floats, b: Floats
) -> NDArray[np.float64]:
    """[M] each b's distance from the epipolar line of its a; between the limits without a model."""
    if fundamental is None:
        return np.full(len(a), _OFF_EPIPOLAR / 2)
    lines = a @ fundamental[:, :2].T + fundamental[:, 2]
    lengths = np.maximum(np.hypot(lines[:, 0], lines[:, 1]), 1e-30)
    return np.asarray(abs((lines[:, :2] * b).sum(1) + lines[:, 2]) / lengths)


def _fixed(pairs: list[_Pair], places: list[Floats]) -> list[Flags]:
    """The features near places where something stays, in most of the pairs whose camera moves."""
    side, around = int(1 / _FINE_CELL) + 1, np.ones((3, 3), np.uint8)

    def cells(places: Floats) -> tuple[Indices, ...]:
        return tuple((places // _FINE_CELL).astype(np.int64).clip(0, side - 1).T)

    moving, votes = [pair for pair in pairs if pair.camera_moves], np.zeros((side, side))
    for pair in moving:
        if len(pair.still) >= _LEAST_MATCHES / 2:
            marks = np.zeros((side, side), np.uint8)
            marks[cells(pair.still)] = 1
            votes += cv2.dilate(marks, around)
    region = cv2.dilate((votes > len(moving) / 2).astype(np.uint8), around) > 0
    return [region[cells(own)] for own in places]


def _moving(pairs: list[_Pair], places: list[Floats]) -> list[Flags]:
    """The features near tracks that keep to a second motion.

    One pair may be fooled by repeated structure, or may explain both motions by one geometry.
    """
    starts = np.cumsum([0, *map(len, places)])
    if not any(pair.sides.any() for pair in pairs):
        return [np.zeros(len(own), bool) for own in places]
    links = np.concatenate([pair.matches + starts[list(pair.frames)] for pair in pairs])
    track = component_labels(links, starts[-1])
    tracks = [track[starts[pair.frames[0]] + pair.matches[:, 0]] for pair in pairs]

    def foreign(sides: list[Sides]) -> Flags:
        votes = np.bincount(np.concatenate(tracks), np.concatenate(sides), starts[-1])
        return np.asarray(votes <= -min(2, len(pairs)))

    # Where little of the scene matched, the other motion won. Those pairs do not count.
    first = foreign([pair.sides for pair in pairs])
    fooled = (
        2 * first[own[p.sides > 0]].sum() > (p.sides > 0).sum()
        for p, own in zip(pairs, tracks, strict=True)
    )
    marked = foreign([pair.sides * (not wrong) for pair, wrong in zip(pairs, fooled, strict=True)])
    # Tracks break, so the mark passes on to what moves with them: forwards in time, then back.
    in_order = list(zip(pairs, tracks, strict=True))
    for pair, own in in_order + in_order[::-1]:
        if marked[own].sum() >= _LEAST_MATCHES:
            a, b = (places[i][rows] for i, rows in zip(pair.frames, pair.matches.T, strict=True))
            marked[own[_whole_patches(a, b, marked[own], share=0.25)]] = True
    linked = np.bincount(track)[track] > 1
    return list(map(_around, places, *(np.split(m, starts[1:-1]) for m in (marked[track], linked))))


def _around(places: Floats, marked: Flags, linked: Flags) -> Flags:
    """The marked features of a frame that are no strays, and unlinked ones that they surround."""
    if marked.sum() < _LEAST_MATCHES:
        return np.zeros(len(places), bool)
    distances, near = KDTree(places[linked]).query(places, 5)
    among = (marked[linked][near] & (distances < _CELL / 2)).sum(1)
    off_centre = np.linalg.norm(places[linked][near].mean(1) - places, axis=1)
    lopsided = off_centre > 0.7 * distances.mean(1)
    return np.asarray(marked & (among >= 2) | (among == 5) & ~lopsided)
