"""Learned features and a learned matcher: DISK and LightGlue, by kornia."""

import torch
from torch import Tensor

from simsync_torch.errors import check_count
from simsync_torch.matching.features import Features, check_pair
from simsync_torch.matching.frozen import check_device, download
from simsync_torch.matching.resizing import SMALLEST_SIDE, detect_resized


class DiskLightGlueMatcher:
    """DISK features matched by LightGlue, for a GPU. The weights are downloaded once.

    Args:
        max_features: the most features kept in an image, the strongest first.
        max_size: larger images are shrunk to this longer side for detection.
        device: where to detect and match. None follows each image.
    """

    def __init__(
        self,
        *,
        max_features: int = 2048,
        max_size: int = 1024,
        device: torch.device | str | None = None,
    ) -> None:
        from kornia.feature import DISK, LightGlue

        self._max_features = check_count("max_features", max_features, 1)
        self._max_size = check_count("max_size", max_size, SMALLEST_SIDE)
        self._device = None if device is None else check_device(device)
        remedy = "Connect to the internet once, or use the SIFT matcher, which needs no download."
        self._disk = download(lambda: DISK.from_pretrained("depth"), "DISK's weights", remedy)
        self._glue = download(lambda: LightGlue("disk"), "LightGlue's weights", remedy)

    def __repr__(self) -> str:
        return (
            f"DiskLightGlueMatcher(max_features={self._max_features}, "
            f"max_size={self._max_size}, device={self._device})"
        )

    def detect(self, image: Tensor) -> Features:
        """Find the features of an RGB image [3, H, W]. Descriptors are float16."""
        return detect_resized(self._detect, image, self._max_size, self._device)

    def _detect(self, image: Tensor) -> tuple[Tensor, Tensor]:
        with self._disk.on(image.device) as disk:
            (found,) = disk(image, self._max_features, pad_if_not_divisible=True)
        return found.keypoints.float(), found.descriptors.half()

    def match(self, a: Features, b: Features) -> Tensor:
        """Return [M, 2] indices into `a` and `b`, the most confident match first."""
        check_pair(a, b)
        if not (len(a) and len(b)):
            return a.keypoints.new_zeros(0, 2, dtype=torch.long)
        with self._glue.on(a.keypoints.device) as glue:
            result = glue({"image0": _glue_input(a), "image1": _glue_input(b)})
        return result["matches"][0][result["scores"][0].argsort(descending=True, stable=True)]


def _glue_input(features: Features) -> dict[str, Tensor]:
    keypoints, size = features.keypoints, features.image_size
    width_height = keypoints.new_tensor(size[::-1]) if size else keypoints.amax(dim=0) + 1
    return {
        "keypoints": keypoints[None],
        "descriptors": features.descriptors[None].float(),
        "image_size": width_height[None],
    }
