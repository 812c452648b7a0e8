"""The path by which a `Result` from `torch.save` may name `DepthCorrection`."""

import sys

from simsync_torch.geometry import correction

sys.modules[f"{__name__}.correction"] = correction
