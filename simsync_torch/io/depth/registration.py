"""Moving a depth map from its own sensor into the colour camera."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.camera import Camera

_MAX_MAGNIFICATION = 0.9  # Samples must land closer than a pixel apart, or they leave cracks.


@dataclass(frozen=True)
class DepthSensor:
    """A pinhole camera that measured depth, and its pose `colour_from_depth` [4, 4]."""

    camera: Camera
    colour_from_depth: NDArray[np.float64]

    def register(self, depth: NDArray[np.float32], colour: Camera) -> NDArray[np.float32]:
        """The z that `colour` sees, at about the sensor's resolution, with 0 for holes."""
        sensor = self.camera.resized(depth.shape[1], depth.shape[0])
        factor = _MAX_MAGNIFICATION * min(sensor.fx / colour.fx, sensor.fy / colour.fy)
        target = colour.resized(round(colour.width * factor), round(colour.height * factor))
        rows, columns = np.nonzero(depth)
        points = sensor.lift(np.column_stack([columns, rows]), depth[rows, columns])
        points = points @ self.colour_from_depth[:3, :3].T + self.colour_from_depth[:3, 3]
        points = points[points[:, 2] > 0]
        u, v = np.rint(target.distort(points / points[:, 2:] @ target.matrix[:2].T)).T
        seen = (u >= 0) & (u < target.width) & (v >= 0) & (v < target.height)
        nearest = np.full(target.height * target.width, np.inf)
        np.minimum.at(nearest, (v * target.width + u)[seen].astype(np.intp), points[seen, 2])
        return np.nan_to_num(nearest, posinf=0).astype(np.float32).reshape(target.height, -1)
