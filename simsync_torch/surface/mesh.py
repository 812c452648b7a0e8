"""The mesh of mesh.ply: the zero level of the views' signed distance, in the cloud's colours."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from simsync_torch.progress import Progress, silent
from simsync_torch.surface.grid import cells_of, keys_of
from simsync_torch.surface.points import Cloud, cell_size
from simsync_torch.surface.views import DepthViews, Floats
from simsync_torch.surface.volume import BLOCK, Volume

MOST_BLOCKS = 40_000  # That the cloud occupies. Each gives some 30 triangles.
_LEAST_PIXELS = 2  # Across a voxel: a finer grid would only show the depth's noise.
_CHUNK = 8  # Blocks along the edge of what is marched at once.
_REACH = 1.5  # In voxels: how far the surface may run on beyond the cloud's points.
_LEAST_PIECE = 64  # Vertices. A smaller piece is a speck in the air.

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Mesh:
    """Coloured triangles in the world, anticlockwise from the side on which they were seen."""

    vertices: NDArray[np.float64]  # [V, 3]
    colours: NDArray[np.uint8]  # [V, 3]
    faces: Indices  # [F, 3]


def build_mesh(views: DepthViews, cloud: Cloud, progress: Progress = silent) -> Mesh:
    """The surface of the views, where the cloud that was fused from them has points."""
    if not len(cloud):
        return Mesh(cloud.points, cloud.colours, np.empty((0, 3), np.int64))
    pixel = np.linalg.norm(cloud.points - cloud.seen_from, axis=1) / views[0].camera.fx
    size = cell_size(cloud, MOST_BLOCKS, BLOCK * _LEAST_PIXELS * float(np.median(pixel))) / BLOCK
    volume = Volume(cloud.points, size)
    for index in progress(range(len(views)), "Fusing the mesh", len(views)):
        volume.integrate(views[index], views.surface(index))
    vertices, faces = zero_level(volume)

    gaps, nearest = KDTree(cloud.points, 32, balanced_tree=False).query(vertices, eps=0.5)
    supported = gaps < np.maximum(_REACH * size, cloud.widths[nearest])
    faces = _without_specks(faces[supported[faces].all(1)], len(vertices))
    used = np.bincount(faces.ravel(), minlength=len(vertices)) > 0
    return Mesh(vertices[used], cloud.colours[nearest[used]], (used.cumsum() - 1)[faces])


def zero_level(volume: Volume) -> tuple[NDArray[np.float64], Indices]:
    """Vertices [V, 3] and faces [F, 3], by marching the cubes whose corners are all known."""
    from skimage.measure import marching_cubes

    vertices, faces, count = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    for corner, distances in _chunks(volume):
        whole = _in_all_corners(np.isfinite(distances))
        crossed = whole & ~_in_all_corners(distances > 0) & ~_in_all_corners(distances < 0)
        if crossed.any():
            mask = np.pad(crossed, (1, 0))  # It is read at a cube's last corner.
            found, triangles, *_ = marching_cubes(np.nan_to_num(distances), 0, mask=mask)
            vertices.append(found + corner)
            faces.append(triangles + count)
            count += len(found)
    points, triangles = _welded(np.concatenate(vertices), np.concatenate(faces))
    return volume.size * points, triangles


def _chunks(volume: Volume) -> Iterator[tuple[Indices, Floats]]:
    """Dense cubes of distances, each with its first voxel. Neighbours share a layer of voxels."""
    # A block on a chunk's first layer also closes the chunk before it.
    steps = np.array(list(product((0, 1), repeat=3)))
    members, step = np.nonzero(((volume.blocks[:, None] % _CHUNK == 0) | (steps == 0)).all(-1))
    keys = keys_of(volume.blocks[members] // _CHUNK - steps[step])
    order = np.argsort(keys)
    chunks, starts = np.unique(keys[order], return_index=True)
    distances, side = volume.distances(), _CHUNK * BLOCK + 1
    for chunk, inside in zip(cells_of(chunks), np.split(members[order], starts)[1:], strict=True):
        dense = np.full((_CHUNK + 1, BLOCK) * 3, np.nan, np.float32)
        i, j, k = (volume.blocks[inside] - _CHUNK * chunk).T
        dense[i, :, j, :, k, :] = distances[inside]
        # A vertex on a voxel itself would belong to several edges at once.
        dense[abs(dense) < 1e-2] = 1e-2
        yield _CHUNK * BLOCK * chunk, dense.reshape((side + BLOCK - 1,) * 3)[:side, :side, :side]


def _in_all_corners(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    flags = flags[1:] & flags[:-1]
    flags = flags[:, 1:] & flags[:, :-1]
    return flags[:, :, 1:] & flags[:, :, :-1]


def _welded(vertices: NDArray[np.float64], faces: Indices) -> tuple[NDArray[np.float64], Indices]:
    """Join the chunks. A vertex is named by the middle of the edge or cube in which it lies."""
    names = keys_of((np.floor(vertices) + np.ceil(vertices)).astype(np.int64))
    _, first, place = np.unique(names, return_index=True, return_inverse=True)
    return vertices[first], place[faces]


def _without_specks(faces: Indices, count: int) -> Indices:
    edges = faces[:, :2].ravel(), faces[:, 1:].ravel()
    graph = coo_array((np.ones(len(edges[0]), bool), edges), (count, count))
    piece = connected_components(graph, directed=False)[1]
    return faces[np.bincount(piece)[piece[faces[:, 0]]] >= _LEAST_PIECE]
