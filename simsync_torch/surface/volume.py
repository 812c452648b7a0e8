"""A truncated signed distance, held only in small blocks round the surface.

It is the weighted mean of Curless and Levoy, "A volumetric method for building complex models from
range images", 1996. The blocks are those that the fused cloud touches, so what the cloud rejected
gets no surface, and their number does not grow with that of the views.
"""

from itertools import product

import cv2
import numpy as np
from numpy.typing import NDArray

from simsync_torch.surface.fusion import SAME_SURFACE
from simsync_torch.surface.grid import cells_of, keys_at, keys_of
from simsync_torch.surface.views import Floats, Viewpoint

BLOCK = 4  # Voxels along a block's edge.
_TRUNCATION = 3.0  # In voxels; more where the depth is less certain than that.
_BLOCKS_AT_ONCE = 1024  # Their voxels then fit into a core's cache.


class Volume:
    """B blocks of voxels. Voxel (i, j, k) of a block lies at `size` (BLOCK · block + (i, j, k)).

    Attributes:
        blocks: [B, 3]
    """

    def __init__(self, points: NDArray[np.float64], size: float) -> None:
        """Make room for the surface through points [P, 3], in voxels of that size."""
        cells = cells_of(np.unique(keys_at(points, size)))
        around = (
            np.unique(keys_of((cells + step) // BLOCK)) for step in product((-1, 2), repeat=3)
        )
        self.size, self.blocks = size, cells_of(np.unique(np.concatenate(list(around))))
        self._sums, self._weights = np.zeros((2, len(self.blocks), BLOCK**3), np.float32)

    def distances(self) -> Floats:
        """[B, BLOCK, BLOCK, BLOCK] in voxels: positive in free space, NaN where unknown."""
        with np.errstate(invalid="ignore"):
            return (self._sums / self._weights).reshape(-1, BLOCK, BLOCK, BLOCK)

    def integrate(self, view: Viewpoint, surface: Floats) -> None:
        """Add a view's `surface_map` [h, w, 2]. All lengths in here are in voxels."""
        planes = surface / np.float32(self.size)
        rotation, centre = view.pose[:3, :3], view.pose[:3, 3] / self.size
        middle = (BLOCK - 1) / 2
        middles = ((BLOCK * self.blocks + middle - centre) @ rotation).T.astype(np.float32)
        offsets = (rotation.T @ (np.indices((BLOCK,) * 3).reshape(3, -1) - middle)).astype("f4")
        seen = _in_sight(middles, view, planes[..., 0])
        for start in range(0, len(seen), _BLOCKS_AT_ONCE):
            some = seen[start : start + _BLOCKS_AT_ONCE]
            voxels = middles[:, some, None] + offsets[:, None]
            measured, plane = cv2.split(view.look_up(planes, voxels, np.nan))
            # The distance to the surface's tangent plane. Along the ray, a road would be so far
            # from the voxels just under it that they would count as hidden.
            share = 1 - voxels[2] / measured
            distance, limit = share * plane, np.maximum(SAME_SURFACE / 2 * plane, _TRUNCATION)
            trust = (1 + distance / limit).clip(0, 1) * (share > -4 * SAME_SURFACE)
            weight = np.fmax(trust * plane / measured**3, 0)  # The pixels on a unit of surface.
            self._sums[some] += weight * np.fmin(distance, limit, where=weight > 0, out=0 * weight)
            self._weights[some] += weight


def _in_sight(middles: Floats, view: Viewpoint, depth: Floats) -> NDArray[np.intp]:
    """The blocks whose middles [3, B], in the camera, are in view and not far behind the depth."""
    camera = view.camera
    reach = min(2 * round(BLOCK * camera.fx / np.nanmedian(depth)) + 1, 63)
    farthest = cv2.dilate(np.nan_to_num(depth), np.ones((reach, reach), np.uint8))
    ahead = np.flatnonzero(middles[2] > BLOCK)
    behind = view.look_up(farthest, middles[:, ahead], 0) * (1 + SAME_SURFACE) + 2 * BLOCK
    return ahead[middles[2, ahead] < behind]
