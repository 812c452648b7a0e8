"""Camera poses from images, certified globally optimal and differentiable."""

import importlib
from typing import TYPE_CHECKING

from simsync_torch.errors import SimSyncError, SimSyncWarning

if TYPE_CHECKING:
    from simsync_torch import losses, matching, robust
    from simsync_torch.depth.checkpoint import save_depth
    from simsync_torch.depth.load import load_depth
    from simsync_torch.estimate import Estimate
    from simsync_torch.matching.matches import Matches
    from simsync_torch.model import SimSync
    from simsync_torch.sync.layer import SyncLayer
    from simsync_torch.sync.solution import Certificate, Solution

__all__ = [
    "Certificate",
    "Estimate",
    "Matches",
    "SimSync",
    "SimSyncError",
    "SimSyncWarning",
    "Solution",
    "SyncLayer",
    "load_depth",
    "losses",
    "matching",
    "robust",
    "save_depth",
]

# Names load on first use: the layer then needs no OpenCV, and `simsync --help` no PyTorch.
_HOMES = {
    "Certificate": "sync.solution",
    "Estimate": "estimate",
    "Matches": "matching.matches",
    "SimSync": "model",
    "Solution": "sync.solution",
    "SyncLayer": "sync.layer",
    "load_depth": "depth.load",
    "save_depth": "depth.checkpoint",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
