"""Arrays kept on disk, so that memory does not grow with a recording."""

import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Spill:
    """Arrays by number, in a temporary file that has no name, so that not even a crash leaves it.

    It is safe among threads, and a pickle of it holds the arrays.
    """

    def __init__(self, arrays: dict[int, NDArray[Any]] | None = None) -> None:
        self._file = tempfile.TemporaryFile(prefix="simsync-")  # noqa: SIM115
        self._places: dict[int, tuple[int, np.dtype[Any], tuple[int, ...]]] = {}
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _discard, self._file)
        for key, array in (arrays or {}).items():
            self[key] = array

    def __setitem__(self, key: int, array: NDArray[Any]) -> None:
        with self._lock:
            start = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).data)
            self._file.flush()
            self._places[key] = start, array.dtype, array.shape

    def __getitem__(self, key: int) -> NDArray[Any]:
        start, dtype, shape = self._places[key]
        array = np.empty(shape, dtype)
        with self._lock:
            self._file.seek(start)
            self._file.readinto(array.data)
        return array

    def __contains__(self, key: int) -> bool:
        return key in self._places

    def __reduce__(self) -> tuple[Any, ...]:
        return Spill, ({key: self[key] for key in self._places},)


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # On a full disk, what is still buffered cannot be written.
        file.close()


class SpilledMaps:
    """Tensors of positive numbers, kept in 16 bits: to 0.03%, from 10⁻⁹ to 10⁹. Others are NaN."""

    _STEPS = 1500  # to a unit of the natural logarithm
    _NOTHING = -(1 << 15)

    def __init__(self, device: torch.device) -> None:
        self._codes, self._device = Spill(), device

    def __setitem__(self, key: int, maps: Tensor) -> None:
        codes = maps.log().mul_(self._STEPS).round_()
        self._codes[key] = codes.where(codes.abs() < 1 << 15, self._NOTHING).short().cpu().numpy()

    def __getitem__(self, key: int) -> Tensor:
        codes = torch.from_numpy(self._codes[key]).to(self._device)
        return (codes / self._STEPS).exp_().masked_fill_(codes == self._NOTHING, torch.nan)
