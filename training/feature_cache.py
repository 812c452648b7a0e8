"""A frozen encoder's features, computed once for each image."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


class FeatureCache:
    """Keeps features in the CPU's memory until it is full.

    Nothing is evicted: shuffled epochs visit all images equally, so any are as good to keep.
    """

    def __init__(self, megabytes: float) -> None:
        self._free_bytes = megabytes * 1e6
        self._kept: dict[str, list[Tensor]] = {}

    @torch.no_grad()
    def __call__(
        self, encode: Callable[[Tensor], list[Tensor]], images: Tensor, digests: Sequence[str]
    ) -> list[Tensor]:
        """`encode(images)`, for images [M, 3, H, W] that their digests identify."""
        found = {digest: self._kept[digest] for digest in digests if digest in self._kept}
        if missing := {digest: n for n, digest in enumerate(digests) if digest not in found}:
            levels = encode(images[list(missing.values())])
            for digest, *features in zip(missing, *levels, strict=True):
                found[digest] = features
                if (size := sum(level.nbytes for level in features)) <= self._free_bytes:
                    self._kept[digest] = [level.to("cpu", copy=True) for level in features]
                    self._free_bytes -= size
        return [
            torch.stack([feature.to(images.device) for feature in level])
            for level in zip(*(found[digest] for digest in digests), strict=True)
        ]
