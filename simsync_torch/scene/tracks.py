"""From pairwise matches to points with tracks.

Keypoints that a chain of matches joins are taken to see one point. One wrong match is enough to
join two points, so each group keeps only the keypoints that agree with its best-matched member,
and those left over are grouped again.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import SparseModel

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

_GROUPINGS = 3
_REWEIGHTINGS = 2
_MIN_TOLERANCE_PX = 4.0  # COLMAP's own limit on a reprojection error.
_TOLERANCE_IN_MEDIANS = 4.0
# A ray is good to about 0.2% of its length and a depth to about 2%.
_DEPTH_WEIGHT = (0.002 / 0.02) ** 2


@dataclass(frozen=True)
class _Sightings:
    """O keypoints with depth, each as a ray in the world."""

    centres: Array  # [O, 3] where the ray starts
    directions: Array  # [O, 3] of unit length
    distances: Array  # [O] how far along it the depth map puts the point
    focal_lengths: Array  # [O]

    def take(self, index: Indices) -> "_Sightings":
        return _Sightings(*(values[index] for values in vars(self).values()))

    def lifted(self) -> Array:
        return self.centres + self.distances[:, None] * self.directions

    def errors_px(self, points: Array) -> Array:
        """The angle to each of [O, 3] points times the focal length: near enough, and quick."""
        offsets = points - self.centres
        along = np.einsum("oi,oi->o", offsets, self.directions)
        across = np.sqrt(np.maximum(np.einsum("oi,oi->o", offsets, offsets) - along**2, 0))
        return self.focal_lengths * np.arctan2(across, along)


def build_model(reconstruction: Reconstruction) -> SparseModel:
    """The solved frames, with the points that their inlier matches see."""
    model, links = _matched_keypoints(reconstruction)
    sightings = _sightings(model)
    point = np.zeros(len(model.frame), np.int64)
    placed = np.zeros(len(model.frame), bool)
    points, colours, tolerance = [model.points[:0]], [model.colours[:0]], None

    for _ in range(_GROUPINGS):
        if not len(links):
            break
        members, group, seeds = _group(links, len(placed))
        seen = sightings.take(members)
        found = _fit_points(seen, group, sightings.take(seeds).lifted(), tolerance)
        errors = seen.errors_px(found[group])
        # Only the first grouping shows the noise: the leftovers are mostly outliers.
        tolerance = tolerance or error_tolerance(errors)
        best = _least(errors, group * len(model.names) + model.frame[members])
        best = best[errors[best] <= tolerance]
        point[members[best]] = group[best] + sum(map(len, points))
        placed[members[best]] = True
        points.append(found)
        colours.append(model.colours[seeds])
        links = links[~placed[links].any(1)]

    model = replace(model, points=np.vstack(points), colours=np.vstack(colours), point=point)
    return drop_outliers(model.select(placed))


def triangulate(model: SparseModel) -> SparseModel:
    """The model with its points fitted afresh to its poses, and all its observations."""
    sightings = _sightings(model)
    seeds = np.unique(model.point, return_index=True)[1]
    return replace(model, points=_fit_points(sightings, model.point, sightings.lifted()[seeds]))


def drop_outliers(model: SparseModel) -> SparseModel:
    """Without the observations that lie behind their camera or far from their point's image."""
    errors = model.reprojection_errors()
    return model.select(errors <= error_tolerance(errors))


def error_tolerance(errors_px: Array) -> float:
    """The largest error that passes for noise. It follows the data, as a network's depth needs."""
    finite = errors_px[np.isfinite(errors_px)]
    typical = float(np.median(finite)) if len(finite) else 0.0
    return max(_MIN_TOLERANCE_PX, _TOLERANCE_IN_MEDIANS * typical)


