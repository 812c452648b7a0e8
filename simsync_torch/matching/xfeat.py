"""Small learned features that are quick on a CPU too: XFeat, by kornia."""

import os
from pathlib import Path

import torch
from torch import Tensor, nn

from simsync_torch.annotations import check_argument
from simsync_torch.errors import check_count
from simsync_torch.matching.checks import check_fraction
from simsync_torch.matching.descriptors import as_floats, mutual_matches, unit_rows
from simsync_torch.matching.features import Features, check_pair
from simsync_torch.matching.frozen import check_device, download
from simsync_torch.matching.resizing import SMALLEST_SIDE, detect_resized


class XFeatMatcher:
    """XFeat features, matched by mutual nearest neighbours and the ratio test.

    Args:
        weights: a file of XFeat's published weights. By default they are downloaded once.
        max_features: the most features kept in an image, the strongest first.
        max_size: larger images are shrunk to this longer side for detection.
        ratio: a match must be this much nearer than the second-best candidate.
        device: where to detect. None follows each image.
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        max_features: int = 2048,
        max_size: int = 1600,
        ratio: float = 0.9,
        device: torch.device | str | None = None,
    ) -> None:
        from kornia.feature import XFeat

        check_argument("weights", weights, str | None)
        self._weights, self._ratio = weights, check_fraction("ratio", ratio)
        self._max_features = check_count("max_features", max_features, 1)
        self._max_size = check_count("max_size", max_size, SMALLEST_SIDE)
        self._device = None if device is None else check_device(device)

        def build() -> nn.Module:
            if weights is None:
                return XFeat.from_pretrained(self._max_features)
            xfeat = XFeat(self._max_features)
            xfeat.net.load_state_dict(
                torch.load(Path(weights).expanduser(), "cpu", weights_only=True)
            )
            return xfeat

        remedy = "Give a copy of xfeat.pt as `matcher=xfeat:FILE`, or use SIFT, which needs none."
        self._xfeat = download(build, "XFeat's weights", remedy)

    def __repr__(self) -> str:
        return (
            f"XFeatMatcher({self._weights!r}, max_features={self._max_features}, "
            f"max_size={self._max_size}, ratio={self._ratio}, device={self._device})"
        )

    def detect(self, image: Tensor) -> Features:
        """Find the features of an RGB image [3, H, W]. Descriptors are float16."""
        return detect_resized(self._detect, image, self._max_size, self._device)

    def _detect(self, image: Tensor) -> tuple[Tensor, Tensor]:
        with self._xfeat.on(image.device) as xfeat:
            (found,) = xfeat.detectAndCompute(image)  # type: ignore[operator]
        return found["keypoints"].float().clone(), found["descriptors"].half().clone()

    def match(self, a: Features, b: Features) -> Tensor:
        """Return [M, 2] indices into `a` and `b`, the least ambiguous match first."""
        check_pair(a, b)
        unit_a, unit_b = (unit_rows(as_floats(features.descriptors)) for features in (a, b))
        return torch.from_numpy(mutual_matches(unit_a, unit_b, self._ratio))
