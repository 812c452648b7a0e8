"""Cells of a regular grid, each named by one integer."""

import numpy as np
from numpy.typing import NDArray

_BITS = 21
_HALF = 1 << (_BITS - 1)


def keys_of(cells: NDArray[np.int64]) -> NDArray[np.int64]:
    """One key for each of the cells [..., 3]. Those over a million from the origin wrap round."""
    x, y, z = np.moveaxis((cells + _HALF) & (2 * _HALF - 1), -1, 0)
    return (x << 2 * _BITS) | (y << _BITS) | z


def cells_of(keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """The inverse of `keys_of`."""
    return ((keys[..., None] >> np.array([2 * _BITS, _BITS, 0])) & (2 * _HALF - 1)) - _HALF


def keys_at(points: NDArray[np.float64], size: float) -> NDArray[np.int64]:
    """The keys of the cells of that size in which points [..., 3] lie."""
    return keys_of(np.floor(points / size).astype(np.int64))
