"""Fuse depth maps into one layer of points, by what each view says of the others' points.

A neighbour that measured depth along its ray to a point says one of three things, as in Merrell
et al., "Real-time visibility-based fusion of depth maps", 2007. It sees the same surface; or it
sees through the point, which then was not there; or something hides the point. Of the views that
see one surface, only the one that sees it best keeps its point, moved to the mean of theirs.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from simsync_torch.surface.points import Cloud
from simsync_torch.surface.views import DepthViews, Floats, Viewpoint

SAME_SURFACE = 0.05
"""Depths within this share of each other are one surface: twice what confirmed maps differ by."""
_NEIGHBOURS = 8
_CANDIDATES = 200  # The nearest cameras, among which they are sought.
_LEAST_OVERLAP = 0.1
_LEAST_COSINE = 0.3  # Rays further apart than 73° seldom meet the same side of a surface.

Array = NDArray[np.float64]


def fused_parts(views: DepthViews) -> Iterator[Cloud]:
    """Each view's share of the cloud."""
    poses = np.array([view.pose for view in views])
    fields = np.array([view.half_field for view in views])
    for index, view in enumerate(views):
        distances = np.linalg.norm(poses[:, :3, 3] - view.pose[:3, 3], axis=1)
        near = np.setdiff1d(np.argsort(distances)[:_CANDIDATES], index)
        yield _fuse(views, index, near[_neighbours(view, poses[near], fields[near])].tolist())


def _fuse(views: DepthViews, index: int, neighbours: list[int]) -> Cloud:
    view, depth = views[index], views.depth(index)
    pixels = np.flatnonzero(depth)
    z = depth.take(pixels)
    unit = float(np.median(z[::16]))  # Keeps float32 within its range.
    points = view.lift(pixels, z / unit)
    blur = _blur(view, points)
    weight, shift, votes = blur**-2, np.zeros_like(points), np.ones(len(pixels), np.int8)
    for other in neighbours:
        move = np.linalg.inv(views[other].pose) @ view.pose
        rotation, offset = move[:3, :3].astype("f4"), (move[:3, 3:] / unit).astype("f4")
        theirs = rotation @ points + offset
        seen = views[other].look_up(views.depth(other), theirs, 0)
        beyond = seen / (unit * np.maximum(theirs[2], 1e-6)) - 1
        their_blur = _blur(views[other], theirs)
        same = abs(beyond) < SAME_SURFACE
        votes += same.view(np.int8) - (beyond >= SAME_SURFACE).view(np.int8)
        # Tukey's weight, so that a view's say fades before it is taken for another surface's.
        say = ((1 - np.square(beyond.clip(-1, 1) / SAME_SURFACE)).clip(min=0) / their_blur) ** 2
        weight += say
        shift += say * beyond * (rotation.T @ theirs)
        kept = np.flatnonzero(~same | (blur < their_blur if other < index else blur <= their_blur))
        points, shift = points.take(kept, 1), shift.take(kept, 1)
        pixels, blur, weight, votes = pixels[kept], blur[kept], weight[kept], votes[kept]

    kept = np.flatnonzero(votes > 0)
    local = unit * (points + shift / weight).take(kept, 1).T.astype(np.float64)
    return Cloud(
        local @ view.pose[:3, :3].T + view.pose[:3, 3],
        views.colours(index).reshape(-1, 3).take(pixels[kept], 0),
        np.broadcast_to(view.pose[:3, 3], local.shape),
        local[:, 2] / view.camera.fx,
    )


def _blur(view: Viewpoint, points: Floats) -> Floats:
    """The size of a pixel at points [3, P] of the camera, made larger away from the lens's axis."""
    squares = np.einsum("ip,ip->p", points, points) + np.float32(1e-12)
    return squares / (np.maximum(points[2], 1e-6) * view.camera.fx)


def _neighbours(view: Viewpoint, poses: Array, half_fields: Array) -> NDArray[np.intp]:
    """Of M other cameras, those that are nearest to this view's samples, then others that see them.

    The first may own its points. The others are spread over the recording, because something that
    moves slowly is still in its place in the frames next to this one.
    """
    if not len(poses):
        return np.empty(0, np.intp)
    own, rays = view.samples - view.pose[:3, 3], view.samples - poses[:, None, :3, 3]
    local, distances = rays @ poses[:, :3, :3], np.linalg.norm(rays, axis=-1)
    sees = (abs(local[..., :2]) < half_fields[:, None] * local[..., 2:]).all(-1)
    sees &= (rays * own).sum(-1) > _LEAST_COSINE * distances * np.linalg.norm(own, axis=-1)
    blur = np.where(sees, distances**2 / np.where(sees, local[..., 2], 1), np.inf)
    owned = np.bincount(blur.argmin(0)[sees.any(0)], minlength=len(poses))
    nearest = np.argsort(-owned, kind="stable")[: min(_NEIGHBOURS // 2, np.count_nonzero(owned))]
    others = np.setdiff1d(np.flatnonzero(sees.mean(1) >= _LEAST_OVERLAP), nearest)
    if len(others) > (room := _NEIGHBOURS - len(nearest)):
        # Evenly in the sum of their overlaps, so that a view that sees more is more often chosen.
        overlap = (sees[others].mean(1) ** 2).cumsum()
        marks = (np.arange(room) + 0.5) / room * overlap[-1]
        others = np.unique(others[overlap.searchsorted(marks)])
    return np.concatenate([nearest, others])
