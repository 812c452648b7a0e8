import tracemalloc

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path

from simsync_torch.errors import SimSyncError
from simsync_torch.matching import FrameMatcher
from simsync_torch.matching.descriptors import unit_rows
from simsync_torch.matching.retrieval import most_similar
from support.landmarks import CountingMatcher, Street, no_features


def adjacency(links, num_frames):
    return coo_array((np.ones(len(links.edges)), links.edges.numpy().T), (num_frames,) * 2).tocsr()


def components(links, num_frames):
    return connected_components(adjacency(links, num_frames), directed=False)[1]


def edges(graph, positions):
    return FrameMatcher(graph=graph).link(Street(positions).features).edges.tolist()


def test_neighbours_are_the_next_two_frames():
    assert edges("neighbours", [0, 0.1, 0.2, 0.3]) == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]


@pytest.mark.parametrize("graph", ["exhaustive", "auto"])
def test_a_short_clip_gets_every_pair_that_overlaps(graph):
    assert edges(graph, [0, 3, 0.2, 3.1, 0.3]) == [[0, 2], [0, 4], [1, 3], [2, 4]]


@pytest.mark.parametrize("container", [list, np.array, torch.tensor])
def test_given_pairs_are_matched_once_in_either_direction(container):
    pairs = container([(3, 0), (1, 2), (0, 3)])
    assert edges(pairs, [0, 0.1, 0.2, 0.3]) == [[0, 3], [1, 2]]


@pytest.mark.parametrize(
    "graph",
    ["nearby", [], [0, 1], [[0, 0]], [[-1, 2]], [[0.0, 1.0]], [[0, 1], [2]], [[0, 2]], None],
)
def test_a_bad_graph_is_refused(graph):
    with pytest.raises(SimSyncError, match="graph"):
        edges(graph, [0, 0.1])


def test_shuffled_photos_are_joined_by_true_matches_alone():
    street = Street(np.random.default_rng(0).permutation(80) * 0.3)
    links = FrameMatcher().link(street.features)
    assert components(links, 80).max() == 0
    same = [
        street.landmarks[i][a] == street.landmarks[j][b]
        for (i, j), row in zip(links.edges.tolist(), links.indices.tolist(), strict=True)
        for a, b in row
        if a >= 0
    ]
    assert np.mean(same) > 0.99


def test_a_slow_video_closes_its_loop_and_gets_long_edges():
    # Each frame overlaps with a hundred neighbours, and the ends overlap by less than any of them.
    links = FrameMatcher().link(Street(np.linspace(0, 3.6, 240), lap=4).features)
    assert (links.edges.diff() > 200).any()
    assert shortest_path(adjacency(links, 240), directed=False, unweighted=True).max() <= 12


def test_interleaved_bursts_of_near_duplicates_are_joined():
    bursts = np.random.default_rng(0).permutation(np.repeat(np.arange(6) * 0.55, 12))
    assert components(FrameMatcher().link(Street(bursts).features), 72).max() == 0


def test_separate_places_and_blank_frames_stay_apart():
    features = Street([*np.arange(15) * 0.2, *(10 + np.arange(15) * 0.2)]).features
    features[0] = features[20] = no_features()
    labels = components(FrameMatcher().link(features), 30)
    assert labels.tolist() == [0] + [1] * 14 + [2] * 5 + [3] + [2] * 9


@pytest.mark.parametrize("count", [0, 1, 30])
def test_frames_without_features_give_an_empty_graph(count):
    assert FrameMatcher().link([no_features()] * count).edges.shape == (0, 2)


@pytest.mark.parametrize(("step", "most_per_frame"), [(0.1, 7), (2, 22)])
def test_matched_pairs_are_linear_in_the_frames_even_if_none_overlap(step, most_per_frame):
    matcher = CountingMatcher()
    FrameMatcher(matcher).link(Street(np.arange(150) * step, per_view=20).features)
    assert 150 <= matcher.calls <= most_per_frame * 150


def test_retrieval_finds_the_best_of_other_groups_without_a_square_array():
    count = 4000
    vectors = unit_rows(np.random.default_rng(0).normal(size=(count, 8)).astype(np.float32))
    frames = np.arange(count)
    tracemalloc.start()
    answers = most_similar(vectors, frames, frames, 3, groups=frames % 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * count**2 / 2
    for frame in (0, 1001, count - 1):
        others = frames[frames % 2 != frame % 2]
        expected = others[np.argsort(-vectors[others] @ vectors[frame])[:3]]
        assert answers[frame].tolist() == expected.tolist()
