"""Where a depth rests on the images, and where smoothing has only carried it in."""

from torch import Tensor

from simsync_torch.dense.filters import EdgeAware, blur

LEAST_DISTINCTNESS = 0.015
SAME_GREY = 0.04


def supported(grey: Tensor, distinctness: Tensor) -> Tensor:
    """[B, 1, h, w] whether a pixel, or those like it nearby, matched at one depth and no other."""
    grey = grey.nan_to_num(0)
    detail = (grey - blur(grey, 1)).abs()
    # A window that matches owes it to its sharpest pixels, and they alone get the credit.
    credit = (detail / (0.5 * blur(detail, 5) + 1e-4)).clamp_max_(1)
    evidence = EdgeAware(grey, 5, SAME_GREY)(distinctness.clamp(-0.1, 0.2) * credit)
    return evidence > LEAST_DISTINCTNESS
