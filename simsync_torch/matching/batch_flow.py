"""`flow.py` for a frame of every clip at once, on any device. The host never waits for it.

Each clip has a fixed number of slots for its points, and every point takes every step.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching import flow
from simsync_torch.matching.descriptors import Floats
from simsync_torch.matching.patches import BLUR
from simsync_torch.matching.resizing import fit_within

_BELL = [math.exp(-0.5 * (x / BLUR) ** 2) for x in range(-2, 3)]
_GAUSSIAN, _BINOMIAL = [tap / sum(_BELL) for tap in _BELL], [1 / 16, 1 / 4, 3 / 8, 1 / 4, 1 / 16]
_SOBEL, _SCHARR = [1 / 4, 1 / 2, 1 / 4], [3 / 16, 10 / 16, 3 / 16]


@dataclass(frozen=True)
class Pictures:
    """[B, h, w] each, as in `flow.Picture`."""

    grey: Tensor
    even: Tensor  # about 0
    thumbnail: Tensor
    hidden: Tensor | None  # 1 where masked

    @staticmethod
    def of(images: Tensor, masks: Tensor | None, size: tuple[int, int]) -> "Pictures":
        """From RGB images [B, 3, H, W] and masks of any size."""
        values = images.float() if images.dtype == torch.uint8 else 255 * images.float()
        red, green, blue = values.nan_to_num().clamp(0, 255).round().unbind(1)
        grey = (
            _shrink((0.299 * red + 0.587 * green + 0.114 * blue).round(), size).add(0.501).floor()
        )
        grey, small = _smooth(grey, _GAUSSIAN), fit_within(size, flow.THUMBNAIL)
        hidden = seen = seen_small = None
        if masks is not None:
            hidden = _dilate((~resize_masks(masks, size)).float(), len(_GAUSSIAN) // 2)
            seen = 1 - hidden
            mean = (grey * seen).sum((1, 2), True) / seen.sum((1, 2), True).clamp_min(1)
            grey, seen_small = grey.where(seen > 0, mean), _shrink(seen, small) > 0.9
        even = (flow.CONTRAST * _evened(grey, flow.SURROUNDINGS, seen)).round().clamp(-128, 127)
        thumbnail = _evened(_shrink(grey, small), flow.THUMBNAIL_SURROUNDINGS, seen_small)
        return Pictures(grey, even, thumbnail, hidden)

    @cached_property
    def pyramid(self) -> list[Tensor]:
        levels = [self.even]
        while len(levels) <= flow.LEVELS and min(levels[-1].shape[1:]) > 2 * flow.WINDOW:
            levels.append(_smooth(levels[-1], _BINOMIAL)[:, ::2, ::2])
        return levels

    def is_clear(self, places: Tensor, margin: int) -> Tensor:
        (x, y), (height, width) = places.unbind(2), self.grey.shape[1:]
        inside = (x >= margin) & (y >= margin) & (x < width - margin) & (y < height - margin)
        if self.hidden is None:
            return inside
        return inside & (_sample(_dilate(self.hidden, margin), places[:, :, None])[..., 0] < 0.5)


def refill(pictures: Pictures, places: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """As `flow.find_corners`, into the slots [B, K] that are not `live`.

    Returns:
        The [B, K, 2] places; and [B, K] each new corner's rank, −1 in the other slots.
    """
    dx, dy = (2 * slope for slope in _slopes(_padded(pictures.grey, 1), _SOBEL))
    xx, xy, yy = (_box(product, flow.BLOCK) for product in (dx * dx, dx * dy, dy * dy))
    strength = (xx + yy) / 2 - torch.hypot((xx - yy) / 2, xy)
    strength = strength * (strength >= _dilate(strength, 1))
    if pictures.hidden is not None:
        strength = strength * (1 - _dilate(pictures.hidden, flow.MARGIN))
    count, inner = (
        live.shape[1],
        strength[:, flow.MARGIN : -flow.MARGIN, flow.MARGIN : -flow.MARGIN],
    )
    side = flow.cell_side(strength.shape[1:], count)
    best, where = F.max_pool2d(inner, side, ceil_mode=True, return_indices=True)

    rows, columns = best.shape[1:]
    column, row = ((places - flow.MARGIN) / side).long().clamp_min(0).unbind(2)
    cells = row.clamp_max(rows - 1) * columns + column.clamp_max(columns - 1)
    # Free slots mark one of the spare cells, which also give every slot a cell to rank.
    best = F.pad(best.flatten(1), (0, count)).scatter(1, cells.where(live, rows * columns), 0)
    best, order = best.sort(descending=True, stable=True)
    ranks = ((~live).cumsum(1) - 1).clamp_min(0)
    new = ~live & (best.gather(1, ranks) > flow.LEAST_STRENGTH)
    new &= live.sum(1, keepdim=True) < flow.REFILL * count
    where = F.pad(where.flatten(1), (0, count)).gather(1, order.gather(1, ranks))
    corners = torch.stack([where % inner.shape[2], where // inner.shape[2]], 2) + flow.MARGIN
    return corners.to(places).where(new[..., None], places), ranks.where(new, -1).to(places)


def carry_all(
    before: Pictures, after: Pictures, places: Tensor, live: Tensor
) -> tuple[Tensor, Tensor]:
    """As `flow.carry`, for the [B, K, 2] places that are `live`."""
    deviation = _sample(_box(before.even.abs(), flow.WINDOW), places.round()[:, :, None])[..., 0]

    def attempt(guess: Tensor) -> tuple[Tensor, Tensor]:
        moved, errors = _lucas_kanade(before.pyramid, after.pyramid, places, guess)
        back = _lucas_kanade([after.even], [before.even], moved, places)[0]
        found = live & (errors < flow.MAX_ERROR * deviation)
        found &= after.is_clear(moved, flow.MARGIN // 2)
        return moved, found & ((back - places).norm(dim=2) < flow.MAX_RETURN)

    moved, found = attempt(_roughly_moved(before, after, places))
    total = found.sum(1, keepdim=True)
    retried = ~found & (total > 2) & (total < flow.RETRY_BELOW * live.sum(1, keepdim=True))
    again, found_again = attempt(_moved_like(places, moved, found))
    found = found_again.where(retried, found)
    return again.where(retried[..., None], moved).where(found[..., None], places), found


def _lucas_kanade(
    before: list[Tensor], after: list[Tensor], places: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """Down two pyramids: the [B, K, 2] new places, and [B, K] their windows' mean differences."""
    side = flow.WINDOW + 2  # with a rim for the slopes
    steps = torch.arange(side, dtype=places.dtype, device=places.device) - side // 2
    rimmed = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), 2)
    window, moved = rimmed[1:-1, 1:-1].reshape(-1, 2), guess[:, :, None] / 2 ** len(before)
    for level in reversed(range(len(before))):
        patches = _sample(before[level], places[:, :, None] / 2**level + rimmed.view(-1, 2))
        patches = patches.unflatten(2, (side, side))
        template = patches[..., 1:-1, 1:-1].flatten(2)
        dx, dy = (slope.flatten(2) for slope in _slopes(patches, _SCHARR))
        xx, xy, yy = ((a * b).sum(2, keepdim=True) for a, b in ((dx, dx), (dx, dy), (dy, dy)))
        determinant = (xx * yy - xy * xy).clamp_min(1)[..., None]
        solver = torch.stack([yy * dx - xy * dy, xx * dy - xy * dx], 3) / determinant
        moved, going = 2 * moved, torch.ones_like(xx[..., None], dtype=torch.bool)
        for _ in range(flow.STEPS):
            errors = _sample(after[level], moved + window) - template
            step = (errors[..., None] * solver).sum(2, keepdim=True)
            moved = moved - step * going
            going &= step.norm(dim=3, keepdim=True) > flow.CONVERGED
    return moved[:, :, 0], (_sample(after[0], moved + window) - template).abs().mean(2)


