"""Keeping a training run's reduced precision out of the geometry."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "addmm", "baddbmm", "einsum"}


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, whose ten bits are coarser than a keypoint.

    TF32 is a setting of the whole process, which other threads share and which a backward pass
    reads later. So it stays as it is, and float32 products are taken in float64 while it is on.
    """
    widen = device.type != "mps" and _products_are_rounded()
    with torch.autocast(device.type, enabled=False), _WideProducts() if widen else nullcontext():
        yield


def _products_are_rounded() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It refuses once a backend has been given a precision of its own.
        return True


class _WideProducts(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_product = getattr(function, "__name__", "") in _PRODUCTS
        if not is_product or getattr(args[-1], "dtype", None) != torch.float32:
            return function(*args, **(kwargs or {}))
        wide = (part.double() if isinstance(part, Tensor) else part for part in args)
        options = dict(kwargs or {})
        out, product = options.pop("out", None), function(*wide, **options)
        return product.float() if out is None else out.copy_(product)
