"""How a frame's camera differs from the stated one, and where it then puts a ray x.

    x̂ = e^φ diag(1, e^a) distort(x; k1, k2) + c + shutter(x̂) ω

Both x and x̂ are (x / z, y / z), and x̂ is normalised by the stated intrinsics.
"""

import torch
from torch import Tensor

COLUMNS = {"focal": 1, "k1": 1, "centre": 2, "aspect": 1, "k2": 1, "shutter": 3}
"""φ, k1, c, a, k2 and ω, as a table of deviations holds them."""

WIDTH = sum(COLUMNS.values())


def by_name(table: Tensor) -> dict[str, Tensor]:
    """The [..., k] columns of a table [..., WIDTH]."""
    return dict(zip(COLUMNS, table.split(list(COLUMNS.values()), dim=-1), strict=True))


def shutter(seen: Tensor) -> Tensor:
    """[2, 3, ...] how a turn that grows with the row moves the rays [2, ...], to first order."""
    x, y = seen
    flow = torch.stack([-x * y, 1 + x * x, -y, -1 - y * y, x * y, x])
    return flow.unflatten(0, (2, 3)) * y