def _roughly_moved(before: Pictures, after: Pictures, places: Tensor) -> Tensor:
    """The places under the roll and shift at which the thumbnails correlate best."""
    size, (height, width) = before.grey.shape[1:], before.thumbnail.shape[1:]
    turns, whole = (_sent(flow.turns(each), places) for each in ((height, width), tuple(size)))
    y, x = (torch.arange(n, dtype=places.dtype, device=places.device) for n in (height, width))
    pixels = torch.stack(torch.meshgrid(x, y, indexing="xy"), 2).view(-1, 2)
    sources = ((pixels - turns[:, None, :, 2]) @ turns[..., :2]).expand(len(places), -1, -1, -1)
    rolled = _sample(before.thumbnail, sources, "zeros").unflatten(2, (height, width))
    tall, wide = padded = flow.padded_size((height, width))
    spectra = torch.fft.rfft2(torch.cat([after.thumbnail[:, None], rolled], 1), padded)
    peak = torch.fft.irfft2(spectra[:, 1:].conj() * spectra[:, :1], padded).flatten(1).argmax(1)
    across = ((peak + wide // 2) % wide - wide // 2) * (size[1] / width)
    down = ((peak // wide + tall // 2) % tall - tall // 2) * (size[0] / height)
    turn = whole[peak // (tall * wide)]
    return places @ turn[..., :2].mT + (turn[..., 2] + torch.stack([across, down], 1))[:, None]


def _moved_like(places: Tensor, moved: Tensor, found: Tensor) -> Tensor:
    """All places under the similarity that best fits those `found`."""
    used, total = found[..., None], found.sum(1).clamp_min(1)[:, None, None]
    start, end = (each.where(used, 0).sum(1, keepdim=True) / total for each in (places, moved))
    centred = places - start
    turned = torch.stack([-centred[..., 1], centred[..., 0]], 2)
    size, cos, sin = (
        (a * b).where(used, 0).sum((1, 2), keepdim=True)
        for a, b in ((centred, centred), (centred, moved - end), (turned, moved - end))
    )
    return end + ((cos + 1) * centred + sin * turned) / (size + 1)


def _sample(images: Tensor, places: Tensor, outside: str = "reflection") -> Tensor:
    """[B, K, n] from images [B, h, w] at [B, K, n, 2] pixels."""
    x, y = places.unbind(3)
    grid = torch.stack([x * (2 / (images.shape[2] - 1)), y * (2 / (images.shape[1] - 1))], 3) - 1
    return F.grid_sample(images[:, None], grid, padding_mode=outside, align_corners=True)[:, 0]


def _shrink(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Each new pixel is the mean of the area that it covers."""

    def shares(old: int, new: int) -> Tensor:
        ends = torch.arange(new + 1, dtype=images.dtype, device=images.device) * (old / new)
        pixels = torch.arange(old, dtype=images.dtype, device=images.device)
        return (ends[:, None] - pixels).clamp(0, 1).diff(dim=0) * (new / old)

    return shares(images.shape[1], size[0]) @ images @ shares(images.shape[2], size[1]).T


def _evened(images: Tensor, side: int, seen: Tensor | None) -> Tensor:
    detail = images - _box(images, side)
    detail = detail if seen is None else detail * seen
    return detail / (_box(detail.abs(), side) + flow.NOISE)


def _slopes(rimmed: Tensor, across: list[float]) -> tuple[Tensor, Tensor]:
    """Central differences along x and y, each smoothed across its direction."""
    difference = [-0.5, 0, 0.5]
    return _filter(rimmed, difference, across), _filter(rimmed, across, difference)


def _smooth(images: Tensor, taps: list[float]) -> Tensor:
    return _filter(_padded(images, len(taps) // 2), taps, taps)


def _filter(images: Tensor, along_x: list[float], along_y: list[float]) -> Tensor:
    """Where the taps fit. A convolution would be rounded to TF32 on a GPU."""
    for axis, taps in (-1, along_x), (-2, along_y):
        shifted = images.unfold(axis, len(taps), 1).unbind(-1)
        images = shifted[0] * taps[0]
        for values, tap in zip(shifted[1:], taps[1:], strict=True):
            images.add_(values, alpha=tap)
    return images


def _box(images: Tensor, side: int) -> Tensor:
    return F.avg_pool2d(F.avg_pool2d(_padded(images, side // 2), (1, side), 1), (side, 1), 1)


def _dilate(images: Tensor, reach: int) -> Tensor:
    wider = F.max_pool2d(images, (1, 2 * reach + 1), 1, (0, reach))
    return F.max_pool2d(wider, (2 * reach + 1, 1), 1, (reach, 0))


def _padded(images: Tensor, rim: int) -> Tensor:
    return F.pad(images, (rim,) * 4, mode="reflect")


def _sent(values: Floats, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device, non_blocking=True)
