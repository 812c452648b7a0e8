"""The essential graph: a few well-chosen pairs for each frame, at short and at long range.

The search runs in rounds. Each looks at the pairs that have matched so far, and proposes a
bounded number of new ones for each frame, so the work is linear in the frames. The frames'
order is a hint and no more: photos in any order are joined by their looks alone.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.matching.descriptors import Floats, Indices
from simsync_torch.matching.features import Features
from simsync_torch.matching.graph import Pair, all_pairs
from simsync_torch.matching.retrieval import describe_frames, most_similar

# Matches the pairs under a description for the progress bar, and counts each one's true matches.
CountMatches = Callable[[list[Pair], str], list[int]]

_FEW_FRAMES = 16  # up to here, all pairs cost no more than the search
_SIMILAR = 2  # look-alikes tried for each frame
_KEYFRAME_PAIRS = 4  # look-alikes tried for each keyframe, at each level
_SHORTCUTS = 2  # far pairs tried for each frame
_SHORTLIST = 64
_RESCUE_ROUNDS = 3
_RESCUE_PAIRS = 4  # tried for each frame in a round of rescue
_MIN_DEGREE = 4
_WELL_COVISIBLE = 20  # matches


def essential_pairs(features: Sequence[Features], count_matches: CountMatches) -> list[Pair]:
    """Choose the pairs to match, match them, and return those worth keeping, sorted."""
    usable = [index for index, frame in enumerate(features) if len(frame)]

    def original(pairs: list[Pair]) -> list[Pair]:
        return [(usable[i], usable[j]) for i, j in pairs]

    graph = _Covisibility(len(usable), lambda pairs, text: count_matches(original(pairs), text))
    if len(usable) <= _FEW_FRAMES:
        graph.attempt(all_pairs(len(usable)), "Matching")
    else:
        vectors = describe_frames([features[index] for index in usable])
        graph.attempt(pairwise(range(len(usable))), "Matching neighbours")
        graph.attempt(_look_alikes(graph, vectors, graph.frames, _SIMILAR), "Matching look-alikes")
        graph.attempt(_keyframe_pairs(graph, vectors), "Closing loops")
        for _ in range(_SHORTCUTS):
            graph.attempt(_shortcuts(graph, vectors), "Matching far pairs")
        for _ in range(_RESCUE_ROUNDS):
            graph.attempt(_rescue_pairs(graph, vectors), "Joining parts")
    return original(_prune(graph))


class _Covisibility:
    """The pairs tried so far, and for each frame the number of matches with each partner."""

    def __init__(self, num_frames: int, count_matches: CountMatches) -> None:
        self.frames = np.arange(num_frames)
        self.partners: list[dict[int, int]] = [{} for _ in range(num_frames)]
        self.tried: list[set[int]] = [{frame} for frame in range(num_frames)]
        self._count_matches = count_matches

    def attempt(self, pairs: Iterable[Pair], description: str) -> None:
        fresh = sorted({(min(i, j), max(i, j)) for i, j in pairs if j not in self.tried[i]})
        if not fresh:
            return
        for (i, j), count in zip(fresh, self._count_matches(fresh, description), strict=True):
            self.tried[i].add(j)
            self.tried[j].add(i)
            if count:
                self.partners[i][j] = self.partners[j][i] = count

    def untried(self, queries: Indices, answers: Indices, count: int) -> list[Pair]:
        """Pair each query with the first `count` of its answers that it has not met."""
        return [
            (i, j)
            for i, row in zip(queries.tolist(), answers.tolist(), strict=True)
            for j in [j for j in row if j >= 0 and j not in self.tried[i]][:count]
        ]

    def best_partners(self, frame: int) -> list[int]:
        return sorted(self.partners[frame], key=lambda other: -self.partners[frame][other])

    def edges(self) -> list[Pair]:
        return [(i, j) for i, row in enumerate(self.partners) for j in row if i < j]

    def spanning_forest(self) -> list[Pair]:
        """Kruskal's forest with the most matches."""
        trees = DisjointSet(self.frames.tolist())
        by_matches = sorted(self.edges(), key=lambda pair: -self.partners[pair[0]][pair[1]])
        return [pair for pair in by_matches if trees.merge(*pair)]

    def components(self) -> Indices:
        edges = np.array(self.edges(), np.int64).reshape(-1, 2)
        return component_labels(edges, len(self.frames)).astype(np.int64)


