"""Fuse depth maps into one layer of points, by what each view says of the others' points.

A neighbour that measured depth along its ray to a point says one of three things, as in Merrell
et al., "Real-time visibility-based fusion of depth maps", 2007. It sees the same surface; or it
sees through the point, which then was not there; or something hides the point. Of the views that
see one surface, only the one that sees it best keeps its point, with the mean place and colour.

Frames that are close together repeat each other's errors, so a depth from the images must also
rest on some parallax: that of a view which sees the same surface, or else that of the nearest view.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from simsync_torch.surface.points import Cloud
from simsync_torch.surface.views import DepthViews, Floats, Viewpoint, tangent_planes

SAME_SURFACE = 0.05
"""The largest share by which depths of one surface differ: twice what confirmed maps do."""
_MEDIANS = 7  # Of the differences: for normal noise, the 4.685 σ of Tukey's weight.
_LEAST_FACING = 0.4  # The cosine at which a neighbour sees a point, as a share of its own view's.
_NEIGHBOURS, _WIDE_NEIGHBOURS = 8, 2
_CANDIDATES = 200  # The nearest cameras, among which they are sought.
_LEAST_OVERLAP = 0.1
_LEAST_COSINE = 0.3  # Rays further apart than 73° seldom meet the same side of a surface.
_LEAST_PARALLAX = np.radians(5)  # At which a pixel of an ordinary camera is 2% of the depth.
_SHORT_PATH = 0.3  # The most that is asked of the whole path's parallax, so a short one has points.

Array = NDArray[np.float64]


def fused_parts(views: DepthViews) -> Iterator[Cloud]:
    """Each view's share of the cloud."""
    poses = np.array([view.pose for view in views])
    fields = np.array([view.half_field for view in views])
    for index, view in enumerate(views):
        distances = np.linalg.norm(poses[:, :3, 3] - view.pose[:3, 3], axis=1)
        near = np.setdiff1d(np.argsort(distances)[:_CANDIDATES], index)
        least = min(_LEAST_PARALLAX, _SHORT_PATH * distances.max() / view.distance)
        neighbours = near[_neighbours(view, poses[near], fields[near], least)].tolist()
        yield _fuse(views, index, neighbours, least if views.needs_parallax else 0)


def _fuse(views: DepthViews, index: int, neighbours: list[int], least_parallax: float) -> Cloud:
    view, surface = views[index], views.surface(index)
    pixels = np.flatnonzero(surface[..., 0] > 0)
    z, plane = surface.reshape(-1, 2).take(pixels, 0).T
    unit = float(np.median(z[::16]))  # Keeps float32 within its range.
    points, area = view.lift(pixels, z / unit), _pixel_area(view, z / unit, plane / unit)
    normals = tangent_planes(surface[..., 0] / unit, view.camera).reshape(3, -1)
    weight, shift, votes = 1 / area, np.zeros_like(points), np.ones(len(pixels), np.int8)
    colours = weight[:, None] * views.colours(index).reshape(-1, 3).take(pixels, 0)
    widest, narrowest = np.zeros_like(area), np.full_like(area, np.inf)
    for other in neighbours:
        move = np.linalg.inv(views[other].pose) @ view.pose
        rotation, offset = move[:3, :3].astype("f4"), (move[:3, 3:] / unit).astype("f4")
        theirs = rotation @ points + offset
        z, plane = (views[other].look_up(views.surface(other), theirs, np.nan) / unit).T
        beyond, their_area = z / theirs[2] - 1, _pixel_area(views[other], z, plane)
        tolerance = _tolerance(beyond)
        # A camera that stands in a point's plane, or behind it, sees the other side of an edge.
        height = 1 + (offset.T @ rotation @ normals.take(pixels, 1))[0]
        facing = height * points[2] > _LEAST_FACING * theirs[2]
        same = facing & (abs(beyond) < tolerance)
        votes += same.view(np.int8) - (beyond > min(2 * tolerance, SAME_SURFACE)).view(np.int8)
        parallax = _parallax(points, rays := rotation.T @ theirs)
        widest, narrowest = np.maximum(widest, same * parallax), np.minimum(narrowest, parallax)
        # Tukey's weight, so that a view's say fades before it is taken for another surface's.
        beyond = np.where(same, beyond, 0)
        say = np.where(same, (1 - (beyond / tolerance) ** 2) ** 2 / their_area, 0)
        weight += say
        shift += say * beyond * rays
        kept = np.flatnonzero(~same | (area < their_area if other < index else area <= their_area))
        seen = views[other].look_up(views.colours(other), theirs.take(kept, 1), 0)
        colours = colours.take(kept, 0) + say[kept, None] * seen
        points, shift = points.take(kept, 1), shift.take(kept, 1)
        pixels, area, weight, votes = pixels[kept], area[kept], weight[kept], votes[kept]
        widest, narrowest = widest[kept], narrowest[kept]

    kept = np.flatnonzero((votes > 0) & (np.maximum(widest, narrowest) >= least_parallax))
    local = unit * (points + shift / weight).take(kept, 1).T.astype(np.float64)
    return Cloud(
        local @ view.pose[:3, :3].T + view.pose[:3, 3],
        np.rint(colours[kept] / weight[kept, None]).astype(np.uint8),
        np.broadcast_to(view.pose[:3, 3], local.shape),
        unit * np.sqrt(area[kept], dtype=np.float64),
    )


