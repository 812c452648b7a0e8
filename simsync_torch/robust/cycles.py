"""Find edges that agree with themselves but not with the graph, such as false loop closures.

Every edge outside a spanning tree closes one cycle, and the similarities round a true cycle
compose to the identity, up to the drift that their noise allows. The tree holds the most trusted
edges, so a cycle that fails is blamed on the edge that closes it. If a false edge got into the
tree, many cycles through it fail and none passes, and the tree is grown again without it.
Closures that fail together, and agree with each other, stay if drift alone can explain them.

This is graph traversal on a few numbers per edge, so it runs on the host, for the whole batch.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from simsync_torch.robust.forest import Floats, Forest, Integers

Flags = NDArray[np.bool_]

THRESHOLD = 3.0
"""A cycle fails if it misses by this many standard deviations of its drift, which are generous."""

TYPICAL_MISS = 0.4
"""The median miss of true cycles with sensor depth, in those standard deviations."""

BIAS = 0.02
"""The share of each edge's error that is assumed to add up along a path instead of averaging."""

GROUP_BIAS = 1 / THRESHOLD
"""The same for closures that confirm each other: they may bend each edge by its standard error."""

DECISIVE_ANGLE = 0.25
"""A cycle confirms its edges only if it would have failed on a turn of this many radians."""

MAX_TREES = 6