def _look_alikes(graph: _Covisibility, vectors: Floats, frames: Indices, count: int) -> list[Pair]:
    return graph.untried(frames, most_similar(vectors, frames, frames, _SHORTLIST), count)


def _keyframe_pairs(graph: _Covisibility, vectors: Floats) -> list[Pair]:
    """Pair look-alikes among ever fewer keyframes.

    In a slow video a frame's look-alikes are all its neighbours in time, which hide the revisits.
    Each level drops the near-duplicates of the last, and so reaches further.
    """
    pairs: list[Pair] = []
    keyframes = graph.frames
    while len(keyframes := _thin(vectors, keyframes)) > 1:
        pairs += _look_alikes(graph, vectors, keyframes, _KEYFRAME_PAIRS)
    return pairs


def _thin(vectors: Floats, frames: Indices) -> Indices:
    """Keep about a third of the frames, and half at most: each stands for its look-alikes."""
    kept: list[int] = []
    covered: set[int] = set()
    answers = most_similar(vectors, frames, frames, 4)
    for frame, alike in zip(frames.tolist(), answers.tolist(), strict=True):
        if frame not in covered:
            kept.append(frame)
            covered.update(alike)
    # Frames that are nobody's look-alike all survive, and may be many.
    return np.array(kept if 2 * len(kept) <= len(frames) else kept[1::2], np.int64)


def _shortcuts(graph: _Covisibility, vectors: Floats) -> list[Pair]:
    """Pair each frame with its best look-alike that is more than two edges away."""
    pairs = []
    reach = [set(partners) for partners in graph.partners]
    answers = most_similar(vectors, graph.frames, graph.frames, _SHORTLIST)
    for i, row in enumerate(answers.tolist()):
        for j in row:
            if j >= 0 and j not in graph.tried[i] and j not in reach[i] and not reach[i] & reach[j]:
                pairs.append((i, j))
                reach[i].add(j)
                reach[j].add(i)
                break
    return pairs


def _rescue_pairs(graph: _Covisibility, vectors: Floats) -> list[Pair]:
    """Try more look-alikes for frames with few partners, and across separate components."""
    lonely = np.flatnonzero([len(partners) < _MIN_DEGREE for partners in graph.partners])
    answers = most_similar(vectors, lonely, graph.frames, _SHORTLIST)
    pairs = graph.untried(lonely, answers, _RESCUE_PAIRS)
    # In a video, the way round a blurred frame leads from the frame before it to the one after.
    pairs += [
        (i, i + 2)
        for i in range(len(graph.frames) - 2)
        if not {i, i + 2} <= graph.partners[i + 1].keys()
    ]

    component = graph.components()
    outside = np.flatnonzero(component != np.bincount(component).argmax())
    answers = most_similar(vectors, outside, graph.frames, _SHORTLIST, component)
    return pairs + graph.untried(outside, answers, _RESCUE_PAIRS // 2)


def _prune(graph: _Covisibility) -> list[Pair]:
    """Keep the spanning forest, the well-covisible pairs, and each frame's best few."""
    kept = set(graph.spanning_forest())
    for i, partners in enumerate(graph.partners):
        for place, j in enumerate(graph.best_partners(i)):
            if place < _MIN_DEGREE or partners[j] >= _WELL_COVISIBLE:
                kept.add((min(i, j), max(i, j)))
    return sorted(kept)
