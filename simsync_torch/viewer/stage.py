"""Where things stand in the viewer: upright, centred and of size 1, whatever the result's unit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from simsync_torch.plots import views
from simsync_torch.plots.views import Array


@dataclass(frozen=True)
class Stage:
    """The map from the result's world to the viewer's: x right, y ahead, z up."""

    rotation: Array
    centre: Array
    radius: float

    @classmethod
    def around(cls, poses: Array, points: Array) -> "Stage":
        """Fit the cameras [N, 4, 4] and the bulk of the cloud [P, 3] into the unit ball."""
        right, down, ahead = views.level_axes(poses)
        rotation = np.stack([right, ahead, -down])
        centres = poses[:, :3, 3]
        sample = points[:: len(points) // 20_000 + 1]
        near = sample[views.foreground(KDTree(centres).query(sample)[0])] @ rotation.T
        bulk = np.percentile(near, [2, 98], axis=0) if len(near) else near
        corners = np.concatenate([bulk, centres @ rotation.T])
        low, high = corners.min(0), corners.max(0)
        return cls(rotation, (low + high) / 2, float(np.linalg.norm(high - low)) / 2 or 1.0)

    def points(self, points: Array) -> Array:
        return (points @ self.rotation.T - self.centre) / self.radius

    def poses(self, poses: Array) -> Array:
        placed = poses.copy()
        placed[..., :3, :3] = self.rotation @ poses[..., :3, :3]
        placed[..., :3, 3] = self.points(poses[..., :3, 3])
        return placed


def spacing(points: NDArray[np.float32]) -> float:
    """The usual distance from a point [P, 3] to its neighbours."""
    if len(points) < 5:
        return 0.01
    tree = KDTree(points, balanced_tree=False)
    return float(np.median(tree.query(points[:: len(points) // 2000 + 1], k=5)[0][:, -1]))
