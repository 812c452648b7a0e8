"""Relative depth from the matches alone.

Each pair is triangulated at unit baseline. A keypoint in several pairs then has several ranges r,
and one log range d for each keypoint, with two offsets b and g for each pair, is fitted to

    dᵢ − b = log rᵢ,    dⱼ − dᵢ − g = log (rⱼ / rᵢ)

by reweighted least squares. The first equation counts as far as the rays diverge. The second holds
without parallax too, and carries depth into frames where the camera only turns or stands still.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from simsync_torch.geometry.two_view.pairs import Flags, Floats, Motions, Pairs, relative_poses
from simsync_torch.geometry.two_view.planar import resolve_planar_ambiguity
from simsync_torch.geometry.two_view.rotations import consistent_pairs
from simsync_torch.linalg.conjugate_gradients import conjugate_gradients

_MOST_MATCHES = 200_000  # in the fit, though never fewer than 40 a pair
_POSE_ERROR = 0.03  # what the error of a pair's own pose adds to that of its log ranges
_PRIOR = 1e-2  # pulls d to 0, so that a keypoint that nothing measures lies on the unit sphere
_REWEIGHTINGS, _CG_STEPS = 3, 60


def depth_from_pairs(pairs: Pairs) -> tuple[Floats, Flags]:
    """One clip's [P] depth, 0 for keypoints that fit no pair; and [E] the pairs that are true."""
    pairs = replace(pairs, frames=pairs.frames - pairs.frames.min())
    motions = resolve_planar_ambiguity(pairs, relative_poses(pairs))
    true = consistent_pairs(pairs.frames, motions)
    if not true.any():
        return np.zeros(len(pairs.rays)), true
    some = pairs.take(true).thinned(max(_MOST_MATCHES // int(true.sum()), 40))
    ranges = _fit_ranges(some, Motions(*(part[true] for part in vars(motions).values())))
    return ranges / np.linalg.norm(pairs.rays, axis=1), true


def _fit_ranges(pairs: Pairs, motions: Motions) -> Floats:
    """[P] each keypoint's distance from its camera, 0 if it is in no match that fits."""
    (a, b), shift = pairs.bearings(), motions.translations[:, None]
    a, tolerance = a @ motions.rotations.mT, pairs.tolerance[:, None]
    # By the law of sines, in the triangle of the baseline and the two rays.
    normal, across_a, across_b = np.cross(a, b), np.cross(shift, a), np.cross(shift, b)
    parallax, sine_a, sine_b = (np.linalg.norm(v, axis=-1) for v in (normal, across_a, across_b))
    misses = abs((normal * shift).sum(-1)) / np.maximum(np.hypot(sine_a, sine_b), 1e-12)
    in_front = ((normal * across_a).sum(-1) < 0) & ((normal * across_b).sum(-1) < 0)
    diverge = in_front & (parallax > tolerance) & (np.minimum(sine_a, sine_b) > 10 * tolerance)
    edge, slot = np.nonzero(
        pairs.valid & np.where(diverge, misses < 2 * tolerance, parallax < 3 * tolerance)
    )
    diverge, parallax, sine_a, sine_b = (v[edge, slot] for v in (diverge, parallax, sine_a, sine_b))
    parallax, sine_a, sine_b = (np.where(diverge, v, 1) for v in (parallax, sine_a, sine_b))
    noise = np.hypot(pairs.tolerance[edge] / parallax / 2, _POSE_ERROR)
    ratio_noise = _POSE_ERROR * (0.3 + abs(np.log(sine_a / sine_b)) + diverge * parallax)

    used, ends = np.unique(pairs.ends[edge, slot], return_inverse=True)
    (i, j), count, rows = ends.reshape(-1, 2).T, len(edge), np.arange(len(edge))
    offset = len(used) + 2 * edge
    places = np.r_[rows, rows, np.tile(count + rows, 3)], np.r_[i, offset, j, i, offset + 1]
    signs, unknowns = np.repeat([1.0, -1, 1, -1, -1], count), len(used) + 2 * len(pairs.rows)
    matrix = sparse.csr_array((signs, places), (2 * count, unknowns))
    targets = np.log(np.r_[sine_b / parallax, sine_a / sine_b])
    precision = np.r_[diverge / noise**2, 1 / ratio_noise**2]

    # Each pair starts with its ranges about 1, since its baseline is no unit.
    solution, weights = np.zeros(unknowns), precision
    total = np.bincount(offset, precision[:count], unknowns) + 1e-12
    solution -= np.bincount(offset, (precision * targets)[:count], unknowns) / total
    prior = sparse.diags_array(
        np.r_[np.full(len(used), _PRIOR), np.full(unknowns - len(used), 1e-9)]
    )
    for _ in range(_REWEIGHTINGS):
        weighted = (sparse.diags_array(weights) @ matrix).T.tocsr()
        normal_matrix = weighted @ matrix + prior
        solution += _solve(normal_matrix, weighted @ targets - normal_matrix @ solution)
        weights = precision / (1 + precision * (matrix @ solution - targets) ** 2 / 4)
    ranges = np.zeros(len(pairs.rays))
    ranges[used] = np.exp(solution[: len(used)].clip(-10, 10))
    return ranges


def _solve(matrix: sparse.csr_array, right: Floats) -> Floats:
    diagonal = torch.from_numpy(matrix.diagonal())
    return conjugate_gradients(
        lambda vector: torch.from_numpy(matrix @ vector.numpy()),
        lambda vector: vector / diagonal,
        torch.from_numpy(right),
        torch.zeros_like(diagonal, dtype=torch.long),
        tolerance=1e-12,
        max_iterations=_CG_STEPS,
    ).numpy()
