"""The matchers that `reconstruct` can name."""

import torch

from simsync_torch.errors import check_choice
from simsync_torch.matching import (
    DiskLightGlueMatcher,
    KorniaSiftMatcher,
    Matcher,
    SiftMatcher,
    XFeatMatcher,
)

_ON_DEVICE = {
    "kornia-sift": KorniaSiftMatcher,
    "disk-lightglue": DiskLightGlueMatcher,
    "xfeat": XFeatMatcher,
}


def build_matcher(name: str, device: torch.device | str | None = None) -> Matcher:
    """Build the named matcher with its defaults. `sift` runs on the CPU whatever the device."""
    if isinstance(name, str) and name.startswith("xfeat:"):
        return XFeatMatcher(name.removeprefix("xfeat:"), device=device)
    check_choice("matcher", name, ["sift", *_ON_DEVICE])
    return SiftMatcher() if name == "sift" else _ON_DEVICE[name](device=device)
