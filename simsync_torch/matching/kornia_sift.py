"""SIFT on the images' device, by kornia."""

import torch
from torch import Tensor

from simsync_torch.errors import check_count
from simsync_torch.matching.checks import check_fraction
from simsync_torch.matching.features import Features, check_pair
from simsync_torch.matching.frozen import FrozenNetwork, check_device
from simsync_torch.matching.resizing import SMALLEST_SIDE, detect_resized


class KorniaSiftMatcher:
    """kornia's scale-space SIFT and its symmetric ratio test. It needs no download.

    Args:
        max_features: the most features kept in an image, the strongest first.
        max_size: larger images are shrunk to this longer side for detection.
        ratio: a match must be this much nearer than the second-best candidate, in both images.
        device: where to detect and match. None follows each image.
    """

    def __init__(
        self,
        *,
        max_features: int = 1024,
        max_size: int = 640,
        ratio: float = 0.9,
        device: torch.device | str | None = None,
    ) -> None:
        from kornia.feature import SIFTFeatureScaleSpace

        self._max_features = check_count("max_features", max_features, 1)
        self._max_size = check_count("max_size", max_size, SMALLEST_SIDE)
        self._ratio = check_fraction("ratio", ratio)
        self._device = None if device is None else check_device(device)
        self._sift = FrozenNetwork(
            lambda: SIFTFeatureScaleSpace(self._max_features, descriptor_backend="pyramid")
        )

    def __repr__(self) -> str:
        return (
            f"KorniaSiftMatcher(max_features={self._max_features}, max_size={self._max_size}, "
            f"ratio={self._ratio}, device={self._device})"
        )

    def detect(self, image: Tensor) -> Features:
        """Find the features of an RGB image [3, H, W]. Descriptors are uint8 RootSIFT."""
        return detect_resized(self._detect, image, self._max_size, self._device)

    def _detect(self, image: Tensor) -> tuple[Tensor, Tensor]:
        from kornia.color import rgb_to_grayscale

        with self._sift.on(image.device) as sift:
            frames, responses, descriptors = sift(rgb_to_grayscale(image))
        found = responses[0] > 0  # kornia pads to max_features
        return frames[0, found, :, 2], (512 * descriptors[0, found]).round().clamp(max=255).byte()

    def match(self, a: Features, b: Features) -> Tensor:
        """Return [M, 2] indices into `a` and `b`, the least ambiguous match first."""
        from kornia.feature import match_smnn

        check_pair(a, b)
        device = a.descriptors.device
        with torch.autocast(device.type, enabled=False), device:
            ratios, indices = match_smnn(a.descriptors.float(), b.descriptors.float(), self._ratio)
        return indices[ratios[:, 0].argsort(stable=True)]
