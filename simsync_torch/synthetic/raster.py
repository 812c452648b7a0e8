"""A z-buffer renderer of textured rectangles, with exact depth and mip-mapped colour."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

_LEVELS = 5
_MARGIN = 2 ** (_LEVELS - 1)  # a whole texel at the coarsest level, so that faces do not bleed
_ATLAS_WIDTH = 2048
_OVERLAP = 1e-5  # of a face's size: closes the cracks that round-off leaves between neighbours
_CORNERS = np.array([[0.0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 1, 1]])


@dataclass(frozen=True)
class Mesh:
    """F one-sided rectangles and their textures.

    Attributes:
        faces: [F, 3, 3] rows a, b, c: a face is the points u a + v b + c for u, v in [0, 1].
        normals: [F, 3] towards the side from which each is seen.
        tiles: [F, 4] left, top, width and height of each face's texture in the atlas.
        atlas: [h, w, 3] all textures, above copies of them at half, quarter, ... the size.
        level_tops: the first row of each of those copies.
        texels_per_metre: the resolution of the full-size textures.
    """

    faces: NDArray[np.float64]
    normals: NDArray[np.float64]
    tiles: NDArray[np.float32]
    atlas: NDArray[np.uint8]
    level_tops: NDArray[np.float32]
    texels_per_metre: float


def pack_mesh(
    faces: NDArray[np.float64],
    normals: NDArray[np.float64],
    textures: Sequence[NDArray[np.uint8]],
    texels_per_metre: float,
) -> Mesh:
    """Shelve the textures in one atlas, tallest first, and add its coarser levels."""
    tiles = np.zeros((len(textures), 4), dtype=int)
    left = top = bottom = 0
    for index in np.argsort([-len(texture) for texture in textures], kind="stable"):
        height, width = textures[index].shape[:2]
        if left + width + 2 * _MARGIN > _ATLAS_WIDTH:
            left, top = 0, bottom
        tiles[index] = left + _MARGIN, top + _MARGIN, width, height
        left, bottom = left + width + 2 * _MARGIN, max(bottom, top + height + 2 * _MARGIN)

    heights = -(-bottom // _MARGIN) * _MARGIN >> np.arange(_LEVELS)
    tops = np.cumsum(heights) - heights
    atlas = np.zeros((heights.sum(), _ATLAS_WIDTH, 3), dtype=np.uint8)
    for (left, top, width, height), texture in zip(tiles, textures, strict=True):
        atlas[top - _MARGIN : top + height + _MARGIN, left - _MARGIN : left + width + _MARGIN] = (
            cv2.copyMakeBorder(texture, *[_MARGIN] * 4, cv2.BORDER_REPLICATE)
        )
    level = atlas[: heights[0]]
    for top in tops[1:]:
        level = np.asarray(cv2.resize(level, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
        atlas[top : top + len(level), : level.shape[1]] = level
    return Mesh(
        faces, normals, tiles.astype(np.float32), atlas, tops.astype(np.float32), texels_per_metre
    )


def rasterise(
    mesh: Mesh,
    world_from_camera: NDArray[np.float64],
    intrinsics: NDArray[np.float64],
    size: tuple[int, int],
) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
    """The [H, W, 3] image and the [H, W] depth that a camera inside the mesh sees."""
    rotation, centre = world_from_camera[:3, :3], world_from_camera[:3, 3]
    faces = mesh.faces - np.outer([0, 0, 1], centre)
    # Each face's homography takes (u, v, 1) to z (x, y, 1), so its inverse yields 1 / z as well.
    pixels_from_face = intrinsics @ rotation.T @ faces.transpose(0, 2, 1)
    distances = -(faces[:, 2] * mesh.normals).sum(-1)

    inverse_depth, u_over_z, v_over_z = buffers = np.zeros((3, *size), dtype=np.float32)
    owner = np.zeros(size, dtype=np.intp)
    ys, xs = (np.arange(length, dtype=np.float32) for length in size)
    windows = _windows(pixels_from_face @ _CORNERS, size)
    in_view = (distances > 1e-6) & (windows[:, 2:] > windows[:, :2]).all(-1)
    for face in np.flatnonzero(in_view):
        left, top, right, bottom = windows[face]
        window = np.s_[top:bottom, left:right]
        a, b, c = np.linalg.inv(pixels_from_face[face]).astype(np.float32).T[..., None, None]
        u, v, w = a * xs[left:right] + (b * ys[top:bottom, None] + c)
        seen = w > inverse_depth[window]
        seen &= (np.minimum(u, v) >= -_OVERLAP * w) & (np.maximum(u, v) <= (1 + _OVERLAP) * w)
        for buffer, values in zip(buffers, (w, u, v), strict=True):
            np.copyto(buffer[window], values, where=seen)
        owner[window][seen] = face

    depth = np.reciprocal(inverse_depth, dtype=np.float32)
    left, top, width, height = mesh.tiles.T.take(owner, axis=1)
    # A pixel covers z³ / (fx fy d) square metres of a plane that passes d from the camera.
    density = mesh.texels_per_metre**2 / (intrinsics[0, 0] * intrinsics[1, 1])
    texels_per_pixel = depth * depth * depth * density / distances.astype(np.float32)[owner]
    image = _sample(
        mesh,
        x=left + width * u_over_z * depth,
        y=top + height * v_over_z * depth,
        level=0.5 * np.log2(texels_per_pixel, dtype=np.float32),
    )
    return image, depth


def _windows(corners: NDArray[np.float64], size: tuple[int, int]) -> NDArray[np.intp]:
    """[F, 4] left, top, right and bottom of the pixels that faces may cover.

    Args:
        corners: [F, 3, 4] homogeneous pixels z (x, y, 1) of each face's corners, in turn.
    """
    near = 1e-3
    following = np.roll(corners, -1, axis=-1)
    z, next_z = corners[:, 2:], following[:, 2:]
    crosses = (z > near) != (next_z > near)
    cuts = corners + (following - corners) * (near - z) / np.where(crosses, next_z - z, 1)
    kept = np.concatenate([z > near, crosses], axis=-1)
    outline = np.concatenate([corners, cuts], axis=-1)
    pixels = outline[:, :2] / np.maximum(outline[:, 2:], near)
    first = np.floor(pixels.min(-1, where=kept, initial=np.inf)).clip(0, size[::-1])
    last = np.ceil(pixels.max(-1, where=kept, initial=-np.inf) + 1).clip(0, size[::-1])
    return np.concatenate([first, last], axis=-1).astype(np.intp)


def _sample(
    mesh: Mesh, x: NDArray[np.float32], y: NDArray[np.float32], level: NDArray[np.float32]
) -> NDArray[np.uint8]:
    """Trilinear look-up at atlas coordinates whose integers lie between texels."""
    level = level.clip(0, _LEVELS - 1.001)
    finer = np.floor(level)
    index, shrink = finer.astype(np.intp), np.exp2(-finer)
    fine, coarse = (
        cv2.remap(mesh.atlas, x * scale - 0.5, y * scale - 0.5 + tops[index], cv2.INTER_LINEAR)
        for scale, tops in ((shrink, mesh.level_tops), (shrink / 2, mesh.level_tops[1:]))
    )
    share = level - finer
    return np.asarray(cv2.blendLinear(fine, coarse, 1 - share, share))
