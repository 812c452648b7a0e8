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
_FEW_FRAMES = 40


def needs_thorough_matching(recording: Recording) -> bool:
    """Whether the usual features leave much of the picture unmatched between successive frames.

    It takes five times as long. So many frames get it only if their pictures hold more features
    than are usually kept, which those of bare walls do not.
    """
    sift, count = SiftMatcher(), len(recording.frames)
    matcher, cells, features = FrameMatcher(sift, graph="neighbours", scene_only=False), [], []
    places = (np.arange(_PROBES) + 0.5) / _PROBES * (count - 1)
    for first in np.unique(places.astype(int)).tolist() if count > 1 else []:
        try:
            pair = [matcher.detect(*read_frame(recording, i, True)) for i in (first, first + 1)]
        except FrameError:
            continue
        rows = matcher.link(pair).indices[..., 0].flatten()
        shares = pair[0].keypoints[rows[rows >= 0]].numpy() / np.flip(pair[0].image_size or (1, 1))
        cells.append(len(np.unique((16 * shares).astype(int), axis=0)))
        features.append(len(pair[0]))
    if not cells or np.median(cells) >= _ENOUGH_CELLS:
        return False
    return count <= _FEW_FRAMES or bool(np.median(features) >= 0.9 * sift.max_features)
