"""The result of a run on a recording, ready to be written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from simsync_torch.scene.quality import Quality
from simsync_torch.scene.recording import Frame, Recording
from simsync_torch.sync.solution import Certificate


@dataclass(frozen=True)
class View:
    """What is kept of a frame once its image and depth map have been let go."""

    keypoints: NDArray[np.float32]  # [K, 2] in the image's pixels, lens distortion included
    depth: NDArray[np.float32]  # [K] z, 0 for none
    colours: NDArray[np.uint8]  # [K, 3]
    cloud: NDArray[np.float32]  # [C, 3] a thinned depth map: pixels (x, y) as above, and z
    cloud_colours: NDArray[np.uint8]  # [C, 3]
    confidence: NDArray[np.float32] | None = None  # [K] in the depth, if the network gives one


@dataclass(frozen=True)
class MatchedViews:
    """N frames in input order, and the matches between them."""

    recording: Recording | None  # None for a BAL problem, which has no images
    frames: Sequence[Frame]
    input_count: int  # the frames of the whole input, selected or not
    views: Sequence[View]
    reasons: dict[int, str]  # why frames were left out
    edges: NDArray[np.int64]  # [E, 2] the matched pairs; a pair may repeat
    matches: NDArray[np.int32]  # [E, K, 2] indices into the two views' keypoints, -1 for padding
    seconds: dict[str, float]  # by stage


@dataclass(frozen=True)
class Reconstruction(MatchedViews):
    """The frames, solved or not. The world is the first solved frame.

    A point p, lifted from a view, lies at R (s p) + t, with the frame's pose and scale.
    """

    poses: NDArray[np.float64]  # [N, 4, 4] camera to world
    scales: NDArray[np.float64]  # [N]
    solved: NDArray[np.bool_]  # [N]
    certificate: Certificate  # for the solved frames
    inliers: NDArray[np.bool_]  # [E, K] the matches that the poses rest on
    false_edges: NDArray[np.bool_]  # [E] dropped for contradicting the rest of the graph
    settings: dict[str, object]  # plain JSON values
    notices: Sequence[str]
    quality: Quality
    read_depth: Callable[[int], NDArray[np.float32] | None] | None = field(default=None, repr=False)
    dense_frames: Sequence[int] = ()  # those with a dense map that was checked against others
    read_confirmed: Callable[[int], NDArray[np.bool_] | None] | None = field(
        default=None, repr=False
    )
    shutters: NDArray[np.float64] | None = None  # [N, 3] the ω of `geometry.deviation`, if it rolls

    def depth_map(self, i: int) -> NDArray[np.float32] | None:
        """Solved frame i's z [h, w] in the poses' unit, 0 for holes; None if it has no map.

        It is the dense map, or else the given one: upright, masked, corrected and not undistorted.
        """
        return None if self.read_depth is None else self.read_depth(i)

    def confirmed(self, i: int) -> NDArray[np.bool_] | None:
        """[h, w] where other frames vouch for `depth_map(i)`; None unless i is a dense frame."""
        return None if self.read_confirmed is None else self.read_confirmed(i)
