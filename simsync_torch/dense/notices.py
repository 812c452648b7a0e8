"""Why maps have less depth than a user may expect."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from simsync_torch.dense.maps import Plan

LITTLE_COVER = 0.3


def explain_holes(plan: Plan, cover: Mapping[int, float], has_prior: bool) -> list[str]:
    """Sentences, from each frame's `Maps.cover`."""
    total, notices = len(plan.sources), []
    moving = [i for i, sources in plan.sources.items() if sources]
    outcome = "only the given depth" if has_prior else "no depth"
    if len(moving) < total:
        notices.append(
            f"{total - len(moving)} of {total} dense map(s) have {outcome}: no other frame shows "
            "their scene from another place, as when the camera stands still or only turns. "
            "Move it sideways."
        )
    if not moving:
        return notices
    if Counter(len(plan.sources[i]) for i in moving)[1] > len(moving) / 2:
        notices.append(
            "Dense depth rests on two frames at a time, so there is none where either cannot "
            "see, and no third frame has checked it. Add frames."
        )
    if (share := np.mean([cover[i] for i in moving])) < LITTLE_COVER:
        notices.append(
            f"The images determine the depth of {share:.0%} of the pixels, and the rest have "
            f"{outcome}. Bare surfaces and sky show no texture to match, a camera that stands "
            "still or only turns gives no parallax, and what moves or has wrong poses is not "
            "confirmed."
        )
    elif empty := sum(cover[i] == 0 for i in moving):
        notices.append(
            f"{empty} of {total} dense map(s) have {outcome}: their neighbours do not confirm "
            "them. Those frames may be blurred or bare, or their poses wrong."
        )
    return notices
