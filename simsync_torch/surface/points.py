"""Coloured points, and how to keep their number bounded."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simsync_torch.surface.grid import keys_at


@dataclass(frozen=True)
class Cloud:
    """Small patches of surface, in the world."""

    points: NDArray[np.float64]  # [P, 3]
    colours: NDArray[np.uint8]  # [P, 3]
    seen_from: NDArray[np.float64]  # [P, 3] the centre of the camera that saw each
    widths: NDArray[np.float64]  # [P] how much of the surface each stands for

    @classmethod
    def empty(cls) -> "Cloud":
        return cls(np.empty((0, 3)), np.empty((0, 3), np.uint8), np.empty((0, 3)), np.empty(0))

    @classmethod
    def joined(cls, parts: Sequence["Cloud"]) -> "Cloud":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "Cloud":
        return Cloud(*(values[chosen] for values in vars(self).values()))


def gather(parts: Iterable[Cloud], most: int) -> Cloud:
    """One cloud of at most so many points, without ever holding much more than twice as many."""
    waiting, cell = [Cloud.empty()], 0.0
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting)) > 2 * most:
            waiting = [Cloud.joined(waiting)]
            cell = cell_size(waiting[0], most, cell)
            waiting = [_merged(waiting[0], cell)]
    cloud = Cloud.joined(waiting)
    return cloud if len(cloud) <= most else _merged(cloud, cell_size(cloud, most, cell))


def cell_size(cloud: Cloud, most: int, least: float = 0.0) -> float:
    """The edge of a fine grid's cells, of which the cloud occupies at most so many."""
    size = least or float(np.quantile(cloud.widths[::16], 0.1))
    while True:
        keys = np.sort(keys_at(cloud.points, size))
        if (count := 1 + np.count_nonzero(np.diff(keys))) <= most:
            return size
        size *= 1.1 * (count / most) ** 0.5  # A surface meets cells as the square of their size.


def _merged(cloud: Cloud, size: float) -> Cloud:
    """The mean of each cell's points."""
    keys = keys_at(cloud.points, size)
    order = np.argsort(keys)
    first = np.diff(keys[order], prepend=-1) != 0
    cells = np.empty(len(keys), np.intp)
    cells[order] = first.cumsum() - 1
    counts = np.bincount(cells)

    def mean(values: NDArray[np.float64] | NDArray[np.uint8]) -> NDArray[np.float64]:
        return np.stack([np.bincount(cells, column) / counts for column in values.T], axis=1)

    some = order[first]
    colours = np.rint(mean(cloud.colours)).astype(np.uint8)
    return Cloud(mean(cloud.points), colours, cloud.seen_from[some], cloud.widths[some].clip(size))
