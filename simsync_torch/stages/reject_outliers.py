"""Choose the matches and edges to solve with, and weigh them."""

from dataclasses import dataclass, replace

from simsync_torch.robust.filter import OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.sync.layer import SyncLayer


@dataclass(frozen=True)
class RejectOutliers:
    """What an earlier stage has rejected stays out.

    Attributes:
        metric: all frames' depth is in one unit.
    """

    robust: OutlierFilter
    layer: SyncLayer
    metric: bool

    def __call__(self, scene: Scene) -> Scene:
        lifted, earlier = scene.lifted, scene.selection
        assert lifted is not None, "The matches are not lifted."
        if earlier is not None:
            lifted = replace(lifted, weights=lifted.weights * earlier.inliers)
        selection = self.robust(lifted, self.layer, metric=self.metric)
        if earlier is not None:
            selection = replace(selection, false_edges=selection.false_edges | earlier.false_edges)
        return replace(scene, selection=selection)
