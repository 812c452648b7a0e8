"""How badly a map of inverse depth makes the sources look like the reference."""

from collections.abc import Sequence

import torch
from torch import Tensor

from simsync_torch.dense.filters import blocks, extend, resize, window
from simsync_torch.dense.views import Transfer, Views, framed, sample

NOISE = 1 / 255  # A window with less contrast than this correlates with nothing.
UNSEEN, UNSEEN_WEIGHT = 0.1, 0.3  # The correlation assumed of a window that no source sees.
BEST_SHARE = 0.25  # The best source's extra say, which lets a point be hidden from the others.
_CACHED = 1 << 18  # On a CPU, this many samples at a time stay in the cache.


class PhotoCost:
    """1 − NCC between windows of the reference and of its sources, warped by a whole map.

    A window is 3×3 pixels of the map, each of `stride`×`stride` pixels of the images. It follows
    the map, so it lies on a slanted surface as well as the map does.
    """

    def __init__(self, reference: Views, sources: Sequence[Views], stride: int = 1) -> None:
        self._size, self._stride = reference.size, stride
        self._count = (3 * stride) ** 2
        rays = reference.lens.rays(reference.size)
        self._transfers = [Transfer.between(reference, source, rays) for source in sources]
        self._sources = [framed(source.grey - 0.5) for source in sources]
        self._grey = reference.grey - 0.5 + 0 * rays[:, :1]
        self._mean = self._sum(self._grey) / self._count
        spread = self._sum(self._grey**2) - self._count * self._mean**2
        self._floor = self._count * NOISE**2
        self._weight = (spread + self._floor).rsqrt()

    @property
    def signal(self) -> Tensor:
        """[B, 1, h, w] the most that a window can correlate: 0 if it is flat, and up to 1."""
        return extend(1 - self._floor * self._weight**2, 1).nan_to_num_(0)

    def __call__(self, inverse_depth: Tensor) -> Tensor:
        """[B, K, h, w] for K maps [B, K, h, w], or for K planes [B, K, 1, 1]."""
        at_once = inverse_depth.shape[1]
        if inverse_depth.is_cpu:
            at_once = max(1, _CACHED // self._grey.numel())
        costs = [self._over_sources(maps) for maps in inverse_depth.split(at_once, 1)]
        return extend(torch.cat(costs, 1), 1)

    def _over_sources(self, inverse_depth: Tensor) -> Tensor:
        if inverse_depth.shape[-1] > 1:
            inverse_depth = resize(inverse_depth, self._size)
        scores = [
            self._correlation(sample(source, transfer.pixels(inverse_depth)))
            for source, transfer in zip(self._sources, self._transfers, strict=True)
        ]
        total, seen, best = (torch.zeros_like(scores[0]) for _ in range(3))
        for score in scores:
            seen += (score * 0).add_(1).nan_to_num_(0)  # Faster on a CPU than a comparison.
            total += score.nan_to_num_(0).clamp_min_(0)
            best.clamp_min_(score)
        mean = (total + UNSEEN * UNSEEN_WEIGHT) / (seen + UNSEEN_WEIGHT)
        return 1 - torch.lerp(mean, best, BEST_SHARE)

    def _correlation(self, warped: Tensor) -> Tensor:
        total = self._sum(warped)
        covariance = self._sum(warped * self._grey).addcmul_(total, self._mean, value=-1)
        spread = self._sum(warped.square_()).addcmul_(total, total, value=-1 / self._count)
        return covariance.mul_(spread.add_(self._floor).rsqrt_()).mul_(self._weight)

    def _sum(self, maps: Tensor) -> Tensor:
        return window(blocks(maps) if self._stride == 2 else maps, 1)
