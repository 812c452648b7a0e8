"""What other programs would get wrong about a result's cameras. The manual has the lesser cases."""

import numpy as np

from simsync_torch.export import folder
from simsync_torch.export.images import Placed
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.nerfstudio import COEFFICIENTS

# Of the longer side: at a usual focal length, two degrees. Ordinary cameras stay within it.
_NOTICED_SHIFT = 0.03


def camera_notices(placed: Placed) -> list[str]:
    cameras, notices = set(placed.model.cameras), []
    if any(any(camera.distortion[len(COEFFICIENTS) :]) for camera in cameras):
        notices.append(
            f"{folder.TRANSFORMS} holds only {', '.join(COEFFICIENTS)} of the lens distortion: "
            "Nerfstudio has no rational model."
        )
    if len({camera.fisheye for camera in cameras}) > 1:
        notices.append(
            f"{folder.TRANSFORMS} has one lens model for all, but only some are fisheyes."
        )
    if placed.folder is not None and (limit := _splatting_limit(cameras)):
        notices.append(f"{limit}. For that, pass `undistort`.")
    if placed.turns:
        notices.append(
            f"{folder.MODEL} and {folder.TRANSFORMS} describe the photos without their EXIF "
            "rotation, as most trainers read them. OpenSplat applies it: for that, choose another "
            f"`out`. {folder.TRAJECTORY} is for the upright photos."
        )
    return notices


def _splatting_limit(cameras: set[Camera]) -> str | None:
    if any(camera.fisheye for camera in cameras):
        return "OpenSplat takes a fisheye for an ordinary lens"
    if any(len(camera.distortion) > 4 for camera in cameras):
        return "Neither gsplat nor the original Gaussian splatting code takes this lens model"
    shift, side = max((_shift(camera), max(camera.width, camera.height)) for camera in cameras)
    if shift > _NOTICED_SHIFT * side:
        return (
            "The original Gaussian splatting code knows only centred pinholes, from which these "
            f"images differ by up to {shift:.0f} pixels"
        )
    return None


def _shift(camera: Camera) -> float:
    """How far from the image's pixels a centred pinhole would put their rays."""
    last = np.array([camera.width, camera.height]) - 1
    pixels = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1).T * last
    seen = camera.distort(pixels - last / 2 + [camera.cx, camera.cy])
    return float(np.linalg.norm(seen - pixels, axis=1).max())
