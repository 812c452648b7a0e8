"""Camera poses from images, certified globally optimal and differentiable."""

import importlib
from typing import TYPE_CHECKING

from simsync_torch.errors import SimSyncError as SimSyncError
from simsync_torch.errors import SimSyncWarning as SimSyncWarning
from simsync_torch.unpickling import allow_stored_results

allow_stored_results()

if TYPE_CHECKING:
    from simsync_torch import losses as losses
    from simsync_torch import matching as matching
    from simsync_torch import robust as robust
    from simsync_torch.depth.checkpoint import save_depth as save_depth
    from simsync_torch.depth.load import load_depth as load_depth
    from simsync_torch.matching.matches import Matches as Matches
    from simsync_torch.model.dense_depth import dense_depth as dense_depth
    from simsync_torch.model.estimate import Estimate as Estimate
    from simsync_torch.model.simsync import SimSync as SimSync
    from simsync_torch.pipeline.reconstruct import reconstruct as reconstruct
    from simsync_torch.pipeline.result import Result as Result
    from simsync_torch.scene.quality import Quality as Quality
    from simsync_torch.sync.layer import SyncLayer as SyncLayer
    from simsync_torch.sync.solution import Certificate as Certificate
    from simsync_torch.sync.solution import Solution as Solution
else:
    # Names load on first use: the layer then needs no OpenCV, and `simsync --help` no PyTorch.
    _HOMES = {
        "Certificate": "sync.solution",
        "Estimate": "model.estimate",
        "Matches": "matching.matches",
        "Quality": "scene.quality",
        "Result": "pipeline.result",
        "SimSync": "model.simsync",
        "Solution": "sync.solution",
        "SyncLayer": "sync.layer",
        "dense_depth": "model.dense_depth",
        "load_depth": "depth.load",
        "reconstruct": "pipeline.reconstruct",
        "save_depth": "depth.checkpoint",
    }
    __all__ = [*_HOMES, "SimSyncError", "SimSyncWarning", "losses", "matching", "robust"]

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
