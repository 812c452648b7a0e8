"""What a pass asks of a GPU, read off its operators on any device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_HOST_READS = {Tensor.tolist, Tensor.numpy, Tensor.__array__}
_DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_CHECKED_ON_THE_HOST = {"_linalg_svd", "_linalg_eigh", "_linalg_check_errors", "is_nonzero"}


@dataclass
class Counts:
    launches: int = 0  # operators that are not views
    waits: int = 0  # those whose result the host needs before it can go on

    def __str__(self) -> str:
        return f"{self.waits:,} waits, {self.launches:,} launches"


def count(work: Callable[[], object]) -> Counts:
    """Run `work` once. The counts say nothing of how long a kernel takes."""
    counts = Counts()

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(
            self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts.launches += not operator.is_view
            counts.waits += _makes_the_host_wait(operator, args, kwargs or {})
            return operator(*args, **(kwargs or {}))

    class Reads(TorchFunctionMode):
        def __torch_function__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts.waits += function in _HOST_READS
            return function(*args, **(kwargs or {}))

    with Reads(), Operators():
        work()
    return counts


def _makes_the_host_wait(operator: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    name = operator.overloadpacket.__name__
    if name.rstrip("_") in ("index", "index_put"):  # Only a mask's size is unknown beforehand.
        return any(part is not None and part.dtype == torch.bool for part in args[1])
    if kwargs.get("output_size") is not None:
        return False
    return name in _CHECKED_ON_THE_HOST or not _DATA_DEPENDENT.isdisjoint(operator.tags)
