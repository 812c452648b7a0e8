"""How much the default matcher must find: little in a video, much in photos taken far apart."""

import numpy as np

from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.sift import SiftMatcher
from simsync_torch.pipeline.observe import read_frame
from simsync_torch.scene.recording import FrameError, Recording

THOROUGH_SIFT = SiftMatcher(max_features=4096, max_size=1024)
USUAL_MATCHES, THOROUGH_MATCHES = 400, 1000  # a pair
_PROBES = 4
_ENOUGH_CELLS = 96  # of a 16 × 16 grid


def needs_thorough_matching(recording: Recording) -> bool:
    """Whether the usual features leave much of the picture unmatched between successive frames."""
    matcher, counts = FrameMatcher(graph="neighbours", scene_only=False), []
    places = (np.arange(_PROBES) + 0.5) / _PROBES * (len(recording.frames) - 1)
    for first in np.unique(places.astype(int)).tolist() if len(recording.frames) > 1 else []:
        try:
            pair = [matcher.detect(*read_frame(recording, i, True)) for i in (first, first + 1)]
        except FrameError:
            continue
        rows = matcher.link(pair).indices[..., 0].flatten()
        shares = pair[0].keypoints[rows[rows >= 0]].numpy() / np.flip(pair[0].image_size or (1, 1))
        counts.append(len(np.unique((16 * shares).astype(int), axis=0)))
    return bool(counts) and float(np.median(counts)) < _ENOUGH_CELLS
