"""A camera with OpenCV's radial and tangential distortion, or with its fisheye model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_NEWTON_STEPS = 30
_TOLERANCE = 1e-10  # In normalised coordinates: about 1e-7 pixels.
_MAX_FISHEYE_ANGLE = np.radians(80)  # There, a pixel of noise is 33 in the pinhole image.


@dataclass(frozen=True)
class Camera:
    """Intrinsics in the pixels of a `width` x `height` image, with pixel centres at integers.

    `distortion` is in OpenCV's order, k1, k2, p1, p2[, k3[, k4, k5, k6]]. It is kept with 4, 5
    or 8 entries, or none for a lens without distortion.

    A `fisheye` is equidistant: a ray at the angle θ from the axis lands at the radius
    θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸). Its `distortion` is always these four, even if all are 0.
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
        return self._to_pixels(self._through_lens(self._to_rays(pixels)))

    def undistort(self, pixels: ArrayLike) -> NDArray[np.float64]:
        """The pinhole pixels, under the same matrix, of observed pixels [..., 2].

        NaN where the lens model maps no ray to a pixel, as in the corners of a poor calibration.
        Newton's method converges on wide lenses where OpenCV's fixed-point iteration does not.
        """
        if not self.distortion:
            return np.array(pixels, np.float64)
        target = rays = self._to_rays(pixels)
        if self.fisheye:
            rays = np.tan(np.minimum(abs(target), _MAX_FISHEYE_ANGLE)) * np.exp(
                1j * np.angle(target)
            )
        step = 1e-7
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                seen = self._through_lens(rays)
                residual = seen - target
                along_x = (self._through_lens(rays + step) - seen) / step
                along_y = (self._through_lens(rays + 1j * step) - seen) / step
                determinant = _cross(along_x, along_y)
                if not (np.abs(residual) > _TOLERANCE).any():
                    break
                change = _cross(residual, along_y) + 1j * _cross(along_x, residual)
                rays = rays - change / determinant
            # Past the radius at which the model folds back, a root is not the ray that was seen.
            found = (np.abs(residual) <= _TOLERANCE) & (determinant > 0) & (along_x.real > 0)
            if self.fisheye:
                found &= np.arctan(abs(rays)) <= _MAX_FISHEYE_ANGLE
        return self._to_pixels(np.where(found, rays, complex(np.nan, np.nan)))

    def lift(self, pixels: ArrayLike, depth: ArrayLike) -> NDArray[np.float64]:
        """The points [..., 3] at observed pixels [..., 2] and depth z; 0 where there is no ray."""
        rays = self._to_rays(self.undistort(pixels))
        points = np.stack([rays.real, rays.imag, np.ones(rays.shape)], -1)
        return np.where(np.isfinite(rays)[..., None], points * np.asarray(depth)[..., None], 0)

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

    # Normalised image coordinates are held as complex numbers x + iy.

    def _to_rays(self, pixels: ArrayLike) -> NDArray[np.complex128]:
        u, v = np.moveaxis(np.asarray(pixels, np.float64), -1, 0)
        return np.asarray((u - self.cx) / self.fx + 1j * (v - self.cy) / self.fy)

    def _to_pixels(self, rays: NDArray[np.complex128]) -> NDArray[np.float64]:
        return np.stack([rays.real * self.fx + self.cx, rays.imag * self.fy + self.cy], axis=-1)

    def _through_lens(self, rays: NDArray[np.complex128]) -> NDArray[np.complex128]:
        if self.fisheye:
            radius = np.maximum(abs(rays), 1e-12)
            angle = np.arctan(radius)
            return np.asarray(
                rays / radius * angle * np.polyval([*self.distortion[::-1], 1], angle**2)
            )
        k1, k2, p1, p2, k3, k4, k5, k6 = (*self.distortion, 0, 0, 0, 0)[:8]
        x, y = rays.real, rays.imag
        r2 = x * x + y * y
        radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        shift_x = 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        shift_y = 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        return np.asarray(rays * radial + shift_x + 1j * shift_y)


def _cross(a: NDArray[np.complex128], b: NDArray[np.complex128]) -> NDArray[np.float64]:
    return a.real * b.imag - a.imag * b.real
