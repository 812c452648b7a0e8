"""From a batch of clips to their matches, without leaving the images' device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from simsync_torch.errors import check_count
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.linalg.precision import full_precision
from simsync_torch.matching.batch_sift import BatchSift, StackFeatures
from simsync_torch.matching.batch_verification import verify_pairs
from simsync_torch.matching.checks import check_fraction, check_image, check_images, check_masks
from simsync_torch.matching.frozen import FrozenNetwork
from simsync_torch.matching.matches import Matches
from simsync_torch.matching.resizing import SMALLEST_SIDE, rescale_pixels

_AT_ONCE = {"cpu": (1, 4), "accelerator": (64, 256)}
"""The images and the pairs of one pass: what fits a CPU's cache, or about 3 GB."""
_MASK_MARGIN = 0.008  # of the diagonal. Nearer to a mask's edge, a feature may be the edge's own.


class BatchMatcher:
    """SIFT, the ratio test and the geometric check for all frames and pairs of a batch at once.

    It stands in for a `FrameMatcher` where clips are short and the device is a GPU. Every shape
    follows from that of the images, so the host does not wait for any result.

    Args:
        max_gap: each frame is matched with this many that follow it.
        max_matches: the most matches kept for a pair.
        max_features: the most features kept in an image, spread over it.
        max_size: images are doubled for detection, but to no longer a side than this.
        ratio: a match must be this much nearer than the second-best candidate.
    """

    def __init__(
        self,
        *,
        max_gap: int = 4,
        max_matches: int = 400,
        max_features: int = 1024,
        max_size: int = 640,
        ratio: float = 0.85,
    ) -> None:
        self._max_gap = check_count("max_gap", max_gap, 1)
        self._max_matches = check_count("max_matches", max_matches, 3)
        self._max_features = check_count("max_features", max_features, 1)
        self._max_size = check_count("max_size", max_size, SMALLEST_SIDE)
        self._ratio = check_fraction("ratio", ratio)
        self._sift = FrozenNetwork(lambda: BatchSift(self._max_features))

    def __repr__(self) -> str:
        return (
            f"BatchMatcher(max_gap={self._max_gap}, max_matches={self._max_matches}, "
            f"max_features={self._max_features}, max_size={self._max_size}, ratio={self._ratio})"
        )

    def __call__(
        self,
        images: Tensor,
        num_frames: int | Sequence[int] | Tensor | None = None,
        masks: Tensor | None = None,
    ) -> Matches:
        """As a `FrameMatcher`'s call. A pair that fails stays an edge, with weights of 0."""
        lengths = check_images(images, num_frames)
        if masks is not None:
            masks = check_masks(masks, images.shape[:-3]).to(images.device).flatten(0, 1)
        # Matches are made once and reused, so they must be able to enter a later autograd graph.
        with torch.inference_mode(False), torch.no_grad():
            matches = self._match(images if images.ndim == 5 else images[None], lengths, masks)
            return matches if images.ndim == 5 else matches[0]

    def _match(self, clips: Tensor, lengths: list[int], masks: Tensor | None) -> Matches:
        (batch, count), device = clips.shape[:2], clips.device
        present = torch.arange(count, device=device) < _sent(lengths, device)[:, None]
        images = clips.where(present[..., None, None, None], 0).flatten(0, 1)
        check_image(images.reshape(3, -1, images.shape[-1]))
        frames, pairs = _AT_ONCE["cpu" if device.type == "cpu" else "accelerator"]
        features, diagonal = self._detect(images, masks, frames), math.hypot(*clips.shape[3:])

        links = [(i, j) for i in range(count) for j in range(i + 1, count)[: self._max_gap]]
        edges = _sent(links or [(0, 0)], device).repeat(batch, 1, 1)
        rows = (edges + count * torch.arange(batch, device=device)[:, None, None]).flatten(0, 1)
        with full_precision(device):
            found = [self._link(features, some, diagonal) for some in rows.split(pairs)]
        joined = (torch.cat(part).unflatten(0, (batch, -1)) for part in zip(*found, strict=True))
        return Matches(edges, *joined)

    def _detect(self, images: Tensor, masks: Tensor | None, at_once: int) -> StackFeatures:
        """The features of [M, 3, H, W], in its pixels."""
        size, parts = (images.shape[2], images.shape[3]), []
        factor = min(2, self._max_size / max(size))
        height, width = (max(SMALLEST_SIDE, round(side * factor)) for side in size)
        with self._sift.on(images.device) as sift:
            for rows in (slice(n, n + at_once) for n in range(0, len(images), at_once)):
                grey, usable = _grey(images[rows]), None
                if masks is not None:  # Painted over, what they hide enters no descriptor.
                    seen = resize_masks(masks[rows], size)
                    mean = grey.where(seen, 0).sum((1, 2)) / seen.sum((1, 2)).clamp_min(1)
                    grey = grey.where(seen, mean[:, None, None])
                    usable = _clear(seen, height, width)
                grey = F.interpolate(
                    grey[:, None], (height, width), mode="bilinear", antialias=True
                )
                parts.append(vars(sift(grey[:, 0], usable)).values())
        keypoints, descriptors, found = map(torch.cat, zip(*parts, strict=True))
        return StackFeatures(rescale_pixels(keypoints, (height, width), size), descriptors, found)

    def _link(self, features: StackFeatures, pairs: Tensor, diagonal: float) -> tuple[Tensor, ...]:
        """Both ends [P, K, 2] and the weights [P, K] of the matches of [P, 2] images."""
        i, j = pairs.unbind(1)
        descriptors, found = features.descriptors, features.found
        # An empty slot's descriptor is 0, which is further than any real one: those are positive.
        similarity = (descriptors[i] * found[i, :, None]) @ (descriptors[j] * found[j, :, None]).mT
        best, nearest = similarity.max(2)
        mutual = best >= similarity.amax(1).gather(1, nearest)
        second = similarity.scatter_(2, nearest[..., None], 0).amax(2)
        # The floor lies above round-off, so that two equal candidates have the ratio 1.
        squares = (1 - best).clamp_min(1e-6) / (1 - second).clamp_min(1e-6)
        squares = squares.where(mutual & (i != j)[:, None], 1)

        squares, rows = (x[:, : max(self._max_matches, 64)] for x in squares.sort(stable=True))
        a, b = (
            features.keypoints[i[:, None], rows],
            features.keypoints[j[:, None], nearest.gather(1, rows)],
        )
        kept = verify_pairs(a, b, squares < self._ratio**2, diagonal)
        kept, order = (
            x[:, : self._max_matches] for x in kept.byte().sort(descending=True, stable=True)
        )
        a, b = (x.take_along_dim(order[..., None], 1) * kept[..., None] for x in (a, b))
        return a, b, kept.float()


def _sent(values: Sequence[object], device: torch.device) -> Tensor:
    return torch.tensor(values, device="cpu").to(device, non_blocking=True)


def _grey(images: Tensor) -> Tensor:
    """[M, H, W] float32 in [0, 1]."""
    red, green, blue = images.float().unbind(1)
    return (0.299 * red + 0.587 * green + 0.114 * blue) / (
        255 if images.dtype == torch.uint8 else 1
    )


def _clear(usable: Tensor, height: int, width: int) -> Tensor:
    """[M, height, width] the places that are a margin away from all that is masked."""
    reach = math.ceil(_MASK_MARGIN * math.hypot(height, width))
    hidden = (~resize_masks(usable, (height, width))).float()
    hidden = F.max_pool2d(hidden, (1, 2 * reach + 1), 1, (0, reach))
    return F.max_pool2d(hidden, (2 * reach + 1, 1), 1, (reach, 0)) == 0
