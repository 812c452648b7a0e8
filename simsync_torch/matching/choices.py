"""The matchers that the command line can name."""

import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.matching.features import Matcher
from simsync_torch.matching.kornia_sift import KorniaSiftMatcher
from simsync_torch.matching.lightglue import DiskLightGlueMatcher
from simsync_torch.matching.sift import SiftMatcher

MATCHER_NAMES = ("sift", "kornia-sift", "disk-lightglue")


def build_matcher(name: str, device: torch.device | str | None = None) -> Matcher:
    """Build the named matcher with its defaults. `sift` runs on the CPU whatever the device."""
    if name == "sift":
        return SiftMatcher()
    if name == "kornia-sift":
        return KorniaSiftMatcher(device=device)
    if name == "disk-lightglue":
        return DiskLightGlueMatcher(device=device)
    raise SimSyncError(f"matcher is {name!r}. Choose one of {', '.join(MATCHER_NAMES)}.")
