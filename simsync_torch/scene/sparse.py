"""What is known of a scene once its cameras are solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.camera import Camera


@dataclass(frozen=True)
class SparseModel:
    """N posed images and P points, tied by O observations.

    The observations of a point are its track. It has at least two, each in a frame of its own.
    """

    names: Sequence[str]
    cameras: Sequence[Camera]
    poses: NDArray[np.float64]  # [N, 4, 4] camera to world
    points: NDArray[np.float64]  # [P, 3] in the world
    colours: NDArray[np.uint8]  # [P, 3]
    frame: NDArray[np.int64]  # [O]
    point: NDArray[np.int64]  # [O]
    pixels: NDArray[np.float64]  # [O, 2] as detected, lens distortion included
    depth: NDArray[np.float64]  # [O] the z that the depth map gave, in the world's unit

    def observations_by_frame(self) -> list[NDArray[np.int64]]:
        """For each frame, the indices of its observations."""
        ends = np.bincount(self.frame, minlength=len(self.names)).cumsum()
        return np.split(np.argsort(self.frame, kind="stable"), ends[:-1])

    def points_in_cameras(self) -> NDArray[np.float64]:
        """Each observation's point in its camera, [O, 3]."""
        points = np.empty((len(self.frame), 3))
        for pose, seen in zip(self.poses, self.observations_by_frame(), strict=True):
            points[seen] = (self.points[self.point[seen]] - pose[:3, 3]) @ pose[:3, :3]
        return points

    def reprojection_errors(self) -> NDArray[np.float64]:
        """In pixels, [O]. Infinite for a point that is not in front of its camera."""
        points, errors = self.points_in_cameras(), np.full(len(self.frame), np.inf)
        for camera, seen in zip(self.cameras, self.observations_by_frame(), strict=True):
            seen = seen[points[seen, 2] > 0]
            if len(seen):
                pinhole = (points[seen] / points[seen, 2:]) @ camera.matrix[:2].T
                errors[seen] = np.linalg.norm(camera.distort(pinhole) - self.pixels[seen], axis=1)
        return errors

    def select(self, keep: NDArray[np.bool_]) -> "SparseModel":
        """Only the observations `keep` [O], less the points that then have fewer than two."""
        alive = np.bincount(self.point[keep], minlength=len(self.points)) >= 2
        keep = keep & alive[self.point]
        return replace(
            self,
            points=self.points[alive],
            colours=self.colours[alive],
            frame=self.frame[keep],
            point=(alive.cumsum() - 1)[self.point[keep]],
            pixels=self.pixels[keep],
            depth=self.depth[keep],
        )
