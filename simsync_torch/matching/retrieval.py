"""Which frames look alike: VLAD over a vocabulary learnt from the frames' own descriptors."""

from collections.abc import Sequence

import numpy as np

from simsync_torch.matching.descriptors import Floats, Indices, as_floats, unit_rows
from simsync_torch.matching.features import Features

_WORDS = 64
_DIMENSIONS = 48  # descriptors are projected to this many principal components
_TRAINING_DESCRIPTORS = 16_384
_LLOYD_STEPS = 6
_QUERIES_PER_CHUNK = 256


def describe_frames(features: Sequence[Features]) -> Floats:
    """Return [N, D] unit vectors whose dot products say how alike two frames look.

    A frame's vector holds, for each visual word, the direction of the summed residuals of the
    descriptors nearest to that word. A frame without features gets zero.
    """
    random = np.random.default_rng(0)
    share = -(-_TRAINING_DESCRIPTORS // len(features))
    sample = np.concatenate(
        [random.permutation(_unit_descriptors(f))[:share].copy() for f in features if len(f)]
    )
    axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T, bias=True)))[1]
    axes = axes[:, -_DIMENSIONS:].astype(np.float32)
    words = _cluster(sample @ axes, random)

    vectors = np.zeros((len(features), words.size), np.float32)
    for vector, frame in zip(vectors, features, strict=True):
        if len(frame):
            residuals, _ = _sum_residuals(_unit_descriptors(frame) @ axes, words)
            # Each word counts once, so that repeated texture does not drown out the rest.
            vector[:] = unit_rows(unit_rows(residuals).ravel())
    return vectors


def most_similar(
    vectors: Floats, queries: Indices, among: Indices, count: int, groups: Indices | None = None
) -> Indices:
    """Find each query's best candidates, in memory that is linear in the frames.

    Args:
        vectors: [N, D] from `describe_frames`.
        queries, among: the frames that ask, and the frames that may answer.
        count: the number of answers to each query.
        groups: [N] labels. A frame is never answered from its own group, or else by itself.

    Returns:
        [Q, min(count, len(among))] frames, the most similar first, and -1 where they run out.
    """
    groups = np.arange(len(vectors)) if groups is None else groups
    count = min(count, len(among))
    answers = np.empty((len(queries), count), np.int64)
    if answers.size == 0:
        return answers
    database = vectors[among]
    for start in range(0, len(queries), _QUERIES_PER_CHUNK):
        chunk = queries[start : start + _QUERIES_PER_CHUNK]
        distance = -(vectors[chunk] @ database.T)
        distance[groups[chunk, None] == groups[among]] = np.inf
        rows = np.arange(len(chunk))[:, None]
        best = np.argpartition(distance, count - 1, axis=1)[:, :count]
        best = best[rows, np.argsort(distance[rows, best], axis=1, kind="stable")]
        answers[start : start + len(chunk)] = np.where(
            distance[rows, best] < np.inf, among[best], -1
        )
    return answers


def _unit_descriptors(features: Features) -> Floats:
    return unit_rows(as_floats(features.descriptors))


def _cluster(points: Floats, random: np.random.Generator) -> Floats:
    """Return the centres that a few steps of k-means find."""
    centres = points[random.permutation(len(points))[:_WORDS]]
    for _ in range(_LLOYD_STEPS):
        residuals, counts = _sum_residuals(points, centres)
        centres += residuals / np.maximum(counts, 1)
    return centres


def _sum_residuals(points: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Return Σ (x − c) [W, D] over the points x nearest to each centre c, and their count."""
    nearest = (points @ centres.T - 0.5 * (centres**2).sum(axis=1)).argmax(axis=1)
    membership = (nearest == np.arange(len(centres))[:, None]).astype(np.float32)
    counts = membership.sum(axis=1, keepdims=True)
    return membership @ points - counts * centres, counts
