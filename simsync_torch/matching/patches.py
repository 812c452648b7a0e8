"""Finding a small patch again to a fraction of a pixel.

The method is Lucas and Kanade's, in Baker and Matthews' inverse compositional form, with an affine
warp and patches of unit contrast.
"""

import cv2
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.descriptors import Floats
from simsync_torch.matching.resizing import fit_within

Prepared = tuple[Floats, Floats]

RADIUS = 6  # of a patch, in pixels of the image that `prepare` returns
MAX_SIZE, BLUR = 1600, 0.8
MAX_STEPS, CONVERGED = 8, 0.04  # pixels
MAX_SHIFT = 2.5  # pixels
MAX_MISFIT = 0.2  # 2 − 2 × the correlation of the patches
_DAMPING = np.diag(np.array([0.02, 0.02, 1e-4] * 2, np.float32))  # on each row of the warp


def _grid(radius: int) -> Floats:
    """[3, n] the rows x, y and 1 of a patch's pixels."""
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    return np.array([x, y, np.ones_like(x)], np.float32)


_GRID, _RIMMED = _grid(RADIUS), _grid(RADIUS + 1)
_WINDOW = np.exp(-1.25 * np.square(_GRID[:2] / RADIUS).sum(0))
_WINDOW /= _WINDOW.sum()


def prepare(image: NDArray[np.uint8], mask: NDArray[np.bool_] | None) -> Prepared:
    """A smooth grey image, NaN where it is masked; and its [2] scale along x and y."""
    size = image.shape[0], image.shape[1]
    small = fit_within(size, MAX_SIZE)
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32)
    if mask is not None:
        grey[~mask] = np.nan
    shrunk = cv2.resize(grey, small[::-1], interpolation=cv2.INTER_AREA)
    smooth = np.asarray(cv2.GaussianBlur(shrunk, (5, 5), BLUR), np.float32)
    return smooth, np.divide(small, size, dtype=np.float32)[::-1]


def prepare_frame(image: Tensor, mask: Tensor | None) -> Prepared:
    """As `prepare`, for an image [3, H, W] and a mask of any size."""
    usable = None if mask is None else resize_masks(mask, image.shape[1:]).numpy()
    return prepare(rgb_pixels(image), usable)


def rgb_pixels(image: Tensor) -> NDArray[np.uint8]:
    """[H, W, 3]"""
    if image.is_floating_point():
        image = (255 * image.float().nan_to_num()).round().clamp(0, 255).byte()
    return image.permute(1, 2, 0).numpy()


def cut_out(image: Floats, warps: Floats) -> Floats:
    """[M, n'] the patches under [M, 2, 3] warps, with a rim for their slopes; NaN outside."""
    return _sample(image, warps, _RIMMED)


def align(
    image: Floats, start: Floats, template: Floats, solver: Floats, max_misfit: float = MAX_MISFIT
) -> tuple[Floats, NDArray[np.bool_]]:
    """The [M, 2, 3] warps under which the image shows the templates, and [M] where they do."""
    warps, misfit = start.copy(), np.zeros(len(start), np.float32)
    moving = np.arange(len(start))
    for _ in range(MAX_STEPS):
        errors = _standardise(_sample(image, warps[moving], _GRID))[0] - template[moving]
        misfit[moving] = np.square(errors) @ _WINDOW
        step = np.nan_to_num(solver[moving] @ errors[..., None]).reshape(-1, 2, 3)
        step[..., :2] = step[..., :2].clip(-0.2, 0.2)
        warps[moving] -= warps[moving, :, :2] @ step  # The step's inverse, to first order.
        moving = moving[np.abs(step[..., 2]).max(1) > CONVERGED]
    misfit[moving] = np.inf
    shifts = np.linalg.norm((warps - start)[..., 2], axis=1)
    return warps, (misfit < max_misfit) & (shifts < MAX_SHIFT)


def linearise(rimmed: Floats) -> tuple[Floats, Floats]:
    """The [M, n] templates, and the [M, 6, n] maps from an error to a Gauss-Newton step."""
    side, size = 2 * RADIUS + 3, len(_WINDOW)
    square = rimmed.reshape(-1, side, side)
    template, contrast = _standardise(square[:, 1:-1, 1:-1].reshape(-1, size))
    across = square[:, 1:-1, 2:] - square[:, 1:-1, :-2]
    down = square[:, 2:, 1:-1] - square[:, :-2, 1:-1]
    slopes = np.stack([across, down], axis=1) / (2 * contrast[..., None, None])
    jacobian = (slopes.reshape(-1, 2, 1, size) * _GRID).reshape(-1, 6, size)
    # What only changes a patch's brightness or contrast does not change it once standardised.
    jacobian -= (jacobian @ _WINDOW)[..., None]
    jacobian -= (jacobian @ (template * _WINDOW)[..., None]) * template[:, None]
    weighted = jacobian * _WINDOW
    return template, np.linalg.inv(weighted @ jacobian.mT + _DAMPING) @ weighted


def _standardise(patches: Floats) -> tuple[Floats, Floats]:
    centred = patches - (patches @ _WINDOW)[:, None]
    contrast = np.sqrt(np.square(centred) @ _WINDOW)[:, None] + np.float32(1e-3)
    return centred / contrast, contrast


def _sample(image: Floats, warps: Floats, grid: Floats) -> Floats:
    """[M, n] the image under [M, 2, 3] warps of a grid; NaN outside it."""
    if not len(warps):
        return np.empty((0, grid.shape[1]), np.float32)
    x, y = warps[:, 0] @ grid, warps[:, 1] @ grid
    return np.asarray(cv2.remap(image, x, y, cv2.INTER_LINEAR, borderValue=[np.nan]), np.float32)
