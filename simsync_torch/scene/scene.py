"""What every stage takes, and returns with more filled in."""

from dataclasses import dataclass, replace

from torch import Tensor

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.geometry.correction import DepthCorrection
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.robust.filter import Selection
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.quality import Quality
from simsync_torch.sync.solution import Solution


@dataclass(frozen=True)
class Scene:
    """A batch of clips: what was observed, and what has been estimated so far.

    Attributes:
        observations: in the stated cameras, with the depth that was given.
        kind: of that depth; None if there is none.
        lens_groups: [B, N] frames of one group share an unknown lens, and −1 marks a known one.
            None if all are known.
        lens: [B·N, WIDTH] how the cameras differ from the stated ones; see `geometry.deviation`.
        depth: [P] the keypoints' depth, where it is no longer the given one.
        correction: does to whole maps what the stages did to the keypoints' depth.
        lifted: the matches as points, with that lens and that depth.
        selection: the inliers among those, and their weights.
        solution: poses, scales and the certificate.
        adjusted: [B] false where adjustment failed; None before it.
        freed: [B, len(FREEDOMS)] the freedoms of the camera that the images asked for.
        unadjusted: the scene that adjustment started from.
    """

    observations: Observations
    kind: DepthKind | None
    lens_groups: Tensor | None = None
    lens: Tensor | None = None
    depth: Tensor | None = None
    correction: DepthCorrection | None = None
    lifted: Lifted | None = None
    selection: Selection | None = None
    solution: Solution | None = None
    adjusted: Tensor | None = None
    freed: Tensor | None = None
    unadjusted: "Scene | None" = None
    quality: Quality | None = None

    @property
    def keypoints(self) -> Observations:
        """The observations in pinhole cameras, with the estimated lens and depth."""
        pinhole = self.observations.through(self.lens)
        return pinhole if self.depth is None else replace(pinhole, depth=self.depth)

    @property
    def inlier_points(self) -> Lifted:
        """The points and weights that the layer gets."""
        assert self.lifted is not None and self.selection is not None, "No outliers were rejected."
        return replace(self.lifted, weights=self.lifted.weights * self.selection.weights)