def _parallax(first: Floats, second: Floats) -> Floats:
    """The angles between rays [3, P], as chords: a cosine would lose small ones."""
    chords = first / np.linalg.norm(first, axis=0) - second / np.linalg.norm(second, axis=0)
    return np.linalg.norm(chords, axis=0)


def _pixel_area(view: Viewpoint, z: Floats, plane: Floats) -> Floats:
    """What a pixel covers at depth z of a plane that passes so far from the camera."""
    return z * z * z / (plane * (view.camera.fx * view.camera.fy))


def _tolerance(differences: Floats) -> float:
    """Where two maps agree closely, relief that the usual tolerance would flatten is kept."""
    small = abs(differences[abs(differences) < SAME_SURFACE][::8])
    spread = _MEDIANS * float(np.median(small)) if len(small) else SAME_SURFACE
    return min(max(spread, SAME_SURFACE / 4), SAME_SURFACE)


def _neighbours(
    view: Viewpoint, poses: Array, half_fields: Array, least_parallax: float
) -> NDArray[np.intp]:
    """Of M other cameras, those that are nearest to this view's samples, then others that see them.

    The first may own its points. The others are spread over the recording, because something that
    moves slowly is still in its place in the frames next to this one. The last add parallax where
    those give too little, as round the spot that the camera moves towards.
    """
    if not len(poses):
        return np.empty(0, np.intp)
    own, rays = view.samples - view.pose[:3, 3], view.samples - poses[:, None, :3, 3]
    local, distances = rays @ poses[:, :3, :3], np.linalg.norm(rays, axis=-1)
    sees = (abs(local[..., :2]) < half_fields[:, None] * local[..., 2:]).all(-1)
    cosines = (rays * own).sum(-1) / (distances * np.linalg.norm(own, axis=-1))
    sees &= cosines > _LEAST_COSINE
    blur = np.where(sees, distances**2 / np.where(sees, local[..., 2], 1), np.inf)
    owned = np.bincount(blur.argmin(0)[sees.any(0)], minlength=len(poses))
    nearest = np.argsort(-owned, kind="stable")[: min(_NEIGHBOURS // 2, np.count_nonzero(owned))]
    others = np.setdiff1d(np.flatnonzero(sees.mean(1) >= _LEAST_OVERLAP), nearest)
    if len(others) > (room := _NEIGHBOURS - len(nearest)):
        # Evenly in the sum of their overlaps, so that a view that sees more is more often chosen.
        overlap = (sees[others].mean(1) ** 2).cumsum()
        marks = (np.arange(room) + 0.5) / room * overlap[-1]
        others = np.unique(others[overlap.searchsorted(marks)])
    chosen, wide = np.concatenate([nearest, others]), sees & (cosines < np.cos(least_parallax))
    for _ in range(_WIDE_NEIGHBOURS):
        gains = (wide & ~wide[chosen].any(0)).sum(1)
        chosen = np.append(chosen, gains.argmax()) if gains.any() else chosen
    return chosen