@dataclass(frozen=True)
class Measurements:
    """What each edge says about its two frames, and how precisely. Lengths are in frame i's unit.

    Attributes:
        edges: [E, 2] nodes (i, j), numbered through the whole batch.
        items: [E] the batch item of each edge.
        i_from_j: [E, 4, 4] similarities.
        centres: [E, 3] the middle of the inliers, in frame i.
        shift_errors: [E] the standard error of the similarity at that centre.
        angle_errors: [E] that of its rotation in radians, and of its log scale.
    """

    edges: Integers
    items: Integers
    i_from_j: Floats
    centres: Floats
    shift_errors: Floats
    angle_errors: Floats

    def __getitem__(self, index: Flags) -> Measurements:
        return Measurements(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Trial:
    """What the cycles of one spanning forest say. Each attribute has one entry for each edge.

    Attributes:
        misses: by how many standard deviations the edge's cycle misses; 0 within the forest.
        bending: `misses` under `GROUP_BIAS`.
        confirmed: the edge lies on a decisive cycle that passes.
        opposed: the edge is in the forest, and several failing cycles run through it. One would
            not do: swapping an edge for its only opponent decides nothing.
    """

    misses: Floats
    bending: Floats
    confirmed: Flags
    opposed: Flags


def find_false_edges(graph: Measurements, num_nodes: int) -> Flags:
    """[E] True for the edges that the rest of the graph contradicts. A bridge never is."""
    spans = np.abs(graph.edges[:, 0] - graph.edges[:, 1])
    false, confirmed, bendable = _judge_in_input_order(graph, spans, num_nodes)
    if (doubtful := false & bendable).any():
        kept = ~false | doubtful
        rescued = np.zeros_like(false)
        rescued[kept] = _confirm_each_other(graph[kept], doubtful[kept], num_nodes)
        false, confirmed = false & ~rescued, confirmed | rescued
    unconfirmed = ~false & ~confirmed & (spans > 1)
    again = ~false & np.isin(graph.items, graph.items[unconfirmed])
    if again.any():
        false[again] = _judge_on_short_cycles(graph[again], unconfirmed[again], num_nodes)
    return false


def _judge_in_input_order(
    graph: Measurements, spans: Integers, num_nodes: int
) -> tuple[Flags, Flags, Flags]:
    """Chain the frames that are closest in the input, since they are the least often confused.

    Of the trees tried, each item believes the one with the fewest failures.

    Returns:
        [E] each: the false edges, the confirmed ones, and those that drift could excuse.
    """
    items = graph.items
    costs = spans + graph.angle_errors / (1 + graph.angle_errors)
    strikes, misses, bending = np.zeros((3, len(items)))
    confirmed = np.zeros(len(items), dtype=bool)
    fewest = np.full(items.max() + 1, np.inf)
    for _ in range(MAX_TREES):
        penalties = strikes * ~confirmed * (spans.max() + 1)
        trial = _try(
            graph, Forest.span(graph.edges, costs + penalties, num_nodes, shortest_paths=False)
        )
        failures = np.bincount(items, trial.misses > THRESHOLD)
        better = (failures < fewest)[items]
        misses, bending = np.where(better, (trial.misses, trial.bending), (misses, bending))
        fewest = np.minimum(failures, fewest)
        confirmed |= trial.confirmed
        suspects = trial.opposed & ~confirmed
        if not suspects.any():
            break
        strikes += suspects
    return _failures(misses, items), confirmed, bending <= THRESHOLD


def _confirm_each_other(graph: Measurements, doubtful: Flags, num_nodes: int) -> Flags:
    """A tree that holds the `doubtful` edges puts those that agree on short cycles together."""
    costs = graph.angle_errors + 2 * ~doubtful  # An error is at most 1.
    forest = Forest.span(graph.edges, costs, num_nodes, shortest_paths=False)
    return doubtful & _try(graph, forest).confirmed


def _judge_on_short_cycles(graph: Measurements, unconfirmed: Flags, num_nodes: int) -> Flags:
    """Try the `unconfirmed` edges again: along a chain of thousands, drift excuses anything.

    A first tree of shortest paths through all edges lets true closures confirm one another. Later
    trees avoid the edges that are still unconfirmed, and so put them on cycles of trusted ones.
    """
    costs = graph.angle_errors**2
    penalty = np.bincount(graph.items, costs)[graph.items]
    for avoid in 0, 1, 1:
        lengths = costs + avoid * penalty * unconfirmed
        trial = _try(graph, Forest.span(graph.edges, lengths, num_nodes, shortest_paths=True))
        unconfirmed = unconfirmed & ~trial.confirmed
        if not unconfirmed.any():
            break
    return unconfirmed & _failures(trial.misses, graph.items)


def _try(graph: Measurements, forest: Forest) -> Trial:
    meetings = forest.meeting_points(graph.edges)
    (misses, bending), (angle_drift, _) = _close_cycles(graph, forest, meetings)
    failed = misses > THRESHOLD
    confirmed = ~failed & (THRESHOLD * angle_drift < DECISIVE_ANGLE)
    confirmed[forest.links] = False
    confirmed[forest.links] = forest.crossings(graph.edges[confirmed], meetings[confirmed]) > 0
    opposed = np.zeros_like(failed)
    opposed[forest.links] = forest.crossings(graph.edges[failed], meetings[failed]) >= 2
    return Trial(misses, bending, confirmed, opposed)


def _close_cycles(graph: Measurements, forest: Forest, meetings: Integers) -> tuple[Floats, Floats]:
    """Compare each edge with the tree's path between its frames.

    An edge's error is a small similarity about its centre c, which moves a point x by a variance
    of τ² + θ² |x - c|². That is a quadratic in x, so its coefficients can be summed along paths.

    Returns:
        [2, E] each, under `BIAS` and `GROUP_BIAS`: by how many standard deviations each cycle
        misses (0 for the tree's own edges), and the standard deviation of its rotation.
    """
    steps = graph.i_from_j[forest.links]
    backwards = graph.edges[forest.links, 0] == forest.children
    steps[backwards] = np.linalg.inv(steps[backwards])
    root_from_node = forest.compose(steps)
    root_from_i, root_from_j = root_from_node[graph.edges.T]
    centres = _apply(root_from_i, graph.centres)
    centres_by_j = _apply(root_from_j @ np.linalg.inv(graph.i_from_j), graph.centres)

    linear, linear_by_i = root_from_j[:, :3, :3], (root_from_i @ graph.i_from_j)[:, :3, :3]
    scale, scale_by_i = _scale(linear), _scale(linear_by_i)
    cosine = ((linear * linear_by_i).sum((1, 2)) / (scale * scale_by_i) - 1) / 2
    turn = np.hypot(np.arccos(cosine.clip(-1, 1)), np.log(scale / scale_by_i))

    angle, shift = graph.angle_errors, graph.shift_errors * _scale(root_from_i[:, :3, :3])
    constant = shift**2 + angle**2 * (centres**2).sum(-1)
    terms = np.column_stack([angle, angle**2, constant, angle[:, None] ** 2 * centres])
    sums = terms + forest.path_sums(terms[forest.links], graph.edges, meetings)
    shift_variance = sums[:, 2] + ((sums[:, 1:2] * centres - 2 * sums[:, 3:]) * centres).sum(-1)
    angle_variance = np.maximum(sums[:, 1], angle**2)
    bias = np.sqrt(1 + np.outer([BIAS, GROUP_BIAS], sums[:, 0]) ** 2 / angle_variance)
    angle_drift = bias * np.sqrt(angle_variance)
    shift_drift = bias * np.sqrt(np.maximum(shift_variance, shift**2))

    distance = np.linalg.norm(centres - centres_by_j, axis=-1)
    misses = np.maximum(turn / angle_drift, distance / shift_drift)
    misses[:, forest.links] = 0
    return misses, angle_drift


def _failures(misses: Floats, items: Integers) -> Flags:
    """[E] the cycles that miss by too much, also beside the others of their item.

    Warped depth makes every cycle miss by more than the residuals suggest. That is no reason to
    drop edges, so the median miss sets the standard, where there are enough cycles to have one.
    """
    order = np.lexsort((-misses, items))
    sizes, cycles = np.bincount(items), np.bincount(items, misses > 0).astype(np.int64)
    middles = (sizes.cumsum() - sizes + cycles // 2).clip(max=len(items) - 1)
    understatement = np.where(cycles >= 3, misses[order[middles]] / TYPICAL_MISS, 1).clip(min=1)
    return misses > THRESHOLD * understatement[items]


def _apply(maps: Floats, points: Floats) -> Floats:
    return np.asarray(np.einsum("eab,eb->ea", maps[:, :3, :3], points) + maps[:, :3, 3])


def _scale(linear: Floats) -> Floats:
    return np.asarray(np.sqrt((linear**2).sum((1, 2)) / 3))
