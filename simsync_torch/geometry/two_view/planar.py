"""A plane has two relative poses that fit equally well. Only a third view tells which is true."""

import cv2
import numpy as np
from scipy import sparse

from simsync_torch.geometry.two_view.pairs import Floats, Indices, Motions, Pairs
from simsync_torch.geometry.two_view.rotations import MOST_ERROR

_PLANAR_SHARE = 0.7  # of the pose's inliers, which a homography must explain
_LEAST_GAIN = 0.5  # of one triangle's greatest cost


def resolve_planar_ambiguity(pairs: Pairs, motions: Motions) -> Motions:
    """Give a nearly planar pair its other pose, where that closes its triangles better."""
    edge, onward, back = _triangles(pairs.frames)
    rotations, translations = (
        np.stack([m, m], 1) for m in (motions.rotations, motions.translations)
    )

    def costs() -> Floats:
        """[T, 2] each triangle's angle over `MOST_ERROR`, at most 1, at the others' best."""
        both_ways = np.concatenate([rotations, rotations.mT])
        detours = both_ways[back][:, :, None] @ both_ways[onward][:, None]
        traces = np.einsum("taij,tbcij->tabc", rotations[edge], detours).max((2, 3))
        return np.minimum(np.arccos(((traces - 1) / 2).clip(-1, 1)) / MOST_ERROR, 1)

    for suspect in np.unique(edge[costs()[:, 0] == 1]).tolist():
        if (other := _other_pose(pairs, motions, suspect)) is not None:
            rotations[suspect, 1], translations[suspect, 1] = other
    gains = np.bincount(edge, -np.diff(costs())[:, 0], len(rotations))
    chosen = np.arange(len(gains)), (gains > _LEAST_GAIN).astype(int)
    return Motions(rotations[chosen], translations[chosen], motions.support)


def _triangles(frames: Indices) -> tuple[Indices, Indices, Indices]:
    """[T] each: a pair (i, j), and pairs (i, k) and (k, j), of which pair e reversed is E + e."""
    count = int(frames.max()) + 1
    both_ways = np.concatenate([frames, frames[:, ::-1]])
    ends, rows = np.unique(both_ways, axis=0, return_index=True)
    table = sparse.csr_array((rows + 1, tuple(ends.T)), (count, count))
    from_i, to_j = table[frames[:, 0]], table.T.tocsr()[frames[:, 1]]
    edge, third = from_i.multiply(to_j).nonzero()
    if not len(edge):
        return edge, edge, edge
    return edge, from_i[edge, third] - 1, to_j[edge, third] - 1


def _other_pose(pairs: Pairs, motions: Motions, edge: int) -> tuple[Floats, Floats] | None:
    """The other pose of the pair's homography, if it has one."""
    a, b = pairs.rays[pairs.ends[edge, pairs.valid[edge]].T]
    homography, inliers = cv2.findHomography(
        a[:, :2], b[:, :2], cv2.RANSAC, 2 * pairs.tolerance[edge]
    )
    if homography is None or inliers.sum() < _PLANAR_SHARE * motions.support[edge]:
        return None
    _, *parts = cv2.decomposeHomographyMat(homography, np.eye(3))
    in_front = [
        (np.asarray(rotation), np.ravel(shift) / np.linalg.norm(shift))
        for rotation, shift, normal in zip(*parts, strict=True)
        if np.any(shift) and np.mean(a[inliers[:, 0] > 0] @ normal > 0) > 0.9
    ]
    return max(
        in_front, key=lambda pose: np.linalg.norm(pose[0] - motions.rotations[edge]), default=None
    )
