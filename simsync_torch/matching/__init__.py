"""Features, matches and the frame graph."""

from simsync_torch.matching.batch_matcher import BatchMatcher
from simsync_torch.matching.features import Features, Matcher
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.kornia_sift import KorniaSiftMatcher
from simsync_torch.matching.lightglue import DiskLightGlueMatcher
from simsync_torch.matching.sift import SiftMatcher
from simsync_torch.matching.xfeat import XFeatMatcher

__all__ = [
    "BatchMatcher",
    "DiskLightGlueMatcher",
    "Features",
    "FrameMatcher",
    "KorniaSiftMatcher",
    "Matcher",
    "SiftMatcher",
    "XFeatMatcher",
]
