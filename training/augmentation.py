"""Random changes of colour and crop, which the cameras and the matches follow."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.errors import SimSyncError
from simsync_training.clips import Clip
from simsync_training.views import View

_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
_TINT = 0.25  # White balance varies less than exposure: by this share of it.


@dataclass(frozen=True)
class Augmentation:
    """Changes all frames of a clip alike. Its arguments are those of `ClipDataModule`."""

    colour_jitter: float = 0.0
    min_crop: float = 1.0
    variants: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.colour_jitter <= 1:
            raise SimSyncError(f"data.colour_jitter is {self.colour_jitter}. Give 0 to 1.")
        if not 0.1 <= self.min_crop <= 1:
            raise SimSyncError(f"data.min_crop is {self.min_crop}. Give a share from 0.1 to 1.")

    @property
    def repeats(self) -> bool:
        """Whether the same images come again, so that their features are worth keeping."""
        return self.variants is not None or (self.colour_jitter == 0 and self.min_crop == 1)

    def __call__(self, clip: Clip) -> Clip:
        if self.colour_jitter == 0 and self.min_crop == 1:
            return clip
        # PyTorch's generator is the one that is seeded for each worker.
        variant = int(torch.randint(self.variants or 2**62, (), device="cpu"))
        if variant == 0:
            return clip
        random = np.random.default_rng(variant)
        if self.min_crop < 1:
            size = np.array(clip.views[0].depth.shape)
            kept = np.rint(size * random.uniform(self.min_crop, 1)).astype(int)
            clip = crop(clip, *random.integers(size - kept + 1).tolist(), *kept.tolist())
        if self.colour_jitter > 0:
            clip = recolour(clip, self.colour_jitter * random.uniform(-1, 1, 6))
        return clip


def crop(clip: Clip, top: int, left: int, height: int, width: int) -> Clip:
    """Enlarge a window to the whole image. Matches that leave it get weight 0."""
    size = clip.views[0].depth.shape
    factors = clip.true_poses.new_tensor([size[1] / width, size[0] / height])
    # With pixel centres at integers, x becomes (x − left + ½) · factor − ½.
    shift = (0.5 - factors.new_tensor([left, top])) * factors - 0.5

    def enlarge(maps: Tensor, mode: str) -> Tensor:
        window = maps[..., top : top + height, left : left + width].reshape(1, -1, height, width)
        return interpolate(window, size, mode=mode).reshape(maps.shape)

    def cropped(view: View) -> View:
        intrinsics = view.intrinsics.clone()
        intrinsics[:2] *= factors[:, None]
        intrinsics[:2, 2] += shift
        mask = None if view.mask is None else enlarge(view.mask.byte(), "nearest-exact").bool()
        image, depth = enlarge(view.image, "bilinear"), enlarge(view.depth, "nearest-exact")
        weights = view.depth_weights
        weights = None if weights is None else enlarge(weights, "nearest-exact")
        return View(image, depth, intrinsics, mask, weights)

    matches = clip.matches
    i, j = ends = torch.stack([matches.keypoints_i, matches.keypoints_j]) * factors + shift
    inside = ((ends >= -0.5) & (ends <= ends.new_tensor(size[::-1]) - 0.5)).all(-1).all(0)
    matches = replace(matches, keypoints_i=i, keypoints_j=j, weights=matches.weights * inside)
    return replace(clip, views=list(map(cropped, clip.views)), matches=matches)


def recolour(clip: Clip, logs: np.ndarray) -> Clip:
    """`recolour_image` of each frame."""

    def recoloured(view: View) -> View:
        pixels = recolour_image(cv2.merge(list(view.image.numpy())), logs)
        return replace(view, image=torch.from_numpy(np.stack(cv2.split(pixels))))

    return replace(clip, views=list(map(recoloured, clip.views)))


def recolour_image(image: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Change [H, W, 3]'s exposure, gamma, saturation and channels' gains, by six logarithms."""
    exposure, gamma, saturation = np.exp(logs[:3])
    gains = exposure * np.exp(_TINT * logs[3:])
    mixing = gains[:, None] * (saturation * np.eye(3) + (1 - saturation) * _LUMA)
    curve = np.rint(255 * np.linspace(0, 1, 256) ** gamma).astype(np.uint8)
    return cv2.transform(cv2.LUT(image, curve), mixing)
