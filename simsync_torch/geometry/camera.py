"""A camera with OpenCV's radial and tangential distortion, or with its fisheye model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from simsync_torch.geometry.lens import Lens


@dataclass(frozen=True)
class Camera:
    """Intrinsics in the pixels of a `width` x `height` image, with pixel centres at integers.

    `distortion` is in OpenCV's order, k1, k2, p1, p2[, k3[, k4, k5, k6]]. It is kept with 4, 5
    or 8 entries, or none for a lens without distortion.

    A `fisheye` is equidistant. Its `distortion` is always k1 to k4, even if all are 0.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    fisheye: bool = False

    def __post_init__(self) -> None:
        used = max((i + 1 for i, value in enumerate(self.distortion) if value), default=0)
        length = 4 if self.fisheye else next(length for length in (0, 4, 5, 8) if length >= used)
        padded = (*map(float, self.distortion), *[0.0] * 8)
        object.__setattr__(self, "distortion", padded[:length])

    @property
    def matrix(self) -> NDArray[np.float64]:
        """K, [3, 3]."""
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], np.float64)

    @property
    def lens(self) -> Lens:
        return Lens(self.distortion, self.fisheye)

    def resized(self, width: int, height: int) -> "Camera":
        """The camera of the same view at another resolution: u' + ½ = s (u + ½)."""
        sx, sy = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * sx - 0.5, (self.cy + 0.5) * sy - 0.5
        return replace(
            self, width=width, height=height, fx=self.fx * sx, fy=self.fy * sy, cx=cx, cy=cy
        )

    def distort(self, pixels: ArrayLike) -> NDArray[np.float64]:
        """Where the lens puts pinhole pixels [..., 2]."""
        if not self.distortion:
            return np.array(pixels, np.float64)
        return self._to_pixels(self.lens.distort(self._to_rays(pixels)))

    def undistort(self, pixels: ArrayLike) -> NDArray[np.float64]:
        """The pinhole pixels, under the same matrix, of observed pixels [..., 2].

        NaN where the lens model maps no ray to a pixel, as in the corners of a poor calibration.
        """
        if not self.distortion:
            return np.array(pixels, np.float64)
        rays, found = self.lens.undistort(self._to_rays(pixels))
        return self._to_pixels(rays.where(found, torch.nan))

    def lift(self, pixels: ArrayLike, depth: ArrayLike) -> NDArray[np.float64]:
        """The points [..., 3] at observed pixels [..., 2] and depth z; 0 where there is no ray."""
        x, y = self._to_rays(self.undistort(pixels)).numpy()
        points = np.stack([x, y, np.ones_like(x)], -1)
        return np.where(np.isfinite(x + y)[..., None], points * np.asarray(depth)[..., None], 0)

    def undistort_map(
        self, array: NDArray[Any], nearest: bool, pinhole: "Camera | None" = None
    ) -> NDArray[Any]:
        """An image [h, w, C] or a depth map [h, w] of this view, as a pinhole would see it.

        Any resolution will do. Depth needs `nearest`, which invents no values across edges and
        leaves NaN where a float map saw nothing; otherwise such pixels are 0.

        Args:
            pinhole: the result's camera and size; by default this matrix, at the array's size.
        """
        own = self.resized(array.shape[1], array.shape[0])
        pinhole = pinhole or replace(own, distortion=(), fisheye=False)
        if own == pinhole:
            return array
        import cv2

        columns, rows = (cv2.fisheye if self.fisheye else cv2).initUndistortRectifyMap(
            own.matrix,
            np.array(self.distortion or (0.0,) * 4),
            np.eye(3),
            pinhole.matrix,
            (pinhole.width, pinhole.height),
            cv2.CV_32FC1,
        )
        outside = np.nan if nearest and array.dtype.kind == "f" else 0.0
        interpolation = cv2.INTER_NEAREST if nearest else cv2.INTER_LINEAR
        return cv2.remap(array, columns, rows, interpolation, borderValue=(outside,) * 4)

    def _to_rays(self, pixels: ArrayLike) -> torch.Tensor:
        u, v = np.moveaxis(np.asarray(pixels, np.float64), -1, 0)
        return torch.from_numpy(np.stack([(u - self.cx) / self.fx, (v - self.cy) / self.fy]))

    def _to_pixels(self, rays: torch.Tensor) -> NDArray[np.float64]:
        x, y = rays.numpy()
        return np.stack([x * self.fx + self.cx, y * self.fy + self.cy], axis=-1)