def _matched_keypoints(reconstruction: Reconstruction) -> tuple[SparseModel, NDArray[np.int32]]:
    """A model in which each matched keypoint is a point of its own, and the matches [L, 2]."""
    views, solved, edges = reconstruction.views, reconstruction.solved, reconstruction.edges
    counts = [len(view.keypoints) for view in views]
    starts = np.cumsum([0, *counts], dtype=np.int32)
    depth = np.concatenate([view.depth for view in views])

    live = solved[edges].all(1) & ~reconstruction.false_edges
    used = reconstruction.inliers & live[:, None]
    links = reconstruction.matches[used] + starts[edges].repeat(used.sum(1), axis=0)
    links = links[(depth > 0)[links].all(1)]
    matched = np.zeros(len(depth), bool)
    matched[links] = True
    frame = np.repeat(np.arange(len(views)), counts)[matched]

    frames = list(compress(reconstruction.frames, solved))
    model = SparseModel(
        names=[each.name for each in frames],
        cameras=[each.camera for each in frames if each.camera is not None],
        poses=reconstruction.poses[solved],
        points=np.zeros((len(frame), 3)),
        colours=np.concatenate([view.colours for view in views])[matched],
        frame=(solved.cumsum() - 1)[frame],
        point=np.arange(len(frame)),
        pixels=np.concatenate([view.keypoints for view in views])[matched].astype(np.float64),
        depth=depth[matched] * reconstruction.scales[frame],
    )
    return model, (matched.cumsum(dtype=np.int32) - 1)[links]


def _sightings(model: SparseModel) -> _Sightings:
    rays = np.empty((len(model.frame), 3))
    by_frame = zip(model.cameras, model.poses, model.observations_by_frame(), strict=True)
    for camera, pose, seen in by_frame:
        if len(seen):
            pinhole = np.column_stack([camera.undistort(model.pixels[seen]), np.ones(len(seen))])
            rays[seen] = pinhole @ (pose[:3, :3] @ np.linalg.inv(camera.matrix)).T
    lengths = np.linalg.norm(rays, axis=1)
    focal_lengths = np.array([camera.fx for camera in model.cameras])[model.frame]
    centres = model.poses[model.frame, :3, 3]
    return _Sightings(centres, rays / lengths[:, None], lengths * model.depth, focal_lengths)


def _group(links: NDArray[np.int32], count: int) -> tuple[Indices, Indices, Indices]:
    """The linked keypoints, each one's group, and each group's best-matched keypoint."""
    degree = np.bincount(links.ravel(), minlength=count)
    members = np.flatnonzero(degree)
    group = np.unique(component_labels(links, count)[members], return_inverse=True)[1]
    return members, group, members[_least(-degree[members], group)]


def _least(values: NDArray[np.number], keys: Indices) -> Indices:
    """For each distinct key, in rising order, where its least value is."""
    order = np.lexsort((values, keys))
    return order[np.diff(keys[order], prepend=-1) != 0]


def _fit_points(
    seen: _Sightings, group: Indices, points: Array, tolerance: float | None = None
) -> Array:
    """Move each point x to minimise Σ ρ((x − p)ᵀ W (x − p) / r²) over its sightings.

    Here p is the lifted keypoint, r its distance and ρ the Geman-McClure loss.
    W = I − (1 − w) d dᵀ trusts the ray d more than the depth along it, which still places a point
    seen without parallax.
    """
    lifted, count = seen.lifted(), len(points)
    directions = np.sqrt(1 - _DEPTH_WEIGHT) * seen.directions
    targets = lifted - directions * np.einsum("oi,oi->o", directions, lifted)[:, None]
    for _ in range(_REWEIGHTINGS):
        errors = seen.errors_px(points[group])
        width = tolerance or error_tolerance(errors)
        weights = 1 / ((1 + (errors / width) ** 2) * seen.distances) ** 2
        normal = np.bincount(group, weights, count)[:, None, None] * np.eye(3)
        right = np.empty((count, 3, 1))
        for i in range(3):
            right[:, i, 0] = np.bincount(group, weights * targets[:, i], count)
            for j in range(3):
                products = weights * directions[:, i] * directions[:, j]
                normal[:, i, j] -= np.bincount(group, products, count)
        points = np.linalg.solve(normal, right)[..., 0].astype(np.float64)
    return points
